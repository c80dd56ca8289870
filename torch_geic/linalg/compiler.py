"""Compiling a function of planes into one fused loop, where the machine has a compiler."""

import logging
from collections.abc import Callable
from typing import Any

import torch

logger = logging.getLogger(__name__)

# The defaults split a few hundred elementwise steps into many loops, which then pass their planes through memory.
_OPTIONS: dict[str, Any] = {
    "max_fusion_size": 4096,
    "cpp.max_horizontal_fusion_size": 4096,
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
}


class Kernel:
    """`function`, compiled as one graph at its first call. With no working compiler it says so and runs eager."""

    def __init__(self, function: Callable[..., Any], *, dynamic: bool = False) -> None:
        self.function, self.dynamic = function, dynamic
        self.compiled: Callable[..., Any] | None = None
        self.unavailable = False

    def __call__(self, *arguments: Any) -> Any:
        if self.unavailable:
            return self.function(*arguments)
        from torch._dynamo.exc import BackendCompilerFailed
        from torch._inductor.exc import GPUTooOldForTriton, InvalidCxxCompiler, TritonMissing

        if self.compiled is None:
            # A graph break would cost the whole gain, so it is an error. Each size of matrix is a graph of its own.
            self.compiled = torch.compile(  # type: ignore[call-overload]
                self.function, fullgraph=True, dynamic=self.dynamic, options=_OPTIONS, recompile_limit=256
            )
        try:
            return self.compiled(*arguments)
        except (BackendCompilerFailed, InvalidCxxCompiler, TritonMissing, GPUTooOldForTriton) as error:
            cause = str(getattr(error, "inner_exception", error)).strip().splitlines()[0]
            logger.warning("Cannot compile (%s); running eager, which gives the same results more slowly.", cause)
            self.unavailable = True
            return self.function(*arguments)
