"""The folder of a job that names none. It starts from a smaller sweep beside it, which stays as it is.

That sweep must have been made with the same versions of the libraries.
"""

import hashlib
import itertools
import json
import logging
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from torch_geic.common.files import DRAFTS
from torch_geic.errors import InputError
from torch_geic.results.store.format import MANIFEST, Manifest, manifest_name
from torch_geic.results.store.growth import (
    LabelDigest,
    changed_code,
    conflicts,
    knows_only_targets,
    same_size,
    stage_for,
)

logger = logging.getLogger(__name__)


def default_folder(job: Manifest, accept_changed_code: bool) -> Path:
    """`results/<command>-<hash of the settings>`, with a number after it for each change to the user's code."""
    digest = hashlib.sha256(json.dumps(job.identity, sort_keys=True).encode()).hexdigest()
    first, notice = Path(f"results/{job.kind}-{digest[:8]}"), None
    for number in itertools.count(1):
        folder = first if number == 1 else first.with_name(f"{first.name}-{number}")
        if accept_changed_code or not (folder / MANIFEST).is_file():
            break
        if not (change := changed_code(stage_for(Manifest.history(folder), job), job)):
            break
        notice = f"Since {folder} was made, {change}."
    if notice:
        logger.warning("%s This run uses %s.", notice, folder)
    return folder


def _smaller_sweeps(folder: Path, job: Manifest, labels: LabelDigest) -> Iterator[tuple[int, Path, Manifest]]:
    """The sweeps beside a folder whose rows the job would compute again, each with its number of rows."""
    for file in sorted(folder.parent.glob(f"sweep-*/{MANIFEST}")):
        try:
            history = Manifest.history(file.parent)
        except InputError:
            continue  # it is no part of this job
        for stage in history:
            # Nobody asked for these rows, so they are taken only where nothing about them is in doubt.
            certain = stage.versions == job.versions and stage.rates == job.rates
            certain = certain and stage.scene_version == job.scene_version
            certain = certain and not (knows_only_targets(stage, job) or changed_code(stage, job))
            smaller = not same_size(stage, job) and not any(conflicts(stage, job, labels))
            if certain and smaller and (rows := stage.stored_rows(file.parent)):
                yield rows, file.parent, stage


def start_from_smaller_sweep(folder: Path, job: Manifest, labels: LabelDigest) -> None:
    """Create a new folder from the largest smaller sweep beside it, if there is one. It appears whole or not at all."""
    if folder.exists() or job.kind != "sweep" or not (offers := list(_smaller_sweeps(folder, job, labels))):
        return
    rows, origin, stage = max(offers, key=lambda offer: offer[0])
    draft = folder.with_name(DRAFTS.replace("*", uuid.uuid4().hex))
    try:
        (draft / "parts").mkdir(parents=True)
        for number in range(len(stage.stages)):
            shutil.copyfile(origin / manifest_name(number), draft / manifest_name(number))
        for path in (path for part in stage.parts() for path in stage.files(part) if (origin / path).exists()):
            try:
                os.link(origin / path, draft / path)  # a part never changes, so two folders can share it
            except OSError:
                shutil.copyfile(origin / path, draft / path)
        draft.rename(folder)
        logger.info("Starting from the %s rows of %s.", f"{rows:,}", origin)
    except OSError:
        if not folder.exists():  # or another shard was first
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
