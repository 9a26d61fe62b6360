"""Inner points from the prior, shared by all outer points of a replicate."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from oed.arrays import Array, previous_power_of_two
from oed.kernels.choice import choose_kernel
from oed.kernels.fourier import FourierControls
from oed.nested.loop import Tile, blocks
from oed.run import Cost
from oed.sampling.points import sobol
from oed.schemes.evidence import EvidenceLoop, Outer
from oed.schemes.task import Task

#: The inner points of all replicates hold at most this many numbers, 256 MB.
_MAX_ENTRIES = 2**25

#: One rank evaluates inner points for at most this work, and this many, at a time.
_BATCH_WORK, _BATCH_POINTS = 2**22, 2048


class SharedPrior(EvidenceLoop):
    """The scheme that costs N + M evaluations and assumes nothing about the model's shape.

    Reusing prior samples in the inner loop is due to Huan and Marzouk (2013).
    """

    name = "shared prior samples"
    first_inner = 128
    inner_block = posterior_points = 1

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        response = self.response
        replicates = self.run.settings.replicates
        self.kernel = choose_kernel(response.likelihood, response.width)
        fitting = max(_MAX_ENTRIES // (replicates * self.kernel.rows), self.first_inner)
        self.max_inner = previous_power_of_two(fitting)
        self._table = np.empty((replicates, self.kernel.rows, 0))
        self._sorted: dict[tuple[int, int], tuple[Array, Array]] = {}
        self._fourier_sums = np.zeros((replicates, 0))

    @cached_property
    def _fourier(self) -> FourierControls | None:
        response = self.response
        if not response.likelihood.is_standard_normal or self.proposal.components is not None:
            return None
        waves = FourierControls(response.validation_signals, response.validation.weights)
        return waves if waves.suit(response.prior, response.smooth) else None

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort, as if no likelihood could be skipped."""
        replicates, response = self.run.settings.replicates, self.response
        points = replicates * (n_outer + n_inner)
        work = points * (response.work + self._point_work)
        work += replicates * n_outer * n_inner * self.kernel.term_work
        return Cost(int(work), points * response.exact)

    def prepare(self, n_inner: int) -> None:
        """Evaluate the inner points that are new."""
        known = self._table.shape[2]
        if not known:
            self._fourier_sums = np.zeros((len(self._table), len(self._fourier or ())))
        if n_inner > known:
            batch = min(max(int(_BATCH_WORK / self.response.work), 1), _BATCH_POINTS)
            tiles = list(self.cut(known, n_inner, batch))
            parts = self.run.map(f"sampling, M = {n_inner}", self._tabulate, tiles)
            self._sorted.clear()
            earlier, self._table = self._table, np.empty((*self._table.shape[:2], n_inner))
            self._table[:, :, :known] = earlier
            for tile, (table, fourier_sums) in zip(tiles, parts, strict=True):
                self._table[tile.group, :, tile.start : tile.stop] = table
                self._fourier_sums[tile.group] += fourier_sums

    def draw_outer(self, tile: Tile) -> Outer:
        outer = self.simulate(tile)
        self.run.charge(len(outer.x) * self._point_work)
        return outer._replace(own_weight=self.proposal.log_weight(outer.x))

    def controls(self, tile: Tile, outer: Outer) -> list[Array]:
        """Return the usual controls, and Fourier features of the data less their means."""
        others = super().controls(tile, outer)
        if self._fourier is None:
            return others
        means = (self._fourier_sums[tile.group].T / self._table.shape[2]).astype(np.float32)
        waves = self._fourier(outer.data)
        waves.reshape(*means.shape, -1)[:] -= means[:, :, None]
        waves *= outer.weight.astype(np.float32)
        return [*others, waves]

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return the inner points of the tile's first replicate, to broadcast."""
        x = self._inner_points(Tile(tile.replicates[:1], start, stop))
        return x, self.proposal.log_weight(x)

    def posterior_samples(
        self, tile: Tile, outer: Outer, n_inner: int
    ) -> Iterator[tuple[Outer, Array, Array]]:
        """Yield the outer points a few at a time, since the shared points are many."""
        x, log_weight = self.draw_inner(tile, outer, 0, n_inner)
        signals = self.response(x)
        for start, stop in blocks(0, len(outer.x), n_inner):
            part = outer.take(np.arange(start, stop))
            log_density = self.response.likelihood.log_density(part.data, signals)
            yield part, x, log_density - part.own[:, None] + log_weight

    def sum_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> Array:
        if (start, stop) not in self._sorted:
            table = self._table[:, :, start:stop]
            self._sorted[start, stop] = self.kernel.arrange(table), table[:, -1].sum(axis=1)
        tables, total_weights = (part[tile.group] for part in self._sorted[start, stop])
        length = tile.stop - tile.start
        replicate = np.arange(len(tables) * length)[outer.rows] // length
        sums, work = self.kernel.sum(outer.data, outer.own, tables, replicate)
        self.run.charge(work)
        # Dividing by the weights, not by their number, makes an uninformative model exact.
        return np.vstack([sums, total_weights[replicate]])

    @property
    def _point_work(self) -> int:
        return 300 + 20 * self.entries()

    def _inner_points(self, tile: Tile) -> Array:
        keys = self.keys("inner", tile.replicates)
        return self.proposal.sample(sobol(keys, tile.start, tile.stop, self.free.dimension))

    def _tabulate(self, tile: Tile) -> tuple[Array, Array | float]:
        """Return the kernel's table for these inner points, and their sums of Fourier features."""
        x = self._inner_points(tile)
        signals, weights = self.response(x), np.exp(self.proposal.log_weight(x))
        self.run.charge(weights.size * self._point_work)
        fourier_sums = self._fourier.expected_sums(signals, weights) if self._fourier else 0.0
        return self.kernel.tabulate(signals, weights), fourier_sums
