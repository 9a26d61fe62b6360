"""How a part declares its keys: their forms, their units, and the values that they may take."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from fem.formulas import Formula, Scalar, Values, read
from oed.errors import InputError

#: What a number may depend on, besides the names of the parameters and the design.
TIME, AXES, TEMPERATURE = "t", ("x", "y", "z"), "T"


class Form(Enum):
    """How a key's value is written. Each number may be a formula."""

    NUMBER = auto()
    NUMBERS = auto()  # one number, or a list
    ORIENTATION = auto()  # an angle, or two vectors
    LOAD = auto()
    LOADS = auto()  # a list with a load for each axis
    SOME_LOADS = auto()  # a table with a load for some axes
    LETTERS = auto()  # a list of axes
    TABLE = auto()  # further keys


class Rule(NamedTuple):
    """The values that are allowed, in words and as a test."""

    words: str
    holds: Callable[[Any], Any]


FINITE = Rule("finite", np.isfinite)
POSITIVE = Rule("finite and above 0", lambda value: value > 0)
NOT_NEGATIVE = Rule("finite and at least 0", lambda value: value >= 0)


class Key(NamedTuple):
    """One key of a part. Make it with `declare`.

    Attributes
    ----------
    unit
        In SI.
    is_absolute
        Whether it is a temperature, as against a difference of two. The solver takes all but the
        reference temperature as rises above that.
    varies
        Which of the time, the coordinates and the temperature it may depend on.
    entries, build
        Of a table: its keys, and what makes the value from them.
    shown
        The key that is blamed, if this one only stands for a rule on others.
    """

    name: str
    unit: str = "1"
    rule: Rule = FINITE
    form: Form = Form.NUMBER
    varies: tuple[str, ...] = ()
    is_absolute: bool = False
    is_required: bool = False
    default: Any = None
    synonyms: tuple[str, ...] = ()
    entries: tuple[Key, ...] = ()
    build: Callable[..., Any] | None = None
    shown: str | None = None


KEYS: dict[str, Key] = {}
"""Every key by its name, which has one rule wherever it is used."""


def declare(name: str, *details: Any, **more: Any) -> Key:
    """Return a new key, from the arguments of `Key`."""
    KEYS[name] = Key(name, *details, **more)
    return KEYS[name]


def declare_load(name: str, unit: str, form: Form = Form.LOAD, **more: Any) -> Key:
    """Return the key of a load, which by default may vary in time and in space."""
    return declare(name, unit, form=form, **{"varies": (TIME, *AXES)} | more)


def require(key: str, formula: Formula, values: Values) -> None:
    """Raise `InputError`, naming the values at fault, unless `formula` keeps the rule of `key`."""
    declared, result = KEYS.get(key) or Key(key), np.asarray(formula(values))
    is_valid = np.isfinite(result) & declared.rule.holds(result)
    if is_valid.all():
        return
    first = np.unravel_index(np.argmin(is_valid), is_valid.shape)
    where = ", ".join(
        f"{name} = {np.broadcast_to(values[name], result.shape)[first]:g}"
        for name in sorted(formula.names)
    )
    # A formula that we derived from several keys would tell the user nothing.
    what = "that" if declared.shown and not formula.text and formula.operands else f'"{formula}"'
    found = f"{what} is {result[first]:g} at {where}" if where else f"got {result[first]:g}"
    key = declared.shown or key
    raise InputError(f"{key} must be {declared.rule.words}; {found}", key=key)


def keeps_rule(key: str, formula: Formula, values: Values) -> Any:
    """Tell for each of the `values` whether `require` would accept it."""
    result = formula(values)
    return np.isfinite(result) & (KEYS.get(key) or Key(key)).rule.holds(result)


def constant(key: str, value: Scalar) -> Formula:
    """Return a quantity that is the same everywhere and always, checked if it is a number."""
    formula = read(value, key)
    if varying := sorted(formula.names & {TIME, *AXES}):
        raise InputError(f"{key} cannot depend on {varying[0]}: only a load can", key=key)
    if TEMPERATURE in formula.names and key not in (allowed := varying_with(TEMPERATURE)):
        raise InputError(f"{key} cannot depend on T: only {' and '.join(allowed)} can", key)
    if not formula.names:
        require(key, formula, {})
    return formula


def varying_with(name: str) -> list[str]:
    """Return the keys that may depend on the time, a coordinate or the temperature."""
    return sorted(key.name for key in KEYS.values() if name in key.varies)


def format_point(point: Iterable[Any], digits: int = 6) -> str:
    """Return coordinates as a person writes them."""
    entries = (f"{x}" if isinstance(x, Formula | str) else f"{x:.{digits}g}" for x in point)
    return f"({', '.join(entries)})"
