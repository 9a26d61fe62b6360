"""The standard normal distribution, for compiled loops, which cannot call SciPy."""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array, compiled

# Acklam's rational approximations of the quantile, good to a relative 1.2e-9.
_CENTRE = (
    (-39.69683028665376, 220.9460984245205, -275.9285104469687, 138.3577518672690,
     -30.66479806614716, 2.506628277459239),
    (-54.47609879822406, 161.5858368580409, -155.6989798598866, 66.80131188771972,
     -13.28068155288572, 1.0),
)  # fmt: skip
_TAIL = (
    (-7.784894002430293e-3, -0.3223964580411365, -2.400758277161838, -2.549732539343734,
     4.374664141464968, 2.938163982698783),
    (0.0, 7.784695709041462e-3, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0),
)  # fmt: skip
_TAIL_MASS = 0.02425


#: `rough_cdf` reaches this far to either side, in so many cubic pieces to a unit.
ROUGH_REACH, _PIECES_PER_UNIT = 8.0, 64


def _hermite_pieces() -> Array:
    """Return the coefficients of cubics that meet the distribution function and its slope."""
    x = np.arange(2 * ROUGH_REACH * _PIECES_PER_UNIT + 2) / _PIECES_PER_UNIT - ROUGH_REACH
    value = np.array([math.erfc(-one / math.sqrt(2)) / 2 for one in x.tolist()])
    slope = np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi) / _PIECES_PER_UNIT
    rise, left, right = np.diff(value), slope[:-1], slope[1:]
    return np.column_stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


_PIECES = _hermite_pieces()


@compiled
def _rational(coefficients: tuple[tuple[float, ...], ...], x: float) -> float:
    a, b = coefficients
    numerator = ((((a[0] * x + a[1]) * x + a[2]) * x + a[3]) * x + a[4]) * x + a[5]
    return numerator / (((((b[0] * x + b[1]) * x + b[2]) * x + b[3]) * x + b[4]) * x + b[5])


@compiled
def cdf(x: float) -> float:
    """Return the probability below `x`."""
    return 0.5 * math.erfc(-x * math.sqrt(0.5))


@compiled
def rough_cdf(x: float) -> float:
    """Return `cdf` of `x`, clipped to `ROUGH_REACH`, to a relative 1e-6 and much faster."""
    inside = x if x > -ROUGH_REACH else -ROUGH_REACH  # NaN too, which must not leave the table.
    place = (min(inside, ROUGH_REACH) + ROUGH_REACH) * _PIECES_PER_UNIT
    row = np.uint64(place)
    t = place - row
    return float(
        _PIECES[row, 0] + t * (_PIECES[row, 1] + t * (_PIECES[row, 2] + t * _PIECES[row, 3]))
    )


@compiled
def quantile(p: float) -> float:
    """Return the point with probability `p` below it."""
    tail = min(p, 1.0 - p)
    if tail >= _TAIL_MASS:
        return (p - 0.5) * _rational(_CENTRE, (p - 0.5) ** 2)
    return math.copysign(_rational(_TAIL, math.sqrt(-2.0 * math.log(tail))), p - 0.5)


def normal_scores(u: Array, cut: float = math.inf) -> Array:
    """Map uniform numbers to standard normal ones, truncated to [-cut, cut]."""
    scores = np.empty_like(u, float)  # Walking in memory order saves a copy.
    if min(u.strides, default=0) <= 0:
        scores, u = np.empty(u.shape), np.ascontiguousarray(u)
    _write_quantiles(u.ravel("K"), mass_outside(cut) / 2, scores.ravel("K"))
    return scores


def mass_outside(cut: float) -> float:
    """Return the probability outside [-cut, cut]."""
    return math.erfc(cut / math.sqrt(2))


def truncated_variance(cut: float) -> float:
    """Return the variance after truncation to [-cut, cut]."""
    if cut == math.inf:
        return 1.0
    return 1 - cut * math.sqrt(2 / math.pi) * math.exp(-(cut**2) / 2) / (1 - mass_outside(cut))


@compiled
def _write_quantiles(u: Array, tail: float, scores: Array) -> None:
    for index in range(len(u)):
        offset = tail + (1.0 - 2.0 * tail) * u[index] - 0.5
        scores[index] = offset * _rational(_CENTRE, offset * offset)
    # The few points in the tails are done again. A plain loop would take a logarithm in every lane.
    index, central = 0, (0.5 - _TAIL_MASS) / (1.0 - 2.0 * tail)
    while index < len(u):
        while index < len(u) - 1 and abs(u[index] - 0.5) < central:
            index += 1
        if abs(u[index] - 0.5) >= central:
            scores[index] = quantile(tail + (1.0 - 2.0 * tail) * u[index])
        index += 1
