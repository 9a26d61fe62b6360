"""``[model]`` and ``[design]`` of a thermoelastic study."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, PlainValidator, create_model, model_validator

import fem
from fem.specimen import HYPOTHESES
from oed.errors import InputError
from studies.schema.base import (
    Name,
    Number,
    Positive,
    Table,
    by_shape,
    fold,
    keyword,
    listed,
)
from studies.schema.formulas import Quantities, Quantity
from studies.schema.loads import Load, Loads

SOLVERS = ("reduced", "direct")
SENSOR_KEYS = {
    "strain_sensors": "strain",
    "temperature_sensors": "temperature",
    "displacement_sensors": "displacement",
}
DIRECTION_KEYS = ("component", "angle", "direction")

_Component = Annotated[str, PlainValidator(lambda letters: fold(str(letters)))]
_Components = Annotated[Any, by_shape(single=_Component, array=list[_Component])]
_Axes = Annotated[list[Annotated[str, keyword("x", "y", "z")]], BeforeValidator(listed)]
_Times = Annotated[list[Number], BeforeValidator(listed), Field(min_length=1)]


class Material(Table):
    """``[model.material]``."""

    synonyms: ClassVar = {"young_modulus": "youngs_modulus", "poissons_ratio": "poisson_ratio"}

    lame_lambda: Quantity = None
    lame_mu: Quantity = None
    youngs_modulus: Quantity = None
    poisson_ratio: Quantity = None
    density: Quantity = None
    reference_temperature: Quantity = None
    expansion: Quantity = None
    heat_capacity: Quantity = None
    conductivity: Quantities = None


class Placed(Table):
    """A table that applies to a ``group`` of the geometry, or ``where`` a condition holds."""

    group: Name | None = None
    where: Quantity = None

    @model_validator(mode="after")
    def _has_one_place(self) -> Placed:
        if (self.group is None) == (self.where is None):
            raise InputError('give either a group, or a condition: where = "x == 0".', "group")
        if isinstance(self.where, float):
            raise InputError('expected a condition on x, y or z, such as "x == 0".', "where")
        return self


class Region(Material, Placed):
    """One ``[[model.region]]``."""

    heat_source: Load = None


class Interface(Placed):
    """One ``[[model.interface]]``."""

    resistance: Quantity


class Convection(Table):
    """The ``convection`` of a boundary."""

    synonyms: ClassVar = {"h": "coefficient", "ambient_temperature": "ambient"}

    coefficient: Quantity
    ambient: Load = 0.0


class Radiation(Table):
    """The ``radiation`` of a boundary."""

    synonyms: ClassVar = {"ambient_temperature": "ambient"}

    emissivity: Quantity
    ambient: Load = 0.0
    stefan_boltzmann: Quantity = fem.Radiation.stefan_boltzmann


class Boundary(Placed):
    """One ``[[model.boundary]]``."""

    synonyms: ClassVar = {"flux": "heat_flux"}

    temperature: Load = None
    heat_flux: Load = None
    convection: Convection | None = None
    radiation: Radiation | None = None
    fixed: _Axes = Field(default_factory=list)
    traction: Loads = None
    pressure: Load = None


class SpecimenModel(Table):
    """``[model]`` with ``kind = "thermoelastic"``."""

    synonyms: ClassVar = {
        "boundaries": "boundary",
        "regions": "region",
        "interfaces": "interface",
        "plane": "hypothesis",
    }

    kind: Annotated[str, keyword("thermoelastic")]
    geometry: str | None = None
    scale: Quantity = None
    parameters: dict[str, Quantity] | None = None
    hypothesis: Annotated[str, keyword(*HYPOTHESES)] | None = None
    solver: Annotated[str, keyword(*SOLVERS)] = "reduced"
    max_memory: Positive | None = None
    initial_temperature: Quantity = None
    material: Material = Field(default_factory=Material)
    region: Annotated[list[Region], BeforeValidator(listed)] | None = None
    interface: Annotated[list[Interface], BeforeValidator(listed)] | None = None
    boundary: Annotated[list[Boundary], BeforeValidator(listed)] | None = None


class Gauge(Table):
    """A sensor written as a table."""

    synonyms: ClassVar = {"at": "position", "point": "position", "lag": "time_constant"}

    position: list[Quantity] | None = None
    over: Name | None = None
    component: _Component | None = None
    angle: Quantity = None
    direction: list[Quantity] | None = None
    shift: list[Quantity] | None = None
    offset: Quantity = None
    gain: Quantity = None
    time_constant: Quantity = None

    @model_validator(mode="after")
    def _is_unambiguous(self) -> Gauge:
        if (self.position is None) == (self.over is None):
            raise InputError("give either a 'position', or a group to average 'over'.", "position")
        if len(self.resolved().keys() & DIRECTION_KEYS) > 1:
            raise InputError("give only one of 'component', 'angle' and 'direction'.")
        return self


def _list_of_points(sensors: Any) -> Any:
    if isinstance(sensors, list) and sensors and isinstance(sensors[0], int | float):
        raise InputError(f"expected a list of points, such as [{sensors}]: add a pair of brackets.")
    return sensors


_Sensor = Annotated[Any, by_shape(array=list[Quantity], table=Gauge)]
Sensors = Annotated[list[_Sensor], BeforeValidator(_list_of_points)]

# "from" is a keyword of Python, so no class body can declare it.
_From: Any = create_model("_From", __base__=Table, **{"from": (Number | None, None)})  # type: ignore[call-overload]


class Logging(_From):
    """``times = { every, until, from }``."""

    synonyms: ClassVar = {"start": "from", "end": "until", "to": "until", "step": "every"}

    every: Positive
    until: Positive

    @model_validator(mode="after")
    def _has_a_reading(self) -> Logging:
        if not 0 <= (first := self.resolved().get("from", self.every)) <= self.until:
            raise InputError(f"the first reading, at {first:g}, must lie between 0 and 'until'.")
        return self


class SpecimenDesign(Table):
    """``[design]``, or any design made from it, without the names that formulas use."""

    synonyms: ClassVar = {
        "observation_times": "times",
        "strain_angles": "strain_angle",
        "strain_components": "strain_component",
        "displacement_components": "displacement_component",
    }

    strain_sensors: Sensors | None = None
    strain_component: _Components = None
    strain_angle: Quantities = None
    temperature_sensors: Sensors | None = None
    displacement_sensors: Sensors | None = None
    displacement_component: _Components = None
    final_time: Positive | None = None
    time_fractions: _Times | None = None
    times: Annotated[Any, by_shape(single=_Times, array=_Times, table=Logging)] = None

    @model_validator(mode="after")
    def _is_unambiguous(self) -> SpecimenDesign:
        if self.strain_angle is not None and self.strain_component is not None:
            raise InputError("give 'strain_angle' or 'strain_component', not both.", "strain_angle")
        if self.times is None and self.final_time is None:
            raise InputError("give 'final_time', or the observation 'times'.", "final_time")
        last = self.times[-1] if isinstance(self.times, list) else self.times and self.times.until
        if self.times and (self.time_fractions or self.final_time not in (None, last)):
            raise InputError(
                "explicit 'times' replace 'final_time' and 'time_fractions': remove those.", "times"
            )
        if self.time_fractions and max(self.time_fractions) > 1:
            raise InputError(
                "fractions of the final time are at most 1. For absolute times, use 'times'.",
                "time_fractions",
            )
        return self
