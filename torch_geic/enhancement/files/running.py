"""The ways in: files, settings, or signals in memory."""

import dataclasses
import functools
import numbers
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from torch_geic.audio.streaming import window
from torch_geic.audio.writing import audio_writer, container_of
from torch_geic.common.files import new_file
from torch_geic.common.precision import without_autocast
from torch_geic.enhancement.files.blocks import Block, Source, check_recording, enhance_blocks
from torch_geic.enhancement.files.figure import Spectrograms
from torch_geic.enhancement.files.inputs import open_inputs, uneven
from torch_geic.enhancement.files.live import live_blocks
from torch_geic.enhancement.files.masks import Masks
from torch_geic.enhancement.files.report import Report, Tally
from torch_geic.errors import InputError
from torch_geic.settings.enhance import EnhanceSettings, MethodSettings

File = str | os.PathLike[str]
_BAR = "{l_bar}{bar}| {n:.0f}/{total:.0f} s of audio [{elapsed}<{remaining}]"


def _plain(value: Any) -> Any:
    """Paths as strings and sequences as lists, as a configuration file would give them."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _blocks(mic: Source, feed: Source, rate: int, method: MethodSettings, masks: Masks | None) -> Iterator[Block]:
    if not method.live:
        return enhance_blocks(mic, feed, rate, method, masks)
    if masks is not None:
        raise InputError("masks: live=true takes its masks from the detector; leave one of the two out")
    return live_blocks(mic, feed, rate, method)


def enhance(
    mic: File | Sequence[File],
    loudspeaker: File | Sequence[File] | None,
    output: File,
    *,
    progress: bool = False,
    **options: Any,
) -> Report:
    """Remove the loudspeaker's echo, and noise, from a recording.

    Args:
        mic: an audio file, or one for each microphone. The first channel is the reference.
        loudspeaker: the feed, likewise. None if `loudspeaker_channels` names it among the channels of `mic`, and
            "none" if there is no loudspeaker, so that only noise is removed.
        output: a new .wav, .flac or .ogg file. It gets one channel with the reference's rate, length and timing.
        progress: show a progress bar on a terminal.
        options: the other keys of `EnhanceSettings`, such as `postfilter=0` or `figure="spectrograms.png"`. One is
            `masks`, a `.npy` file with values from 0 to 1. The shapes `(frame,)` and `(freq, frame)` say where the
            talker is, and `(2, freq, frame)` gives one mask for the speech and one for the interference. Any
            resolution is stretched evenly over the recording and its bandwidth.

    Raises:
        InputError: a setting or a file is unusable. Nothing has been written.
    """
    files = {"mic": mic, "loudspeaker": loudspeaker, "output": output}
    return run_enhance(EnhanceSettings(**_plain(files | options)), progress)


@without_autocast
def run_enhance(settings: EnhanceSettings, progress: bool = True) -> Report:
    """`enhance`, from its settings."""
    assert settings.output is not None
    output = Path(settings.output).expanduser()
    figure = None if settings.figure is None else Path(settings.figure).expanduser()
    masks = None if settings.masks is None else Masks.load(settings.masks)
    with ExitStack() as stack:
        mic, feed, rate, warnings = stack.enter_context(open_inputs(settings))
        check_recording(mic, feed, rate, settings)
        if figure is not None:
            spectrograms = Spectrograms(mic.length, rate)
            try:
                draft = stack.enter_context(new_file(figure))
            except OSError as error:
                raise InputError(f"figure={figure}: cannot write it: {error.strerror}") from error
        write = stack.enter_context(audio_writer(output, rate, 1, mic.length))
        tally, clips = Tally(mic, feed, rate, settings, warnings), container_of(output) != "WAV"
        beyond, peak, hidden = 0, 0.0, None if progress else True
        with tqdm(total=mic.length, unit_scale=1 / rate, bar_format=_BAR, leave=False, disable=hidden) as bar:
            for block in _blocks(mic, feed, rate, settings, masks):
                beyond = beyond + int((block.after.abs() > 1).sum())
                peak = max(peak, float(block.after.abs().max()))
                write((block.after.clamp(-1, 1) if clips else block.after)[None])
                tally.add(block)
                if figure is not None:
                    spectrograms.add(block)
                bar.update(len(block.after))
        if beyond:
            fate = "were clipped; a .wav output keeps them" if clips else "are kept, but a player will clip them"
            tally.warn(f"output={output}: {beyond} sample(s) beyond full scale, up to {peak:.3g}, {fate}")
        if figure is not None:
            spectrograms.save(draft, figure.suffix[1:].lower())
        return dataclasses.replace(tally.report(), output=output, figure=figure)


def _in_memory(name: str, signal: Tensor | ArrayLike) -> Source:
    samples = signal.detach().cpu() if isinstance(signal, Tensor) else torch.from_numpy(np.array(signal))
    shape = tuple(samples.shape)
    if len(shape) not in (1, 2) or not 0 < samples.numel() <= shape[-1] ** 2 or not samples.is_floating_point():
        raise InputError(f"{name}: expected floats of shape (channel, sample), found {samples.dtype} of shape {shape}")
    if not samples.isfinite().all():
        raise InputError(f"{name}: holds NaN or infinite samples")
    samples = torch.atleast_2d(samples if samples.dtype == torch.float64 else samples.float())
    return Source(name, len(samples), shape[-1], functools.partial(window, samples))


@without_autocast
def enhance_signals(
    mic: Tensor | ArrayLike,
    loudspeaker: Tensor | ArrayLike | None,
    rate: int,
    *,
    masks: Tensor | ArrayLike | None = None,
    **options: Any,
) -> tuple[Tensor, Report]:
    """`enhance` for tensors or arrays. It is not differentiable; the modules are.

    Args:
        mic: (M, sample) or (sample,), floating point.
        loudspeaker: (L, sample) or (sample,), at the same rate and of any length. None if there is no loudspeaker.
        rate: in Hz.
        masks: what the file `masks` of `enhance` would hold.
        options: the keys of `enhance` that name no file or channel, such as `live` and `postfilter`.

    Returns:
        The output (sample,), on the device of `mic` and in double precision if that is, and the report.
    """
    method = MethodSettings(**_plain(options))
    if not isinstance(rate, numbers.Integral) or rate < 1:
        raise InputError(f"rate={rate!r}: must be a whole number of Hz")
    mics, rate = _in_memory("mic", mic), int(rate)
    feed = Source.without_loudspeaker(mics) if loudspeaker is None else _in_memory("loudspeaker", loudspeaker)
    check_recording(mics, feed, rate, method)
    warnings = uneven({x.name: x.length / rate for x in (mics, feed)})
    tally, parts = Tally(mics, feed, rate, method, warnings), []
    for block in _blocks(mics, feed, rate, method, None if masks is None else Masks(masks)):
        tally.add(block)
        parts.append(block.after)
    return torch.cat(parts).to(mic.device if isinstance(mic, Tensor) else "cpu"), tally.report()
