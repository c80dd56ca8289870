"""Run the sweeps behind docs/findings.md, print its tables, and draw its figures.

    python scripts/findings.py SPEECH NOISE [FIGURE_FOLDER]

Finished sweeps are found again in results/, so a second run only draws.
"""

import shlex
import sys
from pathlib import Path

import pandas as pd

import torch_geic as tg
from torch_geic import results as R

SWEEPS = {
    "tolerance": "study=tolerance baselines=true scenes=64",
    "arrays": "study=arrays",
    "factors": "study=factors",
    "detector": "study=detector scenes=64",
    "model": "vad=error_free gamma_s=range(0,0.95,0.05) gamma_e=range(0,1.05,0.1) activity=conversation scenes=64",
    "long": "mode=labels miss=0,0.1,0.3 false_alarm=0,0.1,0.3 burst=5 activity.duration=10,60 scenes=16",
}
BLIND = ["geic_gevd", "mwf_ext", "mwf", "aec", "aec_nr", "nr_aec"]  # they are told nothing of the talker's place
METRICS = ["delta_snr_i", "delta_ser_i", "sd_i"]
NO_ERRORS = [("miss", "==", 0), ("false_alarm", "==", 0)]


def show(title: str, table: pd.DataFrame) -> None:
    text = R.format_table(table.drop(columns="reference", errors="ignore"))
    rows = [text.columns, ["---"] * text.shape[1], *text.to_numpy()]
    print(f"\n{title}\n", *["| " + " | ".join(row) + " |" for row in rows], sep="\n")


def main(speech: str, noise: str, figures: str = "docs/figures") -> None:
    found = {}
    for name, overrides in SWEEPS.items():
        arguments = [f"speech={speech}", f"noise={noise}", *overrides.split()]
        print("torch-geic sweep", shlex.join(arguments))
        found[name] = tg.run_sweep(tg.configure("sweep", *arguments))
    paper = tg.run_paper(tg.configure("paper", speech=speech, noise=noise))
    means = R.summarise(paper)
    show("The paper's experiment, mean ± standard deviation", means.assign(ci=means["std"]))
    for name in ("tolerance", "arrays"):
        show(f"{name}: without errors", R.summarise(found[name], metrics=METRICS, filters=NO_ERRORS))
        for error in ("miss", "false_alarm"):
            show(f"{name}: tolerated", limits := R.tolerance(found[name], error))
            show("What sets each limit", limits.drop(columns=["low", "high", "beyond_range", "tried", "scenes"]))
        show(f"{name}: shares", R.sensitivity(found[name]))
    show("The factors' shares", pd.concat(R.sensitivity(found["factors"], metric) for metric in METRICS))
    show("The detectors' errors", R.realised(found["detector"]))
    show("With each detector", R.summarise(found["detector"], metrics=METRICS))
    for metric in METRICS[:2]:
        for among in (None, BLIND):
            cells = R.compare(found["tolerance"], ["miss", "false_alarm"], metric, among=among)
            wins = cells.groupby(["echo_path", "winner"]).agg(
                combinations=("lead", "size"), clear=("clear", "sum"), median_lead=("lead", "median")
            )
            show(f"The best {metric}, among {among or 'all'}", wins.reset_index())
    show("|measured − predicted|", R.theory_gap(found["long"], filters=[("echo_path", "==", "linear")]))
    for name, figure in {
        "paper": R.plot_means(paper, spread="std"),
        "model": R.plot_heatmaps(found["model"], "gamma_s", "gamma_e"),
        "misses": R.plot_tolerance(found["tolerance"], ["miss", "false_alarm"]),
        "arrays": R.plot_tolerance(found["arrays"], "miss", over="array.mics"),
        "factors": R.plot_sensitivity(found["factors"]),
        "winners": R.plot_winners(found["tolerance"], "miss", "false_alarm", METRICS[:2], among=BLIND),
        "theory": R.plot_theory(found["long"]),
    }.items():
        R.save_figure(figure, Path(figures) / f"{name}.png")


if __name__ == "__main__":
    if not 3 <= len(sys.argv) <= 4:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
