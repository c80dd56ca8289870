"""Reading audio files through libsndfile."""

from __future__ import annotations

import os
import shlex
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from torch_geic.audio.resampling import resample
from torch_geic.audio.truncation import check_complete
from torch_geic.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import soundfile
    import torch

UNKNOWN_LENGTH = 2**63 - 1  # what libsndfile reports for a stream whose header has no sample count
BLOCK = 1 << 16
_UNRECOGNISED = 1  # libsndfile's code for a file of no known format
_HEADERLESS = (".pcm", ".bin", ".dat", ".s16", ".s16le", ".s32", ".f32", ".sw", ".l16")


def _without_header(path: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"{path}: has no header, so its sample rate, sample type and channels are unknown; convert it with its own "
        f"values, as in: ffmpeg -f s16le -ar 16000 -ac 1 -i {shlex.quote(str(path))} converted.wav"
    )


@contextmanager
def open_audio(path: str | os.PathLike[str]) -> Iterator[soundfile.SoundFile]:
    """Open a file for reading from start to end. A failure, also while it is read, becomes an `InputError`."""
    import soundfile

    class Sequential(soundfile.SoundFile):
        # soundfile seeks after every read of a seekable file, which fails at the end of a FLAC of unknown length.
        def seekable(self) -> bool:
            return False

    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:  # libsndfile would report any of the system's refusals as "System error"
            if not (first := stream.read(1)):
                raise InputError(f"{path}: the file is empty")
            check_complete(path, stream)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    # Samples of −1 look like the start of an MP3, which libsndfile would then decode as noise.
    if file.suffix.lower() == ".raw" or (file.suffix.lower() in _HEADERLESS and first == b"\xff"):
        raise _without_header(path)
    try:
        with Sequential(os.fsencode(file) if os.name == "posix" else file) as sound:
            yield sound
    except soundfile.LibsndfileError as error:
        if error.code == _UNRECOGNISED and file.suffix.lower() in _HEADERLESS:
            raise _without_header(path) from error
        raise InputError(f"{path}: libsndfile cannot read it: {error.error_string}") from error


def read_audio(
    path: str | os.PathLike[str], sample_rate: int | None = None, *, dtype: torch.dtype | None = None
) -> tuple[torch.Tensor, int]:
    """Read a whole file, with full scale at ±1.

    Args:
        path: A file in any format that libsndfile reads.
        sample_rate: The rate to resample to, in Hz. None keeps the file's.
        dtype: `torch.float32`, the default, or `torch.float64`.

    Returns:
        The waveform `(channel, sample)` on the CPU, and its rate.

    Raises:
        InputError: The file is missing, unreadable, cut short or empty, or holds a NaN or an infinity. A file
            whose recorder never wrote its length is read to its end.
    """
    import torch

    if dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"dtype={dtype}: audio is read as torch.float32 or torch.float64")
    blocks, rates = zip(*read_blocks(path, "float64" if dtype == torch.float64 else "float32"), strict=True)
    target = rates[0] if sample_rate is None else sample_rate
    return resample(torch.cat(blocks, 1).contiguous(), rates[0], target), target


def check_finite(path: str | os.PathLike[str], block: np.ndarray) -> None:
    import numpy as np

    if not np.isfinite(block).all():
        raise InputError(f"{path}: the file holds NaN or infinite samples")


def read_blocks(path: str | os.PathLike[str], dtype: str = "float32") -> Generator[tuple[torch.Tensor, int]]:
    """A file's consecutive blocks `(channel, sample)`, each with the rate. Raises as `read_audio` does."""
    import torch

    count = 0
    with open_audio(path) as sound:
        while len(block := sound.read(BLOCK, dtype, always_2d=True)):
            check_finite(path, block)
            count += len(block)
            yield torch.from_numpy(block.T), sound.samplerate
        promised = 0 if sound.frames == UNKNOWN_LENGTH or sound.format == "MP3" else sound.frames  # MP3s estimate it
    if not count:
        raise InputError(f"{path}: the file holds no samples")
    if count < promised:
        raise InputError(f"{path}: the file is cut short, after {count} of {promised} samples")
