"""Log-spaced implicit Euler steps that land on every observation time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from meshes.simplex import Floats

_FIRST_WEIGHT = 2.0  # The interval from 0 gets the steps of one that spans a factor e**2.


@dataclass(frozen=True)
class Interval:
    """`count` steps that add up to `length` and grow by ``exp(growth / count)`` each."""

    length: float
    growth: float
    count: int

    def steps(self, index: Floats | None = None) -> Floats:
        """Return the length of every step, or of those with this (possibly fractional) index."""
        rate = self.growth / self.count
        position = np.arange(self.count) if index is None else index
        return self.length * math.expm1(rate) / math.expm1(self.growth) * np.exp(rate * position)

    def damping(self, rates: Floats) -> Floats:
        """Return minus the logarithm of what the steps leave of modes with these decay rates.

        It is the sum of ``log(1 + rate * step)``. The terms are analytic in the step's index,
        so a Gauss rule of a few terms gives it to ten digits, however many steps there are.
        """
        terms = math.ceil(11 / math.asinh(2 * math.pi / self.growth))
        index, weights = _summation_rule(self.count, min(terms, self.count))
        total = np.zeros_like(rates)
        for weight, step in zip(weights, self.steps(index), strict=True):
            total += weight * np.log1p(step * rates)
        return total


def plan_steps(times: Sequence[float], h: float, coarsest: float) -> list[Interval]:
    """Return the steps up to each of `times`: about ``1 / h**2`` in all.

    The counts are fixed at the `coarsest` level and depend on the ratios of the times only. So
    halving `h` multiplies each by exactly 4, and scaling the times scales the whole grid.
    """
    lengths = np.diff(times, prepend=0.0)
    # Before the first time, it is t + times[0] that is log-spaced.
    growths = [math.log(2), *np.log1p(lengths[1:] / times[:-1]).tolist()]
    weights = np.round([_FIRST_WEIGHT, *growths[1:]], 6)
    counts = np.rint(weights / weights.sum() / coarsest**2).clip(1)
    return [
        Interval(length, growth, max(1, math.ceil(count * (coarsest / h) ** 2 - 1e-6)))
        for length, growth, count in zip(lengths, growths, counts, strict=True)
    ]


@lru_cache(maxsize=256)
def _summation_rule(count: int, terms: int) -> tuple[Floats, Floats]:
    """Return the Gauss rule for a sum over 0 .. count - 1, from Gram's polynomials."""
    k = np.arange(1.0, terms)
    recurrence = np.sqrt(k**2 * (count**2 - k**2) / (16 * k**2 - 4))
    nodes, vectors = np.linalg.eigh(np.diag(recurrence, -1))
    return nodes + (count - 1) / 2, count * vectors[0] ** 2
