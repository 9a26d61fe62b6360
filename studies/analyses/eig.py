"""``oed eig``: the information in one design."""

from __future__ import annotations

from typing import Any

import oed
from studies.analyses.feasibility import standing, table_of
from studies.analyses.job import Out, Progress, start
from studies.analyses.outlook import save_details
from studies.analyses.pilot import follow_pilot
from studies.analyses.precision import explain_misses
from studies.records.record import Record
from studies.records.rows import summary
from studies.study import Study

COLUMNS = ("value", "error", "converged", "h", "evaluations")


def eig(study: Study, *, out: Out, comm: Any, progress: Progress | None) -> Record:
    """Estimate the EIG of ``[design]``."""
    design = study.design()
    with start(study, "eig", None, out, comm, progress) as job:
        notes = follow_pilot(job)
        estimate = oed.eig(study.problem, design, **job.options)
        limits = study.rules.constraints
        checks = oed.check(study.problem, design, limits, **job.options) if limits else ()
        body = summary(estimate) | {"design": design} | standing(study, design, checks)
        body["notes"] = [*notes, *explain_misses(job, design, checks), *estimate.notes]
        record = job.finish(body, table_of(job, [body], COLUMNS))
        job.spend(estimate.evaluations)
        if out is not None:
            save_details(job, design, estimate)
    return record
