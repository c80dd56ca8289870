"""Real detectors: as an axis, what they are given, and the errors that they realise."""

import dataclasses
import functools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torch_geic as tg
from torch_geic.catalog.vad_errors import RATES
from torch_geic.results.store.format import Manifest

SMALL = "mode=labels", "activity.duration=2", "scenes=2", "algorithms=[geic]"


def run(detector, folder, *overrides):
    settings = dataclasses.replace(tg.configure("sweep", *SMALL, *overrides), labels=detector, output=str(folder))
    return tg.run_sweep(settings, progress=False)


def always(mic, loudspeaker, on=True):
    return (torch.full((len(mic), 1, mic.shape[-1]), on),) * 2


def test_an_axis_of_labels_holds_the_rows_of_each_alone(sweep, tmp_path):
    file = tmp_path / "my labels.npz"
    speech, echo = np.random.default_rng(0).random((2, 2, 126)) < 0.5
    np.savez(file, speech=speech, echo=echo)
    own = f"{{_target_:{__name__}.always,on:true}}"
    results = sweep(*SMALL, f"labels=oracle,energy,{file},{own}")
    assert results.detectors == ["oracle", "energy", "my labels.npz", "always"]
    rows = results.load()
    for name, labels in zip(results.detectors, ("oracle", "energy", file, own), strict=True):
        alone = sweep(*SMALL, f"labels={labels}", "miss=0", name=f"only {name}")
        assert alone.detectors == [name]
        found = rows[rows["labels"] == name].drop(columns="labels").reset_index(drop=True)
        pd.testing.assert_frame_equal(found, alone.load(), check_exact=True)
    again = tg.configure("sweep", config_name=results.folder / "config.yaml", output=tmp_path / "again")
    assert tg.run_sweep(again, progress=False).load().equals(rows)


def test_the_network_errs_less_than_an_energy_threshold_and_its_weights_are_part_of_the_job(sweep):
    results = sweep(
        "mode=labels", "scenes=3", "algorithms=[geic]", "echo_paths=[hammerstein]", "labels=energy,detector"
    )
    errors = results.load().groupby("labels", observed=True)[list(RATES)].mean()
    assert errors.loc["detector"].sum() < errors.loc["energy"].sum()
    assert re.fullmatch("the detector [0-9a-f]{8}", Manifest.history(results.folder)[0].identity["axes"]["labels"][1])


def test_every_spelling_of_the_axis_means_the_same():
    expected = tg.configure("sweep", "mode=labels", "labels=oracle,energy")
    assert expected.num_points == 1
    assert tg.configure("sweep", "mode=labels", "labels=[oracle, energy]") == expected
    assert tg.configure("sweep", "mode=labels", "labels='oracle','energy'") == expected
    assert tg.configure("sweep", mode="labels", labels=["oracle", "energy"]) == expected
    drawn = tg.configure("sweep", "mode=labels", "labels=oracle,energy", "miss=interval(0,0.1)", "points=4")
    assert [condition.settings.num_points for condition in drawn.conditions] == [4, 4]
    two = ",".join(f"{{_target_:{__name__}.always,on:{on}}}" for on in ("true", "false"))
    names = [c.labels["labels"] for c in tg.configure("sweep", "mode=labels", f"labels={two}").conditions]
    assert names == ["always(on=True)", "always(on=False)"]


def test_the_realised_rates_are_those_of_the_frames_that_were_flipped(tmp_path):
    scenes = tg.simulation.simulate(tg.configure("sweep", *SMALL), range(2))
    truth = [tg.vad.frame_activity(x)[:, 0].numpy() for x in (scenes.speech_active, scenes.echo_active)]
    labels, expected = [x.copy() for x in truth], np.zeros((2, 4))
    for scene, source, kind in np.ndindex(2, 2, 2):
        frames = np.flatnonzero(truth[source][scene] != kind)
        count = 1 + kind + 2 * source + 4 * scene
        labels[source][scene, frames[:count]] = kind
        expected[scene, 2 * source + kind] = count / len(frames)
    np.savez(tmp_path / "labels.npz", speech=labels[0], echo=labels[1])
    rows = run(str(tmp_path / "labels.npz"), tmp_path / "out").load()
    np.testing.assert_allclose(rows[list(RATES)], expected[rows["scene"]])


def test_the_realised_rates_include_the_errors_that_were_added(sweep):
    rows = sweep(*SMALL, "miss=1", "false_alarm=0", "errors_in=echo").load()
    assert rows[list(RATES)].drop_duplicates().to_numpy().tolist() == [[0, 0, 1, 0]]


def test_a_detector_gets_what_its_signature_names(tmp_path):
    overrides = "sample_rate=8000", "echo_paths=[hammerstein]", "hop=128"
    scenes, seen = tg.simulation.simulate(tg.configure("sweep", *SMALL, *overrides), range(2)), {}

    def on_waveforms(mic_waveform, loudspeaker_waveform, sample_rate, hop, n_fft=80):
        seen.update(mic=mic_waveform, feed=loudspeaker_waveform, numbers=(sample_rate, hop, n_fft))
        return scenes.speech_active.numpy(), scenes.echo_active

    class OnBoth(torch.nn.Module):
        def forward(self, mic, loudspeaker, *, mic_waveform):
            torch.testing.assert_close(tg.functional.stft(mic_waveform, 512, 128), mic, atol=1e-3, rtol=0)
            return always(mic, loudspeaker)

    assert not run(on_waveforms, tmp_path / "a", *overrides).load(RATES).to_numpy().any()
    torch.testing.assert_close((seen["mic"], seen["feed"]), (scenes.mic("hammerstein"), scenes.loudspeaker))
    assert seen["numbers"] == (8000, 128, 80)
    run(functools.partial(on_waveforms, sample_rate=7), tmp_path / "b", *overrides)
    assert seen["numbers"] == (7, 128, 80)
    assert run(OnBoth(), tmp_path / "c", *overrides).load(RATES).mean().tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        (lambda mic, feed, rate: None, "cannot be called .*'rate'.* sample_rate"),
        (lambda mic_waveform: (mic_waveform[:, 0],) * 2, r"\(2, 32000\) for samples, found \[\(torch.float32"),
        (lambda mic, feed: always(mic, feed)[0], "expected two boolean tensors"),
    ],
)
def test_a_faulty_detector_is_explained(detector, message, tmp_path):
    with pytest.raises(tg.InputError, match=message):
        run(detector, tmp_path / "out")


def test_the_manuals_example_runs_webrtcs_vad(sweep, tmp_path, monkeypatch):
    pytest.importorskip("webrtcvad", reason="it comes with the test extra")
    page = (Path(__file__).parents[2] / "docs" / "sweeps.md").read_text(encoding="utf-8")
    (tmp_path / "my_detectors.py").write_text(re.search(r"# my_detectors.py\n(.*?)```", page, re.S)[1])
    monkeypatch.syspath_prepend(tmp_path)
    labels = "labels=oracle,{_target_:my_detectors.webrtc}"
    results = sweep(*SMALL, labels, "activity.duration=10", "snr_db=30", "ser_db=0,60", "echo_paths=linear")
    assert results.detectors == ["oracle", "webrtc"]
    rates = results.load().groupby(["labels", "ser_db"])[list(RATES)].mean()
    assert not rates.loc["oracle"].to_numpy().any()
    assert rates.loc["webrtc", 60].max() < 0.25
    # Echo alone fills half of the frames without the talker, and when it is loud it passes for speech.
    assert rates.loc["webrtc", 0]["speech_false_alarm"] == pytest.approx(0.5, abs=0.15)
