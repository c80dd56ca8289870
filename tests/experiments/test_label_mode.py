"""The sweep in the labels' errors, and the paper's experiment, which is one point of it."""

import dataclasses

import literal
import numpy as np
import pytest
import soundfile
from slow_sweep import Scene, assert_same_rows, covariance

import torch_geic as tg
from torch_geic.catalog.vad_errors import FACTORS
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.experiments.jobs.pipeline import Pipeline
from torch_geic.experiments.jobs.resources import Budget
from torch_geic.results import summarise, theory_gap


@pytest.mark.parametrize("size", [[], ["array.mics=3", "past_frames=2"]], ids=["paper", "larger"])
def test_the_users_labels_give_the_slow_implementations_rows(size, tmp_path, device, route):
    speech, echo = np.random.default_rng(0).random((2, 1, 126)) < 0.5
    np.savez(tmp_path / "labels.npz", speech=speech, echo=echo)
    values = {"labels": tmp_path / "labels.npz", "output": tmp_path / "out", "device": device.type}
    settings = tg.configure("sweep", "mode=labels", "activity.duration=2", *size, scenes=1, baselines=True, **values)
    rows = tg.run_sweep(settings, progress=False).load(filters=[("echo_path", "==", "hammerstein")])
    scene = Scene(settings, 0, "hammerstein")
    masks = ~speech[0] & echo[0], speech[0] & echo[0], ~speech[0] & echo[0]
    matrices = [covariance(scene.speech + scene.noise + scene.echo, mask) for mask in masks]
    parts = [covariance(x, scene.talking | scene.playing) for x in (scene.speech, scene.noise, scene.echo)]
    assert len(rows) == 8
    for row in rows.to_dict("records"):
        shares = [on[mask].mean() for mask in masks for on in (scene.talking, scene.playing)]
        assert [row[key] for key in FACTORS] == pytest.approx(shares)
        assert row["beta_frames"] == masks[1].sum()
        measured = scene.scores(scene.weights(row["algorithm"], *matrices), *parts)
        predicted = {f"predicted_{key}": scene.model_row(row)[key] for key in ("erle_i",)}
        assert {key: row[key] for key in measured | predicted} == pytest.approx(measured | predicted, abs=0.01)


@pytest.mark.parametrize("frames", [1, 2, 5])
def test_masks_of_a_few_frames_give_the_same_rows_on_both_routes(frames, tmp_path, sweep):
    """Such matrices are singular, so a sum that had lost digits would give other filters."""
    speech, echo = np.zeros((2, 2, 126), bool)
    speech[:, 40 : 40 + frames] = echo[:, 40 : 40 + 2 * frames] = True
    np.savez(tmp_path / "labels.npz", speech=speech, echo=echo)
    job = "mode=labels", f"labels={tmp_path / 'labels.npz'}", "false_alarm=0,0.01,0.5", "algorithms=[geic,geic_gj]"
    rows = sweep(*job, "precision=double").load()
    assert rows["gamma_frames"].min() == frames
    assert_same_rows(rows, sweep(*job, "precision=double", compile=False, name="dense").load(), 0.02)


def test_for_stationary_sources_the_model_predicts_the_measurement(tmp_path, sweep):
    (tmp_path / "white").mkdir()
    for k, x in enumerate(np.random.default_rng(0).standard_normal((4, 16000 * 240))):
        soundfile.write(tmp_path / ("noise.wav" if k == 3 else f"white/{k}.wav"), 0.1 * x, 16000)
    sources = f"speech={tmp_path / 'white'}", f"noise={tmp_path / 'noise.wav'}", "sensor_noise_db=-15", "scenes=1"
    errors = "miss=0.05,0.2", "false_alarm=0.05,0.2", "confusion=0.05", "activity.turn=5", "activity.duration=240"
    rows = sweep("mode=labels", *sources, *errors).load()
    assert rows["gamma_s"].max() > 0.15
    assert rows["beta_e"].min() < 0.85
    gaps = {key: (rows[key] - rows[f"predicted_{key}"]).abs().max() for key in ("delta_snr_i", "erle_i", "sd_i")}
    assert max(gaps.values()) < 0.5, gaps


def test_errors_move_the_realised_factors_as_they_should(sweep):
    overrides = "activity.duration=20", "miss=0,0.25", "false_alarm=0,0.25", "errors_in=speech", "algorithms=[geic]"
    factors = sweep("mode=labels", *overrides).load().groupby(["miss", "false_alarm"])[list(FACTORS)].mean()
    assert factors.loc[0, 0].tolist() == [0, 1, 1, 1, 0, 1]
    # Of equally many frames with and without speech, a quarter of one kind joins all of the other.
    assert factors.loc[0.25, 0].tolist() == pytest.approx([0.2, 1, 1, 1, 0.2, 1], abs=0.04)
    assert factors.loc[0, 0.25].tolist() == pytest.approx([0, 1, 0.8, 1, 0, 1], abs=0.04)


def test_the_energy_detector_finds_most_of_the_truth(sweep):
    results = sweep("mode=labels", "labels=energy", "activity.duration=10", "snr_db=15", "echo_paths=[linear]")
    factors = results.load()[list(FACTORS)].mean()
    assert factors["beta_s"] > 0.9
    assert factors["beta_e"] > 0.95
    assert 0 < factors["gamma_s"] < 0.4
    assert len(theory_gap(results)) == 3 * 4


def test_masks_that_select_nothing_are_recorded_and_pass_the_microphone(sweep):
    results = sweep("mode=labels", "miss=1")
    rows = results.load()
    assert (rows[["alpha_frames", "beta_frames", "gamma_frames"]] == 0).all().all()
    assert rows[["delta_snr_i", "erle_i", "sd_i"]].abs().max().max() < 1e-4
    assert theory_gap(results).empty


@pytest.mark.parametrize("forgetting", ["null", "0.98"])
def test_no_row_depends_on_the_batch_or_the_memory(forgetting, sweep):
    common = "mode=labels", "points=3", "burst=3", f"forgetting={forgetting}"
    assert_same_rows(sweep(*common, batch_size=1, memory_gb=0.005).load(), sweep(*common, name="other").load(), 0.02)


@pytest.mark.parametrize("mode", [[], ["mode=labels"], ["mode=labels", "forgetting=0.98", "start=1"]], ids=" ".join)
def test_a_function_of_statistics_gives_the_rows_of_the_same_algorithm_built_in(mode, tmp_path):
    overrides = "activity=conversation", "activity.duration=3", "past_frames=1", "future_frames=1", "precision=double"
    settings = tg.configure("sweep", *mode, *overrides, scenes=2, points=3, baselines=True, memory_gb=0.05)
    own = {f"own_{name}": function for name, function in tg.experiments.ALGORITHMS.items()}
    settings = dataclasses.replace(settings, extra_algorithms=own, output=str(tmp_path / "out"))
    rows = tg.run_sweep(settings, progress=False).load(
        ["algorithm", "delta_snr_i", "erle_i", "sd_i", "erle_residual_i"]
    )
    for name in tg.experiments.ALGORITHMS:
        found, expected = (rows[rows["algorithm"] == key].iloc[:, 1:] for key in (name, f"own_{name}"))
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("tracking", ["", pytest.param("forgetting=0.99 prior=true", marks=pytest.mark.slow)])
def test_paths_that_share_the_feeds_and_bins_in_pieces_give_the_rows_of_each_path_alone(tracking, sweep):
    """Plain PyTorch, like a GPU, stores its sums, and so takes only a few bins at a time."""
    words = f"mode=labels activity.duration=3 past_frames=4 miss=0,0.2 precision=double scenes=1 {tracking}".split()
    columns = ["delta_snr_i", "erle_i", "sd_i", "predicted_erle_i"]
    alone = np.vstack([sweep(*words, echo_paths=path, name=path).load(columns) for path in ("linear", "hammerstein")])
    np.testing.assert_allclose(sweep(*words).load(columns), alone, rtol=0, atol=1e-3)
    if not tracking:
        in_pieces = sweep(*words, compile=False, memory_gb=0.1, name="pieces").load(columns)
        np.testing.assert_allclose(in_pieces, alone, rtol=0, atol=1e-3)


def test_the_papers_rows_equal_the_slow_implementation(tmp_path):
    overrides = "activity.duration=1", "echo_paths=[hammerstein]", "algorithms=[geic,mwf_ext]", "precision=double"
    settings = tg.configure("paper", *overrides, scenes=1, output=tmp_path / "out")
    rows = tg.run_paper(settings, progress=False).load()
    scene = Scene(settings, 0, "hammerstein")
    x, on = (scene.speech + scene.noise + scene.echo).swapaxes(0, 1), scene.talking
    beta = literal.per_bin(literal.tracked, x, mask=on, forgetting=0.995, start=1e-6 * np.eye(4))
    gamma = literal.per_bin(literal.tracked, x, mask=~on, forgetting=0.995, start=1e-6 * np.diag([1, 1, 0, 0]))
    for row in rows.to_dict("records"):
        w = np.stack(
            [scene.weights(row["algorithm"], beta[:, t], beta[:, t], gamma[:, t]) for t in np.flatnonzero(on)], -1
        )
        speech, noise, echo = (
            literal.loss(
                *[(np.abs(y) ** 2).sum(-1) for y in (part[0][:, on], np.einsum("fct,cft->ft", w.conj(), part[..., on]))]
            )[1]
            for part in (scene.speech, scene.noise, scene.echo)
        )
        assert [row["delta_snr_i"], row["erle_i"], row["sd_i"]] == pytest.approx(
            [noise - speech, echo, speech], abs=1e-3
        )
        assert [row[key] for key in FACTORS] == [1, 1, 1, 1, 0, 0]


@pytest.mark.parametrize("speech", ["synthetic", "real"])
def test_the_papers_conclusions(speech, request, tmp_path):
    settings = tg.configure("paper", output=tmp_path / "out")
    if speech == "real":
        data = request.getfixturevalue("data")
        settings = dataclasses.replace(
            settings, speech=str(data / "speech"), noise=str(data / "noise/restaurant_babble_16k.wav")
        )
    results = tg.run_paper(settings, progress=False)
    means = summarise(results).set_index(["echo_path", "metric", "algorithm"])["mean"].sort_index()
    for path in ("linear", "hammerstein"):
        assert means[path, "delta_snr_i"].idxmax() == "mwf_ext"
        assert means[path, "sd_i"].abs().idxmin() == "geic"
    linear, hammerstein = (
        means[path, "erle_i", "geic"] - means[path, "erle_i", "mwf_ext"] for path in ("linear", "hammerstein")
    )
    assert abs(linear) < 1.5 < hammerstein
    assert (results.folder / "figure.png").read_bytes().startswith(b"\x89PNG")
    audio = {file.stem: soundfile.read(file)[0][80000:] for file in (results.folder / "audio").iterdir()}
    assert len(audio) == 11
    error = {name: np.sum((x - audio["speech"]) ** 2) for name, x in audio.items()}
    assert error["linear_mwf_ext"] < 0.5 * error["linear_mic"]


@pytest.mark.parametrize(
    "detector", ["energy", lambda mic, feed: (feed[:, :1].abs().mean(-2) > 12,) * 2], ids=["energy", "own"]
)
def test_a_detector_hears_the_plain_feed_whatever_the_expansion(detector, tmp_path):
    settings = tg.configure("sweep", "mode=labels", "activity.duration=4", scenes=1, algorithms=["aec"])
    plain, expanded = (
        tg.run_sweep(
            dataclasses.replace(settings, labels=detector, expansion=orders, output=str(tmp_path / str(orders))),
            progress=False,
        ).load([*FACTORS, "beta_frames"])
        for orders in ((1,), (3, 1))
    )
    assert (plain["beta_frames"] > 0).all()
    assert plain.equals(expanded)


@pytest.mark.parametrize(
    ("job", "is_warned"),
    [
        ("mode=labels forgetting=0.995 past_frames=8", True),
        ("mode=labels forgetting=0.995 future_frames=1 start=1", True),
        ("mode=labels forgetting=0.995 past_frames=8 prior=true", False),
        ("mode=labels forgetting=0.995", False),
        ("mode=labels past_frames=8", False),
        ("forgetting=0.995 past_frames=8", False),
    ],
)
def test_a_tracked_sweep_that_rounding_would_decide_is_warned_of(job, is_warned, notices):
    tg.configure("sweep", *job.split())
    assert any("set prior=true" in notice for notice in notices()) == is_warned


@pytest.mark.slow
def test_with_the_prior_rounding_hardly_moves_a_tracked_row(sweep):
    job = "mode=labels", "forgetting=0.995", "past_frames=8", "prior=true", "points=4", "activity.duration=10"
    columns = ["delta_snr_i", "erle_i", "sd_i"]
    single, double = [sweep(*job, precision=kind, name=kind).load(columns) for kind in ("single", "double")]
    assert (single - double).abs().to_numpy().max() < 0.1


def test_the_workers_share_the_last_scenes_evenly(sweep, monkeypatch):
    sizes, evaluate = [], Pipeline._evaluate
    monkeypatch.setattr(Budget, "of", lambda *_: Budget(2, 3, Workspace(1e8, 1e7)))
    monkeypatch.setattr(Pipeline, "_evaluate", lambda *given: (sizes.append(len(given[1])), evaluate(*given)))
    rows = sweep("mode=labels", "points=2", "scenes=8").load()
    assert sorted(sizes) == [1, 1, 3, 3] and set(rows["scene"]) == set(range(8))
