"""Temperatures on a study's scale, and the rises above the reference that the solver works in."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

import fem
from fem.formulas import Formula, Scalar, read
from fem.keys import KEYS, TEMPERATURE, Key
from fem.loads.schedules import Load, schedule
from fem.materials.law import REFERENCE
from fem.sensors import KINDS
from studies.units.system import SCALES


class Scale:
    """The scale called `name`, on which the reference temperature is `reference`.

    Without a name, temperatures are rises already, and nothing changes.
    """

    def __init__(self, name: str | None = None, reference: Scalar = 0.0) -> None:
        self.name, self.reference = name, read(reference if name else 0.0)

    def rise(self, temperature: Scalar) -> Scalar:
        """Return a temperature as the solver takes it."""
        return _tidy(read(temperature) - self.reference) if self.name else temperature

    def load(self, load: Load) -> Load:
        """Return a load of temperatures likewise. A pulse that is off is at the reference."""
        return shifted(load, -1.0 * self.reference) if self.name else load

    def number(self, key: Key, value: Any) -> Any:
        """Return the value of a key that is no load, with ``T`` in its formulas as a rise."""
        if not self.name:
            return value
        if isinstance(value, list):
            return [self.number(key, one) for one in value]
        if isinstance(value, dict):
            return {name: self.number(KEYS.get(name, key), one) for name, one in value.items()}
        if key is REFERENCE:
            return _tidy(read(value) + SCALES[self.name])
        value = _tidy(_in_rises(read(value), self.reference))
        return self.rise(value) if key.is_absolute else value

    def material(self, keys: Mapping[str, Any]) -> fem.Material:
        """Return the material with these keys of a study."""
        given = {REFERENCE.name: self.reference} | dict(keys) if self.name else keys
        return fem.Material.of(**{name: self.number(KEYS[name], x) for name, x in given.items()})

    def design(self, design: fem.Design) -> fem.Design:
        """Return it with thermometers that read on the scale. Their gain acts on the rise."""
        if not self.reference:
            return design

        def on_scale(one: Any) -> Any:
            if not KINDS[one.kind].is_absolute:
                return one
            return dataclasses.replace(one, offset=self.reference + read(one.offset))

        sensors, cameras = (tuple(map(on_scale, some)) for some in (design.sensors, design.cameras))
        return dataclasses.replace(design, sensors=sensors, cameras=cameras)


def shifted(load: Load, by: Formula) -> Load:
    """Return a load that is so much higher while it is on."""
    if not isinstance(load, fem.Table):
        own = schedule(load)
        return dataclasses.replace(own, value=read(own.value) + by)
    if isinstance(load.values, np.ndarray) and not by.names:
        return fem.Table(load.times, load.values + by({}))
    return fem.Table(load.times, [read(value) + by for value in load.values])


def _in_rises(formula: Formula, reference: Formula) -> Formula:
    if TEMPERATURE not in formula.names:
        return formula
    if not formula.operands:
        return formula + reference
    operands = tuple(_in_rises(one, reference) for one in formula.operands)
    return dataclasses.replace(formula, operands=operands, text="")


def _tidy(formula: Formula) -> Scalar:
    return formula if formula.names else float(formula({}))
