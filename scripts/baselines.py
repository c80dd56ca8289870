"""A sweep's output powers through `torch.linalg`, and MWF_ext bin by bin with SciPy."""

import numpy as np
import scipy.linalg
import torch
from linalg_filters import cancelled, solve, times, wiener
from torch import Tensor


def powers(weights: Tensor, covariances: list[Tensor]) -> Tensor:
    """wᴴRw as (covariance, ..., algorithm), for weights (..., channel, algorithm)."""
    parts = [(weights[..., : cov.shape[-1], :], cov) for cov in covariances]
    return torch.stack([(w.conj() * times(cov, w)).real.sum(-2) for w, cov in parts])


def steered(cov: Tensor, known: list[Tensor], pattern: Tensor) -> Tensor:
    """The three GEICs from one factorisation, as columns. `known` holds the true RTF and the steering vector."""
    constraints = torch.cat([*[h[..., None].expand_as(pattern) for h in known], pattern / pattern[..., :1, :]], -1)
    constraints = torch.nn.functional.pad(constraints, (0, 0, 0, cov.shape[-1] - pattern.shape[-2]))
    solved = solve(cov, constraints)
    return solved / (constraints.conj() * solved).real.sum(-2, keepdim=True)


def model_powers(covariances: list[Tensor], known: list[Tensor], factors: Tensor, baselines: bool) -> Tensor:
    """A sweep's output powers in the paper's model, from M×M speech, noise, residual echo and linear echo."""
    (speech, noise, residual, linear), f = covariances, factors[..., None, None, None]
    alpha, beta, gamma = [noise.addcmul(f[:, k], speech).addcmul_(f[:, k + 1], residual) for k in (0, 2, 4)]
    mwf_ext, pattern = wiener(beta, gamma)
    weights = [steered(alpha, known, pattern), mwf_ext]
    if baselines:
        on_mics, _ = wiener(beta.addcmul(f[:, 3], linear), gamma.addcmul(f[:, 5], linear))
        first = torch.eye(noise.shape[-1], 1, dtype=noise.dtype, device=noise.device).expand_as(on_mics)
        weights += [on_mics, first, mwf_ext, on_mics]
    return powers(torch.cat(weights, -1), covariances[: 3 + baselines])


def label_powers(mixture: Tensor, interference: Tensor, known: list[Tensor], parts: list[Tensor]) -> Tensor:
    """The same from estimated extended matrices, and the covariances of speech, noise and echo."""
    f, *pair = cancelled(mixture, interference, known[0].shape[-1])
    mwf_ext, pattern = wiener(*pair)
    mwf_ext = torch.cat([mwf_ext, -times(f, mwf_ext)], -2)
    return powers(torch.cat([steered(interference, known, pattern), mwf_ext], -1), parts)


def scipy_mwf_ext_weights(mixture: np.ndarray, interference: np.ndarray, mics: int) -> np.ndarray:
    result = []
    for pair in zip(mixture, interference, strict=True):
        lefts = [r[:mics, :mics] - r[:mics, mics:] @ np.linalg.solve(r[mics:, mics:], r[mics:, :mics]) for r in pair]
        pooled = sum(r / left.trace().real for r, left in zip(pair, lefts, strict=True))
        t = np.vstack([np.eye(mics, dtype=pooled.dtype), -np.linalg.solve(pooled[mics:, mics:], pooled[mics:, :mics])])
        a, b = (t.conj().T @ r @ t for r in pair)
        ratios, vectors = scipy.linalg.eigh(a, b, check_finite=False)
        result.append(t @ vectors[:, -1] * max(0, 1 - 1 / ratios[-1]) * (b[0] @ vectors[:, -1]).conj())
    return np.array(result)
