"""What a replay gives: its signals, their files, their figure, and both in a notebook."""

import base64
import html
import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from torch import Tensor

from torch_geic.audio import write_audio
from torch_geic.common.files import write_new
from torch_geic.errors import InputError
from torch_geic.results.report.wording import describe_row, describe_scores
from torch_geic.settings.sweep import SweepSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PEAK = 0.9
FIGURE = "replay.png"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replay:
    """One row of a sweep. As the last line of a notebook's cell, it shows its figure and a player for each signal.

    Attributes:
        row: the stored row.
        settings: those of this row alone.
        output: (sample,).
        mic: (M, sample).
        loudspeaker: (L, sample).
        speech: the talker at the reference microphone, (sample,), against which the output is scored.
        truth: the true activity of the talker and of the loudspeakers, each (1, frame).
        rtf: the talker's relative transfer function, as the GEIC was told it, (freq, M).
        scores: the row's metrics, computed again.
        by_frequency: for each metric that has parts, a series over the bands' centres in Hz.
        labels: like `truth`, with the row's errors. None in `mode=model`.
        masks: of the mixture and of the interference, each (freq or 1, frame). None for a system, and in `mode=model`.
        weights: (freq, C), or (frame, freq, C) for a tracked filter. None for a system.
    """

    row: pd.Series
    settings: SweepSettings
    output: Tensor
    mic: Tensor
    loudspeaker: Tensor
    speech: Tensor
    truth: tuple[Tensor, Tensor]
    rtf: Tensor
    scores: dict[str, float]
    by_frequency: dict[str, pd.Series]
    labels: tuple[Tensor, Tensor] | None = None
    masks: tuple[Tensor, Tensor] | None = None
    weights: Tensor | None = None

    def __repr__(self) -> str:
        return f"Replay({describe_row(self.row)}: {describe_scores(self.scores)})"

    def _signals(self) -> dict[str, Tensor]:
        """What there is to hear, at one common gain."""
        signals = {"mic": self.mic[self.settings.reference], "output": self.output, "speech": self.speech}
        peak = max(float(x.abs().max()) for x in signals.values()) or 1
        return {name: x.cpu() * (_PEAK / peak) for name, x in signals.items()}

    def plot(self) -> "Figure":
        """The labels against the truth, the spectrograms, and each metric over frequency."""
        from torch_geic.replaying.figure import draw

        title = f"{describe_row(self.row)}\n{describe_scores(self.scores)}"
        return draw(title, self._signals(), self.truth, self.labels, self.by_frequency, self.settings)

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write `mic.wav`, `output.wav` and `speech.wav` at one gain, and `replay.png`. No file is overwritten."""
        from torch_geic.common.figures import to_png

        folder, signals = Path(folder).expanduser(), self._signals()
        for name in (*[f"{name}.wav" for name in signals], FIGURE):
            if (folder / name).exists():
                raise InputError(f"{folder / name}: the file exists, and is not overwritten")
        for name, signal in signals.items():
            write_audio(folder / f"{name}.wav", signal, self.settings.sample_rate, subtype="PCM_16")
        write_new(folder / FIGURE, to_png(self.plot()))
        return folder

    def _repr_html_(self) -> str:
        import soundfile

        from torch_geic.common.figures import to_png

        image = base64.b64encode(to_png(self.plot())).decode()
        pieces = [f'<img alt="{html.escape(repr(self))}" src="data:image/png;base64,{image}"><br>']
        for name, signal in self._signals().items():
            soundfile.write(file := io.BytesIO(), signal.numpy(), self.settings.sample_rate, "PCM_16", format="WAV")
            player = (
                f'<audio controls src="data:audio/wav;base64,{base64.b64encode(file.getvalue()).decode()}"></audio>'
            )
            pieces.append(f'<figure style="display: inline-block"><figcaption>{name}</figcaption>{player}</figure>')
        return "".join(pieces)
