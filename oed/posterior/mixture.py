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
from oed.sampling.normal import ROUGH_REACH, quantile, rough_cdf

#: Shares are multiples of 1/16, so that each half of 32 Sobol' points splits exactly.
PRIOR_SHARE = 1 / 16
_WIDE_SHARE = 2 / 16
_MAIN_SHARE = 1 - PRIOR_SHARE - _WIDE_SHARE
_WIDE_SCALE = 2.0
_MAIN, _WIDE, _PRIOR = range(3)

#: Modes with less than this share of the heaviest one's mass are dropped.
_TRIFLING_MASS = 1e-6

#: Deviations beyond which a bound has no effect, and beyond which a mean is pulled in.
_FAR = ROUGH_REACH

# A polynomial through Chebyshev points gives 2^x on [-1/2, 1/2] to a relative 1e-10.
_NODES = np.polynomial.chebyshev.chebpts1(8) / 2
_POWER_OF_TWO, _LOG2_E = tuple(np.polyfit(_NODES, 2**_NODES, 7)), 1 / math.log(2)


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
def _interval(centre: float, sd: float, bound: float) -> tuple[float, float, float]:
    """Return the centre, pulled within reach, the mass of the far tail, and the mass inside.

    The masses need not be exact, since the draws and their density rest on the same ones.
    """
    reach = bound + _FAR * sd
    centre = min(max(centre, -reach), reach)
    near, far = (bound - abs(centre)) / sd, (bound + abs(centre)) / sd
    tail = rough_cdf(-far) if far < _FAR else 0.0
    return centre, tail, (rough_cdf(near) if near < _FAR else 1.0) - tail


def draw(mixtures: Mixtures, bound: Array, u: Array, x: Array) -> None:
    """Overwrite prior draws `x`, shape (n, m, d), where ``u[..., 0]`` picks a Gaussian."""
    _draw(*mixtures, bound, u, np.empty((2, x.shape[1]), np.int64), np.empty(x.shape[1:]), x)


@compiled
def _draw(
    first: Array,
    share: Array,
    mean: Array,
    factor: Array,
    order: Array,
    bound: Array,
    u: Array,
    picks: Array,
    scores: Array,
    x: Array,
) -> None:
    modes, parts = picks[0], picks[1]
    for n in range(x.shape[0]):
        for m in range(x.shape[1]):
            choice, parts[m] = u[n, m, 0] / _MAIN_SHARE, _MAIN
            if choice >= 1.0:
                choice = (u[n, m, 0] - _MAIN_SHARE) / _WIDE_SHARE
                parts[m] = _WIDE if choice < 1.0 else _PRIOR
            mode = first[n]
            while mode < first[n + 1] - 1 and choice >= share[mode]:
                choice -= share[mode]
                mode += 1
            modes[m] = mode
        # Each coordinate waits for the one before, but the processor overlaps different points.
        for j in range(len(bound)):
            for m in range(x.shape[1]):
                if parts[m] == _PRIOR:
                    continue
                mode = np.uint64(modes[m])
                axis = np.uint64(order[mode, j])
                expected = mean[mode, axis]
                for k in range(j):
                    expected += factor[mode, j, k] * scores[m, k]
                sd = factor[mode, j, j] * (_WIDE_SCALE if parts[m] == _WIDE else 1.0)
                centre, tail, inside = _interval(expected, sd, bound[axis])
                # Counting from the far tail keeps small probabilities accurate.
                offset = sd * quantile(min(tail + inside * u[n, m, 1 + j], 1 - 1e-16))
                value = centre + offset if centre >= 0 else centre - offset
                x[n, m, axis] = value = min(max(value, -bound[axis]), bound[axis])
                scores[m, j] = (value - expected) / factor[mode, j, j]


def density(mixtures: Mixtures, bound: Array, x: Array, log_unit: Array) -> Array:
    """Return the density of the Gaussian part at `x`, divided by ``exp(log_unit)``."""
    total, scratch = np.zeros(x.shape[:2]), np.empty((len(bound) + 5, x.shape[1]))
    _add_density(*mixtures, bound, x, log_unit, scratch, total)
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
    # The squared distances and the masses have a row for the main copy, and one for the wide.
    expected, squares, masses, scores = scratch[0], scratch[1:3], scratch[3:5], scratch[5:]
    count = x.shape[1]
    for n in range(x.shape[0]):
        for mode in range(first[n], first[n + 1]):
            log_peak = math.log(share[mode])
            for m in range(count):
                squares[0, m] = squares[1, m] = 0.0
                masses[0, m] = masses[1, m] = 1.0
            for j in range(len(bound)):
                axis, root = np.uint64(order[mode, j]), factor[mode, j, j]
                log_peak -= math.log(root * math.sqrt(2 * math.pi))
                for m in range(count):
                    expected[m] = mean[mode, axis]
                for k in range(j):
                    slope = factor[mode, j, k]
                    for m in range(count):
                        expected[m] += slope * scores[k, m]
                edge, near_edge = bound[axis], 0
                for m in range(count):
                    scores[j, m] = (x[n, m, axis] - expected[m]) / root
                    near_edge += abs(expected[m]) + _FAR * _WIDE_SCALE * root > edge
                for part in range(2):
                    scale = _WIDE_SCALE if part == _WIDE else 1.0
                    if not near_edge:
                        for m in range(count):
                            squares[part, m] += (scores[j, m] / scale) ** 2
                        continue
                    sd = root * scale
                    for m in range(count):
                        centre, _, inside = _interval(expected[m], sd, edge)
                        squares[part, m] += ((x[n, m, axis] - centre) / sd) ** 2
                        masses[part, m] = max(masses[part, m] * inside, 1e-250)
            for part in range(2):
                weight = _WIDE_SHARE if part == _WIDE else _MAIN_SHARE
                peak = log_peak - part * len(bound) * math.log(_WIDE_SCALE)
                for m in range(count):
                    term = _exp(peak - squares[part, m] / 2 - log_unit[n, m])
                    total[n, m] += min(weight * term / masses[part, m], 1e290)


@compiled
def _exp(x: float) -> float:
    """Return exp(x), clipped to far inside the range of floats, in a form that vectorizes."""
    scaled = min(max(x, -650.0), 600.0) * _LOG2_E
    whole = np.rint(scaled)
    fraction, value = scaled - whole, _POWER_OF_TWO[0]
    for coefficient in _POWER_OF_TWO[1:]:
        value = value * fraction + coefficient
    return float(value * np.int64((np.int64(whole) + 1023) << 52).view(np.float64))
