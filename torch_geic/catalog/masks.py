"""The named ways from a scene and a point's labels to the filters' masks."""

from typing import NamedTuple


class Masks(NamedTuple):
    """It is called as the user's own masks are, and so gets the labels and whatever else its parameters name."""

    target: str | None  # module:name of a function or a class. None is `vad.filter_masks`, for which kernels are fused
    settings: tuple[str, ...] = ()  # the sweep's settings with which a class is built, as keywords


MASKS = {
    "labels": Masks(None),
    "refined": Masks("torch_geic.vad.masks:refined_masks", ("past_frames",)),
    "ideal_ratio": Masks("torch_geic.vad.ratio_masks:ideal_ratio"),
    "network": Masks("torch_geic.vad.ratio_masks:NetworkMasks", ("sample_rate",)),
}
