"""A function of small matrices as a differentiable function of tensors."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_geic.common.torch_internals import in_forward_mode, in_transform_other_than_vmap
from torch_geic.kernels.graph import dense_steps
from torch_geic.kernels.graph.recording import Definition
from torch_geic.kernels.graph.slots import Slot
from torch_geic.kernels.runtime.execution import Call, are_plain, resolved
from torch_geic.kernels.runtime.launching import Launch
from torch_geic.kernels.runtime.operators import DEFINITIONS, input_gradients


class Formula:
    """A function of `Matrix` arguments, run on every lane of tensors that broadcast.

    If an input has steps, the function is one step of a loop over them. An output without steps is then summed over
    the loop, unless it is a state: the last `states` outputs are the next step's last `states` inputs.

    Calling it takes a tensor for each input, and options, which are integers or booleans and reach the function as
    keywords. It returns a tensor for each output, in the widest precision of the inputs. The option `in_double`
    computes in double precision whatever that is, and `to_single` rounds the outputs to single precision.

    Args:
        name: the formula registers itself under it. It must be unique, since a saved program knows nothing else.
    """

    def __init__(
        self, name: str, function: Callable[..., Any], inputs: Sequence[Slot], outputs: Sequence[Slot], states: int = 0
    ) -> None:
        if any(inputs[-k].hermitian != outputs[-k].hermitian for k in range(1, states + 1)):
            raise ValueError(f"{name}: a state must be Hermitian in both its slots, or in neither")
        self.name, self.function = name, function
        self.definition = DEFINITIONS[name] = Definition(name, function, tuple(inputs), tuple(outputs), states)

    def __call__(self, *tensors: Tensor, **options: int) -> Sequence[Tensor]:
        if torch.compiler.is_compiling():
            return self._as_operator(tensors, options)
        call = Call(self.definition, tuple(options.items()))
        if in_forward_mode() or not are_plain(tensors):
            if in_forward_mode() or in_transform_other_than_vmap():  # these cannot see through an operator
                return dense_steps.run(call.job(tensors), tensors)
            return self._as_operator(tensors, options)
        # Going through the dispatcher would take longer than the kernel of a training batch.
        inputs = resolved(tensors)
        job, launch = call.plan(inputs)
        if launch is None:
            return dense_steps.run(job, inputs)
        if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
            return _Differentiable.apply((call, launch), *inputs)
        return launch(inputs)

    def _as_operator(self, tensors: Sequence[Tensor], options: dict[str, int]) -> list[Tensor]:
        values = [int(value) for value in options.values()]
        return torch.ops.torch_geic.evaluate(self.name, ",".join(options), values, list(tensors))


def formula(*inputs: Slot, returns: Slot | Sequence[Slot]) -> Callable[[Callable[..., Any]], Formula]:
    """Make a function a `Formula` of its own name."""
    outputs = [returns] if isinstance(returns, Slot) else returns
    return lambda function: Formula(function.__name__.lstrip("_"), function, inputs, outputs)


class _Differentiable(torch.autograd.Function):
    """Only the inputs are saved: the backward kernel computes the rest again."""

    @staticmethod
    def forward(ctx: Any, plan: tuple[Call, Launch], *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.call, launch = plan
        ctx.save_for_backward(*tensors)
        return tuple(launch(tensors))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return None, *input_gradients(ctx.call, ctx.saved_tensors, grads, ctx.needs_input_grad[1:])
