"""Limits on the deviation that an experiment is expected to leave."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, ModelError
from oed.information.setup import set_up
from oed.information.shrinkage import Preposterior, Shrinkage
from oed.parallel import Team
from oed.problem.definition import Problem
from oed.problem.derived import evaluate, require_quantities
from oed.run import EvaluationLimit, Run
from oed.search.constraints import CAUTION, Check, Constraint, Deviation
from oed.search.laplace import Guide

#: A deviation within so many bounds of its limit is sampled to this share of the tolerance.
_NEAR, _CLOSELY = 3.0, 0.4

_FEWEST_REPLICATES = 8

_NO_DESIGN = object()


class Precisions:
    """The `Evaluator` of all such limits of one problem, which share simulated experiments.

    A verdict has its own count of evaluations. A search follows the Laplace approximation of each
    deviation, which is Bayesian c-optimality (Chaloner and Verdinelli, 1995), times a factor.
    """

    is_estimated = True

    def __init__(self, constraints: Sequence[Constraint], problem: Problem, run: Run) -> None:
        self._wanted = [cast(Deviation, one.function).quantity for one in constraints]
        require_quantities(problem.derived, problem.parameters.count, self._wanted, "constraints")
        run.settings.refuse_exclusion("a limit on the precision")
        self.constraints, self._problem, self._run = constraints, problem, run
        self.limits = np.array([one.limit for one in constraints])
        self._factors = np.ones(len(constraints))
        self._guide: Guide | None = None
        self._assumed: tuple[Any, Array] = _NO_DESIGN, np.empty(0)

    def follow(self, guide: Guide) -> None:
        """Take the estimates from this approximation."""
        self._guide = guide
        self._slopes = guide.slopes(partial(evaluate, self._problem.derived, self._wanted))

    def assume(self, design: Any, fisher: Array) -> None:
        """Take note of a design's Fisher information, so that its estimate needs no solves."""
        self._assumed = design, fisher

    def estimate(self, design: Any) -> Array:
        """Return stand-ins for the deviations and their bounds, good near the last `calibrate`.

        They are NaN where the model fails, as it may beyond another constraint. Local to a rank.
        """
        if self._guide is None:
            return self.limits
        known, fisher = self._assumed
        if design is not known:
            run = dataclasses.replace(self._guide.run, team=Team(), progress=None)
            try:
                fisher = self._guide.fisher(design, run)
            except (ModelError, InputError):
                return np.full(len(self.limits), np.nan)
        solved = np.linalg.solve(fisher + np.eye(fisher.shape[-1]), self._slopes)
        return self._factors * np.sqrt(np.sum(self._slopes * solved, axis=1).mean(axis=0))

    def calibrate(self, design: Any, closely: bool) -> list[Check]:
        """Return the verdicts on `design`, and make `estimate` agree with them. Collective.

        Away from the winner the approximation needs no factor, so there is no verdict then.
        """
        if not closely:
            return [Check.of(one, math.inf, math.inf) for one in self.constraints]
        checks = self.check(design)
        estimates = self._run.team.on_root(lambda: self.estimate(design))
        aims = np.array([check.value + CAUTION * check.error for check in checks])
        with np.errstate(all="ignore"):
            changes = aims / estimates
        self._factors *= np.where(np.isfinite(changes) & (changes > 0), changes, 1.0)
        return checks

    def check(self, design: Any) -> list[Check]:
        """Return the verdicts. Collective."""
        run, unused = self._run, ("interest", "prediction", "pilot", "n_outer", "n_inner")
        plain: dict[str, Any] = dict.fromkeys(unused) | {"method": "auto"}
        settings = dataclasses.replace(
            run.settings, replicates=max(run.settings.replicates, _FEWEST_REPLICATES), **plain
        )
        try:
            experiment = set_up(self._problem, design, settings, run.team, run.progress)
            simulated = Preposterior(experiment, self._wanted)
            rows = simulated.shrinkage()
            _, deviations, errors = np.transpose(rows)
            if np.any(abs(deviations - self.limits) < _NEAR * errors):
                rows = simulated.shrinkage(tol=_CLOSELY * experiment.run.aim)
        except EvaluationLimit:
            rows = [Shrinkage(math.inf, math.inf, math.inf)] * len(self._wanted)
        return [Check.of(one, *row[1:]) for one, row in zip(self.constraints, rows, strict=True)]
