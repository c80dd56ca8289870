"""The settings of `enhance`. Channels count from 0, and a frame is 16 ms at any sample rate."""

import os
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, StrictBool

from torch_geic.audio.writing import container_of
from torch_geic.errors import InputError, NotSetError
from torch_geic.settings.base import Count, Device, Index, Number, settings

MAX_FEED_FRAMES = 80  # loudspeakers × frames; the work grows with its cube
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


@settings
class MethodSettings:
    """How a recording is processed, wherever it comes from."""

    algorithm: Literal["mwf_ext", "geic_gevd"] = "mwf_ext"
    postfilter: Annotated[Number, Field(ge=0, le=4)] = 1.0  # the strength against residual echo and noise; 0 is off
    past_frames: Index = 16  # of the feed: the echo's tail
    future_frames: Index = 2  # of the feed: echo ahead of its strongest arrival
    # The powers of the feed that model distortion.
    expansion: tuple[Annotated[Count, Field(le=9)], ...] = (1, 2, 3, 5, 7)
    device: Device = "auto"
    live: StrictBool = False  # true runs the causal Enhancer
    # The seconds for which live=true holds the microphones back, for a feed that comes after its echo.
    mic_delay: Annotated[Number, Field(ge=0, le=1)] = 0.0

    def __post_init__(self) -> None:
        if 1 not in self.expansion or len(set(self.expansion)) < len(self.expansion):
            raise InputError(f"expansion={list(self.expansion)}: must hold 1, the feed itself, and no order twice")
        for key in ("future_frames", "expansion"):
            if self.live and getattr(self, key) != getattr(MethodSettings, key):
                raise InputError(f"{key}: has no effect with live=true, whose canceller is causal and linear")
        if self.mic_delay and not self.live:
            raise InputError("mic_delay: has no effect without live=true, since the delay is then searched both ways")
        self.check_feeds(1)

    def check_feeds(self, feeds: int) -> None:
        """Refuse more loudspeaker channels than these frames allow."""
        frames = self.past_frames + 1 + self.future_frames
        if feeds * frames > MAX_FEED_FRAMES:
            raise InputError(
                f"past_frames={self.past_frames}, future_frames={self.future_frames}: {frames} frames of {feeds} "
                f"loudspeaker channel(s) exceed the limit of {MAX_FEED_FRAMES} in all; take fewer frames or channels"
            )


@settings
class EnhanceSettings(MethodSettings):
    """The files of one recording, and the method. The channels of a list of files are numbered on through the list."""

    mic: str | list[str] | None = None  # a file, or a file for each microphone
    loudspeaker: str | list[str] | None = None  # the feed, likewise; none says that there is no loudspeaker
    output: str | None = None  # a new .wav, .flac or .ogg file
    mic_channels: Index | list[Index] | None = None  # the reference first; null is all that are not the feed
    loudspeaker_channels: Index | list[Index] | None = None  # null is all of the loudspeaker file
    masks: str | None = None  # a .npy file of where the near end talks; null asks the detector
    figure: str | None = None  # a new file for the spectrograms before and after

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.mic:
            raise NotSetError("mic is not set: give the microphone's file, as in mic=mic.wav")
        if not self.loudspeaker and self.loudspeaker_channels is None:
            raise NotSetError(
                "loudspeaker is not set: give the feed's file, or name its channels in the mic file with "
                "loudspeaker_channels, or set loudspeaker=none to remove only noise"
            )
        if not self.has_loudspeaker and self.loudspeaker_channels is not None:
            raise InputError(f"loudspeaker_channels={self.loudspeaker_channels}: cannot go with loudspeaker=none")
        if not self.output:
            raise NotSetError("output is not set: give the file to write, as in output=clean.wav")
        for key in ("mic_channels", "loudspeaker_channels"):
            channels = getattr(self, key)
            if isinstance(channels, list) and (not channels or len(set(channels)) < len(channels)):
                raise InputError(f"{key}={channels}: must name at least one channel, and none twice")
        try:
            container_of(self.output)
        except InputError as error:
            raise InputError(f"output={error}") from None
        if self.figure is not None and Path(self.figure).suffix.lower() not in FIGURE_SUFFIXES:
            raise InputError(f"figure={self.figure}: the name must end in .png, .pdf or .svg")
        for key, path in (("output", self.output), ("figure", self.figure)):
            if path is not None and os.path.lexists(Path(path).expanduser()):
                raise InputError(f"{key}={path}: the file exists, and is not overwritten")

    @property
    def has_loudspeaker(self) -> bool:
        """A file that is really named "none" is still a feed."""
        name = self.loudspeaker
        return not (isinstance(name, str) and name.lower() == "none" and not os.path.lexists(name))
