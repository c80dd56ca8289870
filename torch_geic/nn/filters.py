"""The paper's filters as modules on spectra."""

from collections.abc import Sequence

from torch import Tensor

from torch_geic.functional import gevd
from torch_geic.functional.checks import as_real, check_complex, check_integer, check_mics, check_mu
from torch_geic.functional.designs import design_geic, design_geic_gevd, design_geic_gevd_on, design_mwf_ext
from torch_geic.functional.modes import Decomposition
from torch_geic.functional.mwf import Method, check_method, design_options
from torch_geic.nn.base import FilterState, Problem, SpectralFilter
from torch_geic.nn.scripting import Unscriptable


def _count_mics(mic: Tensor, reference: int, rank: int = 1) -> int:
    check_complex("mic", mic, "mic", "freq", "frame")
    mics = mic.shape[-3]
    if mics == 0:
        raise ValueError(f"mic: expected at least one microphone, found shape {tuple(mic.shape)}")
    check_mics(mics, mics, reference, rank)
    return mics


class MWFExt(SpectralFilter):
    """The extended multichannel Wiener filter; see `functional.mwf_ext_weights`.

    Args:
        rank: the number of GEVD modes taken for speech.
        reference: the microphone whose speech is estimated.
        forgetting: None averages over the whole signal. λ in [0, 1) tracks causally, frame by frame.
        mu: the speech-distortion weight. Like `forgetting`, it may be a tensor or an `nn.Parameter` that broadcasts to
            (..., freq), whose range is then yours to keep. Both stay in single precision in a model cast to half.
        clamp, method: as in `functional.mwf_ext_weights`.
        past_frames, future_frames: further frames of each feed to use as channels; see `functional.stack_frames`.
        prior: in a tracked filter, hold the weights of those further frames near 0 until enough of the feed has been
            seen to estimate them. Without it they fit the talker for the first seconds. `start` turns it off.
        compiled: has no effect, since compiled kernels run by default; see `use_route`.
    """

    mu: float | Tensor

    def __init__(
        self,
        rank: int = 1,
        reference: int = 0,
        forgetting: float | Tensor | None = None,
        *,
        mu: float | Tensor = 1.0,
        clamp: bool = True,
        method: Method = "reduced",
        past_frames: int = 0,
        future_frames: int = 0,
        prior: bool = True,
        compiled: bool = False,
    ) -> None:
        super().__init__(reference, forgetting, past_frames, future_frames, prior, compiled)
        check_integer("rank", rank, 1)
        check_mu(mu)
        check_method(method)
        self.rank, self.clamp, self.method = rank, clamp, method
        self._keep("mu", mu)

    def _problem(self, mic: Tensor, mixture_mask: Tensor, interference_mask: Tensor) -> Problem:
        mics = _count_mics(mic, self.reference, self.rank)
        options = design_options(mics, self.rank, self.reference, self.clamp, self.method, mic.device)
        masks = {"mixture_mask": mixture_mask, "interference_mask": interference_mask}
        return Problem(design_mwf_ext, options, masks, {}, {"mu": as_real(self.mu, mic)})

    def forward(
        self,
        mic: Tensor,
        loudspeaker: Tensor | None,
        mixture_mask: Tensor,
        interference_mask: Tensor,
        lengths: Tensor | None = None,
        *,
        start: Sequence[Tensor] | None = None,
    ) -> Tensor:
        """Estimate the speech in the reference microphone, (..., freq, frame).

        Args:
            mic: (..., M, freq, frame), complex.
            loudspeaker: (..., L, freq, frame), or None for L = 0.
            mixture_mask: the time-frequency bins with speech, (..., freq or 1, frame), boolean or in [0, 1].
            interference_mask: those without.
            lengths: (...), each item's number of frames. What lies beyond is ignored, and comes out as 0.
            start: one matrix for each mask, for the paper's plain recursion; see `functional.tracked_covariance`.
        """
        return self._filter(self._problem(mic, mixture_mask, interference_mask), mic, loudspeaker, lengths, start)

    def stream(
        self,
        mic: Tensor,
        loudspeaker: Tensor | None,
        mixture_mask: Tensor,
        interference_mask: Tensor,
        state: FilterState | None = None,
        *,
        final: bool = False,
        start: Sequence[Tensor] | None = None,
    ) -> tuple[Tensor, FilterState]:
        """Filter the next block, of any number of frames. Returns its output and the state for the next call.

        The outputs, joined, equal `forward` on the whole. With `future_frames` they lag by so many frames, which
        `final=True` brings out. `start` counts in the first call, where `state` is None.
        """
        return self._stream(self._problem(mic, mixture_mask, interference_mask), mic, loudspeaker, state, final, start)


class _Canceller(SpectralFilter):
    def __init__(
        self,
        forgetting: float | Tensor | None = None,
        *,
        reference: int = 0,
        past_frames: int = 0,
        future_frames: int = 0,
        prior: bool = True,
        compiled: bool = False,
    ) -> None:
        super().__init__(reference, forgetting, past_frames, future_frames, prior, compiled)


class GEIC(_Canceller):
    """The generalised echo and interference canceller, steered by a given RTF; see `functional.geic_weights`.

    The options are those of `MWFExt`. `reference` is the microphone passed on until the mask has selected something.
    """

    def _problem(self, mic: Tensor, mask: Tensor, rtf: Tensor) -> Problem:
        mics = _count_mics(mic, self.reference)
        check_complex("rtf", rtf, ("freq", mic.shape[-2]), ("mic", mics), like=mic)
        return Problem(design_geic, {"reference": self.reference}, {"mask": mask}, {"rtf": rtf}, {})

    def forward(
        self,
        mic: Tensor,
        loudspeaker: Tensor | None,
        mask: Tensor,
        rtf: Tensor,
        lengths: Tensor | None = None,
        *,
        start: Sequence[Tensor] | None = None,
    ) -> Tensor:
        """Pass the talker undistorted and remove as much else as can be, (..., freq, frame).

        Args:
            mask: the time-frequency bins to adapt on, ideally those with echo alone, (..., freq or 1, frame).
            rtf: (..., freq, M): the talker's relative transfer function, or a `functional.steering_vector`.
            mic, loudspeaker, lengths, start: as in `MWFExt.forward`.
        """
        return self._filter(self._problem(mic, mask, rtf), mic, loudspeaker, lengths, start)

    def stream(
        self,
        mic: Tensor,
        loudspeaker: Tensor | None,
        mask: Tensor,
        rtf: Tensor,
        state: FilterState | None = None,
        *,
        final: bool = False,
        start: Sequence[Tensor] | None = None,
    ) -> tuple[Tensor, FilterState]:
        """Filter the next block; see `MWFExt.stream`."""
        return self._stream(self._problem(mic, mask, rtf), mic, loudspeaker, state, final, start)


class GEICGEVD(_Canceller):
    """The GEIC, steered by the RTF that the GEVD estimates; see `functional.geic_gevd_weights`.

    The options are those of `MWFExt`.
    """

    def _problem(self, mic: Tensor, mixture_mask: Tensor, interference_mask: Tensor, mask: Tensor | None) -> Problem:
        options = {"mics": _count_mics(mic, self.reference), "reference": self.reference}
        masks = {"mixture_mask": mixture_mask, "interference_mask": interference_mask}
        if mask is None:
            return Problem(design_geic_gevd, options, masks, {}, {})
        return Problem(design_geic_gevd_on, options, {**masks, "mask": mask}, {}, {})

    def forward(
        self,
        mic: Tensor,
        loudspeaker: Tensor | None,
        mixture_mask: Tensor,
        interference_mask: Tensor,
        lengths: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        start: Sequence[Tensor] | None = None,
    ) -> Tensor:
        """As `MWFExt.forward`. `mask` selects the bins whose output power is minimised; by default `mixture_mask`."""
        problem = self._problem(mic, mixture_mask, interference_mask, mask)
        return self._filter(problem, mic, loudspeaker, lengths, start)

    def stream(
        self,
        mic: Tensor,
        loudspeaker: Tensor | None,
        mixture_mask: Tensor,
        interference_mask: Tensor,
        state: FilterState | None = None,
        *,
        mask: Tensor | None = None,
        final: bool = False,
        start: Sequence[Tensor] | None = None,
    ) -> tuple[Tensor, FilterState]:
        """Filter the next block; see `MWFExt.stream`."""
        problem = self._problem(mic, mixture_mask, interference_mask, mask)
        return self._stream(problem, mic, loudspeaker, state, final, start)


class GEVD(Unscriptable):
    """`functional.gevd` as a module."""

    def forward(self, a: Tensor, b: Tensor) -> Decomposition:
        """The ratios (..., n), descending, and Q (..., n, n), with a = Q diag(ratios) Qᴴ and b = QQᴴ."""
        return gevd(a, b)
