"""A filter between an STFT and its inverse: waveforms in, a waveform out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.common.torch_internals import tree_map_only
from torch_geic.functional import num_frames
from torch_geic.functional.checks import check_batches, check_shape, within
from torch_geic.functional.fourier import (
    analyse,
    as_waveform,
    check_framing,
    end_padding,
    synthesise,
    whole_spectrum,
    whole_waveform,
    window_for,
)
from torch_geic.nn.base import AFTER_SILENCE, FilterState, append, finite_part, keep_from
from torch_geic.nn.estimators import Estimator, block_masks, whole_masks
from torch_geic.nn.filters import GEIC, GEICGEVD, MWFExt
from torch_geic.nn.scripting import Unscriptable


class WaveformState(NamedTuple):
    """All that a `WaveformFilter` remembers between blocks. Its size is bounded; its fields are not public."""

    held: list[Tensor]  # samples of the microphones and the feeds that later frames need
    tail: Tensor  # output that later frames add to
    received: int
    position: int  # the time of the tail's first sample
    filter: FilterState
    estimator: Any = None

    def detach(self) -> "WaveformState":
        """The same state without its history of gradients, for truncated backpropagation."""
        return tree_map_only(Tensor, Tensor.detach, self)

    def recovered(self) -> "WaveformState":
        """A state to go on with after a NaN or an infinity. Only what it has reached begins again."""
        # An enhancer has no state before its first whole frame.
        return tree_map_only(Tensor, finite_part, self._replace(filter=self.filter and self.filter.recovered()))


class StepState(NamedTuple):
    """The state of `WaveformFilter.step`: tensors of fixed shapes. Its fields are not public."""

    held: list[Tensor]
    tail: Tensor
    filter: FilterState
    estimator: Any

    def detach(self) -> "StepState":
        """The same state without its history of gradients, for truncated backpropagation."""
        return tree_map_only(Tensor, Tensor.detach, self)

    def recovered(self) -> "StepState":
        """A state to go on with after a NaN or an infinity. Only what it has reached begins again."""
        return tree_map_only(Tensor, finite_part, self._replace(filter=self.filter.recovered()))


class WaveformFilter(Unscriptable):
    """Run a filter on waveforms.

    Args:
        filter: an `MWFExt`, a `GEIC` or a `GEICGEVD`.
        estimator: optionally, a module or function from the spectra (mic, loudspeaker) to the filter's masks. If it
            has a parameter `lengths`, it gets each item's number of frames whenever `forward` gets `lengths`. In a
            stream it is called on each block's frames, so it must be causal. If it has memory, give it a method
            `stream(mic, loudspeaker, state) -> (masks, state)`, whose first state is None: streams then call that,
            and keep its state in theirs.
        n_fft, hop: as in `functional.stft`.

    Attributes:
        latency: the number of samples by which the output of `step` is late, n_fft − hop + future_frames·hop.
    """

    def __init__(
        self, filter: MWFExt | GEIC | GEICGEVD, estimator: Estimator | None = None, *, n_fft: int = 512, hop: int = 256
    ) -> None:
        super().__init__()
        check_framing(n_fft, hop)
        self.filter, self.estimator, self.n_fft, self.hop = filter, estimator, n_fft, hop

    def extra_repr(self) -> str:
        return f"n_fft={self.n_fft}, hop={self.hop}"

    @property
    def latency(self) -> int:
        return self.n_fft - self.hop + self.filter.future_frames * self.hop

    def _signals(self, mic: Tensor, loudspeaker: Tensor | None) -> list[Tensor]:
        check_shape("mic", mic, "mic", "sample")
        feed = mic.narrow(-2, 0, 0) if loudspeaker is None else loudspeaker
        check_shape("loudspeaker", feed, "loudspeaker", ("sample", mic.shape[-1]))
        return [as_waveform("mic", mic), as_waveform("loudspeaker", feed)]

    def forward(
        self, mic: Tensor, loudspeaker: Tensor | None, *inputs: Tensor, lengths: Tensor | None = None, **options: Any
    ) -> Tensor:
        """The filtered waveform, (..., sample), with the input's length and timing.

        Args:
            mic: (..., M, sample).
            loudspeaker: (..., L, sample), or None.
            inputs: the filter's arguments that the estimator does not make: masks of `functional.num_frames(sample)`
                frames, and the GEIC's RTF.
            lengths: (...), each item's number of samples. What lies beyond is ignored, and comes out as 0.
            options: the filter's keyword arguments.
        """
        signals = self._signals(mic, loudspeaker)
        if lengths is not None:
            batch = check_batches({"mic": signals[0].shape[:-2], "loudspeaker": signals[1].shape[:-2]})
            valid = within(lengths, batch, mic.shape[-1], "samples", mic.device)
            signals = [torch.where(valid, x, 0) for x in signals]
            options["lengths"] = num_frames(lengths, self.n_fft, self.hop)
        window = window_for(self.n_fft, signals[0])
        spectra = [whole_spectrum(x, window, self.hop) for x in signals]
        masks = whole_masks(self.estimator, spectra, options.get("lengths"))
        output = whole_waveform(self.filter(*spectra, *masks, *inputs, **options), mic.shape[-1], window, self.hop)
        return output if lengths is None else torch.where(valid.squeeze(-2), output, 0)

    def frames_in(self, samples: int, state: WaveformState | None = None, *, final: bool = False) -> int:
        """How many frames a next block of so many samples completes, which is how many its masks must have."""
        before = 0 if state is None else state.received
        after = num_frames(before + samples, self.n_fft, self.hop) if final else (before + samples) // self.hop
        return after - before // self.hop

    def stream(
        self,
        mic: Tensor,
        loudspeaker: Tensor | None,
        *inputs: Tensor,
        state: WaveformState | None = None,
        final: bool = False,
        **options: Any,
    ) -> tuple[Tensor, WaveformState]:
        """Filter the next block, of any number of samples. Returns the samples now finished, and the next state.

        The output lags by less than `n_fft` samples (plus the filter's `future_frames`), and `final=True` brings out
        the rest. The outputs, joined, equal `forward` on the whole. Masks need `frames_in` frames.
        """
        signals, overlap = self._signals(mic, loudspeaker), self.n_fft - self.hop
        if state is None:
            signals, received, position = [pad(x, (overlap, 0)) for x in signals], mic.shape[-1], -overlap
        elif state.position >= state.received:
            raise ValueError("this stream has ended with final=True; begin a new one with state=None")
        else:
            signals = [append(*parts) for parts in zip(("mic", "loudspeaker"), state.held, signals, strict=True)]
            received, position = state.received + mic.shape[-1], state.position
        if final:
            signals = [pad(x, (0, end_padding(received, self.n_fft, self.hop))) for x in signals]
        options |= {"state": None if state is None else state.filter, "final": final}
        finished, after = self._advance(signals, inputs, state, options)
        first, stop = [min(finished.shape[-1], max(0, time - position)) for time in (0, received)]
        output, position = finished.narrow(-1, first, stop - first), position + finished.shape[-1]
        return output, WaveformState(after.held, after.tail, received, position, after.filter, after.estimator)

    def step(
        self, mic: Tensor, loudspeaker: Tensor | None, *inputs: Tensor, state: StepState | None = None
    ) -> tuple[Tensor, StepState]:
        """Filter a block of a whole number of hops. Returns as many samples, `latency` late, and the next state.

        Without their first `latency` samples, the joined outputs equal `forward` on the whole. Masks need a frame for
        each hop. Unlike `stream`, this counts nothing in Python, so `deployment.StreamStep` can export it.
        """
        signals = self._signals(mic, loudspeaker)
        if mic.shape[-1] == 0 or mic.shape[-1] % self.hop:
            raise ValueError(
                f"mic: a step takes one or more whole hops of {self.hop} samples, found {mic.shape[-1]} samples; "
                "`stream` takes any number"
            )
        if state is None:
            signals = [pad(x, (self.n_fft - self.hop, 0)) for x in signals]
        else:
            signals = [append(*parts) for parts in zip(("mic", "loudspeaker"), state.held, signals, strict=True)]
        return self._advance(signals, inputs, state, {"state": AFTER_SILENCE if state is None else state.filter})

    def _advance(
        self,
        signals: list[Tensor],
        inputs: Sequence[Tensor],
        state: WaveformState | StepState | None,
        options: dict[str, Any],
    ) -> tuple[Tensor, StepState]:
        """Filter the whole frames of the held and the new samples. Returns the finished samples, and what to keep."""
        window, overlap = window_for(self.n_fft, signals[0]), self.n_fft - self.hop
        spectra = [analyse(x, window, self.hop) for x in signals]
        masks, memory = block_masks(self.estimator, spectra, None if state is None else state.estimator)
        arguments: list[Any] = [*spectra, *masks, *inputs]
        spectrum, filter_state = self.filter.stream(*arguments, **options)
        summed = synthesise(spectrum, window, self.hop)
        finished = summed.shape[-1] - overlap
        if state is not None:
            # Not `pad`, since a replayed step then keeps the zeros as a constant.
            summed = summed + torch.cat([state.tail, state.tail.new_zeros(*state.tail.shape[:-1], finished)], -1)
        held = [keep_from(x, spectra[0].shape[-1] * self.hop) for x in signals]
        return summed.narrow(-1, 0, finished), StepState(held, keep_from(summed, finished), filter_state, memory)
