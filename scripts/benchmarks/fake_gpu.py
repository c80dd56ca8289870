"""A stand-in for a GPU, on which a whole sweep runs. It computes nothing, counts the work, and checks its order.

Tensors on it are PyTorch's fake ones. What is copied to the host holds NaN until the host has waited for the stream,
and 0 from then on.
"""

import collections
import contextlib
import functools
import graphlib
import math
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode, unset_fake_temporarily
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_geic.experiments.jobs import sweep
from torch_geic.simulation.sources import babble

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class OrderError(AssertionError):
    """A real GPU could give wrong numbers here, or would work on another device than was asked for."""


class _SharedFakeMode(FakeTensorMode):
    """PyTorch's own has one flag for all threads, and while it is set, all fake tensors say that they are on "meta"."""

    _thread = threading.local()
    in_kernel_invocation = property(
        lambda self: getattr(self._thread, "inside", False), lambda self, value: setattr(self._thread, "inside", value)
    )


class _Stream:
    """Its work is counted as it is queued, and is done only as far as the host has waited for it."""

    def __init__(self, gpu: "FakeGPU", device: torch.device) -> None:
        self.gpu, self.device, self.queued, self.done = gpu, device, 0, 0
        self.arriving: list[tuple[int, Tensor]] = []  # copies to the host, with their place in the queue

    def run_until(self, place: int) -> None:
        self.gpu.check_device(self.device)
        with self.gpu.lock:
            self.done = max(self.done, place)
            while self.arriving and self.arriving[0][0] <= place:
                self.arriving.pop(0)[1].numpy()[...] = 0

    def synchronize(self) -> None:
        self.gpu.counts["waits"] += 1
        self.run_until(self.queued)

    def wait_stream(self, other: "_Stream | None") -> None:
        assert other is None, "only the default stream, which has no work, can be waited for"


class _Event:
    def __init__(self, blocking: bool = False) -> None:
        self.synchronize: Callable[[], None] = lambda: None

    def record(self, stream: _Stream) -> None:
        self.synchronize = functools.partial(stream.run_until, stream.queued)


@torch.no_grad()
def _backward(loss: Tensor) -> None:
    """Call each node of PyTorch's graph in turn. Its own engine would ask the driver for streams."""
    users, todo = {loss.grad_fn: set()}, [loss.grad_fn]
    while todo:
        for source, _ in (node := todo.pop()).next_functions:
            if source is not None:
                todo += [source] * (source not in users)
                users.setdefault(source, set()).add(node)
    grads = {(loss.grad_fn, 0): torch.ones_like(loss)}
    for node in graphlib.TopologicalSorter(users).static_order():
        given = [grads.pop((node, k), None) for k in range(len(node._input_metadata))]
        if isinstance(node, torch.autograd.function.BackwardCFunction):
            zeros = [loss.new_zeros(x.shape, dtype=x.dtype) for x in node._input_metadata]
            found = node.apply(*[zero if x is None else x for x, zero in zip(given, zeros, strict=True)])
            found = [x for x, needed in zip(found, node.needs_input_grad, strict=True) if needed]
            edges = [edge for edge in node.next_functions if edge[0] is not None]
        else:
            found, edges = tree_leaves(node(*given)), node.next_functions
        for (source, k), grad in zip(edges, found, strict=True):
            if source is not None and grad is not None:
                wanted = source._input_metadata[k]
                grad = grad.sum_to_size(wanted.shape).to(wanted.dtype)
                grads[source, k] = grads[source, k] + grad if (source, k) in grads else grad


class FakeGPU:
    """Within `installed()`, a sweep runs on the device that it names, such as "cuda:1".

    Args:
        free: the bytes that it says are free at first.
        limit: the bytes that it can really hold, if they are fewer, as when another process takes some.

    Attributes:
        counts: of "operators", of which "views" launch nothing; of "uploads", of which "blocking uploads" wait for the
            GPU; of "downloads" that do not wait; of "reads", which do; of "waits" for a whole stream; and of
            "refusals" of memory.
        peak: the most bytes that were held in tensors.
        downloaded: the numbers that were copied to the host.
    """

    def __init__(self, free: float, limit: float = math.inf) -> None:
        self.free, self.limit = free, min(free, limit)
        self.held = self.peak = self._recent_peak = self.downloaded = 0
        self.counts: collections.Counter[str] = collections.Counter()
        self.streams: set[_Stream] = set()
        self._fake, self.lock = _SharedFakeMode(allow_non_fake_inputs=True), threading.RLock()
        self._thread = threading.local()
        self._pinned: set[int] = set()
        self._written: dict[int, tuple[_Stream, int]] = {}  # for each storage, where it was made

    @contextlib.contextmanager
    def installed(self) -> Iterator["FakeGPU"]:
        cuda = {
            "mem_get_info": lambda device: (self.free - self.held, self.free),
            "memory_reserved": lambda device: self.held,
            "memory_allocated": lambda device: self.held,
            "max_memory_allocated": lambda device: self._recent_peak,
            "reset_peak_memory_stats": lambda device: setattr(self, "_recent_peak", self.held),
            "empty_cache": lambda: None,
            "device": lambda device: mock.patch.object(self._thread, "device", device, create=True),
            "current_stream": lambda device: getattr(self._thread, "stream", None),
            "stream": self._on_stream,
            "Stream": functools.partial(_Stream, self),
            "Event": _Event,
        }
        with (
            mock.patch.multiple(torch.cuda, **cuda),
            torch.backends.cudnn.flags(enabled=False),  # it would ask the driver before it runs a recurrent layer
            mock.patch.object(torch.backends.cuda, "cufft_plan_cache", mock.MagicMock()),
            mock.patch.object(sweep, "choose_device", lambda name, job: torch.device(name)),
            mock.patch.object(sweep, "has_kernels", lambda device: True),
            mock.patch.object(babble, "is_fake", lambda x: False),  # so that the babble is kept, as on a real GPU
        ):
            try:
                yield self
            finally:
                babble._pool_on.cache_clear()

    @contextlib.contextmanager
    def working(self, device: torch.device) -> Iterator[None]:
        """Run code that is no sweep on one stream of a device. `Tensor.backward` works there too."""
        with (
            self.installed(),
            torch.cuda.device(device),
            self._on_stream(_Stream(self, device)),
            mock.patch.object(Tensor, "backward", _backward),
        ):
            yield

    def check_device(self, device: torch.device) -> None:
        if getattr(self._thread, "device", torch.device("cuda", 0)) != device:
            raise OrderError(f"this thread has not chosen {device}, so it would open a context on GPU 0")

    @contextlib.contextmanager
    def _on_stream(self, stream: _Stream) -> Iterator[None]:
        self.check_device(stream.device)
        self.streams.add(stream)
        with mock.patch.object(self._thread, "stream", stream, create=True), self._fake, _Watcher(self):
            yield

    def dispatch(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        inputs = [x for x in tree_leaves((arguments, options)) if isinstance(x, FakeTensor)]
        target = options.get("device")
        if not inputs and (target is None or target.type == "cpu"):
            return self._on_host(function, arguments, options)
        with self.lock:
            if function is torch.ops.prim.device.default:  # how a fake tensor is asked for its device
                return function(*arguments, **options)
            stream = self._thread.stream
            stream.queued += 1
            self.counts.update(operators=1, views=function.is_view and bool(inputs))
            for x in inputs:
                maker, place = self._written[x.untyped_storage()._cdata]
                if maker is not stream and maker.done < place:
                    raise OrderError(f"{function} takes a tensor that another stream may not have finished")
            if function is torch.ops.aten._local_scalar_dense.default:
                self.counts["reads"] += 1
                return 0
            if inputs and target is not None and target.type == "cpu":
                return self._download(inputs[0], options.get("non_blocking", False), stream)
            self._count_uploads(tree_leaves(arguments), options.get("non_blocking", False))
            if function is torch.ops.aten._thnn_fused_gru_cell.default:  # PyTorch has no fake form of it
                result = torch.empty_like(arguments[2]), torch.empty_like(arguments[0])
            else:
                result = function(*arguments, **options)
            for x in tree_leaves(result):
                self._hold(x, stream)
            return result

    def _on_host(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        with unset_fake_temporarily():
            if not options.get("pin_memory"):
                return function(*arguments, **options)
            result = function(*arguments, **options | {"pin_memory": False})
        self._pinned.add(id(result))
        weakref.finalize(result, self._pinned.discard, id(result))
        return result

    def _count_uploads(self, inputs: list[Any], non_blocking: bool) -> None:
        for x in inputs:
            if isinstance(x, Tensor) and not isinstance(x, FakeTensor) and x.ndim:
                self.counts.update({"uploads": 1, "blocking uploads": not (non_blocking and id(x) in self._pinned)})

    def _download(self, x: Tensor, non_blocking: bool, stream: _Stream) -> Tensor:
        with unset_fake_temporarily():
            copy = torch.full(x.shape, math.nan if x.is_floating_point() else -1, dtype=x.dtype)
            self.downloaded += x.numel()
            stream.arriving.append((stream.queued, copy))
            self.counts["downloads" if non_blocking else "reads"] += 1
            if not non_blocking:
                stream.run_until(stream.queued)
        return copy

    def _hold(self, x: Any, stream: _Stream) -> None:
        if not isinstance(x, FakeTensor) or (storage := x.untyped_storage())._cdata in self._written:
            return
        if x.device != stream.device:
            raise OrderError(f"a tensor is on {x.device}, and the stream on {stream.device}")
        if self.held + storage.nbytes() > self.limit:
            self.counts["refusals"] += 1
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {storage.nbytes()} bytes")
        self._written[storage._cdata] = stream, stream.queued
        self.held += storage.nbytes()
        self.peak, self._recent_peak = max(self.peak, self.held), max(self._recent_peak, self.held)
        weakref.finalize(storage, self._release, storage._cdata, storage.nbytes())

    def _release(self, key: int, size: int) -> None:
        with self.lock:
            del self._written[key]
            self.held -= size


class _Watcher(TorchDispatchMode):
    def __init__(self, gpu: FakeGPU) -> None:
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if function.namespace == "aten" and function.has_kernel_for_dispatch_key(_COMPOSITE):
            with self:  # inference mode leaves such operators whole, and their parts are what a GPU runs
                return function._op_dk(_COMPOSITE, *arguments, **(options or {}))
        return self.gpu.dispatch(function, arguments, options or {})
