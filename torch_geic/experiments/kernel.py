"""The inner loop of a sweep in the VAD factors: the paper's four filters and their metrics, on M×M planes.

All that does not depend on the point is done once for a scene, in double precision. The Bussgang split leaves M×M
matrices, and the GEVD of speech and noise gives a basis in which R_nn = I and R_ss is diagonal. That saves work, and
takes the ill conditioning of the noise out of what single precision has to do.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

import torch_geic.functional as F
from torch_geic.experiments.observation import Components, Observation, table_metrics
from torch_geic.functional.geic import distortionless
from torch_geic.functional.modes import relative_to
from torch_geic.functional.mwf import wiener
from torch_geic.linalg.compiler import Kernel
from torch_geic.linalg.eigen import Pencil
from torch_geic.linalg.hermitian import Cholesky, hermitian
from torch_geic.linalg.layout import pack, real_planes, to_hermitian, unflatten, unpack
from torch_geic.linalg.planes import Complex, Matrix, Vector, dot, inner, positive, squared_norm, total
from torch_geic.metrics import Bands, band_table


class Basis(NamedTuple):
    """Scenes in the basis that diagonalises speech and noise. Each field is a list of real planes (scene, freq)."""

    speech: list[Tensor]
    residual: list[Tensor]
    linear_root: list[Tensor]  # Cholesky factors of the two echoes, packed as their lower triangles
    residual_root: list[Tensor]
    reference: list[Tensor]  # t, such that tᴴx is the reference microphone
    rtf: list[Tensor]
    steering: list[Tensor]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Basis":
        return Basis(*[[function(plane) for plane in planes] for planes in self])


class Options(NamedTuple):
    names: tuple[str, ...]
    rank: int
    clamp: bool
    # Whether some point has matrices with no echo in them. Otherwise the linear echo is always cancelled.
    echo_can_pass: bool

    @property
    def planes(self) -> int:
        """The output powers that the kernel computes."""
        return len(self.names) * (3 + self.echo_can_pass)


def change_basis(paths: Sequence[Components], observation: Observation, dtype: torch.dtype) -> Basis:
    """The scenes under each echo path in turn: to the kernel, those are only more scenes."""
    mics = observation.settings.num_mics
    ratios, q = F.gevd(paths[0].speech, paths[0].noise)
    inverse = torch.linalg.inv_ex(q).inverse

    def echo(part: int) -> Matrix:
        cov = torch.cat([path.split[part].narrow(-1, 0, mics).narrow(-2, 0, mics) for path in paths], 1)
        return to_hermitian(inverse @ cov @ inverse.mH)

    def root(matrix: Matrix) -> Matrix:
        factor = Cholesky(matrix)
        return hermitian(mics, lambda i, j: factor.row(i)[j])

    linear, residual = echo(1), echo(2)
    fields = [
        ratios.clamp_min(0).movedim(-1, 0),
        *[torch.stack(pack(matrix)) for matrix in (residual, root(linear), root(residual))],
        real_planes(q.select(-2, observation.settings.reference).conj()),
        *[real_planes((inverse * h.unsqueeze(-2)).sum(-1)) for h in (observation.rtf, observation.steering)],
    ]
    by_path = [x.expand(-1, -1, len(paths), -1).transpose(1, 2).flatten(1, 2) for x in fields]
    return Basis(*[list(x.to(dtype).unbind()) for x in by_path])


class _ExcessPencil(Pencil):
    """The pencil (R_β − R_γ, R_γ). Its ratios are the usual ones less 1, with no digit lost where β is near γ."""

    def powers(self, mode: int) -> tuple[Tensor, float]:
        return self.ratios[mode], 1.0


def _weights(basis: Basis, factors: Sequence[Tensor], mu: Tensor, options: Options) -> list[Vector]:
    alpha_s, alpha_e, beta_s, beta_e, gamma_s, gamma_e = factors
    speech, residual = basis.speech, unpack(basis.residual)

    def mixed(speech_share: Tensor, echo_share: Tensor, noise: int) -> Matrix:
        def entry(i: int, j: int) -> Complex:
            echo = residual[i][j].scale(echo_share)
            return echo if i != j else Complex(torch.addcmul(echo.re + noise, speech_share, speech[i]))

        return hermitian(len(speech), entry)

    geic = Cholesky(mixed(alpha_s, alpha_e, 1))
    weights = {}
    for name, constraint in (("geic", basis.rtf), ("geic_gj", basis.steering)):
        if name in options.names:
            weights[name] = distortionless(geic, unflatten(constraint))
    if "geic_gevd" in options.names or "mwf_ext" in options.names:
        pencil = _ExcessPencil(mixed(beta_s - gamma_s, beta_e - gamma_e, 0), mixed(gamma_s, gamma_e, 1))
        patterns = [pencil.pattern(mode) for mode in range(options.rank)]
        at_reference = [inner(unflatten(basis.reference), pattern) for pattern in patterns]
        weights["geic_gevd"] = distortionless(geic, relative_to(patterns[0], at_reference[0]))
        weights["mwf_ext"] = wiener(pencil, at_reference, mu, options.clamp)
    return [weights[name] for name in options.names]


def _power(root: list[Tensor], w: Vector) -> Tensor:
    """wᴴRw as ‖Lᴴw‖². Where a filter nulls a strong echo, that loses half as many digits."""
    upper = unpack(root)
    return squared_norm([dot(upper[i][i:], w[i:]) for i in range(len(w))])


class BandSums:
    """Sums of rows (plane, freq) into (plane, band). A matrix product would spend most of its time on zeros."""

    def __init__(self, bins: int, sample_rate: float, planes: int, like: Tensor) -> None:
        matrix = band_table(bins, sample_rate)[0]
        band, row = matrix.nonzero()
        starts = np.searchsorted(band, np.arange(len(matrix)))
        self.rows, self.offsets = [
            torch.from_numpy((np.arange(planes)[:, None] * step + x).ravel()).to(like.device)
            for x, step in ((row, bins), (starts, len(row)))
        ]
        self.weights = torch.from_numpy(np.tile(matrix[band, row], planes)).to(like)

    def of(self, rows: Tensor) -> Tensor:
        return embedding_bag(self.rows, rows, self.offsets, mode="sum", per_sample_weights=self.weights)


def evaluate(
    basis: Basis, factors: Tensor, mu: Tensor, before: Tensor, bands: Bands, sums: BandSums, options: Options
) -> Tensor:
    """The metrics (metric, algorithm, scene, point).

    `factors` is (6, scene, freq, point), and `before` the band powers for `table_metrics`, (part, scene, 1, band).
    """
    # With every plane flat and of one size, the compiler makes one loop of it all. Planes that broadcast give several.
    shape, shares = factors.shape[1:], factors.flatten(1).unbind()
    basis = basis.map(lambda plane: plane.reshape(-1, 1).expand(-1, shape[-1]).reshape(-1))
    powers = []
    for name, w in zip(options.names, _weights(basis, shares, mu, options), strict=True):
        energies = [Complex(squared_norm([entry])) for entry in w]
        powers += [
            dot(energies, [Complex(ratio) for ratio in basis.speech]).re,
            total([energy.re for energy in energies]),
            _power(basis.residual_root, w),
        ]
        if options.echo_can_pass:
            known = positive(shares[3] + shares[5] if name == "mwf_ext" else shares[1])
            powers.append((1 - known) * _power(basis.linear_root, w))
    in_bands = sums.of(torch.cat(powers).view(-1, shape[-1])).view(
        len(options.names), -1, shape[0], len(bands.matrix), shape[-1]
    )
    speech, noise, residual, *rest = in_bands.mT.unbind(1)
    linear = rest[0] if rest else torch.zeros_like(before[0])
    return table_metrics(bands, before.unbind(), [speech, noise, linear + residual, linear, residual])


compiled_evaluate = Kernel(evaluate)
