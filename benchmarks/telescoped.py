"""What telescoping the estimator saves on models that no stand-in may replace.

Each model reads two independent sums of many parameters through a rough gauge, so its EIG is twice
a scalar one. The discretized one has an error of order h^2, and a cost that is counted as h^-4.

Run it as ``./run python -m benchmarks.telescoped [--seeds N] [--tol TOL]``.
"""

from __future__ import annotations

import argparse
import dataclasses
import functools
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import oed
from benchmarks.problems import Case, scalar
from oed.arrays import Array

GAMMA = 4

#: One level alone gets ten times the default limits.
_LIMITS: dict[str, Any] = {"max_evaluations": 10**6, "max_work": 4e11}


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


def main() -> None:
    """Print the cost with the lower levels, and without them."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tol", type=float, default=1e-2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", oed.EstimateWarning)
    print("| problem | finest h | one level | telescoped | solves on all levels | covered |")
    print("|---" * 6 + "|")
    for name, (make, discretized) in MODELS.items():
        model, runs = make(), []
        for seed in range(arguments.seeds):
            case = model.case(discretized)
            result = oed.eig(case.problem, tol=arguments.tol, seed=seed)
            cost, covered = model.cost(result.h), abs(result.value - case.value) <= result.error
            runs.append((cost, result.evaluations, covered and result.converged, result.h or 1))
        cost, solves, _, h = np.quantile(runs, 0.5, 0, method="lower")
        # One level is spared the search for h, and has the whole tolerance for sampling.
        fixed = h if discretized else None
        alone = oed.eig(case.problem, tol=arguments.tol, h=fixed, surrogate=False, **_LIMITS)
        single = f"{alone.evaluations:,}" + f", to ±{alone.error:.2g}" * (not alone.converged)
        print(
            f"| {name} | {f'1/{1 / h:g}' * discretized} | {single} | {cost:,.0f} | "
            f"{solves:,.0f} | {sum(run[2] for run in runs)} of {len(runs)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
