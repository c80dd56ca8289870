"""Writing a program as an ONNX model. ONNX has neither our operators, nor factorisations, nor complex numbers.

So the formulas are first expanded into elementary operations. The complex operations are then replaced by real ones,
and PyTorch's exporter translates what remains.
"""

import importlib.util
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch
from torch.export import ExportedProgram

from torch_geic.deployment.real_program import KEPT_WHOLE, RealProgram
from torch_geic.kernels.runtime.operators import evaluate_elementary

OPSET = 18


def on_real_tensors(program: ExportedProgram) -> RealProgram:
    """The same computation with PyTorch's basic operators on real tensors alone."""
    table = {op: rule for op, rule in torch.export.default_decompositions().items() if op not in KEPT_WHOLE}
    table[torch.ops.torch_geic.evaluate.default] = evaluate_elementary
    return RealProgram(program.run_decompositions(table))


def write_onnx(
    export: Callable[[], ExportedProgram],
    path: str | os.PathLike[str],
    input_names: Sequence[str],
    output_names: Sequence[str],
    metadata: Mapping[str, str],
) -> None:
    """Write the program that `export` makes. What can be checked is checked first, since the work takes a while."""
    if missing := [name for name in ("onnx", "onnxscript") if importlib.util.find_spec(name) is None]:
        raise ImportError(f"exporting to ONNX needs {' and '.join(missing)}: install torch_geic with its extra [onnx]")
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*LeafSpec", FutureWarning)  # PyTorch's, about its own code
        program = export()
        real, example = on_real_tensors(program).eval(), program.example_inputs[0]
        real(*example)  # an operator without a real form is named here, not deep in the exporter's report
        result = torch.onnx.export(
            real,
            example,
            input_names=input_names,
            output_names=output_names,
            opset_version=OPSET,
            dynamo=True,
            verbose=False,
            # The optimiser takes a constant below 10⁻⁸ for 0, and would remove the guards against dividing by 0.
            optimize=False,
        )
    assert result is not None
    optimizer = importlib.import_module("onnxscript.optimizer")
    optimizer.fold_constants(result.model)
    optimizer.remove_unused_nodes(result.model)
    for node in result.model.graph:
        node.metadata_props.clear()  # stack traces, which name the exporting machine's files
    result.model.metadata_props.update(metadata)
    result.save(path)
