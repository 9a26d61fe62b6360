"""What a finite chain cannot tell: how many independent draws it is worth, and our misfit to it."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from oed.arrays import Array

#: The density at a draw is read from the distance to this neighbour, among at most so many draws.
#: In more than a few dimensions, neighbours are slow to find, and fewer are used.
_NEIGHBOUR, _MOST, _FEWER, _FEW_DIMENSIONS = 5, 2**15, 2**12, 5

#: Under a perfect fit, the estimate from n draws has about this deviation, over the root of n.
_NOISE = 0.6

#: Neighbours blur what is finer than their distance, and so understate a misfit.
_BLURRED = 2.0


def autocorrelation_time(series: Array) -> float:
    """Return the longest integrated time of the columns, by Geyer's initial positive sequence."""
    count, longest = len(series), 1.0
    for column in series.T:
        spectrum = abs(np.fft.rfft(column - column.mean(), 2 * count)) ** 2
        covariances = np.fft.irfft(spectrum)[: count - count % 2]
        pairs = covariances.reshape(-1, 2).sum(axis=1) / max(covariances[0], 1e-300)
        positive = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
        longest = max(longest, 2 * float(np.minimum.accumulate(positive).sum()) - 1)
    return longest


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
