"""What the clips are mixed from: simulated scenes on random devices, and the training audio itself."""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from situations import HELD_OUT_MUSIC
from torch import Tensor

import torch_geic as tg
from detector.signals import RATE, SAMPLES, at
from torch_geic.audio import find_audio, read_audio
from torch_geic.settings import Clipping, Polynomial, SceneSettings, Sigmoid

# Every scene is played back at 16 kHz. One made at another rate then has other voices and another room.
RATES = (16000, 13000, 16000, 18500, 14500, 16000)
LOUDSPEAKERS = [Sigmoid(strength=x) for x in (0, 0, 0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.5)]
LOUDSPEAKERS += [Clipping(strength=x) for x in (0.2, 0.35, 0.7)]
LOUDSPEAKERS += [Polynomial(strength=x, coefficients=(1, 0.2, -0.02)) for x in (0.05, 0.2, 1)]
COMMON = (
    "array.mics=1",
    "room=reverberant",
    "room.taps=4400",
    "vary.room.t60=[{low:0.08,high:0.3},{low:0.15,high:0.7}]",
    "vary.sources.distance=[{low:0.25,high:0.7},{low:0.3,high:1.5}]",
    "vary.activity.turn=interval(0.8,2.5)",
    "vary.feed_noise_db=[null,{low:-60,high:-35},{low:-45,high:-12}]",
    "vary.sensor_noise_db=interval(-50,-10)",
    # These two act on the sum, so they are applied when the components are mixed.
    "vary.hardware.gate_db=null",
    "vary.hardware.clip_db=null",
)
NEAR_LOUDSPEAKERS = [[(2.0 + x, 1.85 + x / 3, 1.02)] for x in (0.03, 0.06, 0.1, 0.15, 0.25, 0.5, 1.0)]


class Components(NamedTuple):
    """One scene's signals, (sample,) each but for the feed, (L, sample). They are in half precision, to save memory."""

    speech: Tensor | None  # None where the scene's talkers are pieces of music
    echo: Tensor
    feed: Tensor


class Pool(NamedTuple):
    """The audio is (sample,) at 0 dB, with one signal for each talker, for each folder of noise, and for each piece."""

    scenes: list[Components]
    voices: list[Tensor]
    noises: list[Tensor]
    music: list[Tensor]


def _music_files(data: Path) -> list[Path]:
    return [path for path in find_audio(data / "music") if path.stem not in HELD_OUT_MUSIC]


def make_pool(data: Path, scenes: list[Components]) -> Pool:
    def read(path: Path) -> Tensor:
        return torch.cat([at(read_audio(file, RATE)[0][0], 0).half() for file in find_audio(path)])

    voices, noises = [[read(folder) for folder in sorted((data / kind).iterdir())] for kind in ("speech", "noise")]
    return Pool(scenes, voices, noises, [read(path) for path in _music_files(data)])


def _kinds(data: Path, music: Path, rate: int, seed: int) -> list[tuple[SceneSettings, float]]:
    """The settings of each kind of scene, with its share of all scenes."""
    timing = f"sample_rate={rate}", f"activity.duration={SAMPLES / rate}"
    real: dict[str, Any] = {"speech": data / "speech"}

    def on_devices(*overrides: str, **sources: Any) -> SceneSettings:
        overrides = ("hardware=random", "loudspeakers=1", *timing, *COMMON, *overrides)
        settings = tg.configure("scene", *overrides, **sources)
        vary = settings.vary | {"nonlinearity": LOUDSPEAKERS}
        if settings.loudspeakers == 1 and settings.path_change is None:
            vary["sources.loudspeakers"] = NEAR_LOUDSPEAKERS
        return dataclasses.replace(settings, vary=vary)

    moved = "activity=barge_in", "path_change=0.45", "sources.move=0.1"
    kinds = [
        (on_devices("activity=barge_in", **real), 0.24),
        (on_devices("activity=barge_in", speech=music), 0.1),
        (on_devices("activity=conversation", **real), 0.16),
        (on_devices("activity.onset=0.03", **real), 0.2),
        (on_devices("activity.onset=0.4", **real), 0.06),
        (on_devices(*moved, **real), 0.08),
        (on_devices("activity=barge_in", "loudspeakers=2", **real), 0.03),
        (on_devices("activity=conversation"), 0.05),  # the built-in talker and babble
        (tg.configure("scene", *timing, "array.mics=1", "activity=conversation"), 0.04),  # the paper's scenes
        (tg.configure("scene", *timing, "array.mics=1", "activity=conversation", speech=real["speech"]), 0.04),
    ]
    return [(dataclasses.replace(settings, seed=seed + k), share) for k, (settings, share) in enumerate(kinds)]


def simulate_components(data: Path, count: int, seed: int, part: int) -> list[Components]:
    """One of `len(RATES)` parts of about `count` scenes, from the folders `speech` and `music` in `data`."""
    result = []
    with tempfile.TemporaryDirectory() as music:
        for path in _music_files(data):  # each piece stands in for a talker
            Path(music, path.stem).mkdir()
            Path(music, path.stem, path.name).symlink_to(path.resolve())
        # The seeds lie far from those that users sweep over, so no test scene has been trained on.
        for settings, share in _kinds(data, Path(music), RATES[part], 1_000_000 + 1000 * seed + 100 * part):
            scenes = tg.simulation.simulate(settings, range(max(1, round(count * share / len(RATES)))))
            signals = scenes.speech[:, 0], scenes.echo["hammerstein"][:, 0], scenes.loudspeaker
            for speech, echo, feed in zip(*[x.half() for x in signals], strict=True):
                result.append(Components(None if settings.speech == music else speech, echo, feed))
    return result
