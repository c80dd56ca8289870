"""Removing echo and noise from real audio, with no oracle and no geometry.

The steps are `delay`, `cancellation`, `detection`, `array` and `postfilter`. Where a step has two forms, `live` is
causal and `ahead` looks seconds ahead. The ways in are `enhancer`, `call` and `files`.
"""

from torch_geic.enhancement.call import Call, CallStatus
from torch_geic.enhancement.cancellation.live import Cancellers
from torch_geic.enhancement.detection.network import Detector
from torch_geic.enhancement.enhancer import Enhancer, SpectralEnhancer
from torch_geic.enhancement.first_release import keep_old_places

__all__ = ["Call", "CallStatus", "Detector", "Enhancer"]

keep_old_places(
    detector={"Detector": Detector},
    enhancer={"Enhancer": Enhancer, "SpectralEnhancer": SpectralEnhancer},
    front_end={"FrontEnd": Cancellers},
)
