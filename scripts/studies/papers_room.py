"""The findings in the paper's own room."""

import pandas as pd

import torch_geic as tg
from studies.common import HEARD, Options, heard, overrides, save, scores, show, sweep, tolerated
from torch_geic import results as R
from torch_geic.catalog.algorithms import ALGORITHMS

TOLERANCE = "study=tolerance baselines=true scenes=64"
METRICS = ["delta_snr_i", "delta_ser_i", "sd_i"]
NO_ERRORS = [("miss", "==", 0), ("false_alarm", "==", 0)]


def _show_frame(title: str, table: pd.DataFrame) -> None:
    text = R.format_table(table.drop(columns="reference", errors="ignore"))
    show(title, [text.columns, *text.to_numpy()])


def tolerance(options: Options) -> None:
    paper = tg.run_paper(tg.configure("paper", *overrides(options, "")), progress=False)
    save(options, "paper", R.plot_means(paper, spread="std"))
    errors = sweep(options, TOLERANCE)
    without = sweep(options, f"mode=labels miss=0 scenes=64 algorithms=[{','.join(ALGORITHMS)}] {HEARD}")

    def cells(name: str, path: str) -> list[str]:
        rows = scores(without, name, path)
        if not ALGORITHMS[name].adapts:
            return ["", heard(rows), ""]
        return [
            " / ".join(f"{x:.1f}" for x in rows[METRICS].mean()),
            heard(rows),
            tolerated(errors, "miss", name, path),
        ]

    head = ["", *["ΔSNR / ΔSER / SD", "SI-SDR / ESTOI", "tolerated misses"] * 2]
    rows = [[x.label, *cells(name, "linear"), *cells(name, "hammerstein")] for name, x in ALGORITHMS.items()]
    show("Linear echo, and then Hammerstein echo", [head, *rows])
    _show_frame("Tolerated false alarms", R.tolerance(errors, "false_alarm"))
    save(options, "misses", R.plot_tolerance(errors, ["miss", "false_alarm"]))


def arrays(options: Options) -> None:
    found = sweep(options, "study=arrays")
    _show_frame("Arrays without errors", R.summarise(found, metrics=METRICS, filters=NO_ERRORS))
    for error in ("miss", "false_alarm"):
        _show_frame("What they tolerate", R.tolerance(found, error))
    save(options, "arrays", R.plot_tolerance(found, "miss", over="array.mics"))


def model(options: Options) -> None:
    factors = sweep(options, "study=factors")
    _show_frame("The factors' shares", pd.concat(R.sensitivity(factors, metric) for metric in METRICS))
    save(options, "factors", R.plot_sensitivity(factors))
    long = sweep(options, "mode=labels miss=0,0.1,0.3 false_alarm=0,0.1,0.3 burst=5 activity.duration=10,60 scenes=16")
    _show_frame("|measured − predicted|", R.theory_gap(long, filters=[("echo_path", "==", "linear")]))
    save(options, "theory", R.plot_theory(long))
