"""The whole live system: delay, echo canceller, detector, the paper's filter over the microphones, and a postfilter."""

import math
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor

from torch_geic.common.constants import MOST_MICS
from torch_geic.common.torch_internals import tree_leaves, tree_map_only
from torch_geic.enhancement.array.live import ArrayState, combine, postfiltered
from torch_geic.enhancement.cancellation.live import PAST_FRAMES, FrontEnd, FrontEndState, blended, framing
from torch_geic.enhancement.delay.live import SLACK
from torch_geic.enhancement.detection.network import Detector, DetectorState
from torch_geic.functional.checks import check_batches, check_integer
from torch_geic.nn.base import AFTER_SILENCE
from torch_geic.nn.canceller import checked_feed, within_lengths
from torch_geic.nn.filters import MWFExt
from torch_geic.nn.scripting import Unscriptable
from torch_geic.nn.waveform import WaveformFilter

Algorithm = Literal["mwf_ext", "geic_gevd"]
_FRAMES_AT_ONCE = 800  # so that the features of a long signal are never all in memory


class EnhancerState(NamedTuple):
    """All zeros is the start."""

    front_end: FrontEndState | None
    detector: DetectorState
    array: ArrayState | None

    def recovered(self) -> "EnhancerState":
        """The network spreads a NaN over all bins, so each item of the batch that has one begins again."""
        items = self.detector.features.levels[..., 0].numel()
        tensors = [x for x in tree_leaves(self) if x is not None]
        intact = torch.cat([x.isfinite().reshape(items, x.numel() // items) for x in tensors], 1).all(1, keepdim=True)
        return tree_map_only(Tensor, lambda x: x.reshape(items, x.numel() // items).where(intact, 0).view_as(x), self)


class SpectralEnhancer(Unscriptable):
    """`Enhancer` between its STFT and the inverse."""

    future_frames = 0

    def __init__(
        self, algorithm: Algorithm, reference: int, postfilter: float, past_frames: int, detector: Detector
    ) -> None:
        super().__init__()
        self.algorithm, self.reference, self.postfilter = algorithm, reference, postfilter
        self.front_end, self.detector = FrontEnd(reference, past_frames), detector

    def extra_repr(self) -> str:
        return f"algorithm={self.algorithm!r}, reference={self.reference}, postfilter={self.postfilter}"

    def _enhance(self, mic: Tensor, feed: Tensor, state: EnhancerState | None) -> tuple[Tensor, EnhancerState]:
        """Enhance one or more frames of (..., M, freq, frame) and (..., L, freq, frame)."""
        mics = mic.shape[-3]
        (cancelled, corrected, alignment), of_front_end = self.front_end(mic, feed, state and state.front_end)
        heard, steady, quick = [x.select(-3, self.reference) for x in (mic, cancelled, corrected)]
        (mask, blend), of_detector = self.detector.stream(
            heard, steady, quick, alignment.feed, state and state.detector
        )
        (without_echo,) = blended(mic, cancelled, corrected, blend, alignment.found)
        combined, of_array = None, None
        if mics > 1:
            combined, of_array = combine(without_echo, mask, self.algorithm, self.reference, state and state.array)
        output = postfiltered(without_echo.select(-3, self.reference), combined, mask, self.algorithm, self.postfilter)
        return output, EnhancerState(of_front_end, of_detector, of_array)

    def forward(self, mic: Tensor, feed: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.stream(*((mic, feed) if lengths is None else within_lengths(lengths, mic, feed)))[0]

    def stream(self, mic: Tensor, feed: Tensor, state: Any = None, final: bool = False) -> tuple[Tensor, Any]:
        """No frame waits for later ones, so `final` changes nothing."""
        feed, (mics, _, frames) = checked_feed(mic, feed), mic.shape[-3:]
        if not self.reference < mics <= MOST_MICS:
            expected = f"{self.reference + 1} to {MOST_MICS} microphones"
            raise ValueError(f"mic: expected {expected} in the shape (..., mic, sample), found {mics}")
        state = None if state is AFTER_SILENCE else state
        if feed.shape[:-3] != mic.shape[:-3]:
            batch = check_batches({"mic": mic.shape[:-3], "loudspeaker": feed.shape[:-3]})
            mic, feed = [x.expand(*batch, -1, -1, -1) for x in (mic, feed)]
        if frames == 0:
            return mic.select(-3, self.reference), state
        if not isinstance(frames, int) or frames <= _FRAMES_AT_ONCE:
            return self._enhance(mic, feed, state)
        outputs = []
        for blocks in zip(mic.split(_FRAMES_AT_ONCE, -1), feed.split(_FRAMES_AT_ONCE, -1), strict=True):
            output, state = self._enhance(*blocks, state)
            outputs.append(output)
        return torch.cat(outputs, -1), state


class Enhancer(WaveformFilter):
    """Remove echo and noise from live audio, given only the microphones and the loudspeakers' feeds.

    It finds the echo's delay, cancels the echo with an `EchoCanceller`, gets masks from the `Detector`, combines the
    microphones with the paper's filter, and suppresses what is left. It looks less than 40 ms ahead. `forward`,
    `stream` and `step` are those of a `WaveformFilter`, and take the microphones (..., M, sample), with M from 1 to 8,
    and the feeds (..., L, sample) or None. Its parameters are the detector's, and gradients reach them through all
    stages; run it under `torch.no_grad()` unless you train it.

    Args:
        sample_rate: of both inputs, from 8,000 to 192,000 Hz. All bins are cancelled, and those above 8 kHz take their
            mask from the octave below.
        algorithm: the filter over several microphones, "mwf_ext" or "geic_gevd".
        reference: the microphone whose speech is estimated.
        postfilter: the exponent of the final gain. 0 switches it off, and more than 1 costs more of the talker.
        past_frames: of the canceller, 12.5 ms each. Raise it in a very reverberant room.
        detector: by default, one with the weights that ship with the package.
    """

    def __init__(
        self,
        sample_rate: int = 16000,
        *,
        algorithm: Algorithm = "mwf_ext",
        reference: int = 0,
        postfilter: float = 1.0,
        past_frames: int = PAST_FRAMES,
        detector: Detector | None = None,
    ) -> None:
        check_integer("sample_rate", sample_rate, 8000, 192000)
        check_integer("reference", reference, 0, MOST_MICS - 1)
        check_integer("past_frames", past_frames, SLACK, why=" (the echo may begin that late)")
        if algorithm not in ("mwf_ext", "geic_gevd"):
            raise ValueError(f"algorithm must be 'mwf_ext' or 'geic_gevd', found {algorithm!r}")
        if not 0 <= postfilter < math.inf:
            raise ValueError(f"postfilter must be finite and at least 0, found {postfilter}")
        stages = SpectralEnhancer(algorithm, reference, postfilter, past_frames, detector or Detector())
        n_fft, hop = framing(sample_rate)
        super().__init__(cast(MWFExt, stages), n_fft=n_fft, hop=hop)
        self.sample_rate = sample_rate

    @property
    def detector(self) -> Detector:
        """The network, for saving its weights or freezing them."""
        return cast(SpectralEnhancer, self.filter).detector
