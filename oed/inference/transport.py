"""Standard normal coordinates for a posterior, with the exact ratio of its density to theirs."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from oed.arrays import Array, next_power_of_two
from oed.inference import importance
from oed.inference.approximation import Approximation
from oed.inference.importance import UNSAMPLED
from oed.inference.moments import sample_moments
from oed.inference.target import log_prior
from oed.problem.prior import MAX_SCORE, Chart, DensityRatio, Prior
from oed.problem.samples.mixture import Mixture
from oed.run import Run
from oed.sampling.points import child_keys, root_key, sobol

#: The draws that choose the coordinates give the means and the evidence this well.
_ROUGH = 0.05

#: One Gaussian keeps the model as smooth as it was. It serves if the ratio has at most this mean
#: square under the posterior.
_NEARLY_GAUSSIAN = 2.0

#: What a unit of lost mass, and of error in the normalization, can change an EIG by.
_NATS_OF_LOST, _NATS_OF_NORMALIZATION = 12.0, 2.0

#: Shares of the tolerance: for lost mass, for the normalization, and for leaving out the ratio.
_LOST_SHARE, _NORMALIZATION_SHARE, _UNTILTED_SHARE = 0.03, 0.2, 1e-3

#: The work of the map for each axis of each component: of one Gaussian, and of a mixture.
_AXIS_WORK = (40, 300)

_FIRST_POINTS, _MOST_POINTS, _BATCH = 256, 2**17, 2**12


def as_prior(approximation: Approximation, run: Run, tol: float) -> Prior:
    """Return the posterior as a prior that serves an EIG to `tol`. Collective."""
    moments = sample_moments(approximation, run, _ROUGH, _ROUGH)
    drawn, weights = moments.drawn, moments.weights
    for mixture in _candidates(approximation.core, drawn.z, weights):
        log_ratios = drawn.log_ratios(mixture)
        x = mixture.transport(drawn.z, inverse=True)
        is_lost = (log_ratios > math.log(UNSAMPLED)) | np.any(abs(x) > MAX_SCORE, axis=1)
        lost = _NATS_OF_LOST * weights[is_lost].sum()
        ratios = np.exp(log_ratios.clip(max=math.log(UNSAMPLED)))
        if lost <= _LOST_SHARE * tol and weights @ ratios**2 <= _NEARLY_GAUSSIAN:
            break

    scores, likelihood = approximation.scores, approximation.likelihood
    stated, dimension = scores.prior, scores.dimension

    latest = [np.empty(0)] * 2

    def place(x: Array) -> Array:
        # The tilt and the model are mostly wanted at the same points, one after the other.
        points = x.reshape(-1, dimension)
        if not np.array_equal(points, latest[0]):
            latest[:] = points.copy(), mixture.transport(points)
        return latest[1].reshape(x.shape)

    def log_ratio(x: Array) -> Array:
        z = place(x.reshape(-1, dimension))
        log_posterior = likelihood(z).sum(axis=1) + log_prior(z) - drawn.log_evidence
        return np.reshape(log_posterior - importance.log_density(mixture, z), x.shape[:-1])

    chart = Chart(np.ones(dimension, bool), stated.n_interest, lambda x: scores.theta(place(x)))
    shape = approximation.discretization.shape + approximation.surrogate.shape
    cause = approximation.doubt(drawn, weights) or moments.obstacle
    if not cause and shape + lost + _spread(log_ratios, weights) <= _UNTILTED_SHARE * tol:
        return Prior([chart], stated.n_parameters, MAX_SCORE)

    work = likelihood.work + mixture.mean.size * (_AXIS_WORK[len(mixture.share) > 1] + dimension)
    goal = _NORMALIZATION_SHARE * tol / _NATS_OF_NORMALIZATION
    log_mean, error = _normalize(approximation, mixture, run, goal)
    remedy = cause or approximation.obstacle or "its shape is hard to follow; loosen tol"
    offset = log_mean - drawn.log_evidence
    ratio = DensityRatio(
        lambda x: log_ratio(x) - offset,
        work=work,
        evaluations=0 if approximation.patches else int(approximation.target.expensive),
        mean_square=float(weights @ ratios),
        log_error=shape,
        nats=math.inf if cause else lost + _NATS_OF_NORMALIZATION * error,
        remedy=f"the posterior that serves as the prior is not known well enough: {remedy}",
    )
    return Prior([chart], stated.n_parameters, MAX_SCORE, ratio)


def _candidates(core: Mixture, z: Array, weights: Array) -> Iterator[Mixture]:
    """Yield mixtures, those that make the smoothest coordinates first."""
    if len(core.share) == 1:
        yield core
    mean = weights @ z
    matched = Mixture(np.ones(1), mean[None], ((z - mean).T * weights @ (z - mean))[None])
    if np.linalg.cond(matched.covariance[0]) < 1e14:
        yield matched
        yield importance.widen(matched, 0.4)
    yield importance.skirted(core)


def _spread(log_ratios: Array, weights: Array) -> float:
    if not np.isfinite(log_ratios).all():
        return math.inf
    return math.sqrt(weights @ (log_ratios - weights @ log_ratios) ** 2)


def _normalize(
    approximation: Approximation, mixture: Mixture, run: Run, goal: float
) -> tuple[float, float]:
    """Return the log evidence, and a bound on its error."""
    replicates, likelihood = run.settings.replicates, approximation.likelihood
    keys = child_keys(root_key(run.settings.seed, "normalization"), 0, replicates)
    dimension, totals = mixture.mean.shape[1], np.full(replicates, -np.inf)
    proposal = importance.defended(mixture, with_prior=False)
    done, size = 0, max(_FIRST_POINTS, next_power_of_two(4 * len(mixture.share)))
    while True:
        for start in range(done, size, _BATCH):
            u = sobol(keys, start, min(start + _BATCH, size), dimension + 1)
            drawn = importance.draw(likelihood, proposal, u.reshape(-1, dimension + 1))
            sums = special.logsumexp(drawn.log_weights().reshape(replicates, -1), axis=1)
            totals = np.logaddexp(totals, sums)
        log_mean = float(special.logsumexp(totals)) - math.log(replicates * size)
        error = run.interval(np.exp(totals - log_mean) / size)
        if error <= goal or size >= _MOST_POINTS or likelihood.limit(replicates * size):
            return log_mean, error
        done, size = size, 2 * size
