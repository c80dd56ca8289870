"""Between complex tensors, the public interface, and planes."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_geic.linalg.hermitian import hermitian
from torch_geic.linalg.planes import Complex, Matrix, Vector

_BLOCK = 256  # lanes that are transposed together


def lanes_at_once(device: torch.device) -> int:
    """How many matrices to work on at a time: on a CPU, few enough to stay in cache and enough for its threads."""
    # PyTorch gives each further thread 32,768 elements.
    return 8192 + 32768 * max(1, torch.get_num_threads() - 1) if device.type == "cpu" else 1 << 22


def pack(a: Matrix) -> list[Tensor]:
    """The n² planes that hold a Hermitian matrix: real parts on and below the diagonal, imaginary parts above."""
    return [a[i][j].re if j <= i else a[j][i].imag() for i in range(len(a)) for j in range(len(a))]


def unpack(planes: Sequence[Tensor]) -> Matrix:
    n = math.isqrt(len(planes))
    return hermitian(n, lambda i, j: Complex(planes[i * n + j], None if i == j else planes[j * n + i]))


def flatten(x: Vector) -> list[Tensor]:
    """The planes of a vector, real and imaginary parts in turn."""
    return [plane for entry in x for plane in (entry.re, entry.imag())]


def unflatten(planes: Sequence[Tensor]) -> Vector:
    return [Complex(planes[k], planes[k + 1]) for k in range(0, len(planes), 2)]


def real_planes(x: Tensor) -> Tensor:
    """Complex (..., n) as a real view (2n, ...)."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2).movedim(-1, 0)


def _planes(x: Tensor) -> Sequence[Tensor]:
    """Complex (..., lane, n) to 2n planes (..., lane). Only the last two dimensions swap, which stays in the cache."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2).mT.contiguous().unbind(-2)


def to_hermitian(a: Tensor) -> Matrix:
    """(..., n, n) to planes of shape (...), from the lower triangle."""
    n, planes = a.shape[-1], _planes(a.flatten(-2))
    return unpack([planes[2 * (i * n + j) if j <= i else 2 * (j * n + i) + 1] for i in range(n) for j in range(n)])


def from_vector(x: Vector) -> Tensor:
    """Planes of shape (...) to complex (..., n)."""
    planes = torch.broadcast_tensors(*flatten(x))
    return torch.view_as_complex(torch.stack(planes, -1).unflatten(-1, (len(x), 2)))


def from_matrix(a: Matrix) -> Tensor:
    return from_vector([entry for row in a for entry in row]).unflatten(-1, (len(a), len(a[0])))


def on_planes(
    function: Callable[..., Vector],
    matrices: Sequence[Tensor],
    vectors: Sequence[Tensor] = (),
    scalars: Sequence[Tensor] = (),
) -> Tensor:
    """Evaluate `function(*matrices, *vectors, *scalars)` on planes, a cache-sized piece of the batch at a time.

    Hermitian matrices (..., n, n), complex vectors (..., n) and real scalars (...) broadcast. The k entries that the
    function returns come back as a complex tensor (..., k).
    """
    operands = [(a, 2) for a in matrices] + [(x, 1) for x in vectors] + [(s, 0) for s in scalars]
    batch = torch.broadcast_shapes(*[x.shape[: x.ndim - dims] for x, dims in operands])
    lanes = math.prod(batch)
    flat = []
    for x, dims in operands:
        core = x.shape[x.ndim - dims :]
        flat.append(x.expand((*batch, *core)).reshape(lanes, *core))

    def evaluate(piece: Sequence[Tensor]) -> Tensor:
        count = len(piece[0])
        blocks = (count // _BLOCK, _BLOCK) if count % _BLOCK == 0 else (1, count)
        arguments: list[Matrix | Vector | Tensor] = []
        for x, (_, dims) in zip(piece, operands, strict=True):
            x = x.unflatten(0, blocks)
            arguments.append(to_hermitian(x) if dims == 2 else unflatten(_planes(x)) if dims == 1 else x)
        return from_vector(function(*arguments)).flatten(0, 1)

    pieces = 0 if torch.compiler.is_compiling() else lanes // lanes_at_once(flat[0].device)
    if pieces == 0:
        result = evaluate(flat)
    else:
        # Equal pieces of whole blocks, the last one padded.
        size = _BLOCK * -(-lanes // (_BLOCK * pieces))
        split = [list(x.split(size)) for x in flat]
        for parts in split:
            if spare := -len(parts[-1]) % _BLOCK:
                parts[-1] = torch.cat([parts[-1], parts[-1][:spare].detach()])
        result = torch.cat([evaluate(piece) for piece in zip(*split, strict=True)]).narrow(0, 0, lanes)
    return result.reshape(*batch, result.shape[-1])
