"""Writing audio files: whole or not at all, and never over another."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from torch_geic.audio.reading import BLOCK
from torch_geic.common.files import new_file
from torch_geic.errors import InputError

if TYPE_CHECKING:
    import torch

DEFAULT_SUBTYPES = {"WAV": "FLOAT", "FLAC": "PCM_24", "OGG": "VORBIS"}
MAX_WAV_BYTES = 2**32 - 2**12  # a WAV header counts in 32 bits


def write_audio(path: str | os.PathLike[str], waveform: torch.Tensor, rate: int, *, subtype: str | None = None) -> None:
    """Write `(channel, sample)` or `(sample,)` to a new file, making its folder if need be.

    Args:
        path: Ends in .wav, .flac or .ogg.
        waveform: Floating point, with full scale at ±1, on any device.
        rate: In Hz.
        subtype: libsndfile's name of the sample format, such as "PCM_16". By default a WAV holds 32-bit floats, which
            keep values beyond ±1, and a FLAC 24-bit integers.

    Raises:
        InputError: The file exists or cannot be written, or the waveform is not finite or would be clipped.
    """
    if waveform.ndim not in (1, 2) or not waveform.numel() or not waveform.is_floating_point():
        found = f"{waveform.dtype} of shape {tuple(waveform.shape)}"
        raise InputError(f"{path}: expected floating-point samples of shape (channel, sample), found {found}")
    waveform = waveform.reshape(-1, waveform.shape[-1])
    with audio_writer(path, rate, *waveform.shape, subtype=subtype) as write:
        write(waveform)


def container_of(path: str | os.PathLike[str]) -> str:
    """libsndfile's name of the format that a file's extension asks for."""
    container = Path(path).suffix[1:].upper()
    if container not in DEFAULT_SUBTYPES:
        raise InputError(f"{path}: the name must end in .wav, .flac or .ogg")
    return container


@contextmanager
def audio_writer(
    path: str | os.PathLike[str], rate: int, channels: int, length: int, *, subtype: str | None = None
) -> Iterator[Callable[[torch.Tensor], None]]:
    """Give a function that appends `(channel, sample)` to a new file of `length` samples; see `write_audio`."""
    import soundfile

    container = container_of(path)
    subtype = (subtype or DEFAULT_SUBTYPES[container]).upper()
    if not soundfile.check_format(container, subtype):
        raise InputError(f"{path}: a {container} file cannot hold {subtype} samples")
    if container == "WAV" and channels * length * (8 if subtype == "DOUBLE" else 4) > MAX_WAV_BYTES:
        container = "RF64"

    def write(waveform: torch.Tensor) -> None:
        samples = waveform.detach().cpu().T
        samples = samples.float() if subtype == "FLOAT" else samples.double()
        if not samples.isfinite().all():
            raise InputError(f"{path}: the waveform holds NaN or infinite samples")
        if subtype not in ("FLOAT", "DOUBLE") and (peak := float(samples.abs().max())) > 1:
            raise InputError(f"{path}: {subtype} would clip the peak of {peak:.4g}; scale it down or write a float WAV")
        for block in samples.split(BLOCK):  # the Vorbis encoder overflows the stack on a long one
            out.write(block.numpy())

    file = Path(path).expanduser()
    try:
        with new_file(file) as draft, soundfile.SoundFile(draft, "w", rate, channels, subtype, None, container) as out:
            yield write
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: cannot write {channels} channels at {rate} Hz: {error.error_string}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from error
