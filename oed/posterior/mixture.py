"""A defensive mixture of truncated Gaussians for each posterior: drawing, and its density.

Each mode has a Gaussian and a wider copy, and a fixed share goes to the prior, which bounds the
weights. A Gaussian is drawn one coordinate at a time, widest first, each truncated to the
prior's support given those before it (Genz, 1992), so every draw is a valid theta.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, compiled
from oed.posterior.modes import Modes
from oed.sampling.normal import cdf, quantile

#: Shares are multiples of 1/16, so that each half of 32 Sobol' points splits exactly.
PRIOR_SHARE = 1 / 16
_WIDE_SHARE = 2 / 16
_MAIN_SHARE = 1 - PRIOR_SHARE - _WIDE_SHARE
_WIDE_SCALE = 2.0

#: Modes with less than this share of the heaviest one's mass are dropped.
_TRIFLING_MASS = 1e-6

#: Deviations beyond which a bound has no effect, and beyond which a mean is pulled in.
_FAR = 8.0

#: A density this many nats below the prior's is lost in rounding. Truncation raises a Gaussian by
#: less than as many along each axis.
_NEGLIGIBLE = 40.0


class Mixtures(NamedTuple):
    """The Gaussians of outer point n are rows ``first[n]`` to ``first[n + 1]`` of the rest.

    `factor` is the Cholesky factor of the covariance with its coordinates in `order`.
    """

    first: Array
    share: Array
    mean: Array
    factor: Array
    order: Array


def build_mixtures(modes: Modes, count: int) -> Mixtures:
    """Weigh the modes of `count` outer points by their mass, without repeats and trifles."""
    log_mass = modes.log_height - np.linalg.slogdet(modes.precision)[1] / 2
    ranking = np.lexsort((-log_mass, modes.owner))
    owner, mean, precision, _ = (part[ranking] for part in modes)
    leader = np.searchsorted(owner, owner)
    mass = np.exp(log_mass[ranking] - log_mass[ranking][leader])
    kept = np.ones(len(mean), bool)
    _strike_repeats(leader, mean, precision, kept)
    kept &= mass > _TRIFLING_MASS

    owner, mass = owner[kept], mass[kept]
    covariance = np.linalg.inv(precision[kept])
    factor, order = np.zeros(covariance.shape), np.empty(covariance.shape[:2], np.int64)
    _pivoted_cholesky(covariance, np.empty(mean.shape[1]), factor, order)
    share = mass / np.bincount(owner, mass)[owner]
    return Mixtures(np.searchsorted(owner, np.arange(count + 1)), share, mean[kept], factor, order)


@compiled
def _strike_repeats(leader: Array, mean: Array, precision: Array, distinct: Array) -> None:
    """Unmark the modes that are within a deviation of a heavier one of the same owner."""
    for mode in range(len(mean)):
        for other in range(leader[mode], mode):
            square = 0.0
            for i in range(mean.shape[1]):
                for j in range(mean.shape[1]):
                    offsets = (mean[mode, i] - mean[other, i]) * (mean[mode, j] - mean[other, j])
                    square += precision[other, i, j] * offsets
            if distinct[other] and square < 1.0:
                distinct[mode] = False


@compiled
def _pivoted_cholesky(covariances: Array, left: Array, factors: Array, orders: Array) -> None:
    count, dimension = orders.shape
    for mode in range(count):
        covariance, factor, order = covariances[mode], factors[mode], orders[mode]
        for i in range(dimension):
            order[i], left[i] = i, covariance[i, i]
        for j in range(dimension):
            widest = j
            for i in range(j + 1, dimension):
                widest = i if left[i] > left[widest] else widest
            order[j], order[widest] = order[widest], order[j]
            left[j], left[widest] = left[widest], left[j]
            for k in range(j):
                factor[j, k], factor[widest, k] = factor[widest, k], factor[j, k]
            floor = 1e-15 * abs(covariance[order[j], order[j]]) + 1e-30
            factor[j, j] = math.sqrt(max(left[j], floor))
            for i in range(j + 1, dimension):
                entry = covariance[order[i], order[j]]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                factor[i, j] = entry / factor[j, j]
                left[i] -= factor[i, j] ** 2


@compiled
def _pull_in(centre: float, sd: float, bound: float) -> float:
    reach = bound + _FAR * sd
    return min(max(centre, -reach), reach)


@compiled
def _interval(centre: float, sd: float, bound: float) -> tuple[float, float, float]:
    """Return the centre, pulled within reach, the mass of the far tail, and the mass inside."""
    centre = _pull_in(centre, sd, bound)
    near, far = (bound - abs(centre)) / sd, (bound + abs(centre)) / sd
    tail = cdf(-far) if far < _FAR else 0.0
    return centre, tail, (cdf(near) if near < _FAR else 1.0) - tail


def draw(mixtures: Mixtures, bound: Array, u: Array, x: Array) -> None:
    """Overwrite prior draws `x`, shape (n, m, d), where ``u[..., 0]`` picks a Gaussian."""
    _draw(*mixtures, bound, u, np.empty(len(bound)), x)


@compiled
def _draw(
    first: Array,
    share: Array,
    mean: Array,
    factor: Array,
    order: Array,
    bound: Array,
    u: Array,
    scores: Array,
    x: Array,
) -> None:
    for n in range(x.shape[0]):
        for m in range(x.shape[1]):
            choice, scale = u[n, m, 0] / _MAIN_SHARE, 1.0
            if choice >= 1.0:
                choice, scale = (u[n, m, 0] - _MAIN_SHARE) / _WIDE_SHARE, _WIDE_SCALE
            if choice >= 1.0:
                continue
            mode = first[n]
            while mode < first[n + 1] - 1 and choice >= share[mode]:
                choice -= share[mode]
                mode += 1
            for j in range(len(bound)):
                axis = order[mode, j]
                expected = mean[mode, axis]
                for k in range(j):
                    expected += factor[mode, j, k] * scores[k]
                sd = scale * factor[mode, j, j]
                centre, tail, inside = _interval(expected, sd, bound[axis])
                # Counting from the far tail keeps small probabilities accurate.
                offset = sd * quantile(min(tail + inside * u[n, m, 1 + j], 1 - 1e-16))
                value = centre + offset if centre >= 0 else centre - offset
                x[n, m, axis] = min(max(value, -bound[axis]), bound[axis])
                scores[j] = (x[n, m, axis] - expected) / factor[mode, j, j]


def density(mixtures: Mixtures, bound: Array, x: Array, log_unit: Array) -> Array:
    """Return the density of the Gaussian part at `x`, divided by ``exp(log_unit)``."""
    total = np.zeros(x.shape[:2])
    _add_density(*mixtures, bound, x, log_unit, np.empty((2, len(bound))), total)
    return total


@compiled
def _add_density(
    first: Array,
    share: Array,
    mean: Array,
    factor: Array,
    order: Array,
    bound: Array,
    x: Array,
    log_unit: Array,
    scratch: Array,
    total: Array,
) -> None:
    scores, centres = scratch[0], scratch[1]
    negligible = -_NEGLIGIBLE * (1 + len(bound))
    for n in range(x.shape[0]):
        for mode in range(first[n], first[n + 1]):
            root, axes = factor[mode], order[mode]
            log_peak = math.log(share[mode])
            for j in range(len(bound)):
                log_peak -= math.log(root[j, j] * math.sqrt(2 * math.pi))
            for m in range(x.shape[1]):
                plain, is_cut = 0.0, False
                for j in range(len(bound)):
                    expected = mean[mode, axes[j]]
                    for k in range(j):
                        expected += root[j, k] * scores[k]
                    centres[j], scores[j] = expected, (x[n, m, axes[j]] - expected) / root[j, j]
                    plain += scores[j] ** 2
                    is_cut |= abs(expected) + _WIDE_SCALE * _FAR * root[j, j] > bound[axes[j]]
                for scale, part in ((1.0, _MAIN_SHARE), (_WIDE_SCALE, _WIDE_SHARE)):
                    square = 0.0 if is_cut else plain / scale**2
                    for j in range(len(bound) * is_cut):
                        sd = scale * root[j, j]
                        centre = _pull_in(centres[j], sd, bound[axes[j]])
                        square += ((x[n, m, axes[j]] - centre) / sd) ** 2
                    exponent = log_peak - square / 2 - log_unit[n, m]
                    exponent -= len(bound) * math.log(scale)
                    if exponent > (negligible if is_cut else -_NEGLIGIBLE):
                        mass = 1.0
                        for j in range(len(bound) * is_cut):
                            inside = _interval(centres[j], scale * root[j, j], bound[axes[j]])[2]
                            mass = max(mass * inside, 1e-250)
                        total[n, m] += min(part * math.exp(min(exponent, 600.0)) / mass, 1e290)
