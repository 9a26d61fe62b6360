"""Growing the parts of a sum until their joint error meets a target, at the least cost.

Each step doubles one size of one part: the one that lowers the error most for its work. That
tends to the usual multilevel allocation, and needs no rates: the rule of multilevel quasi-Monte
Carlo (Giles and Waterhouse, 2009).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from oed.nested.scheme import Scheme, Statistics, UnsuitedError
from oed.run import EvaluationLimit, Limit

#: Once the limits bar the best step, others are taken only if they lower the error by this share.
_WORTHWHILE = 0.02


@dataclass
class Part:
    """A scheme that has begun, with random numbers that no other part has.

    Attributes
    ----------
    price : float
        What its evaluations count towards the default limit.
    """

    sign: int
    scheme: Scheme
    statistics: Statistics
    price: float = 1.0
    can_grow: bool = True

    def resize(self, n_outer: int, n_inner: int) -> Limit | None:
        """Grow to these sizes, or return the limit that forbids it. Collective."""
        run = self.scheme.run
        with run.counting(self.price):
            if not (limit := run.limit_passed_by(self.scheme.step_cost(n_outer, n_inner))):
                try:
                    self.statistics = self.scheme.resize(n_outer, n_inner)
                except (UnsuitedError, EvaluationLimit):
                    self.can_grow = False
        return limit


def add_up(parts: Sequence[Part]) -> Statistics:
    """Return the statistics of the sum."""
    each = [part.statistics for part in parts]
    return Statistics(
        samples=np.sum([part.sign * part.statistics.samples for part in parts], axis=0),
        statistical=math.hypot(*(one.statistical for one in each)),
        bias=sum(one.bias for one in each),
        unresolved=sum(one.unresolved for one in each),
        truncation=sum(one.truncation for one in each),
    )


def grow_sum(parts: Sequence[Part], target: float) -> Limit | None:
    """Grow `parts` until their sum is within `target`, or return the limit. Collective."""
    limit = None
    while (total := add_up(parts)).error > target:
        steps = [
            (gain / max(part.scheme.step_cost(*sizes).work, 1), gain, part, sizes)
            for part in parts
            if part.can_grow
            for sizes, gain in _steps(part, total.statistical)
        ]
        for _, gain, part, sizes in sorted(steps, key=lambda step: -step[0]):
            if limit and gain < _WORTHWHILE * total.error:
                continue
            if not (passed := part.resize(*sizes)):
                break
            limit = passed
        else:
            return limit
    return None


def _steps(part: Part, statistical: float) -> Iterator[tuple[tuple[int, int], float]]:
    """Yield the doublings of `part`, each with the error that it should take off the sum's."""
    scheme, own = part.scheme, part.statistics

    def gain(noise: float) -> float:
        return statistical - math.sqrt(max(statistical**2 - noise**2 / 2, 0))

    if scheme.n_outer < scheme.max_outer and own.statistical:
        yield (2 * scheme.n_outer, scheme.n_inner), gain(own.statistical)
    if scheme.n_inner < scheme.max_inner and (own.bias or own.inner_noise):
        inner = gain(min(own.inner_noise, own.statistical))
        yield (scheme.n_outer, 2 * scheme.n_inner), inner + own.bias / 2
