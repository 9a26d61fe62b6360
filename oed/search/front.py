"""Costs, and the Pareto front of cost and EIG."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from oed.errors import InputTypeError, ModelError
from oed.estimate import Estimate
from oed.forward.outputs import describe

_Item = TypeVar("_Item")

#: The merit of a design that is free. It keeps that of any real cost positive, as an EIG is.
_MERIT_OF_NOTHING = 100.0


@dataclass(frozen=True)
class Offer:
    """The best design that was found for its `cost` or less, with its EIG from fresh samples."""

    cost: float
    design: Any
    value: float
    error: float
    estimate: Estimate = field(repr=False)


def read_cost(cost: Any, cheapest: bool = False) -> Callable[[Any], float] | None:
    """Return the argument `cost` as a function that checks what it returns."""
    if cost is None and not cheapest:
        return None
    if not callable(cost):
        raise InputTypeError(f"cost must be callable as cost(design), got {cost!r}", "cost")

    def checked(design: Any) -> float:
        value = cost(design)
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise ModelError(
                f"cost must return a finite number, but it returned {describe.repr(value)} for "
                f"design = {describe.repr(design)}"
            )
        return float(value)

    return checked


def cheapness(costs: Iterable[float]) -> Callable[[float], float]:
    """Return a merit for costs like these: minus their logarithm, so that 1% counts 0.01 nats."""
    scale = 1e-4 * min((abs(one) for one in costs if one), default=1.0)
    return lambda cost: _MERIT_OF_NOTHING - math.asinh(cost / scale)


def undominated(items: Iterable[_Item], key: Callable[[_Item], tuple[float, float]]) -> list[_Item]:
    """Return the items with a higher value than all cheaper ones. `key` gives cost and value."""
    kept, most = [], -math.inf
    for item in sorted(items, key=lambda item: (key(item)[0], -key(item)[1])):
        if key(item)[1] > most:
            kept.append(item)
            most = key(item)[1]
    return kept


def make_front(cost: Callable[[Any], float], found: Iterable[tuple[Any, Estimate]]) -> list[Offer]:
    """Return the offers among some designs and their estimates, cheapest first."""
    offers = (Offer(cost(design), design, one.value, one.error, one) for design, one in found)
    return undominated(offers, lambda offer: (offer.cost, offer.value))
