"""The double loop that every scheme with sampled outer points is an instance of.

The outer points of all replicates are cut into tiles, which the ranks share out. Each tile
keeps its inner sums, so either loop can be extended later without repeating work.

The inner points are always summed in two halves, each a point set in its own right. The mean
of the two half-size estimates less the full-size one has the expectation b(M/2) - b(M), where
b is the inner bias. This *gap* is at least b(M) whenever the bias falls like 1/M or faster.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array, Keys, previous_power_of_two
from oed.estimate import Trace
from oed.nested import controls
from oed.nested.scheme import Scheme, Statistics
from oed.run import Cost, Run, standard_error
from oed.sampling.points import child_keys, root_key

#: Entries of the largest array that one step of an inner sum may hold.
_BLOCK_ENTRIES = 2**17

#: A tile holds at most this many outer points.
_TILE_POINTS = 2048

#: Below this many points a tile is mostly overhead, so it may outgrow the cache, up to a limit.
_FEW_TILE_POINTS, _TILE_ENTRIES = 32, 2**22

#: Entries of the outer points' state that are kept, so that more inner points can be added.
_KEPT_ENTRIES = 2**24

#: The split is from 2 (plain Monte Carlo) to 4 times the noise of the whole sum.
_SPLIT_NOISE = 3


class Tile(NamedTuple):
    """Outer points `start` to `stop` of some replicates. Its arrays run replicate by replicate."""

    replicates: range
    start: int
    stop: int

    @property
    def group(self) -> slice:
        """The replicates, for indexing."""
        return slice(self.replicates.start, self.replicates.stop)

    @property
    def size(self) -> int:
        """The number of its points."""
        return len(self.replicates) * (self.stop - self.start)


class Terms(NamedTuple):
    """What each outer point contributes.

    Attributes
    ----------
    gap, plain_gap : array
        The gap of the estimator, and that of its plainest variant, which cannot vanish by a
        cancellation of signs.
    split : array
        The first half-size estimate less the second: the noise of the inner loop.
    unresolved, lost : array
        Bias from mass that both halves missed, and the part of it that they missed by far.
    """

    value: Array
    gap: Array
    plain_gap: Array
    split: Array
    unresolved: Array
    lost: Array


class DoubleLoop(Scheme):
    """Independent replicates of a double-loop estimator, whose sizes can grow.

    Parameters
    ----------
    stream : tuple of str
        Names the random numbers, together with the seed.
    entries : int
        Roughly how many numbers describe one outer point.
    """

    #: The bound on the bias, in gaps.
    gaps_in_bias = 1.25
    #: Inner points that a tile should hold at once: a scramble is cheap only over many points.
    inner_block = 32
    #: The most work in a tile, some hundredths of a second: the ranks share out whole tiles.
    tile_work = 2**25
    #: Switches for the pilot: give all outer points the same inner points, or other fresh ones.
    hold_inner = False
    inner_draw = 0

    def __init__(self, run: Run, stream: tuple[str, ...], entries: int) -> None:
        super().__init__(run)
        self.stream, self._entries = stream, entries
        self._totals = np.zeros((len(Terms._fields) + 1, run.settings.replicates))
        self._moments: dict[int, Array] = {}
        self._kept: dict[Tile, tuple[Any, Array]] = {}

    @abstractmethod
    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort of reaching these sizes from nothing."""

    @abstractmethod
    def draw_outer(self, tile: Tile) -> Any:
        """Return whatever the inner loop needs to know about the outer points of `tile`."""

    @abstractmethod
    def sum_inner(self, tile: Tile, outer: Any, start: int, stop: int) -> Array:
        """Return the sums over inner points `start` to `stop`, outer points on the last axis."""

    @abstractmethod
    def merge(self, first: Array, second: Array) -> Array:
        """Join two results of `sum_inner`."""

    @abstractmethod
    def apply_outer(self, outer: Any, sums: Array) -> Array:
        """Return the outer integrand, given the inner sums."""

    def assess(self, outer: Any, first: Array, second: Array, whole: Array) -> Terms:
        """Return the terms of the outer points, given their inner sums by halves and in all."""
        one, other, value = (self.apply_outer(outer, sums) for sums in (first, second, whole))
        gap, nothing = (one + other) / 2 - value, np.zeros_like(value)
        return Terms(value, gap, gap, one - other, nothing, nothing)

    def controls(self, tile: Tile, outer: Any) -> list[Array]:
        """Return control variates: functions of the outer points with mean zero, (terms, n)."""
        return []

    def step_cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort of a step, scaled to what the steps so far have really cost."""
        planned = self.cost(n_outer, n_inner)
        if not self.n_outer:
            return planned
        present = self.cost(self.n_outer, self.n_inner)
        growth = (new / max(old, 1) - 1 for new, old in zip(planned, present, strict=True))
        return Cost(*(int(spent * max(g, 0)) for spent, g in zip(self.spent, growth, strict=True)))

    def keys(self, label: str, replicates: range) -> Keys:
        """Return one key for each of these replicates."""
        root = root_key(self.run.settings.seed, *self.stream, label)
        return child_keys(root, replicates.start, replicates.stop)

    def point_keys(self, label: str, tile: Tile) -> Keys:
        """Return one key for each outer point of `tile`."""
        return child_keys(self.keys(label, tile.replicates), tile.start, tile.stop)

    def inner_keys(self, tile: Tile) -> Keys:
        """Return the keys of the inner points: one per outer point, or one for all to share."""
        if self.hold_inner:
            return self.keys("held", range(1))
        return self.point_keys(f"inner {self.inner_draw}", tile)

    def extend(self, n_outer: int, n_inner: int) -> None:
        """Grow to these sizes, which are powers of two. Collective."""
        self.prepare(n_inner)
        tiles: list[Tile] = []
        covered = self.n_outer
        if n_inner > self.n_inner:
            self._totals[:] = 0
            self._moments.clear()
            tiles = list(self._kept)
            covered = covered if tiles else 0
        tiles += self.tiles(covered, n_outer, n_inner)
        # Past this size the sums are dropped, and more inner points mean starting again.
        keep = n_outer * self.run.settings.replicates * (self._entries + 8) <= _KEPT_ENTRIES

        def sample(tile: Tile) -> tuple[Array, Any, Any]:
            terms, state = self.sample_tile(tile, n_inner)
            count, variates = len(tile.replicates), self.controls(tile, state[0])
            moments = controls.moments(variates, terms.value, count) if variates else ()
            rows = [*terms, terms.value**2]
            totals = np.reshape(rows, (len(rows), count, -1)).sum(axis=2)
            return totals, moments, state if keep else None

        whole, done = (self._point_cost(count).evaluations for count in (n_inner, self.n_inner))
        shares = [tile.size * (whole - done * (tile in self._kept)) for tile in tiles]
        stage = f"sampling, N = {n_outer}, M = {n_inner}"
        results = self.run.map_lazily(stage, sample, tiles, shares)
        for tile, (totals, moments, state) in zip(tiles, results, strict=True):
            self._totals[:, tile.group] += totals
            for replicate, matrix in zip(tile.replicates, moments, strict=False):
                self._moments[replicate] = self._moments.get(replicate, 0) + matrix
            self._kept[tile] = state
        if not keep:
            self._kept.clear()
        self.n_outer, self.n_inner = n_outer, n_inner

    def prepare(self, n_inner: int) -> None:
        """Do the collective work that `sum_inner` needs for `n_inner` points."""

    @property
    def means(self) -> Terms:
        """The mean terms of each replicate."""
        return Terms(*self._totals[:-1] / self.n_outer)

    @property
    def spread(self) -> float:
        """The standard deviation of the outer integrand."""
        mean, square = self._totals[[0, -1]].mean(axis=1) / self.n_outer
        return math.sqrt(max(square - mean**2, 0))

    def inner_noise(self, means: Terms) -> float:
        """Return the part of the statistical error that the inner points cause."""
        return self.run.interval(means.split) / _SPLIT_NOISE

    def statistics(self) -> Statistics:
        terms = self.means
        gaps = self.gaps_in_bias * np.array([terms.gap, terms.plain_gap])
        bias = bound_gaps(gaps) if self.n_inner > 1 else math.inf
        unresolved = terms.unresolved.mean() + 2 * standard_error(terms.unresolved)
        samples = terms.value
        if self._moments:
            samples = samples - controls.explained(np.array(list(self._moments.values())))
        return Statistics(
            samples=samples,
            statistical=self.interval(samples, self.spread / self.n_outer),
            bias=bias + unresolved,
            inner_noise=self.inner_noise(terms),
            unresolved=float(terms.unresolved.mean()),
            lost=float(terms.lost.mean()),
            trace=Trace("gaps", f"{self.name}, M = {self.n_inner}", bias, gaps.tolist()),
        )

    def tiles(self, start: int, stop: int, n_inner: int) -> Iterator[Tile]:
        """Cut these outer points into tiles of similar work, the same on any number of ranks."""
        affordable = self.tile_work * self.run.settings.replicates // self._point_cost(n_inner).work
        fitting = _BLOCK_ENTRIES // (self._entries * self.inner_block)
        fitting = max(fitting, min(_FEW_TILE_POINTS, _TILE_ENTRIES // self._entries))
        return self.cut(start, stop, min(affordable, _TILE_POINTS, fitting))

    def cut(self, start: int, stop: int, points: int) -> Iterator[Tile]:
        """Cut a range of points of every replicate into tiles of at most `points`."""
        replicates = self.run.settings.replicates
        length = max(min(previous_power_of_two(points), stop - start), 1)
        together = max(points // length, 1)
        for first in range(0, replicates, together):
            group = range(first, min(first + together, replicates))
            for offset in range(start, stop, length):
                yield Tile(group, offset, min(offset + length, stop))

    def _point_cost(self, n_inner: int) -> Cost:
        """Return the cost of one more outer point in every replicate."""
        return self.cost(2, n_inner).minus(self.cost(1, n_inner))

    def sample_tile(self, tile: Tile, n_inner: int) -> tuple[Terms, tuple[Any, Array]]:
        """Return the terms of `tile`, and what is needed to extend it."""
        half = max(n_inner // 2, 1)
        if tile in self._kept:
            outer, first = self._kept[tile]
            if self.n_inner < half:
                first = self.merge(first, self.sum_inner(tile, outer, self.n_inner, half))
        else:
            outer = self.draw_outer(tile)
            first = self.sum_inner(tile, outer, 0, half)
        second = whole = first
        if n_inner > 1:
            second = self.sum_inner(tile, outer, half, n_inner)
            whole = self.merge(first, second)
        return self.assess(outer, first, second, whole), (outer, whole)


def bound_gaps(gaps: Array) -> float:
    """Return the largest of these gaps, each a row of replicates, with its standard error."""
    return float(max(abs(row.mean()) + standard_error(row) for row in gaps))


def blocks(start: int, stop: int, entries_each: int) -> Iterator[tuple[int, int]]:
    """Cut a range of inner points into blocks that fit in the processor's cache."""
    length = previous_power_of_two(_BLOCK_ENTRIES // entries_each)
    for offset in range(start, stop, length):
        yield offset, min(offset + length, stop)
