"""What a formula can do between the points at which it is sampled.

Interval arithmetic (Moore, 1966) encloses its values over a small set, such as an interval of time
or a simplex. A part that is affine there gets its exact range, from the set's corners.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from fem.formulas.formula import Formula, Values
from fem.formulas.tabulated import Tabulated

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_DOMAINS = {"asin": (-1, 1), "acos": (-1, 1)} | dict.fromkeys(
    ("sqrt", "log", "log2", "log10"), (0, math.inf)
)
_GROWING, _SATURATING = ("exp", "sinh", "cosh"), ("tanh", "erf", "erfc")

#: A Gauss rule follows these functions while their argument changes by no more than this.
_SMOOTH_SPAN = dict.fromkeys(_GROWING, 5.0) | dict.fromkeys(
    (*_SATURATING, "atan", "sin", "cos", "tan"), 3.0
)

#: Beyond these arguments they are constant, for all that matters.
_REACH = dict.fromkeys(_GROWING, 20.0) | dict.fromkeys(_SATURATING, 8.0)


class Switch(NamedTuple):
    """Where a formula jumps or bends: `argument` crosses zero, or if periodic, a whole number.

    A soft switch only marks off a stretch of a function that changes too fast for a Gauss rule.
    """

    argument: Formula
    is_periodic: bool = False
    is_soft: bool = False

    def threshold(self, low: Any, high: Any) -> Any:
        """Return the value that it crosses in a range: of several, the one in the middle."""
        return np.round((low + high) / 2) if self.is_periodic else 0 * low


class FormulaRange(NamedTuple):
    """A formula over each of some sets.

    Attributes
    ----------
    samples : (..., points)
    low, high : (..., 1)
        They enclose all of its values.
    is_affine
        Whether it is an affine function of the coordinates there.
    is_steep
        Whether a smooth function in it changes so fast that samples could miss a peak.
    is_broken
        Whether it may switch there.
    is_pointed
        Whether it comes near a tip, such as that of a distance at its centre.
    """

    samples: Any
    low: Any
    high: Any
    is_affine: Any = True
    is_steep: Any = False
    is_broken: Any = False
    is_pointed: Any = False


class RangeSurvey:
    """The ranges of formulas over sets that each lie in the convex hull of their sample points.

    `values` holds the points' coordinates on its last axis, under the names `varying`.
    """

    def __init__(self, values: Values, varying: Collection[str]) -> None:
        self._values, self._varying = values, frozenset(varying)
        self._known: dict[Formula, FormulaRange] = {}

    def __call__(self, formula: Formula) -> FormulaRange:
        """Return the range of a formula."""
        if formula not in self._known:
            with np.errstate(all="ignore"):
                self._known[formula] = self._enclose(formula)
        return self._known[formula]

    def may_cross(self, switch: Switch) -> Any:
        """Tell for each set whether the switch may lie in it."""
        _, low, high, *_ = self(switch.argument)
        if switch.is_periodic:
            return (np.floor(high) >= low) & (low < high)
        return (low <= 0) & (high >= 0) & (low < high)

    def _enclose(self, formula: Formula) -> FormulaRange:
        is_leaf = not formula.operands or formula.names.isdisjoint(self._varying)
        if is_leaf or isinstance(formula, Tabulated):  # The sets are small beside a spline's knots.
            samples = np.atleast_1d(formula(self._values))
            ends = samples.min(-1, keepdims=True), samples.max(-1, keepdims=True)
            return FormulaRange(samples, *ends, is_affine=np.bool_(is_leaf))
        head, parts = str(formula.head), list(map(self, formula.operands))
        samples = formula.operate(*(part.samples for part in parts))
        is_broken = _any(self.may_cross(one) for one in _own_switches(formula) if not one.is_soft)
        if head in COMPARISONS:
            low, high = _compare(head, self(Formula("-", formula.operands)))
        elif head == "*" and formula.operands[0] == formula.operands[1]:
            low, high = np.square(_magnitudes(parts[0]))
        else:
            low, high = _bounds(formula, is_broken, *parts)

        is_affine = ~is_broken & _keeps_affine(formula, parts)
        low = np.where(is_affine, samples.min(-1, keepdims=True), low)
        high = np.where(is_affine, samples.max(-1, keepdims=True), high)
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        varies = low < high
        is_steep = _any([_is_steep(head, *parts), *(part.is_steep for part in parts)]) & varies
        is_broken = _any([is_broken, *(part.is_broken for part in parts)]) & varies
        is_pointed = _any([_is_pointed(head, low, high, *parts), *(p.is_pointed for p in parts)])
        return FormulaRange(
            samples, low, high, is_affine | ~varies, is_steep, is_broken, is_pointed
        )


@functools.lru_cache(maxsize=256)
def find_switches(formula: Formula, varying: tuple[str, ...]) -> tuple[Switch, ...]:
    """Return the switches that depend on the names `varying`, inner ones first."""
    inner = (one for operand in formula.operands for one in find_switches(operand, varying))
    every = dict.fromkeys([*inner, *_own_switches(formula)])
    return tuple(one for one in every if not one.argument.names.isdisjoint(varying))


def _own_switches(formula: Formula) -> Iterator[Switch]:
    head, operands = formula.head, formula.operands
    if not operands:
        return
    if head in (*COMPARISONS, "min", "max"):
        yield Switch(Formula("-", operands))
    elif head in ("abs", "sign", "step", "atan2", "floor", "ceil"):
        yield Switch(operands[0], head in ("floor", "ceil"))
    elif head == "mod":
        yield Switch(Formula("/", operands), is_periodic=True)
    elif head in _REACH:
        reach, span = Formula(_REACH[str(head)]), Formula(0.8 * _SMOOTH_SPAN[str(head)])
        clipped = Formula("max", (Formula("min", (operands[0], reach)), -1.0 * reach))
        for argument in (operands[0] - reach, operands[0] + reach):
            yield Switch(argument, is_soft=True)
        yield Switch(Formula("/", (clipped, span)), is_periodic=True, is_soft=True)


def _any(conditions: Any) -> Any:
    return functools.reduce(np.logical_or, conditions, np.False_)


def _keeps_affine(formula: Formula, parts: list[FormulaRange]) -> Any:
    """Tell where an operation gives an affine function, provided that it does not switch."""
    are_affine = ~_any(np.logical_not(part.is_affine) for part in parts)
    fixed = [part.low == part.high for part in parts]
    if formula.head == "*":
        return are_affine & _any(fixed)
    if formula.head in ("/", "mod"):
        return are_affine & fixed[1]
    return are_affine & (formula.head in ("+", "-", "radians", "abs", "min", "max"))


def _is_steep(head: str, first: FormulaRange, second: FormulaRange | None = None) -> Any:
    if head in _SMOOTH_SPAN:
        ends = np.array([first.low, first.high])
        if head in _SATURATING:
            ends = ends.clip(-_REACH[head], _REACH[head])
        ends = np.arcsinh(ends) if head == "atan" else ends
        return ~(ends[1] - ends[0] <= _SMOOTH_SPAN[head])
    if second is None or head not in ("/", "pow"):
        return False
    least, most = np.log(_magnitudes(second if head == "/" else first))
    if head == "/":
        return ~(most - least <= 2)
    ends = np.array(np.broadcast_arrays(*(p * x for p in second[1:3] for x in (least, most))))
    is_mild = (second.low == second.high) & (second.low >= 0) & (second.low <= 6)
    return ~is_mild & ~(np.ptp(ends, axis=0) <= np.where(second.low < 0, 2, 5))


def _is_pointed(head: str, low: Any, high: Any, *parts: FormulaRange) -> Any:
    is_root = head in ("sqrt", "hypot") or (head == "pow" and parts[1].low % 1 != 0)
    if head in ("log", "log2", "log10", "atan2"):
        return ~(high - low <= 1)
    return is_root & (3 * low < high)


def _magnitudes(part: FormulaRange) -> Any:
    most = np.maximum(np.abs(part.low), np.abs(part.high))
    return np.array([np.maximum(np.maximum(part.low, -part.high), 0), most])


def _compare(head: str, difference: FormulaRange) -> tuple[Any, Any]:
    """Return whether a comparison holds everywhere, and whether it may hold anywhere."""
    low, high = difference.low, difference.high
    if head in ("==", "!="):
        always, ever = (low == 0) & (high == 0), (low <= 0) & (high >= 0)
        return (1.0 * always, 1.0 * ever) if head == "==" else (1.0 - ever, 1.0 - always)
    ends = [Formula(head, (Formula(0.0),) * 2).operate(end, 0.0) for end in (low, high)]
    return np.minimum(*ends), np.maximum(*ends)


def _bounds(formula: Formula, is_broken: Any, *parts: FormulaRange) -> tuple[Any, Any]:
    """Enclose an operation by its values at the ends of the stretches on which it is monotonic."""
    head, first = formula.head, parts[0]
    ends: list[Any] = [(part.low, part.high) for part in parts]
    if head in ("abs", "cosh", "hypot", "and", "or"):
        ends = list(map(_magnitudes, parts))
    elif head in _DOMAINS:
        ends = [np.clip(ends[0], *_DOMAINS[str(head)])]
    elif head == "pow":  # An even power turns at zero, and a fractional one starts there.
        lowest = np.where(parts[1].low % 1 == 0, first.low, first.low.clip(0))
        ends[0] = lowest, np.clip(0, first.low, first.high), first.high
    pairs = ((a, b) for a in ends[0] for b in ends[1]) if parts[1:] else zip(ends[0])
    values = np.array(np.broadcast_arrays(*(formula.operate(*pair) for pair in pairs)), float)
    if head == "*":  # Zero times any number is zero, however large the number's bound.
        values[np.isnan(values)] = 0.0
    low, high = values.min(axis=0), values.max(axis=0)

    def passes(phase: float, period: float = 2 * math.pi) -> Any:
        return np.floor((first.high - phase) / period) >= (first.low - phase) / period

    if head in ("sin", "cos"):
        crest = math.pi / 2 * (head == "sin")
        return np.where(passes(crest + math.pi), -1.0, low), np.where(passes(crest), 1.0, high)
    whole: Any = (-np.inf, np.inf)
    if head == "tan":
        is_whole = passes(math.pi / 2, math.pi)
    elif head in ("/", "pow"):
        divisor, has_pole = (parts[1], True) if head == "/" else (first, parts[1].low < 0)
        is_whole = has_pole & (divisor.low <= 0) & (divisor.high >= 0)
    elif head == "mod":
        is_whole, whole = is_broken, (parts[1].low.clip(max=0), parts[1].high.clip(0))
    elif head == "atan2":
        is_whole, whole = is_broken & (parts[1].low <= 0), (-math.pi, math.pi)
    else:
        return low, high
    return np.where(is_whole, whole[0], low), np.where(is_whole, whole[1], high)
