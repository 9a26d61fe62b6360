"""The posterior of a process that the model is linear in: Gaussian, given the other parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from oed.arrays import Array, previous_power_of_two
from oed.errors import InputError
from oed.inference import importance
from oed.inference.adaptation import adapt
from oed.inference.approximation import Approximation
from oed.inference.discrepancy import UNBOUNDED, Discrepancy, compare
from oed.inference.importance import UNSAMPLED, Draws
from oed.inference.levels import LEAST_CHANGE, ComparedLevels
from oed.inference.location import Location
from oed.inference.marginal import AffineLikelihood, columns
from oed.inference.measurement import Measurement
from oed.inference.moments import sample_moments
from oed.inference.search import find_modes
from oed.inference.target import LogLikelihood, Target, log_prior
from oed.inference.transport import NATS_OF_LOST, NATS_OF_NORMALIZATION, NORMALIZATION_SHARE
from oed.problem.prior import MAX_SCORE, Chart, DensityRatio, Prior
from oed.problem.samples.mixture import GaussianMixture
from oed.run import Run
from oed.sampling.normal import normal_scores

#: The margin on what a few points of the posterior show of the fit's error.
_MARGIN = 1.5

#: For a smooth band each replicate takes so many draws, if they hold no more than so many numbers.
_BAND_DRAWS, _BAND_ENTRIES = 512, 2**18


class AffineLevels(ComparedLevels):
    """Levels whose `location` is that of the few scores, as the likelihood `fit` has it."""

    linear: Array
    fit: AffineLikelihood

    def refit(self, target: Target, has_moved: bool = True) -> None:
        """Fit the likelihood at the level of `target`."""
        self.fit, self.fitted = AffineLikelihood(target, self.linear), target.h
        self.jacobians = self.fit.nodes
        if has_moved:
            self.move(Location.unknown(self.fit.marginal.dimension))
        if has_moved and self.fit.marginal.dimension:
            modes = find_modes(self.fit.marginal)
            self.move(Location(modes, adapt(self.fit.marginal, modes)))

    def place(self, proposal: GaussianMixture, u: Array) -> tuple[Array, Array]:
        """Return scores from uniform numbers, and their log density."""
        count = self.fit.marginal.dimension + 1
        few = importance.place(proposal, u[:, :count]) if count > 1 else u[:, :0]
        z, log_density = self.fit.complete(few, normal_scores(u[:, count:]))
        return z, log_density + (importance.log_density(proposal, few) if count > 1 else 0.0)

    def read(self, level: int, count: int) -> Array:
        target = self.target.at(self._resolutions[level])
        return target.map(lambda z: columns(target, z), self.points().z[:count]) / LEAST_CHANGE


class Conditional(Approximation):
    """Its mixture is for the scores that are not linear. The others are drawn exactly."""

    levels: AffineLevels

    def __init__(self, measurements: Sequence[Measurement], levels: AffineLevels) -> None:
        self.measurements, self.scores, self.levels = measurements, levels.target.scores, levels
        self.surrogate = self.obstacle = self.exhausted = None
        self.discretization = Discrepancy() if levels.law.is_exact else UNBOUNDED
        self._misfit = UNBOUNDED
        fitting = previous_power_of_two(_BAND_ENTRIES // self.scores.prior.n_parameters)
        self.first_draws = max(min(fitting, _BAND_DRAWS), self.first_draws)
        levels.refit(levels.target)

    @property
    def likelihood(self) -> LogLikelihood:
        """The fit, which needs no solves."""
        return self.levels.fit.within(self.levels.target.run)

    @property
    def errors(self) -> dict[str, Discrepancy]:
        """Those of `likelihood`, by source."""
        own = UNBOUNDED if self.exhausted else self._misfit
        return {"discretization": self.discretization, "surrogate": own}

    def draw(self, proposal: GaussianMixture, u: Array) -> Draws:
        """Return draws whose few scores come from the `proposal`, the others antithetically."""
        u = importance.mirrored(u, self.levels.fit.marginal.dimension + 1)
        z, log_density = self.levels.place(proposal, u)
        return Draws(z, self.likelihood.solve(z), log_density)

    def doubt(self, drawn: Draws, weights: Array) -> str | None:
        """Return why these draws may not be the posterior."""
        return (
            super().doubt(drawn, weights) if self.levels.fit.marginal.dimension else self.exhausted
        )

    def notes(self) -> list[str]:
        """Return the choices that were made, in words."""
        linear = self.levels.linear
        given = f", given the {np.sum(~linear)} others" * (not linear.all())
        own = f"the posterior of {linear.sum()} coordinates is Gaussian{given}"
        return [own, *super().notes()[linear.all() * 1 :]]

    def as_prior(self, run: Run, tol: float) -> Prior:
        """Return the posterior in coordinates of which the few come first. Collective."""
        fit, stated, few = self.levels.fit, self.scores.prior, ~self.levels.linear
        count, turn = int(few.sum()), np.eye(int(np.sum(~few)))
        if stated.n_interest < stated.dimension:
            if count:
                raise InputError(
                    "after measurements, interest can part a process from other parameters only if "
                    "the model is linear in those too; leave out interest, or fix them at their "
                    "posterior means",
                    "interest",
                )
            z = fit.complete(np.empty((len(turn) + 1, 0)), np.vstack([0 * turn[0], turn]))[0]
            turn = np.linalg.qr((z[1:] - z[0])[:, : stated.n_interest], "complete")[0].T
        goal = NORMALIZATION_SHARE * tol / NATS_OF_NORMALIZATION
        moments = self.sampled(lambda one: sample_moments(one, run, math.inf, goal))
        u, weights, log_evidence = (
            moments.drawn.z[:, few],
            moments.weights,
            moments.drawn.log_evidence,
        )
        mean = weights @ u
        # A little wider than the posterior, so that the ratio stays small in the tails.
        factor = 1.1 * np.linalg.cholesky((u - mean).T * weights @ (u - mean))

        def theta(x: Array) -> Array:
            rows = x.reshape(-1, x.shape[-1])
            z = fit.complete(mean + rows[:, :count] @ factor.T, rows[:, count:] @ turn)[0]
            return self.scores.theta(z.reshape(x.shape))

        def log_ratio(x: Array) -> Array:
            if not count:
                return np.zeros(x.shape[:-1])
            rows = x.reshape(-1, x.shape[-1])[:, :count]
            distinct, owners = np.unique(rows, axis=0, return_inverse=True)
            z = mean + distinct @ factor.T
            ratios = fit.marginal(z)[:, 0] + log_prior(z) - log_prior(distinct) - log_evidence
            return np.reshape(ratios[owners] + np.log(factor.diagonal()).sum(), x.shape[:-1])

        x = np.linalg.solve(factor, (u - mean).T).T
        ratios = np.exp(log_ratio(x).clip(max=50))
        lost = weights[(ratios > UNSAMPLED) | np.any(abs(x) > MAX_SCORE, axis=1)].sum()
        cause = self.exhausted or moments.obstacle
        remedy = cause or self.obstacle or "its shape is hard to follow; loosen tol"
        ratio = DensityRatio(
            log_ratio,
            work=fit.work / 16 * bool(count),
            evaluations=0,
            mean_square=float(weights @ ratios.clip(max=UNSAMPLED)),
            log_error=sum(error.shape for error in self.errors.values()),
            nats=NATS_OF_LOST * lost + NATS_OF_NORMALIZATION * moments.evidence_error,
            remedy=f"the posterior that serves as the prior is not known well enough: {remedy}",
        )
        chart = Chart(np.ones(stated.dimension, bool), stated.n_interest, theta)
        return Prior([chart], stated.n_parameters, MAX_SCORE, ratio)

    def _fit(self, goal: Discrepancy) -> None:
        levels = self.levels
        if levels.fitted != levels.target.h:
            levels.refit(levels.target, has_moved=False)
        drawn = levels.points()
        self._misfit = compare(drawn, levels.fit(drawn.z))[0].scaled(_MARGIN)
