"""Formulas as PyTorch operators, for all that traces or transforms a model: `torch.compile`, fake tensors and `vmap`.

An operator chooses its route when it runs.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_geic.common.torch_internals import as_outside_an_operator, in_transform, is_batched_gradient, is_view
from torch_geic.kernels.graph import dense, dense_steps, elementary
from torch_geic.kernels.graph.recording import Definition, Layout, in_own_order
from torch_geic.kernels.runtime.execution import Call, are_plain, resolved

DEFINITIONS: dict[str, Definition] = {}  # each `Formula` adds its own


def _definition(name: str) -> Definition:
    if name not in DEFINITIONS:
        raise RuntimeError(
            f"the formula {name!r} is unknown: import the module that defines it, or use the version of torch_geic "
            "that saved this program"
        )
    return DEFINITIONS[name]


def call_of(name: str, keys: str, values: Sequence[int]) -> Call:
    return Call(_definition(name), tuple(zip(keys.split(","), values, strict=False)))


def input_gradients(
    call: Call, tensors: Sequence[Tensor], grads: Sequence[Tensor], needed: Sequence[bool]
) -> list[Tensor | None]:
    """A gradient or None for each input, in any of the settings in which autograd asks for them."""
    batched = in_transform() or any(map(is_batched_gradient, grads))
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


@as_outside_an_operator()
def _evaluate(name: str, keys: str, values: list[int], tensors: list[Tensor]) -> list[Tensor]:
    tensors = resolved(tensors)
    job, launch = call_of(name, keys, values).plan(tensors)
    return _in_layouts(dense_steps.run(job, tensors), job.output_layouts()) if launch is None else launch(tensors)


def _evaluate_fake(name: str, keys: str, values: list[int], tensors: list[Tensor]) -> list[Tensor]:
    return [layout.empty(tensors[0].device) for layout in call_of(name, keys, values).job(tensors).output_layouts()]


def evaluate_elementary(name: str, keys: str, values: list[int], tensors: list[Tensor]) -> list[Tensor]:
    """The operator's decomposition into elementary operations, without gradients."""
    job = call_of(name, keys, values).job(tensors)
    with dense.replacing(elementary.OPERATIONS):
        results = dense_steps.run(job, [x.detach() for x in tensors])
    # The strides must be those of the fake implementation, and a decomposition may not write in place.
    orders = [sorted(range(len(x.shape)), key=x.strides.__getitem__, reverse=True) for x in job.output_layouts()]
    return [x.permute(o).contiguous().movedim(list(range(x.ndim)), o) for x, o in zip(results, orders, strict=True)]


@as_outside_an_operator()
def _gradients(
    name: str, keys: str, values: list[int], tensors: list[Tensor], grads: list[Tensor], needed: list[bool]
) -> list[Tensor]:
    found = call_of(name, keys, values).gradients(tensors, grads, needed)
    layouts = [in_own_order(x) for x, wanted in zip(tensors, needed, strict=True) if wanted]
    return [
        x if x.stride() == layout.strides and not is_view(x) else _in_layouts([x], [layout])[0]
        for x, layout in zip(found, layouts, strict=True)
    ]


def _gradients_fake(
    name: str, keys: str, values: list[int], tensors: list[Tensor], grads: list[Tensor], needed: list[bool]
) -> list[Tensor]:
    return [in_own_order(x).empty(x.device) for x, wanted in zip(tensors, needed, strict=True) if wanted]


def _evaluate_save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.call = call_of(*inputs[:3])
    ctx.save_for_backward(*inputs[3])


def _evaluate_backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    of_values: list[None] | None = None if ctx.call.options else []  # PyTorch takes an empty list for one of tensors
    return None, None, of_values, input_gradients(ctx.call, ctx.saved_tensors, grads, ctx.needs_input_grad[3])


def _evaluate_vmap(
    info: Any, dims: Sequence[Any], name: str, keys: str, values: list[int], tensors: list[Tensor]
) -> Any:
    """The mapped dimension is one more dimension of the lanes, in front of the others."""
    tensors = [x.unsqueeze(0) if dim is None else x.movedim(dim, 0) for x, dim in zip(tensors, dims[3], strict=True)]
    ranks = [len(slot.split(x.shape)[0]) for slot, x in zip(_definition(name).inputs, tensors, strict=True)]
    aligned = [x.unflatten(0, (len(x), *[1] * (max(ranks) - rank))) for x, rank in zip(tensors, ranks, strict=True)]
    results = torch.ops.torch_geic.evaluate(name, keys, values, aligned)
    return results, [0] * len(results)


def _declare() -> torch.library.Library:
    """Saved programs hold these schemas, so they cannot change."""
    library = torch.library.Library("torch_geic", "DEF")
    # A formula's name, the names of its options joined by commas, their values, and its inputs.
    arguments = "str name, str keys, int[] values, Tensor[] tensors"
    for name, further, real, fake in (
        ("evaluate", "", _evaluate, _evaluate_fake),
        ("gradients", ", Tensor[] grads, bool[] needed", _gradients, _gradients_fake),
    ):
        library.define(f"{name}({arguments}{further}) -> Tensor[]", tags=torch.Tag.pt2_compliant_tag)
        library.impl(name, real, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torch_geic::{name}", fake, lib=library)
    torch.library.register_autograd(
        "torch_geic::evaluate", _evaluate_backward, setup_context=_evaluate_save, lib=library
    )
    torch.library.register_vmap("torch_geic::evaluate", _evaluate_vmap, lib=library)
    return library


_library = _declare()  # the operators last as long as it does
