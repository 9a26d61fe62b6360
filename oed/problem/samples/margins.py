"""One column of draws on a scale without edges, and the smooth distribution that it has there."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.problem.samples.mixture import GaussianMixture, bic_penalty, fit_mixture

#: A column is fitted on this many of its quantiles, with up to this many components.
_QUANTILES, _MAX_COMPONENTS = 1024, 5

#: Parameters that an edge counts for. It is placed at the outermost draw, which is a very good fit.
_EDGE = 2
_MAX_BINS = 32


class LineMap(NamedTuple):
    """A monotone map from the values to the whole line, its inverse, and the log of its slope."""

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]
    size: int


class Margin(NamedTuple):
    """A scale, and the mixture on it."""

    scale: LineMap
    mixture: GaussianMixture

    def normalized(self) -> LineMap:
        """Return the scale on which the column is standard normal."""
        scale, mixture = self

        def forward(values: Array) -> Array:
            return mixture.transport(scale.forward(values)[:, None], inverse=True)[:, 0]

        def log_slope(values: Array) -> Array:
            density = special.logsumexp(mixture.log_terms(scale.forward(values)[:, None]), axis=0)
            return scale.log_slope(values) + density - _log_normal(forward(values))

        def back(scores: Array) -> Array:
            return scale.back(mixture.transport(scores[:, None])[:, 0])

        return LineMap(forward, back, log_slope, scale.size + mixture.size - 2)


def fit_margin(values: Array, weights: Array, effective: float) -> Margin:
    """Return the scale and the mixture that describe a column best for their size."""
    order = np.argsort(values)
    ordered, masses = values[order], weights[order]
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    typical = np.interp(levels, np.cumsum(masses) - masses / 2, ordered)
    equal = np.full(_QUANTILES, 1 / _QUANTILES)
    best, highest = None, -math.inf
    for scale in _scales(ordered, masses, effective):
        most = _MAX_COMPONENTS if scale.size <= 2 * _EDGE else 1
        mixture = fit_mixture(scale.forward(typical)[:, None], equal, effective, most)
        density = special.logsumexp(mixture.log_terms(scale.forward(ordered)[:, None]), axis=0)
        score = masses @ (density + scale.log_slope(ordered))
        if (score := score - bic_penalty(scale.size + mixture.size, effective)) > highest:
            best, highest = Margin(scale, mixture), score
    assert best is not None
    return best


def _scales(ordered: Array, masses: Array, effective: float) -> Iterator[LineMap]:
    """Yield the candidates. None leads to a sign that no draw has, or from (0, 1) out of it."""
    low, high = ordered[0], ordered[-1]
    floor = low / 2 if low >= 0 else -np.inf
    ceiling = high / 2 if high <= 0 else (1 + high) / 2 if low >= 0 and high <= 1 else np.inf
    yield LineMap(lambda v: v, lambda w: w.clip(floor, ceiling), np.zeros_like, 0)
    # The outermost draws lie on an edge, and are moved in as far as their neighbours.
    inner = ordered[ordered > low][0], ordered[ordered < high][-1]
    if low > 0 or high < 0:
        yield _logarithm(0.0, np.sign(low), (low, high), 0)
    yield _logarithm(low, 1.0, (inner[0], high), _EDGE)
    yield _logarithm(high, -1.0, (low, inner[1]), _EDGE)
    if low > 0 and high < 1:
        yield _histogram(np.array([0.0, 1.0]), np.array([0.0, 1.0]), (low, high), 0)
    yield _histogram(np.array([low, high]), np.array([0.0, 1.0]), inner, 2 * _EDGE)
    knots, levels = _blocks(ordered, masses, effective)
    if len(knots) > 2:
        yield _histogram(knots, levels, inner, len(knots) * (_EDGE + 1))


def _logarithm(edge: float, side: float, inner: tuple[float, float], size: int) -> LineMap:
    def forward(values: Array) -> Array:
        return np.log(side * (values.clip(*inner) - edge))

    return LineMap(forward, lambda w: edge + side * np.exp(w), lambda v: -forward(v), size)


def _histogram(knots: Array, levels: Array, inner: tuple[float, float], size: int) -> LineMap:
    """Return the normal scores of the distribution that is straight between these points."""
    densities = np.diff(levels) / np.diff(knots)

    def forward(values: Array) -> Array:
        shares = np.interp(values.clip(*inner), knots, levels)
        return special.ndtri(shares.clip(1e-15, 1 - 1e-15))

    def log_slope(values: Array) -> Array:
        # A draw on a knot belongs to the denser side: the other may be a gap.
        sides = [np.searchsorted(knots[1:-1], values, side) for side in ("left", "right")]
        density = np.maximum(densities[sides[0]], densities[sides[1]])
        return np.log(density) - _log_normal(forward(values))

    def back(scores: Array) -> Array:
        return np.interp(special.ndtr(scores), levels, knots)

    return LineMap(forward, back, log_slope, size)


def _blocks(ordered: Array, masses: Array, effective: float) -> tuple[Array, Array]:
    """Return the knots and levels of a histogram, whose bins are halved while that pays."""
    values, first = np.unique(ordered, return_index=True)
    masses = np.add.reduceat(masses, first)
    levels = np.cumsum(masses) - masses / 2
    levels = (levels - levels[0]) / (levels[-1] - levels[0])

    def fit(start: Array | int, stop: Array | int) -> Array:
        mass = np.maximum(levels[stop] - levels[start], 1e-300)
        return mass * np.log(mass / (values[stop] - values[start]))

    cuts, pending = [0, len(values) - 1], [(0, len(values) - 1)]
    while pending and len(cuts) <= _MAX_BINS:
        start, stop = pending.pop(0)
        places = np.arange(start + 1, stop)
        gains = fit(start, places) + fit(places, stop) - fit(start, stop)
        if len(places) and gains.max() > bic_penalty(_EDGE + 1, effective):
            cuts.append(place := int(places[np.argmax(gains)]))
            pending += [(start, place), (place, stop)]
    cuts.sort()
    # A bin with no draw inside it is a gap.
    shares = np.where(np.diff(cuts) == 1, 1e-14, np.diff(levels[cuts]))
    return values[cuts], np.append(0, np.cumsum(shares)) / shares.sum()


def _log_normal(scores: Array) -> Array:
    return -(scores**2) / 2 - math.log(2 * math.pi) / 2
