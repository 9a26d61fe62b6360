"""``kind = "thermoelastic"``: a specimen with sensors on it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import fem
import meshes
import oed
from oed.errors import InputError
from studies.errors import at, join, under
from studies.models.base import Design, Model
from studies.models.sensors import merge, position, to_fem
from studies.schema.base import match, parse, rename_keys
from studies.schema.file import StudyFile
from studies.schema.prior import Prior, read_prior
from studies.schema.specimen import SENSOR_KEYS, Boundary, Material, SpecimenDesign, SpecimenModel
from studies.schema.text import locate

BUNDLED_GEOMETRIES = {path.stem: path for path in sorted(meshes.PLATE.parent.glob("*.geo"))}

_LAME, _ENGINEERING = ("lame_lambda", "lame_mu"), ("youngs_modulus", "poisson_ratio")


class ThermoelasticModel(Model):
    """The finite element model of a specimen.

    Attributes
    ----------
    body
        The model itself.
    shape
        Its geometry.
    """

    table: SpecimenModel
    function: oed.Discretized
    expensive = True
    ordered_keys = ("times", "time_fractions")

    def __init__(self, file: StudyFile, folder: Path) -> None:
        self.table = table = parse(SpecimenModel, file.model, "model")
        self.prior = prior = _read_prior(file.prior, table.material)
        with under("design"):
            self.base = self.spell(file.design)
        with at("model", "geometry"):
            name = table.geometry or "plate"
            geometry = BUNDLED_GEOMETRIES.get(name.casefold()) or locate(name, folder)
        is_plate = geometry == meshes.PLATE
        with under("model", "material"):
            material = _material(table.material, is_plate)
        with at("model", "geometry"):
            self.shape = meshes.Shape(geometry)
        self.files = self.shape.files

        if table.boundary is None and not is_plate:
            raise InputError(
                "a specimen needs [[model.boundary]] tables that heat it and hold it. "
                f"Its groups are: {', '.join(self.shape.boundaries) or 'none'}.",
                key="model.boundary",
            )
        boundaries = tuple(self._boundary(*entry) for entry in enumerate(table.boundary or ()))
        if table.boundary is None:
            boundaries = fem.PLATE_BOUNDARIES
        try:
            self._specimen = fem.Specimen(geometry, material, boundaries, table.hypothesis)
            self.body = fem.Model(self._specimen, bounds=prior.extremes())
        except InputError as error:
            parent = "boundary" if error.key in Boundary.model_fields else None
            raise InputError(str(error), key=join("model", parent, error.key)) from error
        self.function = oed.Discretized(self.predict, self.body.coarsest, self.body.finest, order=2)

    def resolved(self) -> dict[str, Any]:
        """Return the ``[model]`` table, with the plate's material and boundaries if they apply."""
        table = self.table.resolved()
        material = vars(self._specimen.material)
        replaced = _LAME if table["material"].keys() & _ENGINEERING else ()
        table["material"] |= {key: value for key, value in material.items() if key not in replaced}
        plate = [parse(Boundary, vars(boundary)).resolved() for boundary in fem.PLATE_BOUNDARIES]
        return {"geometry": "plate", "boundary": plate} | table

    def spell(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Hold keys to those that a thermoelastic design has."""
        return rename_keys(changes, SpecimenDesign.model_fields, SpecimenDesign.synonyms)

    def design(self, changes: Mapping[str, Any]) -> Design:
        """Merge the tables, and check that every sensor is on the specimen."""
        design = merge(self.base, changes)
        for key, kind in SENSOR_KEYS.items():
            for index, sensor in enumerate(design.get(key, ())):
                with at(key, index):
                    self._require_inside(kind, position(sensor))
        to_fem(design)
        return design

    def observe(
        self, theta: np.ndarray, design: Design, h: float | None = None, solver: str | None = None
    ) -> np.ndarray:
        """Solve for each row of ``theta``."""
        h = h or self.body.coarsest
        return self.body.observe(theta, to_fem(design), h, solver=solver or self.table.solver)

    def labels(self, design: Design, count: int) -> list[str]:
        """Name each observation by its sensor and time."""
        return to_fem(design).labels

    def kinds(self, design: Design) -> list[str]:
        """Return the kind of sensor behind each observation."""
        return to_fem(design).kinds

    def _group(self, name: str) -> str:
        """Return a boundary group as the geometry spells it."""
        try:
            return match(name, self.shape.coarse.groups, "group")
        except InputError:
            groups = ", ".join(self.shape.coarse.groups) or "none; add physical groups to it"
            raise InputError(
                f"{self.files[0].name} has no boundary group {name!r}. Its groups are: {groups}."
            ) from None

    def _boundary(self, index: int, table: Boundary) -> fem.Boundary:
        conditions = table.resolved()
        with at("model", "boundary", index, "group"):
            conditions["group"] = self._group(table.group)
        with under("model", "boundary", index):
            if table.convection:
                conditions["convection"] = fem.Convection(**conditions["convection"])
            return fem.Boundary(**conditions)

    def _require_inside(self, kind: str, point: list[float]) -> None:
        if len(point) != (dim := self.shape.dim):
            comma = " A decimal comma splits a number in two." if len(point) > dim else ""
            raise InputError(f"expected {dim} coordinates in {dim}-D, got {point}.{comma}")
        self.body.check(fem.Design((fem.Sensor(kind, tuple(point)),), times=(1.0,)))


def _material(table: Material, is_plate: bool) -> fem.Material:
    given = {key: value for key, value in table.resolved().items() if key not in fem.PARAMETERS}
    by_engineering = not given.keys().isdisjoint(_ENGINEERING)
    if by_engineering and not given.keys().isdisjoint(_LAME):
        raise InputError(
            "give lame_lambda and lame_mu, or youngs_modulus and poisson_ratio, not both."
        )
    stiffness = _LAME if not by_engineering and (is_plate or given.keys() & _LAME) else _ENGINEERING
    # Only the plate has defaults: another specimen may be in other units.
    defaults = vars(fem.Material()) if is_plate else {}
    constants = {}
    for key in (*stiffness, "density", "reference_temperature"):
        if (value := given.get(key, defaults.get(key))) is None:
            raise InputError("this is required, but missing. Add it.", key=key)
        constants[key] = value
    return (fem.Material.from_youngs_modulus if by_engineering else fem.Material)(**constants)


def _read_prior(table: dict[str, Any], material: Material) -> Prior:
    known = {key: value for key, value in material.resolved().items() if key in fem.PARAMETERS}
    with under("prior"):
        table = rename_keys(table, (*fem.PARAMETERS, "correlation"))
        for name in fem.PARAMETERS:
            if (name in table) == (name in known):
                raise InputError(
                    "give this parameter once: as a distribution or a number in [prior], "
                    "or as a number in [model.material].",
                    key=name,
                )
        prior = read_prior(table | known, order=fem.PARAMETERS)
        low, median = prior.extremes()[0], prior.medians()
        for name in ("heat_capacity", "conductivity"):
            column = fem.PARAMETERS.index(name)
            if not low[column] > 1e-8 * abs(median[column]):
                raise InputError(
                    f"this prior reaches a {name} of zero or less, where the heat equation has no "
                    "solution. Keep it positive: use uniform with a lower end above 0, lognormal, "
                    "or normal with a 'min'.",
                    key=name,
                )
    return prior
