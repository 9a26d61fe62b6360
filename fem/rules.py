"""The values that each physical quantity may take, by the name of its key."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fem.formulas import Formula, Scalar, Values, read
from oed.errors import InputError

#: The names that loads may use besides those of the parameters and the design.
TIME, AXES = "t", ("x", "y", "z")

#: The rise in temperature, and the keys that may depend on it.
TEMPERATURE, THERMAL_KEYS = "T", ("conductivity", "heat_capacity")

_POSITIVE = "finite and above 0", lambda value: value > 0
_NOT_NEGATIVE = "finite and at least 0", lambda value: value >= 0
_RULES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    **dict.fromkeys(
        ("conductivity", "heat_capacity", "density", "resistance", "stefan_boltzmann"), _POSITIVE
    ),
    **dict.fromkeys(("youngs_modulus", "lame_mu", "reference_temperature", "period"), _POSITIVE),
    **dict.fromkeys(("coefficient", "time_constant", "from", "until", "emissivity"), _NOT_NEGATIVE),
    "poisson_ratio": (
        "strictly between -1 and 0.5, or the stiffness is negative or infinite",
        lambda value: (value > -1) & (value < 0.5),
    ),
    "bulk_modulus": _POSITIVE,
}


def require(key: str, formula: Formula, values: Values) -> None:
    """Raise `InputError`, naming the values at fault, unless `formula` keeps the rule of `key`."""
    rule, holds = _RULES.get(key, ("finite", np.isfinite))
    result = np.asarray(formula(values))
    is_valid = np.isfinite(result) & holds(result)
    if is_valid.all():
        return
    first = np.unravel_index(np.argmin(is_valid), is_valid.shape)
    where = ", ".join(
        f"{name} = {np.broadcast_to(values[name], result.shape)[first]:g}"
        for name in sorted(formula.names)
    )
    found = f'"{formula}" is {result[first]:g} at {where}' if where else f"got {result[first]:g}"
    raise InputError(f"{key} must be {rule}; {found}", key=key)


def keeps_rule(key: str, formula: Formula, values: Values) -> Any:
    """Tell for each of the `values` whether `require` would accept it."""
    result = formula(values)
    return np.isfinite(result) & _RULES.get(key, ("", np.isfinite))[1](result)


def constant(key: str, value: Scalar) -> Formula:
    """Return a quantity that is the same everywhere and always, checked if it is a number."""
    formula = read(value, key)
    if varying := sorted(formula.names & {TIME, *AXES}):
        raise InputError(f"{key} cannot depend on {varying[0]}: only a load can", key=key)
    if TEMPERATURE in formula.names and key not in THERMAL_KEYS:
        raise InputError(f"{key} cannot depend on T: only {' and '.join(THERMAL_KEYS)} can", key)
    if not formula.names:
        require(key, formula, {})
    return formula
