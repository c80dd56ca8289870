"""Applying weights to spectra and to covariances."""

from torch import Tensor

from torch_geic.functional import steps
from torch_geic.functional.checks import check_batches, check_complex, check_matrices
from torch_geic.kernels import HERMITIAN, SCALAR, VECTOR, Matrix, formula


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
    return steps.apply(weights, spectrum, spectrum.narrow(-3, 0, 0))[0]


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
    return steps.apply_tracked(weights, spectrum)[0]


def power(x: Tensor) -> Tensor:
    """|x|², without the square root of `abs`."""
    return x.real.square() + x.imag.square()


def quadratic_form(weights: Matrix, cov: Matrix) -> Matrix:
    """wᴴRw. It takes only the lower triangle: for small matrices that of wwᴴ, which several matrices can share."""
    if len(cov) > 6:
        return 2 * (weights.H @ (cov.lower() @ weights)).real - (cov.diagonal() * weights.power()).sum()
    counted = cov.lower() * (2 - cov.graph.eye(len(cov)))
    return (counted.conj() * (weights @ weights.H).lower()).real.sum()


_output_power = formula(VECTOR, HERMITIAN, returns=SCALAR)(quadratic_form)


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
    return _output_power(weights, cov)[0]
