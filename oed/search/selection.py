"""The best k of n candidates, such as sensors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from oed.agreement import require_one_problem
from oed.estimate import Estimate
from oed.information.eig import estimate_eig
from oed.information.setup import set_up
from oed.nested.budget import warn_about
from oed.parallel import Team
from oed.problem.definition import Problem
from oed.run import Progress, Run
from oed.search.comparison import as_list, difference_error, rank
from oed.search.objective import Objective, Score
from oed.settings import parse_options, whole

Subset = tuple[int, ...]

#: Up to this many subsets, all are tried.
_EXHAUSTIVE = 500
_FINALISTS = 4


@dataclass(frozen=True)
class Pick:
    """One chosen candidate, with the design made of it and those before it.

    Attributes
    ----------
    index : int
        Its place among the candidates.
    value, error : float
        The EIG of `design`, from samples that had no part in the choice.
    gain, gain_error : float
        What this candidate adds to those before it.
    """

    candidate: Any
    index: int
    design: Any
    value: float
    error: float
    gain: float
    gain_error: float
    estimate: Estimate = field(repr=False)


def select(
    problem: Problem,
    candidates: Iterable[Any],
    k: int,
    *,
    combine: Callable[[list[Any]], Any] = tuple,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> list[Pick]:
    """Choose the `k` candidates that together give the largest EIG, the most useful first.

    All subsets are tried if there are at most 500. Otherwise the greedy choice is improved by
    exchanges until no single one helps, which need not give the best subset of all.

    Parameters
    ----------
    combine : callable
        Turns a list of candidates into a design.
    comm, progress, **options
        As for `eig`.
    """
    settings = parse_options(options)
    listed = as_list("candidates", candidates)
    k = whole("k", k, 1, len(listed))

    def design(subset: Iterable[int]) -> Any:
        return combine([listed[index] for index in subset])

    with Team(comm) as team:
        require_one_problem(team, problem, design(range(k)), settings, candidates=listed, k=k)
        run = Run(settings, team, progress)
        scorer = _Scorer(problem, design, run)
        finalists = scorer.search(len(listed), k)
        designs = list(map(design, finalists))
        best = rank(problem, designs, settings, team, progress, stream="finalists")[0].index
        order = scorer.add_greedily(finalists[best], k)
        picks: list[Pick] = []
        for count, index in enumerate(order, 1):
            chosen = design(order[:count])
            estimate = estimate_eig(set_up(problem, chosen, settings, team, progress))
            gain, bound = estimate.value, estimate.error
            if picks:
                gain -= picks[-1].value
                bound = difference_error(estimate, picks[-1].estimate, run)
            value, error = estimate.value, estimate.error
            picks.append(Pick(listed[index], index, chosen, value, error, gain, bound, estimate))
    warn_about(settings, [pick.estimate for pick in picks])
    return picks


class _Scorer:
    """Scores subsets on fixed samples, which are renewed when the leader outgrows them."""

    def __init__(self, problem: Problem, design: Callable[[Subset], Any], run: Run) -> None:
        self._problem, self._design, self._run = problem, design, run
        self._calibrate((0,))

    def search(self, count: int, k: int) -> list[Subset]:
        """Return the subsets of size `k` that may be the best."""
        if math.comb(count, k) <= _EXHAUSTIVE:
            ranked = self._rank(itertools.combinations(range(count), k))
        else:
            best: Subset = tuple(sorted(self.add_greedily(range(count), k)))
            visited = set()
            while best not in visited:
                visited.add(best)
                others = [index for index in range(count) if index not in best]
                kept = itertools.combinations(best, k - 1)
                ranked = self._rank([best, *((*a, b) for a, b in itertools.product(kept, others))])
                best = ranked[0]
        close = self._scores[ranked[0]].value - 3 * self._objective.tol
        return [subset for subset in ranked[:_FINALISTS] if self._scores[subset].value >= close]

    def add_greedily(self, pool: Iterable[int], k: int) -> list[int]:
        """Return `k` of `pool`, each the best addition to those before it."""
        left, chosen = list(pool), list[int]()
        for _ in range(k):
            best = self._rank((*chosen, index) for index in left)[0]
            chosen += set(best) - set(chosen)
            left.remove(chosen[-1])
        return chosen

    def _calibrate(self, subset: Subset) -> None:
        run = self._run
        self._objective = Objective(self._problem, self._design(subset), run.settings, run.team)
        self._scores: dict[Subset, Score] = {}

    def _rank(self, subsets: Iterable[Subset], may_renew: int = 2) -> list[Subset]:
        listed = [tuple(sorted(subset)) for subset in subsets]
        new = [subset for subset in listed if subset not in self._scores]
        scores = self._run.map("subsets", lambda subset: self._objective(self._design(subset)), new)
        self._scores.update(zip(new, scores, strict=True))
        listed.sort(key=lambda subset: -self._scores[subset].value)
        if may_renew and self._scores[listed[0]].bias > 2 * self._objective.tol:
            self._calibrate(listed[0])
            return self._rank(listed, may_renew - 1)
        return listed
