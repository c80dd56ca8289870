"""Masks that give each time-frequency bin the talker's share of its power, as it is or as the network estimates it."""

from torch import Tensor, nn

from torch_geic.enhancement import Enhancer
from torch_geic.functional import stft
from torch_geic.functional.filtering import power
from torch_geic.linalg.guards import safe_reciprocal


def _ratio(speech: Tensor, mic: Tensor) -> tuple[Tensor, Tensor]:
    """m = |s|² / (|s|² + |x − s|²) and 1 − m, for spectra (..., freq, frame)."""
    wanted, rest = power(speech), power(mic - speech)
    share = (wanted * safe_reciprocal(wanted + rest)).clamp_max(1)
    return share, 1 - share


def ideal_ratio(mic: Tensor, loudspeaker: Tensor, clean_speech: Tensor, reference: int) -> tuple[Tensor, Tensor]:
    """The oracle at the reference microphone."""
    return _ratio(clean_speech.select(1, reference), mic.select(1, reference))


class NetworkMasks(nn.Module):
    """The same, with what `Enhancer` makes of the reference microphone alone in place of the talker."""

    def __init__(self, sample_rate: int) -> None:
        super().__init__()
        self.enhancer = Enhancer(sample_rate)

    def forward(
        self, mic_waveform: Tensor, loudspeaker_waveform: Tensor, reference: int, n_fft: int, hop: int
    ) -> tuple[Tensor, Tensor]:
        mic = mic_waveform.narrow(1, reference, 1)
        return _ratio(stft(self.enhancer(mic, loudspeaker_waveform), n_fft, hop), stft(mic.squeeze(1), n_fft, hop))
