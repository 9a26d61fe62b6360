"""The posterior's moments and evidence, from replicates of importance sampling."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.inference import importance
from oed.inference.approximation import Approximation
from oed.inference.importance import Draws, effective_size
from oed.run import Run
from oed.sampling.points import child_keys, root_key, sobol

#: Points per replicate at first, and for each component; and the most numbers in all of them.
_FIRST, _FIRST_EACH, _MOST_ENTRIES = 128, 4, 2**24

#: Draws that the sample should be worth, for its quantiles: if they are cheap, and if dear.
_WORTH = (16_000, 1_000)

#: A posterior that is not Gaussian gets this many times as many, to meet what its mixture misses.
_IRREGULAR = 4

#: No draw may carry more than this share of the tolerance, or the replicates' spread is no guide.
_HEAVIEST = 0.5


class Moments(NamedTuple):
    """Weighted draws, what they give, and bounds on its sampling errors.

    Attributes
    ----------
    obstacle : str or None
        Why those are not within their goals.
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
    proposal = importance.defended(core, with_prior=not approximation.patches)
    keys = child_keys(root_key(settings.seed, "posterior"), 0, settings.replicates)
    dimension, scores = core.mean.shape[1], approximation.scores
    worth = _WORTH[approximation.target.expensive and not approximation.patches]
    worth *= 1 if approximation.adapted.is_laplace else _IRREGULAR
    size = max(_FIRST, next_power_of_two(_FIRST_EACH * len(core.share)))
    while size > 2 and likelihood.limit(size * settings.replicates):
        size //= 2
    parts: list[tuple[Array, ...]] = []
    done = 0
    while True:
        # Point by point and then replicate by replicate, so that later parts only append.
        u = sobol(keys, done, size, dimension + 1).transpose(1, 0, 2).reshape(-1, dimension + 1)
        new = importance.draw(likelihood, proposal, u)
        parts.append((*new, scores.theta(new.z)))
        *columns, theta = map(np.concatenate, zip(*parts, strict=True))
        moments = _summarize(Draws(*columns), theta, run)
        is_met = (
            np.all(moments.mean_error <= mean_goal * moments.sd)
            and moments.evidence_error <= evidence_goal
        )
        is_even = moments.weights.max() <= _HEAVIEST * max(evidence_goal, mean_goal / 2)
        if is_met and is_even and effective_size(moments.weights) >= worth:
            return moments
        limit = likelihood.limit(len(theta))
        if limit or 2 * (theta.size + moments.drawn.z.size + len(theta)) > _MOST_ENTRIES:
            if is_met and is_even:
                return moments
            cause = "the sampling error dominates"
            if not is_even:
                cause = "a few draws carry the weight, so the posterior's shape is not resolved"
                infinite = np.full_like(moments.sd, np.inf)
                moments = moments._replace(
                    mean_error=infinite, sd_error=infinite, evidence_error=math.inf
                )
            remedy = f"{limit.explain()}: raise it" if limit else "no more draws fit in memory"
            return moments._replace(obstacle=f"{cause}; {remedy}, or loosen tol")
        done, size = size, 2 * size


def _summarize(drawn: Draws, theta: Array, run: Run) -> Moments:
    weights, replicates = drawn.weights(), run.settings.replicates
    # Measuring from a draw keeps a parameter that is certain, or nearly so, free of rounding.
    origin = theta[np.argmax(weights)]
    offsets = np.where(weights[:, None] > 0, theta - origin, 0.0)
    shift = weights @ offsets
    offsets -= shift
    variance = weights @ offsets**2

    def errors(values: Array) -> Array:
        """Bound the error of a weighted mean, from what each replicate adds to first order."""
        terms = (weights[:, None] * values).reshape(-1, replicates, values.shape[1])
        return np.array([run.interval(replicates * one) for one in terms.sum(axis=0).T])

    sd = np.sqrt(variance)
    sd_error = errors(offsets**2 - variance) / np.maximum(2 * sd, 1e-300)
    share = float(errors(np.ones((len(theta), 1)))[0])
    evidence_error = -math.log1p(-share) if share < 1 else math.inf
    return Moments(
        drawn, theta, weights, origin + shift, sd, errors(offsets), sd_error, evidence_error
    )


def quantiles(values: Array, weights: Array, shares: list[float]) -> Array:
    """Return, for each column of `values`, those below which these shares of the weight lie."""
    rows = []
    for column in values.T:
        order = np.argsort(column, kind="stable")
        rows.append(column[order[np.searchsorted(np.cumsum(weights[order])[:-1], shares)]])
    return np.array(rows)


def resample(weights: Array, count: int, seed: int) -> Array:
    """Return `count` indices in random order, each about as often as its weight says."""
    random = np.random.default_rng(root_key(seed, "resample"))
    marks = (np.arange(count) + random.random()) / count
    # Replicates take turns in the rows, and even steps along those could keep meeting the same one.
    order = random.permutation(len(weights))
    return random.permutation(order[np.searchsorted(np.cumsum(weights[order])[:-1], marks)])
