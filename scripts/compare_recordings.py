"""Make the tables of docs/recordings.md: `enhance` beside SpeexDSP and WebRTC AEC3 on recordings of real devices.

    python scripts/compare_recordings.py DATA

DATA holds recordings/ (pairs NAME_mic.wav and NAME_ref.wav at 16 kHz, whose names start with fst for the far end
alone, dt for double talk and nst for the near end alone), rirs/ and speech/. The peers and the scores need
`pip install livekit speechmos onnxruntime librosa`, and the system's libspeexdsp (Debian: libspeexdsp1).
"""

import argparse
import ctypes
import ctypes.util
import importlib.util
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_geic as tg
import torch_geic.functional as F
from torch_geic.audio import read_audio
from torch_geic.recordings import enhance_signals
from torch_geic.settings.scene import ActivitySettings, RoomSettings, SceneSettings
from torch_geic.simulation import simulate

RATE = 16000
Method = Callable[[np.ndarray, np.ndarray], np.ndarray]


def pcm_frames(signal: np.ndarray, size: int) -> np.ndarray:
    samples = (signal * 32768).round().clip(-32768, 32767).astype(np.int16)
    return np.pad(samples, (0, -len(samples) % size)).reshape(-1, size)


def speexdsp(mic: np.ndarray, feed: np.ndarray, frame: int = 256, tail: int = 4096) -> np.ndarray:
    """The echo canceller alone, without the preprocessor."""
    library, set_sampling_rate = ctypes.CDLL(ctypes.util.find_library("speexdsp")), 24
    library.speex_echo_state_init.restype = ctypes.c_void_p
    state = ctypes.c_void_p(library.speex_echo_state_init(frame, tail))
    library.speex_echo_ctl(state, set_sampling_rate, ctypes.byref(ctypes.c_int(RATE)))
    heard, played = pcm_frames(mic, frame), pcm_frames(feed, frame)
    output = np.zeros_like(heard)
    for frames in zip(heard, played, output, strict=True):
        library.speex_echo_cancellation(state, *(x.ctypes for x in frames))
    library.speex_echo_state_destroy(state)
    return output.ravel()[: len(mic)] / 32768


def aec3(mic: np.ndarray, feed: np.ndarray, frame: int = RATE // 100) -> np.ndarray:
    """WebRTC's canceller with its suppressor."""
    from livekit import rtc

    module, output = rtc.AudioProcessingModule(echo_cancellation=True), []
    for pair in zip(pcm_frames(mic, frame), pcm_frames(feed, frame), strict=True):
        heard, played = (rtc.AudioFrame(bytearray(x.tobytes()), RATE, 1, frame) for x in pair)
        module.process_reverse_stream(played)
        module.process_stream(heard)
        output.append(np.array(heard.data))
    return np.concatenate(output)[: len(mic)] / 32768


def ours(**options: Any) -> Method:
    return lambda mic, feed: enhance_signals(mic, feed, RATE, **options)[0].numpy()


METHODS: dict[str, Method] = {
    "unprocessed": lambda mic, feed: mic,
    "SpeexDSP": speexdsp,
    "WebRTC AEC3": aec3,
    "`enhance`": ours(),
    "`postfilter=0`": ours(postfilter=0),
    "canceller alone": ours(postfilter=0, algorithm="geic_gevd"),  # at one microphone, the GEIC is its canceller
}


def decibels(signal: np.ndarray, reference: np.ndarray) -> float:
    return float(10 * np.log10(np.square(signal, dtype=float).sum() / np.square(reference, dtype=float).sum()))


def erle(mic: np.ndarray, output: np.ndarray) -> float:
    """Over the second half, by when the adaptive peers have converged."""
    return decibels(mic[len(mic) // 2 :], output[len(mic) // 2 :])


def aecmos(mic: np.ndarray, feed: np.ndarray, output: np.ndarray) -> tuple[float, float]:
    """A model's estimates of listeners' scores for echo and for other degradation, from 1 to 5."""
    model = importlib.import_module("speechmos.aecmos")  # it has no type stubs
    signals = {"lpb": feed, "mic": mic, "enh": output.clip(-1, 1).astype(np.float32)}
    scores = model.run(signals, RATE, talk_type="dt")
    return scores["echo_mos"], scores["deg_mos"]


def run(folder: Path, kind: str) -> dict[str, tuple[np.ndarray, np.ndarray, list[np.ndarray]]]:
    """For each recording of a kind: the microphone, the feed, and every method's output."""
    results = {}
    for path in sorted(folder.glob(f"{kind}*_mic.wav")):
        name = path.name.removesuffix("_mic.wav")
        mic, feed = (read_audio(folder / f"{name}_{end}.wav", RATE)[0][0].numpy() for end in ("mic", "ref"))
        mic, feed = mic[: len(feed)], feed[: len(mic)]
        results[f"`{name}`"] = mic, feed, [method(mic, feed) for method in METHODS.values()]
    if not results:
        raise SystemExit(f"{folder}: holds no {kind}*_mic.wav")
    return results


def table(
    title: str, columns: Sequence[str], rows: dict[str, list[float]], digits: int, best: Callable[..., float] = max
) -> None:
    """Print Markdown, with the best of each row in bold."""
    if len(rows) > 1:
        rows = rows | {"mean": np.mean(list(rows.values()), 0).tolist()}
    print(f"| {title} | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for name, values in rows.items():
        shown = [round(value, digits) + 0.0 for value in values]
        cells = [f"**{x:.{digits}f}**" if x == best(shown) else f"{x:.{digits}f}" for x in shown]
        print(f"| {name} | {' | '.join(cells)} |".replace(" -", " −").replace("*-", "*−"))
    print()


def frames_against_one(data: Path, scenes: int = 8) -> dict[str, list[float]]:
    """The ERLE of `MWFExt` with one frame of the feed and with many, in measured rooms with the far end alone."""
    room = RoomSettings(backend="measured", responses=str(data / "rirs"))
    activity = ActivitySettings(onset=0)
    settings = SceneSettings(
        room=room, activity=activity, speech=str(data / "speech"), loudspeakers=1, feed_noise_db=None
    )
    batch = simulate(settings, range(scenes))
    results = []
    for echo, feed in zip(batch.echo["linear"][:, :1], batch.loudspeaker, strict=True):
        spectra = F.stft(echo), F.stft(feed)
        always = torch.ones(1, spectra[0].shape[-1], dtype=torch.bool)
        # With no frame of speech, the filter is its canceller.
        filters = tg.MWFExt(), tg.MWFExt(past_frames=16, future_frames=1)
        outputs = [F.istft(module(*spectra, ~always, always), echo.shape[-1]) for module in filters]
        results.append([erle(echo[0].numpy(), output.numpy()) for output in outputs])
    least = min(results, key=lambda pair: pair[1] - pair[0])
    print(f"The least gain in {scenes} scenes is {least[1] - least[0]:.1f} dB.\n")
    return {f"mean of {scenes} scenes": np.mean(results, 0).tolist()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    missing = [
        name for name in ("livekit", "speechmos", "onnxruntime", "librosa") if not importlib.util.find_spec(name)
    ]
    if missing or not ctypes.util.find_library("speexdsp"):
        raise SystemExit(f"not installed: {', '.join(missing) or 'libspeexdsp'}; see --help")
    logging.getLogger("torch_geic").setLevel(logging.ERROR)  # a recording without echo is meant
    names = list(METHODS)

    far, both, near = (run(data / "recordings", kind) for kind in ("fst", "dt", "nst"))
    table("Far end alone: ERLE, dB", names, {k: [erle(mic, y) for y in ys] for k, (mic, _, ys) in far.items()}, 1)
    scores = {k: [aecmos(mic, feed, y) for y in ys] for k, (mic, feed, ys) in both.items()}
    for index, aspect in enumerate(("echo", "degradation")):
        table(f"Double talk: AECMOS {aspect}", names, {k: [s[index] for s in row] for k, row in scores.items()}, 2)
    levels = {k: [decibels(y, mic) for y in ys] for k, (mic, _, ys) in near.items()}
    table("Near end alone: level, dB", names, levels, 2, best=lambda values: min(values, key=abs))
    table("Measured rooms: ERLE, dB", ["1 frame", "18 frames"], frames_against_one(data), 1)


if __name__ == "__main__":
    main()
