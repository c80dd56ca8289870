"""Formulas on very many small matrices, written once and run as one compiled kernel each. It knows nothing of audio.

`graph` records a formula and differentiates it, `codegen` turns that graph into source code, and `runtime` compiles
and launches the code. docs/architecture.md has the whole picture. Only `use_route` is public.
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
