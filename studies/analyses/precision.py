"""The expected precision in a study's own names and units, and what keeps it from being better."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

import oed
from oed.internal import EvaluationLimit, find_confounders
from studies.analyses.curves import ordinary
from studies.analyses.job import Job
from studies.models.base import Design
from studies.records.record import Record
from studies.records.wording import bounded, percent, with_unit
from studies.study import Study

#: The options that bear on a deviation, besides those that every call gets.
SAMPLING = ("h", "confidence")

#: Knowing a parameter helps if it leaves at most this share of a deviation.
_HELPS = 0.9

#: A miss is explained with deviations to this share, and for so many quantities at most.
_ROUGHLY, _MOST_MISSES = 2e-2, 3


def single_columns(study: Study, design: Design) -> list[int]:
    """Return the columns of theta that belong to no process, in the runs that `design` has."""
    count = study.model.prior.of_runs.width(len(study.campaign.runs(design)))
    return [k for k in ordinary(study.planned) if k < count]


def by_name(study: Study, design: Design, rows: Sequence[oed.Shrinkage]) -> dict[str, Record]:
    """Return the rows of the single parameters that `design` has, and the derived quantities'."""
    names = study.planned.uncertain
    own = {names[k]: rows[k] for k in single_columns(study, design)}
    own |= zip(study.quantities.derived, rows[len(names) :], strict=True)
    return {name: one._asdict() for name, one in own.items()}


def of_processes(curves: Record) -> dict[str, Record]:
    """Return a row for each process: the root mean squares over its values."""
    keys = {"prior_sd": "prior_sd", "posterior_sd": "sd", "error": "error"}
    return {
        name: {key: float(np.sqrt(np.mean(np.square(curve[own])))) for key, own in keys.items()}
        for name, curve in curves.items()
    }


def of_prediction(study: Study, design: Design, options: Record) -> dict[str, Record]:
    """Return a row for each quantity of ``[prediction]``, if the study has one. Collective."""
    if not (goal := study.goal):
        return {}
    rows = oed.shrinkage(study.problem, design, prediction=study.options["prediction"], **options)
    labels = goal.labels(study.model, len(rows))
    return {label: one._asdict() for label, one in zip(labels, rows, strict=True)}


def with_scales(job: Job, rows: Mapping[str, Record]) -> dict[str, Record]:
    """Return rows by name, each with its prior's median, and its unit if the study has units."""
    study, found, units = job.study, {}, job.units
    for name, row in rows.items():
        stated = _stated_name(study, name)
        is_number = stated in (*study.model.prior.uncertain, *study.quantities.derived)
        found[name] = row | {"median": study.quantities.median(stated) if is_number else None}
        found[name] |= {"unit": units["parameters"].get(name)} if units else {}
    return found


def expected_precision(job: Job, details: Record, checks: Sequence[Record]) -> dict[str, Record]:
    """Return the expected precision of what the study asks about, from a design's `details`.

    A quantity with a limit has the figure of its verdict, which may be the closer one.
    """
    study, keys = job.study, oed.Shrinkage._fields
    rows, predicted = (
        {row["parameter"]: {key: row[key] for key in keys} for row in details.get(table, ())}
        for table in ("shrinkage", "prediction")
    )
    rows |= of_processes(details.get("processes", {}))
    limited = {study.rules.precisions.get(check["name"]): check for check in checks}
    wanted = [*study.interest, *limited]
    if study.interest or predicted:
        rows = {name: row for name, row in rows.items() if _stated_name(study, name) in wanted}
    for name in rows.keys() & limited.keys():
        check = limited[name]
        rows[name] |= {"posterior_sd": check["value"], "error": check["error"]}
        rows[name] |= {"at_most": check["at_most"]}
    return with_scales(job, predicted | rows)


def nuisances(study: Study, design: Design) -> dict[str, list[int]]:
    """Return the columns of each parameter that is not of interest, in all runs of `design`."""
    prior, runs = study.model.prior, range(len(study.campaign.runs(design)))
    found: dict[str, list[int]] = {}
    for column, name in enumerate(prior.stated if study.interest else ()):
        if name not in study.interest:
            found.setdefault(name, []).extend({int(prior.of_runs.of(k)[column]) for k in runs})
    return found


def explain_misses(job: Job, design: Design, checks: Sequence[oed.Check]) -> Iterator[str]:
    """Say of each missed precision how far `design` gets, and what is in the way. Collective."""
    study = job.study
    missed = [one for one in checks if one.name in study.rules.precisions and not one.holds]
    asked = {*study.interest, *study.rules.precisions.values()}
    for check in [one for one in missed if math.isfinite(one.error)][:_MOST_MISSES]:
        name, names = study.rules.precisions[check.name], study.planned.uncertain
        (row,) = with_scales(job, {name: {}}).values()

        def amount(sd: float, error: float, row: Record = row) -> str:
            text, share = with_unit(bounded(sd, error), row.get("unit")), percent(sd, row["median"])
            return f"{text}, or {share} of its median" if share else text

        quantity = study.quantities.find(name)[1]
        others = [k for k in single_columns(study, design) if k != quantity]
        others = [k for k in others if _stated_name(study, names[k]) not in asked] or others
        reach = f"It gives {name} to {amount(check.value, check.error)}."
        try:
            worst, known = find_confounders(
                study.problem, design, quantity, others, tol=_ROUGHLY, **job.only(*SAMPLING)
            )
        except EvaluationLimit:
            yield reach
            continue
        if not worst or (known and known.posterior_sd > _HELPS * check.value):
            yield f"{reach} No one parameter is in the way: it needs less noise, or more signal."
            continue
        first, *rest = (names[k] for k in worst)
        better = f", it would give {amount(known.posterior_sd, known.error)}" if known else ""
        alike = f" Knowing {' or '.join(rest)} would help about as much." * bool(rest)
        yield (
            f"{reach} In the way is {first}"
            + f": were that known{better}" * bool(known)
            + f".{alike}"
        )


def _stated_name(study: Study, name: str) -> str:
    """Return the name that ``[prior]`` has one run's parameter under."""
    stem = name.rpartition("[")[0]
    return stem if stem in study.model.prior.per_run else name
