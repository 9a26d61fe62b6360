"""``[model]`` and ``[design]`` of a thermoelastic study."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field, PlainValidator, create_model, model_validator

from fem import PARAMETERS
from fem import specimen as parts
from fem.conditions.condition import condition_kinds
from fem.materials.material import MATERIAL_KEYS
from fem.sensors import KINDS
from fem.sensors.camera import FIELDS
from oed import InputError
from studies.schema.base import (
    SCALE,
    Name,
    Number,
    Positive,
    TomlTable,
    by_shape,
    fold,
    keyword,
    listed,
    with_from,
)
from studies.schema.formulas import Expression, Expressions
from studies.schema.noise import NoiseKeys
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


class Placed(TomlTable):
    """A place: give one of these keys."""

    group: Name | None = None
    """A name in the geometry, or its number if it has none."""
    where: Expression = None
    """A condition on x, y and z after `scale`, such as `"x == 0"`."""

    @model_validator(mode="after")
    def _has_one_place(self) -> Placed:
        if (self.group is None) == (self.where is None):
            raise InputError('give either a group, or a condition: where = "x == 0".', "group")
        if isinstance(self.where, float):
            raise InputError('expected a condition on x, y or z, such as "x == 0".', "where")
        return self


def _conditions(place: type[parts.Conditioned]) -> list[Any]:
    return [kind.key for kind in condition_kinds(place).values()]


Material: Any = table_of(
    "Material",
    "``[model.material]``: a prior of a key's name fills that key. Leave out the elastic keys for "
    "heat alone, or the thermal ones for mechanics alone.",
    MATERIAL_KEYS.values(),
    TomlTable,
)
Region: Any = table_of(
    "Region",
    "``[[model.region]]``: its keys replace those of the material there.",
    _conditions(parts.Region),
    Material,
    Placed,
)
Boundary: Any = table_of(
    "Boundary",
    "``[[model.boundary]]``: conditions on some faces.",
    _conditions(parts.Boundary),
    Placed,
)


class InterfaceTable(Placed):
    """``[[model.interface]]``: an imperfect contact on inner faces."""

    resistance: Expression
    """The temperature jumps by this times the heat flux."""


class SpecimenModel(TomlTable):
    """A specimen: ``[model]`` for the bundled solver."""

    synonyms: ClassVar = {
        "boundaries": "boundary",
        "regions": "region",
        "interfaces": "interface",
        "plane": "hypothesis",
    }

    kind: Annotated[str, keyword("thermoelastic")]
    """Chooses this kind of model."""
    geometry: str | None = None
    """A script, a CAD file or a mesh; or the bundled `"flange"` or `"plate"`, the default."""
    scale: Expression = None
    """Multiplies its coordinates, as in `"1 mm"`."""
    parameters: dict[str, Expression] | None = None
    """Constants of a script, from `[design]` or `[prior]`: `{ radius = "hole" }`."""
    hypothesis: Annotated[str, keyword(*parts.HYPOTHESES)] | None = None
    """In 2-D; by default, plane strain. If it is axisymmetric, x is the radius."""
    thickness: Expression = None
    """Of a plane specimen; by default, 1. It relates loads per area to their totals."""
    solver: Annotated[str, keyword(*SOLVERS)] = "reduced"
    """Whether a linear specimen is solved on a reduced basis, or step by step."""
    max_memory: Positive | None = None
    """The most that one process may take, in GB; by default, its share of 80% of what is free."""
    temperature_scale: Annotated[str, SCALE] | None = None
    """Makes temperatures absolute. Without it, they are rises above the reference temperature."""
    initial_temperature: Expression = None
    """Uniform, at t = 0; by default, a rise of 0."""
    material: Material = Field(default_factory=Material)
    """Of every part that no region gives another. The plate has the paper's."""
    region: Annotated[list[Region], BeforeValidator(listed)] | None = None
    """Parts with a material or a heat source of their own."""
    interface: Annotated[list[InterfaceTable], BeforeValidator(listed)] | None = None
    """Contact resistances."""
    boundary: Annotated[list[Boundary], BeforeValidator(listed)] | None = None
    """Conditions on faces; the others are insulated and free. Any replaces all of the plate's."""

    @model_validator(mode="after")
    def _has_a_start(self) -> SpecimenModel:
        if self.temperature_scale and self.initial_temperature is None:
            raise InputError(
                "with temperature_scale, say how warm the specimen starts. Add it.",
                key="initial_temperature",
            )
        return self


class Gauge(TomlTable):
    """A sensor: a table in place of a point. Give one of its first three keys."""

    synonyms: ClassVar = {"at": "position", "point": "position", "lag": "time_constant"}

    position: list[Expression] | None = None
    """A point in the body or on its boundary."""
    over: Name | None = None
    """A boundary group, or else a region, to take the mean over."""
    between: list[list[Expression]] | None = None
    """The two ends of an extensometer."""
    component: _Component | None = None
    """What it reads: `"x"` and so on of a vector; `"xx"`, `"xy"` or `"hoop"` of a tensor."""
    angle: Expression = None
    """Its direction, from the x axis towards the y axis."""
    direction: list[Expression] | None = None
    """Its direction, as a vector."""
    shift: list[Expression] | None = None
    """Added to its place, which must stay in the body on 99.9% of the prior."""
    offset: Expression = None
    """Added to its reading."""
    gain: Expression = None
    """Multiplies the true value."""
    time_constant: Expression = None
    """Of a first-order lag."""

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


_Sensor = Annotated[Any, by_shape(array=list[Expression], table=Gauge)]
Sensors = Annotated[list[_Sensor], BeforeValidator(_list_of_points)]

_FIRST = "The first time; by default, `every`."
_From: Any = with_from(Number | None, _FIRST)


class Logging(_From):
    """``times``: evenly spaced readings."""

    synonyms: ClassVar = {"start": "from", "end": "until", "to": "until", "step": "every"}

    every: Positive
    """The interval."""
    until: Positive
    """The last time."""

    @model_validator(mode="after")
    def _has_a_reading(self) -> Logging:
        if not 0 <= (first := self.resolved().get("from", self.every)) <= self.until:
            raise InputError(f"the first reading, at {first:g}, must lie between 0 and 'until'.")
        return self


_FrameFrom: Any = with_from(Expression, _FIRST)


class FrameRate(_FrameFrom):
    """A camera's ``times``: evenly spaced frames."""

    synonyms: ClassVar = Logging.synonyms

    every: Expression
    """The interval."""
    until: Expression
    """The last time."""


_FrameTimes = Annotated[Any, by_shape(single=Expression, array=list[Expression], table=FrameRate)]


class CameraTable(TomlTable):
    """``[[design.cameras]]``: pixels off the body, or with a window partly off it, are left out."""

    field: Annotated[str, keyword(*FIELDS)]
    """What it sees, which is its kind of noise too."""
    min: list[Expression]
    """The first pixel."""
    max: list[Expression]
    """The opposite corner. In 3-D the two agree on the axis along which the camera looks; with two
    coordinates each, it looks down the z axis."""
    pitch: Expression
    """The distance between pixels."""
    over: Name | None = None
    """In 3-D, the faces that it sees. Each pixel is on the nearest one behind it."""
    window: Expression = None
    """The side of a square over which each pixel averages; by default, 0."""
    times: _FrameTimes = None
    """Of its frames, if they are not the design's."""
    offset: Expression = None
    """Added to its readings."""
    gain: Expression = None
    """Multiplies the true values."""
    noise: NoiseKeys | None = None
    """Its own, without `function` and `repeats`."""
    rigid: bool | None = None
    """Whether each frame of displacements has an unknown translation and rotation."""
    compressed_for: str | None = Field(None, description="Added to the results of a long film.")

    @model_validator(mode="after")
    def _is_consistent(self) -> CameraTable:
        if self.rigid and self.field != "displacement":
            raise InputError("a rigid motion changes only displacements. Remove this.", "rigid")
        if self.noise and self.noise.repeats != 1:
            raise InputError(
                "the whole experiment is repeated: put this in [noise].", "noise.repeats"
            )
        return self


_SHARED = "The direction of all `{0.key}`, or a list; without one, {0.direction}."
_Instruments: Any = create_model(  # type: ignore[call-overload]
    "_Instruments",
    __base__=TomlTable,
    **{
        key: (form, Field(None, description=meaning))
        for kind in KINDS.values()
        for key, form, meaning in [
            (kind.key, Sensors | None, kind.__doc__),
            *(
                (one, Expressions if one.endswith("angle") else _Components, _SHARED.format(kind))
                for one in kind.shared_keys
            ),
        ]
    },
)


class SpecimenDesign(_Instruments):
    """``[design]`` of a specimen: any further key is a name for formulas."""

    synonyms: ClassVar = {
        "observation_times": "times",
        "strain_angles": "strain_angle",
        "strain_components": "strain_component",
        "displacement_components": "displacement_component",
    }

    cameras: Annotated[list[CameraTable], BeforeValidator(listed)] | None = None
    """Infrared cameras and image correlation."""
    final_time: Positive | None = None
    """The last reading. Sweeping it stretches `times` too."""
    time_fractions: _Times | None = None
    """When sensors are read, as shares of `final_time`; by default, 0.01, 0.1 and 1."""
    times: Annotated[Any, by_shape(single=_Times, array=_Times, table=Logging)] = None
    """When all sensors are read, in place of those two keys. 0 is allowed."""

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
