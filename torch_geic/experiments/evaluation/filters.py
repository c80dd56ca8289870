"""The algorithms that an experiment compares. Each built-in one is stated once, for every kind of sweep."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_geic.errors import InputError
from torch_geic.functional import designs
from torch_geic.functional.checks import as_real, check_batches, check_complex, check_matrices, check_mics, check_mu
from torch_geic.functional.designs import Reduced
from torch_geic.functional.reduction import Reduction
from torch_geic.kernels import HERMITIAN, SCALAR, VECTOR, Matrix, formula


@dataclass(frozen=True)
class Statistics:
    """What a sweep passes to an algorithm, which returns weights (..., freq, C).

    The leading dimensions (scenes, points, frames) broadcast.

    Attributes:
        cov_geic, cov_mixture, cov_interference: R_α, R_β and R_γ, (..., freq, C, C).
        rtf: the talker's relative transfer function, with any `steering_error`, (..., freq, M).
        steering: the steering vector of a plane wave from the talker's direction, likewise, (..., freq, M).
        reference, rank, mu, clamp: the experiment's settings.
    """

    cov_geic: Tensor
    cov_mixture: Tensor
    cov_interference: Tensor
    rtf: Tensor
    steering: Tensor
    reference: int = 0
    rank: int = 1
    mu: float = 1.0
    clamp: bool = True

    @property
    def num_mics(self) -> int:
        return self.rtf.shape[-1]


Algorithm = Callable[[Statistics], Tensor]


@dataclass
class Given:
    """What a built-in algorithm is given, inside a formula. Only what it uses is computed.

    Attributes:
        adapted: R_α, after the echo canceller that is learnt from it: ideally in frames of echo alone.
        pair: R_β and R_γ, after the canceller that is learnt from both.
        uncancelled: R_β and R_γ on the microphones alone.
        cascaded: R_β and R_γ, after the canceller of `adapted`.
    """

    adapted: Reduced
    pair: Reduced
    uncancelled: Reduced
    cascaded: Reduced
    rtf: Matrix
    steering: Matrix
    wiener: tuple[Matrix, int, bool]  # μ, the rank and `clamp`

    @classmethod
    def of(
        cls,
        matrices: Sequence[Matrix],
        rtf: Matrix,
        steering: Matrix,
        mu: Matrix,
        reference: int,
        rank: int,
        clamp: bool,
    ) -> "Given":
        """From the extended matrices R_α, R_β and R_γ."""
        mics, (alpha, *pair) = len(rtf), matrices
        reduced = functools.partial(Reduction, mics=mics, reference=reference)
        adapted = reduced([alpha])
        canceller = adapted.extend(rtf.graph.eye(mics))
        cascaded = reduced([(canceller.H @ (r @ canceller)).hermitian() for r in pair])
        uncancelled = reduced([r[:mics, :mics] for r in pair])
        return cls(adapted, reduced(pair), uncancelled, cascaded, rtf, steering, (mu, rank, clamp))

    def weights(self, chosen: int) -> list[Matrix]:
        """The weights on all channels of each algorithm whose bit is set in `chosen`, in the order of `_BUILT_IN`."""
        found = [build(self) for bit, build in enumerate(_BUILT_IN.values()) if chosen >> bit & 1]
        return [w.placed((len(self.adapted.extend(self.rtf)), 1)) for w in found]


# `experiments.algorithms` says what each is.
_BUILT_IN: dict[str, Callable[[Given], Matrix]] = {
    "geic": lambda g: designs.geic(g.adapted, g.rtf),
    "geic_gj": lambda g: designs.geic(g.adapted, g.steering),
    "geic_gevd": lambda g: designs.geic_gevd(g.adapted, g.pair),
    "mwf_ext": lambda g: designs.mwf_ext(g.pair, *g.wiener),
    "mwf": lambda g: designs.mwf_ext(g.uncancelled, *g.wiener),
    "aec": lambda g: g.adapted.extend(g.adapted.reference),
    "aec_nr": lambda g: g.adapted.extend(g.cascaded.wiener(*g.wiener)),
    "nr_aec": lambda g: g.adapted.extend(g.uncancelled.wiener(*g.wiener)),
}


def _bit_mask(names: Sequence[str]) -> int:
    return sum(1 << bit for bit, name in enumerate(_BUILT_IN) if name in names)


@formula(HERMITIAN, HERMITIAN, HERMITIAN, VECTOR, VECTOR, SCALAR, returns=VECTOR)
def _weights_of(*inputs: Matrix, chosen: int, reference: int, rank: int, clamp: bool) -> list[Matrix]:
    *matrices, rtf, steering, mu = inputs
    return Given.of(matrices, rtf, steering, mu, reference, rank, clamp).weights(chosen)


def built_in_weights(name: str, s: Statistics) -> Tensor:
    matrices = {"cov_geic": s.cov_geic, "cov_mixture": s.cov_mixture, "cov_interference": s.cov_interference}
    vectors, mu = {"rtf": s.rtf, "steering": s.steering}, as_real(s.mu, s.cov_geic)
    check_mics(s.num_mics, check_matrices(**matrices), s.reference, s.rank)
    check_mu(s.mu)
    for key, vector in vectors.items():
        check_complex(key, vector, ("mic", s.num_mics), like=s.cov_geic)
    check_batches(
        {key: x.shape[:-2] for key, x in matrices.items()} | {key: x.shape[:-1] for key, x in vectors.items()}
    )
    options = {"chosen": _bit_mask([name]), "reference": s.reference, "rank": s.rank, "clamp": bool(s.clamp)}
    return _weights_of(*matrices.values(), *vectors.values(), mu, **options)[0]


@dataclass(frozen=True)
class Filters:
    """The algorithms of an experiment, and the options that they share."""

    names: tuple[str, ...]
    extra: Mapping[str, Algorithm] = field(default_factory=dict)
    reference: int = 0
    rank: int = 1
    mu: float = 1.0
    clamp: bool = True

    @property
    def built_in(self) -> list[str]:
        """The names of the built-in algorithms, which run inside the formulas, in the order of their results."""
        return [name for name in _BUILT_IN if name in self.names]

    @property
    def own(self) -> list[str]:
        """The names of the user's own algorithms, which run on ordinary tensors."""
        return [name for name in self.names if name not in _BUILT_IN]

    @property
    def options(self) -> dict[str, int]:
        """The keyword arguments of a formula that calls `Given.of` and `Given.weights`."""
        return {"chosen": _bit_mask(self.names), "reference": self.reference, "rank": self.rank, "clamp": self.clamp}

    def statistics(self, matrices: Sequence[Tensor], rtf: Tensor, steering: Tensor) -> Statistics:
        """From three matrices (scene, point, ..., freq, C, C), and the two vectors (scene, 1, freq, M)."""
        geic, mixture, interference = matrices
        shape = (len(rtf), *[1] * (geic.ndim - 4), *rtf.shape[-2:])
        rtf, steering = [x.to(geic.dtype).reshape(shape) for x in (rtf, steering)]
        return Statistics(geic, mixture, interference, rtf, steering, self.reference, self.rank, self.mu, self.clamp)

    def design(self, name: str, statistics: Statistics) -> Tensor:
        """One algorithm's weights, with all of the statistics' leading dimensions."""
        matrices = (statistics.cov_geic, statistics.cov_mixture, statistics.cov_interference)
        shape = check_batches({f"matrix {k}": cov.shape[:-1] for k, cov in enumerate(matrices)})
        weights = built_in_weights(name, statistics) if name in _BUILT_IN else self.extra[name](statistics)
        sizes = weights.shape if isinstance(weights, Tensor) else ()
        fits = 0 < len(sizes) <= len(shape) and sizes[-1] == shape[-1]
        if not fits or any(size not in (1, full) for size, full in zip(sizes[::-1], shape[::-1], strict=False)):
            found = tuple(sizes) if isinstance(weights, Tensor) else type(weights).__name__
            raise InputError(f"extra_algorithms.{name}: expected weights of shape {shape}, found {found}")
        return weights.to(matrices[0].dtype).expand(shape)

    def in_order(self, built_in: Tensor | None, own: Sequence[Tensor]) -> Tensor:
        """Join metrics (metric, algorithm, ...) of the built-in algorithms, and (metric, ...) of each of the user's."""
        if built_in is not None and self.built_in == list(self.names):
            return built_in
        found = dict(zip(self.own, own, strict=True))
        found |= {} if built_in is None else dict(zip(self.built_in, built_in.unbind(1), strict=True))
        return torch.stack([found[name] for name in self.names], 1)
