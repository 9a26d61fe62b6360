"""The one loop that grows schemes until one meets a tolerance, or a limit ends the run."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from oed.errors import InputError
from oed.nested.scheme import FREE, Scheme, Sizes, Statistics, UnsuitedError
from oed.run import Cost, EvaluationLimit, Limit

#: A scheme with less bias than this, in nats, resolves the posterior.
_SOUND_BIAS = 0.02

#: The bias gets this share of the target, or of the statistical error while that is larger. It
#: falls twice as fast as the statistical error, so it is the cheaper one to lower.
_BIAS_OF_TARGET, _BIAS_OF_STATISTICAL = 0.3, 0.25

#: A bias below this share of the statistical error is not worth a step, even if no other is left.
_POINTLESS_BIAS = 0.05

#: Inner noise above this share of the statistical error makes half of its variance.
_NOISY_INNER = 0.7

#: If this many times the outer points have not halved the statistical error, it is inner noise.
_STALL_GROWTH = 16

#: With this share of the bias, and of the target, missed by far, a better search helps more than
#: further points, although it has to start again.
_LOST_SHARE = 0.25

#: A bound on the bias is several times the bias. Up to this share of the statistical error, the
#: whole bound still stays within four times the root mean square error.
_MINOR_BIAS = 0.6

#: A bound that meets the target is tightened for as long as all work so far is trifling, a few
#: hundredths of a second. After that it gets one step, if its bias is over this part of the target.
#: A scheme that extrapolates has a close bound already, and gets that step only while it is cheap.
_TRIFLING_WORK, _NEGLIGIBLE_SHARE = 3e7, 0.1

#: A bias below this is the rounding of single-precision sums.
_ROUNDING = 1e-6

#: How many steps' cost a scheme is taken to be from its end: before it has run, and at most.
#: Errors can collapse once the posterior is resolved, so a large one says little. But each nat
#: that is unresolved, up to a few, takes e times the points.
_UNTRIED_DISTANCE, _LONGEST_DISTANCE, _FEW_NATS = 2.0, 10.0, 4.0

#: A size is multiplied by this, and not just doubled, where doubling cannot be enough.
_STRIDE = 4

#: Fewer outer points than this give no usable spread, and fewer inner ones have no quarters.
_FEWEST_OUTER, _FEWEST_INNER = 32, 4

#: The outer points that even the loosest tolerance gets.
_USUAL_OUTER = 128

#: The share of the remaining work that is kept for each integral to come.
_KEPT_WORK = 0.3

#: Work that would take days. Fixed sizes may pass the default limits, but not this.
_ENDLESS_WORK = 1e15


class SchemeResult(NamedTuple):
    """The best scheme, its statistics, and the limit that stopped the growth, if one did."""

    scheme: Scheme
    statistics: Statistics
    limit: Limit | None = None


def grow(
    schemes: Sequence[Scheme],
    target: float,
    fixed: Sizes = FREE,
    start: Sizes = FREE,
    rarest: int = 1,
    later: int = 0,
) -> SchemeResult:
    """Grow `schemes` in a race until the error of one is within `target`. Collective.

    Each step goes to the scheme that promises to finish most cheaply, by its counted work and
    its measured error. So a scheme that suits the problem wins early, and another is started
    only once the first has cost as much as the other would.

    Parameters
    ----------
    fixed, start : Sizes
        Sizes that must not change, and sizes to begin with.
    rarest : int
        A result counts only once each replicate can have met an event of probability 1 / rarest.
        If a limit or a fixed size forbids that, the bound counts the events that could be missed.
    later : int
        How many more integrals the run must pay for. Each is left the evaluations of this one,
        and a share of the work.

    Raises
    ------
    EvaluationLimit
        If not even the smallest sample fits a stated limit.
    """
    run = schemes[0].run
    racing = [_Candidate(scheme, target, fixed, start, rarest, later) for scheme in schemes]
    results: dict[Scheme, SchemeResult] = {}
    limit = refusal = None
    while racing:
        leader = next((one for one in racing if one.scheme.preferred), None)
        leader = leader or min(racing, key=lambda candidate: candidate.remaining_work)
        if not results:
            leader.fit_first_step()
        elif passed := leader.limit_passed():
            limit = passed
            if not leader.shorten_step():
                racing.remove(leader)
            continue
        try:
            statistics = leader.scheme.resize(leader.n_outer, leader.n_inner)
        except EvaluationLimit as error:  # The step has needed more than it foresaw.
            left = (run.settings.max_evaluations or 0) - run.spent().evaluations
            refusal, limit = error, run.limit_passed_by(Cost(0, left + 1))
            racing.remove(leader)
            continue
        except UnsuitedError:
            racing.remove(leader)
            results.pop(leader.scheme, None)
            continue
        results[leader.scheme] = SchemeResult(leader.scheme, leader.with_missed_events(statistics))
        if leader.is_finished(statistics):
            return results[leader.scheme]
        if statistics.error <= target:
            racing = [leader]  # It only remains to tighten the bound, or to look for rare events.
        if not leader.plan_step(statistics):
            racing.remove(leader)
        elif statistics.bias < _SOUND_BIAS:
            for other in racing:
                other.fall_behind(statistics)
    if refusal and not results:
        raise refusal
    best = min(results.values(), key=lambda one: (one.statistics.error, one.statistics.unresolved))
    return best._replace(limit=limit)


class _Candidate:
    """A scheme in the race, and the sizes that its next step would reach.

    Attributes
    ----------
    distance : float
        A guess at the work that it still needs, as a multiple of that of the next step.
    """

    def __init__(
        self, scheme: Scheme, target: float, fixed: Sizes, start: Sizes, rarest: int, later: int
    ) -> None:
        self.scheme, self.distance = scheme, _UNTRIED_DISTANCE
        self._target, self._fixed, self._is_planned = target, fixed, any(start)
        self._has_failed = self._was_met = False
        self._lost_before, self._later = math.inf, later
        left = scheme.run.max_work - scheme.run.spent().work if later and not any(fixed) else 0
        self._kept_work = int(later * _KEPT_WORK * max(left, 0))
        self._first_at: dict[int, tuple[int, float]] = {}
        least_outer, least_inner = scheme.sizes_to_see(rarest)
        # Whoever fixes a usual number of points has chosen which events to leave unseen.
        self._rarest = min(rarest, _USUAL_OUTER) if fixed.n_outer else rarest
        self._least_outer = fixed.n_outer or least_outer
        first_outer = min(scheme.first_outer, max(least_outer, _FEWEST_OUTER))
        self.n_outer = fixed.n_outer or start.n_outer or first_outer
        self.n_inner = fixed.n_inner or start.n_inner or max(scheme.first_inner, least_inner)

    @property
    def step_cost(self) -> Cost:
        return self.scheme.step_cost(self.n_outer, self.n_inner)

    @property
    def remaining_work(self) -> float:
        """A guess, by which the race is decided."""
        return self.step_cost.work * self.distance

    def limit_passed(self) -> Limit | None:
        """Return the limit that the next step would pass, or leave too little of. Collective."""
        run, (work, evaluations) = self.scheme.run, self.step_cost
        if run.settings.max_evaluations:
            evaluations += self._later * (self.scheme.spent.evaluations + evaluations)
        return run.limit_passed_by(Cost(work + self._kept_work, evaluations))

    def with_missed_events(self, statistics: Statistics) -> Statistics:
        """Add to the bound what the points that are still lacking would have ruled out.

        An event that n points miss may have a probability of 3 / n, by the rule of three.
        """
        scheme, settings = self.scheme, self.scheme.run.settings
        outer, inner = scheme.sizes_to_see(self._rarest)
        if scheme.n_outer >= outer and scheme.n_inner >= inner:
            return statistics
        events = -math.log1p(-settings.confidence) / settings.replicates
        missed, usual = (min(events / n, 0.5) for n in (scheme.prior_points, self._rarest))
        more = scheme.event_size(missed) * (1 - usual / missed)
        return dataclasses.replace(statistics, statistical=statistics.statistical + more)

    def is_finished(self, statistics: Statistics) -> bool:
        """Tell whether the race can end with these statistics."""
        if self.scheme.run.settings.replicates == 1:  # Only the missed mass can be measured.
            return statistics.unresolved < _SOUND_BIAS
        if all(self._fixed) and statistics.bias < max(statistics.statistical, _SOUND_BIAS):
            return True
        is_cheap = self.scheme.spent.work <= _TRIFLING_WORK
        is_trifling = is_cheap and not self.scheme.extrapolates
        negligible = max(0.0 if is_trifling else _NEGLIGIBLE_SHARE * self._target, _ROUNDING)
        if statistics.error > self._target or self.n_outer < self._least_outer:
            return False
        is_tight = statistics.bias <= max(_MINOR_BIAS * statistics.statistical, negligible)
        is_tight |= self.scheme.extrapolates and not is_cheap
        has_tried, self._was_met = self._was_met, not is_trifling
        return is_tight or has_tried or self._is_planned

    def plan_step(self, statistics: Statistics) -> bool:
        """Aim the next step at the largest error. Return False if no step can help."""
        scheme, target = self.scheme, self._target
        if scheme.run.settings.replicates == 1:
            return False
        longest = _LONGEST_DISTANCE * math.exp(min(statistics.unresolved, _FEW_NATS))
        self.distance = min(max(statistics.error / target, 1), longest)
        self.n_outer, self.n_inner = scheme.n_outer, scheme.n_inner
        statistical, bias = statistics.statistical, statistics.bias
        is_met, self._has_failed = statistics.error <= target, bias >= _SOUND_BIAS
        # These points are needed in any case, once the scheme looks likely to finish.
        topped_up = self.n_outer < self._least_outer and bias < 2 * target
        if topped_up:
            self.n_outer = self._least_outer
            if is_met:
                return True

        biased = is_met or bias > max(_BIAS_OF_TARGET * target, _BIAS_OF_STATISTICAL * statistical)
        if biased and statistics.lost > _LOST_SHARE * bias and (stronger := scheme.stronger()):
            if statistics.lost > _LOST_SHARE * target:
                self._start_again(stronger, statistics.lost)
                return True
            biased = False  # Inner points cannot find it, but outer ones tell how little it is.
        inner_free = self._fixed.n_inner is None and self.n_inner < scheme.max_inner
        outer_free = self._fixed.n_outer is None and self.n_outer < scheme.max_outer
        is_coarse = scheme.refines and statistics.truncation > statistical + bias and not is_met
        if is_coarse and (outer_free or statistics.truncation > target):
            self.n_outer = min(2 * self.n_outer, scheme.max_outer)
            return outer_free
        n_outer, earlier = self._first_at.setdefault(self.n_inner, (self.n_outer, statistical))
        has_stalled = self.n_outer >= _STALL_GROWTH * n_outer and statistical > earlier / 2
        inner_matters = biased or has_stalled or statistics.inner_noise > _NOISY_INNER * statistical
        is_last_resort = not outer_free and bias > _POINTLESS_BIAS * statistical
        if inner_free and (inner_matters or is_last_resort):
            self.n_inner = min(self.n_inner * (_STRIDE if bias > target else 2), scheme.max_inner)
            return True
        if topped_up:
            return True
        outer_matters = bias < target or statistical > _BIAS_OF_STATISTICAL * bias
        if outer_free and outer_matters and not is_met:
            factor = _STRIDE if statistical > _STRIDE * target else 2
            self.n_outer = min(self.n_outer * factor, scheme.max_outer)
            return True
        return False

    def _start_again(self, stronger: Scheme, lost: float) -> None:
        if lost < self._lost_before / 2:  # Else a better search is not what it lacks.
            self.distance = _UNTRIED_DISTANCE
        self.scheme, self._lost_before = stronger, lost
        # The inner points grew to make up for the search, so fewer may do now.
        self.n_inner = self._fixed.n_inner or max(self.n_inner // _STRIDE, stronger.first_inner)

    def fall_behind(self, sound: Statistics) -> None:
        """Judge this scheme's distance anew, now that one has resolved the posterior."""
        if self._has_failed:
            distance = _LONGEST_DISTANCE
        else:  # It is likely to need the outer points that the other does.
            distance = min(sound.statistical / self._target, _LONGEST_DISTANCE)
        self.distance = max(self.distance, distance)

    def shorten_step(self) -> bool:
        """Make the next step a doubling. Return False if it is no more than that already."""
        scheme, planned = self.scheme, (self.n_outer, self.n_inner)
        if not scheme.n_outer:
            return False
        self.n_outer = min(self.n_outer, 2 * scheme.n_outer)
        self.n_inner = min(self.n_inner, 2 * scheme.n_inner)
        return planned != (self.n_outer, self.n_inner)

    def fit_first_step(self) -> None:
        """Shrink the free sizes to the limits, so that even a tight limit gives a result."""
        scheme, fixed = self.scheme, self._fixed
        if fixed.n_inner and fixed.n_inner > scheme.max_inner:
            raise InputError(
                f"n_inner = {self.n_inner:,} shared points do not fit in memory: the limit for "
                f"this problem is {scheme.max_inner:,}; lower it, or use method 'rdlqmc'",
                "n_inner",
            )
        while limit := self.limit_passed():
            outer_free = fixed.n_outer is None and self.n_outer > 2
            inner_free = fixed.n_inner is None and self.n_inner > _FEWEST_INNER
            if inner_free and (self.n_inner > _STRIDE * self.n_outer or not outer_free):
                self.n_inner //= 2
            elif outer_free:
                self.n_outer //= 2
            else:
                self._refuse_if_stated(limit)
                return

    def _refuse_if_stated(self, limit: Limit) -> None:
        """Fixed sizes override the default limits, but not stated ones."""
        settings, cost = self.scheme.run.settings, self.step_cost
        is_stated = getattr(settings, limit.key) is not None
        if any(self._fixed) and (is_stated or cost.work > _ENDLESS_WORK):
            raise InputError(
                f"{settings.replicates} replicates of {self.n_outer:,} x {self.n_inner:,} points "
                f"need about {cost.work:.1e} units of work and {cost.evaluations:,} evaluations, "
                f"past the limit {limit}; lower the sample counts or raise the limit",
                limit.key,
            )
