"""Two ranks against one, as whole processes, start-up included.

Run it as ``./run python -m benchmarks.ranks``, without ``-n``: it starts the ranks itself. One
rank and two take turns, since a shared machine's speed drifts, and the times are their means.
"""

from __future__ import annotations

import json
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from studies import launch

ROOT = Path(__file__).parents[1]
AGREEMENT = 1e-10
TURNS = 4

WARM_UP = "--h 1/4 --tol 1e-1"
RUNS = {
    "sampling": "--h 1/4 --n-outer 131072 --n-inner 16384 --max-work 1e12 --tol 1e-3",
    "direct solves": "--h 1/5 --solver direct --tol 1e-2 --max-evaluations 128",
}


def run(ranks: int, options: str) -> tuple[float, float]:
    """Return the plate's EIG from ``oed eig`` on `ranks` ranks, and the time that it took."""
    command = [*launch.launch_command(), "-n", str(ranks), sys.executable, "-m", "studies"]
    command += ["eig", "examples/plate.toml", *options.split(), "--json"]
    start = time.perf_counter()
    child = subprocess.run(
        command, cwd=ROOT, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    seconds = time.perf_counter() - start
    if child.returncode:
        raise SystemExit(f"{shlex.join(command)} failed:\n{child.stderr}")
    return json.loads(child.stdout)["value"], seconds


def main() -> None:
    """Print one row per kind of run, and fail if the values depend on the ranks."""
    if launch.placement()[1] > 1:
        raise SystemExit("This benchmark starts its own ranks; leave out -n.")
    run(2, WARM_UP)
    start_up = run(1, WARM_UP)[1]
    print(f"every rank repeats a start-up of at most {start_up:.1f} s")
    print("dominated by      1 rank   2 ranks  speed-up  single turns      value  difference")
    for name, options in RUNS.items():
        turns = np.array([[run(1, options), run(2, options)] for _ in range(TURNS)])
        values, seconds = turns[..., 0], turns[..., 1]
        (one, two), ratios = seconds.mean(axis=0), seconds[:, 0] / seconds[:, 1]
        print(
            f"{name:15}{one:7.1f} s {two:7.1f} s {one / two:9.2f} "
            f"{ratios.min():6.2f} to {ratios.max():.2f} {values[0, 0]:10.6f} {np.ptp(values):11.1e}"
        )
        if not np.ptp(values) <= AGREEMENT:
            raise SystemExit(f"the values differ by more than {AGREEMENT:g}")


if __name__ == "__main__":
    main()
