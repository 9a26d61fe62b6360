"""A condition on the position, in disjunctive normal form."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

from fem.formulas import Formula
from fem.formulas.ranges import COMPARISONS
from oed.errors import InputError

_MAX_TERMS = 256

_SWAPPED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_NEGATED = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}

Sides = tuple[Formula, Formula]
"""The two sides of a comparison, which are equal on a surface."""


class Comparison(NamedTuple):
    """One comparison. If one of its sides is a number, that is the second."""

    head: str
    sides: Sides

    @property
    def sign(self) -> int:
        """The factor on the difference of its sides that is negative where an inequality holds."""
        return -1 if ">" in self.head else 1

    @property
    def is_inequality(self) -> bool:
        """Whether it holds on one side of its surface."""
        return self.head not in ("==", "!=")


Term = tuple[Comparison, ...]
"""Comparisons that must all hold."""


def read_terms(condition: Formula, is_negated: bool = False) -> list[Term]:
    """Return the terms of which one must hold.

    ``abs``, ``min`` and ``max`` are written out, so that each flat face is a comparison of its own.
    """
    head, operands = condition.head, condition.operands
    if head in ("and", "or"):
        first, second = (read_terms(operand, is_negated) for operand in operands)
        if len(first) * len(second) > _MAX_TERMS:
            raise InputError("it has too many alternatives. Draw it in the geometry", key="where")
        is_union = (head == "or") != is_negated
        return first + second if is_union else [a + b for a, b in product(first, second)]
    if head not in COMPARISONS:
        raise InputError(f'expected a comparison such as "x == 0", got "{condition}"', key="where")
    left, right = operands
    if head == "==" and left.head in (*COMPARISONS, "and", "or") and not right:  # This is `not`.
        return read_terms(left, not is_negated)
    head = _NEGATED[str(head)] if is_negated else str(head)
    if not left.names:
        head, left, right = _SWAPPED[head], right, left
    if left.head not in ("abs", "min", "max") or not left.operands:
        return [(Comparison(head, (left, right)),)]

    a, b = (left.operands[0], -1.0 * left.operands[0]) if left.head == "abs" else left.operands
    below = ">" if left.head == "min" else "<"

    def both(word: str, first: str, second: str) -> Formula:
        return Formula(word, (Formula(first, (a, right)), Formula(second, (b, right))))

    if head in ("==", "!="):
        if left.head == "abs":
            return read_terms(both("or", "==", "=="), head == "!=")
        either = both("and", "==", below + "="), both("and", below + "=", "==")
        return read_terms(Formula("or", either), head == "!=")
    return read_terms(both("and" if below in head else "or", head, head))
