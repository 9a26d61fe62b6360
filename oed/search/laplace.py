"""The Laplace approximation of the EIG: a cheap guide for a search, and never a result.

In the prior's normal scores, a model that is linear near each theta gives the information
log det(I + F) / 2, where F is the Fisher information there. The guide is its mean over the prior:
Bayesian D-optimality (Chaloner and Verdinelli, 1995).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from oed.arrays import Array, previous_power_of_two
from oed.forward.model import Experiment, ForwardModel
from oed.information.setup import predicting
from oed.problem.definition import is_expensive
from oed.run import Cost, Run
from oed.sampling.points import seeded_sobol
from oed.search.effort import Effort
from oed.search.objective import Score

#: The evaluations that one design gets: of a cheap model, and of an expensive one.
_EVALUATIONS = 512, 32

#: A record up to this length needs no compression.
_SHORT = 2**12

#: The step of the differences, in prior deviations. It is long, so that jitter does not show.
_STEP = 0.1

#: A guide is trusted if the EIG strays from a rising line in it by at most this share of the
#: EIG's own spread.
_STRAY = 0.2


class Guide:
    """The approximation as a `Scorer`. Creating one is collective; its methods are not."""

    def __init__(self, design: Any, effort: Effort) -> None:
        with effort.preparing(design) as experiment:
            self._experiment, self.run, prior = experiment, experiment.run, experiment.prior
            self._settings = settings = experiment.run.settings
            self._nuisance = slice(prior.n_interest, prior.dimension)
            count = _EVALUATIONS[is_expensive(experiment.problem)] // (prior.dimension + 1)
            count = max(previous_power_of_two(count), 2)
            u = seeded_sobol(count // 2, prior.dimension, settings.seed, "laplace")
            centres = prior.scores(prior.sample(np.vstack([u, 1 - u])))[:, None]
            steps = np.eye(prior.dimension + 1, prior.dimension, -1) * -np.copysign(_STEP, centres)
            self._x = prior.from_scores(centres + steps)
            self._signs = np.copysign(1.0, centres).swapaxes(1, 2)
            self._is_plain = False
            self._goal = self._measure(predicting(experiment)) if settings.prediction else None
            first = ForwardModel(experiment, experiment.first_h)
            first.solve(self._x[0, :1])
            self._is_plain = first.outputs <= _SHORT and settings.failures != "exclude"
            points = self._x[..., 0].size
            effort.expect(Cost(points * first.work, points))

    def __call__(self, design: Any, run: Run) -> Score:
        return Score(float(self.information(self.fisher(design, run))))

    def fisher(self, design: Any, run: Run) -> Array:
        """Return F at each point, shape (points, dimension, dimension)."""
        return self._measure(dataclasses.replace(self._experiment, design=design, run=run, memo={}))

    def slopes(self, function: Callable[[Array], Array]) -> Array:
        """Return the slopes of a function of theta, shape (points, dimension, quantities)."""
        values = function(self._experiment.prior.theta(self._x))
        return np.nan_to_num((values[:, 1:] - values[:, :1]) * self._signs / _STEP)

    def information(self, fisher: Array) -> Array:
        """Return the guide's value for each F, by the chain rule that the EIG itself uses."""
        if self._goal is None:
            nuisance = fisher[..., self._nuisance, self._nuisance]
            return _gain(fisher) - (_gain(nuisance) if nuisance.size else 0.0)
        return _gain(self._goal) + _gain(fisher) - _gain(fisher + self._goal)

    def _measure(self, experiment: Experiment) -> Array:
        model = ForwardModel(experiment, experiment.first_h)
        x = self._x.reshape(-1, self._x.shape[-1])
        # Solving finds out how long the record is, and compresses it; a call is twice as quick.
        signals = model(x) if self._is_plain else model.solve(x).signals
        grid = signals.reshape(*self._x.shape[:2], -1)
        slopes = (grid[:, 1:] - grid[:, :1]) * self._signs / _STEP
        if self._settings.failures == "exclude":
            slopes[model.is_failure(signals).reshape(grid.shape[:2]).any(axis=1)] = 0
        likelihood, centres = model.likelihood, grid[:, 0]
        fisher = likelihood.pull_back(centres, likelihood.information(centres), slopes, slopes)
        return np.nan_to_num(fisher, posinf=0, neginf=0)


def guide_error(guide: Array, true: Array, tol: float) -> float | None:
    """Regress the `true` EIGs on the guide, and return the residual in the guide's units.

    None means that the guide ranks designs too differently to be followed.
    """
    guide, true = guide - guide.mean(), true - true.mean()
    if len(guide) < 4 or not guide @ true > 0:
        return None
    slope = guide @ true / (guide @ guide)
    residual = float(np.std(true - slope * guide))
    return (residual + tol) / slope if residual <= _STRAY * np.std(true) else None


def _gain(fisher: Array) -> Array:
    return np.linalg.slogdet(fisher + np.eye(fisher.shape[-1]))[1].mean(axis=-1) / 2
