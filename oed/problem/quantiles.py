"""Quantile functions as tables: SciPy's own can take a millisecond per point."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from oed.arrays import Array

_KNOTS = 4097

#: An interval is halved while its middle is this far, as a share of its rise, from the chord.
_BENT = 0.02

#: An interval of this width that still rises by a share `_GAP` of its first ancestor is a jump.
_NARROWEST, _GAP = 1e-10, 1e-3

#: Intervals halved in one round. Only a quantile function that is noise has more.
_MAX_BENT = 2048


class QuantileTable:
    """A monotone interpolant of `quantile` on [-bound, bound] that keeps its kinks and jumps.

    Outside, where only a posterior goes, it follows the tails of `distribution` if that is given.

    Attributes
    ----------
    breaks : array
        Where it jumps: the distribution has a gap there, and no value inside it is returned.
    """

    def __init__(
        self, quantile: Callable[[Array], Array], bound: float, distribution: Any = None
    ) -> None:
        from scipy import interpolate  # Slow to import, and the common priors do without it.

        knots, values, jumps = _refine(quantile, np.linspace(-bound, bound, _KNOTS))
        self._bound, self._distribution = bound, distribution
        self._table = interpolate.PchipInterpolator(knots, np.maximum.accumulate(values))
        # A knot may have fallen inside a gap, so jumps that nearly touch are one.
        is_first = np.diff(jumps, prepend=-np.inf) > 4 * _NARROWEST
        self.breaks = jumps[is_first]

    def __call__(self, x: Array) -> Array:
        """Return the quantiles."""
        given, x = x, np.clip(x, -self._bound, self._bound)
        if len(self.breaks):
            below = np.append(-np.inf, self.breaks)[np.searchsorted(self.breaks, x)]
            x = np.where(x - below < 8 * _NARROWEST, below, x)
        values = np.asarray(self._table(x))
        if self._distribution is not None and (is_far := abs(given) > self._bound).any():
            values[is_far] = self._tails(given[is_far].clip(*self._tails.x[[0, -1]]))
        return values

    @cached_property
    def _tails(self) -> Any:
        """An interpolant from the tails' masses, which keep digits that SciPy's quantiles lose."""
        given, growth = self._distribution, np.expm1(np.linspace(0, 6.5, 1024))[1:]
        parts = [(self._table.x, self._table(self._table.x))]
        for sign, name in ((-1, "cdf"), (1, "sf" if hasattr(given, "sf") else "ccdf")):
            end, step = self._table(sign * self._bound), self._table(sign * self._bound, nu=1)
            # Some of SciPy's integrals raise in the far tails.
            with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, AttributeError):
                edge = given.support()[sign > 0]
                values = np.append(
                    end + sign * step * np.expm1(growth), edge + (end - edge) * np.exp(-growth)
                )
                values = sign * np.unique(sign * values[np.isfinite(values)])
                scores = np.nan_to_num(-special.ndtri(getattr(given, name)(values)), posinf=0)
                rises = scores > np.maximum.accumulate(np.append(self._bound, scores[:-1])) + 1e-6
                parts.append((sign * scores[rises], values[rises]))
        return type(self._table)(
            *(np.sort(np.concatenate(part)) for part in zip(*parts, strict=True))
        )


def _refine(quantile: Callable[[Array], Array], knots: Array) -> tuple[Array, Array, Array]:
    """Return more knots, their values, and the left ends of the intervals that hold a jump."""
    values = quantile(knots)
    found = [(knots, values)]
    left, width = knots[:-1:2], knots[2] - knots[0]
    low, middle, high = values[:-1:2], values[1::2], values[2::2]
    least = np.maximum(_GAP * (high - low), 1e-12 * abs(middle))
    while len(left) and width > _NARROWEST:
        rise = high - low
        bent = abs(middle - (low + high) / 2) > _BENT * rise
        # A knot in the very middle of a gap hides the bend, but not the rise beside its fellows.
        if len(found) == 1:
            bent[1:-1] |= rise[1:-1] > 2 * np.maximum(rise[:-2], rise[2:])
        chosen = np.flatnonzero(bent & (rise > least))
        chosen = chosen[np.argsort(abs(left[chosen]), kind="stable")[:_MAX_BENT]]
        width /= 2
        left = np.append(left[chosen], left[chosen] + width)
        low, high = np.append(low[chosen], middle[chosen]), np.append(middle[chosen], high[chosen])
        least = np.tile(least[chosen], 2)
        middle = quantile(left + width / 2) if len(left) else left
        found.append((left + width / 2, middle))
    knots, values = (np.concatenate(parts) for parts in zip(*found, strict=True))
    order = np.argsort(knots)
    return knots[order], values[order], np.sort(left[high - low > least])
