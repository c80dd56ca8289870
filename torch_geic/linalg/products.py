"""Signed sums of products of real planes: the one operation that nearly all of the time goes to."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

# A sum is the index of the plane that it starts from, if any, and its terms (index, index, whole factor).
Sum = tuple[int | None, list[tuple[int, int, int]]]


def _evaluate(planes: Sequence[Tensor], start: int | None, terms: Sequence[tuple[int, int, int]]) -> Tensor:
    total = None if start is None else planes[start]
    eager = not torch.compiler.is_compiling()
    for k, (i, j, sign) in enumerate(terms):
        a, b = planes[i], planes[j]
        if total is None:
            total = a * b if sign == 1 else (a * b).mul_(sign)
        elif k and eager and total.shape == a.shape == b.shape:
            total.addcmul_(a, b, value=sign)  # in place, it stays in the cache
        else:
            total = torch.addcmul(total, a, b, value=sign)
    assert total is not None, "an empty sum needs a start"
    return total


class _Sums(torch.autograd.Function):
    """A plane's gradient is a sum of products too. Autograd's own takes three passes over memory for each term."""

    @staticmethod
    def forward(ctx: Any, sums: Sequence[Sum], *planes: Tensor) -> tuple[Tensor, ...]:
        ctx.sums, ctx.starts = sums, [start for start, _ in sums]
        ctx.save_for_backward(*[None if k in ctx.starts else plane for k, plane in enumerate(planes)])
        return tuple(_evaluate(planes, *each) for each in sums)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        planes = [*ctx.saved_tensors, *grads]
        count = len(planes) - len(grads)
        terms: list[list[tuple[int, int, int]]] = [[] for _ in range(count)]
        for output, (_, products) in enumerate(ctx.sums):
            for i, j, sign in products:
                terms[i].append((count + output, j, sign))
                terms[j].append((count + output, i, sign))
        results: list[Tensor | None] = [None]
        for k, needed in enumerate(ctx.needs_input_grad[1:]):
            start = count + ctx.starts.index(k) if k in ctx.starts else None
            ordered = sorted(terms[k], key=lambda term: -term[2])  # a positive first term saves a negation
            results.append(_evaluate(planes, start, ordered) if needed and (ordered or start) else None)
        return tuple(results)


def evaluate(planes: Sequence[Tensor], sums: Sequence[Sum]) -> Sequence[Tensor]:
    """The sums, each of which has at least one term. A plane that starts a sum is no factor in one."""
    if not torch.compiler.is_compiling() and torch.is_grad_enabled() and any(plane.requires_grad for plane in planes):
        return _Sums.apply(sums, *planes)
    return [_evaluate(planes, *each) for each in sums]
