"""Numbers with units, turned into those of SI before any table is validated."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from fem.formulas import Formula, parse
from fem.keys import AXES, TEMPERATURE, TIME
from fem.materials.law import REFERENCE
from fem.materials.material import MATERIAL_KEYS
from oed import InputError
from studies.errors import at, join
from studies.schema.base import fold, temperature_scale
from studies.schema.formulas import KeyPath
from studies.schema.meanings import Meaning, Walk, entry
from studies.schema.specimen import FIRST_KEYS
from studies.units import dimension as si
from studies.units.analysis import (
    Analysis,
    Mismatch,
    adds_temperatures,
    comes_to_temperature,
    factors,
    find_temperatures,
    is_added,
)
from studies.units.literals import Quantity, Text, read_text
from studies.units.registry import describe, read_unit, tidy
from studies.units.system import SCALES, Units

#: The names that formulas have without being given them.
_RESERVED = {
    TIME: si.TIME,
    "final_time": si.TIME,
    TEMPERATURE: si.KELVIN,
    "stress": si.declared("Pa"),
    **dict.fromkeys(AXES, si.LENGTH),
    **dict.fromkeys(("plastic_strain", "creep_strain"), si.PURE),
}

#: Beside temperatures in Celsius, fewer kelvin than this are a difference unless their use tells.
_CRYOGENIC = 100.0


class _Use(NamedTuple):
    """A formula at a key."""

    path: KeyPath
    meaning: Meaning
    text: Text


class Conversion:
    """Reads the units of a study, and refuses a wrong dimension by its key.

    Attributes
    ----------
    units
        What its numbers are in afterwards.
    tables
        The study with plain numbers. Without units, they are as they were.
    """

    def __init__(self, study: dict[str, Any]) -> None:
        self._walk, model = Walk(study), entry(study, "model")
        prior = entry(study, "prior")
        self._names = {*(prior if isinstance(prior, dict) else ()), *self._walk.settings.values()}
        self._derived: dict[str, _Use] = {}
        self._is_open = isinstance(entry(prior, "samples"), str | dict)  # A file has more names.
        self._uses, self._places = list[_Use](), dict[str, str]()
        self._stated: dict[str, list[tuple[KeyPath, Meaning, Quantity]]] = {}
        self._has_any, self._is_used = False, False
        self._walk.study(study, self._collect)
        with at("model", "temperature_scale"):
            scale = (given := entry(model, "temperature_scale")) and temperature_scale(given)
        self.units, self.tables = Units(self._is_used or bool(scale), scale), study
        self._fill_material(entry(model, "material"), prior)
        if self._has_any or scale:
            self._analyse()
        self._analyse_derived()
        if self._has_any or scale:
            self.tables = self._with_places(self._walk.study(study, self._convert))

    def design(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return changes to ``[design]`` that a script made, with plain numbers."""
        if not self.units.is_used:
            return dict(changes)
        return dict(self._with_places(self._walk.design(dict(changes), ("design",), self._convert)))

    def value(self, name: str, text: str) -> Any:
        """Return a value of a parameter as a plain number."""
        return self._convert(text, (), Meaning((), name, True)) if self.units.is_used else text

    def unit_at(self, design: Mapping[str, Any]) -> dict[str, str]:
        """Return the unit of each key of a design whose numbers all have the same."""
        found: dict[str, set[str | None]] = {}

        def note(value: Any, path: KeyPath, meaning: Meaning) -> None:
            one = meaning.dimensions[0] if meaning.dimensions else None
            label = self.units.of_name(meaning.name) if meaning.name else self.units.label(one)
            found.setdefault(str(path[1]), set()).add(label)

        self._walk.design(dict(design), ("design",), note)
        return {
            key: str(*labels)
            for key, labels in found.items()
            if labels - {None} and not [*labels][1:]
        }

    def unit_of(self, formula: str) -> str | None:
        """Return the unit of a formula, if its names settle it."""
        return self.units.label(self._analysis.of(parse(formula)))

    def _read(self, value: Any, path: KeyPath) -> Quantity | Text | None:
        if not isinstance(value, str):
            return None
        names = self._names | _RESERVED.keys()
        if path[:1] == ("derived",):
            names |= {*self._derived, *(MATERIAL_KEYS if self._walk.is_specimen else ())}
        return read_text(value, names, self._is_open, f"_{join(*path)}_")

    def _collect(self, value: Any, path: KeyPath, meaning: Meaning) -> Any:
        found = self._read(value, path)
        if isinstance(found, Quantity):
            if meaning.name and path[0] != "constraints":  # A precision only follows its quantity.
                self._stated.setdefault(meaning.name, []).append((path, meaning, found))
            self._count(found, path)
        elif found:
            if path[0] == "derived":
                self._derived[str(path[1])] = _Use(path, meaning, found)
            else:
                self._uses.append(_Use(path, meaning, found))
            for name, literal in found.literals.items():
                self._stated[name] = [(path, Meaning((), name, True), literal)]
                self._count(literal, path)
        return value

    def _count(self, quantity: Quantity, path: KeyPath) -> None:
        """Shares and angles mean the same in any system of units."""
        with at(*path):
            self._has_any = True
            self._is_used |= read_unit(quantity.unit).dimension != si.PURE

    def _fill_material(self, material: Any, prior: Any) -> None:
        """Let a parameter that is named after a material key stand for that key."""
        mentioned = set().union(*(use.text.formula.names for use in self._uses))
        keys = {word: key for key in MATERIAL_KEYS.values() for word in (key.name, *key.synonyms)}
        for name in prior if self._walk.is_specimen and isinstance(prior, dict) else ():
            is_free = name not in mentioned or name in FIRST_KEYS
            if is_free and (key := keys.get(fold(name))) and entry(material, key.name) is None:
                meaning = Meaning.of(key.unit, key.is_absolute)
                self._uses.append(_Use(("prior", name), meaning, Text(name, Formula(name))))

    def _analyse(self) -> None:
        """Find the dimension of each name, and which are temperatures."""
        # A name's first value is held against its uses here, and its others as they are converted.
        stated = {
            name: unit.dimension
            for name, values in self._stated.items()
            for *_, quantity in reversed(values)
            if not (unit := read_unit(quantity.unit)).is_angle
        }
        reserved = {name: one for name, one in _RESERVED.items() if name not in self._names}
        self._analysis = analysis = Analysis(reserved | stated, stated if self._is_used else ())
        count = -1
        while count < (count := len(analysis.dimensions)):
            for use in self._uses:
                self._impose(use)
        for name, values in self._stated.items():
            if name not in analysis.dimensions:  # An angle that is only multiplied.
                analysis.dimensions[name] = self._angle(name, values[0][2])
        self._absolute = {
            name for use in self._uses if _is_reference(use.path) for name in use.text.formula.names
        }
        temperatures = self._find_temperatures()
        self.units = replace(self.units, dimensions=analysis.dimensions, temperatures=temperatures)

    def _analyse_derived(self) -> None:
        """Give each derived name its formula's dimension, refusing a sum of unlike ones.

        Even without units, a name that is a material's key, or all of a key's formula, has one.
        """
        keys = MATERIAL_KEYS if self._walk.is_specimen else {}
        known = {
            name: si.declared(key.unit) for name, key in keys.items() if name not in self._names
        }
        for _, meaning, text in self._uses:
            if len(meaning.dimensions) == 1 and not text.formula.operands:
                known[str(text.formula.head)] = meaning.dimensions[0]
        if self.units.is_used:
            known |= self.units.dimensions
        found, temperatures = dict[str, si.Dimension](), self.units.temperatures
        for name, (path, _, text) in self._derived.items():
            analysis = Analysis(known | found, [*known, *found])
            try:
                analysis.impose(text.formula, None)
            except Mismatch as fault:
                if self.units.is_used or fault.expected != si.PURE:  # As in a logarithm.
                    raise InputError(
                        f'{text.spell(fault.part)} in "{text.text}" {fault}. Correct the formula.',
                        key=join(*path),
                    ) from None
            if dimension := analysis.of(text.formula):
                found[name] = dimension
            if dimension == si.KELVIN and comes_to_temperature(text.formula, temperatures):
                temperatures |= {name}
        dimensions = {**self.units.dimensions, **found}
        self.units = replace(self.units, dimensions=dimensions, temperatures=temperatures)

    def _impose(self, use: _Use) -> None:
        dimensions, formula = use.meaning.dimensions, use.text.formula
        try:
            self._analysis.impose(formula, dimensions[0] if len(dimensions) == 1 else None)
        except Mismatch as fault:
            stated = sorted(fault.part.names & self._stated.keys())
            units = [
                f"{name} is in {self._stated[name][0][2].unit}"
                for name in stated
                if name not in use.text.literals
            ]
            part = use.text.spell(fault.part)
            what = f'"{part}"' if fault.part == formula else f'{part} in "{use.text.text}"'
            # Where a key is nothing but a name, the fault lies with that name's unit.
            path = use.path if formula.operands else self._stated[stated[0]][0][0]
            what += "" if formula.operands or use.path[0] == "prior" else f" of {join(*use.path)}"
            raise InputError(
                f"{what} {fault}{' (' * bool(units)}{', '.join(units)}{')' * bool(units)}. Correct "
                "the unit, or give the plain numbers theirs.",
                key=join(*path),
            ) from None

    def _angle(self, name: str, quantity: Quantity) -> si.Dimension:
        """Return whether an angle is wanted in degrees or in radians."""
        for use in self._uses:
            if any(factor.head == name for factor, _ in factors(use.text.formula)):
                return si.DEGREE if use.meaning.dimensions == (si.DEGREE,) else si.PURE
        formulas = " ".join(str(replace(use.text.formula, text="")) for use in self._uses)
        if re.search(rf"\b(sin|cos|tan)\((?!radians)[^,]*?\b{re.escape(name)}\b", formulas):
            return si.PURE
        return si.DEGREE if "rad" not in quantity.unit or name in formulas else si.PURE

    def _find_temperatures(self) -> frozenset[str]:
        dimensions = self._analysis.dimensions
        names = [name for name in dimensions if dimensions[name] == si.KELVIN]
        known = {TEMPERATURE: True} if TEMPERATURE not in self._names else {}
        written = {
            name: [(path, one) for path, meaning, one in values if meaning.is_temperature]
            for name, values in self._stated.items()
            if name in names
        }
        for name, values in written.items():
            if any(read_unit(one.unit).is_difference for _, one in values):
                known[name] = False
        uses = [
            (use.text.formula, use.meaning.is_temperature if use.meaning.dimensions else None)
            for use in self._uses
        ]
        found = find_temperatures(uses, known, names)
        found = {
            name: True
            for name, all in written.items()
            if any(read_unit(x.unit).zero for _, x in all)
        } | found
        found = find_temperatures(uses, found, names)
        for name, values in written.items():
            is_open = name not in found and self.units.scale == "degC"
            is_open &= not self._walk.is_specimen or any(is_added(one, name) for one, _ in uses)
            for path, one in values if is_open else ():
                if abs(one.number) * read_unit(one.unit).factor >= _CRYOGENIC:
                    raise InputError(
                        f"{one} may be a temperature, or a difference of two. Write degC for the "
                        "first, or delta_degC for the second.",
                        key=join(*path),
                    )
        temperatures = frozenset(name for name in names if found.get(name))
        for use in self._uses if self.units.scale else ():
            if adds_temperatures(use.text.formula, temperatures):
                raise InputError(
                    f'"{use.text.text}" adds two temperatures. Write the one that is a difference '
                    "in K or delta_degF.",
                    key=join(*use.path),
                )
        return temperatures

    def _convert(self, value: Any, path: KeyPath, meaning: Meaning) -> Any:
        found = self._read(value, path)
        with at(*path):
            if isinstance(found, Quantity):
                value = self._number(found, path, meaning)
            elif found and found.literals:
                value = found.with_numbers(
                    {
                        name: self._number(one, path, Meaning((), name, True))
                        for name, one in found.literals.items()
                    }
                )
                if fold(str(path[-1])) == "where":
                    self._places[found.text] = value
            if found and path[1:] and fold(str(path[-2])) == "parameters":
                return self._in_the_drawing(value, found)
            is_temperature = meaning.is_temperature and meaning.dimensions == (si.KELVIN,)
            scale = self.units.scale
            is_number = type(value) in (int, float) and path[:1] == ("model",)
            if scale and is_temperature and is_number and value < -SCALES[scale]:
                raise InputError(f"{value:g} {scale} is below absolute zero. Correct it.")
        return value

    def _number(self, quantity: Quantity, path: KeyPath, meaning: Meaning) -> float:
        unit, units = read_unit(quantity.unit), self.units
        dimensions, is_temperature = meaning.dimensions, meaning.is_temperature
        if name := meaning.name:
            dimensions = tuple(filter(None, [units.dimensions.get(name)]))
            is_temperature &= name in units.temperatures or (bool(unit.zero) and not dimensions)
        if dimensions[1:]:  # An entry of a list is one reading's.
            if not isinstance(path[-1], int) or "range" in path:
                raise InputError(
                    f"the sensors read in {' and '.join(map(describe, dimensions))}, so one unit "
                    'cannot serve all. Give a table by kind, such as { temperature = "0.1 K" }.'
                )
            dimensions = (unit.dimension,) if unit.dimension in dimensions else dimensions
        if not units.scale and (_is_reference(path) or name in self._absolute):
            units = replace(units, scale="K")
        value = units.convert(quantity.number, unit, next(iter(dimensions), None), is_temperature)
        is_shifted = is_temperature and unit.dimension == si.KELVIN and (unit.zero or units.scale)
        return tidy(round(value, 9) if is_shifted else value)

    def _in_the_drawing(self, value: Any, found: Quantity | Text) -> Any:
        """Return a script's constant in the unit of its drawing, if it is a length or an area."""
        if isinstance(found, Quantity):
            dimension: si.Dimension | None = read_unit(found.unit).dimension
        else:
            known = [self._analysis.of(factor) for factor, _ in factors(found.formula)]
            dimension = self._analysis.of(found.formula) or next(filter(None, known), None)
        if not (dimension and (power := dimension.by_base.get("m")) and self.units.is_used):
            return value
        scale = entry(entry(self.tables, "model"), "scale", 1)
        scale = self._convert(scale, ("model", "scale"), Meaning.of("m"))
        if scale == 1 or dimension != si.LENGTH**power:
            return value
        return f"({value}) / ({scale})" + f"^{power:g}" * (power != 1)

    def _with_places(self, value: Any) -> Any:
        """Return tables in which a condition's text, as the name of its group, is converted too."""
        if not self._places:
            return value
        if isinstance(value, dict):
            return {self._with_places(k): self._with_places(x) for k, x in value.items()}
        if isinstance(value, list):
            return list(map(self._with_places, value))
        return self._places.get(value.strip(), value) if isinstance(value, str) else value


def _is_reference(path: KeyPath) -> bool:
    return bool(path) and fold(str(path[-1])) == REFERENCE.name
