"""Standard normal coordinates for a posterior, with the exact ratio of its density to theirs.

They are those of a Gaussian mixture, by the triangular map of Rosenblatt (1952).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from oed.arrays import Array
from oed.inference import importance
from oed.inference.approximation import Approximation
from oed.inference.chains import chain_density_error
from oed.inference.importance import UNSAMPLED
from oed.inference.moments import Moments, sample_moments
from oed.inference.target import log_prior
from oed.problem.prior import MAX_SCORE, Block, Chart, DensityRatio, Prior
from oed.problem.samples.mixture import GaussianMixture
from oed.run import Run

#: The draws that choose the coordinates give the evidence this well.
_ROUGH = 0.05

#: One Gaussian keeps the model as smooth as it was. It serves if the ratio has at most this mean
#: square under the posterior.
_NEARLY_GAUSSIAN = 2.0

#: So it does up to this one, for an expensive model with more coordinates than pieces can fit.
_BEARABLE, _FEW_COORDINATES = 25.0, 4

#: What a unit of lost mass, and of error in the normalization, can change an EIG by.
NATS_OF_LOST, NATS_OF_NORMALIZATION = 12.0, 2.0

#: Shares of the tolerance: for lost mass, for the normalization, and for leaving out the ratio.
_LOST_SHARE, NORMALIZATION_SHARE, _UNWEIGHTED_SHARE = 0.03, 0.2, 1e-3

#: The work of the map for each axis of each component: of one Gaussian, and of a mixture.
_AXIS_WORK = (40, 300)


class Transported(Approximation):
    """A posterior whose mixture covers all normal scores, and gives it coordinates as a prior."""

    def as_prior(
        self, blocks: Sequence[Block], run: Run, tol: float, leading: Sequence[int] | None
    ) -> Prior:
        """Return it in the smoothest coordinates that lose little of its mass."""
        moments, stated = sample_evidence(self, run, _ROUGH), self.scores.prior
        drawn, weights, dimension = moments.drawn, moments.weights, stated.dimension
        first = list(leading or range(stated.n_interest))
        order = first + sorted(set(range(dimension)) - set(first))
        must_fit = self.levels.target.expensive and dimension > _FEW_COORDINATES
        for mixture, most in _candidates(self.core, drawn.z, weights, must_fit):
            log_ratios, ordered = drawn.log_ratios(mixture), mixture.reordered(order)
            x = ordered.transport(drawn.z[:, order], inverse=True)
            is_lost = (log_ratios > math.log(UNSAMPLED)) | np.any(abs(x) > MAX_SCORE, axis=1)
            lost = NATS_OF_LOST * weights[is_lost].sum()
            ratios = np.exp(log_ratios.clip(max=math.log(UNSAMPLED)))
            if lost <= _LOST_SHARE * tol and weights @ ratios**2 <= most:
                break

        latest, back = [np.empty(0)] * 2, np.argsort(order)

        def place(x: Array) -> Array:
            # The ratio and the model are mostly wanted at the same points, one after the other.
            points = x.reshape(-1, dimension)
            if not np.array_equal(points, latest[0]):
                latest[:] = points.copy(), ordered.transport(points).take(back, axis=1)
            return latest[1].reshape(x.shape)

        theta = self.scores.theta
        chart = Chart(np.ones(dimension, bool), len(first), lambda x: theta(place(x)))
        shape = sum(error.shape for error in self.errors.values())
        by_chains = chain_density_error(blocks, self.scores, moments, run.settings.confidence)
        cause = moments.obstacle
        if not cause and shape + lost + _spread(log_ratios, weights) <= _UNWEIGHTED_SHARE * tol:
            return Prior([chart], stated.n_parameters, MAX_SCORE, chain_error=by_chains)

        goal = NORMALIZATION_SHARE * tol / NATS_OF_NORMALIZATION
        if not cause and moments.evidence_error > goal:
            moments = sample_evidence(self, run, goal)
        likelihood, log_evidence = self.likelihood, moments.drawn.log_evidence

        def log_ratio(x: Array) -> Array:
            z = place(x.reshape(-1, dimension))
            log_posterior = likelihood(z).sum(axis=1) + log_prior(z) - log_evidence
            return np.reshape(log_posterior - importance.log_density(mixture, z), x.shape[:-1])

        cause, axis_work = cause or self.exhausted, _AXIS_WORK[len(mixture.share) > 1] + dimension
        ratio = DensityRatio(
            log_ratio,
            work=likelihood.work + mixture.mean.size * axis_work,
            evaluations=likelihood.solves,
            mean_square=float(weights @ ratios),
            log_error=shape,
            nats=math.inf if cause else lost + NATS_OF_NORMALIZATION * moments.evidence_error,
            remedy=prior_remedy(cause or self.obstacle or moments.obstacle),
        )
        return Prior([chart], stated.n_parameters, MAX_SCORE, ratio, by_chains)


def sample_evidence(approximation: Approximation, run: Run, goal: float) -> Moments:
    """Return enough draws to give the log evidence within `goal`. Collective."""
    return approximation.sampled(lambda one: sample_moments(one, run, math.inf, goal))


def prior_remedy(cause: str | None) -> str:
    """Return what an estimate says if the error of its prior dominates."""
    cause = cause or "its shape is hard to follow; loosen tol"
    return f"the posterior that serves as the prior is not known well enough: {cause}"


def _candidates(
    core: GaussianMixture, z: Array, weights: Array, must_fit: bool
) -> Iterator[tuple[GaussianMixture, float]]:
    """Yield mixtures, the smoothest coordinates first, each with the mean square it may have."""
    if len(core.share) == 1:
        yield core, _NEARLY_GAUSSIAN
    mean = weights @ z
    matched = GaussianMixture(np.ones(1), mean[None], ((z - mean).T * weights @ (z - mean))[None])
    if np.linalg.cond(matched.covariance[0]) < 1e14:
        yield matched, _NEARLY_GAUSSIAN
        yield importance.widen(matched, 0.4), _NEARLY_GAUSSIAN
        for reach in (0.4, 0.8, 1.2) if must_fit else ():
            yield importance.widen(matched, reach), _BEARABLE
    yield importance.heavy_tailed(core), math.inf


def _spread(log_ratios: Array, weights: Array) -> float:
    if not np.isfinite(log_ratios).all():
        return math.inf
    return math.sqrt(weights @ (log_ratios - weights @ log_ratios) ** 2)
