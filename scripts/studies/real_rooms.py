"""Which of the paper's conclusions hold in real rooms, and what limits the gain there."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studies.common import (
    CONVERSATIONS,
    DOUBLE_TALK,
    HEARD,
    ROOMS,
    Options,
    heard,
    save,
    scores,
    show,
    sweep,
    tolerated,
    with_interval,
)
from torch_geic import results as R
from torch_geic.common.figures import colour, new_figure

DIFFUSE = f"{DOUBLE_TALK} diffuse_share=0,0.01,0.03,0.1,0.3,1 echo_paths=[linear]"
WALKING = (
    "room=office mode=labels miss=0 scenes=16 activity=conversation loudspeakers=0 past_frames=0 array.mics=4 "
    "echo_paths=[linear] algorithms=[mwf_ext] sources.talker_speed=0,0.1,0.5 forgetting=0.8,0.9,0.97,0.99,0.999"
)
_LONG = "n_fft=2048 hop=1024 frame_seconds=0.016"
_REFINED = "masks=refined miss=0.3 burst=5"
CHANGES = {
    "as in the paper": "",
    "frames of 128 ms": _LONG,
    "full rank": "rank=2",
    "4 microphones": "array.mics=4",
    "4 microphones, frames of 128 ms": f"{_LONG} array.mics=4",
    "all three": f"{_LONG} array.mics=4 rank=4",
    "all three, refined masks, 30 % misses": f"{_LONG} array.mics=4 rank=4 {_REFINED}",
    "the same at rank 1": f"{_LONG} array.mics=4 {_REFINED}",
}


def _column(options: Options, room: str) -> dict[str, str]:
    paper, errors = sweep(options, f"{DOUBLE_TALK} {room}"), sweep(options, f"study=tolerance {room}")
    calls = sweep(options, f"{CONVERSATIONS} {room} {HEARD} algorithms=[geic,mwf_ext,unprocessed] echo_paths=[linear]")
    geic, mwf = scores(paper, "geic"), scores(paper, "mwf_ext")
    distorted = scores(paper, "geic", "hammerstein").erle_i - scores(paper, "mwf_ext", "hammerstein").erle_i
    return {
        "ΔSNR of MWF_ext": with_interval(mwf.delta_snr_i),
        "its lead over the GEIC": with_interval(mwf.delta_snr_i - geic.delta_snr_i),
        "the GEIC's lead in ERLE, linear echo": with_interval(geic.erle_i - mwf.erle_i),
        "the same, Hammerstein echo": with_interval(distorted),
        "the GEIC's lead in the size of SD": with_interval(mwf.sd_i.abs() - geic.sd_i.abs()),
        "SI-SDR / ESTOI of the microphone": heard(scores(calls, "unprocessed")),
        "SI-SDR / ESTOI of MWF_ext": heard(scores(calls, "mwf_ext")),
        "SI-SDR / ESTOI of the GEIC": heard(scores(calls, "geic")),
        "misses that MWF_ext tolerates": tolerated(errors, "miss", "mwf_ext"),
        "misses that the GEIC tolerates": tolerated(errors, "miss", "geic"),
        "false alarms that MWF_ext tolerates": tolerated(errors, "false_alarm", "mwf_ext"),
        "false alarms that the GEIC tolerates": tolerated(errors, "false_alarm", "geic"),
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


def _figure(diffuse: R.Results, walking: R.Results) -> Figure:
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


def conclusions(options: Options) -> None:
    table = pd.DataFrame({name: _column(options, room) for name, room in ROOMS.items()})
    show("The paper's conclusions in each room", [["", *ROOMS], *[[name, *cells] for name, cells in table.iterrows()]])
    save(options, "rooms", _figure(sweep(options, DIFFUSE), sweep(options, WALKING)))


def gains(options: Options) -> None:
    rooms = {name: words for name, words in ROOMS.items() if words}

    def cells(change: str, room: str) -> list[str]:
        found = sweep(options, f"{CONVERSATIONS} {room} {HEARD} algorithms=[mwf_ext] {change}")
        rows = scores(found, "mwf_ext")
        return [f"{rows.delta_snr_i.mean():.1f} / {heard(rows)}", heard(scores(found, "mwf_ext", "hammerstein"))]

    head = ["MWF_ext", *[f"{name}, {path}" for name in rooms for path in ("linear", "Hammerstein")]]
    rows = ([name, *[x for room in rooms.values() for x in cells(change, room)]] for name, change in CHANGES.items())
    show("ΔSNR / SI-SDR / ESTOI with each change", [head, *rows])
