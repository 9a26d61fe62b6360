"""The posterior variances of simulated experiments, from the inner points of a double loop.

Their inner bias is bounded in the same two ways as the EIG's. The inner points are summed in
halves, whose gap to the whole shows a bias that falls as they grow. And an experiment's own theta
shows what they all missed: its square error counts as far as it would outweigh them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from oed.arrays import Array, previous_power_of_two
from oed.nested.loop import Tile
from oed.schemes.evidence import EvidenceLoop, Outer

Quantities = Callable[[Array, np.random.Generator], Array]
"""From a response's coordinates to some quantities; it draws those that a subspace has dropped."""

#: The most numbers that one tile may hold.
_TILE_ENTRIES = 2**21


def sum_variances(
    loop: EvidenceLoop, quantities: Quantities, count: int, start: int, stop: int, n_inner: int
) -> Array:
    """Sum over outer points `start` to `stop`, into shape (replicates, 4, count). Collective.

    The four rows are the posterior variances, their gaps, what is missed, and the weights.
    """

    def of_tile(tile: Tile) -> Array:
        sums = np.zeros((4, count))
        for outer, log_weight, offsets, own in _posteriors(loop, tile, n_inner, quantities):
            size, powers = log_weight.shape[1], np.concatenate([offsets, offsets**2], axis=2)
            parts = slice(None), slice(max(size // 2, 1)), slice(size // 2, None)
            (mean, variance), (_, first), (_, second) = (
                _moments(log_weight[:, part], powers[:, part]) for part in parts
            )
            gap, missed = variance - (first + second) / 2, (mean - own) ** 2
            if loop.draws_posterior:  # Bessel's correction is their whole bias, if they are right.
                variance, gap = variance * size / (size - 1), np.zeros_like(gap)
                missed = missed * size / (size + 1) - variance
            else:
                share = special.expit(outer.own_weight - special.logsumexp(log_weight, axis=1))
                missed = share[:, None] * (missed - variance)
            sums += outer.weight @ np.array([variance, gap, missed, np.ones_like(gap)])
        return sums

    tiles = _tiles(loop, count, start, stop, n_inner)
    totals = np.zeros((loop.run.settings.replicates, 4, count))
    for tile, part in zip(tiles, loop.run.map("shrinkage", of_tile, tiles), strict=True):
        totals[tile.replicates.start] += part
    return totals


def mean_covariance(
    loop: EvidenceLoop, quantities: Quantities, count: int, n_outer: int, n_inner: int
) -> Array:
    """Return the mean posterior covariance of `count` quantities. Collective."""

    def of_tile(tile: Tile) -> tuple[Array, float]:
        total, mass = np.zeros((count, count)), 0.0
        for outer, log_weight, offsets, _ in _posteriors(loop, tile, n_inner, quantities):
            weights = special.softmax(log_weight, axis=1)
            means, joint = (weights[:, None] @ offsets)[:, 0], outer.weight[:, None] * weights
            joint = joint if len(offsets) == len(joint) else joint.sum(axis=0)
            rows = offsets.reshape(-1, count)
            total += rows.T * joint.ravel() @ rows - means.T * outer.weight @ means
            mass += outer.weight.sum()
        return total, mass

    tiles = _tiles(loop, count, 0, n_outer, n_inner)
    totals, masses = zip(*loop.run.map("shrinkage", of_tile, tiles), strict=True)
    return sum(totals) / sum(masses)


def _tiles(loop: EvidenceLoop, count: int, start: int, stop: int, n_inner: int) -> list[Tile]:
    """Make `loop` ready for these sizes, and return tiles that each lie in one replicate."""
    loop.prepare(n_inner)
    points = loop.posterior_points * n_inner // loop.n_inner
    fitting = max(_TILE_ENTRIES // (points * (loop.entries() + count)), 1)
    return list(loop.cut(start, stop, previous_power_of_two(min(start or stop, fitting))))


def _posteriors(
    loop: EvidenceLoop, tile: Tile, n_inner: int, quantities: Quantities
) -> Iterator[tuple[Outer, Array, Array, Array]]:
    """Yield experiments, inner log weights, and inner and true values from a common origin."""
    random = np.random.default_rng(loop.point_keys("dropped", tile))
    known = values = np.empty(0)
    for outer, x, log_weight in loop.posterior_samples(tile, loop.draw_outer(tile), n_inner):
        own = quantities(outer.x, random)
        centre = own[: len(x)]  # Each outer point's own value, or one for all that share `x`.
        if x is not known:
            known, values = x, quantities(loop.complete(outer.x, x), random)
        yield outer, log_weight, values - centre[:, None], own - centre


def _moments(log_weight: Array, powers: Array) -> tuple[Array, Array]:
    """Return the means and the variances, given the values and then their squares."""
    weights = special.softmax(np.maximum(log_weight, -1e300), axis=1)
    sums = weights @ powers[0] if len(powers) == 1 else (weights[:, None] @ powers)[:, 0]
    mean, square = np.split(sums, 2, axis=1)
    return mean, np.maximum(square - mean**2, 0)
