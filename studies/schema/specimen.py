"""``[model]`` and ``[design]`` of a thermoelastic study."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, PlainValidator, create_model, model_validator

from fem import PARAMETERS
from fem import specimen as parts
from fem.materials.material import MATERIAL_KEYS
from fem.sensors import KINDS
from fem.sensors.camera import FIELDS
from oed import InputError
from studies.schema.base import (
    SCALE,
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
from studies.schema.noise import Noise
from studies.schema.parts import table_of

SOLVERS = ("reduced", "direct")
SENSOR_KEYS = {kind.key: name for name, kind in KINDS.items()}
GAUGE_KEYS = tuple(kind.key for kind in KINDS.values() if kind.is_derivative)
CAMERAS = "cameras"
INSTRUMENT_KEYS = (*SENSOR_KEYS, CAMERAS)
DIRECTION_KEYS = ("component", "angle", "direction")

#: The keys that a name has always filled. Where a study uses a name that became a key later, the
#: name stays the user's.
FIRST_KEYS = {
    *("lame_lambda", "lame_mu", "youngs_modulus", "poisson_ratio", "reference_temperature"),
    *("density", *PARAMETERS),
}
_FIRST_LISTS = ("strain_sensors", "temperature_sensors", "displacement_sensors")

_Component = Annotated[str, PlainValidator(lambda letters: fold(str(letters)))]
_Components = Annotated[Any, by_shape(single=_Component, array=list[_Component])]
_Times = Annotated[list[Number], BeforeValidator(listed), Field(min_length=1)]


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


def _conditions(place: type[parts.Conditioned]) -> list[Any]:
    return [kind.key for kind in place.kinds().values()]


Material: Any = table_of("Material", "``[model.material]``.", MATERIAL_KEYS.values(), Table)
Region: Any = table_of(
    "Region", "One ``[[model.region]]``.", _conditions(parts.Region), Material, Placed
)
Boundary: Any = table_of(
    "Boundary", "One ``[[model.boundary]]``.", _conditions(parts.Boundary), Placed
)


class Interface(Placed):
    """One ``[[model.interface]]``."""

    resistance: Quantity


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
    hypothesis: Annotated[str, keyword(*parts.HYPOTHESES)] | None = None
    thickness: Quantity = None
    solver: Annotated[str, keyword(*SOLVERS)] = "reduced"
    max_memory: Positive | None = None
    temperature_scale: Annotated[str, SCALE] | None = None
    initial_temperature: Quantity = None
    material: Material = Field(default_factory=Material)
    region: Annotated[list[Region], BeforeValidator(listed)] | None = None
    interface: Annotated[list[Interface], BeforeValidator(listed)] | None = None
    boundary: Annotated[list[Boundary], BeforeValidator(listed)] | None = None

    @model_validator(mode="after")
    def _has_a_start(self) -> SpecimenModel:
        if self.temperature_scale and self.initial_temperature is None:
            raise InputError(
                "with temperature_scale, say how warm the specimen starts. Add it.",
                key="initial_temperature",
            )
        return self


class Gauge(Table):
    """A sensor written as a table."""

    synonyms: ClassVar = {"at": "position", "point": "position", "lag": "time_constant"}

    position: list[Quantity] | None = None
    over: Name | None = None
    between: list[list[Quantity]] | None = None
    component: _Component | None = None
    angle: Quantity = None
    direction: list[Quantity] | None = None
    shift: list[Quantity] | None = None
    offset: Quantity = None
    gain: Quantity = None
    time_constant: Quantity = None

    @model_validator(mode="after")
    def _is_unambiguous(self) -> Gauge:
        if len(self.resolved().keys() & {"position", "over", "between"}) != 1:
            raise InputError(
                "give either a 'position', or a group to average 'over', or the two points that "
                "an extensometer is 'between'.",
                "position",
            )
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


_FrameFrom: Any = create_model("_From", __base__=Table, **{"from": (Quantity, None)})  # type: ignore[call-overload]


class FrameRate(_FrameFrom):
    """A camera's ``times = { every, until, from }``, which may be formulas."""

    synonyms: ClassVar = Logging.synonyms

    every: Quantity
    until: Quantity


class Camera(Table):
    """One of ``cameras``."""

    field: Annotated[str, keyword(*FIELDS)]
    min: list[Quantity]
    max: list[Quantity]
    pitch: Quantity
    over: Name | None = None
    window: Quantity = None
    times: Annotated[Any, by_shape(single=Quantity, array=list[Quantity], table=FrameRate)] = None
    offset: Quantity = None
    gain: Quantity = None
    noise: Noise | None = None
    rigid: bool | None = None
    compressed_for: str | None = Field(None, description="Added to the results of a long film.")

    @model_validator(mode="after")
    def _is_consistent(self) -> Camera:
        if self.rigid and self.field != "displacement":
            raise InputError("a rigid motion changes only displacements. Remove this.", "rigid")
        if self.noise and self.noise.repeats != 1:
            raise InputError(
                "the whole experiment is repeated: put this in [noise].", "noise.repeats"
            )
        return self


_Instruments: Any = create_model(  # type: ignore[call-overload]
    "_Instruments",
    __base__=Table,
    **{
        key: (form, None)
        for kind in KINDS.values()
        for key, form in [
            (kind.key, Sensors | None),
            *(
                (one, Quantities if one.endswith("angle") else _Components)
                for one in kind.shared_keys
            ),
        ]
    },
)


class SpecimenDesign(_Instruments):
    """``[design]``, or any design made from it, without the names that formulas use."""

    synonyms: ClassVar = {
        "observation_times": "times",
        "strain_angles": "strain_angle",
        "strain_components": "strain_component",
        "displacement_components": "displacement_component",
    }

    cameras: Annotated[list[Camera], BeforeValidator(listed)] | None = None
    final_time: Positive | None = None
    time_fractions: _Times | None = None
    times: Annotated[Any, by_shape(single=_Times, array=_Times, table=Logging)] = None

    @model_validator(mode="after")
    def _is_unambiguous(self) -> SpecimenDesign:
        if self.strain_angle is not None and self.strain_component is not None:
            raise InputError("give 'strain_angle' or 'strain_component', not both.", "strain_angle")
        is_timed = self.cameras and all(camera.times is not None for camera in self.cameras)
        is_timed = is_timed and not any(getattr(self, key) for key in SENSOR_KEYS)
        if self.times is None and self.final_time is None and not is_timed:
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


def is_setting(key: str, value: Any) -> bool:
    """Tell whether an entry of a design is a name for formulas.

    A number is one even under the key of an instrument that came after the first release.
    """
    if key in INSTRUMENT_KEYS and key not in _FIRST_LISTS:
        return not isinstance(value, list | tuple | dict)
    return key not in SpecimenDesign.model_fields and key != "name"
