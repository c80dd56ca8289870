"""One record is all that an algorithm or a metric needs, and a sweep's filters are the modules' filters."""

import dataclasses

import numpy as np
import pytest
import torch

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.catalog.algorithms import ALGORITHMS, Algorithm
from torch_geic.catalog.metrics import METRICS, Metric, power_ratios
from torch_geic.cli import main
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.experiments.jobs.evaluators import label_mode

MODES = [[], ["mode=labels"], ["mode=labels", "forgetting=0.98"]]


def test_a_record_each_brings_an_algorithm_and_a_metric_into_rows_summary_and_report(tmp_path, monkeypatch, capsys):
    halved = Algorithm("Half an AEC", "", lambda given: given.cancel(given.adapted.reference) / 2)
    monkeypatch.setitem(ALGORITHMS, "halved", halved)
    monkeypatch.setitem(METRICS, "noise_loss", Metric("Noise removed", lambda broadband, weighted: broadband.noise))
    job = "algorithms=[halved,aec]", "vad=error_free", "activity.duration=2", "scenes=2"
    assert main(["sweep", *job, f"output={tmp_path / 'out'}"]) == 0
    rows = tg.load_results(tmp_path / "out")
    np.testing.assert_allclose(rows["noise_loss"], rows["delta_snr"] + rows["sd"], atol=1e-4)
    np.testing.assert_allclose(rows["noise_loss"], 20 * np.log10(2) * (rows["algorithm"] == "halved"), atol=1e-4)
    for text in (capsys.readouterr().out, tg.results.write_report(tmp_path / "out").read_text(encoding="utf-8")):
        assert "Half an AEC" in text
        assert "Noise removed (dB)" in text


@pytest.mark.parametrize("mode", MODES, ids=" ".join)
def test_a_renamed_algorithm_gives_the_same_rows(mode, sweep, monkeypatch):
    job = *mode, "points=2", "activity=conversation"
    expected = sweep(*job, "algorithms=[geic,mwf]").load()
    for name in ("mwf", "geic"):
        monkeypatch.setitem(ALGORITHMS, f"my_{name}", ALGORITHMS[name]._replace(label=f"my {name}"))
    found = sweep(*job, "algorithms=[my_mwf,my_geic]", name="renamed").load()
    for name in ("mwf", "geic"):
        ours, theirs = found[found["algorithm"] == f"my_{name}"], expected[expected["algorithm"] == name]
        np.testing.assert_allclose(ours[list(power_ratios())], theirs[list(power_ratios())], atol=1e-4)


def test_a_stored_sweep_keeps_its_columns_when_a_metric_is_added(sweep, monkeypatch):
    columns = list(sweep("points=1").load())
    monkeypatch.setitem(METRICS, "noise_loss", Metric("Noise removed", lambda broadband, weighted: broadband.noise))
    assert list(sweep("points=1", "scenes=3").load()) == columns


@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.parametrize("forgetting", [None, 0.995])
def test_a_sweeps_weights_and_scores_are_the_modules(forgetting, prior):
    job = "mode=labels", "activity.duration=4", "loudspeakers=1", "precision=double", "n_fft=128", "hop=64"
    options = {"forgetting": forgetting, "prior": prior, "past_frames": 2, "future_frames": 1}
    settings = tg.configure("sweep", *job, "algorithms=[geic,geic_gevd,mwf_ext]", "echo_paths=[linear]", **options)
    settings = dataclasses.replace(settings, extra_algorithms={"own": tg.experiments.ALGORITHMS["mwf_ext"]})
    mode, point = label_mode(settings, [0], torch.device("cpu")), np.array([[0.1, 0.1, 1, 0, 0]])
    o, masks, workspace = mode.observation, mode.decisions(point)["linear"].masks, Workspace(1e8, 1e7)
    blocks = list(mode.route("linear").weights(mode.lineup, masks, workspace))
    if forgetting is None:
        found = F.apply_weights(blocks[0], o.extended("linear"))
    else:
        assert len(blocks) > 1
        found = F.apply_tracked_weights(torch.cat(blocks, -3), o.extended("linear"))
    spectra, (mixture, interference) = (o.mic("linear"), o.loudspeaker), masks[0, 0]
    expected = [
        tg.GEIC(**options)(*spectra, interference, o.vectors[0][0]),
        tg.GEICGEVD(**options)(*spectra, mixture, interference, mask=interference),
        *[tg.MWFExt(**options)(*spectra, mixture, interference)] * 2,
    ]
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() < 1e-5 * theirs.norm()
    # The fused kernel scores the same filter as those weights.
    for name, column in mode(point, workspace).items():
        if name in power_ratios():
            assert column[0, 0, 2].item() == pytest.approx(column[0, 0, 3].item(), abs=1e-4)


@pytest.mark.slow
def test_the_prior_changes_a_tracked_sweep_and_is_refused_where_it_cannot_act(sweep):
    job = "mode=labels", "miss=0", "forgetting=0.995", "past_frames=4", "algorithms=[mwf_ext]", "activity.duration=4"
    without, held = [sweep(*job, prior=prior, name=str(prior)).load()["delta_snr_i"].mean() for prior in (False, True)]
    assert abs(held - without) > 0.05  # rounding is below 0.01 dB
    with pytest.raises(tg.InputError, match="prior: belongs to mode=labels"):
        sweep("prior=true")
    with pytest.raises(tg.InputError, match="needs prior=false"):
        sweep(*job, "prior=true", "start=1")
