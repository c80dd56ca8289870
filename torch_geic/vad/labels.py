"""Frame labels: the true ones, an energy detector's, and ones with errors of a known kind."""

import functools
import math
import operator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.catalog.vad_errors import LABEL_ERRORS, check_bounds
from torch_geic.common.precision import widest_real
from torch_geic.functional import apply_weights, covariance, geic_weights
from torch_geic.functional.checks import check_batches, check_complex, check_shape, warn_of_missing_channels
from torch_geic.functional.feed import join
from torch_geic.functional.filtering import power
from torch_geic.functional.fourier import check_framing, end_padding


def frame_activity(active: Tensor, n_fft: int = 512, hop: int = 256) -> Tensor:
    """Turn activity per sample, (..., sample), into labels for the frames of `functional.stft`, (..., 1, frame).

    A frame is active if at least one of its samples is.
    """
    check_shape("active", active, "sample")
    check_framing(n_fft, hop)
    padded = pad(active.bool().to(torch.uint8), (n_fft - hop, end_padding(active.shape[-1], n_fft, hop)))
    return padded.unfold(-1, n_fft, hop).amax(-1).bool().unsqueeze(-2)


def energy_vad(spectrum: Tensor, *, margin_db: float | None = 6.0, range_db: float = 40.0) -> Tensor:
    """Label a frame active if its energy stands out from the recording's noise floor.

    Args:
        spectrum: (..., freq, frame), complex.
        margin_db: how far above the floor, which is the 10th percentile of the frames' energies. None sets no such
            limit, for a clean signal such as a loudspeaker feed.
        range_db: how far below the loudest frame an active one may be.

    Returns:
        (..., 1, frame), boolean.
    """
    check_complex("spectrum", spectrum, "freq", "frame")
    energy = power(spectrum).sum(-2, keepdim=True)
    active = energy > energy.amax(-1, keepdim=True) * 10 ** (-range_db / 10)
    if margin_db is None:
        return active
    floor = energy.kthvalue(math.ceil(0.1 * energy.shape[-1]), keepdim=True).values
    return active & (energy > floor * 10 ** (margin_db / 10))


def energy_labels(mic: Tensor, loudspeaker: Tensor) -> tuple[Tensor, Tensor]:
    """Detect speech and echo activity with `energy_vad`.

    Speech is detected in the microphone after its linear echo is cancelled, and echo in the loudspeaker feeds.

    Args:
        mic: one microphone, (..., freq, frame).
        loudspeaker: (..., L, freq, frame).

    Returns:
        Two boolean tensors (..., 1, frame).
    """
    check_complex("mic", mic, "freq", "frame")
    check_complex(
        "loudspeaker", loudspeaker, "loudspeaker", ("freq", mic.shape[-2]), ("frame", mic.shape[-1]), like=mic
    )
    warn_of_missing_channels(mic.shape[:-2], loudspeaker.shape[:-2])
    spectrum = join(mic.unsqueeze(-3), loudspeaker).to(widest_real(mic.device).to_complex())
    cov = covariance(spectrum)
    cancelled = apply_weights(geic_weights(cov, cov.new_ones(1)), spectrum)
    return energy_vad(cancelled), energy_vad(loudspeaker.flatten(-3, -2), margin_db=None)


def _hold_for_bursts(draws: Tensor, burst: Tensor) -> Tensor:
    """Uniform numbers (..., frame), each held for a geometric number of frames whose mean is `burst`."""
    renew, values = draws.unbind()
    frames = torch.arange(values.shape[-1], device=values.device)
    source = torch.where(renew * burst < 1, frames, 0).cummax(-1).values
    return values.expand_as(source).gather(-1, source)


def apply_errors(
    labels: tuple[Tensor, Tensor], draws: Tensor, errors: dict[str, Tensor], detector: str
) -> tuple[Tensor, Tensor]:
    """`corrupt_labels` with given uniform numbers (3, 2, ..., 1, frame) and errors that broadcast to (..., 1, 1)."""
    *chances, confusion = [_hold_for_bursts(x, errors["burst"]) for x in draws.unbind()]
    corrupted = []
    for name, active, chance in zip(("speech", "echo"), labels, chances, strict=True):
        flips = [error.flips(active, chance, errors[key]) for key, error in LABEL_ERRORS.items() if error.flips]
        corrupted.append(active ^ functools.reduce(operator.or_, flips) if detector in (name, "both") else active)
    swap = confusion < errors["confusion"]
    changed = swap & (corrupted[0] ^ corrupted[1])
    return corrupted[0] ^ changed, corrupted[1] ^ changed


def corrupt_labels(
    speech: Tensor,
    echo: Tensor,
    *,
    miss: float = 0.0,
    false_alarm: float = 0.0,
    burst: float = 1.0,
    onset_delay: float = 0.0,
    confusion: float = 0.0,
    detector: str = "both",
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """Add detection errors to the voice activity labels of speech and echo, and return both.

    Errors come in bursts: time is cut at random into stretches of `burst` frames on average, and one random number
    decides for all frames of a stretch. With the same seed, a higher rate adds to the errors of a lower one.

    Such hard errors have no gradient. The factors of `mixed_covariances` have.

    Args:
        speech, echo: boolean, (..., 1, frame).
        miss: the share of active frames that are labelled inactive.
        false_alarm: the share of inactive frames that are labelled active.
        burst: the mean length of a stretch in frames. The least is 1, which makes the frames' errors independent.
        onset_delay: the frames missed at the start of each active run.
        confusion: the share of frames in which the two labels change places.
        detector: whose labels have the misses, false alarms and delay: "speech", "echo" or "both".
        seed: of the random numbers; the global state is not used.
    """
    for name, labels in (("speech", speech), ("echo", echo)):
        check_shape(name, labels, "frame")
        if labels.dtype != torch.bool:
            raise TypeError(f"{name} must be boolean, found {labels.dtype}")
    errors = {name: error.none for name, error in LABEL_ERRORS.items()}
    errors.update(miss=miss, false_alarm=false_alarm, confusion=confusion, burst=burst, onset_delay=onset_delay)
    for name, value in errors.items():
        if isinstance(value, Tensor) and (value.requires_grad or value.ndim):
            raise TypeError(
                f"{name} must be a number: hard errors in the labels have no gradient. The factors of "
                "vad.mixed_covariances may be tensors, and have gradients."
            )
        check_bounds(name, value)
    if detector not in ("speech", "echo", "both"):
        raise ValueError(f"detector must be 'speech', 'echo' or 'both', found {detector!r}")
    shape = check_batches({"speech": speech.shape, "echo": echo.shape})
    draws = (
        torch.from_numpy(np.random.default_rng(seed).random((3, 2, *shape)))
        .to(widest_real(speech.device))
        .to(speech.device)
    )
    return apply_errors((speech, echo), draws, {k: draws.new_full((), v) for k, v in errors.items()}, detector)
