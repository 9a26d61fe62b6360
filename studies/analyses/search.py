"""``oed optimize`` and ``oed select``: find a design that nobody listed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import oed
from studies.analyses.eig import COLUMNS
from studies.analyses.feasibility import front, standing, table_of
from studies.analyses.job import Job, Out, Progress, start
from studies.analyses.leader import following
from studies.analyses.outlook import recommend
from studies.analyses.precision import explain_misses
from studies.designs.rules import Moving
from studies.errors import StudyError
from studies.records.record import Record
from studies.records.rows import design_table, summary
from studies.records.wording import OFF_CORNERS, describe
from studies.study import Study


def optimize(study: Study, *, out: Out, comm: Any, progress: Progress | None) -> Record:
    """Search the space of ``[optimize]``, and set the winner beside ``[design]``."""
    if (space := study.space) is None:
        raise _missing(study, "optimize", "KEY = { min = 1, max = 9 } for a key of [design]")
    with (
        start(study, "optimize", study.file.optimize, out, comm, progress) as job,
        _searching(job, space.keys, space.moving) as options,
    ):
        best = oed.optimize(
            study.problem, space.bounds, decode=space.decode, starts=[space.start], **options
        )
        job.spend(best.evaluations)
        tried = ((space.decode(point), value) for point, value in best.history)
        body = summary(best.estimate) | {
            "converged": best.converged,
            "name": describe(best.design, space.keys, job.units),
            "design": best.design,
            "baseline": _baseline(job, best.estimate) if best.leeway else None,
            **standing(study, best.design, best.checks),
            "leeway": space.describe(best.point, best.leeway),
            **front((describe(one.design, space.keys, job.units), one) for one in best.front),
            "history": [
                {"design": {key: design[key] for key in space.keys}, "value": value}
                for design, value in tried
                if design
            ],
        }
        record = job.finish(body, table_of(job, [body], COLUMNS))
        return recommend(job, record, best.design, best.estimate)


def select(study: Study, *, out: Out, comm: Any, progress: Progress | None) -> Record:
    """Choose the best few candidates of ``[select]``, with the gain from each."""
    if (pool := study.pool) is None:
        raise _missing(study, "select", "count = 2, and candidates under a key of [design]")
    candidates, notes = pool.screen()
    with (
        start(study, "select", study.file.select, out, comm, progress) as job,
        _searching(job, pool.keys, pool.moving) as options,
    ):
        picks = oed.select(study.problem, candidates, pool.count, combine=pool.combine, **options)
        job.spend(picks.evaluations)
        rows = [_row(pick, job.units) for pick in picks]
        body = summary(picks[-1].estimate) | {
            "converged": all(row["converged"] for row in rows),
            "cause": next((row["cause"] for row in rows if row["cause"]), None),
            "name": "; ".join(row["name"] for row in rows),
            "design": picks[-1].design,
            "picks": rows,
            **standing(study, picks[-1].design, picks.checks),
            **front((describe(one.design, pool.keys, job.units), one) for one in picks.front),
            "notes": [*notes, *picks[-1].estimate.notes],
        }
        table = design_table(rows, ("name", "gain", "gain_error", *COLUMNS), units=job.units)
        return recommend(job, job.finish(body, table), picks[-1].design, picks[-1].estimate)


@contextmanager
def _searching(job: Job, keys: Sequence[str], moving: Moving) -> Iterator[dict[str, Any]]:
    """Yield the options of a search over these `keys`, and restate `Infeasible` in their terms."""
    rules = job.study.rules
    goal = {"constraints": rules.for_search(moving), "cost": rules.cost, "cheapest": rules.cheapest}
    with following(job, keys) as options:
        try:
            yield options | goal
        except oed.Infeasible as miss:
            reasons = explain_misses(job, miss.design, miss.checks)
            message = miss.explain(describe(miss.design, keys, job.units), *reasons)
            for check in (one for one in miss.checks if one.name == OFF_CORNERS):
                message = message.replace(str(check), "a sensor is too near a corner")
            raise StudyError(f"{job.study.path}: constraints: {message}.", "constraints") from miss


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


def _row(pick: oed.Pick, units: Record) -> Record:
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
