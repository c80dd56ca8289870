"""Cholesky factors, triangular solves and eigenvectors as programs. Each is written once, unrolled or in loops.

Rounding decides the factor of a singular matrix. So a sum in another order would change the rows of tracked sweeps.
"""

from collections.abc import Iterator

import torch

from torch_geic.kernels.codegen.entries import Block, Complex, Entry, Form, choose, dots, runs
from torch_geic.kernels.codegen.program import Index, Program, Real, absolute, fma, less, select, sqrt

# Jacobi's method converges quadratically, and needs under 10 sweeps at the sizes that kernels take.
_MOST_SWEEPS = 40


def cholesky(program: Program, form: Form, a: Entry, floors: Entry, unroll: bool) -> Block:
    """`Matrix.cholesky`, a few rows at a time. Those stay in the first cache while the rows above them pass by."""
    factor, size = Block(program, form, unroll), form.shape[0]

    def remainders(rows: list[Index], j: Index) -> list[Complex]:
        def pairs(k: Index) -> list[tuple[Complex, Complex]]:
            shared = factor.get(j, k)
            return [(shared if i is j else factor.get(i, k), -shared.conj()) for i in rows]

        return dots(program, 0, j, unroll, [a(i, j) for i in rows], pairs)

    def set_below(rows: list[Index], j: Index, values: list[Complex], root: Real) -> None:
        for i, value in zip(rows, values, strict=True):
            factor.set(i, j, value.scaled(1 / root))

    for rows in runs(program, size, size if unroll else min(program.sums_at_once, size // 2)):
        for j in program.range(0, rows[0]):
            set_below(rows, j, remainders(rows, j), factor.get(j, j).re)
        for n, j in enumerate(rows):
            diagonal, *below = remainders(rows[n:], j)
            pivot, floor = absolute(diagonal.re), floors(j, 0).re
            root = sqrt(select(less(pivot, floor), floor, pivot))
            factor.set(j, j, Complex(root))
            set_below(rows[n + 1 :], j, below, root)
    return factor


def solve(program: Program, form: Form, factor: Entry, b: Entry, upper: bool, unroll: bool) -> Block:
    """L⁻¹B by forward substitution, or L⁻ᴴB by back substitution."""
    x, size = Block(program, form, unroll), form.shape[0]

    def remainders(i: Index, columns: list[Index]) -> list[Complex]:
        def pairs(k: Index) -> list[tuple[Complex, Complex]]:
            shared = -(factor(k, i).conj() if upper else factor(i, k))
            return [(shared, x.get(k, j)) for j in columns]

        start, stop = (i + 1, size) if upper else (0, i)
        return dots(program, start, stop, unroll, [b(i, j) for j in columns], pairs)

    for columns in runs(program, form.shape[1], form.shape[1] if unroll else program.sums_at_once):
        for row in program.range(0, size, unroll):
            i = size - 1 - row if upper else row
            inverse = 1 / factor(i, i).re
            for j, value in zip(columns, remainders(i, columns), strict=True):
                x.set(i, j, value.scaled(inverse))
    return x


class _Jacobi:
    """Rotates pairs of rows and columns of a Hermitian matrix until it is diagonal, and collects the rotations."""

    def __init__(self, program: Program, form: Form, a: Entry, unroll: bool) -> None:
        self.program, self.unroll, self.size = program, unroll, form.shape[1]
        self.limits = torch.finfo(torch.float64 if program.double else torch.float32)
        self.a = Block(program, Form((self.size, self.size), form.is_complex, True), unroll).assign(a, unroll)
        # The first row is for the eigenvalues.
        self.result = Block(program, form, unroll).assign(lambda i, j: Complex(), unroll)
        for k in program.range(0, self.size, unroll):
            self.result.set(k + 1, k, Complex(1.0))

    def pairs(self, carry: list[dict[int, Real]]) -> Iterator[tuple[Index, Index]]:
        if self.unroll:
            # Pairs that share no index follow each other, so that the processor can work on them together.
            yield from sorted(((p, q) for q in range(self.size) for p in range(q)), key=lambda pair: pair[0] ^ pair[1])
            return
        for p in self.program.range(0, self.size - 1, carry=carry):
            for q in self.program.range(p + 1, self.size, carry=carry):
                yield p, q

    def negligible(self, p: Index, q: Index) -> Real:
        """The |a_qp|² below which a rotation would change nothing. It is relative, for small eigenvalues' sake."""
        product = absolute(self.a.get(p, p).re * self.a.get(q, q).re)
        return product * (self.limits.eps / 2) ** 2 + self.limits.tiny / self.limits.eps

    def rotate(self, p: Index, q: Index) -> None:
        """Make a_qp zero by the smaller of two rotations. A lane in which it is negligible stays exactly as it is."""
        a, program = self.a, self.program
        first, second, below = a.get(p, p).re, a.get(q, q).re, a.get(q, p)
        half_gap, coupling = 0.5 * (first - second), below.power()
        leg = sqrt(fma(half_gap, half_gap, coupling)) + absolute(half_gap)
        sign, norm = select(less(half_gap, 0.0), -1.0, 1.0), 1 / sqrt(fma(leg, leg, coupling))
        done = less(coupling, self.negligible(p, q))
        shift, cosine = select(done, 0.0, sign * coupling / leg), select(done, 1.0, leg * norm)
        sine = below.scaled(select(done, 0.0, sign * norm))

        def turned(x: Complex, y: Complex) -> tuple[Complex, Complex]:
            return x.scaled(cosine).plus_product(y, sine), y.scaled(cosine).plus_product(x, -sine.conj())

        # Entries (k, p) and (k, q). Above the diagonal, they are the conjugates of those that are stored.
        for start, stop, above in ((0, p, 2), (p + 1, q, 1), (q + 1, self.size, 0)):
            for k in program.range(start, stop, self.unroll):
                x = a.get(p, k).conj() if above == 2 else a.get(k, p)
                x, y = turned(x, a.get(q, k).conj() if above else a.get(k, q))
                a.set(*((p, k, x.conj()) if above == 2 else (k, p, x)))
                a.set(*((q, k, y.conj()) if above else (k, q, y)))
        a.set(p, p, Complex(first + shift))
        a.set(q, q, Complex(second - shift))
        a.set(q, p, Complex())
        for k in program.range(1, self.size + 1, self.unroll):
            for column, value in zip((p, q), turned(self.result.get(k, p), self.result.get(k, q)), strict=True):
                self.result.set(k, column, value)

    def diagonalise(self) -> None:
        active: dict[int, Real] = {0: 1.0}
        sweeps = 1 if self.size == 2 else _MOST_SWEEPS
        for _ in self.program.range(0, sweeps, carry=[self.a.variables, self.result.variables], proceed=active):
            for p, q in self.pairs([]):
                self.rotate(p, q)
            active[0] = 0.0
            for p, q in self.pairs([active]):
                active[0] = select(less(self.negligible(p, q), self.a.get(q, p).power()), 1.0, active[0])

    def sort(self) -> None:
        result, program = self.result, self.program
        for k in program.range(0, self.size, self.unroll):
            result.set(0, k, Complex(self.a.get(k, k).re))
        for p in program.range(0, self.size - 1, self.unroll):
            for q in program.range(p + 1, self.size, self.unroll):
                swap = less(result.get(0, p).re, result.get(0, q).re)
                for k in program.range(0, self.size + 1, self.unroll):
                    x, y = result.get(k, p), result.get(k, q)
                    result.set(k, p, choose(swap, y, x))
                    result.set(k, q, choose(swap, x, y))


def eigh(program: Program, form: Form, a: Entry, unroll: bool) -> Block:
    """The descending eigenvalues in the first row, and the eigenvectors below them."""
    jacobi = _Jacobi(program, form, a, unroll)
    jacobi.diagonalise()
    jacobi.sort()
    return jacobi.result
