"""Inner points under a fresh scramble for every outer point, as in the paper."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from oed.arrays import Array, Keys
from oed.information.evidence import EvidenceLoop, Outer, Sums, sum_terms
from oed.nested.loop import Terms, Tile, blocks
from oed.problem.likelihood import ConstantNoise
from oed.run import Cost
from oed.sampling.normal import truncated_variance
from oed.sampling.points import sobol, uniform


class FreshLoop(EvidenceLoop):
    """Prior samples at N x M evaluations: needed when the inner loop depends on the outer theta."""

    name = "fresh prior samples"
    first_inner = 32
    inner_points: Callable[[Keys, int, int, int], Array] = staticmethod(sobol)

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort."""
        points = self.run.settings.replicates * n_outer * (n_inner + 1)
        work = points * (self.response.work + 20 + self.response.width + self._draw_work)
        return Cost(int(work), 0 if self.response.interpolant else points)

    def draw_outer(self, tile: Tile) -> Outer:
        """Simulate the experiments of `tile`."""
        outer = self.simulate(tile)
        return outer._replace(own_weight=self.free.wide_log_weight(outer.x[:, self.given :]))

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return points from the widened prior."""
        x = self.free.sample_wide(self.unit_points(tile, start, stop, self.free.dimension))
        return x, self.free.wide_log_weight(x)

    def unit_points(self, tile: Tile, start: int, stop: int, dimension: int) -> Array:
        """Return inner points in the unit cube for each outer point."""
        return self.inner_points(self.inner_keys(tile), start, stop, dimension)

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


class PaperLoop(FreshLoop):
    """The rDLQMC estimator of Bartuska et al. (2023), with its closed-form first term."""

    name = "rDLQMC"
    averaged = wide_outer = False
    gaps_removed = 0.0
    gaps_in_bias = 1.25

    def draw_outer(self, tile: Tile) -> Outer:
        """Simulate the experiments, and trade each own log likelihood for its mean."""
        outer, likelihood = self.simulate(tile), self.response.likelihood
        if not isinstance(likelihood, ConstantNoise):
            return outer
        # The truncated variance, not one, is what keeps truncation from shifting the EIG.
        control = outer.own + self.response.width * truncated_variance(likelihood.cut) / 2
        return outer._replace(control=control)

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return points from the prior."""
        x = self.free.sample(self.unit_points(tile, start, stop, self.free.dimension))
        return x, np.zeros(x.shape[:2])

    def controls(self, tile: Tile, outer: Outer) -> None:
        """Return none: the paper uses no control variates."""

    def apply_outer(self, outer: Outer, sums: Array) -> Array:
        """Return the paper's integrand as it is, however far the inner points have missed."""
        return np.asarray(np.log(Sums(*sums).count) - Sums(*sums).log_total - outer.control)

    def assess(self, outer: Outer, first: Array, second: Array, whole: Array) -> Terms:
        """Return the terms, counting an overshoot of the integrand as unresolved."""
        terms = super().assess(outer, first, second, whole)
        value = self.apply_outer(outer, whole)
        return terms._replace(value=value, unresolved=terms.unresolved + abs(value - terms.value))


class MonteCarloLoop(PaperLoop):
    """The same with independent points in both loops."""

    name = "DLMC"
    outer_points = inner_points = staticmethod(uniform)
