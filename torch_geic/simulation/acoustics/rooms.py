"""Each scene's room: where its sources stand, and their responses at the microphones."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.precision import has_double
from torch_geic.errors import InputError
from torch_geic.settings.feasibility import MEASURED_LEAD
from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.acoustics.directivity import mic_patterns, source_patterns
from torch_geic.simulation.acoustics.images import Shoeboxes, image_responses, responses_at_once
from torch_geic.simulation.acoustics.pyroom import pyroom_responses
from torch_geic.simulation.cache import decode, remembered
from torch_geic.simulation.filtering import highpass
from torch_geic.simulation.sampling.draws import Aspect, Batch

IMAGE_ELEMENTS = 1 << 16  # for each room, in a working tensor of the image method on a GPU
OVERSAMPLING = 32  # for the arrival times in a measured response


@dataclass(frozen=True)
class Rooms:
    """The sources are the talker, the noise, the loudspeakers, and those again after a path change."""

    responses: Tensor  # (scene, source, mic, tap)
    delays: Tensor  # (scene, mic): the talker's plane wave arrives this many samples after it does at the reference
    sources: Tensor | None = None  # (scene, source, 3)
    mics: Tensor | None = None  # (scene, mic, 3)
    geometry: Shoeboxes | None = None


def make_rooms(batch: Batch) -> Rooms:
    """The responses are as long as the batch's longest."""
    settings = batch.settings
    if settings.room.backend == "measured":
        return _measured_rooms(batch)
    moves = batch.streams(Aspect.MOVE) if settings.path_change else [None] * len(batch)
    rooms = Shoeboxes(
        size=np.array(batch.values("room.size"), float),
        sources=np.stack(list(map(_place_sources, batch.each, batch.streams(Aspect.PLACES), moves))),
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
    delays, sources, mics = batch.tensors(plane_wave_delays(batch, rooms), rooms.sources, rooms.mics)
    return Rooms(simulated_responses(batch, rooms), delays, sources, mics, rooms)


def plane_wave_delays(batch: Batch, rooms: Shoeboxes, degrees: np.ndarray | float = 0.0) -> np.ndarray:
    """The samples by which a plane wave lags the reference, (scene, mic), from the talker or so far to one side."""
    x, y, z = (rooms.sources[:, 0] - np.array(batch.values("array.centroid"))).T
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    direction = np.stack([cos * x - sin * y, sin * x + cos * y, z], -1)
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True).clip(1e-9)  # a talker amid the array has none
    further = np.einsum("sx,smx->sm", direction, rooms.mics[:, [batch.settings.reference]] - rooms.mics)
    return further * rooms.sample_rate / SPEED_OF_SOUND


def highpassed(batch: Batch, signal: Tensor) -> Tensor:
    """All images are positive, so in a long response they pile up near 0 Hz, where no real source radiates."""
    cutoff, rate = batch.settings.room.highpass, batch.settings.sample_rate
    if cutoff and any(is_long := [count * cutoff > rate for count in batch.values("num_taps")]):
        return batch.where(is_long, highpass(signal, cutoff / rate), signal)
    return signal


def simulated_responses(batch: Batch, rooms: Shoeboxes) -> Tensor:
    """They are summed in double precision, so that the order, which the batch decides, is lost in the rounding."""
    taps = batch.values("num_taps")
    wide = replace(batch, device=batch.device if has_double(batch.device) else torch.device("cpu"), dtype=torch.float64)

    def by_images(rooms: Shoeboxes) -> Tensor:
        if wide.device.type == "cpu":
            return image_responses(rooms, wide.device, wide.dtype)
        return responses_at_once(rooms, IMAGE_ELEMENTS, wide.device, wide.dtype)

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


def _place_sources(
    settings: SceneSettings, rng: np.random.Generator, move_rng: np.random.Generator | None
) -> np.ndarray:
    """`(source, 3)`. The talker's angle is drawn first, so it does not depend on the number of loudspeakers."""
    given, count = settings.sources, 2 + settings.loudspeakers
    turns = rng.random() + np.append(0, 1 + rng.permutation(count - 1)) / count
    places = settings.array.centroid + given.distance * _horizontal(turns)
    for source, point in enumerate((given.talker, given.noise, *(given.loudspeakers or ()))):
        if point is not None:
            places[source] = point
    if move_rng is None:
        return places
    return np.concatenate([places, places[2:] + given.move * _horizontal(move_rng.random(settings.loudspeakers))])


def _horizontal(turns: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns), np.zeros_like(turns)], axis=-1)


def _measured_rooms(batch: Batch) -> Rooms:
    """Each scene takes one room, a run of neighbouring channels, and a position of its own for each source."""
    settings = batch.settings
    rooms, rate, taps = settings.measured_rooms, settings.sample_rate, settings.num_taps
    responses = np.zeros((len(batch), settings.num_positions, settings.num_mics, taps), np.float32)
    delays = np.zeros((len(batch), settings.num_mics))
    for scene, rng in enumerate(batch.streams(Aspect.PLACES)):
        room = rooms[int(rng.random() * len(rooms))]
        channels = (int(rng.random() * room.channels) + np.arange(settings.num_mics)) % room.channels
        for source, choice in enumerate(rng.permutation(len(room.files))[: settings.num_positions]):
            response = remembered(room.files[choice], rate, _trim_lead_in)[channels]
            if (latest := _onsets(response).max()) >= taps:
                raise InputError(f"room.taps={taps}: the direct path in {room.files[choice]} comes at tap {latest}")
            responses[scene, source, :, : response.shape[1]] = response[:, :taps]
            if source == 0:
                delays[scene] = _arrival_times(response)
    on_device = batch.tensors(responses, delays - delays[:, [settings.reference]])
    return Rooms(on_device[0], on_device[1])


def _onsets(response: np.ndarray) -> np.ndarray:
    """Where each channel first reaches 30 % of its peak. The peak itself can be a reflection."""
    return (abs(response) >= 0.3 * abs(response).max(-1, keepdims=True)).argmax(-1)


def _trim_lead_in(path: Path, rate: int) -> np.ndarray:
    """Cut all channels alike, which keeps the delays between them."""
    response = decode(path, rate)
    if not (live := response.any(-1)).all():
        raise InputError(f"{path}: channel {live.argmin()} is silent")
    lead = round(MEASURED_LEAD * rate)
    return np.pad(response, ((0, 0), (lead, 0)))[:, _onsets(response).min() :].copy()


def _arrival_times(response: np.ndarray) -> np.ndarray:
    """The time in samples of each channel's highest peak within two samples of its onset, by sinc interpolation."""
    times = []
    for channel, onset in zip(response, _onsets(response), strict=True):
        near = np.arange(max(onset - 16, 0), min(onset + 18, len(channel)))
        fine = onset + np.arange(-OVERSAMPLING, 2 * OVERSAMPLING + 1) / OVERSAMPLING
        times.append(fine[abs(np.sinc(fine[:, None] - near) @ channel[near]).argmax()])
    return np.array(times)
