"""Formulas on very many small matrices, written once and run as one compiled kernel each. It knows nothing of audio.

`matrix` records a formula as a graph, and `gradients` differentiates that. `dense` runs a graph as batched PyTorch
calls. `lowering` and `assembly` turn it into a `program` on real numbers, which `llvm_source` and `cuda_source` print,
and `cpu` and `cuda` compile and launch. docs/architecture.md has the whole picture. Only `use_route` is public.
"""

from torch_geic.kernels.graph.matrix import Matrix, stack, where
from torch_geic.kernels.graph.slots import HERMITIAN, MATRIX, PACKED, REAL_VECTOR, SCALAR, VECTOR, Slot
from torch_geic.kernels.runtime.formula import Formula, formula
from torch_geic.kernels.runtime.routes import use_route

__all__ = [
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
