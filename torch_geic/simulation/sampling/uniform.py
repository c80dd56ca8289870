"""NumPy's uniform numbers on any device, so that a scene is the same everywhere and no noise is uploaded.

NumPy's generator is PCG64: s ← a·s + c modulo 2¹²⁸, and each state gives 64 bits. After j steps the state is
s + Cⱼ·((a − 1)·s + c), with Cⱼ = 1 + a + … + aʲ⁻¹, so all states of a block follow from its first at once.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_geic.common.devices import upload

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_MODULUS = 1 << 128
_BLOCK = 2048
_LOW = (1 << 32) - 1


def _words(numbers: Sequence[int]) -> np.ndarray:
    """The low and the high 64 bits of each, as signed integers (2, number)."""
    return np.frombuffer(b"".join(n.to_bytes(16, "little") for n in numbers), "<i8").reshape(-1, 2).T.copy()


@functools.cache
def _sums() -> tuple[np.ndarray, int]:
    """The words of Cⱼ for each step of a block, and the last of them."""
    sums = list(itertools.accumulate(range(_BLOCK - 1), lambda c, _: (c * _MULTIPLIER + 1) % _MODULUS, initial=1))
    return _words(sums), sums[-1]


def _halves(x: Tensor) -> tuple[Tensor, Tensor]:
    return x & _LOW, (x >> 32) & _LOW


def _outputs(states: Tensor, strides: Tensor, sums: Tensor) -> Tensor:
    """The 64 bits of each state s + C·t, from the words of all three. Signed integers wrap as unsigned ones do."""
    (s_low, s_high), (t_low, t_high), (c_low, c_high) = states.unbind(), strides.unbind(), sums.unbind()
    (c0, c1), (t0, t1), (s0, s1) = _halves(c_low), _halves(t_low), _halves(s_low)
    # Long multiplication in digits of 32 bits. A product of two digits, plus two more, still fits in 64.
    middle, carry = _halves(c1 * t0 + _halves(c0 * t0 + s0)[1] + s1)
    high = c1 * t1 + carry + _halves(c0 * t1 + middle)[1] + c_high * t_low + c_low * t_high + s_high
    mixed, turn = high ^ (c_low * t_low + s_low), (high >> 58) & 63
    wrapped = (mixed << 1) << (63 - turn)
    return ((mixed >> turn) & ~(torch.full_like(turn, -2) << (63 - turn))) | wrapped


def uniform_on_device(generators: Sequence[np.random.Generator], count: int, device: torch.device) -> Tensor:
    """What `random(count, dtype=float32)` of each generator would give, as (generator, count)."""
    (sums, whole_block), blocks = _sums(), math.ceil(count / (2 * _BLOCK))
    states, strides = [], []
    for generator in generators:
        status = generator.bit_generator.state
        assert status["bit_generator"] == "PCG64" and not status["has_uint32"]
        state, increment = status["state"]["state"], status["state"]["inc"]
        for _ in range(blocks):
            states.append(state)
            strides.append(((_MULTIPLIER - 1) * state + increment) % _MODULUS)
            state = (state + whole_block * strides[-1]) % _MODULUS
    words = upload(device, _words(states)[..., None], _words(strides)[..., None], sums)
    bits = torch.stack([(half >> 8).float() for half in _halves(_outputs(*words))], -1)
    return bits.view(len(generators), -1).narrow(1, 0, count) * 2**-24


def uniform(generators: Sequence[np.random.Generator], shape: Sequence[int], device: torch.device) -> Tensor:
    """Single-precision numbers in [0, 1), (generator, *shape). They are the last that a generator may be asked for."""
    if device.type != "cpu":
        return uniform_on_device(generators, math.prod(shape), device).view(len(generators), *shape)
    numbers = np.empty((len(generators), *shape), np.float32)
    for generator, out in zip(generators, numbers, strict=True):
        # The same as `random`, which would take the generator's 64 bits apart one number at a time.
        halves = generator.bit_generator.random_raw((out.size + 1) // 2).astype("<u8", copy=False).view("<u4")
        halves >>= 8
        np.multiply(halves.view("<i4")[: out.size], 2**-24, out=out.reshape(-1), dtype=np.float32, casting="unsafe")
    return torch.from_numpy(numbers)
