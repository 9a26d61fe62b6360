"""Is any problem of an older checkout's benchmarks slower now? Both run side by side.

    ./run python -m benchmarks.regression OLDER_CHECKOUT [--seeds 5] [--tol 5e-3] [NAME ...]

Each checkout serves requests in a warm process of its own, and the two take turns, seed by seed.
The figures are CPU times of `oed.eig`: the mean over the seeds of the quickest of some repeats.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).parents[1]

#: A run is repeated this often, or until its repeats have taken this many seconds.
_REPEATS, _ENOUGH_SECONDS = 5, 0.3

#: It uses only names that every release has.
_SERVER = """
import functools, json, sys, time, warnings
import oed
from benchmarks import bounds

warnings.simplefilter("ignore", oed.EstimateWarning)
plates = {f"plate, final time {t:g}": functools.partial(bounds.plate, t) for t in (1e3, 1e4, 1e5)}
makers = bounds.REFERENCE | plates | bounds.HARDER
make = functools.cache(lambda name: makers[name]())
print(json.dumps(list(makers)), flush=True)
for line in sys.stdin:
    name, tol, seed = json.loads(line)
    case, start = make(name), time.process_time()
    oed.eig(case.problem, case.design, tol=tol, seed=seed, **case.options)
    print(time.process_time() - start, flush=True)
"""


class Checkout:
    """A process that times the problems of one checkout."""

    def __init__(self, root: Path) -> None:
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        self.process = subprocess.Popen(
            [sys.executable, "-c", _SERVER],
            cwd=root,
            env=os.environ | threads | {"PYTHONPATH": str(root.resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.names: list[str] = self._read()

    def seconds(self, name: str, tol: float, seed: int) -> float:
        """Return the CPU time of one estimate."""
        print(json.dumps([name, tol, seed]), file=self.process.stdin, flush=True)
        return float(self._read())

    def _read(self) -> Any:
        assert self.process.stdout is not None
        return json.loads(self.process.stdout.readline())


def quickest(checkouts: list[Checkout], name: str, tol: float, seed: int) -> list[float]:
    """Return each checkout's best time for one seed."""
    rounds: list[list[float]] = []
    while len(rounds) < _REPEATS and sum(map(min, rounds)) < _ENOUGH_SECONDS:
        rounds.append([checkout.seconds(name, tol, seed) for checkout in checkouts])
    return [min(times) for times in zip(*rounds, strict=True)]


def main() -> None:
    """Print one row per problem, and the worst ratio."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("older", type=Path, help="the root of the checkout to compare with")
    parser.add_argument("names", nargs="*", help="run the problems whose names hold one of these")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tol", type=float, default=5e-3)
    arguments = parser.parse_intermixed_args()

    checkouts, ratios = [Checkout(arguments.older), Checkout(HERE)], {}
    print("| problem | older, ms | now, ms | ratio |\n" + "|---" * 4 + "|")
    for name in checkouts[0].names:
        if arguments.names and not any(part in name for part in arguments.names):
            continue
        for checkout in checkouts:  # This loads the kernels, and meshes the plate.
            checkout.seconds(name, arguments.tol, 0)
        runs = [quickest(checkouts, name, arguments.tol, seed) for seed in range(arguments.seeds)]
        older, now = (1e3 * sum(times) / len(runs) for times in zip(*runs, strict=True))
        ratios[name] = now / older
        print(f"| {name} | {older:.1f} | {now:.1f} | {ratios[name]:.2f} |", flush=True)
    for checkout in checkouts:
        checkout.process.communicate()
    worst = max(ratios, key=ratios.__getitem__)
    print(f"\nThe largest ratio is {ratios[worst]:.2f}, on {worst}.")


if __name__ == "__main__":
    main()
