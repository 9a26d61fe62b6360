"""Formulas in UFL. Only what depends on T is compiled; all else is a constant, set for each row."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from fem.compat import dolfinx, ufl
from fem.formulas import Formula, Values
from fem.keys import TEMPERATURE
from oed.errors import InputError


def _truth(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: ufl.conditional(test(a, b), 1.0, 0.0)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(ufl, name)
        for name in (
            *("sign", "sqrt", "exp", "erf", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
            *("asin", "acos", "atan"),
        )
    },
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "pow": operator.pow,
    "abs": abs,
    "log": ufl.ln,
    "log2": lambda x: ufl.ln(x) / ufl.ln(2),
    "log10": lambda x: ufl.ln(x) / ufl.ln(10),
    "erfc": lambda x: 1 - ufl.erf(x),
    "radians": lambda x: ufl.pi / 180 * x,
    "hypot": lambda a, b: ufl.sqrt(a * a + b * b),
    "min": ufl.min_value,
    "max": ufl.max_value,
    "step": lambda x: _truth(ufl.gt)(x, 0),
    "<": _truth(ufl.lt),
    "<=": _truth(ufl.le),
    ">": _truth(ufl.gt),
    ">=": _truth(ufl.ge),
    "and": lambda a, b: _truth(ufl.ne)(a * b, 0),
    "or": lambda a, b: _truth(ufl.ne)(abs(a) + abs(b), 0),
}


class Expressions:
    """The formulas of the forms on one DOLFINx mesh."""

    def __init__(self, domain: Any) -> None:
        self._domain, self._constants = domain, list[tuple[Formula, Any]]()

    def __call__(self, formula: Formula, temperature: Any = None) -> Any:
        """Return a formula, with an expression in place of T."""
        if TEMPERATURE not in formula.names:
            self._constants.append((formula, dolfinx.fem.Constant(self._domain, 0.0)))
            return self._constants[-1][1]
        if not formula.operands:
            return temperature
        if formula.head not in _OPERATIONS:
            raise InputError(
                f"on the general backend, '{formula.head}' cannot be applied to T. Write the "
                "property with min, max or a comparison",
                key="material",
            )
        return _OPERATIONS[str(formula.head)](*(self(one, temperature) for one in formula.operands))

    def assign(self, values: Values) -> None:
        """Give the constants their values for one row."""
        for formula, constant in self._constants:
            constant.value = formula(values)
