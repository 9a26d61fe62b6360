"""The end of a search, on samples that had no part in it."""

from __future__ import annotations

from typing import Any

from oed.estimate import Estimate
from oed.information.eig import estimate_eig
from oed.information.setup import set_up
from oed.problem.definition import Problem
from oed.run import Cost
from oed.search.comparison import rank
from oed.search.effort import Effort

#: A finalist is estimated up to three times, and the winner once more.
_ESTIMATES_EACH = 4


def choose_finalist(problem: Problem, designs: list[Any], effort: Effort) -> int:
    """Return the index of the best of a few designs. Collective."""
    if len(designs) == 1:
        return 0
    run, settings = effort.run, effort.settings(_ESTIMATES_EACH * len(designs))
    ranking = rank(problem, designs, settings, run.team, run.progress, stream="finalists")
    for row in ranking:
        effort.charge(Cost(row.estimate.work, row.estimate.evaluations))
    # With a small share of a limit, an estimate can be too rough to overrule the search.
    return ranking[0].index if ranking[0].estimate.converged or not ranking[1].tied else 0


def certify(problem: Problem, designs: list[Any], effort: Effort) -> list[Estimate]:
    """Return the estimate of each design, within what is left of the limits. Collective."""
    run, settings = effort.run, effort.settings(len(designs))
    return [estimate_eig(set_up(problem, one, settings, run.team, run.progress)) for one in designs]
