"""Any double loop, with the importance weights of a prior's `DensityRatio` in both loops."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from oed.arrays import Array
from oed.nested.loop import Terms, Tile, blocks
from oed.nested.scheme import Statistics
from oed.problem.proposal import Proposal
from oed.run import Cost
from oed.schemes.evidence import EvidenceLoop, Outer, Sums
from oed.schemes.fresh_prior import FreshPrior
from oed.schemes.hybrid import Hybrid
from oed.schemes.marginal import Marginalized
from oed.schemes.shared_prior import SharedPrior
from oed.schemes.task import Task

#: Stands for a ratio of zero, so that sums of logarithms stay finite.
_LEAST_LOG_RATIO = -200.0

#: Outer points that give a rough value of the integrand, from far beyond those that are summed.
_ROUGH = Tile(range(1), 2**29, 2**29 + 32)


class _WeightedOuter(EvidenceLoop):
    """Weighs the outer points' terms. Controls keep the plain weights, under which they vanish."""

    def __init__(self, task: Task) -> None:
        assert task.response.prior.ratio
        self._ratio, self._centre = task.response.prior.ratio, 0.0
        super().__init__(task)

    def log_ratio(self, x: Array) -> Array:
        count, ratio = x[..., 0].size, self._ratio
        self.run.charge(count * ratio.work, count * ratio.evaluations)
        return np.maximum(ratio.log(x), _LEAST_LOG_RATIO)

    def ratio_count(self, n_outer: int, n_inner: int) -> int:
        """Return at how many points of a replicate the ratio is needed."""
        return 2 * n_outer + n_inner

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        plain, ratio = super().cost(n_outer, n_inner), self._ratio  # type: ignore[safe-super]
        count = self.run.settings.replicates * self.ratio_count(n_outer, n_inner)
        return plain.plus(Cost(int(count * ratio.work), count * ratio.evaluations))

    def extend(self, n_outer: int, n_inner: int) -> None:
        if n_inner > self.n_inner:  # All terms are then made anew.
            self.prepare(n_inner)
            self._centre = 0.0
            (self._centre,) = self.run.map("weighing", self._rough_value, [n_inner])
        super().extend(n_outer, n_inner)

    def assess(self, outer: Outer, first: Array, second: Array, whole: Array) -> Terms:
        terms, ratio = super().assess(outer, first, second, whole), np.exp(self.log_ratio(outer.x))
        # The ratio has mean one, so it need weigh only what the integrand has beyond a constant.
        weighted = Terms(*(ratio * np.array(terms)))
        return weighted._replace(value=weighted.value - self._centre * outer.weight * (ratio - 1))

    def posterior_samples(
        self, tile: Tile, outer: Outer, n_inner: int
    ) -> Iterator[tuple[Outer, Array, Array]]:
        for part, *inner in super().posterior_samples(tile, outer, n_inner):
            weight = part.weight * np.exp(self.log_ratio(part.x))
            yield part._replace(weight=weight), inner[0], inner[1]

    def statistics(self) -> Statistics:
        # The response has measured its errors without the ratio.
        more = self.response.surrogate_error * (math.sqrt(max(self._ratio.mean_square, 1)) - 1)
        plain = super().statistics()
        return dataclasses.replace(plain, truncation=plain.truncation + more)

    def _rough_value(self, n_inner: int) -> float:
        terms, (outer, _) = self.sample_tile(_ROUGH, n_inner)
        return float(terms.value.sum() / (outer.weight @ np.exp(self.log_ratio(outer.x))))


class _WeightedShared(_WeightedOuter, SharedPrior):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.proposal = _WeightedProposal(self.proposal, self)
        self._fourier, self._fourier_sums = None, self._fourier_sums[:, :0]


class _WeightedProposal(Proposal):
    def __init__(self, plain: Proposal, loop: _WeightedOuter) -> None:
        super().__init__(plain.coordinates, plain.components)
        self._log_ratio = loop.log_ratio

    def log_weight(self, x: Array) -> Array:
        return super().log_weight(x) + self._log_ratio(x)


class _WeightedOwn(_WeightedOuter):
    """For a loop with no proposal that could weigh each outer point's own theta."""

    def draw_outer(self, tile: Tile) -> Outer:
        outer = super().draw_outer(tile)  # type: ignore[safe-super]
        return outer._replace(own_weight=outer.own_weight + self.log_ratio(outer.x))


class _WeightedFresh(_WeightedOwn, FreshPrior):
    def ratio_count(self, n_outer: int, n_inner: int) -> int:
        return n_outer * (2 + n_inner * (1 + self._needs_marginal))

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        x, log_weight = super().draw_inner(tile, outer, start, stop)
        return x, log_weight + self.log_ratio(self.complete(outer.x, x))

    def sum_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> Array:
        sums = Sums(*super().sum_inner(tile, outer, start, stop))
        if not self._needs_marginal:
            return np.array(sums)
        count = np.zeros(len(outer.x))
        for block in blocks(start, stop, outer.x.size):
            x, log_weight = FreshPrior.draw_inner(self, tile, outer, *block)
            count += np.exp(log_weight + self.log_ratio(self.complete(outer.x, x))).sum(axis=1)
        return np.array(sums._replace(count=count))

    @property
    def _needs_marginal(self) -> bool:
        """Given some coordinates the ratio's mean is not one. An averaged loop divides by it."""
        return bool(self.given) and not self.averaged


class _WeightedHybrid(_WeightedFresh, Hybrid):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._shared = _WeightedShared(self._shared.task)


class _WeightedMarginal(_WeightedOwn, Marginalized):
    """The ratio depends on none of the linear coordinates, and on no given ones."""

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        free, log_weight = super().draw_inner(tile, outer, start, stop)
        x = np.repeat(outer.x[:1], stop - start, axis=0)
        x[:, self.drawn] = free[0]
        return free, log_weight + self.log_ratio(x)


_VARIANTS: dict[type[EvidenceLoop], type[EvidenceLoop]] = {
    SharedPrior: _WeightedShared,
    FreshPrior: _WeightedFresh,
    Hybrid: _WeightedHybrid,
    Marginalized: _WeightedMarginal,
}


@functools.cache
def with_weights(loop: type[EvidenceLoop]) -> type[EvidenceLoop]:
    """Return the variant of `loop` for a prior with a density ratio."""
    if loop in _VARIANTS:
        return _VARIANTS[loop]
    assert issubclass(loop, FreshPrior)
    return type(f"Weighted{loop.__name__}", (_WeightedFresh, loop), {})
