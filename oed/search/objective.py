"""The EIG on fixed samples: a deterministic function of the design, for SciPy to maximize.

This is the sample average approximation, as in Huan and Marzouk (2014).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from oed.arrays import next_power_of_two
from oed.information.chain_rule import SampledEIG, sample_eig
from oed.information.preparation import prepare
from oed.nested.scheme import Sizes
from oed.reduction.subspace import MANY_COORDINATES
from oed.response.response import Response
from oed.run import Run
from oed.search.effort import Effort
from oed.settings import DEFAULT_TOL

#: The search needs the shape of the EIG, not its level: errors that designs share do not matter.
_FINEST_TOL = 1e-2
_REPLICATES = 4

#: Outer points of each replicate at that tolerance, and at any; a design takes up to twice as many.
#: Their noise is nearly the same at neighbouring designs, so the top loses about one over them.
_OUTER, _FEWEST_OUTER = 512, 128


class Score(NamedTuple):
    """The value of a design, and whether the samples behind it suffice for that design."""

    value: float
    is_resolved: bool = True


class Scorer(Protocol):
    """What a search maximizes: the EIG on fixed samples, or its Laplace approximation."""

    #: What the run of each call should be like.
    run: Run

    def __call__(self, design: Any, run: Run) -> Score:
        """Return the score of `design`, and charge its cost to `run`. Local to a rank."""


class Objective:
    """A `Scorer` whose samples, scheme and resolution suit the design of the last `fit`.

    Attributes
    ----------
    margin : float
        A design that scores this much below the best may still be better.
    """

    def __init__(self, effort: Effort) -> None:
        self._effort, self.run = effort, effort.run
        self.tol = max(self.run.settings.tol or DEFAULT_TOL, _FINEST_TOL)
        self.margin = 3 * self.tol
        self._outer = max(next_power_of_two(_OUTER * _FINEST_TOL / self.tol), _FEWEST_OUTER)

    def fit(self, design: Any) -> None:
        """Draw the samples. Collective."""
        free = {"tol": self.tol, "replicates": _REPLICATES, "n_outer": None, "n_inner": None}
        with self._effort.preparing(design, **free) as experiment:
            self._experiment, self.run, self._sampled = experiment, experiment.run, None
            if experiment.prior.n_gaussian <= MANY_COORDINATES:
                ready = prepare(experiment, self.tol)
                self._reference, start = ready.response, Sizes(n_outer=self._outer)
                self._sampled = sample_eig(
                    ready.response, self.tol, "search", start=start, prediction=ready.prediction
                )
                self._coarsen(self._sampled, ready.cheaper)

    def _coarsen(self, finest: SampledEIG, cheaper: Sequence[Response]) -> None:
        """Search on the cheapest level that is within the margin of the finest, if it is fitted."""
        value = finest.samples.mean()
        for response in cheaper:
            if response.exact or abs(finest.replay(response).samples.mean() - value) > self.margin:
                break
            self._reference = response

    def __call__(self, design: Any, run: Run) -> Score:
        experiment = dataclasses.replace(self._experiment, design=design, run=run, memo={})
        if self._sampled:
            response = Response(experiment, self._reference.h, self._reference)
            sampled = self._sampled.replay(response, 2 * self._outer)
        else:  # Each design informs its own few of many coordinates, so no samples suit them all.
            ready = prepare(experiment, self.tol, thorough=False)
            sampled = sample_eig(
                ready.response,
                self.tol,
                "search",
                fixed=ready.rough,
                double_loop=False,
                prediction=ready.prediction,
            )
        # Samples that suit a weak design can be too few for a strong one, and flatten its peak.
        return Score(float(sampled.samples.mean()), sampled.bias <= 2 * self.tol)
