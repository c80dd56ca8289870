"""Stored results whose metrics follow a formula, so that every summary of them has a known answer."""

from pathlib import Path

import numpy as np

from torch_geic.catalog.metrics import SILENCED, power_ratios
from torch_geic.experiments.jobs.points import points_of
from torch_geic.experiments.plan import Plan
from torch_geic.results import Results
from torch_geic.results.store.writing import Writer


def invent(settings, formula, points=None):
    """Store what `formula(scene, **variables and axes)` gives: metrics that broadcast to (path, algorithm, point).

    Metrics that it leaves out are 0. `points` (point, variable) takes the place of the sweep's own.
    """
    plan = Plan(settings)
    writer = Writer(Path(settings.output), plan.manifest, plan.objection)
    m = writer.manifest
    points = points_of(settings.variables, settings.draws, settings.seed, range(m.points)) if points is None else points
    for part in m.parts():
        variables = dict(zip(settings.variables, points[part.points].T, strict=True))
        shape = (len(m.echo_paths), len(m.algorithms), len(part.points))
        scenes = [formula(scene, **variables, **m.conditions[part.condition]) for scene in part.scenes]
        columns = {
            key: np.stack([np.broadcast_to(s.get(key, 0), shape) for s in scenes]).astype(float)
            for key in (*power_ratios(), *settings.heard_metrics)
        }
        columns |= {SILENCED: np.zeros(1)}
        columns |= {key: np.ones(1) for key in (*m.metrics, *m.counts) if key not in columns}
        writer.write(part, variables | columns, m.algorithms)
    return Results(writer.finish())
