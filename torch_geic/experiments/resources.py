"""How much of a sweep is worked on at a time, and whether it is worth compiling."""

from dataclasses import dataclass

import torch

from torch_geic.functional import num_frames
from torch_geic.linalg.layout import lanes_at_once
from torch_geic.settings.sweep import SweepSettings
from torch_geic.simulation import scene_bytes

# Points times bins. From here on, what the compiled kernel saves outweighs loading it from a warm cache.
WORTH_COMPILING = 5e7
_CPU_BATCH = 4  # a CPU gains nothing from more scenes at once
_FEWEST_LANES = 1024
_TILE_LANES = 1 << 18  # enough to outweigh a call, and few enough that the allocator reuses their memory


def worth_compiling(settings: SweepSettings) -> bool:
    """Decided for the whole sweep, so that every shard and every resumed run rounds alike."""
    if settings.mode != "model" or settings.compile != "auto":
        return settings.mode == "model" and settings.compile is True
    # Beyond two microphones the eigenproblem, which is not compiled, takes most of the time.
    work = settings.scenes * settings.num_points * len(settings.echo_paths) * (settings.n_fft // 2 + 1)
    return settings.num_mics <= 2 and work >= WORTH_COMPILING


def compiled_tile(settings: SweepSettings, device: torch.device) -> tuple[int, int]:
    """The scenes and the points of one call of the compiled kernel. They are fixed, so it is compiled once."""
    lanes = (_TILE_LANES if device.type == "cpu" else 4 * _TILE_LANES) // (2 if settings.precision == "double" else 1)
    room = max(16, 2 ** (lanes // (settings.n_fft // 2)).bit_length() // 2)
    width = min(room, max(16, 2 ** (settings.num_points - 1).bit_length()))
    return room // width, width


def is_out_of_memory(error: BaseException) -> bool:
    on_cpu = isinstance(error, RuntimeError) and any(s in str(error) for s in ("can't allocate memory", "bad_alloc"))
    return on_cpu or isinstance(error, torch.OutOfMemoryError | MemoryError)


@dataclass
class Budget:
    """Half of the memory goes to the scenes of a batch, and half to the matrices being worked on."""

    scenes: int
    working_bytes: float
    most_lanes: int

    @classmethod
    def of(cls, settings: SweepSettings, device: torch.device, points: int) -> "Budget":
        half = settings.memory_gb * 1e9 / 2
        if settings.batch_size != "auto":
            return cls(settings.batch_size, half, lanes_at_once(device))
        taps = settings.past_frames + 1 + settings.future_frames
        channels = settings.num_mics + settings.loudspeakers * len(settings.expansion) * taps
        cells = (settings.n_fft // 2 + 1) * num_frames(settings.num_samples, settings.n_fft, settings.hop)
        spectra = 8 * cells * (4 * settings.num_mics + 8 * channels)
        rows = 160 * points * len(settings.echo_paths) * len(settings.algorithm_names)
        scenes = half // ((scene_bytes(settings) + spectra + rows) * (2 if settings.precision == "double" else 1))
        return cls(
            max(1, int(min(scenes, _CPU_BATCH) if device.type == "cpu" else scenes)), half, lanes_at_once(device)
        )

    def lanes(self, channels: int) -> int:
        """How many matrices of this size to work on at once. Some 16 copies of each are alive, in double precision."""
        return int(max(1, min(self.most_lanes, self.working_bytes // (16 * 16 * channels**2))))

    def points(self, cov: torch.Tensor) -> int:
        """How many points to work on at once, if each has matrices like these, (scene, 1, freq, C, C)."""
        return max(1, self.lanes(cov.shape[-1]) // cov.shape[:-2].numel())

    def halve(self) -> bool:
        """False if nothing is left to halve."""
        if self.scenes == 1 and self.most_lanes <= _FEWEST_LANES:
            return False
        self.scenes, self.most_lanes = max(1, self.scenes // 2), max(_FEWEST_LANES, self.most_lanes // 2)
        self.working_bytes /= 2
        return True
