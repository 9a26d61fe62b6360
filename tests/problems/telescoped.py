"""Expensive models that no stand-in may replace.

Each reads two independent sums of many parameters through a rough gauge, so its EIG is twice a
scalar one. The discretized one has an error of order h^2, and a cost that is counted as h^-4.
"""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy import stats

import oed
from oed.arrays import Array
from tests.problems.reference import Case, scalar

GAMMA = 4


def kinked(score: Array, h: float = 0.0) -> Array:
    """A gauge with a kink and a step, as a solver of resolution `h` would give it."""
    return np.asarray(
        score + abs(score - 0.3) + 0.5 * (score < -0.5) + h**2 * (score + np.sin(3 * score))
    )


def rippled(score: Array, h: float = 0.0) -> Array:
    """A gauge with a ripple that is too fine for any polynomial."""
    smooth = score + 0.1 * score**2 + h**2 * (score + np.sin(score))
    return np.asarray(smooth + 0.1 * np.sin(60 * score))


def finely_rippled(score: Array) -> Array:
    """A gauge whose ripple matters only under small noise."""
    return np.asarray(score + 0.1 * score**2 + 0.004 * np.sin(300 * score))


@dataclasses.dataclass
class Gauges:
    """The model, with a count of its solves at each h."""

    gauge: Callable[..., Array]
    parameters: int = 14
    sd: float = 0.3
    solves: Counter[float] = dataclasses.field(default_factory=Counter)

    def __call__(self, theta: Array, design: None, *h: float) -> Array:
        self.solves[h[0] if h else 0.0] += len(theta)
        halves = theta.reshape(len(theta), 2, -1)
        return self.gauge(halves.sum(axis=2) / np.sqrt(halves.shape[2]), *h)

    def case(self, discretized: bool, gamma: float | None = GAMMA) -> Case:
        """Return the problem and its EIG, with the count at zero."""
        self.solves.clear()
        one = scalar(self.gauge, stats.norm(), self.sd)
        model = oed.Discretized(self, coarsest=0.5, order=2, gamma=gamma) if discretized else self
        prior = [stats.norm()] * self.parameters
        problem = oed.Problem(model, prior, one.problem.noise, expensive=True)
        return Case(problem, 2 * one.value, 2 * one.uncertainty)

    def cost(self, unit: float | None) -> float:
        """Return the cost so far, in solves at h = `unit`."""
        return sum(count * (unit / h if unit else 1) ** GAMMA for h, count in self.solves.items())


#: For each problem its model, and whether that is discretized.
MODELS: dict[str, tuple[Callable[[], Gauges], bool]] = {
    "rippled, 14 parameters": (lambda: Gauges(rippled), False),
    "rippled, 4 parameters": (lambda: Gauges(rippled, 4), False),
    "finely rippled, small noise": (lambda: Gauges(finely_rippled, sd=0.02), False),
    "rippled, in levels": (lambda: Gauges(rippled), True),
    "kinked, in levels": (lambda: Gauges(kinked), True),
}

TELESCOPED: dict[str, Callable[[], Case]] = {
    name: functools.partial(lambda make, discretized: make().case(discretized), *entry)
    for name, entry in MODELS.items()
}
