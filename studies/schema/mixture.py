"""A mixture of continuous distributions. SciPy has one only from version 1.15 on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_HALVINGS = 80


@dataclass(frozen=True, eq=False)
class Mixture:
    """It has the methods of a frozen distribution that a prior needs."""

    components: Sequence[Any]
    weights: np.ndarray

    def pdf(self, x: Any) -> Any:
        """Return the density."""
        return self._mix("pdf", x)

    def cdf(self, x: Any) -> Any:
        """Return the probability below `x`."""
        return self._mix("cdf", x)

    def sf(self, x: Any) -> Any:
        """Return the probability above `x`."""
        return self._mix("sf", x)

    def ppf(self, p: Any) -> Any:
        """Return the point with probability `p` below it."""
        return self._invert("ppf", "cdf", 1, np.asarray(p))

    def isf(self, p: Any) -> Any:
        """Return the point with probability `p` above it."""
        return self._invert("isf", "sf", -1, np.asarray(p))

    def _mix(self, method: str, x: Any) -> Any:
        return np.tensordot(self.weights, [getattr(one, method)(x) for one in self.components], 1)

    def _invert(self, quantile: str, tail: str, sign: int, p: np.ndarray) -> Any:
        """Bisect between the components' own quantiles, which bracket the mixture's."""
        bounds = sign * np.array([getattr(one, quantile)(p) for one in self.components])
        first, last = low, high = bounds.min(axis=0), bounds.max(axis=0)
        with np.errstate(invalid="ignore"):
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_short = self._mix(tail, sign * middle) < p
                low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return sign * np.select([p <= 0, p >= 1], [first, last], high)
