"""Applying weights to spectra and to covariances."""

from torch import Tensor

from torch_geic.functional._checks import check_batches, check_complex, check_matrices
from torch_geic.linalg.hermitian import quadratic_form
from torch_geic.linalg.layout import on_planes
from torch_geic.linalg.planes import Complex


def apply_weights(weights: Tensor, spectrum: Tensor) -> Tensor:
    """y = wᴴx in each bin.

    Args:
        weights: (..., freq, C).
        spectrum: (..., C, freq, frame), microphones first, then loudspeaker feeds.

    Returns:
        (..., freq, frame)
    """
    check_complex("spectrum", spectrum, "channel", "freq", "frame")
    check_complex("weights", weights, ("freq", spectrum.shape[-2]), ("channel", spectrum.shape[-3]), like=spectrum)
    check_batches({"weights": weights.shape[:-2], "spectrum": spectrum.shape[:-3]})
    return _weighted_sum(weights.mT.unsqueeze(-1), spectrum)


def apply_tracked_weights(weights: Tensor, spectrum: Tensor) -> Tensor:
    """y_t = w_tᴴx_t, for weights that were designed from `tracked_covariance`.

    Args:
        weights: (..., frame, freq, C).
        spectrum: (..., C, freq, frame).

    Returns:
        (..., freq, frame)
    """
    check_complex("spectrum", spectrum, "channel", "freq", "frame")
    channels, bins, frames = spectrum.shape[-3:]
    check_complex("weights", weights, ("frame", frames), ("freq", bins), ("channel", channels), like=spectrum)
    check_batches({"weights": weights.shape[:-3], "spectrum": spectrum.shape[:-3]})
    return _weighted_sum(weights.transpose(-3, -1), spectrum)


def _weighted_sum(weights: Tensor, spectrum: Tensor) -> Tensor:
    # Channel by channel, so that no product of the spectrum's full size is ever held.
    (w, x), *others = zip(weights.conj().resolve_conj().unbind(-3), spectrum.unbind(-3), strict=True)
    result = x * w
    for w, x in others:
        result = result.addcmul(x, w)
    return result


def power(x: Tensor) -> Tensor:
    """|x|², without the square root of `abs`."""
    return x.real.square() + x.imag.square()


def output_power(weights: Tensor, cov: Tensor) -> Tensor:
    """wᴴRw: the power that a signal with covariance R has after the filter.

    Args:
        weights: (..., freq, C).
        cov: (..., freq, C, C).

    Returns:
        (..., freq), real.
    """
    check_complex("weights", weights, ("channel", check_matrices(cov=cov)), like=cov)
    check_batches({"weights": weights.shape[:-1], "cov": cov.shape[:-2]})
    return on_planes(lambda r, w: [Complex(quadratic_form(r, w))], [cov], [weights]).real.squeeze(-1)
