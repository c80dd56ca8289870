"""Run the sweeps behind "Do they hold in real rooms?" in docs/findings.md, print its table, and draw its figure.

    python scripts/findings_in_rooms.py SPEECH NOISE RESPONSES [FIGURE_FOLDER]

Finished sweeps are found again in results/, so a second run only draws.
"""

import shlex
import sys
from pathlib import Path

import pandas as pd
from compare_recordings import print_table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import torch_geic as tg
from torch_geic import results as R
from torch_geic.common.figures import colour, new_figure

# The paper's scenes and true labels. A tracked matrix could not hold 17 frames of the feed, so they are whole.
PAPER = "mode=labels activity=double_talk miss=0 scenes=32"
TOLERANCE = "study=tolerance scenes=32"
DIFFUSE = f"{PAPER} diffuse_share=0,0.01,0.03,0.1,0.3,1 echo_paths=[linear]"
WALKING = (
    "room=office mode=labels miss=0 scenes=16 activity=conversation loudspeakers=0 past_frames=0 array.mics=4 "
    "echo_paths=[linear] algorithms=[mwf_ext] sources.talker_speed=0,0.1,0.5 forgetting=0.8,0.9,0.97,0.99,0.999"
)


def _mean(values: pd.Series) -> str:
    return f"{values.mean():.1f} ± {stats.t.ppf(0.975, len(values) - 1) * values.sem():.1f}"


def _tolerated(results: R.Results, error: str, algorithm: str) -> str:
    row = R.tolerance(results, error).set_index(["echo_path", "algorithm"]).loc["linear", algorithm]
    high = f"{100 * row.high:.0f}" if row.high <= row.tried else f"> {100 * row.tried:.0f}"
    return f"{high} %" if row.beyond_range else f"{100 * row.tolerated:.0f} % ({100 * row.low:.0f} to {high})"


def column(paper: R.Results, tolerance: R.Results) -> dict[str, str]:
    """One room's cells. Differences are paired by scene."""
    scores = paper.load().set_index(["echo_path", "algorithm", "scene"]).sort_index()
    geic, mwf = scores.loc["linear", "geic"], scores.loc["linear", "mwf_ext"]
    distorted = scores.loc["hammerstein", "geic"].erle_i - scores.loc["hammerstein", "mwf_ext"].erle_i
    return {
        "ΔSNR of MWF_ext": _mean(mwf.delta_snr_i),
        "its lead over the GEIC": _mean(mwf.delta_snr_i - geic.delta_snr_i),
        "the GEIC's lead in ERLE, linear echo": _mean(geic.erle_i - mwf.erle_i),
        "the same, Hammerstein echo": _mean(distorted),
        "the GEIC's lead in the size of SD": _mean(mwf.sd_i.abs() - geic.sd_i.abs()),
        "misses that MWF_ext tolerates": _tolerated(tolerance, "miss", "mwf_ext"),
        "misses that the GEIC tolerates": _tolerated(tolerance, "miss", "geic"),
        "false alarms that MWF_ext tolerates": _tolerated(tolerance, "false_alarm", "mwf_ext"),
        "false alarms that the GEIC tolerates": _tolerated(tolerance, "false_alarm", "geic"),
    }


def _lines(axes: Axes, means: pd.DataFrame, x: str, lines: str, names: dict, colours: list[int]) -> None:
    """The values of `x` are spaced evenly."""
    for k, (value, name) in zip(colours, names.items(), strict=True):
        own = means[means[lines] == value].sort_values(x)
        axes.errorbar(
            [f"{v:g}" for v in own[x]], own["mean"], own["ci"], color=colour(k), marker="o", capsize=3, label=name
        )
    axes.grid(alpha=0.3)
    axes.legend()


def figure(diffuse: R.Results, walking: R.Results) -> Figure:
    result = new_figure(12, 3.8)
    left, *others = result.subplots(1, 3)
    names = {"geic": "GEIC", "mwf_ext": "MWF_ext"}
    _lines(left, R.summarise(diffuse, metrics=["delta_snr_i"]), "diffuse_share", "algorithm", names, [0, 3])
    left.set(
        title="The paper's room, 2 microphones", xlabel="diffuse share of the noise", ylabel="ΔSNR (dB)", ylim=(0, None)
    )
    speeds = {x: f"{x:g} m/s" for x in (0, 0.1, 0.5)}
    for axes, metric, name in zip(others, ("delta_snr_i", "sd_i"), ("ΔSNR", "SD"), strict=True):
        _lines(axes, R.summarise(walking, metrics=[metric]), "forgetting", "sources.talker_speed", speeds, [5, 4, 7])
        axes.set(
            title="MWF_ext in the office, 4 microphones", xlabel="forgetting", ylabel=f"{name} (dB)", ylim=(0, None)
        )
    return result


def main(speech: str, noise: str, responses: str, figures: str = "docs/figures") -> None:
    def sweep(overrides: str) -> R.Results:
        arguments = [f"speech={speech}", f"noise={noise}", *shlex.split(overrides)]
        print("torch-geic sweep", shlex.join(arguments))
        return tg.run_sweep(tg.configure("sweep", *arguments), progress=False)

    measured = f"room=measured {shlex.quote(f'room.responses={responses}')} array.layout=circular past_frames=16"
    rooms = {"the paper's room": "", "`room=office`": "room=office", "measured rooms": measured}
    columns = {name: column(sweep(f"{PAPER} {x}"), sweep(f"{TOLERANCE} {x}")) for name, x in rooms.items()}
    R.save_figure(figure(sweep(DIFFUSE), sweep(WALKING)), Path(figures) / "rooms.png")
    print_table(iter([["", *rooms], *[[name, *cells] for name, cells in pd.DataFrame(columns).iterrows()]]))


if __name__ == "__main__":
    if not 4 <= len(sys.argv) <= 5:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
