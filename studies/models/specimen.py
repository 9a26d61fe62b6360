"""From ``[model]`` to the specimen that the solver takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fem
import meshes
from fem.formulas import Values, read
from fem.loads.schedules import Schedule, schedule
from fem.rules import AXES, constant
from oed.errors import InputError
from studies.errors import at, join, under
from studies.schema import loads
from studies.schema import specimen as tables
from studies.schema.base import match
from studies.schema.text import locate

BUNDLED_GEOMETRIES = {path.stem: path for path in sorted(meshes.PLATE.parent.glob("*.geo"))}

_LAME, _ENGINEERING = ("lame_lambda", "lame_mu"), ("youngs_modulus", "poisson_ratio")
_THERMAL = ("density", "heat_capacity", "conductivity")


class NamedLoad(NamedTuple):
    """A load, with the path of its key below ``[model]`` and the group that it acts on."""

    key: str
    group: str
    schedule: Schedule
    is_recorded: bool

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
    settings
        The values of the names in ``[design]``.

    Attributes
    ----------
    shaping
        The names that the geometry depends on.
    records
        The loggers' files that `loads` are read from.
    """

    def __init__(
        self, table: tables.SpecimenModel, defaults: dict[str, str], settings: Values, folder: Path
    ) -> None:
        self._table, self._folder = table, folder
        self.loads: list[NamedLoad] = []
        self.records: list[Path] = []
        with at("geometry"):
            name = table.geometry or "plate"
            self._geometry = BUNDLED_GEOMETRIES.get(name.casefold()) or locate(name, folder)
        self.is_plate = self._geometry == meshes.PLATE
        self.material = defaults | table.material.resolved()
        if self.is_plate:  # Only the plate has defaults: another specimen may be in other units.
            usual = {k: v for k, v in vars(fem.Material()).items() if k not in fem.PARAMETERS}
            self.material = _overlay(usual, self.material)
        placed = [*(table.boundary or ()), *(table.region or ()), *(table.interface or ())]
        self._places = [one.where for one in placed if one.where]
        given = [table.scale or 1.0, *(table.parameters or {}).values(), *self._places]
        self.shaping = sorted(set().union(*(read(one).names for one in given)) - set(AXES))

        shape = self._shape(settings)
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
            table.initial_temperature or 0.0,
        )

    def build(self, settings: Values) -> fem.Specimen:
        """Return the specimen for these values of the names that shape it."""
        return dataclasses.replace(self._specimen, **self._shape(settings))

    def _shape(self, settings: Values) -> dict[str, Any]:
        table = self._table
        scale = read(1.0 if table.scale is None else table.scale)(settings)
        if not 0 < scale < np.inf:
            raise InputError(f"must be finite and above 0, got {scale:g}.", key="scale")
        return {
            "scale": scale,
            "constants": {k: read(v)(settings) for k, v in (table.parameters or {}).items()},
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

    def _load(self, given: Any, path: str, group: str, *key: str | int) -> Any:
        """Return a load as the solver takes it, and list it."""
        if given is None:
            return None
        with under(*key):
            load = given.build(self._folder) if hasattr(given, "build") else given
        if is_recorded := isinstance(given, loads.Record):
            self.records.append(given.path(self._folder))
        self.loads.append(NamedLoad(join(path, *key), group, schedule(load), is_recorded))
        return load

    def _boundaries(self, regions: Sequence[fem.Region]) -> tuple[fem.Boundary, ...]:
        if self._table.boundary is None and self.is_plate:
            hole = fem.PLATE_BOUNDARIES[0]
            self._load(hole.temperature, "boundary[0]", hole.group, "temperature")
            return fem.PLATE_BOUNDARIES
        if self._table.boundary is None and not any(region.heat_source for region in regions):
            raise InputError(
                "a specimen needs [[model.boundary]] tables that heat it and hold it. "
                f"Its groups are: {', '.join(self._mesh.groups) or 'none; use where'}.",
                key="boundary",
            )
        return self._each("boundary", self._boundary)

    def _boundary(self, table: tables.Boundary, path: str, group: str) -> fem.Boundary:
        keys = "temperature", "heat_flux", "pressure"
        given = {key: self._load(getattr(table, key), path, group, key) for key in keys}
        for key, build in ("convection", fem.Convection), ("radiation", fem.Radiation):
            if exchange := getattr(table, key):
                ambient = self._load(exchange.ambient, path, group, key, "ambient")
                given[key] = build(**dict(exchange) | {"ambient": ambient})
        if table.traction is not None:
            entries = enumerate(table.traction)
            given["traction"] = [self._load(one, path, group, "traction", i) for i, one in entries]
        return fem.Boundary(group, fixed=tuple(table.fixed), **given)

    def _interface(self, table: tables.Interface, path: str, group: str) -> fem.Interface | None:
        """Return the contact, unless it is perfect."""
        return fem.Interface(group, table.resistance) if table.resistance else None

    def _region(self, table: tables.Region, path: str, group: str) -> fem.Region:
        own = {k: v for k, v in table.resolved().items() if k in tables.Material.model_fields}
        material = _material(_overlay(self.material, own)) if own else None
        return fem.Region(
            group, material, self._load(table.heat_source, path, group, "heat_source")
        )

    def _default_material(self, regions: Sequence[fem.Region]) -> fem.Material | None:
        """Return ``[model.material]``, which may be incomplete if regions cover the body."""
        own = [self._mesh.regions.get(one.group, []) for one in regions if one.material]
        if len(np.unique(np.concatenate([[], *own]))) == len(self._mesh.cells):
            return None
        try:
            with under("material"):
                return _material(self.material)
        except InputError as error:
            if own and "missing" in str(error):
                return None  # The solver names what is left over, once it has applied `where`.
            raise


def _overlay(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Return `base` with `own`, whose way of giving the stiffness replaces the other."""
    other = _LAME if own.keys() & _ENGINEERING else _ENGINEERING if own.keys() & _LAME else ()
    return {key: value for key, value in base.items() if key not in other} | own


def _material(given: dict[str, Any]) -> fem.Material:
    for key, value in given.items():
        for entry in value if isinstance(value, list) else [value]:
            constant(key, entry)
    if given.keys() & _ENGINEERING and given.keys() & _LAME:
        raise InputError(
            "give lame_lambda and lame_mu, or youngs_modulus and poisson_ratio, not both."
        )
    stiffness = _LAME if given.keys() & _LAME else _ENGINEERING
    is_elastic = not given.keys().isdisjoint(stiffness)
    keys = (*stiffness, "reference_temperature", "expansion") * is_elastic + _THERMAL
    for key in keys:
        if key not in given:
            raise InputError(
                "this is required, but missing. Add it, or a prior of this name.", key=key
            )
    keys += ("reference_temperature",) * ("reference_temperature" in given)
    build = fem.Material if stiffness == _LAME else fem.Material.from_youngs_modulus
    return (build if is_elastic else fem.Material.rigid)(**{key: given[key] for key in keys})  # type: ignore[operator]
