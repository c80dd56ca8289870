"""Summaries beside pandas and SciPy on the whole table, and the figures and the page made of them."""

import dataclasses
import html.parser
import multiprocessing

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import torch_geic as tg
from torch_geic import results as R


def make(folder, *overrides):
    return tg.run_sweep(
        tg.configure("sweep", "activity.duration=2", "scenes=4", *overrides, output=folder), progress=False
    )


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return make(
        tmp_path_factory.mktemp("model"),
        "points=32",
        "vad=error_free",
        "beta_e=interval(0,1)",
        "gamma_e=0.5,0",
        "forgetting=null,0.99",
    )


@pytest.fixture(scope="module")
def labels(tmp_path_factory):
    return make(tmp_path_factory.mktemp("labels"), "mode=labels", "points=8", "algorithms=[geic,mwf_ext]")


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    overrides = "mode=labels", "labels=oracle,energy", "miss=0,0.2", "algorithms=[geic,mwf_ext]", "activity.duration=4"
    return make(tmp_path_factory.mktemp("grid"), *overrides)


def table_of(results, by, bins):
    """The rows that count, with each drawn variable of `by` replaced by the centre of its bin."""
    rows = results.load().astype({"erle_i": float, "sd_i": float, "echo_path": str, "algorithm": str})
    rows["delta_ser_i"] = rows["erle_i"] - rows["sd_i"]
    for name in {"beta_e", "gamma_s"} & set(by):
        rows[name] = (np.minimum(np.floor(rows[name] * bins), bins - 1) + 0.5) / bins
    return rows[rows["sd_i"] < 40]


def anova_interval(values):
    """Half the 95 % interval of the mean of a (scene, draw) table, from the mean squares of a two-way ANOVA."""
    (scenes, draws), mean = values.shape, values.mean()
    of_scenes, of_draws = draws * values.mean(1).var(ddof=1), scenes * values.mean(0).var(ddof=1)
    rest = ((values - values.mean(1)[:, None] - values.mean(0) + mean) ** 2).sum() / (scenes - 1) / (draws - 1)
    parts = np.array([of_scenes, max(of_draws - rest, 0)]) / values.size
    freedom = parts.sum() ** 2 / (parts**2 / [scenes - 1, draws - 1]).sum()
    return scipy.stats.t.ppf(0.975, freedom) * parts.sum() ** 0.5


def crossed(rows, metric):
    return rows.assign(draw=rows["point"] % 32).pivot_table(metric, "scene", "draw").to_numpy()


@pytest.mark.parametrize(
    ("name", "by"),
    [("model", []), ("model", ["beta_e", "gamma_e"]), ("model", ["forgetting"]), ("labels", ["gamma_s"])],
)
def test_means_and_intervals(name, by, request):
    results = request.getfixturevalue(name)
    keys = list(dict.fromkeys(["echo_path", *by, *["forgetting"] * (name == "model"), "algorithm"]))
    found = R.summarise(results, by, "delta_ser_i", bins=4).query("rows > 0").set_index(keys).sort_index()
    rows = table_of(results, by, 4)
    expected = rows.groupby([*keys, "scene"])["delta_ser_i"].mean().groupby(level=keys)
    assert found.index.equals(expected.mean().index)
    np.testing.assert_allclose(found["mean"], expected.mean(), atol=1e-9)
    np.testing.assert_allclose(found["std"], expected.std(), atol=1e-6)
    if name == "model":
        intervals = [anova_interval(crossed(cell, "delta_ser_i")) for _, cell in rows.groupby(keys)]
        np.testing.assert_allclose(found["ci"], intervals, atol=1e-5)


def test_on_a_grid_the_interval_is_students_over_scenes(grid):
    expected = table_of(grid, [], 0).groupby(["echo_path", "algorithm", "scene"])["erle_i"].mean()
    for row in R.summarise(grid, metrics="erle_i", pool="labels").itertuples():
        interval = scipy.stats.ttest_1samp(expected[row.echo_path, row.algorithm], 0).confidence_interval()
        assert (row.mean - row.ci, row.mean + row.ci) == pytest.approx(tuple(interval), abs=1e-4)


@pytest.mark.parametrize("metric", ["erle_i", "sd_i"])
@pytest.mark.parametrize("among", [None, ["mwf_ext", "geic_gj", "geic_gevd"]])
def test_winners_come_from_paired_differences(metric, among, model):
    found = R.compare(model, ["beta_e", "gamma_e"], metric, among=among, bins=4)
    cells = table_of(model, ["beta_e"], 4).groupby(["echo_path", "beta_e", "gamma_e", "forgetting"])
    for row in found.itertuples():
        cell = cells.get_group((row.echo_path, row.beta_e, row.gamma_e, row.forgetting))
        merits = {
            name: crossed(own, metric) * (-1 if metric == "sd_i" else 1) for name, own in cell.groupby("algorithm")
        }
        winner, *others = sorted(among or merits, key=lambda name: -merits[name].mean())
        leads = [(x.mean(), anova_interval(x)) for x in (merits[winner] - merits[other] for other in others)]
        assert (row.winner, row.runner_up) == (winner, others[0])
        assert (row.lead, row.ci) == pytest.approx(leads[0], abs=1e-5)
        assert row.clear == (all(lead > ci for lead, ci in leads) and row.lead > 0.01)
    assert len(found) == 32
    assert not found["clear"].all()


def test_theory_gap(labels):
    rows = labels.load(filters=[(f"{name}_frames", ">", 0) for name in ("alpha", "beta", "gamma")])
    rows = rows.query("sd_i < 40 and predicted_sd_i < 40")
    for row in R.theory_gap(labels).itertuples():
        chosen = rows[(rows["echo_path"] == row.echo_path) & (rows["algorithm"] == row.algorithm)]
        gaps = (chosen[row.metric] - chosen[f"predicted_{row.metric}"]).abs()
        assert [row.median, row.p90] == pytest.approx(np.quantile(gaps, [0.5, 0.9], method="inverted_cdf"), abs=0.006)


def test_figures_show_the_summaries(model, labels):
    axes = R.plot_curves(model, "beta_e", ["erle_i"], bins=4).axes[3]
    expected = R.summarise(model, "beta_e", "erle_i", bins=4).query(
        "echo_path == 'hammerstein' and forgetting == '0.99' and algorithm == 'mwf_ext'"
    )
    np.testing.assert_allclose(axes.lines[3].get_xydata(), expected[["beta_e", "mean"]])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$β_e$, echo in the mixture matrix", "ERLEᴵ (dB)")
    assert axes.get_title().replace("\n", " ") == "Hammerstein echo, forgetting factor = 0.99"
    image = R.plot_heatmaps(model, "beta_e", "gamma_e", "erle_i", bins=4).axes[3].collections[0].get_array()
    expected = R.summarise(model, ["beta_e", "gamma_e"], "erle_i", bins=4).query(
        "echo_path == 'linear' and forgetting == 'none' and algorithm == 'mwf_ext'"
    )
    np.testing.assert_allclose(image, expected.pivot(index="gamma_e", columns="beta_e", values="mean"))
    hatched = [
        patch.get_hatch() is not None
        for patch in R.plot_winners(model, "beta_e", "forgetting", ["erle_i"]).axes[0].patches
    ]
    assert (
        hatched
        == (~R.compare(model, ["beta_e", "forgetting"], "erle_i").query("echo_path == 'linear'")["clear"]).tolist()
    )
    assert (
        R.plot_theory(labels).axes[0].collections[0].get_array().sum()
        == R.theory_gap(labels).query("metric == 'sd_i' and algorithm == 'geic'")["rows"].sum()
    )
    with pytest.raises(tg.InputError, match="only mode=labels"):
        R.plot_theory(model)
    with pytest.raises(tg.InputError, match="miss: is not a variable of these results"):
        R.plot_curves(model, "miss")


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_escapes_the_users_text(labels, tmp_path):
    title = "<script>alert('&')</script>"
    page = Page(R.write_report(labels, tmp_path / "page.html", title=title))
    assert title in page.text
    assert "Theory against simulation" in page.text
    assert not {tag for tag, _ in page.tags} & {"script", "link"}
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 10
    assert all(source.startswith("data:image/png;base64,") for source in images)


def test_the_page_opens_with_the_answers_and_folds_the_rest(grid, tmp_path):
    path = R.write_report(grid, tmp_path / "page.html", maps=[], filters=[("echo_path", "==", "linear")])
    first, *folds = path.read_text(encoding="utf-8").split("<details")
    assert "<img" not in first
    assert [fold.startswith(" open") for fold in folds].count(True) == 1
    for text in ("How much VAD error is tolerated", "Who wins", "What the detector did", "<td>energy</td>"):
        assert text in first
    rows = grid.load(filters=[("labels", "==", "energy"), ("miss", "==", 0), ("echo_path", "==", "linear")])
    for name in ("speech_miss", "speech_false_alarm", "gamma_s"):
        assert f"<td>{rows[name].mean():.2f}&nbsp;±" in first
    assert str(grid.folder.parent) not in path.read_text(encoding="utf-8")


def test_the_page_of_an_incomplete_sweep_with_an_awkward_name(tmp_path):
    name = r"<b>$\frac$"
    settings = tg.configure(
        "sweep", "activity.duration=2", "vad=error_free", scenes=2, shards=2, output=tmp_path / "out"
    )
    settings = dataclasses.replace(settings, extra_algorithms={name: tg.experiments.ALGORITHMS["aec"]})
    results = tg.run_sweep(settings, progress=False)
    for _ in range(2):  # a report may replace a report
        with pytest.warns(R.IncompleteResultsWarning):
            page = Page(R.write_report(results))
    assert "This sweep is incomplete: 10 of 20 rows" in page.text
    assert name in page.text
    assert "b" not in {tag for tag, _ in page.tags}
    assert pd.isna(R.summarise(make(tmp_path / "one", "scenes=1", "points=1"))["ci"]).all()
    with pytest.raises(tg.InputError, match="exists and is not a report"):
        R.write_report(results, results.folder / "manifest.json")


@pytest.mark.slow
def test_other_processes_draw_the_same_page_and_none_is_left(grid, tmp_path, monkeypatch):
    before, pages = set(multiprocessing.active_children()), []
    for cores in (1, 2):
        monkeypatch.setattr("torch_geic.results.report.page.cores", lambda cores=cores: cores)
        pages.append(R.write_report(grid, tmp_path / "report.html").read_text(encoding="utf-8"))
    assert pages[0] == pages[1]
    assert set(multiprocessing.active_children()) <= before  # or a user's own worker process could not end
