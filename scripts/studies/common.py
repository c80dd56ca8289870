"""What the studies share: their audio, their sweeps, and the cells of their tables."""

import argparse
import shlex
from collections.abc import Iterable, Sequence

import pandas as pd
from compare_recordings import print_table
from matplotlib.figure import Figure
from scipy import stats

import torch_geic as tg
from torch_geic import results as R

MEASURED = "room=measured array.layout=circular room.responses={data}/rirs"
ROOMS = {"the paper's room": "", "office": "room=office", "measured rooms": f"{MEASURED} past_frames=16"}
HEARD = "metrics=[si_sdr,estoi]"
# With true labels: conversations, and the paper's scenes. A tracked matrix could not hold 17 frames of the feed.
CONVERSATIONS = "mode=labels miss=0 scenes=32"
DOUBLE_TALK = f"{CONVERSATIONS} activity=double_talk"
Options = argparse.Namespace


def overrides(options: Options, words: str) -> list[str]:
    """Some settings on the real speech and the babble. `{data}` stands for their folder."""
    audio = "speech={data}/speech noise={data}/noise/restaurant_babble_16k.wav"
    return shlex.split(f"{audio} {words}".format(data=shlex.quote(str(options.data))))


def sweep(options: Options, words: str) -> R.Results:
    fewer = [f"scenes={options.scenes}"] if options.scenes else []
    return tg.run_sweep(tg.configure("sweep", *overrides(options, words), *fewer), progress=False)


def scores(results: R.Results, algorithm: str, echo_path: str = "linear", **values: object) -> pd.DataFrame:
    """One algorithm's rows by scene, so that differences are paired."""
    chosen = {"algorithm": algorithm, "echo_path": echo_path} | values
    rows = results.load(filters=[(key, "==", value) for key, value in chosen.items()]).set_index("scene")
    return rows.assign(delta_ser_i=rows.erle_i - rows.sd_i, noise_loss=rows.delta_snr_i + rows.sd_i)


def with_interval(values: pd.Series) -> str:
    return f"{values.mean():.1f} ± {stats.t.ppf(0.975, len(values) - 1) * values.sem():.1f}"


def heard(rows: pd.DataFrame) -> str:
    return f"{rows.si_sdr.mean():.1f} / {rows.estoi.mean():.2f}"


def tolerated(results: R.Results, error: str, algorithm: str, echo_path: str = "linear") -> str:
    row = R.tolerance(results, error).set_index(["echo_path", "algorithm"]).loc[echo_path, algorithm]
    high = f"{100 * row.high:.0f}" if row.high <= row.tried else f"> {100 * row.tried:.0f}"
    return f"{high} %" if row.beyond_range else f"{100 * row.tolerated:.0f} % ({100 * row.low:.0f} to {high})"


def show(title: str, rows: Iterable[Sequence[str]]) -> None:
    """Print a table in Markdown. The first row is its head."""
    print(f"\n{title}\n")
    print_table(map(list, rows))


def save(options: Options, name: str, figure: Figure) -> None:
    R.save_figure(figure, options.figures / f"{name}.png")
