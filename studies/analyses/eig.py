"""``oed eig`` and ``oed pilot``: the information in one design, and the cost of finding it."""

from __future__ import annotations

from typing import Any

import oed
from studies.analyses.feasibility import extra_columns, standing
from studies.analyses.job import Out, Progress, start, summary
from studies.analyses.refine import time_direct_solver
from studies.models.thermoelastic import ThermoelasticModel
from studies.records.checkpoint import design_table
from studies.records.record import Record
from studies.study import Study

COLUMNS = ("value", "error", "converged", "h", "evaluations")


def eig(study: Study, *, out: Out, comm: Any, progress: Progress | None) -> Record:
    """Estimate the EIG of ``[design]``."""
    design = study.design()
    with start(study, "eig", None, out, comm, progress) as job:
        estimate = oed.eig(study.problem, design, **job.options)
        limits = study.rules.constraints
        checks = oed.check(study.problem, design, limits, **job.options) if limits else ()
        body = summary(estimate) | {"design": design} | standing(study, design, checks)
        record = job.finish(body, design_table([body], COLUMNS + extra_columns(study)))
        job.spend(estimate.evaluations)
        job.explain(design, estimate)
    return record


def pilot(study: Study, *, out: Out, comm: Any, progress: Progress | None) -> Record:
    """Fit the rates and constants of the paper's estimator, and plan a run from them."""
    design, model = study.design(), study.model
    with start(study, "pilot", None, out, comm, progress) as job:
        gamma = None
        if isinstance(model, ThermoelasticModel) and len(levels := model.function.levels[:3]) > 1:
            gamma = time_direct_solver(job, model, design, levels)[1].rate
        result = oed.pilot(study.problem, design, gamma=gamma, **job.options)
        return job.finish(result.to_dict())
