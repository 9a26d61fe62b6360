"""Dimensional analysis of formulas: it checks the names that have units, and infers the others.

A plain number is in whatever SI unit its place needs.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence

from fem.formulas import Formula
from oed import InputError
from studies.units.dimension import DEGREE, PURE, USUAL, Dimension
from studies.units.registry import describe

_ALIKE = {"+", "-", "min", "max", "mod", "hypot", "abs", "floor", "ceil"}
_COMPARING = {"<", "<=", ">", ">=", "==", "!=", "atan2"}
_OF_ANYTHING = {"and", "or", "sign", "step"}

#: Numbers within this factor of one look like pure factors.
_MODEST = 100.0

#: Names are tried as temperatures and as differences in formulas with at most so many of them.
_MOST_OPEN = 8


class Analysis:
    """The `dimensions` of names. Only a formula with one of the `stated` names can be refused."""

    def __init__(self, dimensions: Mapping[str, Dimension], stated: Collection[str]) -> None:
        self.dimensions, self._stated = dict(dimensions), frozenset(stated)

    def of(self, formula: Formula) -> Dimension | None:
        """Return the dimension of a formula, if its names alone settle it."""
        head, operands = formula.head, formula.operands
        if not operands:
            return self.dimensions.get(head) if isinstance(head, str) else None
        if head in _ALIKE:
            return next(filter(None, map(self.of, operands)), None)
        if head in ("*", "/"):
            known, unknown = self._split(formula)
            return None if unknown else known
        if (power := _power(formula)) is None:
            return None if head == "pow" and self.of(operands[0]) != PURE else PURE
        return (base := self.of(operands[0])) and base**power

    def impose(self, formula: Formula, expected: Dimension | None) -> None:
        """Give the open names what makes `formula` have this dimension, or raise `InputError`."""
        head, operands, found = formula.head, formula.operands, self.of(formula)
        if expected and found and found != expected:
            return self._refuse(formula, found, expected)
        expected = expected or found
        if not operands:
            if isinstance(head, str) and expected:
                self.dimensions[head] = expected
        elif head in ("*", "/"):
            self._impose_on_product(formula, expected)
        elif (power := _power(formula)) is not None:
            self.impose(operands[0], expected ** (1 / power) if expected and power else None)
        elif head == "pow":
            self.impose(operands[0], None)
            self.impose(operands[1], PURE)
        else:
            inner: Dimension | None = DEGREE if head == "radians" else PURE
            if head in _ALIKE or head in _OF_ANYTHING:
                inner = expected if head in _ALIKE else None
            elif head in _COMPARING:
                inner = next(filter(None, map(self.of, operands)), None)
            for operand in operands:
                self.impose(operand, inner)

    def _split(self, product: Formula) -> tuple[Dimension, list[tuple[Formula, int]]]:
        """Return the dimension of the factors that have one, and the others with their powers."""
        known, unknown = PURE, []
        for factor, power in factors(product):
            if dimension := self.of(factor):
                known *= dimension**power
            elif factor.head not in (1, -1):
                unknown.append((factor, power))
        return known, unknown

    def _impose_on_product(self, product: Formula, expected: Dimension | None) -> None:
        known, unknown = self._split(product)
        lacking = expected and expected / known
        is_modest = all(x.names or 1 / _MODEST <= abs(x({})) <= _MODEST for x, _ in unknown)
        # Plain factors beside a stated unit are pure numbers, unless they make a usual quantity.
        is_usual = lacking and any(lacking**power in USUAL for _, power in unknown)
        if expected and unknown and is_modest and not is_usual and len(unknown) <= 2:
            others = (factor for factor, _ in factors(product) if self.of(factor))
            if any(factor.names & self._stated for factor in others):
                self._refuse(product, known, expected)
        for factor, power in factors(product):
            is_alone = lacking and unknown == [(factor, power)]
            self.impose(factor, lacking**power if lacking and is_alone else None)

    def _refuse(self, formula: Formula, found: Dimension, expected: Dimension) -> None:
        if not formula.names.isdisjoint(self._stated):
            raise Mismatch(formula, found, expected)


class Mismatch(InputError):
    """A `part` of a formula has the wrong dimension."""

    def __init__(self, part: Formula, found: Dimension, expected: Dimension) -> None:
        super().__init__(
            f"has the dimension of {describe(found)}, where that of {describe(expected)} is needed"
        )
        self.part, self.expected = part, expected


def factors(formula: Formula, power: int = 1) -> Iterator[tuple[Formula, int]]:
    """Yield what a formula multiplies and divides by, each with its power."""
    if formula.operands and formula.head in ("*", "/"):
        yield from factors(formula.operands[0], power)
        yield from factors(formula.operands[1], power if formula.head == "*" else -power)
    else:
        yield formula, power


def _power(formula: Formula) -> float | None:
    """Return the exponent of a root or a power, if it is a number."""
    if formula.head == "pow" and not formula.operands[1].names:
        return float(formula.operands[1]({}))
    return 0.5 if formula.head == "sqrt" else None


def find_temperatures(
    uses: Sequence[tuple[Formula, bool | None]], known: Mapping[str, bool], names: Collection[str]
) -> dict[str, bool]:
    """Tell for those of `names` that the uses settle whether each is a temperature or a difference.

    A use is a formula, and whether it must come to a temperature. A temperature counts as one and a
    difference as none, and so must each sum: two temperatures are never added.
    """
    found, count = dict(known), -1
    while count < (count := len(found)):
        for formula, target in uses:
            left = sorted((formula.names & {*names}) - found.keys())
            if not 0 < len(left) <= _MOST_OPEN:
                continue
            allowed = {0, 1} if target is None else {int(target)}
            tried = itertools.product((False, True), repeat=len(left))
            fitting = [
                row
                for row in tried
                if allowed & _counts(formula, found | dict(zip(left, row, strict=True)))
            ]
            for name, column in zip(left, zip(*fitting, strict=True), strict=False):
                if len(set(column)) == 1:
                    found[name] = column[0]
    return found


def adds_temperatures(formula: Formula, temperatures: Collection[str]) -> bool:
    """Tell whether a formula is a sum that comes to two temperatures or more."""
    counts = _counts(formula, dict.fromkeys(temperatures, True))
    return formula.head in ("+", "-") and min(counts, default=0) > 1


def comes_to_temperature(formula: Formula, temperatures: Collection[str]) -> bool:
    """Tell whether a formula in kelvin is a temperature, and not a difference."""
    counts = _counts(formula, dict.fromkeys(temperatures, True))
    return 1 in counts and not formula.names.isdisjoint(temperatures)


def is_added(formula: Formula, name: str) -> bool:
    """Tell whether a name is added to something, or compared with it."""
    is_here = formula.head in _ALIKE | _COMPARING and Formula(name) in formula.operands
    return is_here or any(is_added(operand, name) for operand in formula.operands)


def _counts(formula: Formula, is_temperature: Mapping[str, bool]) -> set[float]:
    """Return what the coefficients of a formula's temperatures may add up to.

    The sum is 1 for a temperature and 0 for a difference. A plain number may be either.
    """
    head, operands = formula.head, formula.operands
    if not operands:
        return {float(is_temperature.get(head, False))} if isinstance(head, str) else {0, 1}
    parts = [_counts(operand, is_temperature) for operand in operands]
    if head in ("+", "-"):
        return {a + b if head == "+" else a - b for a, b in itertools.product(*parts)}
    if head in ("*", "/") and not operands[1].names:
        return {float(formula.operate(count, operands[1]({}))) for count in parts[0]}
    if head == "*" and not operands[0].names:
        return {operands[0]({}) * count for count in parts[1]}
    if head in ("min", "max"):
        return parts[0] & parts[1]
    is_sound = parts[0] & parts[1] if head in _COMPARING else all(one & {0, 1} for one in parts)
    return {0} if is_sound else set()
