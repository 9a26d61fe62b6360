"""``oed sweep``: rank alternatives by their information."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import oed
from oed import InputError
from oed.internal import make_front
from studies import limits
from studies.analyses.feasibility import front, standing, table_of
from studies.analyses.job import Out, Progress, start
from studies.analyses.outlook import recommend
from studies.analyses.pilot import follow_pilot
from studies.analyses.precision import explain_misses
from studies.designs.sweep import names
from studies.errors import warn
from studies.records.checkpoint import FolderCheckpoint
from studies.records.record import Record
from studies.records.rows import COLUMNS, ranked_row
from studies.study import Study


def sweep(
    study: Study,
    designs: Iterable[Mapping[str, Any]] | None = None,
    *,
    out: Out = None,
    comm: Any = None,
    progress: Progress | None = None,
) -> Record:
    """Rank designs on common random numbers. Collective over ``comm``.

    Parameters
    ----------
    study
        From `load`.
    designs
        Dicts that each override keys of ``[design]``, with an optional ``name``.
        The default is the study's ``[[designs]]`` and ``[sweep]``.
    out
        A folder for the results. Each design is saved as it ends, and any later sweep that has
        it uses that.
    comm, progress
        As for `oed.compare`.

    Returns
    -------
    dict
        The document of ``oed sweep --json``. Its ``designs`` are ranked best first.
    """
    if designs is None:
        chosen = study.designs()
    else:
        given = list(itertools.islice(designs, limits.DESIGNS + 1))
        limits.require_at_most(limits.DESIGNS, len(given), "or more designs", "designs")
        if not given or not all(isinstance(changes, Mapping) for changes in given):
            raise InputError("designs must be one or more dicts of [design] keys.", key="designs")
        chosen = [study.design(**changes) for changes in given]
    labels = names(chosen, study.base, study.units())

    with start(study, "sweep", chosen, out, comm, progress) as job:
        notes = follow_pilot(job)
        checkpoint = FolderCheckpoint(job.folder, chosen, labels) if job.folder else None
        if checkpoint:
            job.team.on_root(checkpoint.begin)
        ranking = oed.compare(
            study.problem,
            chosen,
            constraints=study.rules.constraints,
            checkpoint=checkpoint,
            **job.options,
        )
        if checkpoint and checkpoint.resumed:
            warn(f"resumed: {checkpoint.resumed} of {len(chosen)} designs were already in {out}.")
        rows = [
            ranked_row(rank, labels[one.index], one) | standing(study, one.design, one.checks)
            for rank, one in enumerate(ranking, start=1)
        ]
        body = {"designs": rows, "converged": all(row["converged"] for row in rows)}
        if not ranking[0].feasible:
            nearest = min(ranking, key=lambda one: _shortfall(study, one.checks))
            found = explain_misses(job, nearest.design, nearest.checks)
            notes += [f"{labels[nearest.index]} misses a precision. {text}" for text in found]
        body |= {"notes": notes} if notes else {}
        if study.rules.cost:
            feasible = ((one.design, one.estimate) for one in ranking if one.feasible)
            named = {id(design): label for design, label in zip(chosen, labels, strict=True)}
            body |= front((named[id(x.design)], x) for x in make_front(study.rules.cost, feasible))
        outdated = job.team.on_root(checkpoint.outdated) if checkpoint else None
        record = job.finish(body, table_of(job, rows, COLUMNS), outdated)
        if checkpoint:
            job.team.on_root(checkpoint.end)
        return recommend(job, record, ranking[0].design, ranking[0].estimate)


def _shortfall(study: Study, checks: Iterable[oed.Check]) -> tuple[bool, float]:
    """Return whether a design breaks any other limit, and by what factor it misses a precision."""
    broken = [one for one in checks if not one.holds]
    missed = [
        one.value / (one.at_most or 1) for one in broken if one.name in study.rules.precisions
    ]
    return len(missed) < len(broken), max(missed, default=0.0)
