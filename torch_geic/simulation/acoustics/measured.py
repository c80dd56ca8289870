"""Responses that were measured in real rooms."""

from pathlib import Path

import numpy as np
import torch

from torch_geic.audio import read_audio, resample
from torch_geic.audio.corpus import Position
from torch_geic.audio.finding import ARRAY_SUFFIXES
from torch_geic.audio.response_files import read_responses
from torch_geic.common.torch_internals import unset_fake_temporarily
from torch_geic.errors import InputError
from torch_geic.settings.feasibility import MEASURED_LEAD
from torch_geic.simulation.cache import remembered
from torch_geic.simulation.sampling.channels import neighbouring_channels
from torch_geic.simulation.sampling.draws import Aspect, Batch

OVERSAMPLING = 32  # for the arrival times
_DEAD_DB = 60  # a channel so far below a position's strongest is taken for a dead microphone


def measured_responses(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """Each scene takes one room, a run of neighbouring channels, and a position of its own for each source.

    Returns:
        The responses (scene, source, mic, tap), and the talker's arrival times in samples, (scene, mic).
    """
    settings = batch.settings
    rooms, taps = settings.room_survey.rooms, settings.num_taps
    responses = np.zeros((len(batch), settings.num_positions, settings.num_mics, taps), np.float32)
    arrivals = np.zeros((len(batch), settings.num_mics))
    for scene, (index, rng) in enumerate(zip(batch.indices, batch.streams(Aspect.PLACES), strict=True)):
        room = rooms[int(rng.random(2)[0] * len(rooms))]  # the second number chooses the channels
        channels = neighbouring_channels(settings, index, room.channels)
        for source, choice in enumerate(rng.permutation(len(room.positions))[: settings.num_positions]):
            position = room.positions[choice]
            response = _responses_at(position, channels, settings.sample_rate)
            if (latest := _onsets(response).max()) >= taps:
                raise InputError(f"room.taps={taps}: the direct path in {position.files[0]} comes at tap {latest}")
            responses[scene, source, :, : response.shape[1]] = response[:, :taps]
            if source == 0:
                arrivals[scene] = _arrival_times(response)
    return responses, arrivals


def _all_positions(path: Path) -> np.ndarray:
    return read_responses(path).samples


def _decode(path: Path, entry: int, file_rate: int, rate: int) -> np.ndarray:
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return read_audio(path, rate)[0].numpy()
    return resample(torch.tensor(remembered(path, _all_positions)[entry]), file_rate, rate).numpy()


def _responses_at(position: Position, channels: np.ndarray, rate: int) -> np.ndarray:
    """(mic, tap). The silence before the first arrival is cut from all channels alike, which keeps their delays."""
    with unset_fake_temporarily():
        each = [
            remembered(file, _decode, position.entry, file_rate, rate)
            for file, file_rate in zip(position.files, position.rates, strict=True)
        ]
    lead, longest = round(MEASURED_LEAD * rate), max(x.shape[1] for x in each)
    response = np.concatenate([np.pad(x, ((0, 0), (lead, longest - x.shape[1]))) for x in each])
    peaks = abs(response).max(-1)
    is_live = peaks > peaks.max() * 10 ** (-_DEAD_DB / 20)
    if not is_live[channels].all():
        dead = channels[is_live[channels].argmin()]
        file = position.files[np.searchsorted(np.cumsum([len(x) for x in each]), dead, "right")]
        raise InputError(f"{file}: channel {dead} is silent")
    return response[channels, _onsets(response)[is_live].min() - lead :]


def _onsets(response: np.ndarray) -> np.ndarray:
    """Where each channel first reaches 30 % of its peak. The peak itself can be a reflection."""
    size = abs(response)
    return (size >= 0.3 * size.max(-1, keepdims=True)).argmax(-1)


def _arrival_times(response: np.ndarray) -> np.ndarray:
    """The time in samples of each channel's highest peak within two samples of its onset, by sinc interpolation."""
    times = []
    for channel, onset in zip(response, _onsets(response), strict=True):
        near = np.arange(max(onset - 16, 0), min(onset + 18, len(channel)))
        fine = onset + np.arange(-OVERSAMPLING, 2 * OVERSAMPLING + 1) / OVERSAMPLING
        times.append(fine[abs(np.sinc(fine[:, None] - near) @ channel[near]).argmax()])
    return np.array(times)
