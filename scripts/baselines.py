"""The package's mathematics as a careful user would batch it with `torch.linalg`, and per bin with SciPy.

They share the package's reductions, so that a ratio measures the implementation and not the mathematics, and they
spend nothing on guards.
"""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor


def gevd(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ratios, ascending; the Cholesky factor of b; and the whitened matrix's eigenvectors."""
    factor = torch.linalg.cholesky_ex(b).L
    half = torch.linalg.solve_triangular(factor, a, upper=False)
    whitened = torch.linalg.solve_triangular(factor, half.mH, upper=False)
    # cuSOLVER's batched solver fails on large batches.
    pieces = whitened.flatten(0, -3).split(16384 if a.is_cuda else a.numel())
    ratios, vectors = (torch.cat(parts) for parts in zip(*map(torch.linalg.eigh, pieces), strict=True))
    return ratios.view(a.shape[:-1]), factor, vectors.reshape(a.shape)


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b. For matrices this small, sums of broadcast products beat a batched matmul."""
    result = a[..., :1] * b[..., :1, :]
    for k in range(1, a.shape[-1]):
        result = result.addcmul(a[..., k : k + 1], b[..., k : k + 1, :])
    return result


def wiener(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The rank-1 Wiener filter for microphone 0, and the strongest mode's pattern, both (..., M, 1)."""
    ratios, factor, vectors = gevd(a, b)
    pattern = product(factor, vectors[..., -1:])
    gain = (1 - 1 / ratios[..., -1:, None]).clamp_min(0)
    return torch.linalg.solve_triangular(factor.mH, vectors[..., -1:], upper=True) * (
        gain * pattern[..., :1, :].conj()
    ), pattern


def mwf_ext_weights(mixture: Tensor, interference: Tensor, mics: int) -> Tensor:
    def path(r: Tensor) -> Tensor:
        return torch.linalg.solve_ex(r[..., mics:, mics:], r[..., mics:, :mics]).result

    def scaled(r: Tensor) -> Tensor:
        left = r[..., :mics, :mics].diagonal(0, -2, -1).real.sum(-1) - (r[..., mics:, :mics].conj() * path(r)).real.sum(
            (-2, -1)
        )
        return r / left[..., None, None]

    def reduced(r: Tensor) -> Tensor:
        half = r[..., :mics] - product(r[..., mics:], f)
        return half[..., :mics, :] - product(f.mH, half[..., mics:, :])

    f = path(scaled(mixture) + scaled(interference))
    weights, _ = wiener(reduced(mixture), reduced(interference))
    return torch.cat([weights, -product(f, weights)], -2)[..., 0]


def tracked_mwf_ext(
    spectrum: Tensor, masks: tuple[Tensor, Tensor], mics: int, forgetting: float, start: Tensor
) -> Tensor:
    """The plain recursion frame by frame, then all frames' filters at once. `spectrum` is (scene, C, freq, frame)."""
    x = spectrum.permute(3, 0, 2, 1).contiguous()
    products = x[..., None] * x[..., None, :].conj()
    tracked = []
    for mask in masks:
        rates = ((1 - forgetting) * mask).permute(2, 0, 1)[..., None, None]
        matrices, state = torch.empty_like(products), start.expand_as(products[0])
        for frame in range(len(x)):
            real = [torch.view_as_real(y) for y in (state, products[frame], matrices[frame])]
            torch.lerp(real[0], real[1], rates[frame, ..., None], out=real[2])
            state = matrices[frame]
        tracked.append(matrices)
    return (mwf_ext_weights(tracked[0], tracked[1], mics).conj() * x).sum(-1).permute(1, 2, 0)


def mixed(speech: Tensor, noise: Tensor, residual: Tensor, factors: Tensor) -> list[Tensor]:
    """R_α, R_β and R_γ after echo cancellation, (scene, point, freq, M, M), for factors (point, 6)."""
    f = factors[..., None, None, None]
    return [noise.addcmul(f[:, k], speech).addcmul_(f[:, k + 1], residual) for k in (0, 2, 4)]


def sweep_metrics(
    covariances: list[Tensor], rtf: Tensor, steering: Tensor, factors: Tensor, bands: Tensor, importance: Tensor
) -> Tensor:
    """The weighted losses of speech, noise and residual echo, (3, algorithm, scene, point), from those covariances."""
    alpha, beta, gamma = mixed(*covariances, factors)
    mwf_ext, pattern = wiener(beta, gamma)
    known = [h[..., None].expand_as(pattern) for h in (rtf, steering)]
    constraints = torch.cat([*known, pattern / pattern[..., :1, :]], -1)
    solved = torch.linalg.solve_ex(alpha, constraints).result
    weights = torch.cat([solved / (constraints.conj() * solved).real.sum(-2, keepdim=True), mwf_ext], -1)
    losses = []
    for cov in covariances:
        after = bands @ (weights.conj() * product(cov, weights)).real.sum(-2)
        before = bands @ cov[..., 0, :1].real
        losses.append(importance @ (10 * (before / after).abs().clamp_max(1e10).log10()))
    return torch.stack(losses).permute(0, 3, 1, 2)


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
