"""The posterior of functions of the parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.inference.budget import SampledPosterior
from oed.inference.chains import chain_error
from oed.inference.discrepancy import Discrepancy
from oed.inference.moments import Moments, quantiles, summarize
from oed.problem.derived import Derived, evaluate
from oed.problem.prior import Block
from oed.run import Run


class Summary(NamedTuple):
    """The posterior of one derived quantity. Its figures are those of a `Posterior`."""

    mean: float
    sd: float
    interval: tuple[float, float]
    mean_error: float
    sd_error: float
    samples: Array


def summarize_derived(
    derived: Derived, blocks: Sequence[Block], sampled: SampledPosterior, rows: Array, run: Run
) -> dict[str, Summary]:
    """Describe the quantities, with these `rows` of the draws as their samples.

    `blocks` are those of the stated prior, for all runs that were measured.
    """
    if not (names := list(derived)):
        return {}
    approximation, moments, errors, _ = sampled
    theta, weights, confidence = moments.theta, moments.weights, run.settings.confidence
    values = np.where(weights[:, None] > 0, evaluate(derived, names, theta), 0.0)
    is_remote, own = approximation.is_remote(moments.drawn.z), slice(theta.shape[1], None)
    both = summarize(moments.drawn, np.hstack([theta, values]), is_remote, run)
    others = [one for source, one in errors.items() if source not in ("statistical", "prior")]
    shares = _propagate(others, both, theta.shape[1])
    if chains := chain_error(blocks, approximation.scores, both, confidence):
        shares += [chains[0].mean[own], chains[0].sd[own]]
    bounds = shares * both.sd[own].clip(1e-300) + [both.mean_error[own], both.sd_error[own]]
    if not math.isfinite(errors["statistical"].evidence):
        bounds[:] = math.inf
    intervals = quantiles(values, weights, [(1 - confidence) / 2, (1 + confidence) / 2])
    figures = both.mean[own].tolist(), both.sd[own].tolist(), map(tuple, intervals.tolist())
    return dict(zip(names, map(Summary, *figures, *bounds.tolist(), values[rows].T), strict=True))


def _propagate(errors: Sequence[Discrepancy], moments: Moments, count: int) -> Array:
    """Bound the errors of the means and deviations of the columns after the first `count`.

    They are in deviations. A mean moves as the regression on the parameters says, and the rest of
    it, like a deviation, by no more than the error in the shape.
    """
    root = np.sqrt(moments.weights[seen := moments.weights > 0])[:, None]
    standard = root * (moments.theta[seen] - moments.mean) / moments.sd.clip(1e-300)
    slopes = np.linalg.lstsq(standard[:, :count], standard[:, count:], rcond=None)[0]
    rest = np.linalg.norm(standard[:, count:] - standard[:, :count] @ slopes, axis=0)
    total = np.zeros((2, len(rest)))
    for one in errors:
        linear = (one.mean * np.ones(count)).clip(max=1e100) @ abs(slopes)
        total += [np.minimum(linear + one.shape * rest.clip(1e-9), one.shape), one.shape + 0 * rest]
    return total
