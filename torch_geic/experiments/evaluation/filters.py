"""The algorithms that an experiment compares, built in or the user's, and what each is given."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_geic.catalog.algorithms import Algorithm
from torch_geic.errors import InputError
from torch_geic.experiments.evaluation.plugins import blaming
from torch_geic.functional import designs
from torch_geic.functional.checks import as_real, check_batches, check_complex, check_matrices, check_mics, check_mu
from torch_geic.functional.designs import Reduced
from torch_geic.functional.reduction import Blocks, Reduction, on_mics, whole
from torch_geic.kernels import HERMITIAN, SCALAR, VECTOR, Formula, Matrix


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


Design = Callable[[Statistics], Tensor]
Records = tuple[Algorithm, ...]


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
    options: tuple[Matrix, int, bool]  # μ, the rank and `clamp`

    @classmethod
    def of(cls, matrices: Sequence[Matrix | Blocks], *known: Matrix, reference: int, rank: int, clamp: bool) -> "Given":
        """From the extended matrices R_α, R_β and R_γ, the two vectors, and μ."""
        rtf, steering, mu = known
        mics, (alpha, *pair) = len(rtf), matrices
        reduced = functools.partial(Reduction, mics=mics, reference=reference)
        adapted = reduced([alpha])
        canceller = adapted.extend(rtf.graph.eye(mics))
        cascaded = reduced([(canceller.H @ (whole(r) @ canceller)).hermitian() for r in pair])
        uncancelled = reduced([on_mics(r, mics) for r in pair])
        return cls(adapted, reduced(pair), uncancelled, cascaded, rtf, steering, (mu, rank, clamp))

    def geic_gevd(self) -> Matrix:
        return designs.geic_gevd(self.adapted, self.pair)

    def mwf(self, pair: Reduced) -> Matrix:
        return designs.mwf_ext(pair, *self.options)

    def wiener(self, pair: Reduced) -> Matrix:
        """The Wiener filter's weights on the microphones."""
        return pair.wiener(*self.options)

    def cancel(self, weights: Matrix) -> Matrix:
        """Weights on the microphones, with those of the canceller of `adapted`."""
        return self.adapted.extend(weights)

    def weights(self, algorithms: Records) -> list[Matrix]:
        """Each algorithm's weights on all channels."""
        channels = len(self.cancel(self.rtf))
        return [algorithm.design(self).placed((channels, 1)) for algorithm in algorithms]


def by_echo_path(r: Matrix, mics: int, paths: int, keeps_scale: bool = False) -> list[Matrix | Blocks]:
    """Each echo path's extended matrix, from one over the microphones under each path and then the feeds.

    The feeds are the same under all paths, so their block, which is most of the work, is then factorised once.
    """
    feeds, each = slice(paths * mics, None), [slice(k * mics, (k + 1) * mics) for k in range(paths)]
    if paths == 1 and (len(r) == mics or not keeps_scale):
        return [r]
    return [Blocks(r[own, own], r[feeds, own], r[feeds, feeds], keeps_scale) for own in each]


@functools.cache
def formula_for(algorithms: Records, function: Callable[..., Any], inputs: tuple, outputs: tuple) -> Formula:
    """The formula of a function whose first argument is the algorithms."""
    name = f"{function.__name__.lstrip('_')} of {', '.join(algorithm.label for algorithm in algorithms)}"
    name += f" from {len(inputs)} inputs"
    return Formula(name, functools.partial(function, algorithms), inputs, outputs)


KNOWN = VECTOR, VECTOR, SCALAR  # the slots of what `Given.of` takes after the matrices


def _weights(algorithms: Records, *inputs: Matrix, **options: Any) -> list[Matrix]:
    return Given.of(inputs[:3], *inputs[3:], **options).weights(algorithms)


def built_in_weights(algorithms: Records, s: Statistics) -> Sequence[Tensor]:
    matrices = {"cov_geic": s.cov_geic, "cov_mixture": s.cov_mixture, "cov_interference": s.cov_interference}
    vectors, mu = {"rtf": s.rtf, "steering": s.steering}, as_real(s.mu, s.cov_geic)
    check_mics(s.num_mics, check_matrices(**matrices), s.reference, s.rank)
    check_mu(s.mu)
    for key, vector in vectors.items():
        check_complex(key, vector, ("mic", s.num_mics), like=s.cov_geic)
    check_batches(
        {key: x.shape[:-2] for key, x in matrices.items()} | {key: x.shape[:-1] for key, x in vectors.items()}
    )
    design = formula_for(algorithms, _weights, (HERMITIAN,) * 3 + KNOWN, (VECTOR,) * len(algorithms))
    return design(*matrices.values(), *vectors.values(), mu, reference=s.reference, rank=s.rank, clamp=bool(s.clamp))


def _users_weights(name: str, design: Design, statistics: Statistics) -> Tensor:
    matrices = (statistics.cov_geic, statistics.cov_mixture, statistics.cov_interference)
    shape = check_batches({f"matrix {k}": cov.shape[:-1] for k, cov in enumerate(matrices)})
    with blaming(f"extra_algorithms.{name}"):
        weights = design(statistics)
    sizes = weights.shape if isinstance(weights, Tensor) else ()
    fits = 0 < len(sizes) <= len(shape) and sizes[-1] == shape[-1]
    if not fits or any(size not in (1, full) for size, full in zip(sizes[::-1], shape[::-1], strict=False)):
        found = tuple(sizes) if isinstance(weights, Tensor) else type(weights).__name__
        raise InputError(f"extra_algorithms.{name}: expected weights of shape {shape}, found {found}")
    return weights.to(matrices[0].dtype).expand(shape)


@dataclass(frozen=True)
class Lineup:
    """Algorithms by name, each a record of the catalogue or the user's function, and the options that they share."""

    algorithms: Mapping[str, Algorithm | Design]
    mu: float
    options: Mapping[str, Any]  # `reference`, `rank` and `clamp`

    @property
    def records(self) -> Records:
        return tuple(algorithm for algorithm in self.algorithms.values() if isinstance(algorithm, Algorithm))

    def weights(self, matrices: Sequence[Tensor], rtf: Tensor, steering: Tensor) -> Tensor:
        """(algorithm, scene, point, ..., freq, C), from R_α, R_β and R_γ and two vectors (scene, 1, freq, M)."""
        alpha, beta, gamma = matrices
        shape = (len(rtf), *[1] * (alpha.ndim - 4), *rtf.shape[-2:])
        statistics = Statistics(alpha, beta, gamma, rtf.view(shape), steering.view(shape), mu=self.mu, **self.options)
        built_in = iter(built_in_weights(self.records, statistics) if self.records else ())
        found = [
            next(built_in) if isinstance(algorithm, Algorithm) else _users_weights(name, algorithm, statistics)
            for name, algorithm in self.algorithms.items()
        ]
        return torch.stack(found)

    def in_groups(self, kind_of: Callable[[Algorithm], Any], measure: Callable[[Any, "Lineup"], Tensor]) -> Tensor:
        """Join `measure(kind, lineup)` along its second dimension. The user's algorithms are of the kind None."""
        groups: dict[Any, dict[str, Algorithm | Design]] = {}
        for name, algorithm in self.algorithms.items():
            groups.setdefault(kind_of(algorithm) if isinstance(algorithm, Algorithm) else None, {})[name] = algorithm
        results = [measure(kind, replace(self, algorithms=group)) for kind, group in groups.items()]
        if len(results) == 1:
            return results[0]
        names = [name for group in groups.values() for name in group]
        found = dict(zip(names, [x for result in results for x in result.unbind(1)], strict=True))
        return torch.stack([found[name] for name in self.algorithms], 1)
