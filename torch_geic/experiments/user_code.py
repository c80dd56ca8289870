"""From a sweep's settings to its masks, systems and metrics on waveforms, ready to be called on a batch."""

import functools
import inspect
import json
import pkgutil
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_geic.catalog.masks import MASKS
from torch_geic.catalog.metrics import METRICS
from torch_geic.experiments.evaluation.label_mode import Plugins
from torch_geic.experiments.evaluation.listening import Listener, Preparation, users_metric
from torch_geic.experiments.evaluation.player import Player
from torch_geic.experiments.evaluation.plugins import Plugin, on_device
from torch_geic.settings.description import describe
from torch_geic.settings.scene import SceneSettings
from torch_geic.settings.sweep import SweepSettings


def mask_estimator(s: SweepSettings) -> Callable[..., Any] | None:
    """What the setting `masks` names, or None where the labels themselves are the masks."""
    if not isinstance(s.masks, str):
        return s.masks
    if s.masks in s.extra_masks:
        return s.extra_masks[s.masks]
    if (record := MASKS[s.masks]).target is None:
        return None
    found, keywords = pkgutil.resolve_name(record.target), {key: s.in_frames(key) for key in record.settings}
    built: Any = found(**keywords) if inspect.isclass(found) else functools.partial(found, **keywords)
    return built


class Memory:
    """What the batches of one run share, so that nothing is built or scored twice.

    Args:
        keeps_scores: whether a system's scores of a scene may be needed again, at another value of an axis.
    """

    def __init__(self, keeps_scores: bool = False) -> None:
        self._keeps_scores = keeps_scores
        self._plugins: dict[str, tuple[Any, Plugin | None]] = {}
        self._scores: dict[tuple, dict[tuple[str, int], Tensor]] = defaultdict(dict)

    def _plugin(self, role: str, source: Any, make: Callable[[], Any], device: torch.device) -> Any:
        """Each role's last one is kept for as long as its `source` stays the same."""
        if role not in self._plugins or self._plugins[role][0] is not source:
            function = make()
            self._plugins[role] = source, None if function is None else Plugin(role, on_device(function, device))
        return self._plugins[role][1]

    def _scores_of(self, s: SweepSettings, name: str, system: Plugin) -> dict[tuple[str, int], Tensor]:
        """They hold for all settings with the same scenes, system and metrics."""
        if not self._keeps_scores:
            return {}
        scene = json.dumps([describe(getattr(s, key), recipes=True) for key in SceneSettings.__dataclass_fields__])
        code = tuple(map(id, (s.extra_systems[name], *s.extra_metrics.values())))
        return self._scores[scene, code, s.framing if system.takes("n_fft", "hop") else None]

    def plugins(self, s: SweepSettings, player: Player) -> Plugins:
        talkers = player.scenes.speech.select(1, s.reference)

        def each(group: str) -> dict[str, Plugin]:
            found = getattr(s, group).items()
            return {name: self._plugin(f"{group}.{name}", f, lambda f=f: f, talkers.device) for name, f in found}  # type: ignore[misc]

        metrics: dict[str, Preparation] = {
            key: pkgutil.resolve_name(str(METRICS[key].of_waveforms)) for key in s.metrics
        }
        metrics |= {name: functools.partial(users_metric, plugin) for name, plugin in each("extra_metrics").items()}
        listener, systems = Listener(talkers, s.sample_rate, metrics) if metrics else None, each("extra_systems")
        name = s.masks if isinstance(s.masks, str) else describe(s.masks)["_target_"]
        masks = self._plugin(f"masks={name}", s, functools.partial(mask_estimator, s), talkers.device)
        return Plugins(
            player, listener, masks, systems, {key: self._scores_of(s, key, x) for key, x in systems.items()}
        )
