"""How what the GEIC is told of the talker differs from the truth."""

import numpy as np
import torch
from torch import Tensor

from torch_geic.functional.steering import delay_vector
from torch_geic.simulation.acoustics.images import Shoeboxes
from torch_geic.simulation.acoustics.rooms import plane_wave_delays
from torch_geic.simulation.sampling.draws import Aspect, Batch

_ONE_PLACE = 1e-6  # metres


def _first_twins(batch: Batch, rooms: Shoeboxes) -> np.ndarray:
    """For each microphone, the first that has the very same signal, (scene, mic).

    They must share their errors, or the GEIC would meet its constraint with their difference, which is silence.
    """
    are_twins = np.linalg.norm(rooms.mics[:, :, None] - rooms.mics[:, None], axis=-1) < _ONE_PLACE
    are_twins &= np.array([level is None for level in batch.values("sensor_noise_db")])[:, None, None]
    return (are_twins | np.eye(batch.settings.num_mics, dtype=bool)).argmax(-1)


def _delay_errors(batch: Batch, rooms: Shoeboxes, degrees: np.ndarray) -> np.ndarray:
    """What the plane wave's delays gain, (scene, mic), if the talker is taken to be so far round the array."""
    talker, centroid = rooms.sources[:, 0], rooms.mics.mean(1)
    x, y, z = (talker - centroid).T
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turned = np.stack([cos * x - sin * y, sin * x + cos * y, z], -1)
    wrong, true = [plane_wave_delays(batch.settings, centroid + to, rooms.mics) for to in (turned, talker - centroid)]
    return wrong - true


def draw_errors(batch: Batch, rooms: Shoeboxes | None) -> Tensor:
    """Each microphone's error against the reference's, (scene, mic, 3): in samples, in nepers and in radians."""
    settings, streams = batch.settings, batch.streams(Aspect.STEERING_ERROR)
    sides = np.array([1 if rng.random() < 0.5 else -1 for rng in streams])
    normal = np.stack([rng.standard_normal((settings.num_mics, 2)) for rng in streams])
    degrees, gain_db, phase = [np.array(batch.values(f"steering_error.{x}")) for x in ("degrees", "gain_db", "phase")]
    errors = np.zeros((*normal.shape[:2], 3))
    if rooms is not None:
        errors[..., 0] = _delay_errors(batch, rooms, sides * degrees)
    errors[..., 1:] = normal * np.stack([gain_db * np.log(10) / 20, np.radians(phase)], -1)[:, None]
    if rooms is not None and settings.scene_version > 1:
        errors = np.take_along_axis(errors, _first_twins(batch, rooms)[..., None], 1)
    return batch.tensors(errors - errors[:, [settings.reference]])[0]


def as_factors(errors: Tensor, n_fft: int) -> Tensor:
    """What a steering vector is multiplied by, (scene, freq, mic)."""
    delay, gain, phase = errors.unbind(-1)
    return delay_vector(delay, n_fft) * torch.polar(gain.exp(), phase).unsqueeze(-2)
