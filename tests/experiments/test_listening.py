"""Sweeps that score waveforms, under any masks and for any system, beside the modules and other libraries."""

import dataclasses
import math

import listening_plugins as own
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.catalog.masks import MASKS, Masks
from torch_geic.cli import main
from torch_geic.experiments.evaluation import quality

JOB = "mode=labels", "activity.duration=3", "scenes=2", "miss=0,0.2", "echo_paths=[hammerstein]", "algorithms=[mwf_ext]"
RATIOS = ["delta_snr_i", "erle_i", "sd_i", "silenced"]


def target(name, **arguments):
    return "{" + ",".join([f"_target_:listening_plugins.{name}", *[f"{k}:{v}" for k, v in arguments.items()]]) + "}"


@pytest.fixture
def run(tmp_path):
    def run(*overrides, name="out", systems=None, masks=None, **changes):
        settings = dataclasses.replace(tg.configure("sweep", *JOB, *overrides, output=tmp_path / name), **changes)
        return tg.run_sweep(settings, systems=systems, masks=masks, progress=False)

    return run


@pytest.mark.parametrize(
    ("overrides", "options"),
    [
        (["masks=labels,ideal_ratio"], {}),
        pytest.param(
            ["masks=labels,ideal_ratio", "forgetting=0.995", "past_frames=2", "prior=true", "precision=double"],
            {"forgetting": 0.995, "past_frames": 2},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["whole", "tracked"],
)
def test_stored_scores_are_those_of_the_module_and_pystoi_on_the_replayed_masks(overrides, options, run):
    pystoi = pytest.importorskip("pystoi", reason="it comes with the test extra")
    results = run(*overrides, "algorithms=[geic,mwf_ext,unprocessed]", "metrics=[si_sdr,stoi,estoi]")
    for _, row in results.load().query("scene == 1 and miss > 0").iterrows():
        r = tg.replay(results.folder, row)
        output = {
            "geic": tg.WaveformFilter(tg.GEIC(**options))(r.mic, r.loudspeaker, r.masks[1], r.rtf),
            "mwf_ext": tg.WaveformFilter(tg.MWFExt(**options))(r.mic, r.loudspeaker, *r.masks),
            "unprocessed": r.mic[0],
        }[row["algorithm"]].numpy()
        speech = r.speech.numpy()
        wanted = speech * (output @ speech) / (speech @ speech)
        assert row["si_sdr"] == pytest.approx(
            10 * np.log10(np.sum(wanted**2) / np.sum((output - wanted) ** 2)), abs=0.01
        )
        scores = [pystoi.stoi(speech, output, 16000, extended) for extended in (False, True)]
        assert [row["stoi"], row["estoi"]] == pytest.approx(scores, abs=5e-4)
        # While a tracked matrix holds only a frame or two it is singular, and rounding decides the filter.
        assert np.quantile(np.abs(r.output.numpy() - output), 0.9 if options else 1) < 1e-4 * np.abs(output).max()
        assert r.scores == pytest.approx(row[list(r.scores)].to_dict(), abs=0.01)


@pytest.mark.parametrize("mode", [[], pytest.param(["forgetting=0.99"], marks=pytest.mark.slow)], ids=str)
def test_every_route_gives_the_fused_kernels_rows(mode, run):
    fused = run(*mode, name="fused").load()
    objects = {"masks": {"labels": "labels", "mine": own.as_labels}, "systems": {"whole": own.mwf_ext}}
    rows = run(
        *mode, "metrics=si_sdr", **objects, extra_algorithms={"copy": tg.experiments.ALGORITHMS["mwf_ext"]}
    ).load()
    columns = [*RATIOS, "beta_s", "gamma_s", "gamma_frames", "speech_miss"]
    first = rows.query("masks == 'labels' and algorithm == 'mwf_ext'")["si_sdr"]
    for (_, algorithm), group in rows.groupby(["masks", "algorithm"], observed=True):
        if algorithm == "whole":
            assert group[[*RATIOS, "predicted_sd_i"]].isna().all().all()
        else:
            np.testing.assert_allclose(group[columns], fused[columns], atol=1e-3)
        if algorithm != "whole" or not mode:
            np.testing.assert_allclose(group["si_sdr"], first, atol=0.01)


def test_the_ideal_ratio_mask_is_the_talkers_share_and_its_rows_have_no_prediction(run):
    results = run("masks=ideal_ratio", "reference=1")
    r = tg.replay(results, results.load().iloc[0])
    speech, rest = F.stft(r.speech).abs() ** 2, F.stft(r.mic[1] - r.speech).abs() ** 2
    torch.testing.assert_close(r.masks, (speech / (speech + rest), rest / (speech + rest)), atol=2e-3, rtol=0)
    assert results.load()["predicted_sd_i"].isna().all()


def test_what_does_not_depend_on_the_labels_runs_once_for_a_scene(run):
    scenes = {"system": 0, "masks": 0}

    def system(mic, loudspeaker):
        scenes["system"] += len(mic)
        return mic[:, 0]

    def masks(mic, loudspeaker):
        scenes["masks"] += len(mic)
        return (torch.ones(len(mic), 1, mic.shape[-1]),) * 2

    objects = {"systems": {"mine": system}, "masks": {"labels": "labels", "flat": masks}}
    rows = run("metrics=si_sdr", "snr_db=0,10", "algorithms=[aec,unprocessed]", **objects).load()
    assert scenes == {"system": 4, "masks": 4}
    mine, microphone = [rows[rows["algorithm"] == name]["si_sdr"] for name in ("mine", "unprocessed")]
    np.testing.assert_allclose(mine, microphone, atol=1e-3)


def test_one_record_names_masks_that_take_the_labels_and_a_setting(run, monkeypatch):
    class Held(torch.nn.Module):
        def __init__(self, past_frames):
            super().__init__()
            assert past_frames == 1

        def forward(self, mic, loudspeaker, speech_labels):
            return speech_labels, ~speech_labels

    monkeypatch.setattr(own, "Held", Held, raising=False)
    monkeypatch.setitem(MASKS, "held", Masks("listening_plugins:Held", ("past_frames",)))
    rows = run("masks=labels,HELD", "past_frames=1").load().groupby(["masks", "miss"])["gamma_s"].mean()
    assert rows["held", 0] == 0 < rows["held", 0.2] != rows["labels", 0.2]


def test_objects_run_in_evaluation_mode_and_their_weights_and_options_are_part_of_the_sweep(run):
    def objects(seed=0, mu=1.0):
        return {
            "masks": {"net": own.network()},
            "systems": {"mine": tg.WaveformFilter(tg.MWFExt(mu=mu), own.network(seed))},
        }

    first = objects()
    rows = run("metrics=si_sdr", **first).load()
    assert first["masks"]["net"].dropout.training
    system, masked = [rows[rows["algorithm"] == name]["si_sdr"] for name in ("mine", "mwf_ext")]
    np.testing.assert_allclose(system, masked, atol=0.01)
    first["systems"]["mine"].eval()
    assert run("metrics=si_sdr", "scenes=3", **first).complete
    with pytest.raises(tg.InputError, match=r"the weights of extra_systems\.mine is"):
        run("metrics=si_sdr", "scenes=3", **objects(seed=1))
    with pytest.raises(tg.InputError, match=r"the weights of extra_masks\.net is"):
        run("metrics=si_sdr", "scenes=3", **objects() | {"masks": {"net": own.network(1)}})
    with pytest.raises(tg.InputError, match=r"has changed: the state of .*WaveformFilter"):
        run("metrics=si_sdr", "scenes=3", **objects(mu=2.0))


@pytest.mark.slow
def test_the_manuals_comparison_resumes_and_grows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    torch.save(tg.WaveformFilter(tg.MWFExt(), own.network()).state_dict(), "masks.pt")
    job = (
        "sweep",
        *JOB,
        "miss=0",
        "metrics=[si_sdr,estoi]",
        f"masks=labels,network,{target('Masks', _weights_='masks.pt')}",
    )
    enhancer = "extra_systems.enhancer={_target_:torch_geic.Enhancer}"
    assert main([*job, enhancer, "scenes=3", "output=fresh"]) == 0
    out, err = capsys.readouterr()
    assert err.count("The talker is synthetic") == 1
    table = out[out.index("Against the best") : out.index("Each less")]
    assert [table.count(name) for name in ("labels", "network", "Masks", "enhancer", "±")] == [1, 1, 1, 1, 8]
    assert main([*job, "output=out"]) == main([*job, enhancer, "output=out"]) == 0
    min(tmp_path.glob("out/parts/*")).unlink()
    assert main(["sweep", "--config-name", "out/config.yaml", "output=out", "scenes=3"]) == 0
    rows = tg.load_results("out")
    pd.testing.assert_frame_equal(rows, tg.load_results("fresh"), atol=0.01)
    row = rows.query("algorithm == 'enhancer'").iloc[-1]
    r = tg.replay("out", row)
    with torch.no_grad():
        assert tg.metrics.si_sdr(tg.Enhancer()(r.mic, r.loudspeaker), r.speech).item() == pytest.approx(
            row["si_sdr"], abs=0.01
        )
    assert main(["report", "results=out", "within={estoi:0.01}"]) == 0
    torch.save(own.network(1).state_dict(), "masks.pt")
    assert main([*job, enhancer, "scenes=3", "output=out"]) == 2
    assert "the weights of masks[2] is" in capsys.readouterr().err


def test_weights_are_named_by_a_file_of_either_kind(tmp_path):
    weights = own.network(3).state_dict()
    torch.save(weights, tmp_path / "a.pt")
    safetensors.torch.save_file(weights, tmp_path / "b.safetensors")
    for name in ("a.pt", "b.safetensors"):
        masks = target("Masks", _weights_=tmp_path / name)
        system = f"{{_target_:torch_geic.WaveformFilter,filter:{{_target_:torch_geic.MWFExt}},estimator:{masks}}}"
        s = tg.configure("sweep", *JOB, f"masks={masks}", f"extra_systems.mine={system}", "metrics=si_sdr")
        torch.testing.assert_close(
            [s.masks.state_dict(), s.extra_systems["mine"].estimator.state_dict()], [weights] * 2
        )
    both = ",".join(target("Masks", _weights_=tmp_path / name) for name in ("a.pt", "b.safetensors"))
    names = [condition.labels["masks"] for condition in tg.configure("sweep", *JOB, f"masks={both}").conditions]
    assert names == ["Masks(_weights_=a.pt)", "Masks(_weights_=b.safetensors)"]
    torch.save({"other": torch.ones(1)}, tmp_path / "other.pt")
    (tmp_path / "text.pt").write_text("no weights")
    for name, message in {"other.pt": "does not fit", "text.pt": "must hold a state_dict", "x": "no such file"}.items():
        with pytest.raises(tg.InputError, match=rf"masks\._weights_=.*{message}"):
            tg.configure("sweep", *JOB, f"masks={target('Masks', _weights_=tmp_path / name)}")


def test_a_users_metric_is_stored_and_knows_its_direction(run):
    metric = f"extra_metrics.error={target('error', higher_is_better='false')}"
    results = run(metric, "extra_metrics.error.power=1,2", "algorithms=[mwf_ext,unprocessed]")
    for _, row in results.load().query("scene == 0 and miss == 0 and algorithm == 'mwf_ext'").iterrows():
        r = tg.replay(results, row)
        assert row["error"] == pytest.approx(
            own.error(r.output, r.speech, row["extra_metrics.error.power"]).item(), rel=1e-3
        )
    assert set(tg.results.compare(results, metric="error", filters=[("miss", "==", 0)])["winner"]) == {"mwf_ext"}
    assert not hasattr(own.error, "higher_is_better")


@pytest.mark.parametrize("kind", ["scaled", "Scaled"])
def test_any_parameter_of_the_users_code_is_an_axis(kind, sweep):
    results = sweep(f"extra_algorithms.mine={target(kind)}", "extra_algorithms.mine.gain=0.1,0.01", "vad=error_free")
    rows = results.load().query("algorithm == 'mine'")
    np.testing.assert_allclose(rows["sd"], -20 * np.log10(rows["extra_algorithms.mine.gain"]), atol=1e-3)
    assert tg.replay(results, rows.iloc[-1]).scores["sd"] == pytest.approx(40)
    listed = tg.configure("sweep", f"extra_algorithms.mine={target('scaled')}", "extra_algorithms.mine.gain=[1,2]")
    assert listed.extra_algorithms["mine"].keywords == {"gain": [1, 2]} and not listed.axes
    floors = tg.configure("sweep", *JOB, f"masks={target('Masks')}", "masks.floor=0,0.5").conditions
    assert [condition.settings.masks.floor for condition in floors] == [0, 0.5]


@pytest.mark.slow
def test_the_hop_follows_an_axis_of_n_fft_unless_it_is_set(run):
    def hops(*overrides):
        return [condition.settings.hop for condition in tg.configure("sweep", *overrides).conditions]

    assert [hops("n_fft=256,2048"), hops("n_fft=256,2048", "hop=64")] == [[128, 1024], [64, 64]]
    assert [hops("n_fft=256"), hops("n_fft=2048")] == [[128], [256]]
    rows = run("n_fft=256,1024").load().query("n_fft == 1024").drop(columns="n_fft").reset_index(drop=True)
    pd.testing.assert_frame_equal(rows, run("n_fft=1024", "hop=512", name="one").load())


def test_frame_seconds_holds_the_echo_path_the_bursts_and_the_memory_in_time(run):
    in_time = "frame_seconds=0.032", "past_frames=1", "burst=3", "onset_delay=1"
    found, expected = run(*in_time).load(), run("past_frames=2", "burst=6", "onset_delay=2", name="frames").load()
    pd.testing.assert_frame_equal(*[rows.drop(columns=["burst", "onset_delay"]) for rows in (found, expected)])
    conditions = tg.configure("sweep", *JOB, *in_time, "forgetting=0.81", "n_fft=512,1024,4096").conditions
    assert [c.settings.in_frames("past_frames") for c in conditions] == [2, 1, 1]
    assert [c.settings.frame_forgetting for c in conditions] == pytest.approx([0.9, 0.81, 0.81**4])


def test_silent_and_short_clips_are_counted_apart(run):
    def mute_one(mic, loudspeaker):
        return mic[:, 0] * torch.tensor([[0], [1]])

    means = tg.results.summarise(run("metrics=[si_sdr,stoi]", systems={"mine": mute_one}), metrics=["si_sdr", "stoi"])
    assert means.query("algorithm == 'mine'")[["rows", "unjudged", "capped"]].to_numpy().tolist() == [[2, 2, 0]] * 2
    short = run("metrics=[si_sdr,stoi]", "activity.duration=0.5", name="short")
    assert short.load()["stoi"].isna().all() and short.load()["si_sdr"].notna().any()
    assert "unjudged" in str(tg.results.format_table(tg.results.summarise(short)))


@pytest.mark.slow
def test_pesq_is_the_packages_and_a_crash_costs_one_clip(run, monkeypatch):
    pesq = pytest.importorskip("pesq", reason="it comes with the test extra")
    results = run("metrics=pesq", "miss=0")
    for _, row in results.load().iterrows():
        r = tg.replay(results, row)
        assert row["pesq"] == pytest.approx(pesq.pesq(16000, r.speech.numpy(), r.output.numpy()), abs=0.005)
    assert run("metrics=pesq", "activity.duration=0.2", name="short").load()["pesq"].isna().all()
    assert run("metrics=pesq", "sample_rate=22050", name="other rate").load()["pesq"].between(1, 4.7).all()
    monkeypatch.setattr(pesq, "pesq", lambda rate, clean, *_: clean[0] or __import__("os")._exit(1))
    scores = quality._scores(16000, [(np.full(1, x), None) for x in (2.0, 0.0, 3.0)])
    assert scores == pytest.approx([2, math.nan, 3], nan_ok=True)


def second_batch(fault, sound):
    """Code that is sound for the first batch, and then has a fault."""
    batches = []

    def function(first, second):
        batches.append(None)
        return fault(sound(first, second)) if len(batches) > 1 else sound(first, second)

    return function


def fail(_):
    raise KeyError("no such layer\nand a second line")


SOUND = {
    "extra_systems": lambda mic, loudspeaker: mic[:, 0],
    "extra_masks": lambda mic, loudspeaker: (mic[:, 0].abs().sigmoid(),) * 2,
    "extra_metrics": own.error,
}


@pytest.mark.parametrize(
    ("group", "fault", "message"),
    [
        *[(group, fail, r"mine: raised KeyError at test_listening.py:\d+: 'no such layer") for group in SOUND],
        ("extra_systems", lambda x: x * math.nan, "extra_systems.mine: gave a waveform that is not finite in scene 1"),
        ("extra_systems", lambda x: x[:, 1:], r"mine: expected a waveform of shape \(1, 48000\), found .*47999"),
        ("extra_masks", lambda x: (x[0], x[1] * math.nan), "masks=mine: gave a mask that is negative or not finite"),
        ("extra_masks", lambda x: [mask[:, None] for mask in x], r"masks=mine: expected the masks .* \(1, 257, 189\)"),
        ("extra_metrics", lambda x: x.mean(), "extra_metrics.mine: expected a real score for each of 1 rows"),
    ],
)
def test_faulty_code_gets_one_line_and_finished_rows_are_kept(group, fault, message, run, tmp_path):
    changes = {group: {"mine": second_batch(fault, SOUND[group])}, "masks": "mine" if "masks" in group else "labels"}
    settings = tg.configure("sweep", *JOB, "miss=0", "metrics=si_sdr", "batch_size=1", output=tmp_path / "out")
    with pytest.raises((tg.RunError, tg.InputError), match=message) as caught:
        tg.run_sweep(dataclasses.replace(settings, **changes), progress=False)
    assert "\n" not in str(caught.value)
    with pytest.warns(tg.results.IncompleteResultsWarning):
        assert set(tg.load_results(tmp_path / "out")["scene"]) == {0}


def test_other_code_that_raises_is_named_too_and_a_metrics_nan_is_only_counted(run, notices):
    for key, value in {
        "extra_algorithms": {"mine": fail},
        "labels": lambda a, b: fail(a),
        "nonlinearity": fail,
    }.items():
        with pytest.raises(tg.RunError, match=f"^{key}.*: raised KeyError"):
            run(name=key, **{key: value})
    assert run(extra_metrics={"mine": lambda estimate, target: estimate[:, 0] * math.nan}).complete
    assert sum("extra_metrics.mine has no finite value" in line for line in notices()) == 1


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["metrics=sdr"], "metrics: there is no 'sdr'; choose from si_sdr, stoi, estoi, pesq"),
        (["masks=ideal"], "masks: there is no 'ideal'; choose from labels, .*ideal_ratio"),
        (["mode=model", "miss=null", "metrics=stoi"], "metrics: belongs to mode=labels"),
        ([f"extra_systems.mine={target('microphone')}"], "so set metrics"),
        ([f"extra_systems.geic={target('microphone')}", "metrics=stoi"], "an algorithm has that name"),
        (["extra_systems.e={_target_:torch_geic.Enhancer}", "metrics=stoi", "sample_rate=8000"], "made for 16000 Hz"),
        ([f"extra_metrics.erle={target('error')}"], "another column has that name"),
        ([f"extra_masks.mine={target('Masks')}"], "would not be used"),
        ([f"extra_algorithms.a={target('scaled')}", "extra_algorithms.a.gian=1,2"], "gian"),
        (["masks=labels,ideal_ratio", "algorithms=unprocessed"], "masks: as an axis it would repeat the same rows"),
    ],
)
def test_a_wrong_setting_is_named(overrides, message):
    with pytest.raises(tg.InputError, match=message):
        tg.configure("sweep", *JOB, *overrides)


def test_a_users_own_algorithm_may_still_be_called_unprocessed(sweep):
    rows = sweep("vad=error_free", "algorithms=[]", f"extra_algorithms.unprocessed={target('scaled', gain=0.1)}").load()
    np.testing.assert_allclose(rows["sd"], 20, atol=1e-3)


def test_the_silenced_share_is_counted_and_shown(run):
    def shut(statistics):
        return own.scaled(statistics, 1) * (torch.arange(257) >= 90)[:, None]

    results = run("algorithms=unprocessed", extra_algorithms={"low": shut, "high": lambda s: shut(s).flip(-2)})
    shares = results.load().groupby("algorithm", observed=True)["silenced"].agg(["min", "max"])
    np.testing.assert_allclose(shares, [[0, 0], [90 / 257] * 2, [90 / 257] * 2], atol=1e-6)
    table = tg.results.format_table(tg.results.summarise(results))
    assert table["silenced bins"].tolist() == ["0 %", "", "35 %"]  # the second is muted
    alone = tg.results.summarise(results, filters=[("algorithm", "==", "unprocessed")])
    assert "silenced bins" not in tg.results.format_table(alone)


@pytest.mark.slow
def test_the_shipped_network_gives_other_labels_than_the_first_and_the_study_runs(sweep):
    rows = sweep("study=listening", "labels=detector,network", "miss=0", "echo_paths=linear").load()
    assert set(rows["algorithm"]) == {"geic", "geic_gj", "geic_gevd", "mwf_ext", "unprocessed"}
    assert rows[["si_sdr", "estoi"]].notna().all().all()
    scenes = tg.simulation.simulate(tg.configure("sweep", "mode=labels", "activity.duration=2"), range(2))
    speech, _ = tg.vad.detector_labels(scenes.mic("linear")[:, 0], scenes.loudspeaker, 16000, detector=tg.Detector())
    truth = tg.vad.frame_activity(scenes.speech_active)
    misses = rows.groupby(["labels", "scene"])["speech_miss"].first()
    np.testing.assert_allclose(misses["network"], (truth & ~speech).sum((1, 2)) / truth.sum((1, 2)), atol=1e-6)
    assert not misses["network"].equals(misses["detector"])


@pytest.mark.slow
def test_the_report_of_one_algorithm_that_a_metric_never_judges(run):
    results = run("metrics=[stoi,si_sdr]", "activity.duration=0.5", "false_alarm=0,0.1")
    assert "unjudged" in tg.results.write_report(results).read_text(encoding="utf-8")
    assert set(tg.results.compare(results, metric="si_sdr")["runner_up"]) == {"mwf_ext"}
