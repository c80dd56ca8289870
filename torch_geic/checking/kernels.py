"""Every kernel of the package beside the dense route. They are found by running all that a user can call."""

import copy
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

import torch_geic.functional as F
from torch_geic import metrics
from torch_geic.checking.measuring import decibels, spectra
from torch_geic.compat.first_enhancer import FIRST_WEIGHTS
from torch_geic.configuration.conversion import configure
from torch_geic.enhancement import Enhancer
from torch_geic.enhancement.detection.network import shipped_detector
from torch_geic.errors import RunError
from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.experiments.jobs.evaluators import evaluator
from torch_geic.kernels.runtime import routes
from torch_geic.kernels.runtime.verification import difference, tolerance
from torch_geic.nn import GEIC, GEICGEVD, EchoCanceller, MWFExt


def _filters(mics: int, past: int, dtype: torch.dtype, device: torch.device) -> Iterator[Tensor]:
    mic, feed, mask, rtf = [x.requires_grad_() for x in spectra(mics, 1, (1, 3, 24), dtype, device)]
    for forgetting, past_frames, prior in ((None, past, False), (0.9, past, False), (0.9, max(past, 1), True)):
        options = {"forgetting": forgetting, "past_frames": past_frames, "prior": prior}
        yield MWFExt(**options)(mic, feed, mask, 1 - mask)  # type: ignore[arg-type]
        yield GEIC(**options)(mic, feed, mask, rtf)  # type: ignore[arg-type]
        yield GEICGEVD(**options)(mic, feed, mask, 1 - mask)  # type: ignore[arg-type]
        yield GEICGEVD(**options)(mic, feed, mask, 1 - mask, mask=mask / 2)  # type: ignore[arg-type]
    extended = torch.cat([mic, F.stack_frames(feed, past)], 1)
    mixture, interference = F.covariance(extended, mask), F.covariance(extended, 1 - mask)
    yield from F.gevd(mixture, interference)
    yield from F.geic_parts(mixture, rtf)
    yield F.rtf_gevd(mixture, interference, mics)
    yield F.speech_covariance(mixture, interference, mics, rank=2)
    yield F.mwf_ext_weights(mixture, interference, mics, rank=2, method="full")
    yield F.apply_tracked_weights(F.tracked_covariance(mic, mask, 0.9)[..., 0], mic)
    yield F.istft(mic, None, 4, 2)
    yield EchoCanceller(past)(mic, feed)
    yield F.refine_masks(mic, feed, mask, past_frames=past).interference
    yield metrics.from_covariances(F.geic_weights(mixture, rtf), mixture, mixture, interference).erle_i


def run_layers(mics: int, past: int, dtype: torch.dtype, device: torch.device) -> None:
    """Each filter forward and backward, and the enhancer forward with the weights of either layout."""
    sum(output.abs().sum() for output in _filters(mics, past, dtype, device)).backward()  # type: ignore[union-attr]
    sound = torch.linspace(0, 50, (mics + 1) * 800, dtype=dtype.to_real(), device=device).square().sin()
    with torch.no_grad():
        for detector in (None, copy.deepcopy(shipped_detector(device, FIRST_WEIGHTS))):
            Enhancer(detector=detector).to(device, dtype.to_real())(*sound.view(mics + 1, -1).split(mics))


def run_sweeps(mics: int, past: int, dtype: torch.dtype, device: torch.device) -> None:
    """Two points of each kind of sweep."""
    common = "activity.duration=1", "n_fft=32", "hop=16", "loudspeakers=1", f"array.mics={mics}", f"past_frames={past}"
    own = "extra_algorithms.own={_target_:torch_geic.experiments.algorithms.aec}"
    precision = "double" if dtype == torch.complex128 else "single"
    tracked = "mode=labels", "forgetting=0.9"
    for mode in (("sources.talker_speed=0.05",), ("mode=labels",), tracked, (*tracked, "metrics=si_sdr")):
        settings = configure("sweep", *common, *mode, own, "echo_paths=[linear]", precision=precision)
        points = np.full((2, len(settings.variables)), 0.3)
        evaluator(settings, [0], device)(points, Workspace(1e9, 1e9))


def check(device: torch.device) -> Iterator[str]:
    yield "Each kernel is compared with plain PyTorch. Compiling them takes a few minutes."
    with routes.use_route("kernels"):
        run_layers(2, 0, torch.complex64, device)
        run_sweeps(2, 0, torch.complex64, device)
    kernels = [kernel for kernel in routes.in_use(device) if not kernel.has_own_program]
    differences = {kernel: difference(kernel, device) for kernel in kernels}
    if differences:
        worst = max(kernels, key=differences.__getitem__)
        level = decibels(differences[worst])
        yield f"{len(kernels)} kernels ran. The largest difference is {level:.0f} dB, in {worst}."
    faults = [f"{kernel} differs" for kernel, found in differences.items() if not found < tolerance(kernel)]
    if faults := routes.failures(device) + faults:
        raise RunError(f"{'; '.join(faults)}. TORCH_GEIC_ROUTE=dense avoids the kernels")
