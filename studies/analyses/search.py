"""``oed optimize`` and ``oed select``: find a design that nobody listed."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import oed
from studies.analyses.eig import COLUMNS
from studies.analyses.feasibility import extra_columns, front, naming_the_nearest_miss, standing
from studies.analyses.job import Job, Out, Progress, start, summary
from studies.analyses.leader import following
from studies.errors import StudyError
from studies.records.record import Record
from studies.records.rows import design_table
from studies.records.wording import describe
from studies.schema.specimen import GAUGE_KEYS, SENSOR_KEYS
from studies.study import Study


def optimize(study: Study, *, out: Out, comm: Any, progress: Progress | None) -> Record:
    """Search the space of ``[optimize]``, and set the winner beside ``[design]``."""
    if (space := study.space) is None:
        raise _missing(study, "optimize", "KEY = { min = 1, max = 9 } for a key of [design]")
    with (
        start(study, "optimize", study.file.optimize, out, comm, progress) as job,
        following(job, space.keys) as options,
    ):
        units = job.header.get("units")
        with naming_the_nearest_miss(job, space.keys):
            best = oed.optimize(
                study.problem,
                space.bounds,
                decode=space.decode,
                starts=[space.start],
                constraints=study.rules.for_search(space.moving),
                cost=study.rules.cost,
                cheapest=study.rules.cheapest,
                **options,
            )
        job.spend(best.evaluations)
        tried = ((space.decode(point), value) for point, value in best.history)
        body = summary(best.estimate) | {
            "converged": best.converged,
            "name": describe(best.design, space.keys, units),
            "design": best.design,
            "baseline": _baseline(job, best.estimate) if best.leeway else None,
            **standing(study, best.design, best.checks),
            "leeway": space.describe(best.point, best.leeway),
            **front((describe(one.design, space.keys, units), one) for one in best.front),
            "history": [
                {"design": {key: design[key] for key in space.keys}, "value": value}
                for design, value in tried
                if design
            ],
        }
        record = job.finish(body, design_table([body], COLUMNS + extra_columns(study), units=units))
        return job.recommend(record, best.design, best.estimate)


def select(study: Study, *, out: Out, comm: Any, progress: Progress | None) -> Record:
    """Choose the best few candidates of ``[select]``, with the gain from each."""
    if (pool := study.pool) is None:
        raise _missing(study, "select", "count = 2, and candidates under a key of [design]")
    candidates, notes = pool.screen()
    with (
        start(study, "select", study.file.select, out, comm, progress) as job,
        following(job, pool.keys) as options,
    ):
        units = job.header.get("units")
        moving = {key: None for key in pool.keys if key in SENSOR_KEYS and key not in GAUGE_KEYS}
        with naming_the_nearest_miss(job, pool.keys):
            picks = oed.select(
                study.problem,
                candidates,
                pool.count,
                combine=pool.combine,
                constraints=study.rules.for_search(moving),
                cost=study.rules.cost,
                cheapest=study.rules.cheapest,
                **options,
            )
        job.spend(picks.evaluations)
        rows = [_row(pick, units) for pick in picks]
        body = summary(picks[-1].estimate) | {
            "converged": all(row["converged"] for row in rows),
            "cause": next((row["cause"] for row in rows if row["cause"]), None),
            "name": "; ".join(row["name"] for row in rows),
            "design": picks[-1].design,
            "picks": rows,
            **standing(study, picks[-1].design, picks.checks),
            **front((describe(one.design, pool.keys, units), one) for one in picks.front),
            "notes": [*notes, *picks[-1].estimate.notes],
        }
        record = job.finish(
            body, design_table(rows, ("name", "gain", "gain_error", *COLUMNS), units=units)
        )
        return job.recommend(record, picks[-1].design, picks[-1].estimate)


def _baseline(job: Job, best: oed.Estimate) -> Record | None:
    """Return the estimate for ``[design]`` and the gain over it, if that design is complete."""
    design = None
    with suppress(StudyError):
        design = job.study.design()
    if not design:
        return None
    estimate = oed.eig(job.study.problem, design, **job.options)
    job.spend(estimate.evaluations)
    gain = {"gain": best.value - estimate.value, "gain_error": best.error + estimate.error}
    options = job.options | {"max_evaluations": job.study.options.get("max_evaluations")}
    checks = oed.check(job.study.problem, design, job.study.rules.constraints, **options)
    return summary(estimate) | {"design": design} | gain | standing(job.study, design, checks)


def _row(pick: oed.Pick, units: Record | None) -> Record:
    key, entry = pick.candidate
    return {
        "name": describe({key: entry}, [key], units).replace(" = ", " ", 1),
        "key": key,
        "candidate": entry,
        "design": pick.design,
        "gain": pick.gain,
        "gain_error": pick.gain_error,
        **summary(pick.estimate),
    }


def _missing(study: Study, table: str, example: str) -> StudyError:
    message = f"{study.path}: {table}: there is no [{table}] table. Add one with {example}."
    return StudyError(message, key=table)
