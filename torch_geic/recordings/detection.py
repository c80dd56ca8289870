"""The detector on a block whose echo is already cancelled."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic import functional as F
from torch_geic.nn.detector import shipped_detector
from torch_geic.nn.front_end import FrontEnd, framing

_WARM_UP_FRAMES = 320


class Detected(NamedTuple):
    """On the detector's grid."""

    mics: Tensor  # the cancelled microphones with as much of the quick correction as helps, (M, freq, frame)
    mask: Tensor  # the talker's share of each cell's magnitude in the first of them, (freq, frame)


def detect(mic: Tensor, cancelled: Tensor, feed: Tensor, rate: int) -> Detected:
    """From waveforms: the microphones before and after the canceller, and the aligned feeds, if there are any."""
    n_fft, hop = framing(rate)
    # The network has learnt that the feed comes a frame before its echo.
    mic, cancelled, feed = [F.stft(x, n_fft, hop) for x in (mic, cancelled, pad(feed, (-hop, hop)))]
    corrected = FrontEnd().correct(mic, cancelled)[0]
    inputs, detector = (mic[0], cancelled[0], corrected[0], feed), shipped_detector(mic.device)
    # Hearing the first seconds twice lets it know the levels and the noise from the first frame on.
    _, state = detector.stream(*[x[..., :_WARM_UP_FRAMES] for x in inputs])
    (mask, blend), _ = detector.stream(*inputs, state)
    return Detected(torch.lerp(cancelled, corrected, blend.to(cancelled.dtype)), mask)
