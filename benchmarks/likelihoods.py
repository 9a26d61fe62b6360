"""A race with nested Monte Carlo in NumPy, on counts and on a pass-or-fail test.

Run it as ``./run python -m benchmarks.likelihoods``. Plain nested Monte Carlo gets, for each
cost, the best balance of N and M with hindsight, and its time is extrapolated to our RMSE.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable

import numpy as np
from scipy import special

import oed
from tests.problems.likelihoods import LIKELIHOODS

_SEEDS = 24


def nested_poisson(random: np.random.Generator, n: int, m: int) -> float:
    """Return the textbook estimate, with one set of inner points for all outer ones."""
    own, inner = random.normal(1, 0.8, n), random.normal(1, 0.8, m)
    counts, rates = random.poisson(np.exp(own)), np.exp(inner)
    blocks = np.array_split(counts[:, None], math.ceil(n * m / 2**16))
    evidence = np.concatenate([special.logsumexp(y * inner - rates, axis=1) for y in blocks])
    return float(np.mean(counts * own - np.exp(own) - evidence) + math.log(m))


def nested_bernoulli(random: np.random.Generator, n: int, m: int) -> float:
    """Return the same for the pass-or-fail test."""
    own, inner = (((random.random(count) < 0.4) + 0.5) / 2 for count in (n, m))
    passed = random.random(n) < own
    blocks = np.array_split(passed[:, None], math.ceil(n * m / 2**16))
    evidence = np.concatenate([np.where(y, inner, 1 - inner).mean(axis=1) for y in blocks])
    return float(np.mean(np.log(np.where(passed, own, 1 - own) / evidence)))


def measure(estimate: Callable[[int], float], truth: float) -> tuple[float, float]:
    """Return the RMSE over the seeds, and the processor time of one run."""
    start = time.process_time()
    misses = [estimate(seed) - truth for seed in range(_SEEDS)]
    return math.sqrt(np.mean(np.square(misses))), (time.process_time() - start) / _SEEDS


def race(name: str, nested: Callable[..., float]) -> None:
    """Print the time that each side needs for the RMSE that we reach at a tolerance of 5e-3."""
    case = LIKELIHOODS[name]()
    oed.eig(case.problem)

    def theirs(n: int, m: int, seed: int) -> float:
        return nested(np.random.default_rng(seed), n, m)

    rmse, seconds = measure(
        lambda seed: oed.eig(case.problem, tol=5e-3, seed=seed).value, case.value
    )
    best = [
        min(measure(functools.partial(theirs, pairs // m, m), case.value) for m in (64, 256, 1024))
        for pairs in (2**18, 2**21)
    ]
    # Its error falls no faster than time^(-1/3), so this extrapolation favours it.
    needed = best[-1][1] * (best[-1][0] / rmse) ** 2
    print(f"{name}: ours has an RMSE of {rmse:.1e} in {seconds:.3f} s")
    for error, spent in best:
        print(f"  nested NumPy: {error:.1e} in {spent:.3f} s")
    print(f"  to match ours at the rate time^(-1/2): {needed:.3g} s, {needed / seconds:.0f} times")


if __name__ == "__main__":
    race("Poisson", nested_poisson)
    race("Bernoulli", nested_bernoulli)
