"""Models to export, and a loop that feeds a stream's step block after block."""

from typing import NamedTuple

import torch
from torch import nn

from torch_geic.kernels import HERMITIAN, VECTOR, Formula, Slot


class RecurrentMasks(nn.Module):
    def __init__(self, bins, layer=nn.GRU):
        super().__init__()
        torch.manual_seed(0)
        self.rnn, self.linear = layer(bins, 8, batch_first=True), nn.Linear(8, bins)

    def stream(self, mic, loudspeaker, state):
        level = mic[:, 0].abs().log1p().mT
        hidden, state = self.rnn(level, state)
        on = (self.linear(hidden) + 4 * (level - level.mean(-1, keepdim=True))).mT.sigmoid()
        return (on, 1 - on), state

    def forward(self, mic, loudspeaker):
        return self.stream(mic, loudspeaker, None)[0]


def _kalman(mic, feed, path, cov):
    error, spread = mic - path.H @ feed, cov @ feed
    gain = spread / ((feed.H @ spread).real + 1)
    return error, path + gain * error.conj(), (cov - gain @ spread.H + cov.graph.eye(len(cov)) * 0.01).hermitian()


kalman = Formula("test_kalman", _kalman, [Slot("t"), Slot("r.w"), VECTOR, HERMITIAN], [Slot("t"), VECTOR, HERMITIAN], 2)


class Memory(NamedTuple):
    feed: torch.Tensor
    kalman: tuple
    cross: torch.Tensor
    blocks: torch.Tensor
    cell: list


class Canceller(nn.Module):
    """Not a `WaveformFilter`: it has a formula of its own, a delay from a long FFT, integers and an LSTM cell."""

    hop, latency, taps, history = 16, 0, 8, 160

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.cell = nn.LSTMCell(9, 9)

    def step(self, mic, loudspeaker, state=None):
        if state is None:
            batch = len(mic)
            filters = mic.new_zeros(batch, 9, 8, dtype=torch.cfloat), mic.new_zeros(batch, 9, 8, 8, dtype=torch.cfloat)
            cross, blocks = mic.new_zeros(batch, 81, dtype=torch.cfloat), mic.new_zeros((), dtype=torch.long)
            state = Memory(mic.new_zeros(batch, 160), filters, cross, blocks, [mic.new_zeros(batch, 9)] * 2)
        feed = torch.cat([state.feed, loudspeaker[:, 0]], -1).narrow(-1, mic.shape[-1], self.history)
        recent = torch.fft.rfft(nn.functional.pad(mic[:, 0], (self.history - mic.shape[-1], 0)))
        cross = 0.9 * state.cross + recent * torch.fft.rfft(feed).conj()
        delay = torch.fft.irfft(cross / (cross.abs() + 1e-3))[:, :8].argmax(-1, keepdim=True)
        aligned = nn.functional.pad(feed, (8, 0)).gather(-1, torch.arange(self.history) + 8 - delay)
        frames = mic.shape[-1] // self.hop
        x = torch.fft.rfft(mic[:, 0].unfold(-1, 16, 16)).mT
        y = torch.fft.rfft(aligned.unfold(-1, 16, 16)[:, -(frames + self.taps - 1) :]).mT.unsqueeze(1)
        error, *filters = kalman(x, y, *state.kalman)
        cell = self.cell(error.abs().mean(-1), tuple(state.cell))
        output = torch.fft.irfft((error * cell[0].sigmoid().unsqueeze(-1)).mT).flatten(1)
        return output * (state.blocks > 0), Memory(feed, tuple(filters), cross, state.blocks + 1, list(cell))


def blocks_of(hop, size, *tensors):
    """Waveforms and masks in blocks of so many samples. The first tensor is a waveform."""
    samples = tensors[0].shape[-1]
    return list(zip(*[x.split(size if x.shape[-1] == samples else size // hop, -1) for x in tensors], strict=True))


@torch.no_grad()
def run(function, state, blocks):
    outputs = []
    for block in blocks:
        output, *state = function(*[x.contiguous() for x in block], *state)
        outputs.append(output)
    return torch.cat(outputs, -1)
