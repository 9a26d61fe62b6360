"""``oed refine``: how fast the EIG converges in h, and how fast the cost grows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import oed
from fem.specimen import is_smooth
from studies.analyses.job import Job, Out, Progress, start
from studies.errors import StudyError
from studies.models.base import Design
from studies.models.sensors import to_fem
from studies.models.thermoelastic import ThermoelasticModel
from studies.records.record import Record
from studies.schema.base import Positive, parse
from studies.study import Study

if TYPE_CHECKING:
    from oed.internal import Rate

COLUMNS = ("h", "dofs", "steps", "value", "seconds", "seconds_sampled", "reduced_seconds")

_SECONDS_PER_LEVEL = 1.0

#: Yielding and melting put kinks into the readings, which a tighter fit needs too many solves for.
ROUGH_TOL = 0.1

#: Of a model whose every solve is costly.
SLOW_LEVELS = 3


def yields_or_melts(study: Study) -> bool:
    """Tell whether the study's model is a specimen whose readings have kinks."""
    return bool(study.model.meshed and not is_smooth(study.model.meshed.body.specimen))


def refine(
    study: Study,
    levels: int | None = None,
    h: str | None = None,
    *,
    out: Out,
    comm: Any,
    progress: Progress | None,
) -> Record:
    """Fit ``error = constant * h**eta`` and ``seconds ~ h**-gamma`` for ``[design]``.

    ``h`` is the coarsest level. By default there are four, or three for a nonlinear
    specimen or a model that has no more.
    """
    design, model = study.design(), study.model
    if not isinstance(model.function, oed.Discretized):
        raise StudyError(
            f"{study.path}: model.function: this model has no h to refine. "
            "To give it one, let it take (theta, design, h).",
            key="model.function",
        )
    coarsest = None if h is None else parse(Positive, h, "h")
    if levels is None:
        is_short = coarsest is None and len(model.function.levels) <= SLOW_LEVELS
        levels = SLOW_LEVELS if model.is_slow or is_short else SLOW_LEVELS + 1
    with start(study, "refine", (levels, coarsest), out, comm, progress) as job:
        options = job.only("interest", "failures", "prediction")
        if yields_or_melts(study):
            options["tol"] = ROUGH_TOL
        result = oed.refine(study.problem, design, levels, h=coarsest, **options)
        body = asdict(result) | {"reduced_gamma": None, "design": design}
        body["levels"] = rows = [
            dict.fromkeys(COLUMNS) | {"h": level.h, "value": level.value, "seconds": level.seconds}
            for level in result.levels
        ]
        if meshed := model.meshed:
            costs, rate = time_direct_solver(job, meshed, design, [one.h for one in result.levels])
            body |= {"gamma": rate.rate, "gamma_error": rate.rate_error}
            if meshed.table.solver == "reduced" and not model.is_slow:
                body["reduced_gamma"] = result.gamma
                for row in rows:
                    row["reduced_seconds"] = row["seconds"]
            for row, cost in zip(rows, costs, strict=True):
                row.update(cost)
        return job.finish(body, [COLUMNS, *([row[key] for key in COLUMNS] for row in rows)])


def time_direct_solver(
    job: Job, model: ThermoelasticModel, design: Design, levels: Sequence[float]
) -> tuple[list[Record], Rate]:
    """Measure one direct solve at each level, the levels spread over the ranks, and fit gamma.

    Of a campaign, that is its first run's.
    """
    design = job.study.campaign.runs(design)[0]
    body, sensors = model.rig(design), to_fem(design)
    theta = model.prior.medians()
    progress = job.options["progress"] or (lambda *_: None)

    def measure(h: float) -> Record:
        timing = body.time_direct(theta, sensors, h, budget=_SECONDS_PER_LEVEL)
        size = {"dofs": body.dofs(h), "steps": body.steps(sensors, h)}
        return size | {"seconds": timing.seconds, "seconds_sampled": timing.sampled}

    # The finest level is the slowest, so it starts first.
    costs = job.team.map(
        measure, levels[::-1], lambda done: progress("timing the direct solver", done, len(levels))
    )[::-1]
    return costs, oed.fit_rate([1 / h for h in levels], [cost["seconds"] for cost in costs])
