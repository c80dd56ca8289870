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
from torch_geic.experiments.plan import Plan
from torch_geic.results.store.format import MANIFEST, Manifest, manifest_name

logger = logging.getLogger(__name__)


def _name_of(plan: Plan) -> Path:
    """`results/<command>-<hash of the settings>`, with a number after it for each change to the user's code."""
    job = plan.manifest
    digest = hashlib.sha256(json.dumps(job.identity, sort_keys=True).encode()).hexdigest()
    first, notice = Path(f"results/{job.kind}-{digest[:8]}"), None
    for number in itertools.count(1):
        folder = first if number == 1 else first.with_name(f"{first.name}-{number}")
        if plan.settings.accept_changed_code or not (folder / MANIFEST).is_file():
            break
        if not (change := plan.changed_code(job.stage_among(Manifest.history(folder)))):
            break
        notice = f"Since {folder} was made, {change}."
    if notice:
        logger.warning("%s This run uses %s.", notice, folder)
    return folder


def _smaller_sweeps(folder: Path, plan: Plan) -> Iterator[tuple[int, Path, Manifest]]:
    """The sweeps beside a folder whose rows the job would compute again, each with its number of rows."""
    job = plan.manifest
    for file in sorted(folder.parent.glob(f"sweep-*/{MANIFEST}")):
        try:
            history = Manifest.history(file.parent)
        except InputError:
            continue  # it is no part of this job
        for stage in history:
            # Nobody asked for these rows, so they are taken only where nothing about them is in doubt.
            alike = all(getattr(stage, key) == getattr(job, key) for key in ("versions", "metrics", "scene_version"))
            smaller = not job.same_size(stage) and not any(plan.conflicts(stage))
            if alike and smaller and not plan.doubt(stage) and (rows := stage.stored_rows(file.parent)):
                yield rows, file.parent, stage


def default_folder(plan: Plan) -> Path:
    """A new one is made from the largest smaller sweep beside it, if there is one. It appears whole or not at all."""
    folder = _name_of(plan).absolute()
    if folder.exists() or plan.manifest.kind != "sweep" or not (offers := list(_smaller_sweeps(folder, plan))):
        return folder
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
    except OSError as error:
        if not folder.exists():  # or another shard was first
            raise InputError(f"output={folder}: cannot be written: {error.strerror}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return folder
