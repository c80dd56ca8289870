"""Make the tables of docs/recordings.md: `enhance` and `Enhancer` beside other cancellers, on real devices.

    python scripts/compare_recordings.py DATA [devices] [arrays] [frames] [--each FILE.csv]

DATA holds devices/, speech/, noise/ and rirs/, as docs/data.md describes them. The table of devices needs
`pip install livekit speechmos onnxruntime librosa`, and the system's libspeexdsp (Debian: libspeexdsp1).
"""

import argparse
import ctypes.util
import importlib.util
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import peers
import torch
from peers import RATE
from situations import Method, decibels, joined, talkers_score
from torch import Tensor

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.audio import read_audio
from torch_geic.recordings import enhance_signals

TALK_TYPES = {"fst": "st", "dt": "dt", "nst": "nst", "array": "dt"}
QUOTED = ("NKF-AEC", "DTLN-aec 256", "SDAEC")
SILENT_DB = 50  # a higher ERLE says only that the output is silent
# The heading, the kind of recording, the score, how it is summed up, and the digits.
COLUMNS = (
    ("far end: ERLE, dB", "fst", "erle", "median", 1),
    ("far end: echo", "fst", "aecmos_echo", "mean", 2),
    ("double talk: echo", "dt", "aecmos_echo", "mean", 2),
    ("double talk: degradation", "dt", "aecmos_deg", "mean", 2),
    ("talker's score, dB", "fst", "talker", "mean", 1),
    ("near end: degradation", "nst", "aecmos_deg", "mean", 2),
    ("near end: level, dB", "nst", "level_db", "mean", 1),
    ("arrays: echo", "array", "aecmos_echo", "mean", 2),
    ("arrays: degradation", "array", "aecmos_deg", "mean", 2),
)


def ours(**options: Any) -> Method:
    return lambda mic, feed: enhance_signals(mic, feed, RATE, **options)[0]


def on_first_channels(peer: Callable[..., Any]) -> Method:
    return lambda mic, feed: torch.from_numpy(peer(mic[0].numpy(), feed[0].numpy())).float()


def erle(mic: Tensor, output: Tensor) -> float:
    """Over the second half, by when adaptive filters have converged."""
    return decibels(mic[len(mic) // 2 :], output[len(mic) // 2 :])


def aecmos(mic: Tensor, feed: Tensor, output: Tensor, kind: str) -> dict[str, float]:
    """A model's estimates of listeners' scores for echo and for other degradation, from 1 to 5."""
    model = importlib.import_module("speechmos.aecmos")
    signals = {key: x.clamp(-1, 1).numpy() for key, x in {"lpb": feed, "mic": mic, "enh": output}.items()}
    scores = model.run(signals, RATE, talk_type=TALK_TYPES[kind])
    return {"aecmos_echo": scores["echo_mos"], "aecmos_deg": scores["deg_mos"]}


def read_pair(data: Path, name: str) -> tuple[Tensor, Tensor]:
    """A device's microphones and feeds, on their common length."""
    mic, feed = [read_audio(data / "devices" / f"{name}_{end}.flac", RATE)[0] for end in ("mic", "ref")]
    return mic[:, : feed.shape[-1]], feed[:, : mic.shape[-1]]


def with_talker(mic: Tensor, talker: Path) -> tuple[Tensor, Tensor]:
    """The microphones with a talker as loud as the echo in their second half, and that talker."""
    half = mic.shape[-1] // 2
    speech = joined(talker, mic.shape[-1] - half)
    speech = speech * mic[0, half:].std() / speech.std()
    return mic + torch.nn.functional.pad(speech, (half, 0)), speech


def device_scores(data: Path) -> pd.DataFrame:
    """A row for each recording, system and score."""
    methods: dict[str, Method] = {
        "unprocessed": lambda mic, feed: mic[0],
        "SpeexDSP": on_first_channels(peers.speexdsp),
        "WebRTC AEC3": on_first_channels(peers.aec3),
        "`Enhancer`": tg.Enhancer(),
        "`enhance`": ours(),
    }
    index, talkers, rows = pd.read_csv(data / "devices" / "index.csv"), sorted((data / "speech").iterdir()), []
    index["number"] = index.groupby("kind").cumcount()
    for pair in index.itertuples():
        (mic, feed), first = read_pair(data, pair.name), int(pair.aecmos_from_s * RATE)
        for system, method in methods.items():
            output = method(mic, feed)
            scores = aecmos(mic[0, first:], feed[0, first:], output[first:], pair.kind)
            scores |= {"erle": erle(mic[0], output), "level_db": decibels(output, mic[0])}
            if pair.kind == "fst":
                both, speech = with_talker(mic, talkers[pair.number % len(talkers)])
                scores["talker"] = talkers_score(speech, method(both, feed)[-len(speech) :])
            rows += [(pair.name, system, *score) for score in scores.items()]
    quoted = pd.read_csv(data / "devices" / "peers.csv").query("system in @QUOTED")
    quoted["system"] += " (quoted)"
    return pd.concat([pd.DataFrame(rows, columns=quoted.columns), quoted]).merge(index[["name", "kind"]], how="left")


def devices(scores: pd.DataFrame) -> Iterator[list[str]]:
    yield ["system", *[column[0] for column in COLUMNS]]
    for system, own in scores.groupby("system", sort=False):
        cells = [str(system)]
        for _, kind, metric, summary, digits in COLUMNS:
            values = own["value"][(own["kind"] == kind) & (own["metric"] == metric)]
            if values.empty:
                cells.append("")
            elif metric == "erle" and values.agg(summary) > SILENT_DB:
                cells.append(f"over {SILENT_DB}")
            else:
                cells.append(f"{round(values.agg(summary), digits) + 0:.{digits}f}")
        yield cells


def in_measured_rooms(data: Path, count: int, *overrides: str) -> tg.simulation.Scenes:
    common = (
        "room=measured",
        f"room.responses={data / 'rirs'}",
        "array.layout=circular",
        "loudspeakers=1",
        "feed_noise_db=null",
    )
    return tg.simulation.simulate(tg.configure("scene", *common, *overrides, speech=data / "speech"), range(count))


def arrays(data: Path) -> Iterator[list[str]]:
    """SI-SDR against the talker at the first microphone, in 16 conversations with babble and echo 5 dB below it."""
    babble = f"noise={data / 'noise' / 'restaurant_babble_16k.wav'}"
    distortion = "nonlinearity=sigmoid", "nonlinearity.strength=0.3"
    talk = "activity=conversation", "activity.duration=30", "activity.turn=2"
    scenes = in_measured_rooms(data, 16, babble, *distortion, *talk, "array.mics=4")
    pairs, counts = list(zip(scenes.mic("hammerstein"), scenes.loudspeaker, strict=True)), (1, 2, 4)
    yield ["SI-SDR in dB over 30 s (over the first 10 s), with so many microphones", *map(str, counts)]
    for name, method in {
        "unprocessed": lambda mic, feed: mic[0],
        "`Enhancer`": tg.Enhancer(),
        '`Enhancer(algorithm="geic_gevd")`': tg.Enhancer(algorithm="geic_gevd"),
        "`enhance`": ours(),
    }.items():
        cells = [name]
        for count in counts:
            outputs = torch.stack([method(mic[:count], feed) for mic, feed in pairs])
            whole, first = [
                tg.metrics.si_sdr(outputs[:, :n], scenes.speech[:, 0, :n]).mean() for n in (None, 10 * RATE)
            ]
            cells.append(f"{whole:.1f} ({first:.1f})")
        yield cells


def frames(data: Path) -> Iterator[list[str]]:
    """The ERLE of `MWFExt` with one frame of the feed and with many, with the far end alone."""
    scenes = in_measured_rooms(data, 8, "activity.onset=0")
    echo = scenes.echo["linear"][:, :1]
    spectra = F.stft(echo), F.stft(scenes.loudspeaker)
    always = torch.ones(1, spectra[0].shape[-1], dtype=torch.bool)
    yield ["ERLE in dB over 8 scenes", "mean", "least"]
    for name, module in {"1 frame": tg.MWFExt(), "18 frames": tg.MWFExt(past_frames=16, future_frames=1)}.items():
        # With no frame of speech, the filter is its canceller.
        values = list(map(erle, echo[:, 0], F.istft(module(*spectra, ~always, always), echo.shape[-1])))
        yield [name, f"{sum(values) / len(values):.1f}", f"{min(values):.1f}"]


def print_table(rows: Iterator[list[str]]) -> None:
    for k, cells in enumerate(rows):
        print(f"| {' | '.join(cells)} |".replace(" -", " −") + f"\n|---|{'--:|' * (len(cells) - 1)}" * (k == 0))
    print(flush=True)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="devices, arrays or frames; by default all")
    parser.add_argument("--each", type=Path, help="write every device recording's scores to this CSV file")
    arguments = parser.parse_args()

    def scored(data: Path) -> Iterator[list[str]]:
        missing = [x for x in ("livekit", "speechmos", "onnxruntime", "librosa") if not importlib.util.find_spec(x)]
        if missing or not ctypes.util.find_library("speexdsp"):
            parser.error(f"not installed: {', '.join(missing) or 'libspeexdsp'}")
        scores = device_scores(data)
        if arguments.each:
            scores.to_csv(arguments.each, index=False)
        return devices(scores)

    tables = {"devices": scored, "arrays": arrays, "frames": frames}
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()!r}")
    logging.disable(logging.WARNING)  # a recording without echo is meant, and AECMOS reads only the first 20 s
    for name in arguments.tables or tables:
        print_table(tables[name](arguments.data))


if __name__ == "__main__":
    main()
