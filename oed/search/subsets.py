"""Searching the subsets of some candidates, on whatever criterion is given.

A greedy choice is improved by the exchange algorithm of Fedorov (1972).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

import numpy as np

from oed.arrays import Array
from oed.search.effort import Effort
from oed.search.laplace import Guide
from oed.search.objective import Score, Scorer

Subset = tuple[int, ...]

#: The candidates' Fisher matrices are kept up to this many numbers, and summed in such batches.
_KEPT_ENTRIES, _BATCH_ENTRIES = 2**25, 2**20

#: Matrices that differ by this share of their size are the same.
_SAME = 1e-5


class Criterion(Protocol):
    """Values of subsets. Collective."""

    #: About what one value costs, in units of work.
    work: float

    def __call__(self, subsets: Sequence[Subset]) -> Array:
        """Return the value of each subset."""


class Scored:
    """A criterion that runs the model on the design of each subset, once."""

    def __init__(self, scorer: Scorer, design: Callable[[Subset], Any], effort: Effort) -> None:
        self._scorer, self._design, self._effort = scorer, design, effort
        self.known: dict[Subset, Score] = {}
        self.work = math.inf

    def __call__(self, subsets: Sequence[Subset]) -> Array:
        scorer, design = self._scorer, self._design
        new = [subset for subset in dict.fromkeys(subsets) if subset not in self.known]
        scores = self._effort.map("subsets", lambda s, run: scorer(design(s), run), new, scorer.run)
        self.known.update(zip(new, scores, strict=True))
        return np.array([self.known[subset].value for subset in subsets])


class Summed:
    """The Laplace approximation where each candidate adds its own Fisher information.

    That holds if the candidates' errors are independent. No subset then needs the model.

    Attributes
    ----------
    is_exact : bool
        Whether the information is the same all over the prior, as for a linear Gaussian problem.
    """

    def __init__(self, laplace: Guide, common: Array, own: Array) -> None:
        self.is_exact = all(_are_same(x, x[..., :1, :, :]) for x in (common + own, own))
        points = slice(1 if self.is_exact else None)
        self._laplace, self._common, self._own = laplace, common[points], own[:, points]
        self.work = self._common.size * (30.0 + len(self._common[0]))

    @classmethod
    def fit(
        cls, laplace: Guide, design: Callable[[Subset], Any], count: int, effort: Effort
    ) -> Summed | None:
        """Return the criterion for `count` candidates, or None if some larger subsets belie it."""

        def measure(subsets: list[Subset]) -> Array:
            designs = [design(subset) for subset in subsets]
            return np.array(list(effort.map("candidates", laplace.fisher, designs, laplace.run)))

        first, last, both = measure([(0,), (count - 1,), (0, count - 1)])
        if count * first.size > _KEPT_ENTRIES:
            return None
        common = first + last - both  # What the design measures whichever candidates it has.
        own = measure([(index,) for index in range(count)]) - common
        # Neighbours in the list are the likeliest to share their errors.
        pairs = [(start, start + 1) for start in sorted({0, count // 3, count // 2 - 1, count - 2})]
        sums = common + own[pairs].sum(axis=1)
        return cls(laplace, common, own) if _are_same(measure([*pairs]), sums) else None

    def fisher(self, subset: Subset) -> Array:
        """Return its Fisher information at each point."""
        return self._common + self._own[list(subset)].sum(axis=0)

    def __call__(self, subsets: Sequence[Subset]) -> Array:
        """Return the value of each subset. They are all of one size."""
        rows, batch = np.array(subsets), max(_BATCH_ENTRIES // self._common.size, 1)
        values = [
            self._laplace.information(sum((self._own[column] for column in part.T), self._common))
            for part in np.split(rows, range(batch, len(rows), batch))
        ]
        return np.concatenate(values)


def by_value(criterion: Criterion, subsets: Sequence[Subset]) -> list[Subset]:
    """Return the subsets, best first."""
    order = np.argsort(-criterion(subsets), kind="stable") if subsets else ()
    return [subsets[index] for index in order]


def first_allowed(
    criterion: Criterion, subsets: Sequence[Subset], violation: Callable[[Subset], float]
) -> Subset:
    """Return the best of the feasible subsets, or else the one that is nearest to being so.

    Whichever is cheaper, the criterion or the constraints, is asked first.
    """
    if math.isinf(criterion.work):
        least = min(map(violation, subsets))
        subsets = [subset for subset in subsets if violation(subset) == least]
    ranked = by_value(criterion, subsets)
    return next((one for one in ranked if not violation(one)), None) or min(ranked, key=violation)


def add_greedily(
    pick: Callable[[Sequence[Subset]], Subset], pool: Iterable[int], k: int, start: Subset = ()
) -> list[int]:
    """Return `k` of `pool`, each the best addition to those before it."""
    chosen, left = list(start), [index for index in pool if index not in start]
    while len(chosen) < k:
        chosen += set(pick([joined(chosen, index) for index in left])) - set(chosen)
        left.remove(chosen[-1])
    return chosen


def exchange(pick: Callable[[Sequence[Subset]], Subset], count: int, subset: Subset) -> Subset:
    """Replace each member in turn by the best of all candidates, until none changes."""
    visited = set()
    while subset not in visited:
        visited.add(subset)
        for member in subset:
            subset = pick([subset, *swaps(subset, count, [member])])
    return subset


def swaps(subset: Subset, count: int, leaving: Iterable[int] | None = None) -> list[Subset]:
    """Return the subsets in which one member is replaced."""
    others = sorted(set(range(count)) - set(subset))
    pairs = itertools.product(subset if leaving is None else leaving, others)
    return [joined((kept for kept in subset if kept != old), new) for old, new in pairs]


def joined(members: Iterable[int], index: int) -> Subset:
    """Return the subset with one more member."""
    return tuple(sorted((*members, index)))


def _are_same(one: Array, other: Array) -> bool:
    scales = np.sqrt(1 + abs(np.diagonal(one, axis1=-2, axis2=-1)))
    return bool(np.all(abs(one - other) <= _SAME * scales[..., None] * scales[..., None, :]))
