"""What a real device does to the signals, beyond a room and a distorting loudspeaker."""

from typing import Annotated

from pydantic import Field

from torch_geic.settings.base import Decibels, Number, settings
from torch_geic.settings.variation import Free

Ripple = Annotated[Number, Field(ge=0, le=20)]
Cutoff = Annotated[Number, Field(ge=10, le=2000)]


@settings
class HardwareSettings:
    """The faults of a real device. By default it has none.

    They act in this order: the limiter, which only the Hammerstein echo has, and which comes before the nonlinearity;
    the loudspeakers' filters; movement; the microphones' filters; the delay and its drift; rumble; and clipping and the
    gate. `snr_db` and `ser_db` hold before the rumble. The last two give every component of a scene the same gain, so
    that the components still add up to `mic("hammerstein")`.

    Attributes:
        delay: the seconds by which buffers hold the feed back before it is played.
        drift_ppm: how fast that delay grows, in µs a second, since the two clocks differ.
        limiter_db: the level, against the feed's RMS, at which a limiter turns the loudspeaker down.
        loudspeaker_highpass, mic_highpass: in Hz, where a second-order high-pass filter sets in.
        loudspeaker_eq_db, mic_eq_db: the standard deviation of a smooth random frequency response.
        movement_db: the level, against the echo, of its reflection from something that keeps moving by up to 15 cm.
        rumble_db: the level, against the noise, of further noise below 100 Hz.
        gate_db: the level, against the microphone's RMS, below which a noise gate closes.
        clip_db: the level, against the microphone's peak, at which it clips.
    """

    delay: Annotated[Number, Field(ge=0, le=2), Free()] = 0.0
    drift_ppm: Annotated[Number, Field(ge=-5000, le=5000), Free()] = 0.0
    limiter_db: Annotated[Decibels | None, Free()] = None
    loudspeaker_highpass: Annotated[Cutoff | None, Free()] = None
    loudspeaker_eq_db: Annotated[Ripple, Free()] = 0.0
    movement_db: Annotated[Decibels | None, Free()] = None
    rumble_db: Annotated[Decibels | None, Free()] = None
    mic_highpass: Annotated[Cutoff | None, Free()] = None
    mic_eq_db: Annotated[Ripple, Free()] = 0.0
    gate_db: Annotated[Annotated[Decibels, Field(le=0)] | None, Free()] = None
    clip_db: Annotated[Annotated[Decibels, Field(le=0)] | None, Free()] = None
