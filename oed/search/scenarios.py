"""Weighted draws of the parameters, and the quantiles of a function's values on them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.problem.parameters import Parameters
from oed.problem.prior import MAX_SCORE
from oed.problem.samples import Samples
from oed.run import Run
from oed.sampling.points import child_keys, root_key, sobol

REPLICATES = 16


class Scenarios(NamedTuple):
    """Parameters, one to a row, and their weights. Successive rows go to successive replicates."""

    theta: Array
    weights: Array


class ScenarioSource:
    """Scrambled Sobol' points of a prior. Creating one is collective, and so is `draw`.

    A chain's own draws are used, and not the density fitted to them, whose tails are a guess.
    That ends once data have updated the prior: the draws know nothing of those.
    """

    def __init__(self, parameters: Parameters, run: Run) -> None:
        self._prior, self._run = parameters.prepare(run, MAX_SCORE), run
        starts = np.cumsum([0, *(block.count for block in parameters.blocks)])
        blocks = zip(starts, parameters.blocks, strict=False)
        self._chains = [(start, one) for start, one in blocks if isinstance(one, Samples)]
        self._drawn = [] if parameters.measurements else self._chains

    def draw(self, start: int, stop: int, replicates: int = REPLICATES) -> Scenarios:
        """Return the points from `start` to `stop` of each replicate."""
        prior, ratio, chains = self._prior, self._prior.ratio, self._drawn
        keys = child_keys(root_key(self._run.settings.seed, "constraint"), 0, replicates)
        u = np.concatenate(sobol(keys, start, stop, len(chains) + prior.dimension).swapaxes(0, 1))
        x = prior.sample(u[:, len(chains) :])
        theta = prior.theta(x)
        for (column, chain), own in zip(chains, u.T, strict=False):
            rows = np.searchsorted(np.cumsum(chain.weights)[:-1], own)
            theta[:, column : column + chain.count] = chain.points[rows]
        if ratio:
            return Scenarios(theta, np.exp(self._run.team.on_root(lambda: ratio.log(x))))
        return Scenarios(theta, np.ones(len(x)))

    def uncertainty(self, share: float) -> float:
        """Bound the error that the prior itself leaves in this share of it.

        That of a chain is binomial, as in the distribution-free interval of a quantile; that of a
        posterior follows from the error in its density, by Cauchy and Schwarz. Data may lead to
        where a chain has few draws, which leaves more open than their number says.
        """
        sd, ratio = math.sqrt(share * (1 - share)), self._prior.ratio
        error = sd * ratio.log_error if ratio else 0.0
        if self._chains:
            count = min(chain.effective for _, chain in self._chains)
            score = special.stdtrit(count - 1, (1 + self._run.settings.confidence) / 2)
            error += sd * max(score / math.sqrt(count), self._prior.chain_error) + 0.5 / count
        return error


def share_error(run: Run, is_below: Array, weights: Array) -> float:
    """Bound the sampling error in the share of the scenarios that `is_below`."""
    below, total = (one.reshape(-1, REPLICATES).sum(0) for one in (weights * is_below, weights))
    # Replicates of a net can agree exactly, though each misplaces a point at the boundary.
    least = 2 * np.square(weights).sum() / max(weights.sum() ** 2, 1e-300)
    return max(run.interval(below / total.clip(1e-300)), float(least))


def quantiles(values: Array, weights: Array, shares: Any) -> list[float]:
    """Interpolate between the weighted values. Past the last of them, nothing is known."""
    values, weights = values[weights > 0], weights[weights > 0]
    if not len(values):
        return [math.inf] * len(shares)
    order = np.argsort(values)
    places = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return list(np.interp(shares, places, values[order], -math.inf, math.inf).tolist())
