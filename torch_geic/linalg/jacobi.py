"""Eigenvalues and eigenvectors without gradients: Jacobi rotations on planes, and LAPACK for large matrices."""

import math

import torch
from torch import Tensor

from torch_geic.linalg.layout import flatten, from_matrix, pack, real_planes, unflatten, unpack
from torch_geic.linalg.planes import Complex, Matrix, Vector, blend, dot, positive, squared_norm, transpose

# Sweeps that reach rounding error in (single, double) precision. The count is fixed, so that no value is ever read.
_SWEEPS = {3: (4, 5), 4: (5, 6), 5: (5, 7), 6: (6, 8)}
# Below this many matrices, a call for each plane costs more than a LAPACK call for each matrix.
_FEWEST_LANES = 8192
# cuSOLVER's batched solver is reported to fail from about twice this number.
_LAPACK_LANES = 16384


def _rotation(first: Tensor, second: Tensor, below: Complex) -> tuple[Tensor, Tensor, Complex, Complex]:
    """The eigenvalues of [[first, below*], [below, second]], and c and s of its eigenvectors (c, s) and (−s*, c).

    It is the smaller of the two possible rotations, so each eigenvalue stays with the diagonal entry nearest to it.
    """
    half_gap = 0.5 * (first - second)
    coupling = squared_norm([below])
    radius = torch.addcmul(coupling, half_gap, half_gap).sqrt()
    leg = torch.copysign(radius + torch.finfo(first.dtype).tiny ** 0.5, half_gap) + half_gap
    shift = coupling / leg
    norm = torch.addcmul(coupling, leg, leg).rsqrt()
    return first + shift, second - shift, Complex(leg * norm), below.scale(norm)


def _closed_form(a: Matrix) -> tuple[list[Tensor], Matrix]:
    first, second, c, s = _rotation(a[0][0].re, a[1][1].re, a[1][0])
    top = blend(positive(second - first), [s.conj().neg(), c], [c, s])
    return [torch.maximum(first, second), torch.minimum(first, second)], [top, [top[1].conj().neg(), top[0].conj()]]


def _jacobi(a: Matrix, sweeps: int) -> tuple[Tensor, Tensor]:
    n = len(a)
    a = [list(row) for row in a]
    zero, one = Complex(torch.zeros_like(a[0][0].re)), Complex(torch.ones_like(a[0][0].re))
    v = [[one if i == j else zero for j in range(n)] for i in range(n)]
    negligible = torch.finfo(one.re.dtype).eps ** 2
    for p, q in [(i, j) for i in range(n) for j in range(i + 1, n)] * sweeps:
        first, second, c, s = _rotation(a[p][p].re, a[q][q].re, a[q][p])
        # Converged entries would shrink on into subnormal numbers, on which CPUs are very slow.
        turn = torch.threshold(squared_norm([s]), negligible, 0).sign()
        c, s = Complex(c.re.abs()), s.scale(turn.copysign(c.re))
        others = [k for k in range(n) if k not in (p, q)]
        for row in [a[k] for k in others] + v:
            x, y = row[p], row[q]
            row[p], row[q] = dot([y], [s], start=x.scale(c.re)), dot([x], [s.conj()], start=y.scale(c.re), sign=-1)
        for k in others:
            a[p][k], a[q][k] = a[k][p].conj(), a[k][q].conj()
        a[p][p], a[q][q], a[p][q], a[q][p] = Complex(first), Complex(second), zero, zero
    values, order = torch.stack([a[i][i].re for i in range(n)]).sort(0, descending=True)
    vectors = torch.stack([torch.stack(flatten(column)) for column in transpose(v)])
    return values, vectors.gather(0, order[:, None].expand_as(vectors))


def _lapack(a: Matrix) -> tuple[Tensor, Tensor]:
    dense = from_matrix(a)
    # One matrix that is not finite would raise for the whole batch. It gets NaN instead.
    finite = dense.isfinite().flatten(1).all(1)
    parts = [torch.linalg.eigh(part) for part in torch.where(finite[:, None, None], dense, 0).split(_LAPACK_LANES)]
    values = torch.where(finite[:, None], torch.cat([part[0] for part in parts]), torch.nan)
    vectors = torch.where(finite[:, None, None], torch.cat([part[1] for part in parts]), torch.nan)
    return values.T.flip(0).contiguous(), real_planes(vectors.mT).permute(2, 0, 1).flip(0).contiguous()


def iterate(packed: Tensor) -> tuple[Tensor, Tensor]:
    """Packed matrices (n², lane) to descending eigenvalues (n, lane) and flattened eigenvectors (n, 2n, lane)."""
    a = unpack(packed.unbind())
    if len(a) in _SWEEPS and packed.shape[1] >= _FEWEST_LANES:
        return _jacobi(a, _SWEEPS[len(a)][packed.dtype == torch.float64])
    return _lapack(a)


# An operator that the compiler calls and does not unroll: thousands of steps would take it minutes.
_iterate = torch.library.custom_op("torch_geic::eigh", iterate, mutates_args=())


@_iterate.register_fake
def _(packed: Tensor) -> tuple[Tensor, Tensor]:
    n, lanes = math.isqrt(int(packed.shape[0])), packed.shape[1]
    return packed.new_empty(n, lanes), packed.new_empty(n, 2 * n, lanes)


def diagonalise(a: Matrix) -> tuple[list[Tensor], list[Vector]]:
    """The eigenvalues, descending, and the unit eigenvectors of a Hermitian matrix of size 2 or more."""
    n = len(a)
    if n == 2:
        return _closed_form(a)
    packed = torch.stack(torch.broadcast_tensors(*pack(a)))
    shape = packed.shape[1:]
    values, vectors = (_iterate if torch.compiler.is_compiling() else iterate)(packed.reshape(n * n, -1))
    return list(values.reshape(n, *shape)), [unflatten(v.unbind()) for v in vectors.reshape(n, 2 * n, *shape)]
