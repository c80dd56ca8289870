"""What both forms of the array filter take from the detector."""

from torch import Tensor

PAUSES_IN_MIXTURE = 0.3  # the weight of a pause in the mixture's covariance, which then is never short of frames
_CLEAN_EXPONENTS = {"mwf_ext": 80, "geic_gevd": 6}  # the GEIC distorts more, so more passes it by


def unfiltered_share(mask: Tensor, algorithm: str) -> Tensor:
    """Where the detector hears nothing but the talker, a filter could only distort."""
    return mask ** _CLEAN_EXPONENTS[algorithm]
