"""How far a posterior is left open by a prior that is known only through draws.

The logarithm of the density that is fitted to them is off by some function of the normal scores.
From n draws, its coefficient on each Hermite polynomial has a variance of 1 / n. The delta method
carries those of the first two degrees to the posterior, and what else the density has to fit, or
misses, counts as more variance of these.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from oed.inference.discrepancy import Discrepancy
from oed.inference.moments import Moments, resample
from oed.inference.target import Scores
from oed.problem.prior import Block
from oed.problem.samples import Samples

_DRAWS = 4096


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
        each = max(1 / chain.effective, 2 * chain.misfit / (chain.count * (chain.count + 3)))
        for index, figure in enumerate(figures.T):
            second = (z.T * figure) @ z - figure.sum() * np.eye(z.shape[1])
            variances[index] += each * (np.sum((figure @ z) ** 2) + np.sum(second**2) / 2)
    effective = min(chain.effective for chain, _ in chains)
    errors = special.stdtrit(effective - 1, (1 + confidence) / 2) * np.sqrt(variances)
    mean, sd = errors[1:].reshape(2, -1)
    return Discrepancy(math.inf, float(errors[0]), mean, sd), (
        f"the prior's samples are worth {effective:.0f} independent draws, which leaves the means "
        f"open by {mean.max():.2g} deviations and the log evidence by {errors[0]:.2g}; draw more, "
        "or loosen tol"
    )
