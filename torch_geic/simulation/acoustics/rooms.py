"""Each scene's room: where its sources stand, and their responses at the microphones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.precision import has_double
from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.acoustics.directivity import mic_patterns, source_patterns
from torch_geic.simulation.acoustics.images import Shoeboxes, image_responses, responses_at_once
from torch_geic.simulation.acoustics.measured import measured_responses
from torch_geic.simulation.acoustics.placement import are_on_the_circle, place_sources
from torch_geic.simulation.acoustics.pyroom import pyroom_responses
from torch_geic.simulation.filtering import highpass
from torch_geic.simulation.sampling.draws import Aspect, Batch


def image_elements(planes: int, paths: int, taps: int) -> int:
    """For each room, in a working tensor of the image method on a GPU: about as many as its grid has."""
    return min(max(planes * paths * taps, 1 << 16), 1 << 20)


@dataclass(frozen=True)
class Rooms:
    """The sources are the talker, the noise, the loudspeakers, those again after a path change, and any interferers."""

    responses: Tensor  # (scene, source, mic, tap)
    delays: Tensor  # (scene, mic): the talker's plane wave arrives this many samples after it does at the reference
    sources: Tensor | None = None  # (scene, source, 3)
    mics: Tensor | None = None  # (scene, mic, 3)
    geometry: Shoeboxes | None = None


def make_rooms(batch: Batch) -> Rooms:
    """The responses are as long as the batch's longest."""
    settings = batch.settings
    if settings.room.backend == "measured":
        responses, arrivals = measured_responses(batch)
        on_device = batch.tensors(responses, arrivals - arrivals[:, [settings.reference]])
        return Rooms(on_device[0], on_device[1])
    moves = batch.streams(Aspect.MOVE) if settings.path_change else [None] * len(batch)
    rooms = Shoeboxes(
        size=np.array(batch.values("room.size"), float),
        sources=np.stack(list(map(place_sources, batch.each, batch.streams(Aspect.PLACES), moves))),
        mics=np.array(batch.values("array.points"), float),
        reflection=np.array(batch.values("wall_reflection"), float),
        seeds=np.array([rng.integers(1 << 63) for rng in batch.streams(Aspect.IMAGES)]),
        randomisation=settings.room.randomisation,
        taps=max(batch.values("num_taps")),
        sample_rate=settings.sample_rate,
    )
    if set(batch.values("sources.pattern")) != {"omni"}:
        rooms = replace(rooms, source_patterns=np.stack(list(map(source_patterns, batch.each, rooms.sources))))
    if set(batch.values("array.pattern")) != {"omni"}:
        rooms = replace(rooms, mic_patterns=np.stack(list(map(mic_patterns, batch.each))))
    if batch.mic_positions is None:
        delays = plane_wave_delays(batch.settings, rooms.sources[:, 0], rooms.mics)
        delays, sources, mics = batch.tensors(delays, rooms.sources, rooms.mics)
    else:
        sources, mics = _with_gradients(batch, rooms.sources, batch.mic_positions)
        delays = plane_wave_delays(batch.settings, sources[:, 0], mics)
        rooms = replace(rooms, tensors={"sources": sources, "mics": mics})
    return Rooms(simulated_responses(batch, rooms), delays, sources, mics, rooms)


def _with_gradients(batch: Batch, sources: np.ndarray, mics: Tensor) -> tuple[Tensor, Tensor]:
    """The positions of the sources and the microphones. A source on the circle moves with the array's centroid."""
    placed, follows = batch.tensors(sources, np.array(list(map(are_on_the_circle, batch.each))))
    mics = mics.to(placed)
    centroid = mics.mean(1, keepdim=True)
    return placed + follows.unsqueeze(-1) * (centroid - centroid.detach()), mics.clone()


def plane_wave_delays(settings: SceneSettings, talker: Any, mics: Any) -> Any:
    """The samples by which a plane wave from the talker lags the reference, (scene, mic).

    Args:
        talker, mics: (scene, 3) and (scene, mic, 3), both arrays or both tensors.
    """
    towards = talker[:, None] - mics.mean(1)[:, None]
    length = (towards**2).sum(-1).clip(1e-18) ** 0.5  # a talker amid the array has no direction
    further = (towards * (mics[:, settings.reference, None] - mics)).sum(-1) / length
    return further * settings.sample_rate / SPEED_OF_SOUND


def highpassed(batch: Batch, signal: Tensor) -> Tensor:
    """All images are positive, so in a long response they pile up near 0 Hz, where no real source radiates."""
    cutoff, rate = batch.settings.room.highpass, batch.settings.sample_rate
    if cutoff and any(is_long := [count * cutoff > rate for count in batch.values("num_taps")]):
        return batch.where(is_long, highpass(signal, cutoff / rate), signal)
    return signal


def simulated_responses(batch: Batch, rooms: Shoeboxes) -> Tensor:
    """The responses (scene, source, mic, tap), from delays in double precision.

    They are summed in that too, so that the order, which a GPU or the batch may decide, is lost in the rounding. Only
    the many planes of octave bands are left in the scenes' precision on a CPU, which sums them in a fixed order.
    """
    taps = batch.values("num_taps")
    wide = replace(batch, device=batch.device if has_double(batch.device) else torch.device("cpu"), dtype=torch.float64)

    def by_images(rooms: Shoeboxes) -> Tensor:
        if wide.device.type == "cpu":
            dtype = wide.dtype if rooms.walls is None else batch.dtype
            return image_responses(rooms, wide.device, dtype, in_double=True).to(wide.dtype)
        elements = image_elements(sum(rooms.terms), rooms.sources.shape[1] * rooms.mics.shape[1], rooms.taps)
        return responses_at_once(rooms, elements, wide.device, wide.dtype)

    if batch.settings.room.backend == "pyroomacoustics":
        own = [pyroom_responses(replace(rooms[k : k + 1], taps=count)) for k, count in enumerate(taps)]
        padded = [np.pad(x, [(0, 0)] * 3 + [(0, rooms.taps - x.shape[-1])]) for x in own]
        (responses,) = wide.tensors(np.concatenate(padded))
    elif any(is_banded := [any(materials) for materials in batch.values("room.materials")]):
        responses = by_images(replace(rooms, walls=np.array(batch.values("walls")).swapaxes(1, 2)))
        responses = responses if all(is_banded) else wide.where(is_banded, responses, by_images(rooms))
    else:
        responses = by_images(rooms)
    responses = highpassed(wide, responses)
    if min(taps) < rooms.taps:
        responses = responses * (torch.arange(rooms.taps, device=wide.device) < wide.column(taps).unsqueeze(-1))
    return responses.to(batch.dtype).to(batch.device).contiguous()
