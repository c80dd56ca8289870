"""The inner loop of a sweep in the VAD factors: the paper's four filters and their metrics, on M×M planes.

All that does not depend on the point is done once for a scene, in double precision. The Bussgang split leaves M×M
matrices, and the GEVD of speech and noise gives a basis in which R_nn = I and R_ss is diagonal. That saves work, and
takes the ill conditioning of the noise out of what single precision has to do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic.experiments.observation import Components, Observation, table_metrics
from torch_geic.functional.geic import distortionless
from torch_geic.functional.modes import relative_to
from torch_geic.functional.mwf import wiener
from torch_geic.linalg.compiler import Kernel
from torch_geic.linalg.eigen import Pencil
from torch_geic.linalg.hermitian import Cholesky, hermitian, quadratic_form
from torch_geic.linalg.layout import pack, real_planes, to_hermitian, unflatten, unpack
from torch_geic.linalg.planes import Complex, Matrix, Vector, dot, inner, squared_norm, total
from torch_geic.metrics import Bands


class Basis(NamedTuple):
    """Scenes in the basis that diagonalises speech and noise. Each field is real planes (plane, scene, freq, 1)."""

    speech: Tensor
    linear: Tensor
    residual: Tensor
    reference: Tensor  # t, such that tᴴx is the reference microphone
    rtf: Tensor
    steering: Tensor


class Options(NamedTuple):
    names: tuple[str, ...]
    rank: int
    clamp: bool
    # Whether some point has matrices with no echo in them. Otherwise the linear echo is always cancelled.
    echo_can_pass: bool


def change_basis(components: Components, observation: Observation, dtype: torch.dtype) -> Basis:
    mics = components.speech.shape[-1]
    ratios, q = F.gevd(components.speech, components.noise)
    inverse = torch.linalg.inv_ex(q).inverse

    def matrix(cov: Tensor) -> Tensor:
        return torch.stack(pack(to_hermitian(inverse @ cov.narrow(-1, 0, mics).narrow(-2, 0, mics) @ inverse.mH)))

    fields = [
        ratios.clamp_min(0).movedim(-1, 0),
        *[matrix(cov) for cov in components.split[1:]],
        real_planes(q.select(-2, observation.settings.reference).conj()),
        *[real_planes((inverse * h.unsqueeze(-2)).sum(-1)) for h in (observation.rtf, observation.steering)],
    ]
    return Basis(*[x.squeeze(2).unsqueeze(-1).to(dtype).contiguous() for x in fields])


class _ExcessPencil(Pencil):
    """The pencil (R_β − R_γ, R_γ). Its ratios are the usual ones less 1, with no digit lost where β is near γ."""

    def powers(self, mode: int) -> tuple[Tensor, float]:
        return self.ratios[mode], 1.0


def _weights(basis: Basis, factors: Sequence[Tensor], mu: Tensor, options: Options) -> list[Vector]:
    alpha_s, alpha_e, beta_s, beta_e, gamma_s, gamma_e = factors
    speech, residual = basis.speech.unbind(), unpack(basis.residual.unbind())

    def mixed(speech_share: Tensor, echo_share: Tensor, noise: int) -> Matrix:
        def entry(i: int, j: int) -> Complex:
            echo = residual[i][j].scale(echo_share)
            return echo if i != j else Complex(torch.addcmul(echo.re + noise, speech_share, speech[i]))

        return hermitian(len(speech), entry)

    geic = Cholesky(mixed(alpha_s, alpha_e, 1))
    weights = {}
    for name, constraint in (("geic", basis.rtf), ("geic_gj", basis.steering)):
        if name in options.names:
            weights[name] = distortionless(geic, unflatten(constraint.unbind()))
    if "geic_gevd" in options.names or "mwf_ext" in options.names:
        pencil = _ExcessPencil(mixed(beta_s - gamma_s, beta_e - gamma_e, 0), mixed(gamma_s, gamma_e, 1))
        patterns = [pencil.pattern(mode) for mode in range(options.rank)]
        at_reference = [inner(unflatten(basis.reference.unbind()), pattern) for pattern in patterns]
        weights["geic_gevd"] = distortionless(geic, relative_to(patterns[0], at_reference[0]))
        weights["mwf_ext"] = wiener(pencil, at_reference, mu, options.clamp)
    return [weights[name] for name in options.names]


def evaluate(basis: Basis, factors: Tensor, mu: Tensor, before: Tensor, bands: Bands, options: Options) -> Tensor:
    """The metrics (metric, algorithm, scene, point).

    `factors` is (6, scene, 1, point), and `before` holds the band powers of `PARTS`, (part, scene, 1, band).
    """
    shares = factors.unbind()
    powers = []
    for name, w in zip(options.names, _weights(basis, shares, mu, options), strict=True):
        energies = [Complex(squared_norm([entry])) for entry in w]
        powers += [
            dot(energies, [Complex(ratio) for ratio in basis.speech.unbind()]).re,
            total([energy.re for energy in energies]),
            quadratic_form(unpack(basis.residual.unbind()), w),
        ]
        if options.echo_can_pass:
            known = shares[3] + shares[5] if name == "mwf_ext" else shares[1]
            powers.append(torch.where(known > 0, 0, quadratic_form(unpack(basis.linear.unbind()), w)))
    in_bands = (bands.matrix @ torch.stack(powers)).mT.unflatten(0, (len(options.names), -1))
    speech, noise, residual, *rest = in_bands.unbind(1)
    linear = rest[0] if rest else torch.zeros_like(residual)
    return table_metrics(bands, before.unbind(), [speech, noise, linear + residual, linear, residual])


compiled_evaluate = Kernel(evaluate, dynamic=True)
