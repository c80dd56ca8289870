"""Frame labels from the network that `Enhancer` uses."""

import hashlib

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_geic.compat.first_enhancer import FIRST_WEIGHTS
from torch_geic.enhancement.cancellation.live import Cancellers
from torch_geic.enhancement.chain import Chain
from torch_geic.enhancement.detection.network import Detector, shipped_detector
from torch_geic.enhancement.grids import framing
from torch_geic.functional import num_frames, stft
from torch_geic.functional.checks import check_batches, check_integer, check_shape
from torch_geic.functional.fourier import check_framing, frame_centres
from torch_geic.vad.labels import energy_vad

_TALKERS_SHARE = 0.2  # of the power that the canceller has left
_HANGOVER_FRAMES = 8  # 0.1 s, which bridges the gaps between words


def detector_hash() -> str:
    """By which a stored sweep knows the default detector."""
    return hashlib.sha256(FIRST_WEIGHTS.read_bytes()).hexdigest()[:8]


@torch.no_grad()
def detector_labels(
    mic: Tensor,
    loudspeaker: Tensor,
    sample_rate: int,
    n_fft: int = 512,
    hop: int = 256,
    *,
    detector: Detector | None = None,
) -> tuple[Tensor, Tensor]:
    """Labels of speech and echo for the frames of `functional.stft`, from the front end and the detector of `Enhancer`.

    Speech is on where the detector gives the talker over a fifth of the power that is left after cancellation, and for
    0.1 s after that. Echo is on where `energy_vad` hears the feeds, once they are delayed to match the echo.

    Args:
        mic: one microphone's waveform, (..., sample).
        loudspeaker: (..., L, sample).
        detector: by default, an older network that never changes, so that a stored sweep can always be resumed.

    Returns:
        Two boolean tensors (..., 1, frame).
    """
    check_shape("mic", mic, "sample")
    check_shape("loudspeaker", loudspeaker, "loudspeaker", ("sample", mic.shape[-1]))
    check_integer("sample_rate", sample_rate, 8000, 192000)
    check_framing(n_fft, hop)
    batch = check_batches({"mic": mic.shape[:-1], "loudspeaker": loudspeaker.shape[:-2]})
    own_length, own_hop = framing(sample_rate)
    spectra = [stft(x.expand(*batch, -1, -1), own_length, own_hop) for x in (mic.unsqueeze(-2), loudspeaker)]
    chain = Chain(Cancellers(), detector or shipped_detector(mic.device, FIRST_WEIGHTS), safeguards=False)
    heard, _ = chain.listen(spectra[0], spectra[1])
    talking = heard.share > _TALKERS_SHARE
    speech = pad(talking, (_HANGOVER_FRAMES, 0)).unfold(-1, _HANGOVER_FRAMES + 1, 1).any(-1)
    echo = energy_vad(heard.feed.flatten(-3, -2), margin_db=None)

    centres = frame_centres(num_frames(mic.shape[-1], n_fft, hop), n_fft, hop, mic.device)
    nearest = ((centres + (own_length - own_hop) // 2) // own_hop).clamp(0, speech.shape[-1] - 1)
    return speech[..., nearest], echo[..., nearest]
