"""A formula as a tree: its value, and the little algebra that separates its factors."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Values = Mapping[str, Any]
"""A number or an array for each name. The arrays broadcast against each other."""


def _special(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return function


def _truth(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return the test as 1 or 0, in a form that does not hide a NaN."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


#: What can be called by name, with the number of its arguments.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, getattr(np, name))
        for name in (
            *("abs", "sign", "floor", "ceil", "sqrt", "exp", "log", "log2", "log10"),
            *("sin", "cos", "tan", "sinh", "cosh", "tanh", "radians"),
        )
    },
    "asin": (1, np.arcsin),
    "acos": (1, np.arccos),
    "atan": (1, np.arctan),
    "erf": (1, _special("erf")),
    "erfc": (1, _special("erfc")),
    "step": (1, lambda x: np.heaviside(x, 0.0)),
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "mod": (2, np.mod),
    "pow": (2, np.power),
}

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    ">": _truth(np.greater),
    ">=": _truth(np.greater_equal),
    "==": _truth(np.equal),
    "!=": _truth(np.not_equal),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}


@dataclass(frozen=True)
class Formula:
    """A number, a name, or an operation on other formulas.

    Attributes
    ----------
    head
        The number, the name, or the operation if there are `operands`.
    text
        As the user wrote it, if they did.
    """

    head: float | str
    operands: tuple[Formula, ...] = ()
    text: str = field(default="", compare=False, repr=False)

    @staticmethod
    def apply(operation: str, *operands: Formula) -> Formula:
        """Return the operation on these operands, as a number if they are all numbers."""
        whole = Formula(operation, operands)
        return whole if whole.names else Formula(float(whole({})))

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The names that it depends on."""
        if self.operands:
            return frozenset().union(*(operand.names for operand in self.operands))
        return frozenset([self.head] if isinstance(self.head, str) else [])

    @functools.cached_property
    def depth(self) -> int:
        """The number of operations on the longest way down to a number or a name."""
        return max((operand.depth + 1 for operand in self.operands), default=0)

    def __call__(self, values: Values) -> Any:
        """Return its value, which is NaN or infinite where it has none."""
        if not self.operands:
            return self._evaluate(values)
        with np.errstate(all="ignore"):
            return self._evaluate(values)

    def __str__(self) -> str:
        if self.text or not self.operands:
            return self.text or (self.head if isinstance(self.head, str) else f"{self.head:g}")
        if self.head in FUNCTIONS:
            return f"{self.head}({', '.join(map(str, self.operands))})"
        return f"({f' {self.head} '.join(map(str, self.operands))})"

    def __bool__(self) -> bool:
        """Whether it can be anything but zero."""
        return self.head != 0

    def substitute(self, values: Mapping[str, float | Formula]) -> Formula:
        """Return it with numbers or formulas in place of some names."""
        if self.names.isdisjoint(values):
            return self
        if not self.operands:
            return _wrap(values[str(self.head)])
        return self.apply(str(self.head), *(one.substitute(values) for one in self.operands))

    def separate(self, names: Collection[str]) -> tuple[Formula, Formula]:
        """Return the product of the factors that hold any of `names`, and that of the others."""
        factors = list(self._factors(1))
        return (
            _product([pair for pair in factors if not pair[0].names.isdisjoint(names)]),
            _product([pair for pair in factors if pair[0].names.isdisjoint(names)]),
        )

    def __add__(self, other: Formula | float) -> Formula:
        other = _wrap(other)
        return self.apply("+", self, other) if self and other else self or other

    def __sub__(self, other: Formula | float) -> Formula:
        return self + -1.0 * _wrap(other)

    def __mul__(self, other: Formula | float) -> Formula:
        return _product([*self._factors(1), *_wrap(other)._factors(1)])

    def __truediv__(self, other: Formula | float) -> Formula:
        return _product([*self._factors(1), *_wrap(other)._factors(-1)])

    def __rsub__(self, other: float) -> Formula:
        return _wrap(other) - self

    def __rtruediv__(self, other: float) -> Formula:
        return _wrap(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def operate(self, *operands: Any) -> Any:
        """Return what its last operation gives for these values of its operands."""
        return _OPERATIONS[str(self.head)](*operands)

    def terms(self) -> Iterator[Formula]:
        """Yield the formulas that it adds or subtracts, without their signs."""
        if self.operands and self.head in ("+", "-"):
            for operand in self.operands:
                yield from operand.terms()
        else:
            yield self

    def degree(self, name: str) -> float:
        """Return its degree as a polynomial in `name`, which is infinite if it is none."""
        if name not in self.names or not self.operands:
            return float(name in self.names)
        first, last = (one.degree(name) for one in (self.operands[0], self.operands[-1]))
        if self.head in ("+", "-", "*"):
            return first + last if self.head == "*" else max(first, last)
        if self.head == "pow" and (power := self.operands[1].head) in range(1, 10):
            return first * float(power)
        return first if self.head == "/" and not last else math.inf

    def _evaluate(self, values: Values) -> Any:
        if not self.operands:
            return values[self.head] if isinstance(self.head, str) else self.head
        return self.operate(*[one._evaluate(values) for one in self.operands])

    def _factors(self, power: int) -> Iterator[tuple[Formula, int]]:
        if self.operands and self.head in ("*", "/"):
            yield from self.operands[0]._factors(power)
            yield from self.operands[1]._factors(power if self.head == "*" else -power)
        else:
            yield self, power


def _wrap(value: Formula | float) -> Formula:
    return value if isinstance(value, Formula) else Formula(float(value))


def _product(factors: list[tuple[Formula, int]]) -> Formula:
    """Multiply in a fixed order and cancel, so that equal products become equal formulas."""
    powers: Counter[Formula] = Counter()
    for factor, power in factors:
        powers[factor] += power
    with np.errstate(all="ignore"):
        number = math.prod(np.float64(f.head) ** power for f, power in factors if not f.names)
    result = Formula(float(number))
    for factor in sorted((factor for factor in powers if factor.names and number), key=repr):
        for _ in range(abs(powers[factor])):
            operation = "*" if powers[factor] > 0 else "/"
            is_first = operation == "*" and result.head == 1
            result = factor if is_first else Formula(operation, (result, factor))
    return result
