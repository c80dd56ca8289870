"""The sweep in the six factors, beside the slow implementation."""

import numpy as np
import pytest
import torch
from slow_sweep import assert_same_rows, largest_gap
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_geic as tg
from torch_geic.catalog.vad_errors import FACTORS
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.experiments.jobs import points as drawing
from torch_geic.experiments.jobs.evaluators import evaluator
from torch_geic.kernels.runtime.compiling import kernel_of


def points_of(settings, indices):
    return drawing.points_of(settings.variables, settings.draws, settings.seed, indices)


def run(tmp_path, *overrides, **values):
    settings = tg.configure("sweep", *overrides, output=tmp_path / "out", **values)
    return settings, tg.run_sweep(settings, progress=False).load()


@pytest.mark.parametrize(
    "overrides",
    [
        ["baselines=true"],
        ["baselines=true", "alpha_e=0", "array.mics=3"],
        ["array.mics=8", "loudspeakers=1", "algorithms=[geic_gevd,mwf_ext]"],
        ["array.mics=1", "loudspeakers=1"],
        ["array.mics=3", "loudspeakers=1", "rank=2", "reference=2", "mu=2", "activity=conversation"],
        ["array.mics=4", "loudspeakers=0", "rank=4", "clamp=false", "gamma_s=0.1"],
        ["alpha_e=0", "beta_e=0", "gamma_e=0", "gamma_s=0.1", "nonlinearity=clipping"],
    ],
    ids=" ".join,
)
@pytest.mark.parametrize(("precision", "tolerance"), [("single", 0.01), ("double", 1e-4)])
def test_rows_equal_the_slow_implementation(overrides, precision, tolerance, tmp_path, device, route):
    common = "scenes=1", "points=2", "activity.duration=2", "echo_paths=[hammerstein]"
    settings, rows = run(tmp_path, *common, *overrides, precision=precision, device=device.type)
    assert largest_gap(settings, rows) < tolerance


@pytest.mark.slow
def test_a_long_sweep_on_real_speech_is_compiled_and_equals_the_slow_implementation(data, tmp_path, notices, device):
    settings, rows = run(tmp_path, scenes=64, points=4096, speech=data / "speech", device=device.type)
    assert len(rows) == 64 * 4096 * 2 * 4
    assert largest_gap(settings, rows[rows["scene"] % 16 == 15].sample(40, random_state=0)) < 0.01
    assert notices()[-1].endswith("with compiled kernels.")


# Both are ragged in their batches and in their points.
@pytest.mark.parametrize(
    "job", [["scenes=3", "points=1025", "batch_size=2"], ["scenes=7", "points=100", "alpha_e=0,1", "batch_size=5"]]
)
def test_both_routes_give_the_same_rows_and_no_size_of_batch_needs_a_kernel_of_its_own(job, sweep, notices):
    sweep(*job, "echo_paths=[linear]", "scenes=1", "points=1", name="small", compile=True)
    compiled = kernel_of.cache_info().currsize
    found, expected = (sweep(*job, "echo_paths=[linear]", name=str(on), compile=on) for on in (True, False))
    assert_same_rows(found.load(), expected.load(), 0.02)
    assert kernel_of.cache_info().currsize == compiled
    assert [line.partition(", ")[2] for line in notices()[1:]] == ["with compiled kernels.", "in dense PyTorch."]


def test_the_table_has_one_row_for_each_combination(sweep):
    rows = sweep("scenes=3", "points=5").load()
    assert {"scene", "point", "echo_path", "algorithm", *FACTORS, "delta_snr_i", "erle_i", "sd_i"} <= set(rows)
    assert rows.groupby(["echo_path", "algorithm"], observed=True).size().to_dict() == {
        (path, name): 15 for path in ("linear", "hammerstein") for name in ("geic", "geic_gj", "geic_gevd", "mwf_ext")
    }
    assert not rows.duplicated(["scene", "point", "echo_path", "algorithm"]).any()
    assert (rows["erle_linear_i"] > 99.99).all()
    assert rows.attrs["sources"]["speech"] == "synthetic talker"


def test_points_form_a_grid_with_the_same_draws_in_each_cell():
    overrides = "alpha_s=0.3", "beta_s=interval(0.5,1)", "beta_e=range(0,1,0.4)", "gamma_s={start:0,stop:0.2,count:2}"
    settings = tg.configure("sweep", "points=64", *overrides)
    points = torch.from_numpy(points_of(settings, range(settings.num_points)))
    cells = points.view(3, 2, 64, 6)
    assert (cells[..., 0] == 0.3).all()
    assert cells[:, 0, 0, 3].tolist() == [0, 0.4, 0.8]
    assert cells[0, :, 0, 4].tolist() == [0, 0.2]
    assert (cells[..., [1, 2, 5]] == cells[0, 0][:, [1, 2, 5]]).all()
    # Sobol points put exactly one in each of 64 equal bins.
    assert sorted(((cells[0, 0, :, 2] - 0.5) * 128).int().tolist()) == list(range(64))
    assert np.array_equal(
        np.vstack([points_of(settings, range(k, min(k + 50, 384))) for k in range(0, 384, 50)]), points
    )
    assert np.array_equal(points_of(tg.configure("sweep"), range(64))[:, 1], cells[0, 0, :, 1])


def test_an_axis_gives_the_rows_of_separate_sweeps(sweep):
    rows = sweep(
        "points=3", "snr_db=0,10", "array.mics=[2,3]", "nonlinearity=cubic,sigmoid", "nonlinearity.strength=0.5"
    ).load()
    assert len(rows) == 8 * 2 * 3 * 8
    axes = {"snr_db": 10, "array.mics": 3, "nonlinearity": "sigmoid", "nonlinearity.strength": 0.5}
    chosen = rows[np.all([rows[key] == value for key, value in axes.items()], 0)].drop(columns=list(axes))
    assert_same_rows(chosen, sweep("points=3", *[f"{k}={v}" for k, v in axes.items()], name="one").load(), 0)


@pytest.mark.parametrize("mode", [["vad=error_free"], ["mode=labels", "miss=0"]], ids=["model", "labels"])
class TestFurtherAxes:
    def erle(self, sweep, axis, *overrides, **values):
        rows = sweep("activity=conversation", "algorithms=[aec]", *overrides, **values).load()
        return rows.groupby(["echo_path", axis], observed=True)["erle_i"].mean()

    def test_forgetting_follows_a_path_change(self, sweep, mode):
        overrides = "path_change=0.3", "activity.duration=10", "snr_db=30", "forgetting=[null,0.9]"
        erle = self.erle(sweep, "forgetting", *mode, *overrides)["linear"]
        assert erle["0.9"] > erle["none"] + 3

    def test_several_frames_help_in_a_reverberant_room(self, sweep, mode):
        overrides = "room.t60=0.2", "activity.duration=8", "snr_db=30", "past_frames=0,4", "future_frames=1"
        erle = self.erle(sweep, "past_frames", *mode, *overrides)["linear"]
        assert erle[4] > erle[0] + 5

    def test_an_expanded_feed_cancels_cubic_echo(self, sweep, mode):
        overrides = *mode, "snr_db=30", "activity.duration=10", "nonlinearity.strength=[1]"
        plain = self.erle(sweep, "nonlinearity.strength", *overrides)
        expanded = self.erle(sweep, "nonlinearity.strength", *overrides, "expansion=[1,3]", name="expanded")
        assert expanded["hammerstein"][1] > plain["linear"][1] - 1 > plain["hammerstein"][1] + 4


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA needs a CUDA build of torch")
@pytest.mark.parametrize(
    "mode",
    [
        ["baselines=true"],
        ["mode=labels", "labels=energy", "miss=interval(0,1)"],
        ["mode=labels", "forgetting=0.9", "start=1"],
    ],
)
def test_a_chunk_on_fake_cuda(mode, indexable_fake_cuda):
    settings, device = tg.configure("sweep", "activity.duration=1", "points=3", *mode), torch.device("cuda", 0)
    points = points_of(settings, range(3))
    with FakeTensorMode():
        evaluate = evaluator(settings, [0, 1], device)
        columns = evaluate(points, Workspace(1e9, 1e9))
    assert {column.device for column in columns.values()} == {device}
    assert columns["erle_i"].shape == (2, 2, len(settings.algorithm_names), 3)


def test_the_explorers_diffuse_share_takes_the_null_away():
    explorer = tg.experiments.Explorer(tg.configure("sweep", "activity.duration=2", "algorithms=[mwf_ext]"))
    heights = [explorer.plot(diffuse_share=x, gamma_e=0).axes[0].patches[0].get_height() for x in (0, 0.5, None)]
    assert heights[0] == heights[2] > heights[1] + 10


def test_the_explorer_shows_a_row_of_the_sweep(sweep):
    rows = sweep("points=1", "echo_paths=[hammerstein]").load().query("scene == 1").set_index("algorithm")
    explorer = tg.experiments.Explorer(tg.configure("sweep", "activity.duration=2"), scene=1)
    factors = rows.iloc[0][list(FACTORS)].to_dict()
    found = explorer.evaluate(tg.vad.Factors(**factors))
    assert [scores.erle_i.item() for scores in found.scores.values()] == pytest.approx(
        rows["erle_i"].tolist(), abs=0.01
    )
    # The Griffiths-Jim GEIC passes a plane wave from the talker unchanged.
    talker = round(explorer._azimuths[0].rad2deg().item()) % 360
    assert found.beams["geic_gj"][talker].item() == pytest.approx(1, abs=0.1)
    assert explorer.evaluate(tg.vad.Factors(0, 1, 0.5, 1, 0.5, 1)).ratios.numpy() == pytest.approx(1)
    assert len(explorer.plot(**factors).axes) == 3
