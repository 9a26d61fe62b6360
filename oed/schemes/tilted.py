"""Any double loop, with the weights that a `TiltedPrior` needs in both of its loops."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from oed.arrays import Array
from oed.nested.loop import Terms, Tile, blocks
from oed.nested.scheme import Statistics
from oed.problem.proposal import Proposal
from oed.problem.tilted import TiltedPrior
from oed.run import Cost
from oed.schemes.evidence import EvidenceLoop, Outer, Sums
from oed.schemes.fresh_prior import FreshPrior
from oed.schemes.hybrid import Hybrid
from oed.schemes.shared_prior import SharedPrior
from oed.schemes.task import Task

#: Stands for a tilt of zero, so that sums of logarithms stay finite.
_LEAST_LOG_TILT = -200.0

#: Outer points that give a rough value of the integrand, from far beyond those that are summed.
_ROUGH = Tile(range(1), 2**29, 2**29 + 32)


class _TiltedOuter(EvidenceLoop):
    """Weighs the outer points' terms. Controls keep the plain weights, under which they vanish."""

    def __init__(self, task: Task) -> None:
        self._prior, self._centre = cast(TiltedPrior, task.response.prior), 0.0
        super().__init__(task)

    def log_tilt(self, x: Array) -> Array:
        count, prior = x[..., 0].size, self._prior
        self.run.charge(count * prior.tilt_work, count * prior.tilt_evaluations)
        return np.maximum(prior.log_tilt(x), _LEAST_LOG_TILT)

    def tilts(self, n_outer: int, n_inner: int) -> int:
        """Return at how many points of a replicate the tilt is needed."""
        return 2 * n_outer + n_inner

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        plain, prior = super().cost(n_outer, n_inner), self._prior  # type: ignore[safe-super]
        count = self.run.settings.replicates * self.tilts(n_outer, n_inner)
        return Cost(
            plain.work + int(count * prior.tilt_work),
            plain.evaluations + count * prior.tilt_evaluations,
        )

    def extend(self, n_outer: int, n_inner: int) -> None:
        if n_inner > self.n_inner:  # All terms are then made anew.
            self.prepare(n_inner)
            self._centre = 0.0
            (self._centre,) = self.run.map("weighing", self._rough_value, [n_inner])
        super().extend(n_outer, n_inner)

    def assess(self, outer: Outer, first: Array, second: Array, whole: Array) -> Terms:
        terms, tilt = super().assess(outer, first, second, whole), np.exp(self.log_tilt(outer.x))
        # The tilt has mean one, so it need weigh only what the integrand has beyond a constant.
        tilted = Terms(*(tilt * np.array(terms)))
        return tilted._replace(value=tilted.value - self._centre * outer.weight * (tilt - 1))

    def posterior_samples(
        self, tile: Tile, outer: Outer, n_inner: int
    ) -> Iterator[tuple[Outer, Array, Array]]:
        for part, *inner in super().posterior_samples(tile, outer, n_inner):
            weight = part.weight * np.exp(self.log_tilt(part.x))
            yield part._replace(weight=weight), inner[0], inner[1]

    def statistics(self) -> Statistics:
        # The response has measured its errors without the tilt.
        errors = getattr(self.response, "surrogate_error", 0.0)  # A joint one has none of its own.
        more = errors * (math.sqrt(max(self._prior.unevenness, 1)) - 1)
        plain = super().statistics()
        return dataclasses.replace(plain, truncation=plain.truncation + more)

    def _rough_value(self, n_inner: int) -> float:
        terms, (outer, _) = self._sample(_ROUGH, n_inner)
        return float(terms.value.sum() / (outer.weight @ np.exp(self.log_tilt(outer.x))))


class _TiltedShared(_TiltedOuter, SharedPrior):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.proposal = _TiltedProposal(self.proposal, self)
        self._waves, self._wave_sums = None, self._wave_sums[:, :0]


class _TiltedProposal(Proposal):
    def __init__(self, plain: Proposal, loop: _TiltedOuter) -> None:
        super().__init__(plain.coordinates, plain.components)
        self._log_tilt = loop.log_tilt

    def log_weight(self, x: Array) -> Array:
        return np.asarray(super().log_weight(x) + self._log_tilt(x))


class _TiltedFresh(_TiltedOuter, FreshPrior):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        if isinstance(self, Hybrid):
            self._shared: SharedPrior = _TiltedShared(self._shared.task)

    def tilts(self, n_outer: int, n_inner: int) -> int:
        return n_outer * (2 + n_inner * (1 + self._needs_marginal))

    def draw_outer(self, tile: Tile) -> Outer:
        outer = super().draw_outer(tile)
        return outer._replace(own_weight=outer.own_weight + self.log_tilt(outer.x))

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        x, log_weight = super().draw_inner(tile, outer, start, stop)
        return x, log_weight + self.log_tilt(self.complete(outer.x, x))

    def sum_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> Array:
        sums = Sums(*super().sum_inner(tile, outer, start, stop))
        if not self._needs_marginal:
            return np.array(sums)
        count = np.zeros(len(outer.x))
        for block in blocks(start, stop, outer.x.size):
            x, log_weight = FreshPrior.draw_inner(self, tile, outer, *block)
            count += np.exp(log_weight + self.log_tilt(self.complete(outer.x, x))).sum(axis=1)
        return np.array(sums._replace(count=count))

    @property
    def _needs_marginal(self) -> bool:
        """Given some coordinates the tilt's mean is not one. An averaged loop divides by it."""
        return bool(self.given) and not self.averaged


@functools.cache
def with_tilt(loop: type[EvidenceLoop]) -> type[EvidenceLoop]:
    """Return the variant of `loop` for a tilted prior."""
    if loop in (SharedPrior, FreshPrior):
        return _TiltedShared if loop is SharedPrior else _TiltedFresh
    assert issubclass(loop, FreshPrior)
    return type(f"Tilted{loop.__name__}", (_TiltedFresh, loop), {})
