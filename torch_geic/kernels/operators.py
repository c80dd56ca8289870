"""Formulas as PyTorch operators, for all that traces or transforms a model: `torch.compile`, fake tensors and `vmap`.

An operator chooses its route when it runs.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_geic.kernels import dense_steps
from torch_geic.kernels.execution import Call, are_plain, resolved
from torch_geic.kernels.recording import Definition, Layout, in_own_order

DEFINITIONS: dict[str, Definition] = {}

_library = torch.library.Library("torch_geic", "DEF")
# The options are their names, joined by commas, and their values.
_ARGUMENTS = "str name, str keys, int[] values, Tensor[] tensors"
_library.define(f"evaluate({_ARGUMENTS}) -> Tensor[]", tags=torch.Tag.pt2_compliant_tag)
_library.define(f"gradients({_ARGUMENTS}, Tensor[] grads, bool[] needed) -> Tensor[]", tags=torch.Tag.pt2_compliant_tag)


def _call(name: str, keys: str, values: Sequence[int]) -> Call:
    return Call(DEFINITIONS[name], tuple(zip(keys.split(","), values, strict=False)))


def input_gradients(
    call: Call, tensors: Sequence[Tensor], grads: Sequence[Tensor], needed: Sequence[bool]
) -> list[Tensor | None]:
    """A gradient or None for each input, in any of the settings in which autograd asks for them."""
    batched = torch._C._are_functorch_transforms_active() or any(
        map(torch._C._functorch.is_legacy_batchedtensor, grads)
    )
    if torch.is_grad_enabled() or batched:  # a second derivative may follow, or many gradients are taken at once
        found = dense_steps.gradients(call.job(tensors), tensors, grads, needed)
    elif are_plain([*tensors, *grads]):
        found = call.gradients(tensors, grads, needed)
    else:
        options = ",".join(key for key, _ in call.options), [int(value) for _, value in call.options]
        found = torch.ops.torch_geic.gradients(call.definition.name, *options, [*tensors], [*grads], [*needed])
    each = iter(found)
    return [next(each) if wanted else None for wanted in needed]


def _in_layouts(results: Sequence[Tensor], layouts: Sequence[Layout]) -> list[Tensor]:
    """A compiled model counts on the strides that the fake implementation has promised."""
    return [layout.empty(x.device).copy_(x) for x, layout in zip(results, layouts, strict=True)]


@contextlib.contextmanager
def _as_outside_an_operator() -> Iterator[None]:
    """Inside one, the dispatcher may have switched off autograd and lazy conjugation, which the dense route needs."""
    with contextlib.ExitStack() as stack:
        for name in ("AutogradFunctionality", "ADInplaceOrView", "Conjugate", "Negative", "ZeroTensor"):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, name), False))
        stack.enter_context(torch.no_grad())
        yield


@_as_outside_an_operator()
def _evaluate(name: str, keys: str, values: list[int], tensors: list[Tensor]) -> list[Tensor]:
    tensors = resolved(tensors)
    job, launch = _call(name, keys, values).plan(tensors)
    return _in_layouts(dense_steps.run(job, tensors), job.output_layouts()) if launch is None else launch(tensors)


def _evaluate_fake(name: str, keys: str, values: list[int], tensors: list[Tensor]) -> list[Tensor]:
    return [layout.empty(tensors[0].device) for layout in _call(name, keys, values).job(tensors).output_layouts()]


@_as_outside_an_operator()
def _gradients(
    name: str, keys: str, values: list[int], tensors: list[Tensor], grads: list[Tensor], needed: list[bool]
) -> list[Tensor]:
    found = _call(name, keys, values).gradients(tensors, grads, needed)
    layouts = [in_own_order(x) for x, wanted in zip(tensors, needed, strict=True) if wanted]
    return [
        x if x.stride() == layout.strides and x._base is None else _in_layouts([x], [layout])[0]
        for x, layout in zip(found, layouts, strict=True)
    ]


def _gradients_fake(
    name: str, keys: str, values: list[int], tensors: list[Tensor], grads: list[Tensor], needed: list[bool]
) -> list[Tensor]:
    return [in_own_order(x).empty(x.device) for x, wanted in zip(tensors, needed, strict=True) if wanted]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.call = _call(*inputs[:3])
    ctx.save_for_backward(*inputs[3])


def _backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    of_values: list[None] | None = None if ctx.call.options else []  # PyTorch takes an empty list for one of tensors
    return None, None, of_values, input_gradients(ctx.call, ctx.saved_tensors, grads, ctx.needs_input_grad[3])


def _vmap(info: Any, dims: Sequence[Any], name: str, keys: str, values: list[int], tensors: list[Tensor]) -> Any:
    """The mapped dimension is one more dimension of the lanes, in front of the others."""
    tensors = [x.unsqueeze(0) if dim is None else x.movedim(dim, 0) for x, dim in zip(tensors, dims[3], strict=True)]
    ranks = [len(slot.split(x.shape)[0]) for slot, x in zip(DEFINITIONS[name].inputs, tensors, strict=True)]
    aligned = [x.unflatten(0, (len(x), *[1] * (max(ranks) - rank))) for x, rank in zip(tensors, ranks, strict=True)]
    results = torch.ops.torch_geic.evaluate(name, keys, values, aligned)
    return results, [0] * len(results)


_library.impl("evaluate", _evaluate, "CompositeExplicitAutograd")
_library.impl("gradients", _gradients, "CompositeExplicitAutograd")
torch.library.register_fake("torch_geic::evaluate", _evaluate_fake, lib=_library)
torch.library.register_fake("torch_geic::gradients", _gradients_fake, lib=_library)
torch.library.register_autograd("torch_geic::evaluate", _backward, setup_context=_save, lib=_library)
torch.library.register_vmap("torch_geic::evaluate", _vmap, lib=_library)
