"""A user's masks, systems and metrics."""

import torch
from torch import nn

import torch_geic as tg


class Masks(nn.Module):
    """As on the training page, with dropout that a sweep must switch off."""

    def __init__(self, floor=0.0):
        super().__init__()
        self.floor, self.dropout, self.linear = floor, nn.Dropout(0.5), nn.Linear(8, 257)
        self.rnn = nn.GRU(2 * 257, 8, batch_first=True)

    def forward(self, mic, loudspeaker):
        features = torch.cat([mic[:, 0], loudspeaker[:, 0]], 1).abs().log1p()
        mask = self.linear(self.dropout(self.rnn(features.mT)[0])).mT.sigmoid().clamp_min(self.floor)
        return mask, 1 - mask


def network(seed=0):
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        return Masks()


def as_labels(mic, loudspeaker, speech_labels, echo_labels):
    return tg.vad.filter_masks(speech_labels, echo_labels)[1:]


def mwf_ext(mic, loudspeaker, speech_labels, echo_labels):
    return tg.WaveformFilter(tg.MWFExt())(mic, loudspeaker, *as_labels(mic, loudspeaker, speech_labels, echo_labels))


def microphone(mic, loudspeaker, index=0):
    return mic.mul_(2)[:, index].numpy()


def error(estimate, target, power=2):
    return (estimate - target).abs().pow(power).mean(-1)


class Scaled:
    def __init__(self, gain):
        self._gain = gain

    def __call__(self, statistics):
        return self._gain * torch.eye(statistics.cov_geic.shape[-1])[statistics.reference]


def scaled(statistics, gain):
    return Scaled(gain)(statistics)
