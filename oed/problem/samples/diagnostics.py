"""The autocorrelation time of a chain, and the misfit of the density that stands for it."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping

import numpy as np
from scipy import special

from oed.arrays import Array

#: What samplers call the columns that number the chains, and the draws within each.
CHAIN_NAME = re.compile(r"(?i)\.?(chain|walker)(__)?")
DRAW_NAME = re.compile(r"(?i)\.?(draw|iter(ation)?|step)(__)?")

#: An autocorrelation of this many standard errors is real; and the most lags that are tried.
_SIGNIFICANT, _MOST_LAGS = 6.0, 4

#: Numbers of batches, each with the factor that their estimate exceeds by chance once in 10^5.
_BATCHES = (128, 1.7), (32, 2.5), (8, 5.0)

#: The density at a draw is read from the distance to this neighbour, among at most so many draws.
#: In more than a few dimensions, neighbours are slow to find, and fewer are used.
_NEIGHBOUR, _MOST, _FEWER, _FEW_DIMENSIONS = 5, 2**15, 2**12, 5

#: Under a perfect fit, the estimate from n draws has about this deviation, over the root of n.
_NOISE = 0.6

#: Neighbours blur what is finer than their distance, and so understate a misfit.
_BLURRED = 2.0


def sampler_order(columns: Mapping[str, Array]) -> Array | slice:
    """Return the rows walker by walker, as far as a sampler's own `columns` tell that."""
    chains, draws = (
        [values for name, values in columns.items() if pattern.fullmatch(name)]
        for pattern in (CHAIN_NAME, DRAW_NAME)
    )
    if chains or (draws and len(np.unique(draws[0])) == len(draws[0])):
        return np.lexsort([*draws, *chains])
    return slice(None)


def arrange(points: Array) -> tuple[Array, float]:
    """Return the rows walker by walker, and their longest integrated autocorrelation time.

    An ensemble that was flattened step by step has its largest autocorrelation at the lag that is
    the number of its walkers.
    """
    count, rows = len(points), np.arange(len(points))
    ranks = special.ndtri((points.argsort(axis=0).argsort(axis=0) + 0.5) / count)
    series = [*ranks.T, *ranks.T**2]
    time, lags = 1.0, set()
    for column in series:
        correlations = _autocorrelations(column)
        time = max(time, _integrated_time(correlations))
        lag = 1 + int(np.argmax(correlations[1 : count // 2 + 1]))
        if lag > 1 and correlations[lag] > _SIGNIFICANT / math.sqrt(count):
            # Walkers that barely move are as much alike after two steps as after one.
            divisors = 1 + np.flatnonzero(lag % np.arange(1, lag + 1) == 0)
            lags.add(int(divisors[correlations[divisors] > correlations[lag] / 2][0]))
    for lag in sorted(lags - {1})[:_MOST_LAGS]:
        order = np.argsort(np.arange(count) % lag, kind="stable")
        longer = max(_integrated_time(_autocorrelations(one[order])) for one in series)
        if longer > time:
            rows, time = order, longer
    # Batch means need no period, and so see an ensemble from which some rows have been removed.
    least = time
    for (batches, chance_factor), one in itertools.product(_BATCHES, series):
        if size := count // batches:
            means = one[: batches * size].reshape(batches, size).mean(axis=1)
            if (longer := size * means.var(ddof=1) / one.var()) > chance_factor * least:
                time = max(time, longer * max(_integrated_time(_autocorrelations(means)), 1))
    return rows, time


def _autocorrelations(column: Array) -> Array:
    spectrum = abs(np.fft.rfft(column - column.mean(), 2 * len(column))) ** 2
    covariances = np.fft.irfft(spectrum)[: len(column) - len(column) % 2]
    return covariances / max(covariances[0], 1e-300)


def _integrated_time(correlations: Array) -> float:
    """Return Geyer's (1992) initial monotone sequence estimate."""
    pairs = correlations.reshape(-1, 2).sum(axis=1)
    positive = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    return 2 * float(np.minimum.accumulate(positive).sum()) - 1


def thin(weights: Array, count: int) -> tuple[Array, Array]:
    """Return up to `count` rows, evenly spread by weight, and the share that each stands for."""
    rows = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
    rows, repeats = np.unique(rows.clip(max=len(weights) - 1), return_counts=True)
    return rows, repeats / count


def misfit(scores: Array, weights: Array, independent: float, may_be_exact: bool) -> float:
    """Bound the divergence of these draws from the standard normal, if they show any.

    The estimate is Kozachenko and Leonenko's, less the same for true normal draws. If the fit
    `may_be_exact`, an estimate within its noise is taken for zero.
    """
    dimension = scores.shape[1]
    most = _MOST if dimension <= _FEW_DIMENSIONS else _FEWER
    # A draw can be taken only once, so the heavy ones limit how many are taken.
    most = min(most, max(1 / np.quantile(weights, 0.99), 1 / (weights @ weights) / 4))
    points = np.unique(scores[thin(weights, int(min(independent, most)))[0]], axis=0)
    normal = np.random.default_rng(0).normal(size=(2, *points.shape))
    excess = _crowding(points) - np.mean([_crowding(draws) for draws in normal])
    return _BLURRED * max(float(excess) - may_be_exact * 2 * _NOISE / math.sqrt(len(points)), 0.0)


def _crowding(scores: Array) -> float:
    """Return minus the entropy in the unit cube, up to a constant. Its faces are joined."""
    from scipy import spatial  # Slow to import.

    u = special.ndtr(scores).clip(0, 1 - 1e-16)
    distances = spatial.KDTree(u, boxsize=1).query(u, [_NEIGHBOUR + 1])[0]
    return float(-u.shape[1] * np.log(distances + 1e-300).mean())
