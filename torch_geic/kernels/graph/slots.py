"""How a tensor holds a batch of matrices. The members of the batch are called lanes."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Slot(NamedTuple):
    """An input or an output of a formula.

    Attributes:
        dims: a letter for each of the tensor's last dimensions. All that come before them are lanes.
            `r`, `c`: the matrix's rows and columns.
            `p`: the lower triangle of a Hermitian matrix, packed row by row.
            `t`: the steps of a loop over time.
            `w`: steps that are read through a sliding window. With k more of them than the loop has steps, step t sees
                t + k, …, t, each below the last in one column.
            `.`: the last dimension of the lanes, where it lies among these.
        hermitian: only the lower triangle is read.
        real: as an output, it is a real tensor. An input is whatever its tensor is.
    """

    dims: str
    hermitian: bool = False
    real: bool = False

    @property
    def stepped(self) -> bool:
        return "t" in self.dims or "w" in self.dims

    def split(self, values: Sequence[int]) -> tuple[list[int], dict[str, int]]:
        """Sort a tensor's sizes or strides into those of the lanes, and the others by their letters."""
        first = len(values) - len(self.dims)
        named = dict(zip(self.dims, values[first:], strict=True))
        return [*values[:first], *([named.pop(".")] if "." in named else [])], named

    def join(self, lanes: Sequence[int], named: dict[str, int]) -> list[int]:
        """The inverse of `split`."""
        first = lanes[:-1] if "." in self.dims else lanes
        return [*first, *[lanes[-1] if letter == "." else named[letter] for letter in self.dims]]

    def sizes(self, shape: tuple[int, int], steps: int) -> dict[str, int]:
        return {"r": shape[0], "c": shape[1], "p": shape[0] * (shape[0] + 1) // 2, "t": steps}


SCALAR = Slot("", real=True)
COMPLEX_SCALAR = Slot("")
VECTOR = Slot("r")
REAL_VECTOR = Slot("r", real=True)
MATRIX = Slot("rc")
HERMITIAN = Slot("rc", hermitian=True)
PACKED = Slot("p", hermitian=True)


def unpacked_size(entries: int) -> int:
    """n, from n(n + 1)/2."""
    return math.isqrt(2 * entries)


def broadcast(shapes: Iterable[Sequence[int]]) -> tuple[int, ...] | None:
    """The shape that these broadcast to, or None. `torch.broadcast_shapes` would import SymPy, and takes far longer."""
    result: list[int] = []
    for shape in shapes:
        result = [1] * (len(shape) - len(result)) + result
        for k, size in enumerate(shape, len(result) - len(shape)):
            if size != 1:
                if result[k] != 1 and result[k] != size:
                    return None
                result[k] = size
    return tuple(result)
