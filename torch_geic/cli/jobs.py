"""Running a command as one job, or as many through Hydra's launchers."""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Sequence

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from torch_geic.cli.commands import execute
from torch_geic.configuration.composition import PRIMARY, Composer
from torch_geic.configuration.conversion import to_settings
from torch_geic.configuration.overrides import count, parse, rewrite
from torch_geic.errors import InputError, NotSetError
from torch_geic.settings.base import quietly
from torch_geic.settings.points import MOST_LISTED
from torch_geic.settings.sweep import EXECUTION

# Hydra keeps its own files in multirun/, and leaves the working folder and the logging alone.
_QUIET = ["hydra.job.chdir=false", "hydra/job_logging=none"]


def _job(composer: Composer, swept: Sequence[str], config: DictConfig) -> None:
    if swept and config.get("output"):
        # Jobs whose results differ cannot share a folder, so each gets one inside it.
        varied = [text for text in HydraConfig.get().overrides.task if parse(text).get_key_element() in swept]
        config.output = f"{config.output}/" + re.sub(r"[^\w.,=+-]+", "_", ",".join(varied).replace("'", ""))
    with quietly():  # the warnings were given before the jobs began
        settings = to_settings(config, composer)
    execute(composer.command, settings)


def _launch(composer: Composer, overrides: list[str], swept: list[str]) -> None:
    job = functools.partial(_job, composer, swept if composer.command in ("sweep", "paper") else [])
    with composer.in_hydra():
        application = GlobalHydra.instance().hydra
        assert application is not None
        application.multirun(PRIMARY, job, [*_QUIET, *overrides], with_log_configuration=False)


def _overrides_of_each_job(overrides: Sequence[str]) -> list[list[str]]:
    """The overrides of each job to check. Shards differ only in their number, so the last stands for all."""
    parsed = [parse(text) for text in overrides]
    if (jobs := math.prod(map(count, parsed))) > MOST_LISTED:
        raise InputError(f"these settings make {jobs:,} jobs, and the limit is {MOST_LISTED:,}")
    choices: dict[str, list[str]] = {}
    for override in parsed:
        key, texts = override.get_key_element(), [str(override.input_line)]
        if override.is_sweep_override():
            texts = [f"{key}={value}" for value in override.sweep_string_iterator()]
        choices.pop(key, None)  # of a key that is given twice, the later one counts
        choices[key] = texts[-1:] if override.key_or_group == "shard" else texts
    return [list(job) for job in itertools.product(*choices.values())]


def _print_configs(configs: Sequence[DictConfig], composer: Composer) -> None:
    """Print the settings for --cfg. A wrong value is refused, but not a missing one, whose key the user may seek."""
    for config in configs:
        with contextlib.suppress(NotSetError):
            to_settings(config, composer)
    for config in configs:
        print(OmegaConf.to_yaml(OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])))


def run(
    command: str, given: Sequence[str], multirun: bool, config_dir: str | None, config_name: str | None, show: bool
) -> None:
    composer = Composer(command, config_dir, config_name)
    overrides = composer.respell(rewrite(command, given, multirun))
    # Every job is checked before the first one starts.
    configs = [composer.compose(job) for job in _overrides_of_each_job(overrides)]
    if show:
        _print_configs(configs, composer)
        return
    settings = [to_settings(config, composer) for config in configs]
    parsed = [parse(text) for text in overrides]
    swept = {override.get_key_element(): override.key_or_group for override in parsed if override.is_sweep_override()}
    if not (multirun or swept or configs[0].hydra.runtime.choices["hydra/launcher"] != "basic"):
        execute(command, settings[0])
        return
    if command == "enhance" and len({job.output for job in settings}) < len(settings):
        raise InputError(
            f"output: each job needs a file of its own, as in 'output=clean_${{{next(iter(swept.values()))}}}.wav'"
        )
    if command == "sweep" and not any(override.key_or_group == "shard" for override in parsed):
        if settings[0].shards > MOST_LISTED:
            raise InputError(f"shards={settings[0].shards}: the limit is {MOST_LISTED:,} jobs")
        overrides.append(f"shard=range({settings[0].shards})")
    changing = [typed for typed, key in swept.items() if key not in EXECUTION and not key.startswith("hydra")]
    _launch(composer, overrides, changing)
