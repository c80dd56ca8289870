"""Each operation of the matrix type beside NumPy, and its gradient beside finite differences."""

import numpy as np
import pytest
import torch
from models import close, positive, rand, randn

from torch_geic.kernels import HERMITIAN, MATRIX, SCALAR, Formula, Slot, formula, stack, where
from torch_geic.kernels.graph.matrix import Graph


def adjoint(x):
    return x.conj().swapaxes(-1, -2)


def hermitian(x):
    return np.tril(x, -1) + adjoint(np.tril(x, -1)) + np.eye(x.shape[-1]) * x.real


@formula(HERMITIAN, MATRIX, MATRIX, returns=[MATRIX] * 12)
def _every_operation(h, a, r):
    n, factor = len(h), h.cholesky(0 * r[:, 0])
    values, vectors = h.eigh()
    return [
        where(r < 0.5, a * r - 2, abs(r - 0.7).sqrt() / r.H) + a[:, 0].conj() * a[0].power() + r.log(),
        (a @ a.H).lower() + a.hermitian() * a.diagonal() + a.lower().H,
        stack(a[n // 2 :], h[: n // 2])[:, : n // 2 + 1].placed((n + 2, n + 1), 1, n - n // 2),
        a.sum(0) + h.lower().sum(1) + h.sum(),
        factor,
        factor.solve(a),
        factor.H.solve(a[:, :1]),
        factor @ a + factor.H @ factor + r @ factor,
        values,
        vectors[:, :1] @ vectors[:, :1].H * r,
        vectors * values.H @ vectors.H,
        h[n // 2 :, : n // 2 + 1] * r.detach().at_least(2)[0, 0],
    ]


def with_numpy(h, a, r):
    n, factor = h.shape[-1], np.linalg.cholesky(h)
    values, vectors = np.linalg.eigh(h)
    lower, rolled = np.tril(hermitian(a)), np.concatenate([a[:, n // 2 :], h[:, : n // 2]], 1)[..., : n // 2 + 1]
    elementwise = np.where(r < 0.5, a * r - 2, np.sqrt(abs(r - 0.7)) / adjoint(r))
    return [
        elementwise + a[..., :1].conj() * abs(a[:, :1]) ** 2 + np.log(r),
        np.tril(a @ adjoint(a)) + hermitian(a) * a.diagonal(0, 1, 2).real[..., None] + adjoint(lower),
        np.pad(rolled, ((0, 0), (1, 1), (n - n // 2, 0))),
        a.sum(1, keepdims=True) + np.tril(h).sum(2, keepdims=True) + h.sum((1, 2), keepdims=True),
        factor,
        np.linalg.solve(factor, a),
        np.linalg.solve(adjoint(factor), a[..., :1]),
        factor @ a + adjoint(factor) @ factor + r @ factor,
        values[:, ::-1, None].astype(complex),
        vectors[..., -1:] @ adjoint(vectors[..., -1:]) * r,
        h,
        2 * h[:, n // 2 :, : n // 2 + 1],
    ]


# Up to 4 all is unrolled, from 7 all is in loops, and between them the two meet.
@pytest.mark.parametrize("size", [1, 2, 3, 5, 7, 13])
def test_operations_and_their_gradients(size, route, device):
    inputs = positive(size, (19,)), randn(19, size, size, seed=1), 0.1 + rand(19, size, size, seed=2)
    expected = with_numpy(*[x.numpy() for x in inputs])
    inputs = [x.to(device).requires_grad_() for x in inputs]
    for found, right in zip(_every_operation(*inputs), expected, strict=True):
        close(found, right, 1e-11)
    assert torch.autograd.gradcheck(_every_operation, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)


_logarithm = Formula("logarithm", lambda x: x.log(), [SCALAR], [SCALAR])


@pytest.mark.parametrize(("dtype", "largest"), [(torch.float32, 37), (torch.float64, 300)])
def test_the_logarithm_is_exact_to_rounding(dtype, largest, route, device):
    near_one = 1 + torch.linspace(-0.4, 0.5, 999, dtype=dtype)
    x = torch.cat([torch.logspace(-largest, largest, 9999, dtype=dtype), near_one, torch.tensor([1, np.inf, np.nan])])
    found, expected = _logarithm(x.to(device))[0].cpu(), torch.from_numpy(np.log(x.double().numpy())).to(dtype)
    torch.testing.assert_close(found, expected, rtol=3 * torch.finfo(dtype).eps, atol=0, equal_nan=True)


def _step(x, gain, window, state):
    """A recursion that is not linear, with every kind of input and output."""
    state = state * gain / (1 + state.power().sum()) + x * window.sum()
    return state.H @ x, state * gain, state


_recursion = Formula(
    "recursion", _step, [Slot("r.t"), SCALAR, Slot("r.w"), Slot("r")], [Slot("t"), Slot("r"), Slot("r")], states=1
)


@pytest.mark.parametrize(("rows", "taps", "steps"), [(2, 1, 1), (2, 3, 11), (40, 4, 7)])
def test_a_loop_over_time_equals_a_loop_in_python(rows, taps, steps, route, device):
    x, window = randn(2, rows, 17, steps, device=device), randn(2, 17, steps + taps - 1, seed=1, device=device)
    inputs = [y.requires_grad_() for y in (x, rand(17, device=device), window, randn(rows, seed=2, device=device))]
    gain, state, outputs, total = inputs[1][:, None], inputs[3], [], 0
    for t in range(steps):
        now = x[..., t].mT
        state = (
            state * gain / (1 + state.abs().square().sum(-1, True))
            + now * window[..., t : t + taps].sum((0, 2))[:, None]
        )
        outputs.append((state.conj() * now).sum(-1))
        total = total + state * gain
    found, expected = _recursion(*inputs), [torch.stack(outputs, -1), total, state]
    seeds = [randn(*y.shape, seed=3, device=device) for y in expected]
    pairs = [[*y, *torch.autograd.grad(y, inputs, seeds)] for y in (found, expected)]
    for pair in zip(*pairs, strict=True):
        close(*pair)


def test_a_state_must_be_hermitian_in_both_slots():
    with pytest.raises(ValueError, match="Hermitian in both"):
        Formula("test_lopsided", lambda x, a: a, [Slot("t"), HERMITIAN], [MATRIX], states=1)


def test_a_mistake_in_a_formula_is_named():
    graph = Graph(torch.float32, torch.float32)
    a, b = graph.input("a", (2, 3), True), graph.input("b", (3, 3), False)
    for mistake, message in [
        (lambda: a + b, "do not broadcast"),
        (lambda: b @ a, "cannot multiply"),
        (lambda: a.sqrt(), "takes real matrices"),
        (lambda: b.solve(b), "takes a triangular matrix"),
        (lambda: bool(b > 0), "cannot branch"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            mistake()


def _running_norm(x, on, total):
    total = total + on * x
    return [total.power().sum().sqrt().held_unless(on) * x, total]


_held = Formula("held", _running_norm, [Slot("rt"), Slot("t"), Slot("r")], [Slot("rt"), Slot("r")], states=1)


@pytest.mark.parametrize("rows", [2, 40])
@pytest.mark.parametrize("masks", [1, 19], ids=["one mask", "a mask for each lane"])
def test_a_held_value_is_that_of_every_step(rows, masks, route, device):
    on = (rand(masks, 30, seed=1) < 0.2).double()
    on[:, :3] = 0  # the first step is computed all the same
    x, start = randn(19, rows, 30), randn(19, rows, seed=2)
    totals = start[..., None] + (on[:, None] * x).cumsum(-1)
    x_there, start_there = [y.to(device).requires_grad_() for y in (x.clone(), start.clone())]
    found, state = _held(x_there, on.to(device), start_there)
    close(found, totals.norm(dim=1, keepdim=True) * x, 1e-12)
    close(state, totals[..., -1], 1e-12)
    assert torch.autograd.gradcheck(lambda a, b: _held(a, on.to(device), b), [x_there, start_there], fast_mode=True)


@formula(HERMITIAN, MATRIX, returns=[MATRIX] * 4)
def _columns_of_one_matrix(h, a):
    factor, columns = h.cholesky(0 * h.diagonal()), [a[:, :1], a[:, 1:3], a[:, 3:4], a[:, 1:4], a[:, :1].real]
    products = [[left @ x for x in columns] for left in (h, factor, factor.H)]
    solved = [factor.H.solve(factor.solve(x)) for x in columns]
    again = h @ (h @ solved[0])  # it has the same matrix as the products, and must wait for them
    return [stack(*[x.H for x in group]).H for group in (*products, [*solved, again])]


@pytest.mark.parametrize("size", [11, 18])
def test_products_and_solves_that_share_a_large_matrix_keep_their_own_columns(size, route, device):
    h, a = positive(size, (19,)), randn(19, size, 4, seed=1)
    factor, columns = torch.linalg.cholesky(h), torch.cat([a, a[..., 1:], a[..., :1].real], -1)
    solved = torch.cat([torch.linalg.solve(h, columns), h @ a[..., :1]], -1)
    expected = h @ columns, factor @ columns, factor.mH @ columns, solved
    for found, right in zip(_columns_of_one_matrix(h.to(device), a.to(device)), expected, strict=True):
        close(found, right, 1e-11)
