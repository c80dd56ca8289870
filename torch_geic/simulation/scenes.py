"""A batch of simulated scenes, with everything that is known of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_geic.errors import InputError
from torch_geic.functional import stft
from torch_geic.functional.steering import delay_vector
from torch_geic.settings.scene import SceneSettings
from torch_geic.simulation.devices.steering_errors import as_factors
from torch_geic.simulation.provenance import describe_sources

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ECHO_PATHS = ("linear", "hammerstein")


@dataclass(frozen=True, eq=False, repr=False)
class Scenes:
    """B scenes of N samples, with M microphones and L loudspeakers.

    The S sources are the talker, the noise, the L loudspeakers, those again after any path change, and the interferers.

    Attributes:
        speech: `(B, M, N)`, the talker at the microphones.
        noise: `(B, M, N)`, the noise and the interferers at the microphones, and sensor noise.
        loudspeaker: `(B, L, N)`, the feed before the nonlinearity.
        echo: `(B, M, N)` under "linear" and "hammerstein", each at the set SER.
        speech_active: `(B, N)`, true where it is the talker's turn, pauses between words included.
        echo_active: `(B, N)`, true where the loudspeakers play, which is after any `hardware.delay`.
        responses: `(B, S, M, tap)`, before the gains that set the levels.
        talker_delays: `(B, M)`, the samples by which a plane wave from the talker lags the reference microphone.
        source_positions: `(B, S, 3)` in metres, or None in a measured room.
        mic_positions: `(B, M, 3)` in metres, or None in a measured room.
        drawn: for each scene, the values that it got for the keys of `settings.vary`. Empty if there are none.
        talker_path: `(B, 129, 3)`, the talker's positions at even times from the onset on. None if no talker walks.
        standing_speech: `speech` at any level, had the talker stayed at the start. None likewise.
        steering_errors: `(B, M, 3)`, each microphone's error in samples, nepers and radians. None if there are none.
    """

    indices: tuple[int, ...]
    settings: SceneSettings
    speech: Tensor
    noise: Tensor
    loudspeaker: Tensor
    echo: dict[str, Tensor]
    speech_active: Tensor
    echo_active: Tensor
    responses: Tensor
    talker_delays: Tensor
    source_positions: Tensor | None
    mic_positions: Tensor | None
    drawn: tuple[dict[str, Any], ...] = ()
    talker_path: Tensor | None = None
    standing_speech: Tensor | None = None
    steering_errors: Tensor | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        settings = self.settings
        shown = self.indices if len(self) <= 5 else (*self.indices[:3], "…", self.indices[-1])
        sources = ", ".join(f"{key}={value!r}" for key, value in describe_sources(settings).items())
        return (
            f"Scenes({len(self)} × {settings.activity.duration:g} s at {settings.sample_rate} Hz, "
            f"indices=[{', '.join(map(str, shown))}], mics={settings.num_mics}, loudspeakers={settings.loudspeakers}, "
            f"{settings.activity.pattern}, snr_db={settings.snr_db:g}, ser_db={settings.ser_db:g}, {sources}, "
            f"taps={self.responses.shape[-1]}, {self.speech.dtype} on {self.speech.device})"
        )

    def mic(self, echo_path: str) -> Tensor:
        """What the microphones pick up, speech + noise + echo, `(B, M, N)`."""
        check_echo_path(echo_path)
        return self.speech + self.noise + self.echo[echo_path]

    def rtf(self, n_fft: int) -> Tensor:
        """The talker's relative transfer function h at the start, `(B, n_fft // 2 + 1, M)`.

        Where the responses fit into `n_fft`, h_m = H_m / H_ref of their DFTs. Longer ones have no exact one-tap RTF,
        and get the least-squares one, h_m = Σₜ S_m·S_ref* / Σₜ |S_ref|², from the clean speech's STFT (square-root
        Hann window, half overlap). Where the reference has no energy, h is 1 there and 0 elsewhere.
        """
        _check_n_fft(n_fft)
        reference = self.settings.reference
        if self.responses.shape[-1] <= n_fft:
            spectra = torch.fft.rfft(self.responses[:, 0], n_fft)[..., None]
        else:
            spectra = stft(self.speech if self.standing_speech is None else self.standing_speech, n_fft, n_fft // 2)
        cross = (spectra * spectra[:, reference, None].conj()).sum(-1).mT
        power = cross[..., reference, None].real
        rtf = cross / torch.where(power > 0, power, 1)
        rtf[..., reference] = 1
        return rtf

    def steering(self, n_fft: int) -> Tensor:
        """The far-field steering vector exp(−jω·talker_delays), `(B, n_fft // 2 + 1, M)`."""
        _check_n_fft(n_fft)
        return delay_vector(self.talker_delays, n_fft)

    def with_errors(self, vector: Tensor) -> Tensor:
        """What the GEIC of a sweep is told: `rtf` or `steering`, with the errors of `settings.steering_error`."""
        if self.steering_errors is None:
            return vector
        return vector * as_factors(self.steering_errors, 2 * vector.shape[-2] - 2)

    def plot_room(self, index: int = 0) -> Figure:
        """The floor plan and the responses of the scene at position `index` in this batch."""
        from torch_geic.simulation.plots import plot_room

        self._check_index(index)
        sources, mics = self.source_positions, self.mic_positions
        positions = None if sources is None or mics is None else (sources[index], mics[index])
        settings = self.settings.with_values(self.drawn[index]) if self.drawn else self.settings
        path = None if self.talker_path is None else self.talker_path[index]
        return plot_room(settings, self.indices[index], self.responses[index], positions, path)

    def plot_signals(self, index: int = 0, echo_path: str = "hammerstein") -> Figure:
        """The signals at the reference microphone of the scene at position `index` in this batch."""
        from torch_geic.simulation.plots import plot_signals

        check_echo_path(echo_path)
        self._check_index(index)
        signals = [x[index] for x in (self.speech, self.noise, self.echo[echo_path], self.mic(echo_path))]
        activity = self.speech_active[index], self.echo_active[index]
        return plot_signals(self.settings, self.indices[index], echo_path, signals, activity)

    def _check_index(self, index: int) -> None:
        if not -len(self) <= index < len(self):
            raise InputError(f"index={index}: must be a position in this batch of {len(self)} scene(s)")


def check_echo_path(echo_path: str) -> None:
    if echo_path not in ECHO_PATHS:
        raise InputError(f"echo_path={echo_path}: must be {' or '.join(ECHO_PATHS)}")


def _check_n_fft(n_fft: int) -> None:
    if n_fft < 2:
        raise InputError(f"n_fft={n_fft}: must be at least 2")
