"""Each private part of PyTorch that the package uses. If a release changes one, the test of its name fails."""

import ctypes
import re
import sys
import threading
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad

from torch_geic.common import torch_internals as internals

X = torch.ones(2)


class Pair(NamedTuple):
    first: object
    second: object


TREE = Pair([1, None], Pair(2.0, 3))


def within(transform, question):
    answers = []
    transform(lambda x: (answers.append(question()), x.sum())[1])(X)
    return answers[0]


def test_no_other_file_uses_a_private_name():
    private = re.compile(r"\b(?:torch|forward_ad)(?:\.\w+)*\._[a-zA-Z]|\._base\b")
    files = Path(internals.__file__).parents[1].rglob("*.py")
    assert [file.name for file in files if private.search(file.read_text(encoding="utf-8"))] == ["torch_internals.py"]


def test_in_dispatch_mode():
    with FakeTensorMode():
        assert internals.in_dispatch_mode()
    assert not internals.in_dispatch_mode()


def test_in_transform():
    assert within(torch.vmap, internals.in_transform) and within(torch.func.grad, internals.in_transform)
    assert not internals.in_transform()


def test_in_transform_other_than_vmap():
    question = internals.in_transform_other_than_vmap
    assert (question(), within(torch.vmap, question), within(torch.func.grad, question)) == (False, False, True)


def test_in_forward_mode():
    with forward_ad.dual_level():
        assert internals.in_forward_mode()
    assert not internals.in_forward_mode()


def test_is_batched_gradient():
    x, answers = X.clone().requires_grad_(), []
    y = 2 * x
    y.register_hook(lambda grad: answers.append(internals.is_batched_gradient(grad)))
    torch.autograd.grad(y, x, X, retain_graph=True)
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True)
    assert answers == [False, True]


def test_is_view():
    assert internals.is_view(X[:1]) and not internals.is_view(X)


def test_as_outside_an_operator():
    def slope(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(x.square().sum(), x)[0]

    inside = torch.library.custom_op("internals_test::inside", slope, mutates_args=(), schema="(Tensor x) -> Tensor")
    with pytest.raises(RuntimeError, match="does not require grad"):
        inside(X)
    inside.register_kernel("cpu", internals.as_outside_an_operator()(slope))
    assert torch.equal(inside(X), 2 * X)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere PyTorch has another OpenMP")
def test_openmp_parallel():
    calls = []
    work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(lambda argument: calls.append((threading.get_ident(), argument)))
    internals.openmp_parallel()(ctypes.cast(work, ctypes.c_void_p), 7, 2, 0)
    assert len(set(calls)) == 2 and {argument for _, argument in calls} == {7}


def test_is_fake():
    with FakeTensorMode():
        assert internals.is_fake(torch.ones(1))
    assert not internals.is_fake(X)


def test_unset_fake_temporarily():
    with FakeTensorMode(), internals.unset_fake_temporarily():
        assert torch.ones(1).numpy()[0] == 1


def test_tree_leaves():
    assert internals.tree_leaves(TREE) == [1, None, 2.0, 3]


def test_tree_flatten():
    leaves, structure = internals.tree_flatten(TREE)
    assert leaves == [1, None, 2.0, 3] and structure.num_leaves == 4


def test_tree_unflatten():
    assert internals.tree_unflatten("abcd", internals.tree_flatten(TREE)[1]).second == Pair("c", "d")


def test_tree_map():
    assert internals.tree_map(str, TREE).second == Pair("2.0", "3")


def test_tree_map_only():
    assert internals.tree_map_only(int, str, TREE) == Pair(["1", None], Pair(2.0, "3"))


def test_on_one_thread():
    before, others = torch.get_num_threads(), []
    torch.set_num_threads(2)
    try:
        with internals.on_one_thread():
            thread = threading.Thread(target=lambda: others.append(torch.get_num_threads()))
            thread.start()
            thread.join()
            assert torch.get_num_threads() == 1 or sys.platform != "linux"
        assert others == [2] and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_TorchDispatchMode():
    seen = []

    class Watching(internals.TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            seen.append(operator.__name__)
            return operator(*args, **(kwargs or {}))

    with Watching():
        X.neg().relu_()
    assert seen == ["neg.default", "relu_.default"]
