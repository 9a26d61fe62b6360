"""How far a posterior is left open by a prior that is known only through draws.

The logarithm of the density that is fitted to n draws is off by some function of theta, whose
coefficient on each orthonormal feature has a variance of 1 / n, or more if the density misses their
shape. The delta method carries that to the posterior. The features are the quadratics in the normal
scores, or else bumps along each parameter, which show how little the draws say where they are few.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.inference.discrepancy import Discrepancy
from oed.inference.moments import Moments, quantiles, resample
from oed.inference.target import Scores
from oed.problem.prior import Block
from oed.problem.samples import Samples

_DRAWS = 4096

#: A fitted density is smoother than the true one, which these variances do not show.
_MARGIN = 1.3

#: Bumps along a parameter, and the share of the draws beyond the outermost at each end.
_BUMPS, _END = 8, 0.002


def chain_error(
    blocks: Sequence[Block], scores: Scores, moments: Moments, confidence: float
) -> tuple[Discrepancy, str] | None:
    """Return the effect of all `Samples` among the prior's `blocks` and its remedy, if any are."""
    ends = np.cumsum([block.count for block in blocks])
    chains = [(one, end) for one, end in zip(blocks, ends, strict=True) if isinstance(one, Samples)]
    if not chains:
        return None
    rows = resample(moments.weights, _DRAWS, 0)
    standard = (moments.theta[rows] - moments.mean) / np.maximum(moments.sd, 1e-300)
    figures = np.hstack([standard, standard**2 / 2])
    figures = np.column_stack([np.ones(_DRAWS), figures - figures.mean(axis=0)]) / _DRAWS
    origin = np.zeros((1, scores.dimension))
    moves = scores.theta(np.eye(scores.dimension)) != scores.theta(origin)
    variances = np.zeros(figures.shape[1])
    for chain, end in chains:
        z = moments.drawn.z[rows][:, moves[:, end - chain.count : end].any(axis=1)]
        free = chain.count * (chain.count + 3) / 2
        quadratic = np.array([_on_quadratics(z, figure) for figure in figures.T])
        columns = zip(chain.points.T, moments.theta[rows, end - chain.count : end].T, strict=True)
        local = sum(_on_bumps(drawn, chain.weights, own, figures) for drawn, own in columns)
        variances += np.maximum(
            quadratic * max(1 / chain.effective, chain.misfit / free),
            local * max(1 / chain.effective, chain.misfit / (free + _BUMPS * chain.count)),
        )
    effective = min(chain.effective for chain, _ in chains)
    errors = special.stdtrit(effective - 1, (1 + confidence) / 2) * _MARGIN * np.sqrt(variances)
    mean, sd = errors[1:].reshape(2, -1)
    return Discrepancy(math.inf, float(errors[0]), mean, sd), (
        f"the prior's samples are worth {effective:.0f} independent draws, which leaves the means "
        f"open by {mean.max():.2g} deviations and the log evidence by {errors[0]:.2g}; draw more, "
        "or loosen tol"
    )


def chain_density_error(
    blocks: Sequence[Block], scores: Scores, moments: Moments, confidence: float
) -> float:
    """Return the norm of the density's relative error, as far as it moves a mean and an sd."""
    if not (found := chain_error(blocks, scores, moments, confidence)):
        return 0.0
    return math.hypot(found[0].mean.max(), math.sqrt(2) * found[0].sd.max())


def _on_quadratics(z: Array, figure: Array) -> float:
    """Return the sum of the squared sums of `figure` times each Hermite polynomial."""
    second = (z.T * figure) @ z - figure.sum() * np.eye(z.shape[1])
    return float(np.sum((figure @ z) ** 2) + np.sum(second**2) / 2)


def _on_bumps(drawn: Array, weights: Array, values: Array, figures: Array) -> Array:
    """Return the same for bumps that are made orthonormal on one column of the chain."""
    centres = np.linspace(*quantiles(drawn[:, None], weights, [_END, 1 - _END])[0], _BUMPS)
    before, after = (
        np.exp(-(((x[:, None] - centres) / (centres[1] - centres[0])) ** 2) / 2)
        for x in (drawn, values)
    )
    gram = np.cov(before.T, aweights=weights)
    sums = (after - weights @ before).T @ figures
    return np.sum(sums * np.linalg.solve(gram + 1e-9 * np.eye(_BUMPS), sums), axis=0)
