"""From settings to scenes: the sources played through their rooms, at the set levels."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.errors import InputError
from torch_geic.precision import without_autocast
from torch_geic.settings.hardware import HardwareSettings
from torch_geic.settings.nonlinearities import Clipping, Cubic, Polynomial, Sigmoid
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation import hardware
from torch_geic.simulation.activity import Schedule, make_schedules
from torch_geic.simulation.draws import Aspect, Batch
from torch_geic.simulation.filtering import convolve
from torch_geic.simulation.responses import check_dtype
from torch_geic.simulation.rooms import make_rooms
from torch_geic.simulation.scenes import ECHO_PATHS, Scenes
from torch_geic.simulation.sources import noise_material, speech_material
from torch_geic.simulation.variation import draw_settings

CPU_GROUP = 1 << 19  # samples per channel that a CPU works on at once; more fall out of its caches


@torch.no_grad()
@without_autocast
def simulate(
    settings: SceneSettings,
    indices: Sequence[int],
    *,
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float32,
) -> Scenes:
    """Simulate the scenes with the given indices.

    A scene depends, up to rounding, only on the settings and its index. No global random state is used or changed.
    While they are on, each loudspeaker feed and the speech at the reference microphone have an RMS of 1.
    """
    check_dtype(dtype)
    batch = Batch(settings.seed, _check_indices(indices), torch.device(device), dtype)
    return _varied_scenes(settings, batch) if settings.vary else _scenes(settings, batch)


def _varied_scenes(settings: SceneSettings, batch: Batch) -> Scenes:
    """Each scene has settings of its own, so they are made one by one."""
    drawn, taps = tuple(draw_settings(settings, index) for index in batch.indices), settings.num_taps
    parts = []
    for index, values in zip(batch.indices, drawn, strict=True):
        try:
            own = settings._with(values)
        except InputError as error:
            raise InputError(f"vary: the values drawn for scene {index} do not go together: {error}") from None
        scene = _scenes(own, replace(batch, indices=(index,)))
        parts.append(replace(scene, responses=pad(scene.responses, (0, taps - scene.responses.shape[-1]))))
    tensors = [name for name, value in vars(parts[0]).items() if isinstance(value, Tensor)]
    joined: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in tensors}
    echo = {path: torch.cat([part.echo[path] for part in parts]) for path in ECHO_PATHS}
    return replace(parts[0], indices=tuple(batch.indices), settings=settings, echo=echo, drawn=drawn, **joined)


def _scenes(settings: SceneSettings, batch: Batch) -> Scenes:
    rooms, device, dtype = make_rooms(settings, batch), batch.device, batch.dtype
    count, mics, samples = len(batch.indices), settings.num_mics, settings.num_samples

    def zeros(*channels: int, dtype: torch.dtype = dtype) -> Tensor:
        return torch.zeros(count, *channels, samples, device=device, dtype=dtype)

    scenes = Scenes(
        indices=tuple(batch.indices),
        settings=settings,
        speech=zeros(mics),
        noise=zeros(mics),
        loudspeaker=zeros(settings.loudspeakers),
        echo={path: zeros(mics) for path in ECHO_PATHS},
        speech_active=zeros(dtype=torch.bool),
        echo_active=zeros(dtype=torch.bool),
        responses=rooms.responses,
        talker_delays=rooms.delays,
        source_positions=rooms.sources,
        mic_positions=rooms.mics,
    )
    step = max(1, CPU_GROUP // samples) if batch.device.type == "cpu" else count
    for start in range(0, count, step):
        rows = slice(start, start + step)
        _fill(scenes, rows, replace(batch, indices=batch.indices[rows]))
        _gate_and_clip(scenes, rows)
    return scenes


def scene_bytes(settings: SceneSettings) -> int:
    """An upper estimate of the peak memory that each scene adds to `simulate` in single precision.

    It holds where a whole batch is worked on at once, as on a GPU; a CPU needs less. The caches of decoded audio and
    babble and the image method's chunks do not grow with the batch, and are not counted.
    """
    mics, feeds, taps = settings.num_mics, settings.loudspeakers, settings.num_taps
    results = (4 * mics + feeds + 1) * settings.num_samples
    padded = settings.num_samples + 2 * taps
    working = 9 * mics * padded + 16 * (1 + feeds) * (padded - settings._onset)
    if settings.vary or settings.hardware != HardwareSettings():
        working += results + 32 * mics * padded  # a second copy, and an oversampled echo
    responses = 10 * settings._num_positions * mics * taps
    return 4 * (results + working + responses)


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


def _fill(scenes: Scenes, rows: slice, batch: Batch) -> None:
    """Write the signals of some of the scenes. All but the noise are computed only from the onset on."""
    settings, responses = scenes.settings, scenes.responses[rows]
    onset, reference = settings._onset, slice(settings.reference, settings.reference + 1)
    near, far = make_schedules(settings, batch)
    material = speech_material(settings, batch, max(near.samples_on, far.samples_on))

    speech = hardware.microphone_response(settings, batch, convolve(near.place(material[:, :1]), responses[:, :1]))
    scenes.speech[rows, :, onset:] = speech.mul_(_gain(near.power(speech[:, reference]), 0))
    scenes.speech_active[rows, onset:] = near.active

    noise = _steady_image(noise_material(settings, batch), responses[:, 1:2])
    if settings.sensor_noise_db is not None:
        noise *= _gain(near.power(noise[:, reference, onset:]), -settings.sensor_noise_db)
        noise += batch.white_noise(Aspect.SENSOR_NOISE, *noise.shape[1:])
    noise = hardware.microphone_response(settings, batch, noise)
    scenes.noise[rows] = noise.mul_(_gain(near.power(noise[:, reference, onset:]), -settings.snr_db))
    if settings.hardware.rumble_db is not None:
        rumble, level = hardware.rumble(settings, batch), settings.hardware.rumble_db - settings.snr_db
        scenes.noise[rows] += rumble * _gain(near.power(rumble[:, reference, onset:]), level)

    if not settings.loudspeakers:
        return
    feed = _feed(settings, batch, far, material[:, 1:])
    scenes.loudspeaker[rows, :, onset:] = feed
    scenes.echo_active[rows, onset:] = hardware.lag(settings, far.active)
    distorted = _distort(settings.nonlinearity, hardware.limit(settings, feed)) * far.active[:, None]
    for path, signal in {"linear": feed, "hammerstein": distorted}.items():
        echo = _echo(settings, hardware.loudspeaker_response(settings, batch, signal), responses[:, 2:])
        echo = hardware.microphone_response(settings, batch, hardware.add_movement(settings, batch, echo))
        echo *= _gain(far.power(echo[:, reference]), -settings.ser_db)
        scenes.echo[path][rows, :, onset:] = hardware.lag(settings, echo)


def _gate_and_clip(scenes: Scenes, rows: slice) -> None:
    """These act on the sum. Every component gets the same gain, so that the components still add up to it."""
    if scenes.settings.hardware.gate_db is None and scenes.settings.hardware.clip_db is None:
        return
    heard = scenes.speech[rows] + scenes.noise[rows] + scenes.echo["hammerstein"][rows]
    gain = hardware.microphone_gain(scenes.settings, heard)
    for component in (scenes.speech, scenes.noise, *scenes.echo.values()):
        component[rows] *= gain


def _gain(power: Tensor, decibels: float) -> Tensor:
    """The factor that brings a signal of this power to a level in dB. Silence stays silence."""
    return power.clamp(min=torch.finfo(power.dtype).tiny).rsqrt() * 10 ** (decibels / 20)


def _steady_image(signal: Tensor, responses: Tensor) -> Tensor:
    """Convolve a source that was on before the scene began, with the signal's end standing in for its past."""
    samples, past = signal.shape[-1], responses.shape[-1]
    looped = torch.cat([signal[..., samples - past % samples :], *[signal] * (past // samples + 1)], dim=-1)
    return convolve(looped, responses)[..., past:]


def _feed(settings: SceneSettings, batch: Batch, schedule: Schedule, speech: Tensor) -> Tensor:
    """Far-end speech and white noise, at unit RMS while on."""
    if settings.feed_noise_db is not None:
        speech = speech * _gain(speech.square().mean(-1, keepdim=True), -settings.feed_noise_db)
        speech += batch.white_noise(Aspect.FEED_NOISE, *speech.shape[1:])
    feed = schedule.place(speech)
    return feed.mul_(_gain(schedule.power(feed), 0))


def _distort(nonlinearity: Callable[[Tensor], Tensor], feed: Tensor) -> Tensor:
    """f(feed) with a peak of 1, so that its power cannot overflow."""
    if type(nonlinearity) in (Cubic, Polynomial, Clipping, Sigmoid):
        played = nonlinearity(feed)
    else:
        # Scene by scene and on a copy, in case the user's function normalises its input or works in place.
        played = torch.stack([_check_output(nonlinearity, scene, nonlinearity(scene.clone())) for scene in feed])
    return played / played.abs().amax((1, 2), keepdim=True)


def _check_output(nonlinearity: Callable[[Tensor], Tensor], feed: Tensor, output: object) -> Tensor:
    name = f"nonlinearity={getattr(nonlinearity, '__name__', type(nonlinearity).__name__)}"
    if not isinstance(output, Tensor) or output.is_complex():
        found = output.dtype if isinstance(output, Tensor) else type(output).__name__
        raise InputError(f"{name}: must return a real tensor, and returned {found}")
    if output.shape != feed.shape:
        raise InputError(f"{name}: must keep the shape {tuple(feed.shape)}, and returned {tuple(output.shape)}")
    output = output.to(feed)
    if not output.isfinite().all():
        raise InputError(f"{name}: returned NaN or infinite values")
    if not output.any():
        raise InputError(f"{name}: returned silence, which cannot be scaled to ser_db")
    return output


def _echo(settings: SceneSettings, played: Tensor, responses: Tensor) -> Tensor:
    echo = convolve(played, responses[:, : settings.loudspeakers])
    if settings.path_change is not None:
        change = round(settings.path_change * settings.num_samples) - settings._onset
        echo[..., change:] = convolve(played, responses[:, settings.loudspeakers :])[..., change:]
    return echo
