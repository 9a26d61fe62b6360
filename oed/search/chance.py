"""A chance constraint: a limit on a quantile of a function over the prior."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import ModelError
from oed.forward.calls import ModelCall
from oed.information.setup import choose_family
from oed.problem.definition import Problem, altered, family_of, is_expensive, levels_of
from oed.refinement import DeclaredRates
from oed.run import Run
from oed.search.constraints import CAUTION, Check, Constraint
from oed.search.quantile import Quantile
from oed.search.scenarios import REPLICATES, ScenarioSource, quantiles
from oed.solves.dispatch import dispatched

#: For a cheap and an expensive function: the share of the limit to which a quantile near it is
#: sampled, the most points for that, and the points of a search's estimate.
_PRECISION, _MOST, _FOR_SEARCH = (4e-3, 8e-3), (2**17, 2**13), (512, 16)

#: A quantile needs no closer look if it is so many bounds from the limit: for a verdict, and for a
#: search that may yet move towards the limit.
_CLEAR, _FAR = 3.0, 20.0

_BATCH = 64


class Chance:
    """The `Evaluator` of one constraint with a probability. Creating one is collective.

    Inside, a lower limit is an upper one on the negated function. Each verdict has its own count
    of evaluations, which keeps to `max_evaluations` if the function is expensive or `is_alone`.
    """

    is_estimated = True

    def __init__(self, constraint: Constraint, problem: Problem, run: Run, is_alone: bool) -> None:
        assert constraint.probability is not None
        self.constraints: Sequence[Constraint] = [constraint]
        self._constraint, self._share, self._run = constraint, constraint.probability, run
        own = altered(
            problem,
            model=constraint.function,
            vectorized=constraint.vectorized,
            expensive=constraint.expensive,
        )
        self._expensive, own = is_expensive(own), choose_family(own, faster=True)
        self._problem = dispatched(own, run.settings) if self._expensive else own
        self._law, self._levels = DeclaredRates.of(family_of(own)), levels_of(own)
        most = run.settings.max_evaluations if self._expensive or is_alone else None
        self._settings = dataclasses.replace(
            run.settings, replicates=REPLICATES, max_evaluations=most
        )
        self._source = ScenarioSource(problem.parameters, run)
        self._few = self._source.draw(0, _FOR_SEARCH[self._expensive], replicates=1)
        self._deviations = self._shift = 0.0

    def estimate(self, design: Any) -> list[float]:
        """Return a quick stand-in for the quantile and its bound, good near the last `calibrate`.

        It is local to a rank, and continuous in the design.
        """
        quantile, sd = self._summarize(design)
        return [self._constraint.sign * (quantile + self._deviations * sd + self._shift)]

    def calibrate(self, design: Any, closely: bool) -> list[Check]:
        """Return the verdict on `design`, and make `estimate` agree with it. Collective."""
        (check,) = self.check(design, _FAR if closely else _CLEAR)
        quantile, sd = self._run.team.on_root(lambda: self._summarize(design))
        margin = CAUTION * check.error if closely and math.isfinite(check.error) else 0.0
        gap = self._constraint.sign * check.value + margin - quantile
        # In deviations, the correction stays right when a design scales the function.
        self._deviations, self._shift = (gap / sd, 0.0) if 10 * sd > abs(gap) else (0.0, gap)
        return [check]

    def check(self, design: Any, clear: float = _CLEAR) -> list[Check]:
        """Refine until the limit is `clear` bounds away, or the bound is small. Collective."""
        constraint, run = self._constraint, Run(self._settings, self._run.team, self._run.progress)
        size = (_BATCH if self._problem.vectorized else 1) if self._expensive else _BATCH**2

        def evaluate(theta: Array, h: float | None) -> Array:
            batches = np.split(theta, range(size, len(theta), size))
            stage = f"checking {constraint.name}"
            return np.concatenate(run.solve(stage, lambda b: self._evaluate(b, design, h), batches))

        quantile = Quantile(
            evaluate,
            self._levels,
            self._law,
            self._source,
            run,
            share=self._share,
            limit=constraint.sign * constraint.limit,
            clear=clear,
            precision=_PRECISION[self._expensive] * abs(constraint.limit),
            most=_MOST[self._expensive],
        )
        error = quantile.refine().bound
        return [Check.of(constraint, constraint.sign * quantile.value, error)]

    def _summarize(self, design: Any) -> tuple[float, float]:
        values = self._evaluate(self._few.theta, design, self._levels[0])
        weights = self._few.weights * np.isfinite(values)
        share = np.clip(self._share, 1 / len(values), 1 - 1 / len(values))
        return quantiles(values, weights, [share])[0], float(np.nanstd(values))

    def _evaluate(self, theta: Array, design: Any, h: float | None) -> Array:
        """Return the worst output of each theta; NaN where it fails, if failures are excluded."""
        call = ModelCall(self._problem, design, h)
        try:
            if self._run.settings.failures == "exclude":
                outputs = [call.attempt(row[None], -1)[0] for row in theta]
                worst = np.array([np.max(self._constraint.sign * row) for row in outputs])
                return np.where(np.isfinite(worst), worst, np.nan)
            return (self._constraint.sign * call(theta)).max(axis=1)
        except ModelError as error:
            raise ModelError(f"in the constraint {self._constraint.name!r}: {error}") from error
