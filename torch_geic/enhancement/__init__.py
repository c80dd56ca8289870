"""Removing echo and noise from real audio, with no oracle and no geometry.

The steps are `delay`, `cancellation`, `detection`, `array` and `postfilter`. Where a step has two forms, `live` is
causal and `ahead` looks seconds ahead. `chain` joins the live forms, and `accidents` guards them. The ways in are
`enhancer`, `call` and `files`.
"""

from torch_geic.enhancement.call import Call, CallStatus
from torch_geic.enhancement.detection.network import Detector
from torch_geic.enhancement.enhancer import Enhancer

__all__ = ["Call", "CallStatus", "Detector", "Enhancer"]
