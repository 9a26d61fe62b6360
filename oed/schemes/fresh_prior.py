"""Inner points under a fresh scramble for every outer point."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from oed.arrays import Array, Keys
from oed.nested.loop import Tile, blocks
from oed.run import Cost
from oed.sampling.points import sobol
from oed.schemes.evidence import EvidenceLoop, Outer, sum_terms


class FreshPrior(EvidenceLoop):
    """Prior samples at N x M evaluations: needed when the inner loop depends on the outer theta."""

    name = "fresh prior samples"
    first_inner = 32
    inner_points: Callable[[Keys, int, int, int], Array] = staticmethod(sobol)

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        points = self.run.settings.replicates * n_outer * (n_inner + 1)
        work = points * (self.response.work + 20 + self.term_work + self._draw_work)
        return Cost(int(work), points * self.response.exact)

    def draw_outer(self, tile: Tile) -> Outer:
        outer = self.simulate(tile)
        return outer._replace(own_weight=self.proposal.log_weight(outer.x[:, self.given :]))

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        x = self.proposal.sample(self.unit_points(tile, outer, start, stop, self.free.dimension))
        return x, self.proposal.log_weight(x)

    def unit_points(self, tile: Tile, outer: Outer, start: int, stop: int, dimension: int) -> Array:
        """Return inner points in the unit cube for each outer point."""
        return self.inner_points(self.inner_keys(tile)[outer.rows], start, stop, dimension)

    def sum_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> Array:
        """Return the `Sums`, in blocks of bounded memory."""

        def sum_block(block: tuple[int, int]) -> Array:
            x, log_weight = self.draw_inner(tile, outer, *block)
            self.run.charge(log_weight.size * self._draw_work)
            count = np.exp(log_weight).sum(axis=1) if self.averaged else block[1] - block[0]
            return sum_terms(self.log_likelihood(outer, x), log_weight, count)

        entries = len(outer.x) * (self.response.prior.dimension + self.response.width)
        return functools.reduce(self.merge, map(sum_block, blocks(start, stop, entries)))

    @property
    def _draw_work(self) -> int:
        return 20 * self.free.dimension
