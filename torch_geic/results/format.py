"""The stored form of results: a manifest, and Parquet parts whose bounds the job alone decides.

Since no batch size and no sharding changes a part, any job can write any part, and a part is there whole or not at all.
"""

import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch_geic.errors import InputError

FORMAT_VERSION = 2
MANIFEST = "manifest.json"

METRICS = ("delta_snr", "erle", "sd", "delta_snr_i", "erle_i", "sd_i", "erle_linear_i", "erle_residual_i")
PREDICTED = {metric: f"predicted_{metric}" for metric in ("delta_snr_i", "erle_i", "sd_i")}
FRAME_COUNTS = ("alpha_frames", "beta_frames", "gamma_frames")
RATES = ("speech_miss", "speech_false_alarm", "echo_miss", "echo_false_alarm")


class Part(NamedTuple):
    """One file: these scenes and points of one condition, for every echo path and algorithm."""

    condition: int
    scenes: range
    points: range

    @property
    def path(self) -> Path:
        return Path("parts", f"c{self.condition:03d}-s{self.scenes.start:07d}-p{self.points.start:09d}.parquet")


def _blocks(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The content of `manifest.json`."""

    format_version: int = FORMAT_VERSION
    kind: str
    mode: str
    scenes: int
    points: int
    scenes_per_part: int
    points_per_part: int
    echo_paths: list[str]
    algorithms: list[str]
    variables: dict[str, dict[str, list[float]]]  # each has "values" or an "interval"
    conditions: list[dict[str, float | str]]  # the axes' values
    sources: dict[str, str]
    versions: dict[str, str]
    settings: dict[str, Any]
    identity: dict[str, Any]  # what a job must share with this one to write into its folder
    rates: bool = False  # whether the rows have the columns RATES, which a sweep begun in version 1 has not

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        file = folder / MANIFEST
        if not file.is_file():
            inside = sorted(path.parent.name for path in folder.glob(f"*/{MANIFEST}"))
            hint = f"; these folders in it do: {', '.join(inside)}" if inside else ""
            raise InputError(
                f"{folder}: " + (f"holds no results{hint}" if folder.is_dir() else "there is no such folder")
            )
        try:
            content = json.loads(file.read_bytes())
            if (version := content["format_version"]) in range(1, FORMAT_VERSION + 1):
                return cls(**content)
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"{file}: is damaged, or is not from torch_geic ({error})") from None
        raise InputError(
            f"{folder}: has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade it"
        )

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self), indent=1) + "\n"

    @property
    def scene_blocks(self) -> list[range]:
        return _blocks(self.scenes, self.scenes_per_part)

    @property
    def point_blocks(self) -> list[range]:
        return _blocks(self.points, self.points_per_part)

    def parts(self, shard: int = 0, shards: int = 1) -> Iterator[Part]:
        """A shard's parts: an unbroken run from each condition, so that few scenes are simulated twice."""
        scenes, points = self.scene_blocks, self.point_blocks
        count = len(scenes) * len(points)
        for condition in range(len(self.conditions)):
            turn = (shard + condition) % shards  # so that no shard always gets the shorter run
            for k in range(-(-count * turn // shards), -(-count * (turn + 1) // shards)):
                yield Part(condition, scenes[k // len(points)], points[k % len(points)])

    def rows(self, part: Part | None = None) -> int:
        """The rows of a part, or of the whole."""
        cells = len(part.scenes) * len(part.points) if part else self.scenes * self.points * len(self.conditions)
        return cells * len(self.echo_paths) * len(self.algorithms)
