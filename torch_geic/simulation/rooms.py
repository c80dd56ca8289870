"""Each scene's room: where its sources stand, and their responses at the microphones."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_geic.errors import InputError
from torch_geic.precision import has_double
from torch_geic.settings.feasibility import MEASURED_LEAD
from torch_geic.settings.reverberation import SPEED_OF_SOUND
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.cache import decode, remembered
from torch_geic.simulation.draws import Aspect, Batch
from torch_geic.simulation.filtering import highpass
from torch_geic.simulation.responses import room_responses

OVERSAMPLING = 32  # for the arrival times in a measured response


@dataclass(frozen=True)
class Rooms:
    """The sources are the talker, the noise, the loudspeakers, and those again after a path change."""

    responses: Tensor  # (scene, source, mic, tap)
    delays: Tensor  # (scene, mic): the talker's plane wave arrives this many samples after it does at the reference
    sources: Tensor | None = None  # (scene, source, 3)
    mics: Tensor | None = None  # (scene, mic, 3)


def make_rooms(settings: SceneSettings, batch: Batch) -> Rooms:
    room = settings.room
    if room.backend == "measured":
        return _measured_rooms(settings, batch)
    streams = zip(batch.streams(Aspect.PLACES), batch.streams(Aspect.MOVE), strict=True)
    sources = np.stack([_place_sources(settings, *rngs) for rngs in streams])
    mics = np.array(settings.array.points)
    responses = room_responses(
        room.size,
        sources,
        mics,
        reflection=settings._reflection,
        taps=settings.num_taps,
        sample_rate=settings.sample_rate,
        randomisation=room.randomisation,
        seed=[rng.integers(1 << 63) for rng in batch.streams(Aspect.IMAGES)],
        backend=room.backend,
        device=batch.device if has_double(batch.device) else "cpu",
        dtype=torch.float64,  # so that the order of the sums, which the batch decides, is lost in the rounding
    )
    # All images are positive, so in a long response they pile up near 0 Hz, where no real source radiates.
    if room.highpass and responses.shape[-1] * room.highpass > settings.sample_rate:
        responses = highpass(responses, room.highpass / settings.sample_rate)
    direction = sources[:, 0] - settings.array.centroid
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True).clip(1e-9)  # a talker amid the array has none
    delays = direction @ (mics[settings.reference] - mics).T * settings.sample_rate / SPEED_OF_SOUND
    positions = batch.tensor(sources), batch.tensor(mics).repeat(len(sources), 1, 1)
    return Rooms(responses.to(batch.dtype).to(batch.device), batch.tensor(delays), *positions)


def _place_sources(settings: SceneSettings, rng: np.random.Generator, move_rng: np.random.Generator) -> np.ndarray:
    """`(source, 3)`. The talker's angle is drawn first, so it does not depend on the number of loudspeakers."""
    given, count = settings.sources, 2 + settings.loudspeakers
    turns = rng.random() + np.append(0, 1 + rng.permutation(count - 1)) / count
    places = settings.array.centroid + given.distance * _horizontal(turns)
    for source, point in enumerate((given.talker, given.noise, *(given.loudspeakers or ()))):
        if point is not None:
            places[source] = point
    if settings.path_change is None:
        return places
    return np.concatenate([places, places[2:] + given.move * _horizontal(move_rng.random(settings.loudspeakers))])


def _horizontal(turns: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns), np.zeros_like(turns)], axis=-1)


def _measured_rooms(settings: SceneSettings, batch: Batch) -> Rooms:
    """Each scene takes one room, a run of neighbouring channels, and a position of its own for each source."""
    rooms, rate, taps = settings._measured_rooms, settings.sample_rate, settings.num_taps
    responses = np.zeros((len(batch.indices), settings._num_positions, settings.num_mics, taps), np.float32)
    delays = np.zeros((len(batch.indices), settings.num_mics))
    for scene, rng in enumerate(batch.streams(Aspect.PLACES)):
        room = rooms[int(rng.random() * len(rooms))]
        channels = (int(rng.random() * room.channels) + np.arange(settings.num_mics)) % room.channels
        for source, choice in enumerate(rng.permutation(len(room.files))[: settings._num_positions]):
            response = remembered(room.files[choice], rate, _trim_lead_in)[channels]
            if (latest := _onsets(response).max()) >= taps:
                raise InputError(f"room.taps={taps}: the direct path in {room.files[choice]} comes at tap {latest}")
            responses[scene, source, :, : response.shape[1]] = response[:, :taps]
            if source == 0:
                delays[scene] = _arrival_times(response)
    return Rooms(batch.tensor(responses), batch.tensor(delays - delays[:, [settings.reference]]))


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
