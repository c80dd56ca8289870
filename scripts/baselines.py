"""The package's mathematics through `torch.linalg`, written in two ways, and per bin with SciPy.

They share the package's reductions, so that a ratio measures the implementation and not the mathematics, and they
spend nothing on guards.
"""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor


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

    def geic_weights(self, cov: Tensor, rtf: Tensor) -> Tensor:
        constraint = torch.nn.functional.pad(rtf, (0, cov.shape[-1] - rtf.shape[-1]))[..., None]
        solved = self.solve(cov, constraint)
        return (solved / (constraint.conj() * solved).real.sum(-2, keepdim=True))[..., 0]

    def geic_gevd_weights(self, mixture: Tensor, interference: Tensor, mics: int) -> Tensor:
        pattern = self.wiener(*self.cancelled(mixture, interference, mics)[1:])[1][..., 0]
        return self.geic_weights(mixture, pattern / pattern[..., :1])

    def mwf_ext_weights(self, mixture: Tensor, interference: Tensor, mics: int) -> Tensor:
        f, *pair = self.cancelled(mixture, interference, mics)
        weights, _ = self.wiener(*pair)
        return torch.cat([weights, -self.times(f, weights)], -2)[..., 0]

    def cancelled(self, mixture: Tensor, interference: Tensor, mics: int) -> tuple[Tensor, Tensor, Tensor]:
        """The pooled echo path, and both matrices after it."""

        def path(r: Tensor) -> Tensor:
            return self.solve(r[..., mics:, mics:], r[..., mics:, :mics])

        def scaled(r: Tensor) -> Tensor:
            explained = (r[..., mics:, :mics].conj() * path(r)).real.sum((-2, -1))
            return r / (r[..., :mics, :mics].diagonal(0, -2, -1).real.sum(-1) - explained)[..., None, None]

        def reduced(r: Tensor) -> Tensor:
            half = r[..., :mics] - self.times(r[..., mics:], f)
            return half[..., :mics, :] - self.times(f.mH, half[..., mics:, :])

        f = path(scaled(mixture) + scaled(interference))
        return f, reduced(mixture), reduced(interference)

    def whole_signal(self, mic: Tensor, feed: Tensor, masks: list[Tensor]) -> Tensor:
        """One copy puts each bin's frames together, and the rest is batched matrix products."""
        x = torch.cat([mic.transpose(1, 2), feed.transpose(1, 2)], 2).contiguous()
        matrices = [(x * (mask / mask.sum(-1, keepdim=True)).unsqueeze(-2)) @ x.mH for mask in masks]
        return (self.mwf_ext_weights(*matrices, mic.shape[1]).conj().unsqueeze(-2) @ x).squeeze(-2)

    def tracked(
        self, spectrum: Tensor, masks: list[Tensor], mics: int, forgetting: float, starts: list[Tensor]
    ) -> Tensor:
        """The recursion frame by frame, then all frames' filters at once. `spectrum` is (scene, C, freq, frame)."""
        x = spectrum.permute(3, 0, 2, 1).contiguous()
        products = torch.view_as_real(x[..., None] * x[..., None, :].conj())
        matrices = []
        for mask, start in zip(masks, starts, strict=True):
            rates = ((1 - forgetting) * mask).permute(2, 0, 1)[..., None, None, None]
            state = torch.view_as_real(start)
            if rates.requires_grad or products.requires_grad:  # autograd allows no `out`
                result = torch.stack([state := torch.lerp(state, *pair) for pair in zip(products, rates, strict=True)])
            else:
                result = torch.empty_like(products)
                for product, rate, out in zip(products, rates, result, strict=True):
                    state = torch.lerp(state, product, rate, out=out)
            matrices.append(torch.view_as_complex(result))
        return (self.mwf_ext_weights(*matrices, mics).conj() * x).sum(-1).permute(1, 2, 0)

    def powers(self, weights: Tensor, covariances: list[Tensor]) -> Tensor:
        """wᴴRw as (covariance, ..., algorithm), for weights (..., channel, algorithm)."""
        parts = [(weights[..., : cov.shape[-1], :], cov) for cov in covariances]
        return torch.stack([(w.conj() * self.times(cov, w)).real.sum(-2) for w, cov in parts])

    def steered(self, cov: Tensor, known: list[Tensor], pattern: Tensor) -> Tensor:
        """The three GEICs from one factorisation, as columns. `known` holds the true RTF and the steering vector."""
        constraints = torch.cat([*[h[..., None].expand_as(pattern) for h in known], pattern / pattern[..., :1, :]], -1)
        constraints = torch.nn.functional.pad(constraints, (0, 0, 0, cov.shape[-1] - pattern.shape[-2]))
        solved = self.solve(cov, constraints)
        return solved / (constraints.conj() * solved).real.sum(-2, keepdim=True)

    def model_powers(self, covariances: list[Tensor], known: list[Tensor], factors: Tensor, baselines: bool) -> Tensor:
        """A sweep's output powers in the paper's model, from M×M speech, noise, residual echo and linear echo."""
        (speech, noise, residual, linear), f = covariances, factors[..., None, None, None]
        alpha, beta, gamma = [noise.addcmul(f[:, k], speech).addcmul_(f[:, k + 1], residual) for k in (0, 2, 4)]
        mwf_ext, pattern = self.wiener(beta, gamma)
        weights = [self.steered(alpha, known, pattern), mwf_ext]
        if baselines:
            on_mics, _ = self.wiener(beta.addcmul(f[:, 3], linear), gamma.addcmul(f[:, 5], linear))
            first = torch.eye(noise.shape[-1], 1, dtype=noise.dtype, device=noise.device).expand_as(on_mics)
            weights += [on_mics, first, mwf_ext, on_mics]
        return self.powers(torch.cat(weights, -1), covariances[: 3 + baselines])

    def label_powers(self, mixture: Tensor, interference: Tensor, known: list[Tensor], parts: list[Tensor]) -> Tensor:
        """The same from estimated extended matrices, and the covariances of speech, noise and echo."""
        f, *pair = self.cancelled(mixture, interference, known[0].shape[-1])
        mwf_ext, pattern = self.wiener(*pair)
        mwf_ext = torch.cat([mwf_ext, -self.times(f, mwf_ext)], -2)
        return self.powers(torch.cat([self.steered(interference, known, pattern), mwf_ext], -1), parts)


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
