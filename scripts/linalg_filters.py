"""The filters through batched `torch.linalg`, to compare results and times with.

They share the package's reductions, so that a ratio measures the implementation and not the mathematics, and they
spend nothing on guards. For matrices this small, broadcast products beat `@`, and LU beats Cholesky.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor


def times(a: Tensor, b: Tensor) -> Tensor:
    result = a[..., :1] * b[..., :1, :]
    for k in range(1, a.shape[-1]):
        result = result.addcmul(a[..., k : k + 1], b[..., k : k + 1, :])
    return result


def solve(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.solve_ex(a, b).result


def wiener(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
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
    pattern = times(factor, vectors[..., -1:])
    gain = (1 - 1 / ratios[..., -1:, None]).clamp_min(0) * pattern[..., :1, :].conj()
    return torch.linalg.solve_triangular(factor.mH, vectors[..., -1:], upper=True) * gain, pattern


def geic_weights(cov: Tensor, rtf: Tensor) -> Tensor:
    constraint = torch.nn.functional.pad(rtf, (0, cov.shape[-1] - rtf.shape[-1]))[..., None]
    solved = solve(cov, constraint)
    return (solved / (constraint.conj() * solved).real.sum(-2, keepdim=True))[..., 0]


def geic_gevd_weights(mixture: Tensor, interference: Tensor, mics: int) -> Tensor:
    pattern = wiener(*cancelled(mixture, interference, mics)[1:])[1][..., 0]
    return geic_weights(mixture, pattern / pattern[..., :1])


def mwf_ext_weights(mixture: Tensor, interference: Tensor, mics: int) -> Tensor:
    f, *pair = cancelled(mixture, interference, mics)
    weights, _ = wiener(*pair)
    return torch.cat([weights, -times(f, weights)], -2)[..., 0]


def cancelled(mixture: Tensor, interference: Tensor, mics: int) -> tuple[Tensor, Tensor, Tensor]:
    """The pooled echo path, and both matrices after it."""

    def path(r: Tensor) -> Tensor:
        return solve(r[..., mics:, mics:], r[..., mics:, :mics])

    def scaled(r: Tensor) -> Tensor:
        explained = (r[..., mics:, :mics].conj() * path(r)).real.sum((-2, -1))
        return r / (r[..., :mics, :mics].diagonal(0, -2, -1).real.sum(-1) - explained)[..., None, None]

    def reduced(r: Tensor) -> Tensor:
        half = r[..., :mics] - times(r[..., mics:], f)
        return half[..., :mics, :] - times(f.mH, half[..., mics:, :])

    f = path(scaled(mixture) + scaled(interference))
    return f, reduced(mixture), reduced(interference)


def whole_signal(mic: Tensor, feed: Tensor, masks: list[Tensor], design: Callable[..., Tensor] | None = None) -> Tensor:
    """MWF_ext or another design. One copy puts each bin's frames together, and the rest is batched products."""
    x = torch.cat([mic.transpose(1, 2), feed.transpose(1, 2)], 2).contiguous()
    matrices = [(x * (mask / mask.sum(-1, keepdim=True)).unsqueeze(-2)) @ x.mH for mask in masks]
    weights = (design or partial(mwf_ext_weights, mics=mic.shape[1]))(*matrices)
    return (weights.conj().unsqueeze(-2) @ x).squeeze(-2)


def tracked(spectrum: Tensor, masks: list[Tensor], mics: int, forgetting: float, starts: list[Tensor]) -> Tensor:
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
    return (mwf_ext_weights(matrices[0], matrices[1], mics).conj() * x).sum(-1).permute(1, 2, 0)
