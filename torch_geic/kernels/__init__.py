"""Formulas on very many small matrices, written once and run as one compiled kernel each. It knows nothing of audio.

`graph` records a formula and differentiates it, `codegen` turns that graph into source code, and `runtime` compiles
and launches the code. docs/architecture.md has an example. Only `use_route` is public.

If a slot has a time dimension, the formula is the body of a loop, which may sum its outputs or carry a state. A slot
can also read a sliding window, so `past_frames` copies nothing. A formula cannot branch on a value, so it uses `where`.
It must guard a divisor before dividing, or the gradient holds NaN. It cannot look up a place either, so
`runtime/moments.py` has its own CPU program to add image sources to their taps.

We have our own compiler because `torch.compile` needs a C++ compiler and cannot fuse a loop over time. Triton compiles
programs of this length too slowly, and NVIDIA Warp's CPU code is neither vectorised nor threaded.
"""

from torch_geic.kernels.graph.matrix import Matrix, stack, where
from torch_geic.kernels.graph.slots import COMPLEX_SCALAR, HERMITIAN, MATRIX, PACKED, REAL_VECTOR, SCALAR, VECTOR, Slot
from torch_geic.kernels.runtime.formula import Formula, formula
from torch_geic.kernels.runtime.routes import use_route

__all__ = [
    "COMPLEX_SCALAR",
    "HERMITIAN",
    "MATRIX",
    "PACKED",
    "REAL_VECTOR",
    "SCALAR",
    "VECTOR",
    "Formula",
    "Matrix",
    "Slot",
    "formula",
    "stack",
    "use_route",
    "where",
]
