"""Fixed beamformers and blocking matrices, from a relative transfer function or from a direction alone."""

import torch
from torch import Tensor

from torch_geic.common.precision import without_autocast
from torch_geic.functional.checks import check_batches, check_complex, check_integer, check_shape
from torch_geic.functional.filtering import power
from torch_geic.linalg.guards import safe_reciprocal


def delay_vector(delays: Tensor, n_fft: int) -> Tensor:
    """exp(−2πi·f·delay/n_fft), (..., freq, M), for delays (..., M) in samples."""
    bins = torch.arange(n_fft // 2 + 1, dtype=delays.dtype, device=delays.device)
    phase = (-2 * torch.pi / n_fft) * bins[:, None] * delays.unsqueeze(-2)
    return torch.complex(phase.cos(), phase.sin())


@without_autocast
def steering_vector(
    mic_positions: Tensor,
    direction: Tensor,
    *,
    sample_rate: float = 16000,
    n_fft: int = 512,
    reference: int = 0,
    sound_speed: float = 343.0,
) -> Tensor:
    """The relative transfer function of a plane wave: d_i = exp(2πi·f·(p_i − p_r)·u / c).

    Args:
        mic_positions: p, (..., M, space), in metres.
        direction: u, (..., space), from the array towards the source, of any length but 0.
        sample_rate, n_fft: they give the bins' frequencies f.
        reference: r.
        sound_speed: c, in metres per second.

    Returns:
        (..., freq, M), complex, of modulus 1.
    """
    check_shape("mic_positions", mic_positions, "mic", "space")
    check_shape("direction", direction, ("space", mic_positions.shape[-1]))
    check_batches({"mic_positions": mic_positions.shape[:-2], "direction": direction.shape[:-1]})
    check_integer("reference", reference, 0, mic_positions.shape[-2] - 1)
    unit = direction * direction.square().sum(-1, keepdim=True).rsqrt()
    ahead = ((mic_positions - mic_positions.narrow(-2, reference, 1)) * unit.unsqueeze(-2)).sum(-1)
    return delay_vector(ahead * (-sample_rate / sound_speed), n_fft)


def quiescent_beamformer(rtf: Tensor) -> Tensor:
    """h/(hᴴh), for (..., M)."""
    return rtf * safe_reciprocal(power(rtf).sum(-1, keepdim=True))


def blocking_matrix(rtf: Tensor) -> Tensor:
    """M − 1 orthonormal columns that are orthogonal to h: those of the reflection that turns h onto the first axis."""
    first = rtf[..., :1]
    phase = torch.where(first == 0, 1, first.sgn())
    mirror = torch.cat([first + phase * torch.linalg.vector_norm(rtf, dim=-1, keepdim=True), rtf[..., 1:]], -1)
    identity = torch.eye(rtf.shape[-1], dtype=rtf.dtype, device=rtf.device)
    return (identity - 2 * quiescent_beamformer(mirror).unsqueeze(-1) * mirror.conj().unsqueeze(-2))[..., 1:]


def griffiths_jim(steering: Tensor) -> tuple[Tensor, Tensor]:
    """The delay-and-sum beamformer d/M, and the blocking matrix that subtracts neighbouring aligned microphones.

    Its columns span all that is orthogonal to d, so the GEIC with these parts equals `geic_weights(cov, steering)`.

    Args:
        steering: d, (..., freq, M), of modulus 1, as from `steering_vector`.

    Returns:
        w_c, (..., freq, M), and B, (..., freq, M, M − 1).
    """
    check_complex("steering", steering, "mic")
    identity = torch.eye(steering.shape[-1], dtype=steering.dtype, device=steering.device)
    return quiescent_beamformer(steering), steering.unsqueeze(-1) * (identity[:, :-1] - identity[:, 1:])
