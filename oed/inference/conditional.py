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
from oed.inference.chains import chain_density_error
from oed.inference.discrepancy import UNBOUNDED, Discrepancy, compare
from oed.inference.importance import UNSAMPLED, Draws
from oed.inference.levels import LEAST_CHANGE, ComparedLevels
from oed.inference.location import Location
from oed.inference.marginal import AffineLikelihood
from oed.inference.multistart import find_modes
from oed.inference.target import LogLikelihood, log_prior
from oed.inference.transport import (
    NATS_OF_LOST,
    NATS_OF_NORMALIZATION,
    NORMALIZATION_SHARE,
    prior_remedy,
    sample_evidence,
)
from oed.problem.prior import MAX_SCORE, Block, Chart, DensityRatio, Prior
from oed.problem.samples.mixture import GaussianMixture
from oed.run import Run
from oed.sampling.normal import normal_scores

#: The margin on what a few points of the posterior show of the fit's error.
_MARGIN = 1.5

#: For a smooth band each replicate takes so many draws, if they hold no more than so many numbers.
_BAND_DRAWS, _BAND_ENTRIES = 512, 2**18


class AffineLevels(ComparedLevels):
    """The levels of a likelihood that is affine in the `linear` scores.

    Their `location` is that of the few other scores, under the marginal likelihood of the `fit`.
    """

    linear: Array
    fit: AffineLikelihood
    _fitted_h: float | None = math.nan

    def refit(self) -> None:
        """Fit the likelihood on the level of `target`, unless that has been done."""
        if self._fitted_h != self.target.h:
            self.fit, self._fitted_h = AffineLikelihood(self.target, self.linear), self.target.h
            self.jacobians = self.fit.nodes

    def find_posterior(self) -> None:
        """Find the modes and the mixture of the few scores."""
        self.refit()
        marginal = self.fit.marginal
        self.move(Location.unknown(marginal.dimension))
        if marginal.dimension:
            modes = find_modes(marginal)
            self.move(Location(modes, adapt(marginal, modes)))

    def place(self, proposal: GaussianMixture, u: Array) -> tuple[Array, Array]:
        """Return scores from uniform numbers, and their log density."""
        count = self.fit.marginal.dimension + 1
        few = importance.place(proposal, u[:, :count]) if count > 1 else u[:, :0]
        z, log_density = self.fit.complete(few, normal_scores(u[:, count:]))
        return z, log_density + (importance.log_density(proposal, few) if count > 1 else 0.0)

    def read(self, level: int, count: int) -> Array:
        target = self.target.at(self._resolutions[level])
        return target.map(target.decompose, self.points().z[:count]) / LEAST_CHANGE


class Conditional(Approximation):
    """A posterior whose mixture covers only the nonlinear scores. The others are drawn exactly."""

    levels: AffineLevels

    def __init__(self, levels: AffineLevels) -> None:
        levels.refit()  # Without a fit there is not even a guess, so a limit on it must raise.
        super().__init__(levels)
        self._misfit = UNBOUNDED
        fitting = previous_power_of_two(_BAND_ENTRIES // self.scores.prior.n_parameters)
        self.first_draws = max(min(fitting, _BAND_DRAWS), self.first_draws)

    @property
    def likelihood(self) -> LogLikelihood:
        """The fit, which needs no solves."""
        return self.levels.fit.within(self.levels.target.run)

    @property
    def errors(self) -> dict[str, Discrepancy]:
        """The errors of `likelihood`, by source."""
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

    def as_prior(
        self, blocks: Sequence[Block], run: Run, tol: float, leading: Sequence[int] | None
    ) -> Prior:
        """Return it in coordinates of which the few come first, or else those of interest."""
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
        moments = sample_evidence(self, run, NORMALIZATION_SHARE * tol / NATS_OF_NORMALIZATION)
        u, weights = moments.drawn.z[:, few], moments.weights
        mean, log_evidence = weights @ u, moments.drawn.log_evidence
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
        ratio = DensityRatio(
            log_ratio,
            work=fit.work / 16 * bool(count),
            evaluations=0,
            mean_square=float(weights @ ratios.clip(max=UNSAMPLED)),
            log_error=sum(error.shape for error in self.errors.values()),
            nats=NATS_OF_LOST * lost + NATS_OF_NORMALIZATION * moments.evidence_error,
            remedy=prior_remedy(self.exhausted or moments.obstacle or self.obstacle),
        )
        chart = Chart(np.ones(stated.dimension, bool), stated.n_interest, theta)
        by_chains = chain_density_error(blocks, self.scores, moments, run.settings.confidence)
        return Prior([chart], stated.n_parameters, MAX_SCORE, ratio, by_chains)

    def _fit(self, goal: Discrepancy) -> None:
        self.levels.refit()
        drawn = self.levels.points()
        self._misfit = compare(drawn, self.levels.fit(drawn.z))[0].scaled(_MARGIN)
