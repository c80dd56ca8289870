"""Spectrograms before and after, of a fixed size however long the recording."""

from pathlib import Path

import torch

from torch_geic.enhancement.files.blocks import Block
from torch_geic.enhancement.grids import Grid
from torch_geic.functional.filtering import power
from torch_geic.functional.fourier import frame_centres

_COLUMNS = 1200
_RANGE_DB = 80


class Spectrograms:
    """Averages the blocks' frames into the columns of a picture."""

    def __init__(self, length: int, rate: int) -> None:
        self.grid, self.length = Grid(rate), length
        columns = min(_COLUMNS, length // self.grid.hop)
        self._sums = torch.zeros(2, self.grid.n_fft // 2 + 1, columns)
        self._counts = torch.zeros(columns)

    def add(self, block: Block) -> None:
        powers = power(self.grid.stft(torch.stack([block.before, block.after]).float()))
        centres = frame_centres(powers.shape[-1], self.grid.n_fft, self.grid.hop)
        samples = (block.start + centres).clamp(0, self.length - 1)
        columns = samples * len(self._counts) // self.length
        self._sums.index_add_(-1, columns, powers)
        self._counts += columns.bincount(minlength=len(self._counts))

    def save(self, path: Path, kind: str) -> None:
        from torch_geic.common.figures import new_figure

        levels = 10 * (self._sums / self._counts.clamp_min(1)).clamp_min(1e-30).log10()
        levels -= levels[0].max() if self._sums.any() else 0
        figure = new_figure(9, 5)
        axes = figure.subplots(2, sharex=True)
        extent = (0, self.length / self.grid.rate, 0, self.grid.rate / 2000)
        for axis, level, title in zip(axes, levels, ("Reference microphone", "Output"), strict=True):
            image = axis.imshow(level.numpy(), "magma", origin="lower", aspect="auto", extent=extent)
            image.set_clim(-_RANGE_DB, 0)
            axis.set(title=title, ylabel="Frequency (kHz)")
        axes[-1].set_xlabel("Time (s)")
        figure.colorbar(image, ax=axes, label="Power (dB against the microphone's peak)")
        figure.savefig(path, format=kind, dpi=110)
