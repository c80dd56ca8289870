"""Any stored row can be computed again."""

import dataclasses
from pathlib import Path

import listening_plugins as own
import numpy as np
import pytest
import soundfile
import torch

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.cli import main

HERE = Path(__file__).parent
JOB = (
    "mode=labels",
    "activity.duration=3",
    "scenes=2",
    "miss=0,0.3",
    "algorithms=[geic,mwf_ext]",
    "metrics=[si_sdr,stoi]",
)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return tg.run_sweep(
        tg.configure("sweep", *JOB, snr_db=[0, 10], output=tmp_path_factory.mktemp("r")), progress=False
    )


@pytest.mark.parametrize("name", ["format_1/model", "format_1/labels", "format_2/grown", "format_2/third_release"])
def test_a_row_of_any_release_scores_as_it_was_stored(name, notices):
    row = tg.load_results(HERE / name).iloc[-1]
    r = tg.replay(HERE / name, row)
    scores = {key: value for key, value in r.scores.items() if key in row and row[key] < 60}
    assert len(scores) >= 6 and scores == pytest.approx(row[list(scores)].to_dict(), abs=0.02)
    assert not notices()
    spectra = [F.stft(x, *r.settings.framing) for x in (r.mic, r.loudspeaker)]
    mixture = torch.cat([spectra[0], F.stack_frames(spectra[1], r.settings.past_frames)]).to(r.weights.dtype)
    output = F.istft(F.apply_weights(r.weights, mixture), len(r.speech), *r.settings.framing)
    torch.testing.assert_close(r.output, output.to(r.output.dtype), atol=1e-3, rtol=0)


def test_the_labels_have_the_rows_errors_and_the_bands_add_up_to_its_scores(results):
    row = results.load().iloc[-1]
    r = tg.replay(results.folder, row[["scene", "miss", "echo_path", "algorithm", "snr_db"]].to_dict())
    assert r.row.equals(row.rename(None))
    assert ((r.truth[0] & ~r.labels[0]).sum() / r.truth[0].sum()).item() == pytest.approx(row["speech_miss"])
    assert r.masks[0].sum() == row["beta_frames"]
    assert r.by_frequency["stoi"].mean() == pytest.approx(row["stoi"], abs=1e-4)
    importance = tg.metrics.ratios.band_table(257, 16000)[1]
    assert r.by_frequency["erle_i"] @ importance == pytest.approx(row["erle_i"], abs=0.01)
    page = r._repr_html_()
    assert (page.count("<audio"), page.count("<img")) == (3, 1)


@pytest.mark.slow
def test_the_command_writes_the_worst_row_that_matches(results, tmp_path, capsys):
    command = "replay", f"results={results.folder}", "select={algorithm:mwf_ext,snr_db:10}", f"output={tmp_path}"
    assert main(command) == 0
    worst = results.load().query("algorithm == 'mwf_ext' and snr_db == 10")["si_sdr"].min()
    assert f"SI-SDR {worst:.1f} dB" in capsys.readouterr().out
    output, speech = [torch.from_numpy(soundfile.read(tmp_path / f"{name}.wav")[0]) for name in ("output", "speech")]
    assert tg.metrics.si_sdr(output, speech).item() == pytest.approx(worst, abs=0.01)
    assert (tmp_path / "replay.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == main([*command[:2], "select={snr_db:3}"]) == main([*command[:2], "metric=pesq"]) == 2
    lines = capsys.readouterr().err.splitlines()
    assert ["not overwritten" in lines[0], "no row" in lines[1], "no column 'pesq'" in lines[2]] == [True] * 3


def test_a_row_that_is_not_one_is_refused(results):
    row = results.load().iloc[0]
    for wrong, message in [
        (row.drop("snr_db"), "also needs snr_db"),
        ({**row, "scene": 7}, "no row"),
        (3, "found int"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            tg.replay(results, wrong)


@pytest.mark.slow
def test_objects_are_asked_for_again_and_other_weights_are_noticed(tmp_path, notices):
    settings = tg.configure("sweep", *JOB, "miss=0", "echo_paths=linear", output=tmp_path)
    settings = dataclasses.replace(settings, extra_algorithms={"half": lambda s: own.scaled(s, 0.5)})
    objects = {"masks": {"net": own.network()}, "systems": {"second": lambda mic, loudspeaker: mic[:, 1]}}
    rows = tg.run_sweep(settings, **objects, progress=False).load().groupby("algorithm", observed=True).head(1)
    _, mwf_ext, half, second = [row for _, row in rows.iterrows()]
    with pytest.raises(tg.InputError, match=r"pass it again as masks=\{'net': \.\.\.\}"):
        tg.replay(tmp_path, mwf_ext)
    with pytest.raises(tg.InputError, match="pass it as settings="):
        tg.replay(tmp_path, half, **objects)
    said = len(notices())
    r = tg.replay(tmp_path, second, **objects)
    assert r.output.equal(r.mic[1]) and r.weights is r.masks is None
    assert tg.replay(tmp_path, half, settings=settings, **objects).scores["sd"] == pytest.approx(20 * np.log10(2))
    assert tg.replay(tmp_path, mwf_ext, masks=objects["masks"]).masks[0].shape[0] == 257
    assert len(notices()) == said
    tg.replay(tmp_path, mwf_ext, masks={"net": own.network(1)})
    assert "may have changed since the sweep" in notices()[-1]
