"""Stateless steps on complex tensors. Leading dimensions broadcast; device and precision follow the input.

A waveform is `(..., channel, sample)`, and a spectrum `(..., channel, freq, frame)`. A mask is `(..., freq, frame)`, or
`(..., 1, frame)` for whole frames. A covariance is `(..., freq, C, C)`, of which only the lower triangle is read.
Weights are `(..., freq, C)`, and a relative transfer function is `(..., freq, M)`.
"""

from torch_geic.functional.cancellation import bussgang
from torch_geic.functional.covariances import covariance, tracked_covariance
from torch_geic.functional.feed import expand_feed, stack_frames
from torch_geic.functional.filtering import apply_tracked_weights, apply_weights, output_power
from torch_geic.functional.fourier import istft, num_frames, stft
from torch_geic.functional.geic import geic_gevd_weights, geic_parts, geic_weights
from torch_geic.functional.modes import gevd, rtf_gevd
from torch_geic.functional.mwf import mwf_ext_parts, mwf_ext_weights, speech_covariance
from torch_geic.functional.refinement import refine_masks
from torch_geic.functional.steering import griffiths_jim, steering_vector

__all__ = [
    "apply_tracked_weights",
    "apply_weights",
    "bussgang",
    "covariance",
    "expand_feed",
    "geic_gevd_weights",
    "geic_parts",
    "geic_weights",
    "gevd",
    "griffiths_jim",
    "istft",
    "mwf_ext_parts",
    "mwf_ext_weights",
    "num_frames",
    "output_power",
    "refine_masks",
    "rtf_gevd",
    "speech_covariance",
    "stack_frames",
    "steering_vector",
    "stft",
    "tracked_covariance",
]
