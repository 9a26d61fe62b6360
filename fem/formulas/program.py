"""Formulas for compiled loops: a list of operations on registers, with forward derivatives."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fem.formulas.formula import Formula
from meshes.simplex import Floats, Indices
from oed.arrays import compiled

OPERATIONS = (
    *("+", "-", "*", "/", "pow", "min", "max", "exp", "log", "log10", "sqrt", "abs"),
    *("sinh", "cosh", "tanh", "atan", "step", "<", "<=", ">", ">=", "and", "or"),
)
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER, _MIN, _MAX, _EXP, _LOG, _LOG10, _SQRT, _ABS = range(12)
_SINH, _COSH, _TANH, _ATAN, _STEP, _BELOW, _AT_MOST, _ABOVE, _AT_LEAST, _AND = range(12, 22)


class Program:
    """Formulas in some `variables`. Each register has a value and two derivatives.

    The registers are the variables, then the `constants`, and then the operations' results.

    Attributes
    ----------
    constants
        The `given` ones, and then the parts of the formulas that have no variable.
    codes
        For each formula, rows of an operation and the registers of its operands and its result.
        The last row has the formula's value.
    """

    def __init__(
        self, formulas: Sequence[Formula], variables: Sequence[str], given: Sequence[Formula]
    ) -> None:
        orders = [list(dict.fromkeys(_operations(one, variables))) for one in formulas]
        operands = [one for order in orders for step in order for one in step.operands]
        fixed = (one for one in (*operands, *formulas) if one.names.isdisjoint(variables))
        self.constants = [*given, *dict.fromkeys(fixed)]
        every = [*map(Formula, variables), *self.constants, *(x for one in orders for x in one)]
        self.registers, place = len(every), {one: index for index, one in enumerate(every)}
        self.codes: list[Indices] = []
        for formula, order in zip(formulas, orders, strict=True):
            rows = [
                [
                    OPERATIONS.index(str(x.head)),
                    *(place[y] for y in (*x.operands[:1], x.operands[-1], x)),
                ]
                for x in order
            ]
            self.codes.append(np.array(rows or [[_MIN, *[place[formula]] * 3]], np.int64))


def unsupported(formula: Formula, variables: Sequence[str]) -> list[str]:
    """Return the functions that it applies to the variables, and a program lacks."""
    return sorted({str(one.head) for one in _operations(formula, variables)} - {*OPERATIONS})


def _operations(formula: Formula, variables: Sequence[str]) -> list[Formula]:
    if not formula.operands or formula.names.isdisjoint(variables):
        return []
    return [*(step for one in formula.operands for step in _operations(one, variables)), formula]


@compiled
def run(code: Indices, registers: Floats) -> tuple[float, float, float]:
    """Return a formula's value and its two derivatives."""
    last = 0
    for line in range(len(code)):
        i, j, last = code[line, 1], code[line, 2], code[line, 3]
        value, by_first, by_second = _operate(code[line, 0], registers[i, 0], registers[j, 0])
        if code[line, 0] == _POWER and (registers[j, 1] != 0 or registers[j, 2] != 0):
            by_second = value * math.log(registers[i, 0])
        registers[last, 0] = value
        for slot in range(1, 3):  # An infinite slope times no change is no change.
            first = by_first * registers[i, slot] if registers[i, slot] != 0 else 0.0
            second = by_second * registers[j, slot] if registers[j, slot] != 0 else 0.0
            registers[last, slot] = first + second
    return registers[last, 0], registers[last, 1], registers[last, 2]


@compiled
def _operate(operation: int, a: float, b: float) -> tuple[float, float, float]:
    """Return a result, and its derivatives in the two operands."""
    if operation == _ADD:
        return a + b, 1.0, 1.0
    if operation == _SUBTRACT:
        return a - b, 1.0, -1.0
    if operation == _MULTIPLY:
        return a * b, b, a
    if operation == _DIVIDE:
        return a / b, 1 / b, -a / b / b
    if operation == _POWER:
        value = a**b
        return value, b * value / a if a != 0 else b * a ** (b - 1), 0.0
    if operation in (_MIN, _MAX):
        is_first = a < b if operation == _MIN else a >= b
        return (a, 1.0, 0.0) if is_first or a != a else (b, 0.0, 1.0)
    if operation == _EXP:
        return math.exp(a), math.exp(a), 0.0
    if operation in (_LOG, _LOG10):
        scale = 1.0 if operation == _LOG else 1 / math.log(10.0)
        return scale * math.log(a), scale / a, 0.0
    if operation == _SQRT:
        return math.sqrt(a), 0.5 / math.sqrt(a), 0.0
    if operation == _ABS:
        return abs(a), math.copysign(1.0, a), 0.0
    if operation == _SINH:
        return math.sinh(a), math.cosh(a), 0.0
    if operation == _COSH:
        return math.cosh(a), math.sinh(a), 0.0
    if operation == _TANH:
        return math.tanh(a), 1 - math.tanh(a) ** 2, 0.0
    if operation == _ATAN:
        return math.atan(a), 1 / (1 + a * a), 0.0
    return 1.0 if _holds(operation, a, b) else 0.0, 0.0, 0.0


@compiled
def _holds(operation: int, a: float, b: float) -> bool:
    if operation == _STEP:
        return a > 0
    if operation in (_BELOW, _ABOVE):
        return a < b if operation == _BELOW else a > b
    if operation in (_AT_MOST, _AT_LEAST):
        return a <= b if operation == _AT_MOST else a >= b
    return (a != 0 and b != 0) if operation == _AND else (a != 0 or b != 0)
