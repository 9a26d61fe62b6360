"""The EIG on fixed samples: a deterministic function of the design, for SciPy to maximize."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

from oed.information.chain_rule import sample_eig
from oed.information.preparation import prepare
from oed.information.setup import choose_family, set_up
from oed.nested.scheme import Sizes
from oed.parallel import Team
from oed.problem.definition import Problem
from oed.reduction.subspace import MANY_COORDINATES
from oed.response.response import Response
from oed.run import Cost
from oed.settings import DEFAULT_TOL, Settings

#: The search needs the shape of the EIG, not its level: errors that designs share do not matter.
_FINEST_TOL = 1e-2
_REPLICATES = 4

#: Outer points of each replicate, at least and at most. Their noise is nearly the same at
#: neighbouring designs, so a search needs far fewer than a bound does.
_OUTER, _MOST_OUTER = 512, 1024


class Score(NamedTuple):
    """The EIG of a design on the fixed samples, the bound on its inner bias, and its cost."""

    value: float
    bias: float = 0.0
    cost: Cost = Cost(0, 0)


class Objective:
    """Samples, scheme and resolution that suit `design`, held fixed for all others.

    Creating one is collective; calling it is local to a rank.

    Attributes
    ----------
    cost : Cost
        Of creating it.
    """

    def __init__(self, problem: Problem, design: Any, settings: Settings, team: Team) -> None:
        self.tol = max(settings.tol or DEFAULT_TOL, _FINEST_TOL)
        self._problem = problem if settings.method == "auto" else choose_family(problem, False)
        self._settings = dataclasses.replace(
            settings,
            tol=self.tol,
            replicates=_REPLICATES,
            method="auto",
            n_outer=None,
            n_inner=None,
        )
        experiment = set_up(self._problem, design, self._settings, team)
        self._sampled = None
        if experiment.prior.n_gaussian <= MANY_COORDINATES:
            ready = prepare(experiment, self.tol)
            self._reference, start = ready.response, Sizes(n_outer=_OUTER)
            self._sampled = sample_eig(
                ready.response, self.tol, "search", start=start, prediction=ready.prediction
            )
        self.cost = experiment.run.spent()

    def __call__(self, design: Any) -> Score:
        """Return the score of `design`."""
        experiment = set_up(self._problem, design, self._settings, Team())
        if self._sampled:
            response = Response(experiment, self._reference.h, self._reference)
            sampled = self._sampled.replay(response, _MOST_OUTER)
        else:  # Each design informs its own few of many coordinates, so no samples suit them all.
            ready = prepare(experiment, self.tol, thorough=False)
            sampled = sample_eig(
                ready.response, self.tol, "search", double_loop=False, prediction=ready.prediction
            )
        return Score(float(sampled.samples.mean()), sampled.bias, experiment.run.spent())
