"""Shared prior samples for the broad posteriors, and ridge importance sampling for the narrow.

In one problem, some data can say almost nothing and others pin theta down, as when an epidemic
may or may not take off. Broad posteriors have any shape, but prior samples find them. Narrow ones
are missed by prior samples, but the model is nearly linear across them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from oed.arrays import Array
from oed.nested.loop import Tile
from oed.run import Cost
from oed.sampling.points import sobol
from oed.schemes.evidence import Outer, Sums
from oed.schemes.ridge import Ridge
from oed.schemes.shared_prior import SharedPrior
from oed.schemes.task import Task

#: Shared points for each aimed one. Both sets then cost about the same.
_SHARED_PER_AIMED = 1024

#: A posterior is broad if this many of so many points, which serve for nothing else, share it.
_FEWEST_SHARING, _SCREEN = 6, 4096

#: Points that fit the data this many nats worse than the own theta are not in the posterior.
_MISFIT = 5.0


class Hybrid(Ridge):
    """Each outer point goes to one of two inner loops. `n_inner` counts the aimed points."""

    name = "shared and ridge importance sampling"
    # It runs where `Laplace` has done badly, often for want of a mode.
    pool, starts = 2048, 6

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._shared = SharedPrior(task._replace(stream=f"{task.stream} hybrid"))
        self.max_inner = max(self._shared.max_inner // _SHARED_PER_AIMED, self.first_inner)
        self._screen = np.empty(0)

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        shared = self._shared.cost(n_outer, n_inner * _SHARED_PER_AIMED)
        return super().cost(n_outer, n_inner).plus(shared)

    def prepare(self, n_inner: int) -> None:
        """Evaluate the shared points that are new, and the screen, once."""
        super().prepare(n_inner)
        self._shared.prepare(n_inner * _SHARED_PER_AIMED)
        if not len(self._screen):
            u = sobol(self.keys("screen", range(1)), 0, _SCREEN, self.proposal.dimension)[0]
            parts = np.array_split(self.proposal.sample(u), 8)
            signals = np.concatenate(self.run.map("screening", self.response, parts))[None]
            kernel = self._shared.kernel
            self._screen = kernel.arrange(kernel.tabulate(signals, np.ones((1, _SCREEN))))

    def aim(self, tile: Tile, outer: Outer) -> Outer:
        """Fit ridges to the narrow posteriors; `proposals` holds the broad and the narrow."""
        first = np.zeros(len(outer.x), np.int64)
        (log_total, fit), work = self._shared.kernel.sum(outer.data, outer.own, self._screen, first)
        self.run.charge(work)
        is_broad = (log_total - fit > np.log(_FEWEST_SHARING)) & (fit > -_MISFIT)
        broad, narrow = (outer.take(np.flatnonzero(mask)) for mask in (is_broad, ~is_broad))
        own_weight = self.proposal.log_weight(outer.x)
        if len(narrow.x):
            narrow = super().aim(tile, narrow)
            own_weight[narrow.rows] = narrow.own_weight
        return outer._replace(own_weight=own_weight, proposals=(broad, narrow))

    def sum_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> Array:
        """Return the `Sums` of each outer point from its own loop."""
        broad, narrow = outer.proposals
        sums = np.empty((len(Sums._fields), len(outer.x)))
        shared = _SHARED_PER_AIMED * start, _SHARED_PER_AIMED * stop
        sums[:, broad.rows] = self._shared.sum_inner(tile, broad, *shared)
        if len(narrow.x):
            sums[:, narrow.rows] = super().sum_inner(tile, narrow, start, stop)
        return sums

    def posterior_samples(
        self, tile: Tile, outer: Outer, n_inner: int
    ) -> Iterator[tuple[Outer, Array, Array]]:
        broad, narrow = outer.proposals
        yield from self._shared.posterior_samples(tile, broad, _SHARED_PER_AIMED * n_inner)
        if len(narrow.x):
            yield from super().posterior_samples(tile, narrow, n_inner)
