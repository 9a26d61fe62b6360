"""How a part declares its keys: their forms, their units, and the values that they may take."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from enum import Enum, auto
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fem.formulas import Formula, Scalar, Values, read
from fem.formulas.table import interpolation
from oed.errors import InputError

#: What a number may depend on, besides the names of the parameters and the design.
TIME, AXES, TEMPERATURE = "t", ("x", "y", "z"), "T"

#: The state of a point, by the names that a law's own formula knows it by.
STATES = PLASTIC_STRAIN, STRESS, CREEP_STRAIN = "plastic_strain", "stress", "creep_strain"

#: The key of a table's points, for each name that a property can be tabulated in.
POINTS = {TEMPERATURE: "temperatures", PLASTIC_STRAIN: "plastic_strains"}

IN_TEMPERATURE = "only a material's properties, a convection coefficient and an emissivity can"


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
        Which of the time, the coordinates, the temperature and the `STATES` it may depend on.
    entries, build
        Of a table: its keys, and what makes the value from them.
    shown
        The key that is blamed, if this one only stands for a rule on others.
    meaning
        A sentence for editors and the manual's reference.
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
    meaning: str = ""


KEYS: dict[str, Key] = {}
"""Every key by its name, which has one rule wherever it is used."""


def declare(name: str, *details: Any, **more: Any) -> Key:
    """Return a new key, from the arguments of `Key`."""
    KEYS[name] = Key(name, *details, **more)
    return KEYS[name]


def declare_load(name: str, unit: str, form: Form = Form.LOAD, **more: Any) -> Key:
    """Return the key of a load, which by default may vary in time and in space."""
    return declare(name, unit, form=form, **{"varies": (TIME, *AXES)} | more)


def declare_property(name: str, *details: Any, **more: Any) -> Key:
    """Return the key of a property, which may be a formula or a table in the temperature."""
    return declare(name, *details, **{"varies": (TEMPERATURE,)} | more)


declare(POINTS[TEMPERATURE], "K", is_absolute=True)
declare(POINTS[PLASTIC_STRAIN], "1", NOT_NEGATIVE)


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
        if "[" not in name  # A process has too many values to list.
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
    """Return a quantity that is not a load, checked if it is a number."""
    formula = read(value, key)
    fixed = formula.names - {*(KEYS.get(key) or Key(key)).varies}
    if varying := sorted(fixed & {TIME, *AXES}):
        raise InputError(f"{key} cannot depend on {varying[0]}: only a load can", key=key)
    if TEMPERATURE in fixed:
        raise InputError(f"{key} cannot depend on T: {IN_TEMPERATURE}", key)
    if not formula.names:
        require(key, formula, {})
    return formula


def untabled(key: str, value: Any) -> Any:
    """Return a value as it is, or a formula for ``{"temperatures": [...], "values": [...]}``."""
    if not isinstance(value, Mapping):
        return value
    forms = {POINTS[name]: name for name in KEYS[key].varies if name in POINTS}
    column = next((one for one in forms if value.keys() == {one, "values"}), None)
    if column is None:
        taken = f"a table has `values`, and {' or '.join(f'`{one}`' for one in forms)}"
        raise InputError(f"in {key}, {taken}" if forms else f"{key} cannot be a table", key=key)
    points, values = ([read(one, key) for one in value[name]] for name in (column, "values"))
    if not 0 < len(points) == len(values):
        counts = f"got {len(values)} values and {len(points)} {column}"
        raise InputError(f"the table of {key} needs one value for each point, {counts}", key=key)
    for place, (low, high) in enumerate(pairwise(points), 2):
        if not (width := high - low).names and width({}) <= 0:
            message = f"the {column} of {key} must rise, and entry {place} does not. Sort the table"
            raise InputError(message, key=key)
    for one in values:
        constant(key, one)
    return interpolation(forms[column], points, values)


def format_point(point: Iterable[Any], digits: int = 6) -> str:
    """Return coordinates as a person writes them."""
    entries = (f"{x}" if isinstance(x, Formula | str) else f"{x:.{digits}g}" for x in point)
    return f"({', '.join(entries)})"
