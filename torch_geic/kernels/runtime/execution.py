"""Running a formula and its gradient on ordinary tensors, by the route that suits the job."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_geic.common.torch_internals import in_dispatch_mode, in_transform
from torch_geic.kernels.graph import dense_steps
from torch_geic.kernels.graph.recording import Definition, Job, Options
from torch_geic.kernels.runtime.compiling import Needed
from torch_geic.kernels.runtime.launching import Launch
from torch_geic.kernels.runtime.routes import choose_kernel, current_route

_MOST_PLANS = 1024
_plans: dict[tuple[Any, ...], tuple[Job, Launch | None]] = {}


def are_plain(tensors: Sequence[Tensor]) -> bool:
    """Whether these are ordinary tensors in memory, and nothing is watching the operators that are called."""
    for x in tensors:
        if type(x) is not Tensor and type(x) is not torch.nn.Parameter:
            return False
    return not (in_dispatch_mode() or in_transform() or torch.jit.is_tracing())


def resolved(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Without pending conjugations and negations, which their memory does not show."""
    return [x.resolve_conj().resolve_neg() if x.is_conj() or x.is_neg() else x for x in tensors]


class Call(NamedTuple):
    """A formula with its options."""

    definition: Definition
    options: Options

    def job(self, tensors: Sequence[Tensor]) -> Job:
        return Job.of(self.definition, self.options, tensors[: len(self.definition.inputs)])

    def plan(self, tensors: Sequence[Tensor], needed: Needed = None) -> tuple[Job, Launch | None]:
        """The job on `resolved` tensors, and its launch unless it takes the dense route."""
        key = self, needed, current_route(), *[(x.shape, x.stride(), x.dtype, x.device) for x in tensors]
        if (plan := _plans.get(key)) is None:
            if len(devices := {str(x.device) for x in tensors}) > 1:
                raise RuntimeError(f"expected all tensors on one device, found {' and '.join(sorted(devices))}")
            job = self.job(tensors)
            kernel = choose_kernel(job, needed, tensors[0].device)
            if len(_plans) >= _MOST_PLANS:
                _plans.clear()
            plan = _plans[key] = job, None if kernel is None else Launch(kernel, job, tensors)
        return plan

    def gradients(self, tensors: Sequence[Tensor], grads: Sequence[Tensor], needed: Sequence[bool]) -> list[Tensor]:
        """The gradients of the needed inputs, from those of the outputs."""
        both = resolved([*tensors, *grads])
        job, launch = self.plan(both, tuple(needed))
        if launch is None:
            return dense_steps.gradients(job, tensors, grads, needed)
        shapes = [x.shape for x, wanted in zip(tensors, needed, strict=True) if wanted]
        return [g if g.shape == shape else g.sum_to_size(shape) for g, shape in zip(launch(both), shapes, strict=True)]
