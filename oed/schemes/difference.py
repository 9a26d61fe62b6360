"""The difference between two EIGs, from two double loops on the same random numbers.

Where the two responses are alike, most of the noise and most of the inner bias cancel. So far fewer
points measure the difference than either EIG. It is one level of multilevel Monte Carlo (Giles,
2008).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.nested.loop import Terms, Tile
from oed.nested.scheme import Scheme, Statistics
from oed.response.interface import AbstractResponse
from oed.run import Cost, standard_error
from oed.schemes.evidence import EvidenceLoop, Outer
from oed.schemes.fresh_prior import FreshPrior
from oed.schemes.importance import ImportanceSampling
from oed.schemes.laplace import Laplace
from oed.schemes.ridge import Ridge
from oed.schemes.shared_prior import SharedPrior
from oed.schemes.task import Task
from oed.surrogates.choice import NARROW

#: Two loops that miss the posterior agree, whatever their EIGs. Their biases are trusted to cancel
#: only below this many nats: short of log 2, the gap of a loop that has missed it for good.
CANCELLING_BIAS = 0.5

#: The bound on the difference of the biases, in differences of the gaps. Its sign is unknown.
GAPS_IN_BIAS = 1.25

#: Prior samples begin with this many for each posterior that fits in the prior, and aimed ones with
#: the fewest that have quarters.
_PER_POSTERIOR, _FIRST_AIMED = 8, 4


class Difference(Scheme):
    """The EIG of the loop `fine` less that of `coarse`, which has the same kind and stream."""

    first_outer = 32
    extrapolates = True

    def __init__(self, fine: EvidenceLoop, coarse: EvidenceLoop, first_inner: int) -> None:
        super().__init__(fine.run)
        self.fine, self.coarse, self.first_inner = fine, coarse, first_inner
        self.name = f"telescoped {fine.name}"
        self.max_inner = min(fine.max_inner, coarse.max_inner)

    def step_cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort of both loops, at the present prices of their solves."""
        planned = self._cost(n_outer, n_inner)
        return planned.minus(self._cost(self.n_outer, self.n_inner)) if self.n_outer else planned

    def _cost(self, n_outer: int, n_inner: int) -> Cost:
        return self.fine.cost(n_outer, n_inner).plus(self.coarse.cost(n_outer, n_inner))

    def extend(self, n_outer: int, n_inner: int) -> None:
        for loop in (self.fine, self.coarse):
            loop.resize(n_outer, n_inner)
        self.n_outer, self.n_inner = n_outer, n_inner

    def statistics(self) -> Statistics:
        """Return the paired replicates, and bounds from the paired gaps."""
        fine, coarse = self.fine.statistics(), self.coarse.statistics()
        samples = fine.samples - coarse.samples
        terms = np.subtract(self.fine.means, self.coarse.means)
        sizes = Terms(*(abs(term.mean()) + standard_error(term) for term in terms))
        bias = GAPS_IN_BIAS * max(sizes.gap, sizes.plain_gap) + sizes.unresolved
        unresolved = sizes.unresolved
        if (own := max(fine.bias, coarse.bias)) > CANCELLING_BIAS:
            bias, unresolved = max(own, bias), max(fine.unresolved, coarse.unresolved)
        return Statistics(
            samples=samples,
            statistical=self.run.interval(samples),
            bias=float(bias),
            inner_noise=self.fine.inner_noise(Terms(*terms)),
            unresolved=float(unresolved),
        )


class Guided(FreshPrior):
    """Importance sampling whose proposals are fitted on a cheaper response, by the loop `guide`.

    The search for the modes then costs no evaluation of this response. The weights are exact
    however poor the guide is.
    """

    averaged = False

    def __init__(self, task: Task, guide: ImportanceSampling) -> None:
        self.name, self.weighted, self._guide = guide.name, guide.weighted, guide
        self.tile_work, self.inner_block = guide.tile_work, guide.inner_block
        super().__init__(task)

    def entries(self) -> int:
        return self._guide.entries()

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort of the guide's search, and of the points."""
        return super().cost(n_outer, n_inner).plus(self._guide.cost(n_outer, 0))

    def prepare(self, n_inner: int) -> None:
        self._guide.prepare(n_inner)

    def draw_outer(self, tile: Tile) -> Outer:
        """Simulate the experiments here, and let the guide aim at their posteriors."""
        return self._guide.aim(tile, self.simulate(tile))

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        return self._guide.draw_inner(tile, outer, start, stop)


def choose_differences(
    task: Task, coarse: AbstractResponse, guides: Sequence[AbstractResponse] = ()
) -> list[Scheme]:
    """Return the schemes that race for the EIG of `task` less that of `coarse`.

    Importance sampling takes part if each of the two has a guide.
    """
    response, tasks = task.response, (task, task.applied_to(coarse))
    plain, first_inner = FreshPrior if task.given else SharedPrior, FreshPrior.first_inner
    if not task.given:
        posteriors = math.exp(min(response.validation.capacity, NARROW))
        first_inner = max(next_power_of_two(_PER_POSTERIOR * posteriors), first_inner)
    schemes: list[Scheme] = [Difference(plain(tasks[0]), plain(tasks[1]), first_inner)]
    if not guides:
        return schemes
    # Each point along a ridge takes several evaluations of the guide.
    has_ridges = response.prior.dimension - task.given > 1 and not any(g.exact for g in guides)
    for kind in (Laplace, Ridge) if has_ridges else (Laplace,):
        pairs = zip(tasks, guides, strict=True)
        fine, lower = (Guided(one, kind(task.applied_to(guide))) for one, guide in pairs)
        schemes.append(Difference(fine, lower, _FIRST_AIMED))
    return schemes
