"""The posterior's moments and evidence, from replicates of importance sampling."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.inference import importance
from oed.inference.approximation import Approximation
from oed.inference.importance import Draws, effective_size
from oed.problem.samples.mixture import GaussianMixture
from oed.run import Run
from oed.sampling.points import child_keys, root_key, sobol

#: Points per replicate at first for each component, and the most numbers in all of them.
_FIRST_EACH, _MOST_ENTRIES = 4, 2**24

#: The effective sample size that quantiles need: if draws are cheap, and if they are expensive.
_EFFECTIVE_SIZE = (16_000, 1_000)

#: A posterior that is not Gaussian gets this many times as many, to meet what its mixture misses.
_IRREGULAR = 4

#: No draw may carry more than this share of the tolerance, or the replicates' spread is no guide.
_HEAVIEST = 0.5

#: A parameter of this kurtosis has a heavy tail. A share of the draws is then stretched along it.
_HEAVY, _STRETCHED_SHARE, _STRETCH = 10.0, 0.25, 5.0

#: A moment has no bound if the remote draws, and one in so many that are the outermost, give this
#: share of it. Its value then leaves out the last share of the posterior at either end.
_OUTERMOST, _UNSETTLED, _TRIMMED = 1024, 0.1, 1e-4


class Moments(NamedTuple):
    """Weighted draws, what they give, and bounds on its sampling errors.

    Attributes
    ----------
    mean_error, sd_error : array of shape (d_theta,)
        Infinite for a moment that the tails decide, as when it does not exist.
    obstacle : str or None
        Why the others are not within their goals. If the evidence has no bound, nothing has.
    """

    drawn: Draws
    theta: Array
    weights: Array
    mean: Array
    sd: Array
    mean_error: Array
    sd_error: Array
    evidence_error: float
    obstacle: str | None = None


def sample_moments(
    approximation: Approximation, run: Run, mean_goal: float, evidence_goal: float
) -> Moments:
    """Double the draws until the means, in deviations, and the evidence are as good as asked."""
    core, likelihood, settings = approximation.core, approximation.likelihood, run.settings
    proposal, dimension = importance.defended(core), likelihood.dimension
    keys = child_keys(root_key(settings.seed, "posterior"), 0, settings.replicates)
    wanted = _EFFECTIVE_SIZE[likelihood.expensive]
    wanted *= _IRREGULAR if approximation.levels.location.adapted else 1
    size = max(approximation.first_draws, next_power_of_two(_FIRST_EACH * len(core.share)))
    if not likelihood.expensive:
        size = max(size, next_power_of_two(_EFFECTIVE_SIZE[0] // settings.replicates))
    while size > 2 and likelihood.limit(size * settings.replicates):
        size //= 2
    parts: list[tuple[Array, ...]] = []
    done, may_stretch = 0, math.isfinite(mean_goal) and not likelihood.expensive
    while True:
        # Point by point and then replicate by replicate, so that later parts only append.
        u = sobol(keys, done, size, dimension + 1).transpose(1, 0, 2).reshape(-1, dimension + 1)
        new = approximation.draw(proposal, u)
        parts.append((*new, likelihood.scores.theta(new.z), approximation.is_remote(new.z)))
        *columns, theta, is_remote = map(np.concatenate, zip(*parts, strict=True))
        moments = summarize(Draws(*columns), theta, is_remote, run)
        if not parts[1:] and (doubt := approximation.doubt(moments.drawn, moments.weights)):
            return moments._replace(evidence_error=math.inf, obstacle=doubt)
        limit = likelihood.limit(len(theta))
        if may_stretch and not limit and (tails := _stretched(core, moments)):
            proposal = importance.join((1 - _STRETCHED_SHARE, proposal), (_STRETCHED_SHARE, tails))
            parts, done, may_stretch = [], 0, False
            continue
        errors = moments.mean_error / np.maximum(moments.sd, 1e-300)
        is_met = np.all((errors <= mean_goal) | np.isinf(errors))
        is_met &= moments.evidence_error <= evidence_goal
        is_even = moments.weights.max() <= _HEAVIEST * min(max(evidence_goal, mean_goal / 2), 0.05)
        if is_met and is_even and effective_size(moments.weights) >= wanted:
            return moments
        if limit or 2 * (theta.size + moments.drawn.z.size + len(theta)) > _MOST_ENTRIES:
            if is_met and is_even:
                return moments
            cause = "the sampling error dominates"
            if not is_even:
                cause = "a few draws carry the weight, so the posterior's shape is not resolved"
                moments = moments._replace(evidence_error=math.inf)
            remedy = f"{limit.explain()}: raise it" if limit else "no more draws fit in memory"
            return moments._replace(obstacle=f"{cause}; {remedy}, or loosen tol")
        done, size = size, 2 * size


def summarize(drawn: Draws, theta: Array, is_remote: Array, run: Run) -> Moments:
    """Return the moments of the columns of `theta`, with bounds on their sampling errors."""
    weights, replicates = drawn.weights(), run.settings.replicates

    def errors(values: Array) -> Array:
        """Bound the error of a weighted mean, from what each replicate adds to first order."""
        terms = (weights[:, None] * values).reshape(-1, replicates, values.shape[1])
        return np.array([run.interval(replicates * one) for one in terms.sum(axis=0).T])

    mean, offsets = _centred(theta, weights)
    # What the last draws give of a moment tells how much of it may lie beyond them.
    last = np.zeros(theta.shape, bool)
    count = len(theta) // _OUTERMOST + 1
    np.put_along_axis(last, np.argpartition(-abs(offsets), count, axis=0)[:count], True, axis=0)
    outer = weights[:, None] * (last | is_remote[:, None])
    tails = np.array([np.sum(outer * abs(offsets) ** power, axis=0) for power in (1, 2)])
    is_open = tails > _UNSETTLED * np.array([weights @ abs(offsets), weights @ offsets**2])
    is_open[1] |= is_open[0]
    mean_error = errors(offsets) + tails[0]
    if is_open.any():
        low, high = quantiles(theta, weights, [_TRIMMED, 1 - _TRIMMED]).T
        trimmed, offsets = _centred(np.where(is_open[1], theta.clip(low, high), theta), weights)
        mean = np.where(is_open[0], trimmed, mean)
    sd = np.sqrt(variance := weights @ offsets**2)
    sd_error = (errors(offsets**2 - variance) + tails[1]) / np.maximum(2 * sd, 1e-300)
    share = float(errors(np.ones((len(theta), 1)))[0] + weights[is_remote].sum())
    evidence_error = -math.log1p(-share) if share < 1 else math.inf
    mean_error, sd_error = np.where(is_open, np.inf, [mean_error, sd_error])
    return Moments(drawn, theta, weights, mean, sd, mean_error, sd_error, evidence_error)


def _centred(theta: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean, and the offsets from it of the draws that have weight."""
    # Measuring from a draw keeps a parameter that is certain, or nearly so, free of rounding.
    origin = theta[np.argmax(weights)]
    offsets = np.where(weights[:, None] > 0, theta - origin, 0.0).clip(-1e70, 1e70)
    shift = weights @ offsets
    return origin + shift, np.where(weights[:, None] > 0, offsets - shift, 0.0)


def _stretched(core: GaussianMixture, moments: Moments) -> GaussianMixture | None:
    """Return, for each parameter with a heavy tail, a Gaussian that reaches far along it."""
    weights, z = moments.weights, moments.drawn.z
    offsets = _centred(moments.theta, weights)[1]
    squares = offsets**2
    is_heavy = weights @ squares**2 > _HEAVY * (weights @ squares) ** 2
    whole, parts = importance.merge(core), []
    for column in moments.theta.T[is_heavy]:
        order = np.argsort(column, kind="stable")
        # The covariance with a rank, of unit variance, is a step of one deviation along it.
        ranks = math.sqrt(12) * (np.cumsum(weights[order]) - weights[order] / 2 - 0.5)
        step = _STRETCH * (weights[order] * ranks) @ z[order]
        parts.append((1.0, whole._replace(covariance=whole.covariance + np.outer(step, step))))
    return importance.join(*parts) if parts else None


def quantiles(values: Array, weights: Array, shares: list[float]) -> Array:
    """Return, for each column of `values`, those below which these shares of the weight lie."""
    rows = []
    for column in values.T:
        order = np.argsort(column, kind="stable")
        rows.append(column[order[np.searchsorted(np.cumsum(weights[order])[:-1], shares)]])
    return np.array(rows)


def resample(weights: Array, count: int, seed: int) -> Array:
    """Return `count` indices in random order, by systematic resampling."""
    random = np.random.default_rng(root_key(seed, "resample"))
    marks = (np.arange(count) + random.random()) / count
    # Replicates take turns in the rows, and even steps along those could keep meeting the same one.
    order = random.permutation(len(weights))
    return random.permutation(order[np.searchsorted(np.cumsum(weights[order])[:-1], marks)])
