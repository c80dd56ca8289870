"""A formula's graph for one set of options, matrix sizes and types."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_geic.kernels.graph.matrix import Graph, Matrix, ancestors
from torch_geic.kernels.graph.slots import Slot, broadcast, unpacked_size

Options = tuple[tuple[str, int], ...]


@dataclass(frozen=True, eq=False)
class Definition:
    """A function of matrices, and how tensors hold its arguments and results; see `Formula`."""

    name: str
    function: Callable[..., Any]
    inputs: tuple[Slot, ...]
    outputs: tuple[Slot, ...]
    states: int = 0


class Signature(NamedTuple):
    """All that a graph knows of a tensor."""

    rows: int
    columns: int
    window: int  # the number of steps that one step sees
    dtype: torch.dtype


class Recording:
    """The graph of a `Definition`.

    Attributes:
        inputs, outputs: the nodes that tensors are read into and written from. A Hermitian one is its lower triangle.
        precision: the widest real type among the inputs, which the outputs have too unless they are rounded.
        arithmetic: the real type that is computed in.
    """

    def __init__(self, definition: Definition, options: Options, signatures: tuple[Signature, ...]) -> None:
        self.definition, self.signatures = definition, signatures
        keywords = {key: int(value) for key, value in options}  # NumPy's integers would not count as constants
        double = any(s.dtype.to_real() == torch.float64 for s in signatures)
        self.precision = torch.float64 if double else torch.float32
        self.arithmetic = torch.float64 if keywords.pop("in_double", False) else self.precision
        stored = torch.float32 if keywords.pop("to_single", False) else self.precision
        self.graph = Graph(self.precision, self.arithmetic)
        self.inputs = []
        for k, (s, slot) in enumerate(zip(signatures, definition.inputs, strict=True)):
            is_complex = s.dtype.is_complex and not (slot.hermitian and s.rows == 1)
            self.inputs.append(self.graph.input(k, (s.rows * s.window, s.columns), is_complex, slot.hermitian))
        arguments = [x.hermitian() if s.hermitian else x for x, s in zip(self.inputs, definition.inputs, strict=True)]
        results = definition.function(*arguments, **keywords)
        results = [results] if isinstance(results, Matrix) else results
        self.outputs = [y.lower() if s.hermitian else y for y, s in zip(results, definition.outputs, strict=True)]
        self.stepped = any(slot.stepped for slot in definition.inputs)
        self.steps_are_independent = self.stepped and not definition.states
        self.largest = max(max(node.shape) for node in ancestors(self.outputs))
        self.most_entries = max(math.prod(node.shape) for node in ancestors(self.outputs))
        self.output_types = [stored if s.real else stored.to_complex() for s in definition.outputs]

    @property
    def carried(self) -> list[tuple[int, int]]:
        """The places of each state among the inputs and among the outputs."""
        return [(len(self.inputs) - k, len(self.outputs) - k) for k in range(self.definition.states, 0, -1)]


record = functools.cache(Recording)


def measure(
    name: str, slots: Sequence[Slot], tensors: Sequence[Tensor]
) -> tuple[tuple[Signature, ...], tuple[int, ...], int]:
    """The tensors' signatures, and their common lanes and steps."""
    parts = [slot.split(x.shape) for slot, x in zip(slots, tensors, strict=True)]
    lanes = broadcast([shape for shape, _ in parts])
    steps = next((named["t"] for _, named in parts if "t" in named), 1)
    # A kernel reads raw memory, so this must hold whatever the caller has checked.
    if lanes is None or any(named.get("t", steps) != steps or named.get("w", steps) < steps for _, named in parts):
        raise ValueError(f"{name}: shapes {[tuple(x.shape) for x in tensors]} do not fit together")
    signatures = []
    for (_, named), x in zip(parts, tensors, strict=True):
        if x.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise TypeError(f"{name}: expected single or double precision, found {x.dtype}")
        shape = [unpacked_size(int(named["p"]))] * 2 if "p" in named else [named.get("r", 1), named.get("c", 1)]
        signatures.append(Signature(int(shape[0]), int(shape[1]), int(named.get("w", steps) - steps + 1), x.dtype))
    return tuple(signatures), lanes, steps


class Job(NamedTuple):
    """A recording, and the lanes and steps that it runs on. Without a loop over time, there is one step."""

    recording: Recording
    lanes: tuple[int, ...]
    steps: int

    @classmethod
    def of(cls, definition: Definition, options: Options, tensors: Sequence[Tensor]) -> "Job":
        signatures, lanes, steps = measure(definition.name, definition.inputs, tensors)
        return cls(record(definition, options, signatures), lanes, steps)

    def output_layouts(self) -> list["Layout"]:
        r = self.recording
        return [
            layout(slot, self.lanes, slot.sizes(y.shape, self.steps), dtype)
            for slot, y, dtype in zip(r.definition.outputs, r.outputs, r.output_types, strict=True)
        ]

    def gradient_layout(self, index: int, x: Tensor) -> "Layout":
        """An input's gradient has a value for each lane, also where the lanes share the input."""
        slot = self.recording.definition.inputs[index]
        own = layout(slot, self.lanes, slot.split(x.shape)[1], x.dtype)
        if slot.dims == "rc":  # the gradient of a matrix mostly goes on to another kernel
            rank = len(own.shape)
            return own._replace(strides=_strides(own.shape, [rank - 2, rank - 1, *range(rank - 2)]))
        return in_own_order(x) if own.shape == tuple(x.shape) else own


class Layout(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def empty(self, device: torch.device) -> Tensor:
        return torch.empty_strided(self.shape, self.strides, dtype=self.dtype, device=device)


def _strides(shape: Sequence[int], order: Sequence[int]) -> tuple[int, ...]:
    strides = [0] * len(shape)
    stride: Any = 1  # it is symbolic while a model is traced
    for dim in reversed(order):
        strides[dim], stride = stride, stride * torch.sym_max(shape[dim], 1)
    return tuple(strides)


def in_own_order(x: Tensor) -> Layout:
    """Memory like a tensor's own, without its gaps. A gradient in this order need not be transposed by autograd."""
    order = sorted(range(x.ndim), key=lambda dim: -x.stride()[dim])
    return Layout(tuple(x.shape), _strides(x.shape, order), x.dtype)


def layout(slot: Slot, lanes: Sequence[int], named: dict[str, int], dtype: torch.dtype) -> Layout:
    """A new tensor's memory. Lanes lie side by side, as kernels like them, unless it ends in a vector or a matrix."""
    shape = slot.join(lanes, named)
    order = list(range(len(shape)))
    if lanes and slot.dims[-1:] in ("t", "w", "p"):
        order[-2:] = order[:-3:-1]
    return Layout(tuple(shape), _strides(shape, order), dtype)
