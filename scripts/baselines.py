"""The package's mathematics through `torch.linalg`, written in two ways, and per bin with SciPy.

They share the package's reductions, so that a ratio measures the implementation and not the mathematics, and they
spend nothing on guards.
"""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor


def mixed(covariances: list[Tensor], factors: Tensor) -> list[Tensor]:
    """R_α, R_β and R_γ after echo cancellation, (scene, point, freq, M, M), for factors (point, 6)."""
    (speech, noise, residual), f = covariances, factors[..., None, None, None]
    return [noise.addcmul(f[:, k], speech).addcmul_(f[:, k + 1], residual) for k in (0, 2, 4)]


class Plain:
    """Batched as a textbook has it: `@`, Cholesky factors, triangular solves and `eigh`."""

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b

    def solve(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.cholesky_solve(b, torch.linalg.cholesky_ex(a).L)

    def wiener(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The rank-1 Wiener filter for microphone 0, and the strongest mode's pattern, both (..., M, 1)."""
        factor = torch.linalg.cholesky_ex(b).L
        half = torch.linalg.solve_triangular(factor, a, upper=False)
        whitened = torch.linalg.solve_triangular(factor, half.mH, upper=False)
        if a.is_cuda:  # cuSOLVER's batched solver is reported to fail on large batches
            pieces = [torch.linalg.eigh(piece) for piece in whitened.flatten(0, -3).split(16384)]
            ratios = torch.cat([piece[0] for piece in pieces]).view(a.shape[:-1])
            vectors = torch.cat([piece[1] for piece in pieces]).reshape(a.shape)
        else:
            ratios, vectors = torch.linalg.eigh(whitened)
        pattern = self.times(factor, vectors[..., -1:])
        gain = (1 - 1 / ratios[..., -1:, None]).clamp_min(0) * pattern[..., :1, :].conj()
        return torch.linalg.solve_triangular(factor.mH, vectors[..., -1:], upper=True) * gain, pattern

    def mwf_ext_weights(self, mixture: Tensor, interference: Tensor, mics: int) -> Tensor:
        def path(r: Tensor) -> Tensor:
            return self.solve(r[..., mics:, mics:], r[..., mics:, :mics])

        def scaled(r: Tensor) -> Tensor:
            explained = (r[..., mics:, :mics].conj() * path(r)).real.sum((-2, -1))
            return r / (r[..., :mics, :mics].diagonal(0, -2, -1).real.sum(-1) - explained)[..., None, None]

        def reduced(r: Tensor) -> Tensor:
            half = r[..., :mics] - self.times(r[..., mics:], f)
            return half[..., :mics, :] - self.times(f.mH, half[..., mics:, :])

        f = path(scaled(mixture) + scaled(interference))
        weights, _ = self.wiener(reduced(mixture), reduced(interference))
        return torch.cat([weights, -self.times(f, weights)], -2)[..., 0]

    def tracked(self, spectrum: Tensor, masks: list[Tensor], mics: int, forgetting: float, start: Tensor) -> Tensor:
        """The recursion frame by frame, then all frames' filters at once. `spectrum` is (scene, C, freq, frame)."""
        x = spectrum.permute(3, 0, 2, 1).contiguous()
        products = torch.view_as_real(x[..., None] * x[..., None, :].conj())
        matrices = []
        for mask in masks:
            rates = ((1 - forgetting) * mask).permute(2, 0, 1)[..., None, None, None]
            result, state = torch.empty_like(products), torch.view_as_real(start)
            for product, rate, out in zip(products, rates, result, strict=True):
                state = torch.lerp(state, product, rate, out=out)
            matrices.append(torch.view_as_complex(result))
        return (self.mwf_ext_weights(*matrices, mics).conj() * x).sum(-1).permute(1, 2, 0)

    def sweep(
        self, covariances: list[Tensor], known: list[Tensor], factors: Tensor, bands: Tensor, importance: Tensor
    ) -> Tensor:
        """The weighted losses (point, 3, algorithm, scene) of speech, noise and residual echo.

        `covariances` are those three, M×M; `known` holds the true RTF and the steering vector.
        """
        alpha, beta, gamma = mixed(covariances, factors)
        mwf_ext, pattern = self.wiener(beta, gamma)
        constraints = torch.cat([*[h[..., None].expand_as(pattern) for h in known], pattern / pattern[..., :1, :]], -1)
        solved = self.solve(alpha, constraints)
        weights = torch.cat([solved / (constraints.conj() * solved).real.sum(-2, keepdim=True), mwf_ext], -1)
        losses = []
        for cov in covariances:
            before, after = (
                bands @ cov[..., 0, :1].real,
                bands @ (weights.conj() * self.times(cov, weights)).real.sum(-2),
            )
            losses.append(importance @ (10 * (before / after).abs().clamp_max(1e10).log10()))
        return torch.stack(losses).permute(2, 0, 3, 1)


class Tuned(Plain):
    """The same after profiling: for matrices this small, broadcast products beat `@`, and LU beats Cholesky."""

    def times(self, a: Tensor, b: Tensor) -> Tensor:
        result = a[..., :1] * b[..., :1, :]
        for k in range(1, a.shape[-1]):
            result = result.addcmul(a[..., k : k + 1], b[..., k : k + 1, :])
        return result

    def solve(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.solve_ex(a, b).result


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
