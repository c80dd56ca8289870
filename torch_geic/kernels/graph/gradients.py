"""Reverse-mode differentiation of a graph of matrices. A gradient is ∂loss/∂re + i·∂loss/∂im, as in PyTorch."""

from collections.abc import Callable, Sequence

from torch_geic.kernels.graph.matrix import Matrix, ancestors, where
from torch_geic.kernels.graph.operations import Op


def _onto_triangle(twice: Matrix) -> Matrix:
    """The gradient of a Hermitian matrix's lower triangle, whose entries off the diagonal each stand for two."""
    return twice.lower() * (1 - 0.5 * twice.graph.eye(len(twice)))


def cholesky_gradient(factor: Matrix, grad: Matrix) -> Matrix:
    """Ā = ½·L⁻ᴴ P L⁻¹, where P is the Hermitian matrix with the lower triangle of LᴴL̄."""
    factor = factor.lower()
    half = factor.H.solve((factor.H @ grad.lower()).hermitian())
    return _onto_triangle(factor.H.solve(half.H))


def eigh_gradient(both: Matrix, grad: Matrix) -> Matrix:
    """Ā = V (diag(λ̄) + K) Vᴴ with K_ij = (v_iᴴv̄_j − v̄_iᴴv_j) / 2(λ_j − λ_i), for losses blind to each vector's phase.

    K_ij is 0 between two modes that the loss drops, and for two that it keeps as one subspace, however near they are.
    1/gap goes smoothly to 0 where the relative gap falls below the square root of the rounding error. Both arguments
    hold the eigenvalues in their first row, and the eigenvectors below it.
    """
    values, vectors, limits = both[0].real, both[1:], both.graph.arithmetic
    gaps, sizes = values - values.H, abs(values) + abs(values).H
    inverse_gaps = gaps / (gaps * gaps + limits.eps * sizes * sizes + limits.tiny**0.5)
    turns = vectors.H @ grad[1:]
    twice = ((turns - turns.H) * inverse_gaps + both.graph.eye(len(gaps)) * (2 * grad[0].real)).hermitian()
    return _onto_triangle(vectors @ twice @ vectors.H)


def _solve_gradients(x: Matrix, grad: Matrix, factor: Matrix, b: Matrix) -> list[Matrix]:
    if x.detail:  # X = L⁻ᴴB
        of_b = factor.solve(grad)
        return [-x @ of_b.H, of_b]
    of_b = factor.H.solve(grad)
    return [of_b @ -x.H, of_b]


def _block(x: Matrix, corner: tuple[int, int], shape: tuple[int, int]) -> Matrix:
    top, left = corner
    return x[top : top + shape[0], left : left + shape[1]]


# From a node y, its gradient g and its arguments, to the arguments' gradients. Operations that are absent pass none.
_RULES: dict[Op, Callable[..., Sequence[Matrix | None]]] = {
    Op.ADD: lambda y, g, a, b: [g, g],
    Op.MULTIPLY: lambda y, g, a, b: [g * b.conj(), g * a.conj()],
    Op.NEGATE: lambda y, g, a: [-g],
    Op.RECIPROCAL: lambda y, g, a: [-(g * y) * y],
    Op.SQRT: lambda y, g, a: [0.5 * g / y],
    Op.LOG: lambda y, g, a: [g / a],
    Op.CONJ: lambda y, g, a: [g.conj()],
    Op.REAL: lambda y, g, a: [g],
    Op.GRADIENT_ONLY: lambda y, g, a: [g],
    Op.WITH_GRADIENT_OF: lambda y, g, a, change: [None, g],
    Op.HELD: lambda y, g, a, changes: [g, None],
    Op.WHERE: lambda y, g, condition, a, b: [None, where(condition, g, 0), where(condition, 0, g)],
    Op.ADJOINT: lambda y, g, a: [g.H],
    Op.SLICE: lambda y, g, a: [g.placed(a.shape, *y.detail)],
    Op.PLACE: lambda y, g, a: [_block(g, y.detail, a.shape)],
    Op.LOWER: lambda y, g, a: [g],
    Op.HERMITIAN: lambda y, g, a: [_onto_triangle(g + g.H)],
    Op.DIAGONAL: lambda y, g, a: [g.graph.eye(len(g)) * g],
    Op.SUM: lambda y, g, a: [g * g.graph.constant(1, a.shape)],
    Op.MATMUL: lambda y, g, a, b: [g @ b.H, a.H @ g],
    Op.CHOLESKY: lambda y, g, a, floors: [cholesky_gradient(y, g), None],
    Op.SOLVE: _solve_gradients,
    Op.EIGH: lambda y, g, a: [eigh_gradient(y, g)],
}


def _fitted(grad: Matrix, node: Matrix) -> Matrix:
    """The part of a gradient that belongs to a node, which may be real, triangular, or smaller and broadcast."""
    grad = grad if node.is_complex else grad.real
    for axis in (1, 0):
        grad = grad.sum(axis) if node.shape[axis] == 1 else grad
    return grad.lower() if node.is_lower else grad


def differentiate(outputs: Sequence[Matrix], grads: Sequence[Matrix], inputs: Sequence[Matrix]) -> list[Matrix]:
    """The gradients of the inputs, given those of the outputs."""
    nodes, varying = ancestors(outputs), set(inputs)
    for node in nodes:
        if node.op in _RULES and not varying.isdisjoint(node.args):
            varying.add(node)
    found: dict[Matrix, Matrix] = {}

    def add(node: Matrix, grad: Matrix | None) -> None:
        if grad is not None and node in varying:
            grad = _fitted(grad, node)
            found[node] = found[node] + grad if node in found else grad

    for output, grad in zip(outputs, grads, strict=True):
        add(output, grad)
    for node in reversed(nodes):
        if node in found and node.op in _RULES:
            for arg, of_arg in zip(node.args, _RULES[node.op](node, found[node], *node.args), strict=True):
                add(arg, of_arg)
    return [found[x] if x in found else x.graph.constant(0, x.shape) for x in inputs]
