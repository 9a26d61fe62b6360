"""``[model]`` and ``[design]`` of a thermoelastic study."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from oed.errors import InputError
from studies.schema.base import (
    Name,
    Number,
    Numbers,
    Positive,
    Table,
    by_shape,
    fold,
    keyword,
    listed,
)

SOLVERS = ("reduced", "direct")
SENSOR_KEYS = {
    "strain_sensors": "strain",
    "temperature_sensors": "temperature",
    "displacement_sensors": "displacement",
}

_Component = Annotated[str, PlainValidator(lambda letters: fold(str(letters)))]
_Components = Annotated[Any, by_shape(single=_Component, array=list[_Component])]
_Axes = Annotated[list[Annotated[str, keyword("x", "y", "z")]], BeforeValidator(listed)]
_Times = Annotated[list[Positive], BeforeValidator(listed), Field(min_length=1)]


class Material(Table):
    """``[model.material]``. A thermal parameter given here is known, not uncertain."""

    synonyms: ClassVar = {"young_modulus": "youngs_modulus", "poissons_ratio": "poisson_ratio"}

    lame_lambda: Number | None = None
    lame_mu: Number | None = None
    youngs_modulus: Number | None = None
    poisson_ratio: Number | None = None
    density: Number | None = None
    reference_temperature: Number | None = None
    expansion: Number | None = None
    heat_capacity: Positive | None = None
    conductivity: Positive | None = None


class Convection(Table):
    """The ``convection`` of a boundary."""

    synonyms: ClassVar = {"h": "coefficient", "ambient_temperature": "ambient"}

    coefficient: Number
    ambient: Number = 0.0


class Boundary(Table):
    """One ``[[model.boundary]]``."""

    synonyms: ClassVar = {"flux": "heat_flux"}

    group: Name
    temperature: Number | None = None
    heat_flux: Number | None = None
    convection: Convection | None = None
    fixed: _Axes = Field(default_factory=list)
    traction: list[Number] | None = None


class SpecimenModel(Table):
    """``[model]`` with ``kind = "thermoelastic"``."""

    synonyms: ClassVar = {"boundaries": "boundary", "plane": "hypothesis"}

    kind: Annotated[str, keyword("thermoelastic")]
    geometry: str | None = None
    hypothesis: Annotated[str, keyword("plane_strain", "plane_stress")] | None = None
    solver: Annotated[str, keyword(*SOLVERS)] = "reduced"
    material: Material = Field(default_factory=Material)
    boundary: Annotated[list[Boundary], BeforeValidator(listed)] | None = None


class Gauge(Table):
    """A sensor written as a table, to give it a direction of its own."""

    synonyms: ClassVar = {"at": "position", "point": "position"}

    position: list[Number]
    component: _Component | None = None
    angle: Number | None = None
    direction: list[Number] | None = None

    @model_validator(mode="after")
    def _has_one_direction(self) -> Gauge:
        if len(self.resolved()) > 2:
            raise InputError("give only one of 'component', 'angle' and 'direction'.")
        return self


def _list_of_points(sensors: Any) -> Any:
    if isinstance(sensors, list) and sensors and isinstance(sensors[0], int | float):
        raise InputError(f"expected a list of points, such as [{sensors}]: add a pair of brackets.")
    return sensors


_Sensor = Annotated[Any, by_shape(array=list[Number], table=Gauge)]
Sensors = Annotated[list[_Sensor], BeforeValidator(_list_of_points)]


class SpecimenDesign(Table):
    """``[design]``, or any design made from it."""

    synonyms: ClassVar = {
        "observation_times": "times",
        "strain_angles": "strain_angle",
        "strain_components": "strain_component",
        "displacement_components": "displacement_component",
    }

    strain_sensors: Sensors | None = None
    strain_component: _Components = None
    strain_angle: Numbers = None
    temperature_sensors: Sensors | None = None
    displacement_sensors: Sensors | None = None
    displacement_component: _Components = None
    final_time: Positive | None = None
    time_fractions: _Times | None = None
    times: _Times | None = None

    @model_validator(mode="after")
    def _is_unambiguous(self) -> SpecimenDesign:
        if self.strain_angle is not None and self.strain_component is not None:
            raise InputError("give 'strain_angle' or 'strain_component', not both.", "strain_angle")
        if self.times is None and self.final_time is None:
            raise InputError("give 'final_time', or the observation 'times'.", "final_time")
        if self.times and (self.time_fractions or self.final_time not in (None, self.times[-1])):
            raise InputError(
                "explicit 'times' replace 'final_time' and 'time_fractions': remove those.", "times"
            )
        if self.time_fractions and max(self.time_fractions) > 1:
            raise InputError(
                "fractions of the final time are at most 1. For absolute times, use 'times'.",
                "time_fractions",
            )
        return self
