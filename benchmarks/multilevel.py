"""What declaring `gamma` saves, and whether the bound still holds.

The model is a fin in finite differences: three parameters, an error of order h^2, and a cost that
is counted as h^-4. Costs are in solves of the finest level that the run needed.

Run it as ``./run python -m benchmarks.multilevel [--seeds N]``.
"""

from __future__ import annotations

import argparse

import numpy as np

import oed
from tests.problems.multilevel import Fin

TOLERANCES = (2e-2, 1e-2, 5e-3, 2e-3, 1e-3)


def main() -> None:
    """Print the costs and the coverage at each tolerance."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=20)
    arguments, model = parser.parse_args(), Fin()
    truth = model.limit(2e-4)
    print(f"the limit is {truth}\n   tol  finest h  one level  no gamma  gamma (most)  covered")
    for tol in TOLERANCES:
        runs = []
        for seed in range(arguments.seeds):
            result = oed.eig(model.problem(), tol=tol, seed=seed)
            covered = result.converged and abs(result.value - truth.value) <= result.error
            runs.append((result.h, model.cost(result.h), covered))
        levels, costs, covered = zip(*runs, strict=True)
        h, others = max(levels, key=levels.count), []
        for options in ({"h": h}, {}):
            oed.eig(model.problem(gamma=None), tol=tol, **options)
            others.append(model.cost(h))
        print(
            f"{tol:6g} {f'1/{1 / h:g}':>9} {others[0]:10.0f} {others[1]:9.0f} "
            f"{np.median(costs):6.1f} ({max(costs):4.1f}) {sum(covered):5}/{len(runs)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
