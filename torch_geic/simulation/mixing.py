"""From a batch's settings to its scenes: the sources played through their rooms, at the set levels.

A batch takes the same operations whatever its size. All but the noise is computed only from the settings' onset on.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.simulation.acoustics.diffuse import copy_shifts, diffuse_noise
from torch_geic.simulation.acoustics.rooms import make_rooms
from torch_geic.simulation.acoustics.walking import Walk
from torch_geic.simulation.devices import hardware
from torch_geic.simulation.devices.distortion import distort
from torch_geic.simulation.devices.steering_errors import draw_errors
from torch_geic.simulation.filtering import convolve
from torch_geic.simulation.sampling.draws import Aspect, Batch
from torch_geic.simulation.scenes import ECHO_PATHS, Scenes
from torch_geic.simulation.sources.activity import Schedule, make_schedules
from torch_geic.simulation.sources.babble import babble
from torch_geic.simulation.sources.noise import noise_stretches
from torch_geic.simulation.sources.speech import call_speech, interfering_speech


def mix(batch: Batch) -> Scenes:
    settings, rooms = batch.settings, make_rooms(batch)
    near, far = make_schedules(batch)
    microphones = hardware.Response(batch, "mic")
    of_talker, of_noise, of_loudspeakers, of_interferers = rooms.responses.tensor_split(
        [1, 2, settings.first_interferer], 1
    )
    near_speech, far_speech = call_speech(batch, *sorted([near.samples_on, far.samples_on])).tensor_split([1], 1)

    said = near.place(near_speech.narrow(-1, 0, near.samples_on))
    speech, standing, path = microphones(convolve(said, of_talker)), None, None
    if settings.may_have("sources.talker_speed") and rooms.geometry is not None:
        walk, standing = Walk(batch, rooms.geometry), speech
        path, walks = walk.path(), [speed > 0 for speed in batch.values("sources.talker_speed")]
        speech = batch.where(walks, microphones(walk.speech(said)), speech) if any(walks) else speech
    speech = speech * _gain(batch, _reference_power(batch, near, speech), [0])
    noise = _noise(batch, near, of_noise, microphones)
    if settings.interferers:
        others = microphones(convolve(interfering_speech(batch, near.on_host), of_interferers, looped=True))
        noise = noise.addcmul_(
            others, _gain(batch, _reference_power(batch, near, others), _below(batch.values("sir_db")))
        )
    if settings.loudspeakers:
        feed, lag = _feed(batch, far, far_speech), hardware.Lag(batch)
        echoes = [lag(echo) for echo in _echoes(batch, far, feed, of_loudspeakers, microphones)]
        echo_active = lag(far.active)
    else:
        feed, echoes = speech.narrow(1, 0, 0), [torch.zeros_like(speech) for _ in ECHO_PATHS]
        echo_active = torch.zeros_like(far.active)

    def whole(signal: Tensor) -> Tensor:
        return pad(signal, (settings.first_sample, 0)) if settings.first_sample else signal.contiguous()

    taps = rooms.responses.shape[-1]
    scenes = Scenes(
        indices=tuple(batch.indices),
        settings=settings,
        speech=whole(speech),
        noise=noise.contiguous(),
        loudspeaker=whole(feed),
        echo=dict(zip(ECHO_PATHS, map(whole, echoes), strict=True)),
        speech_active=whole(near.active.squeeze(1)),
        echo_active=whole(echo_active.squeeze(1)),
        responses=pad(rooms.responses, (0, settings.num_taps - taps)),
        talker_delays=rooms.delays,
        source_positions=rooms.sources,
        mic_positions=rooms.mics,
        talker_path=path,
        standing_speech=None if standing is None else whole(standing),
        steering_errors=draw_errors(batch, rooms.geometry) if settings.may_have("steering_error") else None,
    )
    return _gated_and_clipped(batch, scenes)


def _reference_power(batch: Batch, schedule: Schedule, signal: Tensor) -> Tensor:
    """The power at the reference microphone while one end is on. The signal may begin before the onset."""
    samples = schedule.active.shape[-1]
    return schedule.power(signal.narrow(1, batch.settings.reference, 1).narrow(-1, -samples, samples))


def _gain(batch: Batch, power: Tensor, decibels: Sequence[float]) -> Tensor:
    """The factor that brings a signal of this power to a level in dB, for each scene or all. Silence stays silence."""
    to_unit_power = power.clamp(min=torch.finfo(power.dtype).tiny).rsqrt()
    return to_unit_power * batch.amplitudes(decibels)


def _below(decibels: Sequence[float]) -> list[float]:
    return [-level for level in decibels]


def _noise_field(batch: Batch, near: Schedule, responses: Tensor) -> Tensor:
    """The noise at any level, (scene, mic, sample): a recording, or the noise source and its diffuse share."""
    settings, shares = batch.settings, batch.values("diffuse_share")
    shifts = copy_shifts(batch) if any(shares) else None
    if settings.noise is None:
        material, periods = babble(batch), None
    else:
        stretches, periods = noise_stretches(batch, near.on_host, shifts)
        (material,) = batch.tensors(stretches)
    if settings.has_recorded_noise:
        return material
    image = convolve(material, responses, looped=True)
    if shifts is None:
        return image
    diffuse, share = diffuse_noise(batch, material, shifts, periods), batch.column(shares)
    of_image, of_diffuse = [_gain(batch, _reference_power(batch, near, x), [0]) for x in (image, diffuse)]
    return (image * (of_image * (1 - share).sqrt())).addcmul_(diffuse, of_diffuse * share.sqrt())


def _noise(batch: Batch, near: Schedule, responses: Tensor, microphones: hardware.Response) -> Tensor:
    """That noise and the sensors' own at the set SNR, and any rumble."""
    image, levels = _noise_field(batch, near, responses), _below(batch.values("snr_db"))

    def with_sensor_noise(sensor_levels: list[float]) -> Tensor:
        gain = _gain(batch, _reference_power(batch, near, image), _below(sensor_levels))
        return batch.white_noise(Aspect.SENSOR_NOISE, *image.shape[1:]).addcmul_(image, gain)

    noise = microphones(batch.optional("sensor_noise_db", image, with_sensor_noise))
    noise = noise * _gain(batch, _reference_power(batch, near, noise), levels)

    def with_rumble(above_noise: list[float]) -> Tensor:
        rumble = hardware.rumble(batch)
        rumble_levels = list(map(sum, zip(levels, above_noise, strict=True)))
        return noise.addcmul(rumble, _gain(batch, _reference_power(batch, near, rumble), rumble_levels))

    return batch.optional("hardware.rumble_db", noise, with_rumble)


def _feed(batch: Batch, far: Schedule, speech: Tensor) -> Tensor:
    """Far-end speech and white noise, at unit RMS while on."""

    def with_noise(noise_levels: list[float]) -> Tensor:
        gain = _gain(batch, speech.square().mean(-1, keepdim=True), _below(noise_levels))
        return batch.white_noise(Aspect.FEED_NOISE, *speech.shape[1:]).addcmul_(speech, gain)

    feed = far.place(batch.optional("feed_noise_db", speech, with_noise))
    power = feed.square().sum(-1, keepdim=True) / far.samples_on
    return feed.mul_(_gain(batch, power, [0]))


def _echoes(
    batch: Batch, far: Schedule, feed: Tensor, responses: Tensor, microphones: hardware.Response
) -> list[Tensor]:
    """The echo of each of `ECHO_PATHS` at the set SER, before it lags the feed."""
    settings, loudspeakers, echoes = batch.settings, hardware.Response(batch, "loudspeaker"), []
    before, after = responses.tensor_split([settings.loudspeakers], 1)
    for signal in (feed, distort(batch, hardware.limit(batch, feed)).mul_(far.gate)):
        played = loudspeakers(signal)
        echo = convolve(played, before)
        if settings.path_change is not None:
            change = round(settings.path_change * settings.num_samples) - settings.first_sample
            echo[..., change:] = convolve(played, after)[..., change:]
        echo = microphones(hardware.add_movement(batch, echo))
        echoes.append(echo * _gain(batch, _reference_power(batch, far, echo), _below(batch.values("ser_db"))))
    return echoes


def _gated_and_clipped(batch: Batch, scenes: Scenes) -> Scenes:
    """These act on the sum. Every component gets the same gain, so that the components still add up to it."""
    if {*batch.values("hardware.gate_db"), *batch.values("hardware.clip_db")} == {None}:
        return scenes
    gain = hardware.microphone_gain(batch, scenes.mic("hammerstein"))
    echo = {path: x * gain for path, x in scenes.echo.items()}
    return replace(scenes, speech=scenes.speech * gain, noise=scenes.noise * gain, echo=echo)
