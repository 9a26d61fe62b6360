"""``oed explain``: what one design will teach, and what stands in the way of more."""

from __future__ import annotations

from typing import Any

import oed
from oed.internal import explain as explain_spreads
from oed.settings import Settings
from studies.analyses.curves import expected_curves
from studies.analyses.job import Job, Out, Progress, start
from studies.analyses.precision import (
    SAMPLING,
    by_name,
    nuisances,
    of_prediction,
    of_processes,
    single_columns,
    with_scales,
)
from studies.models.base import Design
from studies.records.record import Record
from studies.records.rows import summary
from studies.study import Study


def explain(
    study: Study, *, out: Out = None, comm: Any = None, progress: Progress | None = None
) -> Record:
    """Return the document of ``oed explain --json``. The arguments are those of `sweep`."""
    design = study.design()
    Settings(**study.options).refuse_exclusion("oed explain")
    with start(study, "explain", None, out, comm, progress) as job:
        estimate = oed.eig(study.problem, design, **job.options)
        job.spend(estimate.evaluations)
        body = _spreads(job, design) | summary(estimate) | {"design": design}
        body["if_known"] = {
            name: _if_known(job, design, own) for name, own in nuisances(study, design).items()
        }
        causes = [
            one["cause"] for one in (body, *body["if_known"].values()) if not one["converged"]
        ]
        body |= {"converged": not causes, "cause": next(iter(causes), None)}
        keys = ("prior_sd", "posterior_sd", "error", *["unit"] * bool(job.units))
        rows = [[name, *map(one.get, keys)] for name, one in body["parameters"].items()]
        return job.finish(body, [["parameter", *keys], *rows])


def _spreads(job: Job, design: Design) -> Record:
    """Return the deviations of the parameters and their combinations, and of any prediction."""
    study, options = job.study, job.only(*SAMPLING, "tol")
    columns = single_columns(study, design)
    names = [study.planned.uncertain[k] for k in columns]
    found = explain_spreads(study.problem, design, columns, **options)
    curves = expected_curves(study.model.prior, found.rows)
    body = {
        "parameters": with_scales(job, by_name(study, design, found.rows) | of_processes(curves)),
        "directions": [
            one._asdict() | {"weights": dict(zip(names, one.weights, strict=True))}
            for one in found.directions
        ],
        "logarithmic": [name for name, is_log in zip(names, found.is_log, strict=True) if is_log],
    }
    if curves:
        body["processes"] = curves
    if predicted := of_prediction(study, design, options):
        body["prediction"] = with_scales(job, predicted)
    return body


def _if_known(job: Job, design: Design, known: list[int]) -> Record:
    """Return I(interest; data | known) = I(interest, known; data) - I(known; data)."""
    parts = []
    for interest in [*job.options["interest"], *known], known:
        options: dict[str, Any] = job.options | {"interest": interest}
        options["tol"] = (tol := Settings(**job.study.options).tol) and tol / 2
        parts.append(oed.eig(job.study.problem, design, **options))
        job.spend(parts[-1].evaluations)
    both, alone = parts
    error = both.error + alone.error
    is_met = error <= 2 * both.tol if both.tol else both.converged and alone.converged
    cause = None if is_met else both.cause or alone.cause
    value = max(both.value - alone.value, 0.0)
    return {"value": value, "error": error, "converged": is_met, "cause": cause}
