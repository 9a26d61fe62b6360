"""Constraints and costs in a command's record."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import oed
from studies.analyses.job import Job
from studies.records.record import Record
from studies.records.rows import design_table, verdicts
from studies.study import Study


def standing(study: Study, design: Record, checks: Sequence[oed.Check]) -> Record:
    """Return whether a design is feasible, and its checks and its cost if the study has them."""
    return verdicts(checks) | ({"cost": study.rules.cost(design)} if study.rules.cost else {})


def table_of(job: Job, rows: Sequence[Record], columns: Sequence[str]) -> Iterator[list[Any]]:
    """Return a table of designs, with columns for the study's constraints and cost."""
    rules = job.study.rules
    more = ("feasible",) * bool(rules.constraints) + ("cost",) * bool(rules.cost)
    return design_table(rows, (*columns, *more), units=job.units)


def front(offers: Iterable[tuple[str, oed.Offer]]) -> Record:
    """Return the best design at each cost, given each offer with its name."""
    rows = [
        {"name": name, "converged": offer.estimate.converged}
        | {key: getattr(offer, key) for key in ("cost", "design", "value", "error")}
        for name, offer in offers
    ]
    return {"front": rows} if rows else {}
