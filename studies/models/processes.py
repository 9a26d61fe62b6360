"""The random processes of a specimen: where formulas may use them, and the grids that they get.

A study with a process is read twice. The first time, each stands for one uncertain number. That
checks its range, and shows how far the designs reach in time, in space and in temperature.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fem.formulas import Formula, read
from fem.formulas.ranges import find_switches
from fem.formulas.tabulated import KnotGrid
from fem.keys import AXES, KEYS, TEMPERATURE, TIME, Form
from fem.loads.schedules import Load, schedule
from oed import InputError
from oed.internal import Truncated
from studies.errors import under
from studies.schema.formulas import Key
from studies.schema.process import PROCESS, Laid, ProcessTable

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

#: Knots for each half of the shortest wave, and at least. A spline then follows all that matters.
_OVERSAMPLING, _SPARE = 1.5, 4

#: The most knots, by the number of variables.
_MOST_KNOTS = {1: 1600, 2: 2600, 3: 2800}

#: The default resolution leaves out this share of the variance, or is this share of the length.
_LEFT_OUT = {TIME: 1e-5, TEMPERATURE: 1e-3}
_FINEST = {TIME: 1 / 128, TEMPERATURE: 1 / 8}

#: The same over position, where the first depends on the number of variables.
_LEFT_OUT_OF_A_FIELD, _FINEST_OF_A_FIELD = {1: 1e-3, 2: 5e-4, 3: 1e-2}, 1 / 4

#: The fewest half waves along the longest side, by the number of variables.
_FEWEST = {1: 16, 2: 12, 3: 5}

_LOADS = Form.LOAD, Form.LOADS, Form.SOME_LOADS
_PLACES = {
    TIME: "the value of a load",
    TEMPERATURE: "a material's property, a convection coefficient or an emissivity",
}


def require_place(
    key: Key, formula: Formula, free: Iterable[str], tables: Mapping[str, ProcessTable]
) -> None:
    """Refuse a process in a formula that cannot vary as it does. `free` is what the formula may."""
    keys = [KEYS[step] for step in key if step in KEYS]  # type: ignore[index]
    is_load = any(one.form in _LOADS for one in keys)
    is_property = TEMPERATURE in free and not {"material", "region"}.isdisjoint(key)
    for name in sorted(formula.names & tables.keys()):
        over = tables[name].over
        is_free = {*over} <= {*free} and (is_load or over == [TEMPERATURE])
        if not (is_free or (is_property and over[0] in AXES)):
            place = _PLACES.get(over[0], "a load per unit area or volume, or a material's property")
            raise InputError(
                f"{name} is a process over {', '.join(over)}, and can only be in {place}. Give "
                "this key an ordinary parameter."
            )
        if not all(one.is_soft for one in find_switches(formula, (name,))):
            raise InputError(
                f'"{formula}" jumps or bends where the process {name} passes a value, which no '
                "step or mesh can follow. To keep it positive, give it a median and a sigma."
            )


def with_functions(value: Any, functions: Mapping[str, Formula]) -> Any:
    """Return a key's value, of any shape, with the `functions` in place of their names."""
    if isinstance(value, dict):
        return {key: with_functions(one, functions) for key, one in value.items()}
    if isinstance(value, list):
        return [with_functions(one, functions) for one in value]
    if (
        not functions
        or not isinstance(value, str | Formula)
        or read(value).names.isdisjoint(functions)
    ):
        return value
    return dataclasses.replace(read(value).substitute(functions), text=str(value))


def load_with_functions(load: Load, functions: Mapping[str, Formula]) -> Load:
    """Do the same for a load."""
    own = schedule(load)
    if read(own.value).names.isdisjoint(functions):
        return load
    return dataclasses.replace(own, value=with_functions(own.value, functions))


def lay_out(name: str, table: ProcessTable, ends: ArrayLike, waves: int = 0) -> Laid:
    """Return a process on a grid that reaches these `ends`: the lowest values, and the highest.

    `waves` is how many half waves along the longest side the designs call for.
    """
    low, high = np.reshape(ends, (2, -1))
    sides, dim, first = np.maximum(high - low, 1e-6 * table.length), len(table.over), table.over[0]
    most = _MOST_KNOTS[dim]

    def knots(resolution: float) -> list[int]:
        return [math.ceil(_OVERSAMPLING * side / resolution - 1e-9) + _SPARE for side in sides]

    # The spectrum's tail holds about (1 + s^2)^-smoothness, beyond the frequency s / length.
    share, nu = _LEFT_OUT.get(first, _LEFT_OUT_OF_A_FIELD[dim]), table.smoothness
    needed = math.pi / math.sqrt(2 * nu * math.expm1(min(-math.log(share) / nu, 99)))
    waves = max(_FEWEST[dim], waves)
    usual = min(
        table.length * max(needed, _FINEST.get(first, _FINEST_OF_A_FIELD)), sides.max() / waves
    )
    while math.prod(knots(usual)) > most:
        usual *= 1.02
    resolution = table.resolution or usual
    with under("prior", name, PROCESS):
        size = " by ".join(f"{side:.3g}" for side in sides)
        if math.prod(knots(resolution)) > most:
            raise InputError(
                f"over {size}, this needs {math.prod(knots(resolution)):,} values, and the limit "
                f"is {most:,}. Use a coarser one, or a smaller part or a shorter test.",
                key="resolution",
            )
        if resolution > table.length:
            raise InputError(
                f"no affordable mesh or time step resolves a correlation length of "
                f"{table.length:g} over {size}. Use {1.05 * resolution:.2g} or more, or a smaller "
                "part or a shorter test."
                if not table.resolution
                else f"it must be below the length, {table.length:g}. Lower it, or leave it out.",
                key="resolution" if table.resolution else "length",
            )
    spans = tuple(zip(low.tolist(), (low + sides).tolist(), knots(resolution), strict=True))
    typical = float(table.marginal().ppf(0.5 if first in AXES else 0.7))
    grid = KnotGrid(name, tuple(table.over), spans, bool(table.median), typical)
    keys = table.arguments | {"length": table.length, "smoothness": table.smoothness}
    return Laid(grid, Truncated(name, grid.axes, resolution, **keys))
