"""Run the sweeps behind docs/findings.md, print its tables, and draw its figures.

    python scripts/findings.py SPEECH NOISE [FIGURE_FOLDER]

Finished sweeps are found again in results/, so a second run only draws.
"""

import itertools
import shlex
import sys
from pathlib import Path

import pandas as pd

import torch_geic as tg
from torch_geic import results as R
from torch_geic.figures import to_png
from torch_geic.results.names import display, means_table

SWEEPS = {
    "model": "vad=error_free gamma_s=range(0,0.95,0.05) gamma_e=range(0,1.05,0.1) activity=conversation scenes=64",
    "labels": "mode=labels miss=range(0,0.51,0.05) false_alarm=range(0,0.51,0.05) burst=5 baselines=true scenes=64",
    "long": "mode=labels miss=0,0.1,0.3 false_alarm=0,0.1,0.3 burst=5 activity.duration=10,60 scenes=16",
    "energy": "mode=labels labels=energy baselines=true scenes=64",
}
BLIND = ["geic_gevd", "mwf_ext", "mwf", "aec", "aec_nr", "nr_aec"]  # they are told nothing of the talker's place
METRICS = ["delta_snr_i", "delta_ser_i", "sd_i"]
ALLOWED_DB = 3


def show(title: str, table: pd.DataFrame) -> None:
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    print(f"\n{title}\n", *["| " + " | ".join(map(str, row)) + " |" for row in rows], sep="\n")


def tolerance(results: R.Results) -> pd.DataFrame:
    """The largest rate up to which the mean ΔSNR, ΔSER and SD all stay near their values without errors."""
    means = R.summarise(results, ["miss", "false_alarm"], METRICS)
    rows = []
    for name, own in means.groupby("algorithm", sort=False):
        row = {"algorithm": display(str(name))}
        for path, cells in own.groupby("echo_path", sort=False):
            table = cells.pivot(index=["miss", "false_alarm"], columns="metric", values="mean")[METRICS]
            fine = ((table.loc[0, 0] - table) * [1, 1, -1] < ALLOWED_DB).all(axis=1)
            row[f"{path}: ΔSNRᴵ / ΔSERᴵ / SDᴵ"] = "{:.1f} / {:.1f} / {:.1f}".format(*table.loc[0, 0].round(1) + 0.0)
            for rate, other in (("miss", "false_alarm"), ("false_alarm", "miss")):
                held = fine.xs(0, level=other).cummin()
                row[f"{path}: {rate}"] = f"{'≥ ' * int(held.all())}{held[held].index.max():.0%}"
        rows.append(row)
    return pd.DataFrame(rows)


def departures(results: R.Results) -> pd.DataFrame:
    rows = results.load()
    gaps = pd.DataFrame(
        {display(key): (rows[key] - rows[f"predicted_{key}"]).abs() for key in ("delta_snr_i", "erle_i", "sd_i")}
    )
    groups = gaps.groupby([rows["activity.duration"], rows["algorithm"].map(display)], observed=True)
    text = groups.median().map("{:.1f}".format) + groups.quantile(0.9).map(" ({:.1f})".format)
    return text.reset_index()


def main(speech: str, noise: str, figures: str = "docs/figures") -> None:
    found = {}
    for name, overrides in SWEEPS.items():
        arguments = [f"speech={speech}", f"noise={noise}", *overrides.split()]
        print("torch-geic sweep", shlex.join(arguments))
        found[name] = tg.run_sweep(tg.configure("sweep", *arguments))
    paper = tg.run_paper(tg.configure("paper", speech=speech, noise=noise))
    show("The paper's experiment, mean ± standard deviation", means_table(R.summarise(paper), "std"))
    show(f"Without errors, and the rates that cost less than {ALLOWED_DB} dB", tolerance(found["labels"]))
    show(
        "With the energy detector",
        means_table(R.summarise(found["energy"], metrics=METRICS)),
    )
    print(found["energy"].load().groupby("echo_path")[list(tg.vad.Factors._fields)].mean().round(2))
    for metric, among in itertools.product(METRICS[:2], (None, BLIND)):
        cells = R.compare(found["labels"], ["miss", "false_alarm"], metric, among=among)
        wins = cells.groupby(["echo_path", "winner"])["lead"].agg(cells="size", median_lead="median").round(1)
        show(f"The best {metric}, among {among or 'all'}", wins.reset_index())
    show("|measured − predicted|: median (90th percentile)", departures(found["long"]))
    Path(figures).mkdir(parents=True, exist_ok=True)
    for name, figure in {
        "paper": R.plot_means(paper, spread="std"),
        "model": R.plot_heatmaps(found["model"], "gamma_s", "gamma_e"),
        "misses": R.plot_curves(found["labels"], "miss", METRICS),
        "winners": R.plot_winners(found["labels"], "miss", "false_alarm", ["delta_snr_i", "delta_ser_i"], among=BLIND),
        "theory": R.plot_theory(found["long"]),
    }.items():
        (Path(figures) / f"{name}.png").write_bytes(to_png(figure))


if __name__ == "__main__":
    if not 3 <= len(sys.argv) <= 4:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
