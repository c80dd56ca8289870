"""The live chain as a module, with its checks and its stream."""

import math
import warnings
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor

from torch_geic.common.torch_internals import tree_leaves, tree_map_only
from torch_geic.enhancement.cancellation.live import PAST_FRAMES, Cancellers
from torch_geic.enhancement.chain import Chain, StepsState
from torch_geic.enhancement.delay.decision import EARLIEST_LAG, SLACK
from torch_geic.enhancement.detection.network import Detector
from torch_geic.enhancement.front_end import FrontEndState
from torch_geic.enhancement.grids import FRAME_RATE, MOST_MICS, framing
from torch_geic.functional.checks import check_batches, check_integer, has_readable_values
from torch_geic.functional.feed import padded
from torch_geic.nn.base import AFTER_SILENCE, append, keep_from
from torch_geic.nn.canceller import checked_feed, within_lengths
from torch_geic.nn.filters import MWFExt
from torch_geic.nn.scripting import Unscriptable
from torch_geic.nn.waveform import WaveformFilter

Algorithm = Literal["mwf_ext", "geic_gevd"]
MOST_MIC_DELAY = 1.0  # seconds
_FRAMES_AT_ONCE = 800  # so that the features of a long signal are never all in memory


class EnhancerState(NamedTuple):
    """All zeros is the start."""

    steps: StepsState
    waiting: Tensor | None  # the microphones' frames that `mic_delay` holds back
    unheard: int | None  # how many of the next outputs belong to the time before the stream began

    def recovered(self) -> "EnhancerState":
        """The network spreads a NaN over all bins, so each item of the batch that has one begins again."""
        items = self.steps.talking.numel()
        tensors = [x for x in tree_leaves(self) if isinstance(x, Tensor)]
        intact = torch.cat([x.isfinite().reshape(items, x.numel() // items) for x in tensors], 1).all(1, keepdim=True)
        return tree_map_only(Tensor, lambda x: x.reshape(items, x.numel() // items).where(intact, 0).view_as(x), self)


def late_feed_message(lag: float, future_frames: int) -> str:
    """For a search that has found the echo so many frames after the feed, which is below 0."""
    late = (future_frames - lag) / FRAME_RATE
    cure = late + SLACK / FRAME_RATE
    other = f", or hold the microphone back with mic_delay={cure:.2f}" if cure <= MOST_MIC_DELAY else ""
    problem = f"the feed comes about {1000 * late:.0f} ms after its echo, which then cannot be cancelled"
    return f"{problem}; hand it over sooner{other}"


class SpectralEnhancer(Unscriptable):
    """`Enhancer` between its STFT and the inverse. The microphones wait for `future_frames` more of the feed."""

    def __init__(
        self,
        algorithm: Algorithm,
        reference: int,
        postfilter: float,
        past_frames: int,
        future_frames: int,
        detector: Detector,
    ) -> None:
        super().__init__()
        self.algorithm, self.reference, self.postfilter = algorithm, reference, postfilter
        self.future_frames, self.front_end, self.detector = future_frames, Cancellers(past_frames), detector

    def extra_repr(self) -> str:
        return f"algorithm={self.algorithm!r}, reference={self.reference}, postfilter={self.postfilter}"

    def _in_blocks(self, mic: Tensor, feed: Tensor, state: StepsState | None) -> tuple[Tensor, StepsState]:
        chain = Chain(self.front_end, self.detector, self.reference, self.algorithm, self.postfilter)
        frames, outputs = mic.shape[-1], []
        if not isinstance(frames, int) or frames <= _FRAMES_AT_ONCE:
            return chain.enhance(mic, feed, state)
        for blocks in zip(mic.split(_FRAMES_AT_ONCE, -1), feed.split(_FRAMES_AT_ONCE, -1), strict=True):
            output, state = chain.enhance(*blocks, state)
            outputs.append(output)
        return torch.cat(outputs, -1), cast(StepsState, state)

    def _warn_of_a_late_feed(self, state: FrontEndState | None) -> None:
        if state is None or not has_readable_values(lags := state.delay.findings()[0]):
            return
        if (lag := min(lags.flatten().tolist(), default=0)) < EARLIEST_LAG:
            warnings.warn(late_feed_message(lag, self.future_frames), RuntimeWarning, stacklevel=2)

    def forward(self, mic: Tensor, feed: Tensor, lengths: Tensor | None = None) -> Tensor:
        spectra = (mic, feed) if lengths is None else within_lengths(lengths, mic, feed)
        return self.stream(*spectra, final=True)[0]

    def stream(self, mic: Tensor, feed: Tensor, state: Any = None, final: bool = False) -> tuple[Tensor, Any]:
        feed, mics = checked_feed(mic, feed), mic.shape[-3]
        if not self.reference < mics <= MOST_MICS:
            expected = f"{self.reference + 1} to {MOST_MICS} microphones"
            raise ValueError(f"mic: expected {expected} in the shape (..., mic, sample), found {mics}")
        if feed.shape[:-3] != mic.shape[:-3]:
            batch = check_batches({"mic": mic.shape[:-3], "loudspeaker": feed.shape[:-3]})
            mic, feed = [x.expand(*batch, -1, -1, -1) for x in (mic, feed)]
        if mic.shape[-1] == 0:
            return mic.select(-3, self.reference), None if state is AFTER_SILENCE else state
        if state is None or state is AFTER_SILENCE:
            steps, waiting, unheard = None, None, self.future_frames if state is None else 0
        else:
            steps, waiting, unheard = state
        if self.future_frames:
            mic = padded(mic, self.future_frames, 0) if waiting is None else append("mic", waiting, mic)
            feed = padded(feed, 0, self.future_frames * final)
            mic, waiting = mic.narrow(-1, 0, feed.shape[-1]), keep_from(mic, feed.shape[-1])
        output, steps = self._in_blocks(mic, feed, steps)
        if unheard:
            output, unheard = output[..., unheard:], max(0, unheard - output.shape[-1])
        self._warn_of_a_late_feed(steps.front_end)
        return output, EnhancerState(steps, waiting, unheard or None)


class Enhancer(WaveformFilter):
    """Remove echo and noise from live audio, given only the microphones and the loudspeakers' feeds.

    It finds the echo's delay, cancels the echo with an `EchoCanceller`, gets masks from the `Detector`, combines the
    microphones with the paper's filter, and suppresses what is left. It looks less than 40 ms ahead. `forward`,
    `stream` and `step` are those of a `WaveformFilter`, and take the microphones (..., M, sample), with M from 1 to 8,
    and the feeds (..., L, sample) or None. Its parameters are the detector's, and gradients reach them through all
    steps but the search for the delay. Run it under `torch.no_grad()` unless you train it, or use `Call`.

    Args:
        sample_rate: of both inputs, from 8,000 to 192,000 Hz. All bins are cancelled, and those above 8 kHz take their
            mask from the octave below.
        algorithm: the filter over several microphones, "mwf_ext" or "geic_gevd".
        reference: the microphone whose speech is estimated.
        postfilter: the exponent of the final gain. 0 switches it off, and more than 1 costs more of the talker.
        past_frames: of the canceller, 12.5 ms each. Raise it in a very reverberant room.
        detector: by default, one with the weights that ship with the package.
        mic_delay: the seconds for which the microphones wait, for a feed that comes after its echo. On a CPU, such a
            feed gets a `RuntimeWarning` that names the value to use. It is rounded up to frames, and adds to `latency`.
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
        mic_delay: float = 0.0,
    ) -> None:
        check_integer("sample_rate", sample_rate, 8000, 192000)
        check_integer("reference", reference, 0, MOST_MICS - 1)
        check_integer("past_frames", past_frames, SLACK, why=" (the echo may begin that late)")
        if algorithm not in ("mwf_ext", "geic_gevd"):
            raise ValueError(f"algorithm must be 'mwf_ext' or 'geic_gevd', found {algorithm!r}")
        if not 0 <= postfilter < math.inf:
            raise ValueError(f"postfilter must be finite and at least 0, found {postfilter}")
        if not 0 <= mic_delay <= MOST_MIC_DELAY:
            raise ValueError(f"mic_delay is in seconds, and must be from 0 to {MOST_MIC_DELAY:g}; found {mic_delay}")
        n_fft, hop = framing(sample_rate)
        waiting = math.ceil(round(mic_delay * sample_rate) / hop)
        stages = SpectralEnhancer(algorithm, reference, postfilter, past_frames, waiting, detector or Detector())
        super().__init__(cast(MWFExt, stages), n_fft=n_fft, hop=hop)
        self.sample_rate = sample_rate

    @property
    def detector(self) -> Detector:
        """The network, for saving its weights or freezing them."""
        return cast(SpectralEnhancer, self.filter).detector
