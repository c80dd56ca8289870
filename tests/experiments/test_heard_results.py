"""Summaries of metrics on waveforms and of data frames, on rows that follow a formula."""

import dataclasses

import listening_plugins as own
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from invented import invent

import torch_geic as tg
from torch_geic import results as R

NAMES = ["=1+1", "_mine", "+post"]  # two algorithms and a system
LEVELS = np.random.default_rng(0).normal(size=(6, 3, 1))


@pytest.fixture(scope="module")
def heard(tmp_path_factory):
    def formula(scene, miss, masks, **_):
        slopes, level = np.array([[1], [2], [0]]), LEVELS[scene] + np.array([[0], [5], [2]]) + (masks != "labels")
        ratios = {key: np.array([[1], [2], [np.nan]]) + 0 * miss for key in ("delta_snr_i", "erle_i", "sd_i")}
        return ratios | {"si_sdr": level - 10 * slopes * miss, "estoi": 0.8 - slopes * miss / 4, "cost": level + miss}

    def cost(estimate, target):
        raise NotImplementedError

    cost.higher_is_better = False
    job = "mode=labels", "scenes=6", "miss=0,0.1,0.4", "metrics=[si_sdr,estoi]", "masks=labels,ideal_ratio"
    settings = dataclasses.replace(
        tg.configure("sweep", *job, output=tmp_path_factory.mktemp("heard")),
        algorithms=(),
        extra_algorithms=dict.fromkeys(NAMES[:2], own.scaled),
        extra_systems={NAMES[2]: own.microphone},
        extra_metrics={"cost": cost},
    )
    return invent(settings, formula)


def test_a_tolerance_takes_its_margin_in_the_metrics_unit(heard):
    def tolerated(*arguments, **options):
        return R.tolerance(heard, "miss", *arguments, pool="masks", **options)["tolerated"].tolist()[:3]

    assert tolerated("si_sdr") == pytest.approx([0.3, 0.15, 0.4])
    assert tolerated("estoi") == pytest.approx([0.2, 0.1, 0.4])
    assert tolerated("estoi", within=0.02) == pytest.approx([0.08, 0.04, 0.4])
    assert tolerated(["si_sdr", "estoi"], within_db=1, within={"estoi": 1}) == pytest.approx([0.1, 0.05, 0.4])
    assert tolerated("cost", within=0.25) == pytest.approx([0.25] * 3)
    assert set(R.tolerance(heard, "miss")["algorithm"]) == set(NAMES[:2])
    for metrics, options, message in [
        ("cost", {}, "cost needs the loss that is allowed"),
        ("estoi", {"within_db": 0.05}, "none of estoi is in dB"),
        (["si_sdr", "estoi"], {"within": 1}, "different units"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            tolerated(metrics, **options)


def test_winners_know_the_direction_and_a_system_competes_only_where_it_is_scored(heard):
    winners = {metric: set(R.compare(heard, metric=metric)["winner"]) for metric in ("cost", "estoi", "erle_i", "sd_i")}
    assert winners == {"cost": {"=1+1"}, "estoi": {"+post"}, "erle_i": {"_mine"}, "sd_i": {"=1+1"}}
    assert R.sensitivity(heard, "estoi").query("algorithm == '_mine'")["share"].tolist() == pytest.approx([1] * 4)


def test_paired_intervals_are_students_on_each_scenes_difference(heard):
    means = heard.load().groupby(["echo_path", "masks", "algorithm", "scene"], observed=True)["si_sdr"].mean()
    assert R.paired(heard, metrics="cost").attrs["against"] == {"algorithm": "=1+1", "masks": "labels"}
    for against in ({"algorithm": "+post", "masks": "labels"}, "+post"):
        for row in R.paired(heard, against, metrics="si_sdr").query("algorithm != '+post'").itertuples():
            reference = means[row.echo_path, row.masks if against == "+post" else "labels", "+post"]
            test = scipy.stats.ttest_rel(means[row.echo_path, row.masks, row.algorithm], reference)
            assert (row.difference - row.ci, row.difference + row.ci) == pytest.approx(test.confidence_interval())
            assert row.clear == (test.pvalue < 0.05)
    with pytest.raises(tg.InputError, match="masks=net must be one of labels, ideal_ratio"):
        R.paired(heard, {"masks": "net"})


def test_names_stay_text_in_a_csv_and_reach_the_legend(heard, tmp_path):
    means = R.summarise(heard)
    for k, table in enumerate((means, R.format_table(R.tolerance(heard, "miss", "si_sdr")))):
        cells = R.save_table(table, tmp_path / f"{k}.csv").read_text().replace("\n", ",").split(",")
        assert {"'=1+1", "'+post", "_mine"} <= set(cells) and not {"=1+1", "+post"} & set(cells)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "0.csv")["mean"], means["mean"])
    (legend,) = R.plot_curves(heard, "miss", "si_sdr", pool="masks").legends
    assert [text.get_text() for text in legend.get_texts()] == NAMES


def test_a_formatted_table_prints_whole(heard):
    table = R.format_table(R.summarise(heard, "miss"))
    with pd.option_context("display.width", 40, "display.max_rows", 4):
        text = f"{table}"
    assert "..." not in text and len(text.splitlines()) == 1 + len(table) == 37
    assert all(column in text for column in ("SI-SDR (dB)", "ESTOI", "cost", "SDᴵ (dB)"))


@pytest.mark.slow
def test_the_report_of_a_sweep_and_of_its_frame_judge_by_what_is_heard(heard, tmp_path):
    for source in (heard, heard.load()):
        page = R.write_report(source, tmp_path / "page.html", within={"cost": 0.1}, maps=[]).read_text(encoding="utf-8")
        assert "SI-SDR, ESTOI and cost each stay within 3 dB, 0.05 and 0.1" in page
        assert "Against the best" in page and "best ESTOI" in page


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    def formula(scene, gamma_s, beta_e, snr_db, **_):
        return {"delta_snr_i": LEVELS[scene, :2] + snr_db - 20 * gamma_s * (1 + scene) + beta_e, "sd_i": 50 * gamma_s}

    job = "vad=error_free", "gamma_s=interval(0,1)", "beta_e=0.5,1", "snr_db=0,5", "algorithms=[geic,mwf_ext]"
    return invent(tg.configure("sweep", *job, scenes=6, points=32, output=tmp_path_factory.mktemp("drawn")), formula)


@pytest.mark.parametrize(
    "summary",
    [
        lambda x, **options: R.summarise(x, "gamma_s", bins=4, **options),
        lambda x, **options: R.compare(x, "beta_e", **options),
        lambda x, **options: R.tolerance(x, "gamma_s", **options),
        R.sensitivity,
        R.paired,
    ],
)
def test_a_frame_of_rows_gives_the_summaries_of_its_folder(summary, drawn):
    rows = drawn.load()
    pd.testing.assert_frame_equal(summary(rows), summary(drawn), check_dtype=False)
    some = summary(rows[rows["scene"] != 2]), summary(drawn, filters=[("scene", "!=", 2)])
    pd.testing.assert_frame_equal(*some, check_dtype=False)


@pytest.mark.slow
def test_a_frame_with_systems_or_without_its_attributes_gives_them_too(heard, drawn):
    for summary in (R.summarise, R.realised, R.paired):
        pd.testing.assert_frame_equal(summary(heard.load()), summary(heard), check_dtype=False)
    bare = drawn.load().sample(frac=1, random_state=0)
    bare.attrs = {}
    keys = ["metric", "algorithm", "echo_path", "snr_db"]
    found, expected = [R.summarise(x).sort_values(keys)[["mean", "std", "rows", "muted"]] for x in (bare, drawn)]
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert not R.difference(bare, drawn)["difference"].abs().max() > 1e-9


def test_a_users_own_frame():
    rng = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([["a.wav", "b.wav", "c.wav", "d.wav"], ["ours", "theirs"], ["car", "hall"]])
    frame = index.to_frame(False, ["scene", "algorithm", "place"]).assign(wer=rng.random(16), stoi=rng.random(16))
    frame = frame.drop(index=3)
    frame.loc[4, "stoi"] = np.nan
    for row in R.summarise(frame).itertuples():
        values = frame.query("algorithm == @row.algorithm and place == @row.place")[row.metric]
        low, high = scipy.stats.ttest_1samp(values.dropna(), 0).confidence_interval()
        assert (row.mean - row.ci, row.mean + row.ci, row.unjudged) == pytest.approx((low, high, values.isna().sum()))
    frame["wer"] += frame["algorithm"] == "theirs"
    frame.attrs["lower_is_better"] = ["wer"]
    assert set(R.compare(frame, metric="wer")["winner"]) == {"ours"}
    assert len(R.plot_means(frame).axes) == 4
    for wrong, message in [(frame.drop(columns="scene"), "has no scene"), (frame.drop(columns="place"), "tells them")]:
        with pytest.raises(tg.InputError, match=message):
            R.summarise(wrong)
