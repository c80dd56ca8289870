"""Every kernel that the package has, as `torch-geic check` finds them."""

import functools
from unittest import mock

import torch

import torch_geic as tg
from torch_geic.checking.kernels import run_layers, run_sweeps
from torch_geic.kernels.runtime import execution

CPU = torch.device("cpu")


@functools.cache
def kernels(mics=2, past=0, dtype=torch.complex64):
    """Pairs of a recording and the inputs that get gradients: None for forward, and all of them for backward."""
    found, differentiable = {}, set()

    def note(job, needed, device):
        found[job.recording] = None
        if torch.is_grad_enabled():
            differentiable.add(job.recording)

    with mock.patch.object(execution, "choose_kernel", note), mock.patch.object(execution, "_plans", {}):
        run_layers(mics, past, dtype, CPU)
        with tg.use_route("dense"), torch.no_grad():  # so that subsets of frames are summed as on a GPU
            run_sweeps(mics, past, dtype, CPU)
    return [(r, None) for r in found] + [(r, (True,) * len(r.inputs)) for r in found if r in differentiable]


def named(name, *size):
    """The forward and the backward kernel of one formula."""
    pairs = [pair for pair in kernels(*size) if pair[0].definition.name == name]
    return [pair for pair in pairs if pair[0] is pairs[0][0]]
