"""The search for the best subset: on the Laplace guide where it serves, and then on the EIG."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from oed.arrays import Array, even_indices
from oed.sampling.points import root_key
from oed.search.constraints import ROUNDING, Check, Infeasible
from oed.search.effort import Effort
from oed.search.feasibility import Feasibility, all_hold
from oed.search.front import cheapness, undominated
from oed.search.laplace import Guide, guide_error
from oed.search.leeway import with_binding
from oed.search.objective import Objective
from oed.search.subsets import (
    Criterion,
    Scored,
    Subset,
    Summed,
    add_greedily,
    by_value,
    exchange,
    first_allowed,
    swaps,
)
from oed.search.trials import violation

#: Up to this many subsets, all are tried on any criterion; on a cheap one, up to this much work.
_EXHAUSTIVE, _CHEAP_WORK = 500, 2e9

#: The work of listing one subset, and of holding one against the constraints.
_LISTING_WORK, _CHECKING_WORK = 2e3, 5e4

#: The most greedy searches on a cheap criterion: without constraints, and with them.
_STARTS = 64, 3

#: The guide's best subsets that the EIG judges in one round, and the random ones that test it.
_SHORTLIST, _TESTED = 32, 16

#: The most rounds of that, and the subsets that are compared at the end.
_ROUNDS = _FINALISTS = 4

#: The most costs that get an estimate of their own.
_OFFERS = 16

#: The most verdicts in a search for the cheapest subset, and the share of its cost for a nat.
_CALIBRATIONS, _TRACE = 8, 1e-9


class Chooser:
    """One search among `count` candidates. Collective.

    Attributes
    ----------
    leader : tuple of int
        The best subset so far, which may still be short of the size that was asked for.
    """

    def __init__(
        self, design: Callable[[Subset], Any], count: int, feasibility: Feasibility, effort: Effort
    ) -> None:
        self._design, self._count = design, count
        self._feasibility, self._effort = feasibility, effort
        self._excess = functools.cache(self._measure)
        self._summed: Summed | None = None
        self._refused: set[Subset] = set()
        self._random = np.random.default_rng(root_key(effort.run.settings.seed, "subsets"))
        self._objective = Objective(effort)
        self._eig = Scored(self._objective, design, effort)
        self._lead: Criterion = self._eig  # The guide, for as long as it is followed.
        self.leader: Subset = ()

    def find_finalists(self, k: int) -> list[Subset]:
        """Return the subsets of size `k` that may be the best."""
        design, eig = self._design, self._eig
        guide, summed = self._approximate(k), self._summed
        tops = [tuple(range(k))]
        # The estimates of the constraints are made anew for the first search's winner.
        for _ in range(1 + self._feasibility.is_estimated):
            if self._feasibility.is_estimated:
                self._feasibility.calibrate(design(tops[0]))
                self._excess.cache_clear()
            tops = self._search(guide, k)
        if self.violation(top := tops[0]):
            return [top]
        self._fit(top)
        drawn = (self._random.choice(self._count, k, replace=False) for _ in range(8 * _TESTED))
        feasible = (one for one in map(_subset, drawn) if not self.violation(one))
        tested = list(dict.fromkeys([*tops[:_FINALISTS], *itertools.islice(feasible, _TESTED)]))
        if guide_error(guide(tested), eig(tested), tol := self._objective.tol) is None:
            self._lead = eig
            tops = self._ranked(eig, [*self._search(eig, k), top])
        elif summed and summed.is_exact and abs(guide([top]) - eig([top]))[0] <= 5 * tol:
            return [top]  # A misleading guide would not have the EIG's very value.
        else:
            tops = [*self._polish(guide, tops), top]
        close = eig(tops[:1])[0] - self._objective.margin
        finalists = dict.fromkeys([*tops[: _FINALISTS - 1], tops[-1]])
        return [one for one in finalists if eig([one])[0] >= close and not self.violation(one)]

    def find_cheapest(
        self, k: int, cost: Callable[[Any], float]
    ) -> Iterator[tuple[Subset, tuple[Check, ...]]]:
        """Yield ever cheaper subsets of up to `k`, with the checks that show them feasible.

        Of those that cost the same, the guide decides. If none is feasible, the nearest miss is
        left as the `leader`.
        """
        guide, price = self._approximate(k), lambda subset: cost(self._design(subset))
        merit = cheapness(price((index,)) for index in range(self._count))
        self._lead = criterion = _Cheapness(guide, lambda subset: merit(price(subset)))
        self._feasibility.calibrate(self._design(tuple(range(k))), closely=False)
        least = math.inf
        for _ in range(_CALIBRATIONS):
            tops = [self._search(criterion, size)[0] for size in range(1, k + 1)]
            feasible = [one for one in tops if not self.violation(one)]
            top = min(feasible, key=price) if feasible else min(tops, key=self.violation)
            if price(top) >= least or (not feasible and (least < math.inf or self._refused)):
                break
            checks = self._feasibility.calibrate(self._design(top))
            self._excess.cache_clear()
            if all_hold(checks):
                least = price(top)
                yield top, checks
            else:
                self._refused.add(top)
        self._lead, self.leader = guide, top
        self._refused.clear()

    def settle(self, subsets: Iterable[Subset], k: int) -> tuple[Subset, tuple[Check, ...]]:
        """Return the first subset that is shown to be feasible, filled up to `k` if it is short."""

        def least_violating(options: Sequence[Subset]) -> Subset:
            feasible = (one for one in options if not self.violation(one))
            return next(feasible, None) or min(options, key=self.violation)

        misses = []
        for start in subsets:
            subset = _subset(add_greedily(least_violating, range(self._count), k, start))
            if all_hold(checks := self._feasibility.check(self._design(subset))):
                return subset, checks
            misses.append(Infeasible(self._design(subset), checks))
        raise misses[0]

    def mark_binding(self, subset: Subset, checks: Sequence[Check]) -> tuple[Check, ...]:
        """Return the checks, marking those that forbid an exchange that would gain."""
        criterion, options = self._lead, swaps(subset, self._count)
        if not (checks and options):
            return tuple(checks)
        if math.isinf(criterion.work):
            options = [one for one in options if self.violation(one)][:: 1 + len(options) // 256]
        values = criterion([subset, *options])
        better = np.argsort(-values[1:])[: min(np.sum(values[1:] > values[0]), 256)]
        return with_binding(checks, [self._excess(options[index]) for index in better])

    def mark_needed(self, subset: Subset, checks: Sequence[Check]) -> tuple[Check, ...]:
        """Return the checks, marking those that would break with one member fewer."""
        fewer = itertools.combinations(subset, len(subset) - 1) if subset[1:] else ()
        return with_binding(checks, list(map(self._excess, fewer)))

    def order(self, subset: Subset) -> list[int]:
        """Return the members, each the best addition to those before it."""
        return add_greedily(lambda some: some[self._lead(some).argmax()], subset, len(subset))

    def find_cheaper(self, winner: Subset, cost: Callable[[Any], float]) -> list[Subset]:
        """Return feasible subsets on the Pareto front of cost and value, below the `winner`.

        Where not all can be tried, each size is searched on several weighted sums of the two.
        """
        criterion, price = self._lead, lambda subset: cost(self._design(subset))
        own = np.array([price((index,)) for index in range(self._count)])
        weights = [0.0]
        if np.ptp(own):
            weights += list(np.geomspace(0.02, 2, 4) / np.diff(np.unique(own)).mean())
        found: list[tuple[Subset, float]] = []
        for size in range(1, len(winner) + 1):
            if math.comb(self._count, size) <= _EXHAUSTIVE:
                options = list(itertools.combinations(range(self._count), size))
            else:
                options = [self._climb(_NetOfCost(criterion, one * own), size) for one in weights]
            if options := [one for one in dict.fromkeys(options) if not self.violation(one)]:
                found += zip(options, criterion(options), strict=True)
        most = price(winner)
        cheaper = (pair for pair in found if price(pair[0]) < most)
        front = undominated(cheaper, lambda pair: (price(pair[0]), pair[1]))
        return [front[index][0] for index in even_indices(len(front), _OFFERS)]

    def violation(self, subset: Subset) -> float:
        """Return the sum of all excesses, which is 0 for a feasible subset."""
        found = violation(self._excess(subset)) if self._feasibility.constraints else 0.0
        return found or ROUNDING * (subset in self._refused)

    def _approximate(self, k: int) -> Criterion:
        """Return the Laplace approximation as a criterion, and search on it from now on."""
        design, effort = self._design, self._effort
        self._feasibility.follow(laplace := Guide(design((0,)), effort))
        if self._count > 2 and k > 1 and (self._count > k or self._feasibility.precisions):
            self._summed = Summed.fit(laplace, design, self._count, effort)
        self._lead = self._summed or Scored(laplace, design, effort)
        return self._lead

    def _measure(self, subset: Subset) -> list[Array]:
        design, precisions = self._design(subset), self._feasibility.precisions
        if precisions and self._summed:
            precisions.assume(design, self._summed.fisher(subset))
        return self._feasibility.excess(design)

    def _search(self, criterion: Criterion, k: int) -> list[Subset]:
        """Return good subsets of size `k`, the feasible ones first and by their value."""
        count, is_limited = self._count, bool(self._feasibility.constraints)
        total, work = math.comb(count, k), criterion.work + _LISTING_WORK
        if total <= max(_EXHAUSTIVE, _CHEAP_WORK / (work + _CHECKING_WORK * is_limited)):
            everything = list(itertools.combinations(range(count), k))
            tops = [self._pick(criterion, everything)]
            if total <= _EXHAUSTIVE:
                tops += [one for one in everything if not self.violation(one)]
        else:
            starts = int(np.clip(_CHEAP_WORK / (4 * k * count * work), 1, _STARTS[is_limited]))
            # A random half of a subset leads the greedy search to other tops.
            halves = (
                self._random.choice(count, (k + 1) // 2, replace=False) for _ in range(starts - 1)
            )
            tops = [self._climb(criterion, k, start) for start in ((), *map(_subset, halves))]
        tops = self._ranked(criterion, tops)
        self._set_leader(tops[0])
        return tops

    def _climb(self, criterion: Criterion, k: int, start: Subset = ()) -> Subset:
        pick = functools.partial(self._pick, criterion)
        return exchange(
            pick, self._count, _subset(add_greedily(pick, range(self._count), k, start))
        )

    def _pick(self, criterion: Criterion, options: Sequence[Subset]) -> Subset:
        picked = first_allowed(criterion, options, self.violation)
        if criterion is self._eig and not self._eig.known[picked].is_resolved:
            self._fit(picked)
            picked = first_allowed(criterion, options, self.violation)
        if len(picked) >= len(self.leader) and math.isinf(criterion.work):  # It may be cut short.
            self._set_leader(picked)
        return picked

    def _polish(self, guide: Criterion, tops: list[Subset]) -> list[Subset]:
        """Let the EIG judge the exchanges that the guide likes best, until it keeps its leader."""
        judged, leader = tops[:_FINALISTS], None
        for _ in range(_ROUNDS):
            judged = self._ranked(self._eig, judged)
            if leader == judged[0]:
                break
            self._set_leader(leader := judged[0])
            options = swaps(leader, self._count)
            liked = (one for one in by_value(guide, options) if not self.violation(one))
            judged += itertools.islice(liked, _SHORTLIST)
        return self._ranked(self._eig, judged)

    def _set_leader(self, subset: Subset) -> None:
        is_new, self.leader = subset != self.leader, subset
        if is_new and self._effort.callback and not self.violation(subset):
            self._effort.callback(self._design(subset))

    def _ranked(self, criterion: Criterion, subsets: list[Subset]) -> list[Subset]:
        distinct = list(dict.fromkeys(subsets))
        least = min(map(self.violation, distinct))
        return by_value(criterion, [one for one in distinct if self.violation(one) == least])

    def _fit(self, subset: Subset) -> None:
        """Score from now on with samples that suit `subset`."""
        self._objective.fit(self._design(subset))
        self._eig.known.clear()


class _NetOfCost:
    """A criterion less what each member costs, in nats."""

    def __init__(self, criterion: Criterion, charges: Array) -> None:
        self._criterion, self._charges, self.work = criterion, charges, criterion.work

    def __call__(self, subsets: Sequence[Subset]) -> Array:
        return self._criterion(subsets) - self._charges[np.array(subsets)].sum(axis=1)


class _Cheapness:
    """The merit of a subset's cost, with a trace of a criterion to break ties."""

    def __init__(self, criterion: Criterion, merit: Callable[[Subset], float]) -> None:
        self._criterion, self._merit = criterion, functools.cache(merit)
        self.work = criterion.work + _CHECKING_WORK

    def __call__(self, subsets: Sequence[Subset]) -> Array:
        return np.array(list(map(self._merit, subsets))) + _TRACE * self._criterion(subsets)


def _subset(members: Iterable[int]) -> Subset:
    return tuple(sorted(map(int, members)))
