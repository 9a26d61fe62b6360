"""The specimen as data: geometry, materials, loads and supports.

Any number may be a formula in the names of the parameters and of the design's settings.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from fem.conditions import convection, forces, heating, radiation, supports, temperature
from fem.conditions.condition import Condition, Conditions, condition, condition_kinds
from fem.conditions.convection import Convection
from fem.conditions.radiation import Radiation
from fem.formulas import Formula, Scalar, read
from fem.keys import AXES, POSITIVE, TEMPERATURE, TIME, constant, declare
from fem.loads.schedules import Load, Schedule
from fem.loads.sites import Applied, Site
from fem.materials.law import HEAT, MOTION, entries
from fem.materials.material import Material
from meshes import PLATE
from oed.errors import InputError

PARAMETERS = ("expansion", "heat_capacity", "conductivity")
"""The columns of ``theta``, unless a model is given other names."""

HYPOTHESES = ("plane_strain", "plane_stress", "axisymmetric")

RESISTANCE = declare("resistance", "m^2 K/W", POSITIVE)
THICKNESS = declare("thickness", "m", POSITIVE)
INITIAL = declare("initial_temperature", "K", is_absolute=True)


@dataclass(frozen=True)
class Conditioned:
    """A group of facets or cells. Each of its fields that is a `condition` registers one."""

    group: str

    _is_region: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for key in condition_kinds(self):  # Only tuples can be hashed.
            if isinstance(value := getattr(self, key), Mapping):
                object.__setattr__(self, key, tuple(value.items()))
            elif isinstance(value, Iterable) and (key == "fixed" or not isinstance(value, str)):
                object.__setattr__(self, key, tuple(value))
        self.conditions.applied  # noqa: B018

    @cached_property
    def conditions(self) -> Conditions:
        """Its conditions, as the solvers take them."""
        site = Site(self.group, self._is_region)
        given = ((kind, getattr(self, key)) for key, kind in condition_kinds(self).items())
        return Conditions(kind(value, site) for kind, value in given if value not in (None, ()))


@dataclass(frozen=True)
class Boundary(Conditioned):
    """The conditions on one group of facets, from t = 0 on.

    Attributes
    ----------
    group
        The name of the group, or its number if it has no name.
    temperature
        Prescribed rise above the reference temperature.
    heat_flux, heat_rate
        Heat entering the body per unit area and time, or in all. Inside the body, it is a foil
        heater.
    convection, radiation
        Exchange with the surroundings; they add to ``heat_flux``.
    fixed, displacement
        Components that are held at zero, out of ``"x"``, ``"y"`` and ``"z"``; and a load for each
        of some others.
    traction, force
        Force per unit area, or in all, with one entry per dimension.
    pressure
        Force per unit area along the inward normal.
    holds
        The unknowns that these prescribe, out of ``"T"``, ``"x"``, ``"y"`` and ``"z"``.
    """

    temperature: Load | None = condition(temperature.PrescribedTemperature)
    heat_flux: Load | None = condition(heating.HeatFlux)
    convection: Convection | None = condition(convection.ConvectiveLoss)
    fixed: tuple[str, ...] = condition(supports.Fixed, ())
    traction: tuple[Load, ...] | None = condition(forces.Traction)
    pressure: Load | None = condition(forces.Pressure)
    radiation: Radiation | None = condition(radiation.Radiator)
    heat_rate: Load | None = condition(heating.HeatRate)
    displacement: Any = condition(supports.PrescribedDisplacement)
    force: tuple[Load, ...] | None = condition(forces.Force)

    def __post_init__(self) -> None:
        super().__post_init__()
        if TEMPERATURE in self.holds and self.conditions.takes_heat:
            raise InputError(
                f"group {self.group!r} has a prescribed temperature, so a heat flux, "
                "convection or radiation there would have no effect: keep one or the other",
                key="temperature",
            )
        for load in (one for one in self.conditions.applied if one.axis is not None):
            axis = (*AXES, "")[min(load.axis or 0, 3)]
            if axis in (self.fixed if load.kind == "displacement" else self.holds):
                raise InputError(
                    f"group {self.group!r} is fixed in {axis}, so a {load.key} in {axis} would "
                    "have no effect: keep one or the other",
                    key=load.key,
                )

    @cached_property
    def holds(self) -> frozenset[str]:
        """The unknowns that are prescribed on it, out of T, x, y and z."""
        return frozenset(name for one in self.conditions for name in one.holds)

    @property
    def is_loaded(self) -> bool:
        """Whether heat or force is applied per unit area."""
        return self.conditions.takes_heat or self.is_pushed

    @property
    def exchanges(self) -> list[Convection | Radiation]:
        """The ways in which it exchanges heat with its surroundings."""
        return [one.value for one in self.conditions.exchanges]

    @property
    def is_pushed(self) -> bool:
        """Whether a force is applied."""
        return any(load.kind == "force" for load in self.conditions.applied)

    def loads(self) -> Iterator[tuple[str, Schedule]]:
        """Yield each load that is not zero, with its key."""
        return ((load.key, load.schedule) for load in self.conditions.applied)


@dataclass(frozen=True)
class Region(Conditioned):
    """A named part of the body, with its own material or heat: per unit volume, or in all."""

    material: Material | None = None
    heat_source: Load | None = condition(heating.HeatSource)
    heat_rate: Load | None = condition(heating.HeatRate)

    _is_region: ClassVar[bool] = True


@dataclass(frozen=True)
class Interface:
    """Inner facets across which the temperature jumps by `resistance` times the heat flux."""

    group: str
    resistance: Scalar

    def __post_init__(self) -> None:
        constant(RESISTANCE.name, self.resistance)


PLATE_BOUNDARIES = (
    Boundary("hole", temperature=10.0),
    Boundary("left", fixed=("x",)),
    Boundary("bottom", fixed=("y",)),
)


@dataclass(frozen=True)
class Specimen:
    """A body and what is done to it. ``Specimen()`` is the paper's plate.

    Attributes
    ----------
    geometry
        A gmsh script, a CAD file or a mesh.
    material
        Of every cell that no region gives another.
    boundaries
        Conditions by group. The rest of the boundary is insulated and free.
    hypothesis
        ``"plane_strain"`` (the default in 2-D), ``"plane_stress"`` or ``"axisymmetric"``, in
        which x is the radius; None in 3-D.
    initial_temperature
        The uniform rise at t = 0.
    scale, constants
        Multiplies the geometry's coordinates, and sets constants of its script. Constants that are
        formulas in the parameters make the shape uncertain.
    places
        Groups to add to the geometry's own: for each name, a condition such as ``"x == 0"``.
    thickness
        Of a plane body, by default 1. It relates loads per unit area to their totals.
    conducts, has_history, melts
        Whether the materials conduct heat; yield or creep; and may take up a latent heat.
    """

    geometry: Path = PLATE
    material: Material | None = field(default_factory=Material)
    boundaries: tuple[Boundary, ...] = PLATE_BOUNDARIES
    hypothesis: str | None = None
    regions: tuple[Region, ...] = ()
    interfaces: tuple[Interface, ...] = ()
    initial_temperature: Scalar = 0.0
    scale: float = 1.0
    constants: Mapping[str, Scalar] = field(default_factory=dict, hash=False)
    places: Mapping[str, Scalar] = field(default_factory=dict, hash=False)
    thickness: Scalar | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "geometry", Path(self.geometry))
        for key in ("boundaries", "regions", "interfaces"):
            object.__setattr__(self, key, tuple(getattr(self, key)))
        if self.hypothesis not in (None, *HYPOTHESES):
            raise InputError(
                f"hypothesis must be one of {HYPOTHESES}, got {self.hypothesis!r}", key="hypothesis"
            )
        constant(INITIAL.name, self.initial_temperature)
        constant(THICKNESS.name, 1.0 if self.thickness is None else self.thickness)
        for role, constants in (MOTION, "elastic"), (HEAT, "thermal"):
            if len({role in material.laws for material in self.materials}) != 1:
                raise InputError(
                    f"give every part a material, and {constants} constants to all of them or to "
                    "none",
                    key="material",
                )
        if len({read(material.reference_temperature or 0) for material in self.materials}) > 1:
            raise InputError("the body has one reference_temperature: give it once", key="material")
        if self.radiations and self.conducts and self.materials[0].reference_temperature is None:
            raise InputError(
                "radiation depends on the absolute temperature: give the one that T = 0 stands for",
                key="reference_temperature",
            )

    @property
    def materials(self) -> list[Material]:
        """The default material, if there is one, and those of the regions."""
        given = [self.material, *(region.material for region in self.regions)]
        return [material for material in given if material]

    @property
    def is_elastic(self) -> bool:
        """Whether it has elastic constants. If not, it only conducts heat."""
        return self.materials[0].is_elastic

    @property
    def conducts(self) -> bool:
        """Whether it has thermal constants. If not, its temperature stays as it starts."""
        return HEAT in self.materials[0].laws

    @property
    def radiations(self) -> list[Radiation]:
        """The radiation of each boundary that has any."""
        return [boundary.radiation for boundary in self.boundaries if boundary.radiation]

    @cached_property
    def is_linear(self) -> bool:
        """Whether its equations are."""
        conditions = boundary_conditions(self)
        laws = (law for material in self.materials for law in material.laws.values())
        felt = (law for law in laws if self.deforms or law.is_thermal)
        return not any(one.loss for one in conditions) and all(law.is_linear for law in felt)

    @cached_property
    def has_history(self) -> bool:
        """Whether it yields or creeps."""
        return self.deforms and any(one.laws.has_history for one in self.materials)

    @cached_property
    def melts(self) -> bool:
        """Whether a material has a latent heat, or a heat capacity that could hide one."""
        return any(one.laws.melts for one in self.materials)

    @cached_property
    def first_materials(self) -> list[Material]:
        """The `materials` as they are at the start, or at T = 0 if that is uncertain."""
        return [material.at(first_temperature(self)) for material in self.materials]

    @property
    def is_axisymmetric(self) -> bool:
        """Whether it is a body of revolution about the y axis."""
        return self.hypothesis == "axisymmetric"

    @cached_property
    def deforms(self) -> bool:
        """Whether anything displaces it."""
        return self.is_elastic and (is_driven(self) or any(self._expansions) or not self.conducts)

    @property
    def _expansions(self) -> list[Formula]:
        return [read(x) for material in self.materials for x in entries(material.expansion or 0)]

    def without_expansion(self, zeros: Iterable[str]) -> Specimen:
        """Return it with no expansion, if that is what zero for these names comes to."""
        values = dict.fromkeys(zeros, 0.0)
        if any(expansion.substitute(values) for expansion in self._expansions):
            return self

        def inert(material: Material | None) -> Material | None:
            return material and replace(material, expansion=material.expansion and 0.0)

        regions = tuple(replace(one, material=inert(one.material)) for one in self.regions)
        return replace(self, material=inert(self.material), regions=regions)

    @cached_property
    def loads(self) -> list[tuple[str, Schedule]]:
        """Every load that is not zero, with its key."""
        return [(one.key, one.schedule) for one in applied_loads(self)]

    @cached_property
    def coefficients(self) -> list[tuple[str, Formula]]:
        """What multiplies the unknowns in the equations, each under the name of its rule."""
        conditions = boundary_conditions(self)
        at_first = {TEMPERATURE: first_temperature(self)}
        return [
            *(quantity for material in self.first_materials for quantity in material.quantities()),
            *((k, x.substitute(at_first)) for one in conditions for k, x in one.coefficients()),
            *(("resistance", read(interface.resistance)) for interface in self.interfaces),
        ]

    @cached_property
    def quantities(self) -> list[tuple[str, Formula]]:
        """The `coefficients`, and all else that has names but does not vary in time or space."""
        every = [*self.coefficients, (INITIAL.name, read(self.initial_temperature))]
        every.append((THICKNESS.name, breadth(self)))
        for key, load in self.loads:
            every += [*load.timing(), (key, read(load.value).separate((TIME, *AXES))[1])]
        return [(key, formula) for key, formula in dict.fromkeys(every) if formula.names]

    @cached_property
    def names(self) -> frozenset[str]:
        """The names that the parameters and the design's settings have to supply."""
        conditions = boundary_conditions(self)
        formulas = [
            *(formula for one in conditions for _, formula in one.coefficients()),
            *(one for _, one in self.quantities),
            *(one.value for _, one in self.loads),
        ]
        names = [read(formula).names for formula in formulas]
        names += [law.names for material in self.materials for law in material.laws.values()]
        return geometry_names(self).union(*names) - {TIME, TEMPERATURE, *AXES}


def boundary_conditions(specimen: Specimen) -> list[Condition]:
    """Return the conditions of all its boundaries."""
    return [one for boundary in specimen.boundaries for one in boundary.conditions]


def applied_loads(specimen: Specimen) -> Iterator[Applied]:
    """Yield every load that is not zero, with where it acts. A total is per unit of thickness."""
    for place in *specimen.boundaries, *specimen.regions:
        for load in place.conditions.applied:
            if load.is_total:
                value = read(load.schedule.value) / read(specimen.thickness or 1.0)
                load = load._replace(schedule=replace(load.schedule, value=value))
            yield load


def is_driven(specimen: Specimen) -> bool:
    """Tell whether a force or a displacement is applied."""
    loads = (load for one in specimen.boundaries for load in one.conditions.applied)
    return any(load.kind in ("force", "displacement") for load in loads)


def is_hookean(specimen: Specimen) -> bool:
    """Tell whether its stress is linear in the strain and the temperature."""
    return not specimen.deforms or all(one.laws.is_hookean for one in specimen.materials)


def is_smooth(specimen: Specimen) -> bool:
    """Tell whether its laws are free of the kinks and the steep starts that spoil extrapolation."""
    return is_hookean(specimen) and not specimen.melts


def breadth(specimen: Specimen) -> Formula:
    """Return what an integral over its mesh is multiplied by: the thickness, or a whole turn."""
    return Formula(2 * math.pi) if specimen.is_axisymmetric else read(specimen.thickness or 1.0)


def first_temperature(specimen: Specimen) -> float:
    """Return the initial temperature, or zero if that is uncertain."""
    start = read(specimen.initial_temperature)
    return 0.0 if start.names else float(start({}))


def geometry_names(specimen: Specimen) -> frozenset[str]:
    """Return the names that its shape and its `places` depend on."""
    given = (*specimen.constants.values(), *specimen.places.values())
    return frozenset().union(*(read(one).names for one in given)) - {*AXES}
