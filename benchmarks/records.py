"""Time and memory against the length of a record, each as a process of its own.

Run it as ``./run python -m benchmarks.records``.
"""

from __future__ import annotations

import resource
import subprocess
import sys
import time

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import oed
from oed.arrays import Array

LENGTHS = {"constant": (1_000, 10_000, 100_000, 1_000_000), "relative": (1_000, 10_000, 60_000)}


def problem(kind: str, length: int) -> oed.Problem:
    """A heating curve of three parameters. The noise grows with the length, so the EIG stays."""
    times, sd = np.arange(1, length + 1) / length, 0.05 * (length / 1000) ** 0.5

    def model(theta: Array, _: None) -> Array:
        rise, rate, drift = theta.T[:, :, None]
        return np.asarray(rise * -np.expm1(-5 * rate * times) + drift * np.sqrt(times))

    noise = oed.GaussianNoise(sd=sd if kind == "constant" else lambda g: sd * np.hypot(1, g))
    return oed.Problem(model, [stats.lognorm(0.2)] * 3, noise, expensive=True)


def measure(kind: str, length: int) -> None:
    """Print one row, after a short record has loaded the kernels."""
    with threadpool_limits(1):
        oed.eig(problem(kind, 300))
        start = time.process_time()
        result = oed.eig(problem(kind, length))
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"| {kind} | {length:,} | {result.evaluations} | {seconds:.2f} | {peak / 1024:.0f} |")
    if not result.converged:
        raise SystemExit(result.cause)


def main() -> None:
    """Print the table."""
    print("| Noise | Readings | Evaluations | CPU seconds | Peak MB |\n|---|---|---|---|---|")
    for kind, lengths in LENGTHS.items():
        for length in lengths:
            sys.stdout.flush()
            command = [sys.executable, "-m", "benchmarks.records", kind, str(length)]
            subprocess.run(command, check=True)


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if len(sys.argv) > 1 else main()
