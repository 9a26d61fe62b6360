"""From ``[model]`` to the specimen that the solver takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fem
import meshes
from fem.conditions.condition import condition_kinds
from fem.formulas import Formula, Values, read
from fem.formulas.tabulated import KnotGrid
from fem.keys import AXES, KEYS, Form, Key
from fem.loads.schedules import Load, Schedule, schedule
from fem.materials.constitutive import overlay
from fem.materials.law import REFERENCE
from fem.materials.material import MATERIAL_KEYS
from fem.specimen import Conditioned
from oed import InputError
from studies.errors import at, join, under
from studies.models.temperatures import Scale, shifted
from studies.schema import loads
from studies.schema import specimen as tables
from studies.schema.base import match
from studies.schema.logs import Log
from studies.schema.text import locate
from studies.units.system import Units

BUNDLED_GEOMETRIES = {path.stem: path for path in sorted(meshes.PLATE.parent.glob("*.geo"))}


class NamedLoad(NamedTuple):
    """A load, with the path of its key below ``[model]`` and the group that it acts on."""

    key: str
    group: str
    schedule: Schedule
    is_recorded: bool
    declared: Key

    def points(self, mesh: meshes.Mesh) -> np.ndarray:
        """Return points all over its group."""
        if self.key.startswith("region"):
            return mesh.points[np.unique(mesh.cells[mesh.regions[self.group]])]
        return mesh.points[np.unique(mesh.restrict(mesh.groups[self.group]).cells)]


class Blueprint:
    """The specimen of a study, whose shape may still depend on the design.

    Parameters
    ----------
    defaults
        Material keys that the prior fills.
    settings, medians
        The values of the names in ``[design]``, and of those in ``[prior]``.

    Attributes
    ----------
    shaping
        The names in ``[design]`` that the geometry depends on.
    records
        The loggers' files that `loads` are read from.
    scale
        The scale that its temperatures are on.
    """

    def __init__(
        self,
        table: tables.SpecimenModel,
        defaults: dict[str, str],
        settings: Values,
        medians: Values,
        folder: Path,
        units: Units,
        grids: Mapping[str, KnotGrid],
    ) -> None:
        self._processes = {name: grid.formula() for name, grid in grids.items()}
        self._table, self._folder, self._units = table, folder, units
        self.loads: list[NamedLoad] = []
        self.records: list[Log] = []
        with at("geometry"):
            name = table.geometry or "plate"
            self._geometry = BUNDLED_GEOMETRIES.get(name.casefold()) or locate(name, folder)
        self.is_plate = self._geometry == meshes.PLATE
        self.material = defaults | table.material.resolved()
        if self.is_plate:  # Only the plate has defaults: another specimen may be in other units.
            usual = {k: v for k, v in fem.Material().given.items() if k not in fem.PARAMETERS}
            for key in ("lame_lambda", "lame_mu") if units.is_used else ():
                usual[key] *= 1e6  # The paper's are in MPa.
            if units.scale:
                del usual[REFERENCE.name]
            self.material = overlay(usual, self.material)
        stated = [self.material, *(region.resolved() for region in table.region or ())]
        references = (one[REFERENCE.name] for one in stated if REFERENCE.name in one)
        self.scale = Scale(units.scale, next(references, table.initial_temperature or 0.0))
        self._initial = self.scale.rise(table.initial_temperature or 0.0)
        placed = [*(table.boundary or ()), *(table.region or ()), *(table.interface or ())]
        self._places = [one.where for one in placed if one.where]
        given = [table.scale or 1.0, *(table.parameters or {}).values(), *self._places]
        self.shaping = sorted(set().union(*(read(one).names for one in given)) - {*AXES, *medians})

        shape = self._shape({**settings, **medians})
        with at("geometry"):
            self._mesh = meshes.Shape(self._geometry, shape["scale"], shape["constants"]).coarse
        regions = self._each("region", self._region)
        self._specimen = fem.Specimen(
            self._geometry,
            self._default_material(regions),
            self._boundaries(regions),
            table.hypothesis,
            regions,
            tuple(filter(None, self._each("interface", self._interface))),
            self._initial,
            thickness=table.thickness,
        )

    def build(self, settings: Values) -> fem.Specimen:
        """Return the specimen for these values of the names that shape it."""
        return dataclasses.replace(self._specimen, **self._shape(settings))

    def _shape(self, settings: Values) -> dict[str, Any]:
        table = self._table
        scale = read(1.0 if table.scale is None else table.scale)(settings)
        if not 0 < scale < np.inf:
            raise InputError(f"must be finite and above 0, got {scale:g}.", key="scale")
        constants = {k: read(v).substitute(settings) for k, v in (table.parameters or {}).items()}
        return {
            "scale": scale,
            "constants": {k: x if x.names else x({}) for k, x in constants.items()},
            "places": {text: read(text).substitute(settings) for text in self._places},
        }

    def _each(self, key: str, build: Callable[[Any, str, str], Any]) -> tuple[Any, ...]:
        """Return ``build(table, its path, its group)`` for each table of a list."""
        built, known = [], self._mesh.regions if key == "region" else self._mesh.groups
        for index, table in enumerate(getattr(self._table, key) or ()):
            with under(key, index):
                group = str(table.where) if table.where else self._group(table.group, known, key)
                built.append(build(table, join(key, index), group))
        return tuple(built)

    def _group(self, name: str, known: Collection[str], key: str) -> str:
        """Return a group as the geometry spells it."""
        try:
            return match(name, known, "group")
        except InputError:
            groups = ", ".join(known) or 'none; name them in it, or write where = "x == 0"'
            what = "region" if key == "region" else "boundary group"
            raise InputError(
                f"{self._geometry.name} has no {what} {name!r}. Its groups are: {groups}.", "group"
            ) from None

    def _load(self, declared: Key, path: str, group: str, *key: str | int, given: Any) -> Any:
        """Return a load as the solver takes it, and add it to `loads`."""
        is_recorded = isinstance(given, loads.FileTable)
        with under(*key):
            if is_recorded:
                load, record = given.read(self._folder, self._units, declared)
                self.records.append(record)
            else:
                load = given.build() if hasattr(given, "build") else given
        load = _load_with_processes(load, self._processes)
        if declared.is_absolute:
            is_change = is_recorded and given.baseline
            load = shifted(load, read(self._initial)) if is_change else self.scale.load(load)
        self.loads.append(NamedLoad(join(path, *key), group, schedule(load), is_recorded, declared))
        return load

    def _boundaries(self, regions: Sequence[fem.Region]) -> tuple[fem.Boundary, ...]:
        if self._table.boundary is None and self.is_plate:
            hole = fem.PLATE_BOUNDARIES[0]
            own = schedule(hole.temperature)
            self.loads.append(
                NamedLoad("boundary[0].temperature", hole.group, own, False, KEYS["temperature"])
            )
            return fem.PLATE_BOUNDARIES
        if self._table.boundary is None and not any(one.conditions.applied for one in regions):
            raise InputError(
                "a specimen needs [[model.boundary]] tables that load it and hold it. "
                f"Its groups are: {', '.join(self._mesh.groups) or 'none; use where'}.",
                key="boundary",
            )
        return self._each("boundary", self._boundary)

    def _boundary(self, table: Any, path: str, group: str) -> fem.Boundary:
        return fem.Boundary(group, **self._conditions(fem.Boundary, table, path, group))

    def _conditions(self, place: type[Conditioned], table: Any, *where: str) -> dict[str, Any]:
        kinds = condition_kinds(place).items()
        return {name: self._value(kind.key, getattr(table, name), *where) for name, kind in kinds}

    def _value(self, key: Key, given: Any, path: str, group: str, *above: str) -> Any:
        """Return a key's value as the solver takes it."""
        load = partial(self._load, key, path, group, *above, key.name)
        if given is None:
            return None
        if key.build:
            inner, values = (path, group, key.name), dict(given)
            for one in key.entries:  # Surroundings are at the reference temperature by default.
                if one.is_absolute and self.scale.name and one.name not in given.model_fields_set:
                    values[one.name] = self.scale.reference
            return key.build(
                **{k.name: self._value(k, values[k.name], *inner) for k in key.entries}
            )
        if key.form is Form.LOADS:
            return [load(index, given=one) for index, one in enumerate(given)]
        if key.form is Form.SOME_LOADS:
            return {axis: load(axis, given=one) for axis, one in given if one is not None}
        if key.form is Form.LETTERS:
            return given
        if key.form is Form.LOAD:
            return load(given=given)
        return self.scale.number(key, _with_processes(given, self._processes))

    def _material(self, keys: dict[str, Any]) -> fem.Material:
        return self.scale.material(_with_processes(keys, self._processes))

    def _interface(
        self, table: tables.InterfaceTable, path: str, group: str
    ) -> fem.Interface | None:
        """Return the contact, unless it is perfect."""
        return fem.Interface(group, table.resistance) if table.resistance else None

    def _region(self, table: Any, path: str, group: str) -> fem.Region:
        own = {key: value for key, value in table.resolved().items() if key in MATERIAL_KEYS}
        material = self._material(overlay(self.material, own)) if own else None
        return fem.Region(group, material, **self._conditions(fem.Region, table, path, group))

    def _default_material(self, regions: Sequence[fem.Region]) -> fem.Material | None:
        """Return ``[model.material]``, which may be incomplete if regions cover the body."""
        own = [self._mesh.regions.get(one.group, []) for one in regions if one.material]
        if len(np.unique(np.concatenate([[], *own]))) == len(self._mesh.cells):
            return None
        try:
            with under("material"):
                return self._material(self.material)
        except InputError as error:
            if own and "missing" in str(error):
                return None  # The solver names what is left over, once it has applied `where`.
            raise


def _with_processes(value: Any, processes: Mapping[str, Formula]) -> Any:
    """Return a key's value, of any shape, with each process's formula in place of its name."""
    if isinstance(value, dict):
        return {key: _with_processes(one, processes) for key, one in value.items()}
    if isinstance(value, list):
        return [_with_processes(one, processes) for one in value]
    is_formula = processes and isinstance(value, str | Formula)
    if not is_formula or read(value).names.isdisjoint(processes):
        return value
    return dataclasses.replace(read(value).substitute(processes), text=str(value))


def _load_with_processes(load: Load, processes: Mapping[str, Formula]) -> Load:
    """Return a load with each process's formula in place of its name."""
    own = schedule(load)
    if read(own.value).names.isdisjoint(processes):
        return load
    return dataclasses.replace(own, value=_with_processes(own.value, processes))
