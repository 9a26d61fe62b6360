"""Growing double loops until one meets a tolerance, or a limit ends the run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from oed.errors import InputError
from oed.nested.loop import DoubleLoop, Summary
from oed.run import Cost
from oed.settings import MAX_POINTS

_FIRST_OUTER = 128
_BIAS_SHARE = 0.3
_TRIFLING_WORK = 3e7

#: A loop with less bias than this resolves the posterior. At fixed sizes it needs no rival.
_SOUND_BIAS = 0.02


class Sizes(NamedTuple):
    """Points per replicate; None leaves a loop free to grow."""

    n_outer: int | None = None
    n_inner: int | None = None


class Scheme(Protocol):
    """What a result tells of the loop that gave it."""

    @property
    def name(self) -> str:
        """What the scheme is called."""

    @property
    def n_outer(self) -> int:
        """Outer points per replicate."""

    @property
    def n_inner(self) -> int:
        """Inner points per replicate."""


class Outcome(NamedTuple):
    """The best loop, its summary, and the limit that stopped the growth, if one did."""

    loop: Scheme
    summary: Summary
    limit: str | None


def grow(
    loops: Sequence[DoubleLoop],
    target: float,
    fixed: Sizes = Sizes(),  # noqa: B008
    start: Sizes = Sizes(),  # noqa: B008
    least_outer: int = 1,
) -> Outcome:
    """Grow rival `loops` until the sampling error of one is within `target`. Collective.

    Each step goes to the loop that promises to finish most cheaply, by its counted work and
    its measured error. So a scheme that suits the problem wins early, and a rival is started
    only once the first has cost as much as the rival would.

    Parameters
    ----------
    fixed, start : Sizes
        Sizes that must not change, and sizes to begin with.
    least_outer : int
        Fewer outer points than this are not trusted to have met the rare events.
    """
    run = loops[0].run
    least_outer = fixed.n_outer or least_outer
    n_outer = fixed.n_outer or start.n_outer or min(_FIRST_OUTER, max(least_outer, 32))
    rivals = [
        _Rival(loop, n_outer, fixed.n_inner or start.n_inner or loop.first_inner) for loop in loops
    ]
    _fit_first_step(rivals[0], fixed)

    best: dict[DoubleLoop, Outcome] = {}
    limit = None
    while rivals:
        rival = min(rivals, key=lambda rival: rival.outlook)
        passed = run.limit_passed_by(rival.step_cost) if best else None
        if passed:
            limit = passed
            if not rival.shorten_step():
                rivals.remove(rival)
            continue
        rival.loop.resize(rival.n_outer, rival.n_inner)
        summary = rival.loop.summary()
        outcome = best[rival.loop] = Outcome(rival.loop, summary, None)
        negligible = max(0.1 * target if rival.loop.spent.work > _TRIFLING_WORK else 0.0, 1e-6)
        is_tight = any(start) or summary.is_tight(negligible)  # A plan that holds is kept to.
        if summary.error <= target and is_tight and rival.n_outer >= least_outer:
            return outcome
        if all(fixed) and summary.bias < max(summary.statistical, _SOUND_BIAS):
            return outcome
        if run.settings.replicates == 1:  # There is no error to steer by, only the missed mass.
            if summary.unresolved < _SOUND_BIAS:
                return outcome
            rivals.remove(rival)
        elif not rival.plan_step(summary, target, fixed, least_outer):
            rivals.remove(rival)
        elif summary.bias < _SOUND_BIAS:  # An untried scheme is unlikely to be nearer than this.
            for untried in (other for other in rivals if other.loop not in best):
                untried.distance = max(untried.distance, rival.distance)
    least = min(best.values(), key=lambda one: (one.summary.error, one.summary.unresolved))
    return least._replace(limit=limit)


@dataclass(eq=False)
class _Rival:
    """A loop, and the sizes that its next step would reach."""

    loop: DoubleLoop
    n_outer: int
    n_inner: int
    distance: float = 2.0

    @property
    def step_cost(self) -> Cost:
        loop = self.loop
        planned = loop.cost(self.n_outer, self.n_inner)
        if not loop.n_outer:
            return planned
        present = loop.cost(loop.n_outer, loop.n_inner)
        growth = (new / max(old, 1) - 1 for new, old in zip(planned, present, strict=True))
        return Cost(*(int(spent * max(g, 0)) for spent, g in zip(loop.spent, growth, strict=True)))

    @property
    def outlook(self) -> float:
        """A guess at the work that remains."""
        return self.step_cost.work * self.distance

    def plan_step(self, summary: Summary, target: float, fixed: Sizes, least_outer: int) -> bool:
        """Aim the next step at the largest error. Return False if no step can help."""
        # Errors can collapse once a loop resolves the posterior, so distance counts only so far.
        self.distance = min(max(summary.error / target, 1), 10)
        statistical, bias = summary.statistical, summary.bias
        is_met = summary.error <= target
        # These points are needed in any case, once the scheme looks likely to finish.
        topped_up = self.n_outer < least_outer and (is_met or bias < 2 * target)
        if topped_up:
            self.n_outer = least_outer
            if is_met:
                return True
        biased = is_met or bias > max(_BIAS_SHARE * target, 0.25 * statistical)
        if biased and summary.lost > 0.3 * bias and (stronger := self.loop.stronger()):
            self.loop = stronger
            return True
        inner_free = fixed.n_inner is None and self.n_inner < self.loop.max_inner
        outer_free = fixed.n_outer is None and self.n_outer < MAX_POINTS
        inner_matters = biased or summary.inner_noise > 0.7 * statistical
        if inner_free and (inner_matters or (not outer_free and bias > 0.05 * statistical)):
            self.n_inner = min(self.n_inner * (4 if bias > target else 2), self.loop.max_inner)
            return True
        if topped_up:
            return True
        if outer_free and not is_met and (bias < target or statistical > 0.25 * bias):
            self.n_outer = min(self.n_outer * (4 if statistical > 4 * target else 2), MAX_POINTS)
            return True
        return False

    def shorten_step(self) -> bool:
        """Make the next step a doubling. Return False if it is no more than that already."""
        loop = self.loop
        if not loop.n_outer:
            return False
        planned = self.n_outer, self.n_inner
        self.n_outer = min(self.n_outer, 2 * loop.n_outer)
        self.n_inner = min(self.n_inner, 2 * loop.n_inner)
        return planned != (self.n_outer, self.n_inner)


def _fit_first_step(rival: _Rival, fixed: Sizes) -> None:
    """Shrink the free sizes to the limits, so that even a tight limit gives a result."""
    loop, run = rival.loop, rival.loop.run
    if rival.n_inner > loop.max_inner:
        raise InputError(
            f"n_inner = {rival.n_inner:,} shared points do not fit in memory: the limit for "
            f"this problem is {loop.max_inner:,}; lower it, or use method 'rdlqmc'",
            "n_inner",
        )
    while limit := run.limit_passed_by(rival.step_cost):
        if fixed.n_outer is None and rival.n_outer > 2 and rival.n_outer >= rival.n_inner // 4:
            rival.n_outer //= 2
        elif fixed.n_inner is None and rival.n_inner > 2:
            rival.n_inner //= 2
        elif fixed.n_outer is None and rival.n_outer > 2:
            rival.n_outer //= 2
        else:
            _refuse_if_stated(rival, fixed, limit)
            return


def _refuse_if_stated(rival: _Rival, fixed: Sizes, limit: str) -> None:
    """Fixed sizes override the default limits, short of days of work, but not stated ones."""
    settings, cost = rival.loop.run.settings, rival.step_cost
    key = limit.split()[0]
    if any(fixed) and (getattr(settings, key) is not None or cost.work > 1e15):
        raise InputError(
            f"{settings.replicates} replicates of {rival.n_outer:,} x {rival.n_inner:,} points "
            f"need about {cost.work:.1e} units of work and {cost.evaluations:,} evaluations, past "
            f"the limit {limit}; lower the sample counts or raise the limit",
            key,
        )
