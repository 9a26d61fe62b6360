"""What telescoping the estimator saves on models that no stand-in may replace.

Run it as ``./run python -m benchmarks.telescoped [--seeds N] [--tol TOL]``.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any

import numpy as np

import oed
from tests.problems.telescoped import MODELS

#: One level alone gets ten times the default limits.
_LIMITS: dict[str, Any] = {"max_evaluations": 10**6, "max_work": 4e11}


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
