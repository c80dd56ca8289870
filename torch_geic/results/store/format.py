"""The stored form of results: a manifest, and Parquet parts with fixed bounds.

The first job sets those bounds, so any job can write any part, and a part is there whole or not at all.
A sweep that grows gains a stage, which is a further manifest and further files. Those that are there never change.

Format version 3 has these files:

- `manifest.json` holds the format version, the columns, the settings, the audio used, hashes of the user's code, and
  the libraries' versions.
- `parts/c<combination of axes>-s<first scene>-p<first point>.parquet` hold the rows, compressed with zstd, and ordered
  by scene, echo path, algorithm and point.
- `manifest-N.json` and `parts/*-gN.parquet` are added by each stage, and deleting the last ones undoes it.
- `config.yaml` holds the complete settings.

Results of earlier versions open, resume and grow too, and keep the columns that they have.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from torch_geic.compat.sweeps import upgraded
from torch_geic.errors import InputError

FORMAT_VERSION = 3
MANIFEST = "manifest.json"


class Part(NamedTuple):
    """These scenes and points of one condition, for every echo path and algorithm."""

    condition: int
    scenes: range
    points: range

    def path(self, stage: int) -> Path:
        """The file of the rows that a stage, counted from 0, added to this part."""
        name = f"c{self.condition:03d}-s{self.scenes.start:07d}-p{self.points.start:09d}"
        return Path("parts", f"{name}-g{stage + 1}.parquet" if stage else f"{name}.parquet")


class Stage(TypedDict):
    """A size that a sweep has had. `scenes_per_part` is for the scenes that were new in it."""

    scenes: int
    scenes_per_part: int
    algorithms: list[str]


def manifest_name(stage: int) -> str:
    return f"manifest-{stage + 1}.json" if stage else MANIFEST


def _blocks(first: int, stop: int, size: int) -> list[range]:
    return [range(start, min(start + size, stop)) for start in range(first, stop, size)]


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The content of `manifest.json`, or of a later stage's."""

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
    metrics: list[str]  # the columns that are measured for each algorithm
    counts: list[str]  # and those that the algorithms share
    metric_bytes: int
    sources: dict[str, str]
    versions: dict[str, str]
    settings: dict[str, Any]
    scene_version: int
    identity: dict[str, Any]  # what a job must share with this one to write into its folder
    code: dict[str, dict[str, str]]  # for each setting with a _target_, the hashes of what it reaches
    labels: str | None  # a hash of these scenes' labels, where they come from files
    systems: list[str] = field(default_factory=list)  # the algorithms that have only some of the metrics
    own_metrics: list[str] = field(default_factory=list)  # those of the metrics that the user has defined
    lower_is_better: list[str] = field(default_factory=list)  # among those
    earlier: list[Stage] = field(default_factory=list)

    @classmethod
    def history(cls, folder: Path) -> list["Manifest"]:
        """Every stage of the sweep in a folder, the first one first."""
        found = [cls.read(folder, 0)]
        while (folder / manifest_name(len(found))).exists():
            found.append(cls.read(folder, len(found)))
        return found

    @classmethod
    def read(cls, folder: Path, stage: int | None = None) -> "Manifest":
        """One stage; by default the last."""
        if stage is None:
            return cls.history(folder)[-1]
        file = folder / manifest_name(stage)
        if not file.is_file():
            inside = sorted(path.parent.name for path in folder.glob(f"*/{MANIFEST}"))
            hint = f"; these folders in it do: {', '.join(inside)}" if inside else ""
            raise InputError(
                f"{folder}: " + (f"holds no results{hint}" if folder.is_dir() else "there is no such folder")
            )
        try:
            content = json.loads(file.read_bytes())
            if (version := content["format_version"]) in range(1, FORMAT_VERSION + 1):
                return cls(**(content if version == FORMAT_VERSION else upgraded(content)))
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"{file}: is damaged, or is not from torch_geic ({error})") from None
        raise InputError(
            f"{folder}: has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade it"
        )

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1) + "\n"

    @property
    def stages(self) -> list[Stage]:
        last = Stage(scenes=self.scenes, scenes_per_part=self.scenes_per_part, algorithms=self.algorithms)
        return [*self.earlier, last]

    def same_size(self, other: "Manifest") -> bool:
        return self.scenes == other.scenes and set(self.algorithms) == set(other.algorithms)

    def stage_among(self, history: Sequence["Manifest"]) -> "Manifest":
        """The stored stage that this job resumes, or else the last, which it would grow."""
        return next(filter(self.same_size, history), history[-1])

    def after(self, stored: "Manifest") -> "Manifest":
        """This job as a further stage. It keeps the stored parts' columns and bounds."""
        kept = ("metrics", "counts", "variables", "conditions", "points_per_part", "versions", "scene_version")
        grown = replace(self, earlier=stored.stages, settings=self.settings | {"scene_version": stored.scene_version})
        return replace(grown, **{key: getattr(stored, key) for key in kept})

    def _new_scenes(self) -> list[list[range]]:
        """The blocks of scenes that each stage added."""
        firsts = [0, *(stage["scenes"] for stage in self.earlier)]
        return [_blocks(k, s["scenes"], s["scenes_per_part"]) for k, s in zip(firsts, self.stages, strict=True)]

    @property
    def point_blocks(self) -> list[range]:
        return _blocks(0, self.points, self.points_per_part)

    def parts(self, shard: int = 0, shards: int = 1) -> Iterator[Part]:
        """A shard's parts: an unbroken run from each condition and stage, so that few scenes are simulated twice."""
        stages, points = self._new_scenes(), self.point_blocks
        for condition in range(len(self.conditions)):
            turn = (shard + condition) % shards  # so that no shard always gets the shorter run
            for scenes in stages:
                count = len(scenes) * len(points)
                for k in range(-(-count * turn // shards), -(-count * (turn + 1) // shards)):
                    yield Part(condition, scenes[k // len(points)], points[k % len(points)])

    def files(self, part: Part) -> dict[Path, list[str]]:
        """A part's files, the oldest first, each with the algorithms whose rows it holds."""
        found: dict[Path, list[str]] = {}
        before: list[str] = []
        for number, stage in enumerate(self.stages):
            if part.scenes.start < stage["scenes"]:
                if added := [name for name in stage["algorithms"] if name not in before]:
                    found[part.path(number)] = added
                before = stage["algorithms"]
        return found

    def stored(self, folder: Path) -> dict[Part, set[str]]:
        """The algorithms of each part whose rows are in a folder."""
        names = {file.name for file in (folder / "parts").glob("*.parquet")}
        return {
            part: {name for path, held in self.files(part).items() if path.name in names for name in held}
            for part in self.parts()
        }

    def stored_rows(self, folder: Path) -> int:
        return sum(self.rows_per_algorithm(part) * len(held) for part, held in self.stored(folder).items())

    def rows_per_algorithm(self, part: Part) -> int:
        return len(part.scenes) * len(part.points) * len(self.echo_paths)

    @property
    def rows(self) -> int:
        return self.scenes * self.points * len(self.conditions) * len(self.echo_paths) * len(self.algorithms)
