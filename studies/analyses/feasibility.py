"""Constraints and costs in a command's record."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import oed
from studies.analyses.job import Job
from studies.analyses.precision import hindrances
from studies.errors import StudyError
from studies.records.record import Record
from studies.records.rows import verdicts
from studies.records.wording import OFF_CORNERS, describe
from studies.study import Study


def standing(study: Study, design: Record, checks: Sequence[oed.Check]) -> Record:
    """Return whether a design is feasible, and its checks and its cost if the study has them."""
    return verdicts(checks) | ({"cost": study.rules.cost(design)} if study.rules.cost else {})


def extra_columns(study: Study) -> tuple[str, ...]:
    """Return the columns that a table of designs gains from constraints and a cost."""
    return ("feasible",) * bool(study.rules.constraints) + ("cost",) * bool(study.rules.cost)


def front(offers: Iterable[tuple[str, oed.Offer]]) -> Record:
    """Return the best design at each cost, given each offer with its name."""
    rows = [
        {"name": name, "converged": offer.estimate.converged}
        | {key: getattr(offer, key) for key in ("cost", "design", "value", "error")}
        for name, offer in offers
    ]
    return {"front": rows} if rows else {}


@contextmanager
def naming_the_nearest_miss(job: Job, keys: Sequence[str]) -> Iterator[None]:
    """Restate a search that found nothing feasible in the study's own words."""
    try:
        yield
    except oed.Infeasible as miss:
        nearest = describe(miss.design, keys, job.study.units())
        reasons = hindrances(job, miss.design, miss.checks)
        message = f"{job.study.path}: constraints: {miss.explain(nearest, *reasons)}."
        for check in (one for one in miss.checks if one.name == OFF_CORNERS):
            message = message.replace(str(check), "a sensor is too near a corner")
        raise StudyError(message, key="constraints") from miss
