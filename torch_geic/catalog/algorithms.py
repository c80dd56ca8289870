"""The built-in algorithms."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple


class Algorithm(NamedTuple):
    label: str  # as readers see it
    summary: str
    design: Callable[[Any], Any]  # from an `experiments.evaluation.filters.Given` to the weights, in a formula
    # Whether it works only on what a canceller has left. `mode=model` then leaves out the linear echo, and with it the
    # need for double precision.
    cancels_first: bool = False
    knows_the_talker: bool = False  # whether it is given the talker's RTF or direction
    has_wiener: bool = True  # whether `rank`, `mu` and `clamp` act on it
    hears_the_feed: bool = True
    adapts: bool = True  # whether its weights depend on the masks


_cancelling = functools.partial(Algorithm, cancels_first=True)
_steered = functools.partial(_cancelling, knows_the_talker=True, has_wiener=False)
_fixed = functools.partial(Algorithm, has_wiener=False, hears_the_feed=False, adapts=False)
ALGORITHMS = {
    "geic": _steered("GEIC", "The GEIC with the true RTF.", lambda g: g.adapted.distortionless(g.rtf)),
    "geic_gj": _steered("GEIC_GJ", "The GEIC of Griffiths and Jim.", lambda g: g.adapted.distortionless(g.steering)),
    "geic_gevd": _cancelling(
        "GEIC_GEVD", "The GEIC with the RTF from the GEVD.", lambda g: g.geic_gevd(), has_wiener=False
    ),
    "mwf_ext": _cancelling("MWF_ext", "The extended multichannel Wiener filter.", lambda g: g.mwf(g.pair)),
    "mwf": Algorithm(
        "MWF", "The Wiener filter without the feed.", lambda g: g.mwf(g.uncancelled), hears_the_feed=False
    ),
    "aec": Algorithm("AEC", "One microphone's canceller.", lambda g: g.cancel(g.adapted.reference), has_wiener=False),
    "aec_nr": Algorithm("AEC→NR", "Cancellers, then the Wiener filter.", lambda g: g.cancel(g.wiener(g.cascaded))),
    "nr_aec": Algorithm("NR→AEC", "The Wiener filter, then a canceller.", lambda g: g.cancel(g.wiener(g.uncancelled))),
    "unprocessed": _fixed("unprocessed", "The microphone.", lambda g: g.uncancelled.extend(g.adapted.reference)),
}
PAPER_ALGORITHMS = ("geic", "geic_gj", "geic_gevd", "mwf_ext")
BASELINES = ("mwf", "aec", "aec_nr", "nr_aec")
