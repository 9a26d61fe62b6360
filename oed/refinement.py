"""The one loop that refines h, and the bound on what its levels leave.

The EIG, a posterior, a chance constraint and a single solve each subclass `Hierarchy`. They say how
to solve a level and what a step between levels costs them, and `Hierarchy.refine` does the rest.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from oed.arrays import Array
from oed.errors import ResolutionLimit
from oed.estimate import Trace
from oed.problem.definition import Discretized

#: The order that is assumed at most, unless one is declared: that of linear elements.
_USUAL_ORDER = 2

#: Steps that shrink by less than this show no convergence.
_NO_CONVERGENCE = 1.15

#: The margin on a geometric series whose ratio rests on two steps.
MARGIN = 1.5

#: Errors that halve allow a step of up to the first of these times the last. One that shrinks
#: faster than the others, or by more than the second, may be a cancellation.
_SLOWEST_PROMISED, _FASTEST = 1.5, 16.0

#: Steps need show no rate if this many of them are negligible, as when they are only rounding.
_MANY_STEPS = 10

#: An output is unresolved while a step changes it by this share of its own variation with theta,
#: or the step before by twice that; unless its steps shrink by one ratio, to within the second.
_UNRESOLVED, _STEADY = 0.25, 1.2

#: Points that show whether an output is resolved, and those at which finer levels are looked at.
_COMPARED, _LOOKED_AT = 32, 2

#: For some outputs alone, that look goes to levels that cost this many times the last. The cost
#: rate is the second figure unless one is declared.
_LOOK_COST, _USUAL_GAMMA = 64, 3.0

#: A model that is constant in theta on this many levels, the default range, is taken to be so.
_CONSTANT_LEVELS = 9

_BLIND = (
    "the levels of h agree only because they barely see the outputs, which have not settled; allow "
    "a finer h, or fix h if they truly do not depend on theta"
)


class Remainder(NamedTuple):
    """What to add to the finest level's value, the bound on what remains, and why it is no smaller.

    The bound is a number, or an array with one for each of several values.
    """

    correction: float
    bound: Any
    cause: str | None = None
    trace: Trace | None = None


class DeclaredRates(NamedTuple):
    """What a family of models declares about its errors and costs, as in `Discretized`.

    A model without a resolution `is_exact`, on its one level.
    """

    order: float | None = None
    halves_error: bool = False
    gamma: float | None = None
    is_exact: bool = False

    @classmethod
    def of(cls, *models: Discretized | None) -> DeclaredRates:
        """Return what holds for all of these families. None stands for a model with one level."""
        if not (families := [one for one in models if one]):
            return cls(halves_error=True, is_exact=True)
        orders, gammas = ([getattr(one, key) for one in families] for key in ("order", "gamma"))
        return cls(
            min(orders) if all(orders) else None,
            all(one.halves_error for one in families),
            None if None in gammas else max(gammas),
        )

    @property
    def least_levels(self) -> int:
        """How many levels a bound needs."""
        return 1 if self.is_exact else 2 if self.halves_error else 3

    def ratio(self, earlier: float, latest: float) -> float:
        """Return by how much steps of these sizes shrink, but no faster than the order allows."""
        return float(min(earlier / max(latest, 1e-300), 2 ** (self.order or _USUAL_ORDER)))

    def bound(self, steps: Sequence[Any], negligible: Any = 0.0) -> Any:
        """Bound the sum of the steps still to come, by a geometric series.

        This is Richardson's estimate of the error with a safety factor, as in Roache's grid
        convergence index (1994). A last step that is smaller than the rate predicts may be a
        cancellation, and is not believed.

        Parameters
        ----------
        steps : sequence of numbers or of arrays
            Their sizes, coarsest first. An array's entries share a rate, so give them like units.
        negligible : number or array
            An error that would not matter at all.
        """
        if self.is_exact:
            return 0.0
        latest = steps[-1]
        if len(steps) == 1:
            return latest if self.halves_error else latest + math.inf
        earlier = steps[-2]
        ratio, utmost = self.ratio(np.sum(earlier), np.sum(latest)), np.maximum(earlier, latest)
        is_negligible = np.all(_MANY_STEPS * utmost <= negligible)
        if self.halves_error:
            is_kept = is_negligible or ratio * _SLOWEST_PROMISED >= 1
            fastest = max(2**self.order, 2) if self.order else _FASTEST
            shrink = np.clip(np.sum(earlier) / max(np.sum(latest), 1e-300), 2, fastest)
            # Steps that barely halve sum to the last one, which leaves no margin.
            margin = max(MARGIN / (shrink - 1), 1.0)
            return margin * np.maximum(latest, earlier / shrink) if is_kept else latest + math.inf
        if ratio < _NO_CONVERGENCE:
            return _MANY_STEPS * utmost if is_negligible else latest + math.inf
        return MARGIN * np.maximum(latest, earlier / ratio) / (ratio - 1)


class Hierarchy(ABC):
    """Up to `count` levels, each with half the h of the one before, solved as they are needed.

    Attributes
    ----------
    depth : int
        How many have been solved.
    obstacle : str or None
        Why no further one could be, unless they just ran out.
    """

    def __init__(self, count: int, law: DeclaredRates) -> None:
        self.count, self.law = count, law
        self.depth, self._needed = 0, law.least_levels
        self.obstacle: str | None = None

    @abstractmethod
    def solve(self, level: int) -> None:
        """Solve the next level, or raise `ResolutionLimit` to end the levels before it."""

    @abstractmethod
    def judge(self) -> Remainder:
        """Return what is left after the last level. There are `law.least_levels` or more."""

    @abstractmethod
    def is_enough(self, remainder: Remainder) -> bool:
        """Tell whether the bound is small enough."""

    def sharpen(self, remainder: Remainder, is_last: bool) -> bool:
        """Lower the bound without a further level, if that is cheaper or this one `is_last`."""
        return False

    def read(self, level: int, count: int) -> Array:
        """Return the model's outputs, one row each, at up to `count` points that all levels share.

        They are in units of the least change that could matter. The level need not have been
        solved. Only a family that does not promise to halve its error is asked.
        """
        raise NotImplementedError

    def extend(self) -> bool:
        """Add the next level, if there is one within the limits."""
        if self.obstacle or self.depth == self.count:
            return False
        try:
            self.solve(self.depth)
        except ResolutionLimit as limit:
            if not self.depth:
                raise
            self.obstacle = str(limit)
            return False
        self.depth += 1
        return True

    def refine(self) -> Remainder:
        """Add levels until the bound is small enough, or they or the limits run out."""
        while True:
            while self.depth < self._needed and self.extend():
                pass
            if self.depth < self._needed:
                is_blind = self._needed > self.law.least_levels
                return Remainder(0.0, math.inf, self.obstacle or (_BLIND if is_blind else None))
            remainder = self.judge()
            if not self.is_enough(remainder):
                if self.sharpen(remainder, False) or self.extend() or self.sharpen(remainder, True):
                    continue
                remainder = remainder._replace(cause=remainder.cause or self.obstacle)
            if not self.law.halves_error and np.isfinite(remainder.bound).any():
                self._needed = self._look_ahead()
            if self.depth >= self._needed:
                return remainder

    def _look_ahead(self) -> int:
        """Return how many levels are needed, which is more than there are if none can be trusted.

        Coarse levels may damp an output away, or miss it between their nodes, and then agree
        closely. Such an output is unresolved: small as its steps are, they are as large as it is.
        So are many harmless ones, such as a reading before the heat arrives. A few solves on finer
        levels tell them apart.
        """
        *_, coarse, fine = known = [self.read(n, _COMPARED) for n in range(self.depth)[-4:]]
        size, step = _variation(fine), _recent_step(known)
        is_open = step >= _UNRESOLVED * size
        is_blind = np.linalg.norm(step) >= _UNRESOLVED * np.linalg.norm(size)
        is_constant = not any(_variation(values).any() for values in known)
        seen = [values[:_LOOKED_AT] for values in known]
        allowed = np.maximum(abs(fine - coarse).max(axis=0), 1)
        gamma = _USUAL_GAMMA if self.law.gamma is None else self.law.gamma
        for level in range(self.depth, self.count + 1):
            steps = abs(np.diff(seen, axis=0)).max(axis=1)
            is_open &= ~_is_steady(steps)
            is_growing = np.any(is_open & (steps[-1] > steps[-2]) & (steps[-1] > 1e-6))
            is_slow = 2 ** (gamma * (level + 1 - self.depth)) > _LOOK_COST
            if not is_open.any() or (is_slow and not (is_blind or is_growing)):
                return self.depth
            if level == self.count:
                break
            try:
                seen.append(ahead := self.read(level, _LOOKED_AT))
            except ResolutionLimit:
                break
            if np.any(is_open & (abs(ahead - fine[:_LOOKED_AT]).max(axis=0) > allowed)):
                return level + 1
            is_open &= _recent_step(seen) >= _UNRESOLVED * _variation(ahead)
            is_constant &= not _variation(ahead).any()
        is_excused = is_constant and level >= _CONSTANT_LEVELS
        return self.count + 1 if is_growing or (is_blind and not is_excused) else self.depth


def _variation(values: Array) -> Array:
    """Return the deviation of each column, or 0 where that is only rounding."""
    deviation = values.std(axis=0)
    return np.where(deviation > 1e-13 * abs(values).max(axis=0), deviation, 0.0)


def _recent_step(levels: Sequence[Array]) -> Array:
    """Return each column's last step, or half the one before: at a turn, one step is small."""
    earlier, latest = map(_variation, np.diff(levels[-3:], axis=0))
    return np.maximum(latest, earlier / 2)


def _is_steady(steps: Array) -> Array:
    """Mark the columns whose last three steps shrink by one ratio, as a power of h does."""
    if len(steps) < 3:
        return np.zeros(steps.shape[1], bool)
    earlier, latest = np.log(steps[-3:-1] + 1e-300) - np.log(steps[-2:] + 1e-300)
    return (latest > math.log(_NO_CONVERGENCE)) & (abs(latest - earlier) < math.log(_STEADY))
