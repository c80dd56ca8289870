"""The Hermitian eigenproblem and the generalised one, with gradients that survive repeated eigenvalues."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_geic.linalg.hermitian import Cholesky, gram, hermitian, multiply
from torch_geic.linalg.jacobi import diagonalise
from torch_geic.linalg.layout import flatten, pack, unflatten, unpack
from torch_geic.linalg.planes import Complex, Matrix, Vector, conj, dot, inner, positive, transpose


def _split(planes: Sequence[Tensor], n: int) -> tuple[list[Tensor], list[Vector]]:
    return list(planes[:n]), [unflatten(planes[n + 2 * n * k : n + 2 * n * (k + 1)]) for k in range(n)]


def _inverse_gap(a: Tensor, b: Tensor) -> Tensor:
    """1/(a − b), going smoothly to 0 where the relative gap falls below the square root of the rounding error."""
    info = torch.finfo(a.dtype)
    gap, size = a - b, a.abs() + b.abs()
    return gap / (gap * gap + info.eps * size * size + info.tiny**0.5)


class _Eigh(torch.autograd.Function):
    """Ā = V (diag(λ̄) + K) Vᴴ with K_ij = (v_iᴴv̄_j − v̄_iᴴv_j) / 2(λ_j − λ_i), for losses blind to each vector's phase.

    K_ij is 0 between two modes that the loss drops, and for two that it keeps as one subspace, however near they are.
    """

    @staticmethod
    def forward(ctx: Any, n: int, *planes: Tensor) -> tuple[Tensor, ...]:
        values, vectors = diagonalise(unpack(planes))
        # Each output must be a tensor of its own.
        outputs = tuple(plane.clone() for plane in values + [plane for v in vectors for plane in flatten(v)])
        ctx.n = n
        ctx.save_for_backward(*outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        n = ctx.n
        values, v = _split(ctx.saved_tensors, n)
        value_grads, v_grads = _split(grads, n)

        def entry(i: int, j: int) -> Complex:
            if i == j:
                return Complex(value_grads[i])
            turn = inner(v_grads[i], v[j], start=inner(v[i], v_grads[j]), sign=-1)
            return turn.scale(0.5 * _inverse_gap(values[j], values[i]))

        middle = hermitian(n, entry)
        adjoint = [conj(row) for row in transpose(v)]
        planes = pack(gram(adjoint, [multiply(middle, column) for column in adjoint]))
        # A plane off the diagonal stands for two entries.
        return None, *[plane if k % (n + 1) == 0 else 2 * plane for k, plane in enumerate(planes)]


def needs_gradient(a: Matrix) -> bool:
    return torch.is_grad_enabled() and a[-1][-1].re.requires_grad


def eigh(a: Matrix) -> tuple[list[Tensor], list[Vector]]:
    """The eigenvalues, descending, and the unit eigenvectors, each of arbitrary phase."""
    if len(a) == 1:
        return [a[0][0].re], [[Complex(torch.ones_like(a[0][0].re))]]
    if not needs_gradient(a):
        return diagonalise(a)
    return _split(_Eigh.apply(len(a), *torch.broadcast_tensors(*pack(a))), len(a))


class Pencil:
    """The generalised eigenproblem A = Q diag(ratios) Qᴴ, B = QQᴴ, by whitening: B = LLᴴ, L⁻¹AL⁻ᴴ = VΛVᴴ, Q = LV.

    `errors` are the rounding errors of the two diagonals. With them, a direction in which A holds nothing else gets the
    ratio −1: if B is empty there too, the quotient of two errors could pass for the strongest mode.
    """

    def __init__(self, a: Matrix, b: Matrix, errors: Sequence[Sequence[Tensor]] | None = None) -> None:
        self.factor = Cholesky(b, None if errors is None else errors[1])
        self.whitened = c = self.factor.whiten(a)
        if errors is not None:
            on = [positive(torch.addcmul(-errors[0][i], c[i][i].re, self.factor.pivots[i])) for i in range(len(c))]

            def entry(i: int, j: int) -> Complex:
                return Complex(torch.addcmul(on[i] - 1, on[i], c[i][i].re)) if i == j else c[i][j].scale(on[i] * on[j])

            self.whitened = hermitian(len(c), entry)
        self.ratios, self.vectors = eigh(self.whitened)

    def powers(self, mode: int) -> tuple[Tensor, Tensor | float]:
        """The mode's power in A − B, and in B."""
        return self.ratios[mode] - 1, 1.0

    def pattern_at(self, mode: int, channel: int) -> Complex:
        return dot(self.factor.row(channel), self.vectors[mode][: channel + 1])

    def pattern(self, mode: int) -> Vector:
        """A column of Q: how the mode appears in the channels."""
        return [self.pattern_at(mode, channel) for channel in range(len(self.whitened))]

    def couplings(self, modes: int) -> dict[tuple[int, int], Complex]:
        """v_iᴴ(L⁻¹AL⁻ᴴ)v_j for j < i < `modes`, or nothing where no gradient is needed.

        Their value is 0. Their gradient is the part that `eigh` smooths away where two of these modes meet, so a
        function of the kept subspace that adds them, each times its divided difference, is exact at such a tie.
        """
        result = {}
        if needs_gradient(self.whitened):
            for j in range(modes - 1):
                image = multiply(self.whitened, self.vectors[j])
                for i in range(j + 1, modes):
                    re, im = flatten([inner(self.vectors[i], image)])
                    result[i, j] = Complex(re - re.detach(), im - im.detach())
        return result
