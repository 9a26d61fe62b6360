"""What the parts of one estimate share: options, ranks, and the count of work done."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.errors import ResolutionLimit
from oed.parallel import Team
from oed.settings import DEFAULT_MAX_WORK, DEFAULT_TOL, Settings

Progress = Callable[[str, float, float], None]

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: Student's interval is widened by this factor. Replicates are skewed, and a run stops at the
#: first size whose spread is small, which favours spreads that are small by chance.
_WIDENING = 1.3

_ITEMS_PER_RANK = 128

#: Fewer points than this tell nothing about a model.
_FEWEST_POINTS = 8


class Cost(NamedTuple):
    """Counted effort. Plans rest on it and never on the clock, so results are reproducible."""

    work: int
    evaluations: int

    def plus(self, other: Cost) -> Cost:
        """Return the effort of both."""
        return Cost(self.work + other.work, self.evaluations + other.evaluations)

    def minus(self, other: Cost) -> Cost:
        """Return the effort beyond `other`."""
        return Cost(self.work - other.work, self.evaluations - other.evaluations)

    def times(self, factor: float) -> Cost:
        """Return a multiple, rounded down."""
        return Cost(int(factor * self.work), int(factor * self.evaluations))


class Limit(NamedTuple):
    """A limit of the settings, with what was spent when a step that `needed` more would pass it."""

    key: str
    value: float
    spent: int
    needed: int

    def __str__(self) -> str:
        return f"{self.key} = {self.value:{'.3g' if self.key == 'max_work' else '.0f'}}"

    def explain(self) -> str:
        """Say why the run stopped short of the limit itself."""
        form, unit = (".2g", "units of work") if self.key == "max_work" else (",", "evaluations")
        return (
            f"after {self.spent:{form}} {unit}, the next step needs {self.needed:{form}} more, "
            f"which would pass the work limit {self}"
        )


class EvaluationLimit(ResolutionLimit):
    """Solves would pass a stated `max_evaluations`. Like any limit on h, it ends the levels."""


@dataclass
class Run:
    """The context of one estimate.

    Attributes
    ----------
    evaluation_limit : float
        Applies when the settings state none.
    fit_tol : float or None
        The tolerance that a prior's measurements are fitted for, where that is not `aim`.
    solving : float
        The seconds spent in rounds of solves, for forecasts.
    """

    settings: Settings
    team: Team
    progress: Progress | None = None
    evaluation_limit: float = math.inf
    fit_tol: float | None = None
    solving: float = field(default=0.0, init=False)
    _start: float = field(default_factory=time.perf_counter, init=False)
    _work: int = field(default=0, init=False)
    _evaluations: int = field(default=0, init=False)
    _ceiling: float = field(default=math.inf, init=False)

    def charge(self, work: float, evaluations: int = 0) -> None:
        """Count effort spent on this rank. Call it only inside `map`, so that it counts once."""
        if self._evaluations + evaluations > self._ceiling:
            raise self._refusal()
        self._work += int(work)
        self._evaluations += evaluations

    @contextlib.contextmanager
    def allowing(self, evaluations: float) -> Iterator[None]:
        """Limit this rank to so many `evaluations` in the block; `charge` raises beyond them."""
        outer, self._ceiling = self._ceiling, min(self._ceiling, self._evaluations + evaluations)
        try:
            yield
        finally:
            self._ceiling = outer

    def spent(self) -> Cost:
        """Return the effort of all ranks. Collective."""
        work, evaluations = zip(*self.team.gather((self._work, self._evaluations)), strict=True)
        return Cost(sum(work), sum(evaluations))

    def seconds_again(self) -> float:
        """Return the seconds that a rerun up to here would take on one core, with the store."""
        solving = 0 if self.settings.store else self.team.size * self.solving
        return time.perf_counter() - self._start - self.solving + solving

    def map(
        self, stage: str, function: Callable[[_Item], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        """Map over the ranks, reporting progress under the name `stage`. Collective."""
        return list(self.map_lazily(stage, function, items, together=len(items)))

    def solve(
        self,
        stage: str,
        function: Callable[[Array], _Result],
        batches: Sequence[Array],
        work: float = 0.0,
    ) -> list[_Result]:
        """Map a `function` that evaluates a model once for each row of a batch. Collective.

        Each row counts as an evaluation, and as `work`. Callers plan within the limits, by
        `limit_passed_by`; what would still pass a stated one is not begun.
        """
        self.count(sum(map(len, batches)), work)
        return self.map(stage, function, batches)

    def count(self, evaluations: int, work: float = 0.0) -> None:
        """Count evaluations that are about to be shared out, or raise. Collective."""
        if self.settings.max_evaluations:
            limit = self.limit_passed_by(Cost(0, evaluations))
            if limit and limit.key == "max_evaluations":
                raise EvaluationLimit(f"{limit.explain()}; raise it", limit.key)
        if self.team.rank == 0:
            self.charge(work * evaluations, evaluations)

    def map_lazily(
        self,
        stage: str,
        function: Callable[[_Item], _Result],
        items: Sequence[_Item],
        shares: Sequence[float] = (),
        together: int = 0,
    ) -> Iterator[_Result]:
        """Yield what `map` returns, holding only some of it at a time. Collective to its end.

        The evaluations that a stated limit leaves are divided among the items, in proportion to
        `shares`. If one needs more, `EvaluationLimit` is raised once all have run, so that the
        count does not depend on the ranks. The ranks exchange results every `together` items.
        """
        limit, shares = self.settings.max_evaluations, shares if any(shares) else [1] * len(items)
        left, total = limit - self.spent().evaluations if limit else 0, sum(shares)

        def attempt(index: int) -> list[_Result]:
            if not limit:
                return [function(items[index])]
            with contextlib.suppress(EvaluationLimit), self.allowing(left * shares[index] / total):
                return [function(items[index])]
            return []

        length, is_whole = together or _ITEMS_PER_RANK * self.team.size, True
        for start in range(0, len(items), length):
            report = self.reporter(stage, start, len(items))
            for outcome in self.team.map(attempt, range(len(items))[start:][:length], report):
                if is_whole := is_whole and bool(outcome):
                    yield outcome[0]
        if not is_whole:
            raise self._refusal()

    def _refusal(self) -> EvaluationLimit:
        limit = f"max_evaluations = {self.settings.max_evaluations}"
        message = f"the next step would pass the work limit {limit}; raise it"
        return EvaluationLimit(message, "max_evaluations")

    def reporter(self, stage: str, start: int, total: int) -> Callable[[int], None] | None:
        """Tell `progress` of a stage, and return what tells it of the items after `start`."""
        if (progress := self.progress) is None:
            return None
        progress(stage, start, total)
        return lambda done: progress(stage, start + done, total)

    @property
    def max_work(self) -> float:
        """The work limit in force."""
        return self.settings.max_work or DEFAULT_MAX_WORK

    def limit_passed_by(self, cost: Cost, spent: Cost | None = None) -> Limit | None:
        """Return the limit that `cost` would pass after what is `spent`, if any. Collective."""
        spent = spent or self.spent()
        max_evaluations = self.settings.max_evaluations or self.evaluation_limit
        if spent.evaluations + cost.evaluations > max_evaluations:
            return Limit("max_evaluations", max_evaluations, spent.evaluations, cost.evaluations)
        if spent.work + cost.work > self.max_work:
            return Limit("max_work", self.max_work, spent.work, cost.work)
        return None

    def affordable(self, count: int) -> int:
        """Return `count`, or fewer points if they would take over a quarter of a stated limit."""
        return min(count, max((self.settings.max_evaluations or 4 * count) // 4, _FEWEST_POINTS))

    @contextlib.contextmanager
    def counting(self, price: float) -> Iterator[None]:
        """Let an evaluation in the block count `price` towards the default limit. Collective.

        That limit is meant for the costliest solves. A stated one counts all alike.
        """
        before, limit = self.spent().evaluations, self.evaluation_limit
        self.evaluation_limit = before + (limit - before) / price
        yield
        self.evaluation_limit = limit + (1 - price) * (self.spent().evaluations - before)

    @property
    def aim(self) -> float:
        """The tolerance that the model is prepared for.

        It stops at about the best that sampling can reach within the work limit: a hopeless
        tolerance should not send the mesh and the interpolant to their extremes for nothing.
        """
        return max(self.settings.tol or DEFAULT_TOL, min(4 / math.sqrt(self.max_work), 1e-4))

    @cached_property
    def interval_constant(self) -> float:
        """Half-width of the confidence interval, in standard errors."""
        settings = self.settings
        upper = (1 + settings.confidence) / 2
        if settings.replicates == 1:
            constant = float(special.ndtri(upper))
        else:
            constant = _WIDENING * float(special.stdtrit(settings.replicates - 1, upper))
        if settings.chebyshev:
            return max(constant, 1 / math.sqrt(1 - settings.confidence))
        return constant

    def interval(self, samples: Array) -> float:
        """Return the half-width of the confidence interval of the mean of the replicates."""
        return self.interval_constant * standard_error(samples)


def standard_error(samples: Array) -> float:
    """Return the standard error of the mean; one sample gives no ground for a finite one."""
    count = len(samples)
    if count < 2:
        return math.inf
    deviations = samples - samples.sum() / count
    return math.sqrt(np.dot(deviations, deviations) / (count * (count - 1)))
