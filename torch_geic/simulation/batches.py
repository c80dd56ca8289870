"""Simulating any number of scenes, in the groups that suit the device."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_geic.common.precision import without_autocast
from torch_geic.errors import InputError
from torch_geic.settings.hardware import HardwareSettings
from torch_geic.settings.materials import WALLS
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.acoustics.images import BAND_TERMS, TERMS
from torch_geic.simulation.acoustics.microphones import with_microphones
from torch_geic.simulation.acoustics.responses import check_dtype
from torch_geic.simulation.acoustics.rooms import image_elements
from torch_geic.simulation.acoustics.tensors import first_tensor
from torch_geic.simulation.acoustics.walking import WAYPOINTS_AT_ONCE
from torch_geic.simulation.mixing import mix
from torch_geic.simulation.sampling.draws import Batch
from torch_geic.simulation.sampling.variation import draw_settings, with_drawn
from torch_geic.simulation.scenes import Scenes

CPU_GROUP = 640_000  # samples per channel that a CPU works on at once; more fall out of its caches
_HOST_COPIES = 5  # of what is uploaded: as read, stacked, packed, and pinned in a block of up to twice its size


@without_autocast
def simulate(
    settings: SceneSettings,
    indices: Sequence[int],
    *,
    mic_positions: Tensor | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float32,
) -> Scenes:
    """Simulate the scenes with the given indices.

    A scene depends, up to rounding, only on the settings and its index. No global random state is used or changed.
    While they are on, each loudspeaker feed and the speech at the reference microphone have an RMS of 1.

    Gradients reach `mic_positions`, and the parameters of `settings.nonlinearity`.

    Args:
        mic_positions: `(mic, 3)` or `(scene, mic, 3)`, in metres. The scenes are those of `array.positions` with these
            values, so a source without a position of its own moves with the array's centroid. The values are read
            once, to check them and to plan the rooms.
        device: by default that of `mic_positions`, or else the CPU.
    """
    check_dtype(dtype)
    indices = _check_indices(indices)
    drawn = tuple(draw_settings(settings, index) for index in indices) if settings.vary else ()
    each = [with_drawn(settings, *pair) for pair in zip(indices, drawn, strict=False)] or [settings] * len(indices)
    if device is None:
        device = getattr(first_tensor(mic_positions), "device", "cpu")
    batch = Batch(settings, each, indices, torch.device(device), dtype)
    if mic_positions is not None:
        batch = with_microphones(batch, mic_positions)
    step = _group_size(batch)
    if step >= len(batch):
        return replace(mix(batch), drawn=drawn)
    groups = (mix(batch[start : start + step]) for start in range(0, len(batch), step))
    return replace(_joined(groups, len(batch)), indices=indices, drawn=drawn)


def _group_size(batch: Batch) -> int:
    """A GPU takes all scenes at once. On a CPU, a scene that is made alone skips the faults that it has not drawn."""
    if batch.device.type != "cpu":
        return len(batch)
    return 1 if batch.settings.vary else max(1, CPU_GROUP // batch.settings.num_samples)


def _joined(groups: Iterable[Scenes], count: int) -> Scenes:
    """The tensors of so many scenes, filled group by group, so that no more than one group is held twice."""
    whole: dict[str, Any] = {}
    done = 0
    for group in groups:
        for name, x in (vars(group) | group.echo).items():
            if isinstance(x, Tensor):
                if not done:
                    whole[name] = x.new_empty(count, *x.shape[1:])
                whole[name][done : done + len(group)] = x
        done += len(group)
    echo = {path: whole.pop(path) for path in group.echo}
    return replace(group, echo=echo, **whole)


def scene_bytes(settings: SceneSettings) -> int:
    """An upper estimate of the peak memory that each scene adds to `simulate` in single precision.

    It holds where a whole batch is worked on at once, as on a GPU; a CPU needs less. The caches of decoded audio and
    babble do not grow with the batch, and are not counted.
    """
    mics, feeds, taps = settings.num_mics, settings.loudspeakers, settings.num_taps
    paths, padded = settings.num_positions * mics, settings.num_samples + 2 * taps
    results = (4 * mics + feeds + 1) * settings.num_samples + paths * taps
    working = 9 * mics * padded + 14 * (1 + feeds) * (padded - settings.first_sample)
    if any(key.startswith("hardware.") for key in settings.vary) or settings.hardware != HardwareSettings():
        working += 32 * mics * padded  # an oversampled echo
    if settings.interferers:
        working += (3 * mics + 14 * settings.interferers) * padded
    if settings.may_have("diffuse_share"):
        working += 5 * mics * padded
    if settings.may_have("sources.talker_speed"):
        paths = max(paths, WAYPOINTS_AT_ONCE * mics)
    is_banded = any(settings.room.materials) or any(f"room.{key}" in settings.vary for key in ("material", *WALLS))
    planes = sum(BAND_TERMS) if is_banded else TERMS
    # In double precision, and done before the signals.
    rooms = 2 * (10 * image_elements(planes, paths, taps) + 4 * planes * paths * taps)
    if settings.may_have("sources.talker_speed"):  # but a walk's rooms are made among them
        working += max((24 * mics + 8 * WAYPOINTS_AT_ONCE) * padded, rooms)
    return 4 * max(results + working + 10 * paths * taps, rooms)


def host_bytes(settings: SceneSettings) -> int:
    """An upper estimate of what each scene adds to the host's memory while `simulate` draws a batch for a GPU."""
    samples, mics = settings.num_samples, settings.num_mics
    spoken = (1 + settings.loudspeakers) * (samples - settings.first_sample) + settings.interferers * samples
    uploaded = 0 if settings.speech is None else spoken
    if settings.noise is not None:
        uploaded += (mics if settings.has_recorded_noise else 1) * samples
    if settings.room.backend != "torch":
        uploaded += 2 * settings.num_positions * mics * settings.num_taps
    drawn = (2 + settings.interferers + mics * settings.may_have("sources.talker_speed")) * samples
    return 4 * (_HOST_COPIES * uploaded + drawn)


def _check_indices(indices: Sequence[int]) -> tuple[int, ...]:
    try:
        checked = tuple(map(operator.index, indices))
    except TypeError:
        raise InputError(f"indices={indices!r}: must be a sequence of integers, such as range(8)") from None
    if not checked:
        raise InputError("indices: must name at least one scene")
    if min(checked) < 0:
        raise InputError(f"indices: must not be negative, found {min(checked)}")
    return checked
