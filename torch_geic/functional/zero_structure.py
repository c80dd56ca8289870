"""The paper's literal route: the GEVD of the extended matrices, whose modes are told apart by their zero structure."""

import torch
from torch import Tensor

from torch_geic.linalg.eigen import Pencil
from torch_geic.linalg.hermitian import balance, diagonal, hermitian, rounding_errors
from torch_geic.linalg.layout import flatten, unflatten
from torch_geic.linalg.planes import Complex, Matrix, Vector, scale_each, squared_norm


def _cast(x: Vector, dtype: torch.dtype) -> Vector:
    return [Complex(z.re.to(dtype), None if z.im is None else z.im.to(dtype), z.sign) for z in x]


def _reordered(r: Matrix, order: list[int]) -> Matrix:
    return [_cast([r[i][j] for j in order], torch.float64) for i in order]


class FullPencil(Pencil):
    """The M modes of (R_β, R_γ) that are not linear echo, strongest first, on the channels [loudspeakers; microphones].

    R_γ is singular when it holds no echo, so the pencil solved is (R_β, R_β + R_γ), which has the same vectors and the
    eigenvalues θ = ratio/(1 + ratio). Large ratios crowd below θ = 1, so it works in double precision.
    """

    def __init__(self, mixture: Matrix, interference: Matrix, mics: int) -> None:
        size = len(mixture)
        self.feeds, self.dtype = size - mics, mixture[0][0].re.dtype
        order = [*range(mics, size), *range(mics)]
        (a, b), self.gains, self.levels = balance([_reordered(r, order) for r in (mixture, interference)])
        one = torch.ones_like(self.gains[0])
        both = hermitian(size, lambda i, j: a[i][j].add_scaled(b[i][j], one))
        super().__init__(a, both, [rounding_errors(diagonal(r), self.dtype) for r in (a, both)])
        # Q = LV with L lower triangular, so a column of Q is 0 on the loudspeakers exactly where that of V is.
        in_feeds = torch.stack([squared_norm(v[: self.feeds]).detach() for v in self.vectors])
        chosen = in_feeds.argsort(dim=0, stable=True)[:mics].sort(0).values
        self.ratios = list(torch.stack(self.ratios).gather(0, chosen).unbind())
        planes = torch.stack([torch.stack(flatten(v)) for v in self.vectors])
        planes = planes.gather(0, chosen[:, None].expand(mics, *planes.shape[1:]))
        self.vectors = [unflatten(v.unbind()) for v in planes.unbind()]

    def powers(self, mode: int) -> tuple[Tensor, Tensor]:
        return 2 * self.ratios[mode] - 1, 1 - self.ratios[mode]

    def restore(self, weights: Vector, reference: int) -> Vector:
        """Weights in the input's scale, precision and order of channels."""
        level = self.levels[self.feeds + reference].sqrt()
        weights = _cast(scale_each(weights, [gain * level for gain in self.gains]), self.dtype)
        return weights[self.feeds :] + weights[: self.feeds]
