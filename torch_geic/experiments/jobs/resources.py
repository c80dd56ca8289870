"""How a sweep's memory is shared out, and what counts as running out of it."""

from dataclasses import dataclass

import torch

from torch_geic.experiments.evaluation.workspace import Workspace
from torch_geic.functional import num_frames
from torch_geic.settings.sweep import SweepSettings
from torch_geic.simulation import scene_bytes

_CPU_BATCH = 4  # a CPU gains nothing from more scenes at once
_CPU_PIECE_BYTES = 48e6
_LEAST_WORKING_BYTES = 8e6
# The libraries under PyTorch report it in their own ways, as plain `RuntimeError`s.
_OUT_OF_MEMORY = (
    "can't allocate memory",
    "bad_alloc",
    "out of memory",  # the CUDA runtime and the driver
    "CUDA_ERROR_OUT_OF_MEMORY",
    "cudaErrorMemoryAllocation",
    "_ALLOC_FAILED",  # cuFFT, cuBLAS and cuSOLVER
    "CUFFT_INTERNAL_ERROR",  # which is what cuFFT says when its plan finds no room
)


def is_out_of_memory(error: BaseException) -> bool:
    reported = isinstance(error, RuntimeError) and any(text in str(error) for text in _OUT_OF_MEMORY)
    return reported or isinstance(error, torch.OutOfMemoryError | MemoryError)


@dataclass
class Budget:
    """Half of the memory goes to the scenes, and half to the matrices being worked on.

    Attributes:
        scenes: the number of scenes in a batch.
        prefetch: whether the next batch is simulated while this one is evaluated, which takes the memory of both.
    """

    scenes: int
    prefetch: bool
    workspace: Workspace

    @classmethod
    def of(cls, settings: SweepSettings, device: torch.device, points: int) -> "Budget":
        """The budget of a sweep that evaluates `points` points at a time."""
        half, on_cpu = settings.memory_gb * 1e9 / 2, device.type == "cpu"
        workspace = Workspace(half, _CPU_PIECE_BYTES if on_cpu else half)
        feeds, paths = settings.loudspeakers * len(settings.expansion), len(settings.echo_paths)
        channels = settings.num_mics + feeds * (settings.past_frames + 1 + settings.future_frames)
        bins, frames = settings.n_fft // 2 + 1, num_frames(settings.num_samples, settings.n_fft, settings.hop)
        spectra = 8 * bins * frames * (8 * settings.num_mics + 4 * feeds)
        matrices = 16 * bins * channels**2 * 8 * paths
        rows = 160 * points * paths * len(settings.algorithm_names)
        scenes_that_fit = half // (
            (scene_bytes(settings) + spectra + rows) * (1 + (settings.precision == "double")) + matrices
        )
        if settings.batch_size != "auto":
            return cls(settings.batch_size, scenes_that_fit >= 2 * settings.batch_size, workspace)
        scenes = max(1, int(scenes_that_fit // 2))
        return cls(min(scenes, _CPU_BATCH) if on_cpu else scenes, scenes_that_fit >= 2, workspace)

    def halve(self) -> bool:
        """Halve the batch and the workspace after a failed allocation. Returns False if both are at their least."""
        if self.scenes == 1 and not self.prefetch and self.workspace.limit <= _LEAST_WORKING_BYTES:
            return False
        self.prefetch = self.prefetch and self.scenes > 1
        self.scenes, self.workspace = max(1, self.scenes // 2), self.workspace._replace(limit=self.workspace.limit / 2)
        return True
