"""The Laplace approximation of the EIG: a cheap guide for a search, and never a result.

In the prior's normal scores, a model that is linear near each theta gives the information
log det(I + F) / 2, where F is the Fisher information there. The guide is its mean over the prior.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from oed.arrays import Array, previous_power_of_two
from oed.forward.model import Experiment, ForwardModel
from oed.information.setup import choose_family, predicting, set_up
from oed.parallel import Team
from oed.problem.definition import Discretized, Problem, is_expensive
from oed.run import Cost
from oed.sampling.points import root_key, sobol
from oed.search.objective import Score
from oed.settings import Settings

#: The evaluations that one design gets: of a cheap model, and of an expensive one.
_EVALUATIONS = 512, 32

#: A record up to this length needs no compression.
_SHORT = 2**12

#: The step of the differences, in prior deviations. It is long, so that jitter does not show.
_STEP = 0.1

#: A guide is trusted if the EIG strays from a rising line in it by at most this share of the
#: EIG's own spread.
_STRAY = 0.2


class Laplace:
    """The guide for one problem. Creating one is collective; its methods are local to a rank."""

    def __init__(self, problem: Problem, design: Any, settings: Settings, team: Team) -> None:
        problem = problem if settings.method == "auto" else choose_family(problem, False)
        self._settings = dataclasses.replace(settings, method="auto")
        experiment = set_up(problem, design, self._settings, team)
        self._experiment, prior = experiment, experiment.prior
        self._nuisance = slice(prior.n_interest, prior.dimension)
        count = _EVALUATIONS[is_expensive(experiment.problem)] // (prior.dimension + 1)
        count = max(previous_power_of_two(count), 2)
        u = sobol(root_key(settings.seed, "laplace"), 0, count // 2, prior.dimension)[0]
        centres = prior.scores(prior.sample(np.vstack([u, 1 - u])))[:, None]
        steps = np.eye(prior.dimension + 1, prior.dimension, -1) * -np.copysign(_STEP, centres)
        self._x, self._signs = (
            prior.from_scores(centres + steps),
            np.copysign(1.0, centres).swapaxes(1, 2),
        )
        self._goal, self._is_plain = None, False
        if settings.prediction:
            self._goal = self._measure(predicting(experiment))
        first = self._model(experiment)
        first.solve(self._x[0, :1])
        self._is_plain = first.outputs <= _SHORT and settings.failures != "exclude"

    def __call__(self, design: Any) -> Score:
        """Return the guide's value for `design`."""
        fisher, cost = self.fisher(design)
        return Score(float(self.information(fisher)), 0.0, cost)

    def fisher(self, design: Any) -> tuple[Array, Cost]:
        """Return F at each point, shape (points, dimension, dimension), and what it cost."""
        run = dataclasses.replace(self._experiment.run, team=Team(), progress=None)
        experiment = dataclasses.replace(self._experiment, design=design, run=run, memo={})
        return self._measure(experiment), run.spent()

    def information(self, fisher: Array) -> Array:
        """Return the guide's value for each F, by the chain rule that the EIG itself uses."""
        if self._goal is None:
            nuisance = fisher[..., self._nuisance, self._nuisance]
            return np.asarray(_gain(fisher) - (_gain(nuisance) if nuisance.size else 0.0))
        return np.asarray(_gain(self._goal) + _gain(fisher) - _gain(fisher + self._goal))

    def _model(self, experiment: Experiment) -> ForwardModel:
        family = experiment.problem.model
        h = (self._settings.h or family.coarsest) if isinstance(family, Discretized) else None
        return ForwardModel(experiment, h)

    def _measure(self, experiment: Experiment) -> Array:
        model = self._model(experiment)
        x = self._x.reshape(-1, self._x.shape[-1])
        # Solving finds out how long the record is, and compresses it; a call is twice as quick.
        signals = model(x) if self._is_plain else model.solve(x).signals
        grid = signals.reshape(*self._x.shape[:2], -1)
        slopes = (grid[:, 1:] - grid[:, :1]) * self._signs / _STEP
        if self._settings.failures == "exclude":
            slopes[model.is_failure(signals).reshape(grid.shape[:2]).any(axis=1)] = 0
        slopes *= np.sqrt(model.likelihood.metric(grid[:, 0]))[:, None]
        return np.asarray(np.nan_to_num(slopes @ slopes.swapaxes(1, 2), posinf=0, neginf=0))


def stray(guide: Array, true: Array, tol: float) -> float | None:
    """Return how far, in its own units, the guide may misplace a design; None if it misleads."""
    guide, true = guide - guide.mean(), true - true.mean()
    if len(guide) < 4 or not guide @ true > 0:
        return None
    slope = guide @ true / (guide @ guide)
    residual = float(np.std(true - slope * guide))
    return (residual + tol) / slope if residual <= _STRAY * np.std(true) else None


def _gain(fisher: Array) -> Array:
    return np.asarray(np.linalg.slogdet(fisher + np.eye(fisher.shape[-1]))[1].mean(axis=-1) / 2)
