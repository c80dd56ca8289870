"""One step of a stream as a function from real tensors to real tensors, which is the form that can be exported."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_geic.common.torch_internals import tree_flatten, tree_leaves, tree_unflatten
from torch_geic.deployment.onnx_model import write_onnx
from torch_geic.nn.scripting import Unscriptable

Form = tuple[tuple[int, ...], torch.dtype]


def _form(x: Tensor | None) -> Form | None:
    return None if x is None else (tuple(x.shape), x.dtype)


def _is_passed(form: Form | None) -> bool:
    """Absent and empty tensors carry nothing, and not every runtime can take an empty one."""
    return form is not None and 0 not in form[0]


def _plain(tensors: Sequence[Tensor | None]) -> list[Tensor]:
    passed = [x for x in tensors if x is not None and _is_passed(_form(x))]
    real = [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in passed]
    return [x.clone(memory_format=torch.contiguous_format) for x in real]


def _restored(forms: Sequence[Form | None], plain: Sequence[Tensor], device: torch.device) -> list[Tensor | None]:
    """The inverse of `_plain`."""
    given, result = iter(plain), list[Tensor | None]()
    for form in forms:
        if form is None or not _is_passed(form):
            result.append(form and torch.zeros(form[0], dtype=form[1], device=device))
        else:
            result.append(torch.view_as_complex(next(given).contiguous()) if form[1].is_complex else next(given))
    return result


def _agree(found: Tensor, expected: Tensor) -> bool:
    """Up to rounding, which may depend on how a tensor lies in memory."""
    found, expected = found.cpu().double(), expected.cpu().double()
    return bool((found - expected).norm() <= 1e-3 * expected.norm())


class StreamStep(Unscriptable):
    """A model's `step`, with its state as plain tensors in and out.

    Calling it takes the block's signals and then the state's tensors. It returns the output and then the next state's
    tensors. Every tensor is real: a complex one has a last dimension of 2, as from `torch.view_as_real`. A signal that
    was None in the example is left out. A stream begins with a state of zeros.

    Args:
        model: a `WaveformFilter`, or any module with the attributes `hop` and `latency` and a method
            `step(mic, loudspeaker, *inputs, state=None) -> (output, state)`. Its state is tensors in nested tuples or
            lists. Their shapes do not change, and all zeros mean the same as None.
        mic, loudspeaker, inputs: an example of one block, as `model.step` takes it. It fixes every shape.

    Attributes:
        input_names, output_names: the tensors' names in order, which the ONNX model uses too.
        latency: the number of samples by which the output is late.
    """

    def __init__(self, model: Any, mic: Tensor, loudspeaker: Tensor | None, *inputs: Tensor) -> None:
        super().__init__()
        if missing := [name for name in ("step", "hop", "latency") if not hasattr(model, name)]:
            raise TypeError(
                f"{type(model).__name__} has no {' or '.join(missing)}; a filter on spectra needs a WaveformFilter"
            )
        self.model = model
        self.training, self.latency = model.training, self.model.latency
        signals = [mic, loudspeaker, *inputs]
        with torch.no_grad():
            output, state = self.model.step(*signals, state=None)
            leaves, self._structure = tree_flatten(state)
            if others := [x for x in leaves if x is not None and not isinstance(x, Tensor)]:
                raise TypeError(f"the state must hold only tensors, since an export would freeze {others[0]!r}")
            self._signal_forms = [_form(x) for x in signals]
            self._state_forms = [_form(x) for x in leaves]
            self._example = _plain(signals)
            self._zeros = [torch.zeros_like(x) for x in _plain(leaves)]
            names = ["mic", "loudspeaker", *[f"input_{k}" for k in range(len(inputs))]]
            states = [f"state_{k}" for k in range(len(self._zeros))]
            self.input_names = [n for n, form in zip(names, self._signal_forms, strict=True) if _is_passed(form)]
            self.input_names += states
            self.output_names = ["output", *[f"next_{name}" for name in states]]
            if not all(x.isfinite().all() for x in self._example):
                raise ValueError("the example block must be finite")
            if not all(map(_agree, self(*self._example, *self._zeros), [output, *_plain(leaves)])):
                raise ValueError(
                    "a state of zeros does not give what state=None gives. The model must keep all its memory in the "
                    "state, begin from zeros, and draw no random numbers: call eval() if it has dropout"
                )

    def initial_state(self) -> list[Tensor]:
        """The zeros with which a stream begins."""
        return [x.clone() for x in self._zeros]

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """From the tensors of `input_names` to those of `output_names`."""
        if len(tensors) != len(self.input_names):
            raise TypeError(f"expected the tensors {', '.join(self.input_names)}, found {len(tensors)} tensors")
        count, device = len(self._example), tensors[0].device
        state = tree_unflatten(_restored(self._state_forms, tensors[count:], device), self._structure)
        output, state = self.model.step(*_restored(self._signal_forms, tensors[:count], device), state=state)
        leaves = tree_leaves(state)
        if (forms := [_form(x) for x in leaves]) != self._state_forms:
            raise ValueError(f"the state must keep its shapes and types, but {self._state_forms} became {forms}")
        return output, *_plain(leaves)

    def export(self) -> torch.export.ExportedProgram:
        """The step as a program for `torch.export.save`. It runs wherever `torch_geic` is imported."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The tensor attributes .*_flat_weights")  # how PyTorch's RNNs work
            return torch.export.export(self, (*self._example, *self.initial_state()), strict=False)

    def export_onnx(self, path: str | os.PathLike[str]) -> None:
        """Write the step as an ONNX model, which needs neither PyTorch nor this package to run.

        It needs the extra `onnx`. The model's metadata hold `hop` and `latency`.
        """
        metadata = {"hop": str(self.model.hop), "latency": str(self.latency)}
        write_onnx(self.export, path, self.input_names, self.output_names, metadata)
