"""The two compiled kernels against their usual NumPy and SciPy forms, on one core.

Run it as ``./run python -m benchmarks.kernels``.
"""

from __future__ import annotations

import functools
import time
import timeit
from collections.abc import Callable

import numpy as np
from scipy import special, stats
from threadpoolctl import threadpool_limits

from oed.arrays import Array
from oed.kernels.gaussian import sum_likelihoods
from oed.sampling.points import child_keys, root_key, sobol

N_OUTER, N_INNER = 1024, 2048
POINTS, DIMENSION = 256, 3

#: The kernel sums in single precision.
AGREEMENT = 1e-5


def seconds(function: Callable[[], object]) -> float:
    """Return the least processor time of one call, over five rounds."""
    function()
    timer = timeit.Timer(function, timer=time.process_time)
    count = timer.autorange()[0]
    return min(timer.repeat(5, count)) / count


def likelihoods(outputs: int) -> None:
    """Compare the log evidence of data like the plate's: three parameters, about 1.6 nats."""
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(outputs, 3)))[0].T * [[4.0], [1.8], [0.8]]
    truths, signals = (random.uniform(-1, 1, (count, 3)) @ axes for count in (N_OUTER, N_INNER))
    noise = random.normal(size=truths.shape)
    data, own = truths + noise, -0.5 * (noise**2).sum(axis=1)
    # The kernel skips signals that are far away in the first output. With the narrowest output
    # first it skips none, so both sides compute the same terms.
    order = np.argsort(signals.std(axis=0))
    data, signals = np.ascontiguousarray(data[:, order]), signals[:, order]
    signals = signals[np.argsort(signals[:, 0])]
    tables = np.ascontiguousarray(np.vstack([signals.T, np.ones(N_INNER)])[None])
    first = np.zeros(N_OUTER, np.int64)

    def broadcast() -> Array:
        # Blocks that fit the cache are faster than one large array.
        logs = (-0.5 * ((y[:, None] - signals) ** 2).sum(axis=2) for y in np.split(data, 32))
        return np.concatenate([special.logsumexp(block, axis=1) for block in logs]) - own

    sums, _ = sum_likelihoods(data, own, tables, first)
    difference = np.abs(sums[0] - broadcast()).max()
    if not difference < AGREEMENT:
        raise SystemExit(f"the kernel and NumPy differ by {difference:.1e}")
    pairs = N_OUTER * N_INNER
    ours = seconds(lambda: sum_likelihoods(data, own, tables, first)) / pairs
    theirs = seconds(broadcast) / pairs
    print(
        f"  {outputs:2} outputs        {ours * 1e9:7.2f} ns  NumPy {theirs * 1e9:7.1f} ns  "
        f"ratio {theirs / ours:5.0f}  differ by {difference:.0e}"
    )


def scrambles() -> None:
    """Compare fresh scrambles, including the making of their keys."""
    root, random = root_key(0, "benchmark"), np.random.default_rng(0)
    theirs = seconds(lambda: stats.qmc.Sobol(DIMENSION, seed=random).random(POINTS))

    def scramble(count: int) -> Array:
        return sobol(child_keys(root, 0, count), 0, POINTS, DIMENSION)

    for keys in (256, 1):
        ours = seconds(functools.partial(scramble, keys)) / keys
        print(
            f"  {keys:3} per call      {ours * 1e6:7.2f} us  SciPy {theirs * 1e6:7.1f} us  "
            f"ratio {theirs / ours:5.0f}"
        )


def main() -> None:
    """Print both comparisons."""
    threadpool_limits(1)
    print(f"one likelihood term of {N_OUTER} x {N_INNER}")
    for outputs in (12, 4):  # The plate has 12 outputs, which 4 principal axes represent.
        likelihoods(outputs)
    print(f"one scramble of {POINTS} points in {DIMENSION} dimensions")
    scrambles()


if __name__ == "__main__":
    main()
