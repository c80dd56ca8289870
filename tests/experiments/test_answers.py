"""Tolerances, shares and what the summaries keep apart, on results that follow a known formula."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from invented import invent
from matplotlib.figure import Figure

import torch_geic as tg
from torch_geic import results as R
from torch_geic.cli import main

GEIC, MWF = np.eye(2)[:, :, None]  # each picks one algorithm
OFFSETS = np.array([3.0, -7.0, 12.0, 0.5])  # of the scenes; pairing must remove them


@pytest.fixture
def make(tmp_path):
    def run(formula, *overrides, name="out"):
        common = "scenes=4", "algorithms=[geic,mwf_ext]", "echo_paths=[linear]"
        return invent(tg.configure("sweep", *common, *overrides, output=tmp_path / name), formula)

    return run


def silent_where(mask, **metrics):
    return metrics | {key: np.where(mask, 100, metrics.get(key, 0)) for key in ("sd", "sd_i", "erle", "erle_i")}


def test_tolerance_finds_known_limits_for_each_value_of_an_axis(make):
    def formula(scene, gamma_s, beta_s, **axes):
        noise = (
            OFFSETS[scene] - axes["array.mics"] * 6 * gamma_s * MWF + 9 * gamma_s * GEIC - 50 * gamma_s * (1 - beta_s)
        )
        speech = 8 * (1 - beta_s) * MWF
        return {"delta_snr_i": noise, "sd_i": speech, "erle_i": speech}

    results = make(formula, "vad=error_free", "gamma_s=0,0.1,0.3,0.4", "beta_s=1,0.8,0.5", "array.mics=2,4")
    found = R.tolerance(results, "gamma_s")
    assert found[["array.mics", "algorithm"]].to_numpy().tolist() == [
        [m, a] for m in (2, 4) for a in ("geic", "mwf_ext")
    ]
    assert found["tolerated"].tolist() == pytest.approx([0.4, 3 / 12, 0.4, 3 / 24])
    assert found["beyond_range"].tolist() == [True, False] * 2  # getting better is no loss
    assert found["low"].tolist() == pytest.approx(found["tolerated"].tolist())
    assert found["high"].tolist() == pytest.approx([math.inf, 3 / 12, math.inf, 3 / 24])
    assert R.format_table(found).iloc[0].tolist() == ["γ_s", "linear", "2", "> 0.4", "0.25 (0.25 to 0.25)"]
    other = R.tolerance(results, "beta_s", within_db=2, pool="array.mics").iloc[1]
    assert (other["tolerated"], other["limited_by"]) == (pytest.approx(0.25), "sd_i")
    each = R.tolerance(
        results, "gamma_s", by="beta_s", filters=[("array.mics", "==", 2), ("algorithm", "==", "mwf_ext")]
    )
    assert each["tolerated"].tolist() == pytest.approx([3 / 37, 3 / 22, 3 / 12])


def test_tolerance_of_a_drawn_error_and_of_one_that_mutes(make):
    def formula(scene, miss, **_):
        return {"delta_snr_i": OFFSETS[scene] - 15 * miss * MWF}

    found = R.tolerance(make(formula, "mode=labels"), "miss")
    assert found["tolerated"][1] == pytest.approx(0.2, abs=0.002)
    assert found["beyond_range"].tolist() == [True, False]
    muting = make(
        lambda scene, gamma_s, **_: silent_where(gamma_s * MWF > 0.3), "vad=error_free", "gamma_s=0,0.2,0.4", name="m"
    )
    row = R.tolerance(muting, "gamma_s").iloc[1]
    assert (row["tolerated"], row["limited_by"], row["beyond_range"]) == (0.2, "muted", False)
    assert (row["low"], row["high"]) == (0.2, 0.4)


def test_sensitivity_gives_the_indices_of_ishigamis_function(make):
    def formula(scene, alpha_s, alpha_e, beta_e, **_):
        x, y, z = [np.pi * (2 * value - 1) for value in (alpha_s, alpha_e, beta_e)]
        return {"delta_snr_i": OFFSETS[scene] + MWF * (np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x))}

    found = R.sensitivity(make(formula, "points=2048"), bins=16, chance="all").set_index(["algorithm", "variable"])
    assert found.loc["mwf_ext", "share"].tolist() == pytest.approx([0.3139, 0.4424, 0, 0, 0, 0], abs=0.01)
    assert found.loc["mwf_ext", "std"].tolist() == pytest.approx([13.8446**0.5] * 6, rel=0.01)
    assert (found.loc["mwf_ext", "ci"] < 0.06).all()
    assert (found.loc["geic", "share"] == 0).all()


def test_sensitivity_is_not_fooled_by_correlation_or_silence_and_takes_grids(make):
    def formula(scene, gamma_s, beta_e, **_):
        return silent_where(beta_e * MWF > 0.7, sd_i=10 * gamma_s + OFFSETS[scene])

    # Among detectors better than chance, β_s rises with γ_s.
    found = R.sensitivity(make(formula), "sd_i")
    assert found["share"].tolist() == pytest.approx([0, 0, 0, 0, 1, 0] * 2, abs=1e-3)
    assert (found["muted"] > 0).tolist() == [False] * 6 + [True] * 6
    overrides = "vad=error_free", "alpha_s=0,1", "gamma_e=0,1"
    grid = make(lambda scene, alpha_s, gamma_e, **_: {"erle_i": alpha_s + 2 * gamma_e}, *overrides, name="grid")
    assert R.sensitivity(grid, "erle_i")["share"].tolist() == pytest.approx([0.2, 0.8] * 2)


@pytest.fixture
def mixed(make):
    """MWF_ext has the better ΔSNR where it is heard, and is silent in a share of the rows that rises with γ_e."""

    def formula(scene, gamma_s, beta_s, gamma_e, snr_db, **_):
        snr = snr_db + 4 * MWF - 30 * (gamma_s > beta_s) - 2 * gamma_s + 0.01 * scene
        return silent_where((gamma_e * MWF * 4 > scene + 0.5), delta_snr_i=snr, sd_i=1, erle_i=11, erle_linear_i=100)

    return make(formula, "vad=error_free", "gamma_s=0,0.5", "beta_s=0.25,1", "gamma_e=0,0.25,1", "snr_db=0,10")


def test_a_summary_keeps_silence_the_cap_bad_detectors_and_axes_apart(mixed):
    found = R.summarise(mixed, metrics=["sd_i", "delta_snr_i", "erle_linear_i"])
    found = found.set_index(["metric", "algorithm", "snr_db"]).sort_index()
    assert found.loc["sd_i", "mean"].tolist() == [1] * 4
    assert found.loc["sd_i", ["rows", "muted", "worse_than_chance"]].to_numpy().tolist()[1:3] == [
        [36, 0, 12],
        [21, 15, 12],
    ]
    assert found.loc[("delta_snr_i", "geic"), "mean"].tolist() == pytest.approx(np.array([0, 10]) - 1 / 3 + 0.015)
    assert found.loc[("delta_snr_i", "geic"), "reference"].tolist() == pytest.approx([0.015, 10.015])
    assert found.loc["erle_linear_i", "mean"].isna().all()
    assert found.loc["erle_linear_i", "capped"].tolist() == [36, 36, 21, 21]
    worse = R.summarise(
        mixed, metrics="delta_snr_i", chance="worse", pool="snr_db", filters=[("algorithm", "==", "geic")]
    )
    assert worse["mean"].tolist() == pytest.approx([5 - 31 + 0.015])


def test_an_algorithm_does_not_win_by_falling_silent(mixed):
    found = R.compare(mixed, "gamma_e", pool="snr_db")
    assert found["winner"].tolist() == ["mwf_ext", "mwf_ext", "geic"]
    assert found["clear"].tolist() == [True, False, True]
    assert R.compare(mixed, ["beta_s", "gamma_s"], pool="snr_db")["winner"][1] == "none"


def test_two_sweeps_are_compared_scene_by_scene(make):
    gains = np.array([1.0, 1.2, 0.7, 1.1])
    first = make(lambda scene, mu, **_: {"delta_snr_i": OFFSETS[scene] + mu * gains[scene]}, "vad=error_free", "mu=0,2")
    overrides = "vad=error_free", "scenes=3", "algorithms=[mwf,mwf_ext]"
    second = make(lambda scene, **_: {"delta_snr_i": OFFSETS[scene] + 5 * GEIC}, *overrides, name="second")
    found = R.difference(first, second, metrics="delta_snr_i")
    assert found[["mu", "algorithm", "scenes", "clear"]].to_numpy().tolist() == [
        [0, "mwf_ext", 3, False],
        [2, "mwf_ext", 3, True],
    ]
    interval = scipy.stats.ttest_rel(OFFSETS[:3] + 2 * gains[:3], OFFSETS[:3]).confidence_interval()
    assert (found["difference"][1] - found["ci"][1], found["difference"][1] + found["ci"][1]) == pytest.approx(interval)
    assert R.difference(second, first, metrics="delta_snr_i")["difference"].tolist() == (-found["difference"]).tolist()
    assert "Against second" in R.write_report(first, against=second).read_text(encoding="utf-8")
    with pytest.raises(tg.InputError, match="differ in seed"):
        R.difference(first, make(lambda scene, **_: {}, "vad=error_free", "seed=1", name="third"))


def test_plots_take_a_selection_a_line_for_each_value_and_the_users_axes(mixed):
    figure = Figure()
    ours, untouched = figure.subplots(2)
    filters = [("algorithm", "==", "geic"), ("beta_s", "==", 1)]
    assert R.plot_curves(mixed, "gamma_s", "delta_snr_i", lines="snr_db", filters=filters, ax=ours) is figure
    assert {line.get_label(): line.get_ydata().round(3).tolist() for line in ours.lines} == {
        "SNR = 0 dB": [0.015, -0.985],
        "SNR = 10 dB": [10.015, 9.015],
    }
    assert not untouched.lines
    assert not figure.legends
    assert not figure.texts


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: R.tolerance(r, "snr_db"), "snr_db: is not a VAD error"),
        (lambda r: R.tolerance(r, "alpha_s"), "alpha_s: takes only one value"),
        (lambda r: R.tolerance(r, "gamma_s", origin=0.1), "needs one end at 0.1"),
        (lambda r: R.tolerance(r, "gamma_s", within_db=-1), "within_db=-1"),
        (lambda r: R.tolerance(r, "gamma_s", filters=[("gamma_s", ">", 0)]), "no scene has rows both at 0 and beyond"),
        (lambda r: R.sensitivity(r, "snr"), "there is no column 'snr'"),
        (lambda r: R.sensitivity(r, "erle_linear_i"), "too few points are left"),
        (lambda r: R.summarise(r, pool="gamma_s"), "pool=gamma_s: is not an axis"),
        (lambda r: R.summarise(r, metrics="algorithm"), "is not a number"),
        (lambda r: R.summarise(r, chance="good"), "chance='good'"),
        (lambda r: R.summarise(r, filters=[("snr_db", "==", 3)]), "no row of"),
        (lambda r: R.summarise(r, filters=[("snr_db", "~", 3)]), "not a valid operator"),
        (lambda r: R.summarise(r, filters=("snr_db", "==", 0)), "must be a list of rules"),
        (lambda r: R.realised(r), "only mode=labels has a detector"),
        (lambda r: R.plot_means(r, ax=Figure().subplots()), "has 2 × 3 panels, and 1 were given"),
        (lambda r: R.plot_means(r, width="wide"), "width='wide'"),
        (lambda r: R.plot_curves(r, "gamma_s", lines="mu"), "lines='mu': must be one of"),
        (lambda r: R.write_report(r, r.folder / "page.docx"), "must end in one of .html"),
    ],
)
def test_a_wrong_argument_is_named(call, message, mixed):
    with pytest.raises(tg.InputError, match=message):
        call(mixed)


@pytest.mark.slow
def test_files_for_an_article(make, tmp_path):
    corpus = tmp_path / "private place" / "corpus"
    corpus.mkdir(parents=True)
    tg.audio.write_audio(corpus / "a.wav", 0.1 * torch.arange(16000.0).sin(), 16000)
    overrides = "mode=labels", "miss=0,0.5", f"noise={corpus}"
    results = make(lambda scene, miss, **_: {"delta_snr_i": -12 * miss * MWF}, *overrides)
    for _ in range(2):  # an export may replace an export
        for suffix in ("pdf", "svg", "csv", "tex"):
            assert main(["report", f"results={results.folder}", f"output={tmp_path}/x.{suffix}"]) == 0
    pdf, svg = (tmp_path / "x.pdf").read_bytes(), (tmp_path / "x.svg").read_text(encoding="utf-8")
    assert pdf.startswith(b"%PDF")
    assert b"/MediaBox [ 0 0 244.08 " in pdf  # 86 mm
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert 'width="244.08pt"' in svg
    assert pd.read_csv(tmp_path / "x.csv")["tolerated"].tolist() == [0.5, 0.25]
    assert r"miss rate & linear & $>$ 50 \% & 25 \% (25 to 25) \\" in (tmp_path / "x.tex").read_text(encoding="ascii")
    options = f"export={tmp_path}/all", "select={algorithm:mwf_ext,miss:{low:0,high:1}}", "within_db=1.5"
    assert main(["report", f"results={results.folder}", f"output={tmp_path}/all/page.html", *options]) == 0
    assert pd.read_csv(tmp_path / "all" / "tolerance.csv")["tolerated"].tolist() == [0.125]
    R.save_figure(R.plot_means(results), tmp_path / "all" / "screen.svg")
    assert {file.suffix for file in (tmp_path / "all").iterdir()} == {".html", ".pdf", ".svg", ".csv", ".tex"}
    assert not [file for file in (tmp_path / "all").iterdir() if b"private place" in file.read_bytes()]
    for name in ("mine.pdf", "mine.csv", "mine.tex"):
        (tmp_path / name).write_text("my own work")
        with pytest.raises(tg.InputError, match="is not overwritten"):
            R.write_report(results, tmp_path / name)


def test_mwf_ext_outputs_nothing_only_where_both_gamma_factors_reach_their_beta(sweep):
    overrides = (
        "vad=error_free",
        "beta_s=0.5",
        "beta_e=0.5",
        "gamma_s=0.1,0.9",
        "gamma_e=0.1,0.9",
        "algorithms=[mwf_ext]",
    )
    rows = sweep(*overrides).load()
    assert ((rows["sd"] > 99) == ((rows["gamma_s"] > 0.5) & (rows["gamma_e"] > 0.5))).all()


def test_a_study_is_chosen_by_name_and_takes_overrides():
    arrays = tg.configure("sweep", "study=arrays", "miss=interval(0,0.3)")
    assert (arrays.mode, arrays.axes["array.mics"], arrays.miss.high) == ("labels", (2, 4, 8), 0.3)
    factors = tg.configure("sweep", "study=factors", "gamma_s=0,0.1")
    assert dataclasses.replace(tg.configure("sweep", study="factors"), gamma_s=(0, 0.1)) == factors
    assert tg.configure("sweep", study="detector").axes == {"labels": ("oracle", "energy", "detector")}


def test_the_first_command_prints_its_table_and_writes_its_figure(tmp_path, capsys):
    small = "scenes=2", "activity.duration=4", "miss=0,0.2,0.5", "false_alarm=0,0.5"
    assert main(["sweep", "study=tolerance", *small, f"output={tmp_path}"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    for line in R.format_table(R.tolerance(tmp_path, "miss")).to_numpy():
        assert " ".join(line) in printed
    assert (tmp_path / "tolerance.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "tolerance.pdf").read_bytes().startswith(b"%PDF")
