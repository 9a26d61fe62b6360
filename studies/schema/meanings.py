"""What each number of a study means, by its place: the unit that its key declares."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

from fem.keys import AXES, KEYS, TEMPERATURE, TIME
from fem.sensors import KINDS
from studies.schema import constraints, file, loads, marginals, measurements, noise, search
from studies.schema import specimen as tables
from studies.schema.base import fold, listed
from studies.schema.formulas import KeyPath
from studies.schema.process import PROCESS, ProcessTable
from studies.units.dimension import Dimension, declared


class Meaning(NamedTuple):
    """What a number stands for.

    Attributes
    ----------
    dimensions
        Those that it must have: one, or several for the readings of unlike sensors. Any will do
        if there is none.
    name
        The parameter or the setting that it is a value of, or the spread of.
    is_temperature
        Whether a number in kelvin is a temperature there, and not a difference of two. With a
        `name`: whether it is a value of that name, and not its spread.
    """

    dimensions: tuple[Dimension, ...] = ()
    name: str | None = None
    is_temperature: bool = False

    @classmethod
    def of(cls, unit: str, is_temperature: bool = False) -> Meaning:
        """Return the meaning of a number in a declared unit."""
        return cls((declared(unit),), None, is_temperature)


Visit = Callable[[Any, KeyPath, Meaning], Any]
"""Returns what takes the place of one value."""

#: The keys that no part of `fem` declares.
_OTHERS = {
    **dict.fromkeys(("times", "final_time", "every", "correlation_time"), Meaning.of("s")),
    **dict.fromkeys(("scale", "correlation_length", "size", "origin"), Meaning.of("m")),
    **dict.fromkeys(("sensor_spacing", "corner_clearance"), Meaning.of("m")),
    **dict.fromkeys(("angle", "strain_angle"), Meaning.of("degree")),
    **dict.fromkeys(("relative", "time_fractions", "probability"), Meaning.of("1")),
    **dict.fromkeys(("where", "require", "formula", "direction"), Meaning()),
    "max_temperature": Meaning.of("K", True),
}

#: Keys whose numbers mean what those of their table do.
_INHERITING = {"value", "values", "min", "max", "choices", *AXES}

#: Keys whose numbers are in the unit of a reading, and whether they are readings themselves.
_OF_READINGS = {"sd": False, "offset": False, "range": True}

_TABLES = (
    *(tables.SpecimenModel, tables.Region, tables.Boundary, tables.Gauge, tables.Logging),
    *(tables.SpecimenDesign, loads.PulseTable, noise.NoiseKeys, constraints.Constraints),
    search.Choices,
)
_SYNONYMS = {word: key for table in _TABLES for word, key in table.synonyms.items()}
_DESIGNS = ("design", "runs", "designs", "sweep", "optimize", "select", "prediction")


def table_name(key: str) -> str:
    """Return a top-level key in its proper spelling."""
    return file.StudyFile.synonyms.get(fold(key), fold(key))


def entry(table: Any, name: str, default: Any = None) -> Any:
    """Return the value of a key of a table that is not validated yet."""
    items = table.items() if isinstance(table, dict) else ()
    return next((x for key, x in items if name in (table_name(key), _spelled(key))), default)


class Walk:
    """Visits each number of a study's tables with its `Meaning`. They need not be valid yet.

    Attributes
    ----------
    settings
        The names in ``[design]`` that stand for numbers, by their folded spelling.
    """

    def __init__(self, study: Mapping[str, Any]) -> None:
        self.is_specimen = fold(str(entry(entry(study, "model"), "kind"))) == "thermoelastic"
        self._has_runs, design = entry(study, "runs") is not None, entry(study, "design")
        self.settings = {
            fold(key): key
            for key, value in (design.items() if isinstance(design, dict) else ())
            if (tables.is_setting(_spelled(key), value) if self.is_specimen else _is_numeric(value))
        }
        alternatives = (listed(entry(study, name, [])) for name in _DESIGNS[:-1])
        kinds = (kind for some in alternatives for one in some for kind in self._kinds(one))
        self._read = tuple(dict.fromkeys(kinds))

    def study(self, study: Mapping[str, Any], visit: Visit) -> dict[str, Any]:
        """Return the tables with what `visit` makes of each number."""

        def table(key: str, value: Any) -> Any:
            if (name := table_name(key)) in _DESIGNS:
                return _each(value, (name,), lambda one, path: self.design(one, path, visit))
            if name == "measurements":
                return _each(value, (name,), lambda one, path: self._measured(one, path, visit))
            if name == "prior":
                return _items(value, (name,), lambda k, x, path: _prior(x, path, k, visit))
            if name == "derived":
                return _items(value, (name,), lambda _, x, path: visit(x, path, Meaning()))
            if name == "cost" and isinstance(value, str):
                return visit(value, (name,), Meaning())
            if name in ("noise", "constraints", "cost") or (name == "model" and self.is_specimen):
                return self._any(value, (name,), None, self._read, visit)
            return value

        return {key: table(key, value) for key, value in study.items()}

    def design(self, changes: Any, path: KeyPath, visit: Visit) -> Any:
        """Visit the numbers of a table with the keys of ``[design]``."""

        def value(key: str, given: Any, path: KeyPath) -> Any:
            if self._has_runs and fold(key) == "runs":
                return self._runs(given, path, visit)
            if name := self.settings.get(fold(key)):
                return self._any(given, path, Meaning((), name, True), (), visit)
            if path[0] == "prediction" and fold(key) == "sd":
                kinds = tuple(dict.fromkeys(self._kinds(changes))) or self._read
                return self._keyed(key, given, path, None, kinds, visit)
            if not self.is_specimen:
                return given
            if (name := _spelled(key)) in tables.INSTRUMENT_KEYS:
                kinds = (tables.SENSOR_KEYS[name],) if name in tables.SENSOR_KEYS else ()
                return self._any(given, path, Meaning.of("m"), kinds, visit)
            return self._keyed(key, given, path, None, (), visit)

        return _items(changes, path, value)

    def _runs(self, given: Any, path: KeyPath, visit: Visit) -> Any:
        """Visit a run's table, a list of them, or a sweep's list of such lists."""
        if isinstance(given, list):
            return _each(given, path, lambda one, at: self._runs(one, at, visit))
        return self.design(given, path, visit)

    def _kinds(self, design: Any) -> list[str]:
        """Return the kinds of a design's instruments that follow ``[noise]``."""
        if not self.is_specimen:
            return []
        keys = (key for key in tables.SENSOR_KEYS if key not in self.settings)
        kinds = [tables.SENSOR_KEYS[key] for key in keys if entry(design, key)]
        for camera in listed(entry(design, tables.CAMERAS, [])):
            kinds += [] if entry(camera, "noise") else [fold(str(entry(camera, "field")))]
        return [kind for kind in kinds if kind in KINDS]

    def _measured(self, table: Any, path: KeyPath, visit: Visit) -> Any:
        def value(key: str, given: Any, path: KeyPath) -> Any:
            if (name := measurements.MeasurementTable.synonyms.get(fold(key), key)) == "design":
                return self.design(given, path, visit)
            if fold(name) == "values":
                kinds = [*self._read, *self._kinds(entry(table, "design"))]
                return self._any(given, path, _readings(kinds, True), (), visit)
            return self._keyed(key, given, path, None, (), visit)

        return _items(table, path, value)

    def _any(
        self,
        value: Any,
        path: KeyPath,
        meaning: Meaning | None,
        kinds: Collection[str],
        visit: Visit,
    ) -> Any:
        """Visit a value of any shape. `kinds` are those of the sensors that it is about."""
        if isinstance(value, list):
            steps = enumerate(value)
            return [self._any(one, (*path, index), meaning, kinds, visit) for index, one in steps]
        if isinstance(value, dict):
            kinds = [own] if (own := fold(str(entry(value, "field")))) in KINDS else kinds
            return _items(
                value, path, lambda k, x, at: self._keyed(k, x, at, meaning, kinds, visit)
            )
        return value if meaning is None else visit(value, path, meaning)

    def _keyed(
        self,
        key: str,
        value: Any,
        path: KeyPath,
        outer: Meaning | None,
        kinds: Collection[str],
        visit: Visit,
    ) -> Any:
        name, parent = _spelled(key), _spelled(str(path[-2]))
        meaning = None
        if path[0] == "constraints" and parent == "precision":
            meaning = None if constraints.is_share(value) else Meaning((), key)
        elif parent == "parameters":
            meaning = Meaning()
        elif parent in _OF_READINGS and name in KINDS:
            meaning = _readings([name], _OF_READINGS[parent])
        elif name in _OF_READINGS:
            meaning = _readings(kinds, _OF_READINGS[name])
        elif fold(key) in _INHERITING or name in _INHERITING or parent in _OTHERS:
            meaning = outer if name not in ("count", "log", "integer") else None
        elif name in _OTHERS:
            meaning = _OTHERS[name]
        elif name in KEYS and name != "fixed":
            meaning = Meaning.of(KEYS[name].unit, KEYS[name].is_absolute)
        return self._any(value, path, meaning, kinds, visit)


def _readings(kinds: Collection[str], is_temperature: bool) -> Meaning:
    dimensions = dict.fromkeys(declared(KINDS[kind].unit) for kind in kinds)
    return Meaning(tuple(dimensions), None, is_temperature)


def _prior(value: Any, path: KeyPath, name: str, visit: Visit) -> Any:
    """Visit a fixed value, or the arguments of a distribution."""

    def leaf(given: Any, path: KeyPath, argument: str) -> Any:
        is_value = marginals.ARGUMENTS.get(argument)
        meaning = Meaning.of("1") if is_value is None else Meaning((), name, is_value)
        return _each(given, path, lambda one, at: visit(one, at, meaning))

    def process(over: list[Any], key: str, given: Any, path: KeyPath) -> Any:
        if (role := ProcessTable.synonyms.get(fold(key), fold(key))) in ("length", "resolution"):
            unit = "s" if over == [TIME] else "K" if over == [TEMPERATURE] else "m"
            return visit(given, path, Meaning.of(unit))
        return given if role == "over" else leaf(given, path, role)

    def family(key: str, arguments: Any, path: KeyPath) -> Any:
        if (kind := fold(key)) == "mixture":
            return _each(arguments, path, lambda one, at: _items(one, at, family))
        if kind in ("fixed", "weight"):
            return leaf(arguments, path, "loc" if kind == "fixed" else kind)
        if kind == PROCESS:
            return _items(arguments, path, partial(process, listed(entry(arguments, "over"))))
        if isinstance(arguments, dict):
            return _items(arguments, path, lambda k, x, at: leaf(x, at, marginals.role(kind, k)))
        if not any(isinstance(one, str) for one in listed(arguments)):
            return arguments
        order = marginals.roles_in_order(kind)
        pairs = enumerate(zip(listed(arguments), [*order, *[""] * 9], strict=False))
        return [leaf(one, (*path, index), role) for index, (one, role) in pairs]

    if fold(name) in ("samples", "correlation") and not _is_number_like(value):
        return value
    return _items(value, path, family) if isinstance(value, dict) else leaf(value, path, "loc")


def _is_number_like(value: Any) -> bool:
    """Tell a parameter that has the name of a special key from that key's own value."""
    if isinstance(value, dict):
        return entry(value, "file") is None
    return isinstance(value, str) and not re.search(r"\.[a-zA-Z]\w*$", value) and " " in value


def _spelled(key: str) -> str:
    name = _SYNONYMS.get(fold(key), fold(key))
    return next((one.name for one in KEYS.values() if name in one.synonyms), name)


def _is_numeric(value: Any) -> bool:
    return all(type(one) in (int, float) for one in listed(value))


def _each(value: Any, path: KeyPath, function: Callable[[Any, KeyPath], Any]) -> Any:
    if isinstance(value, list):
        return [function(one, (*path, index)) for index, one in enumerate(value)]
    return function(value, path)


def _items(table: Any, path: KeyPath, function: Callable[[str, Any, KeyPath], Any]) -> Any:
    if not isinstance(table, dict):
        return table
    return {key: function(key, value, (*path, key)) for key, value in table.items()}
