"""The 95 % intervals cover the truth about 95 % of the time, on results in which the truth is known."""

import dataclasses

import numpy as np
import pytest
from invented import invent
from scipy import stats

import torch_geic as tg
from torch_geic import results as R
from torch_geic.experiments import plan
from torch_geic.results.analysis.selection import Selection
from torch_geic.results.report.summary import Answers

SCENES, SERIES = 6, (2, 8, 1)  # each echo path and algorithm is an experiment of its own
OTHERS = tg.vad.Factors._fields[1:]


@pytest.fixture(scope="module", autouse=True)
def one_part_for_each_sweep():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "_PARTS_TO_SHARE", 1)
        yield


def null_effect(folder, seed, settings, sobol):
    """Metrics of mean 0 that ignore α_s, and depend on the scene and, far more, on three other factors."""
    rng = np.random.default_rng(seed)
    scenes, weights, phases = rng.normal(size=(SCENES, *SERIES)), *rng.normal(size=(2, 3, *SERIES))
    used = np.array([rng.permutation(len(OTHERS))[:3] for _ in range(16)]).T.reshape(3, *SERIES[:2])

    def formula(scene, **factors):
        x = np.array([factors[name] for name in OTHERS])[used]
        waves = np.sin(2 * np.pi * x + 3 * phases)
        shared = weights[0] * waves[0] + weights[1] * waves[1] * waves[2] + weights[2] * np.sign(x[1] - x[2])
        return {"delta_snr_i": 8 * shared + scenes[scene] + rng.normal(size=shared.shape)}

    points = None if sobol else rng.random((256, 6))
    return invent(dataclasses.replace(settings, seed=seed, output=str(folder / str(seed))), formula, points)


@pytest.fixture(scope="module", params=["independent", "sobol"])
def nulls(request, tmp_path_factory):
    settings = tg.configure("sweep", scenes=SCENES, baselines=True)
    folder = tmp_path_factory.mktemp("null")
    return request.param, [null_effect(folder, seed, settings, request.param == "sobol") for seed in range(40)]


def test_intervals_cover_a_null_effect(nulls):
    kind, sweeps = nulls
    tables = [R.summarise(results, "alpha_s", "delta_snr_i", chance="all") for results in sweeps]
    mean, ci, std = [np.concatenate([table[name] for table in tables]) for name in ("mean", "ci", "std")]
    covered, by_scenes_alone = np.mean(np.abs(mean) <= ci), np.mean(np.abs(mean) <= 2.571 * std / SCENES**0.5)
    print(f"\n{kind} points: {covered:.1%} of {len(mean)} intervals; {by_scenes_alone:.1%} from the scenes alone")
    assert covered > 0.935
    if kind == "independent":  # Sobol points are spread more evenly, so their intervals mostly err on the wide side
        assert covered < 0.965
    assert by_scenes_alone < 0.85  # or this test would not need the error of the points


@pytest.mark.parametrize("scenes", [4, 40])
@pytest.mark.parametrize("from_points", [0, 0.2])
def test_the_advised_scenes_halve_the_interval(scenes, from_points, tmp_path):
    def swept(count):
        def formula(scene, alpha_s, **_):
            own = stats.norm.ppf((scene + 0.5) / count) / stats.norm.ppf((np.arange(count) + 0.5) / count).std(ddof=1)
            return {"erle_i": own + from_points * 16 / scenes**0.5 * np.sin(1e4 * alpha_s)}

        settings = tg.configure("sweep", "gamma_s=0", scenes=count, output=tmp_path / str(count))
        return invent(settings, formula)

    first = swept(scenes)
    grown = swept(int(Answers(Selection(first)).scenes_to_halve))
    assert R.summarise(grown)["ci"].max() / R.summarise(first)["ci"].max() == pytest.approx(0.5, abs=0.05)


def test_scenes_cannot_halve_an_interval_that_the_points_keep_wide(nulls):
    assert Answers(Selection(nulls[1][0])).scenes_to_halve == np.inf


def test_equal_algorithms_are_rarely_clear_winners(nulls):
    kind, sweeps = nulls
    pairs = (["geic", "mwf_ext"], ["geic_gj", "geic_gevd"], ["mwf", "aec"])
    clear = np.mean(
        [R.compare(results, "alpha_s", among=pair, chance="all")["clear"] for results in sweeps for pair in pairs]
    )
    print(f"\n{kind} points: {clear:.1%} of the winners are clear")
    assert clear < 0.07
    if kind == "independent":
        assert clear > 0.03


def test_the_interval_of_a_tolerance_covers_the_true_one(tmp_path):
    settings = tg.configure("sweep", "vad=error_free", "gamma_s=range(0,1,0.1)", scenes=12, baselines=True)
    rng, covered = np.random.default_rng(0), []
    for k in range(25):

        def formula(scene, gamma_s, **_):
            return {"delta_snr_i": rng.normal(20, 5, SERIES) - rng.normal(12, 3, SERIES) * gamma_s}

        table = R.tolerance(invent(dataclasses.replace(settings, output=str(tmp_path / str(k))), formula), "gamma_s")
        covered += list((table["low"] <= 0.25) & (table["high"] >= 0.25))
    print(f"\n{np.mean(covered):.1%} of {len(covered)} intervals of a tolerance")
    assert 0.92 < np.mean(covered) < 0.98
