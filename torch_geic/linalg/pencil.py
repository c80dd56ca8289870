"""The generalised eigenproblem of two Hermitian matrices, which are called a pencil."""

from torch_geic.kernels import Matrix
from torch_geic.linalg.guards import cholesky


class Pencil:
    """A = Q diag(ratios) Qᴴ and B = QQᴴ, by whitening: B = LLᴴ, L⁻¹AL⁻ᴴ = V diag(ratios) Vᴴ, and Q = LV.

    A ratio with its column of Q is a *mode*. The strongest comes first.

    Args:
        errors: the rounding errors of the two diagonals. With them, a direction in which A holds nothing else gets the
            ratio −1: if B is empty there too, the quotient of two errors could pass for the strongest mode.
    """

    def __init__(self, a: Matrix, b: Matrix, errors: tuple[Matrix, Matrix] | None = None) -> None:
        self.factor = factor = cholesky(b, None if errors is None else errors[1])
        self.whitened = factor.solve(factor.solve(a).H).H.hermitian()
        if errors is not None:
            present = self.whitened.diagonal() * factor.diagonal().power() > errors[0]
            self.whitened = (self.whitened * (present @ present.H) + a.graph.eye(len(a)) * (present - 1)).hermitian()
        self.ratios, self.vectors = self.whitened.eigh()

    def powers(self, modes: int) -> tuple[Matrix, Matrix | float]:
        """The first modes' powers in A − B, and in B."""
        return self.ratios[:modes] - 1, 1.0

    def patterns(self, modes: int) -> Matrix:
        """The first columns of Q: how these modes appear in the channels."""
        return self.factor @ self.vectors[:, :modes]

    def filters(self, weights: Matrix) -> Matrix:
        """Q⁻ᴴw: the filter that passes each of the first modes with its weight, and blocks the others."""
        return self.factor.H.solve(self.vectors[:, : len(weights)] @ weights)

    def diagonal(self, values: Matrix, slopes: Matrix) -> Matrix:
        """diag(f(ratio)) over the first modes, with a gradient that is exact where two of them tie.

        The gradient of the eigenvectors smooths away what couples two modes with one ratio. That part is added here,
        as a term of the value 0.

        Args:
            values: f(ratio), a column.
            slopes: each pair's divided difference (f(a) − f(b))/(a − b).
        """
        if len(values) == 1:
            return values
        kept, eye = self.vectors[:, : len(values)], values.graph.eye(len(values))
        return eye * values + (kept.H @ (self.whitened @ kept)).gradient_only() * ((1 - eye) * slopes)
