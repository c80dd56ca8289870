"""The first-order recurrence behind exponential averaging, as one operator with its own gradient."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


@torch.library.custom_op("torch_geic::recurrence", mutates_args=())
def _recurrence(decay: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    """y_t = decay_t·y_{t−1} + drive_t, for `decay` (step, lane), `drive` (plane, step, lane), `start` (plane, lane)."""
    result = drive.new_empty(drive.shape)
    for factor, term, out in zip(decay, drive.unbind(1), result.unbind(1), strict=True):
        start = torch.addcmul(term, factor, start, out=out)
    return result


@_recurrence.register_fake
def _(decay: Tensor, drive: Tensor, start: Tensor) -> Tensor:
    return drive.new_empty(drive.shape)


def _save(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0], inputs[2], output)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # The adjoint obeys the same recurrence, backwards in time.
    decay, start, result = ctx.saved_tensors
    adjoint = _recurrence(decay.roll(-1, 0).flip(0), grad.flip(1), torch.zeros_like(start)).flip(1)
    previous = torch.cat([start[:, None], result[:, :-1]], 1)
    return (adjoint * previous).sum(0), adjoint, decay[0] * adjoint[:, 0]


_recurrence.register_autograd(_backward, setup_context=_save)


def smooth(planes: Sequence[Tensor], rate: Tensor, start: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """y_t = y_{t−1} + rate_t·(x_t − y_{t−1}) for each plane x. Planes and `rate` are (step, lane), starts (lane,).

    Returns y at all steps, and at the last one.
    """
    decay = 1 - rate
    if rate.shape[0] == 1:
        # Elementwise, so that a compiled step fuses it with what follows. It rounds exactly as the operator does.
        result = [torch.addcmul(x * rate, decay, y) for y, x in zip(start, planes, strict=True)]
        return result, [y[0] for y in result]
    stacked = _recurrence(decay, torch.stack(list(planes)) * rate, torch.stack(list(start)))
    # A view of the last step would keep all the others alive.
    return list(stacked.unbind()), list(stacked[:, -1].clone().unbind())
