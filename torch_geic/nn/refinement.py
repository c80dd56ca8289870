"""The refinement of a VAD's labels as a module."""

from torch import Tensor

from torch_geic.functional.checks import check_integer
from torch_geic.functional.refinement import RefinedMasks, refine_masks
from torch_geic.nn.scripting import Unscriptable


class RefineMasks(Unscriptable):
    """Turns labels that may be wrong into the masks of a filter; see `functional.refine_masks`.

    It has no parameters, and needs the whole signal. `MWFExt` and `GEICGEVD` take both masks, and `GEIC` the second.

    Args:
        past_frames: earlier frames of each feed that the echo is cancelled with, as in the filter that follows.
    """

    def __init__(self, past_frames: int = 0) -> None:
        super().__init__()
        check_integer("past_frames", past_frames, 0)
        self.past_frames = past_frames

    def extra_repr(self) -> str:
        return f"past_frames={self.past_frames}"

    def forward(
        self, mic: Tensor, loudspeaker: Tensor | None, speech: Tensor, lengths: Tensor | None = None
    ) -> RefinedMasks:
        """The mixture's mask and the interference's, each (..., freq, frame).

        Args:
            mic: (..., M, freq, frame), complex.
            loudspeaker: (..., L, freq, frame), or None for L = 0.
            speech: the labels, (..., freq or 1, frame), boolean or in [0, 1].
            lengths: (...), each item's number of frames. What lies beyond is ignored, and both masks are 0 there.
        """
        return refine_masks(mic, loudspeaker, speech, lengths, past_frames=self.past_frames)
