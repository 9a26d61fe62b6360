"""The specimen as data: geometry, materials, loads and supports.

Any number may be a formula in the names of the parameters and of the design's settings.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from fem.formulas import Formula, Scalar, read
from fem.loads.schedules import Load, Schedule, schedule
from fem.loads.sites import Applied, Site
from fem.material import Material
from fem.rules import AXES, TEMPERATURE, TIME, constant
from meshes import PLATE
from oed.errors import InputError

PARAMETERS = ("expansion", "heat_capacity", "conductivity")
"""The columns of ``theta``, unless a model is given other names."""

HYPOTHESES = ("plane_strain", "plane_stress", "axisymmetric")


@dataclass(frozen=True)
class Convection:
    """Heat enters at ``coefficient * (ambient - temperature)`` per unit area.

    Like every temperature of the model, ``ambient`` is a rise above the reference temperature.
    """

    coefficient: Scalar
    ambient: Load = 0.0

    def __post_init__(self) -> None:
        try:
            constant("coefficient", self.coefficient)
            schedule(self.ambient, "ambient")
        except InputError as error:
            raise InputError(str(error), key="convection") from None


@dataclass(frozen=True)
class Radiation:
    """Grey radiation to surroundings that are `ambient` above the reference temperature.

    The constant is in SI units, unless another is given.
    """

    emissivity: Scalar
    ambient: Load = 0.0
    stefan_boltzmann: Scalar = 5.670374419e-8

    def __post_init__(self) -> None:
        try:
            constant("emissivity", self.emissivity)
            constant("stefan_boltzmann", self.stefan_boltzmann)
        except InputError as error:
            raise InputError(str(error), key="radiation") from None


@dataclass(frozen=True)
class Boundary:
    """The conditions on one group of facets, from t = 0 on.

    Attributes
    ----------
    group
        The name of the group, or its number if it has no name.
    temperature
        Prescribed rise above the reference temperature.
    heat_flux
        Heat entering the body per unit area and time. Inside the body, it is a foil heater.
    convection, radiation
        Exchange with the surroundings; they add to ``heat_flux``.
    fixed
        Displacement components held at zero, out of ``"x"``, ``"y"`` and ``"z"``.
    traction
        Force per unit area, one entry per dimension.
    pressure
        Force per unit area along the inward normal.
    """

    group: str
    temperature: Load | None = None
    heat_flux: Load | None = None
    convection: Convection | None = None
    fixed: tuple[str, ...] = ()
    traction: tuple[Load, ...] | None = None
    pressure: Load | None = None
    radiation: Radiation | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "fixed", tuple(self.fixed))
        if self.traction is not None:
            object.__setattr__(self, "traction", tuple(self.traction))
        list(self.loads())
        if self.temperature is not None and (self.heat_flux or self.exchanges):
            raise InputError(
                f"group {self.group!r} has a prescribed temperature, so a heat flux, "
                "convection or radiation there would have no effect: keep one or the other",
                key="temperature",
            )
        if not set(self.fixed) <= set(AXES):
            raise InputError(
                f"fixed on group {self.group!r} takes 'x', 'y' and 'z', got {list(self.fixed)}",
                key="fixed",
            )
        for axis, force in zip(AXES, self.traction or (), strict=False):
            if force and axis in self.fixed:
                raise InputError(
                    f"group {self.group!r} is fixed in {axis}, so a traction in {axis} would "
                    "have no effect: keep one or the other",
                    key="traction",
                )

    @property
    def is_loaded(self) -> bool:
        """Whether heat or force is applied per unit area."""
        return bool(self.heat_flux or self.exchanges or self.is_pushed)

    @property
    def exchanges(self) -> list[Convection | Radiation]:
        """The ways in which it exchanges heat with its surroundings."""
        return [one for one in (self.convection, self.radiation) if one]

    @property
    def is_pushed(self) -> bool:
        """Whether a force is applied."""
        return bool(self.pressure or any(self.traction or ()))

    def loads(self) -> Iterator[tuple[str, Schedule]]:
        """Yield each load that is not zero, with its key."""
        given = [
            ("temperature", self.temperature),
            ("heat_flux", self.heat_flux),
            *(("ambient", exchange.ambient) for exchange in self.exchanges),
            ("pressure", self.pressure),
            *(("traction", component) for component in self.traction or ()),
        ]
        return ((key, schedule(load, key)) for key, load in given if schedule(load, key))


@dataclass(frozen=True)
class Region:
    """A named part of the body, with its own material or a source of heat per unit volume."""

    group: str
    material: Material | None = None
    heat_source: Load | None = None


@dataclass(frozen=True)
class Interface:
    """Inner facets across which the temperature jumps by `resistance` times the heat flux."""

    group: str
    resistance: Scalar

    def __post_init__(self) -> None:
        constant("resistance", self.resistance)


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
        Multiplies the geometry's coordinates, and sets constants of its script.
    places
        Groups to add to the geometry's own: for each name, a condition such as ``"x == 0"``.
    """

    geometry: Path = PLATE
    material: Material | None = field(default_factory=Material)
    boundaries: tuple[Boundary, ...] = PLATE_BOUNDARIES
    hypothesis: str | None = None
    regions: tuple[Region, ...] = ()
    interfaces: tuple[Interface, ...] = ()
    initial_temperature: Scalar = 0.0
    scale: float = 1.0
    constants: Mapping[str, float] = field(default_factory=dict, hash=False)
    places: Mapping[str, Scalar] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "geometry", Path(self.geometry))
        for key in ("boundaries", "regions", "interfaces"):
            object.__setattr__(self, key, tuple(getattr(self, key)))
        if self.hypothesis not in (None, *HYPOTHESES):
            raise InputError(
                f"hypothesis must be one of {HYPOTHESES}, got {self.hypothesis!r}", key="hypothesis"
            )
        constant("initial_temperature", self.initial_temperature)
        if len({material.is_elastic for material in self.materials}) != 1:
            raise InputError(
                "give every part a material, and elastic constants to all of them or to none",
                key="material",
            )
        if len({read(material.reference_temperature or 0) for material in self.materials}) > 1:
            raise InputError("the body has one reference_temperature: give it once", key="material")
        if self.radiations and self.materials[0].reference_temperature is None:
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
    def radiations(self) -> list[Radiation]:
        """The radiation of each boundary that has any."""
        return [boundary.radiation for boundary in self.boundaries if boundary.radiation]

    @cached_property
    def is_linear(self) -> bool:
        """Whether its equations are."""
        return not self.radiations and all(material.is_linear for material in self.materials)

    @cached_property
    def first_materials(self) -> list[Material]:
        """The `materials` as they are at the start, or at T = 0 if that is uncertain."""
        start = read(self.initial_temperature)
        return [material.at(0.0 if start.names else start({})) for material in self.materials]

    @property
    def is_axisymmetric(self) -> bool:
        """Whether it is a body of revolution about the y axis."""
        return self.hypothesis == "axisymmetric"

    @cached_property
    def deforms(self) -> bool:
        """Whether anything displaces it."""
        expands = any(read(material.expansion or 0) for material in self.materials)
        return self.is_elastic and (expands or any(one.is_pushed for one in self.boundaries))

    def without_expansion(self, zeros: Iterable[str]) -> Specimen:
        """Return it with no expansion, if that is what zero for these names comes to."""
        values = dict.fromkeys(zeros, 0.0)
        if any(read(material.expansion or 0).substitute(values) for material in self.materials):
            return self

        def inert(material: Material | None) -> Material | None:
            return material and replace(material, expansion=material.expansion and 0.0)

        regions = tuple(replace(one, material=inert(one.material)) for one in self.regions)
        return replace(self, material=inert(self.material), regions=regions)

    @cached_property
    def applied(self) -> list[Applied]:
        """Every load that is not zero, with where it acts."""
        every = [Applied(*load, Site(one.group)) for one in self.boundaries for load in one.loads()]
        for region in self.regions:
            if source := schedule(region.heat_source, "heat_source"):
                every.append(Applied("heat_source", source, Site(region.group, is_region=True)))
        return every

    @cached_property
    def loads(self) -> list[tuple[str, Schedule]]:
        """Every load that is not zero, with its key."""
        return [(one.key, one.schedule) for one in self.applied]

    @cached_property
    def coefficients(self) -> list[tuple[str, Formula]]:
        """What multiplies the unknowns in the equations, each under the name of its rule."""
        exchanges = (one.convection.coefficient for one in self.boundaries if one.convection)
        return [
            *(quantity for material in self.first_materials for quantity in material.quantities()),
            *(("coefficient", read(coefficient)) for coefficient in exchanges),
            *(
                (key, read(getattr(one, key)))
                for one in self.radiations
                for key in ("emissivity", "stefan_boltzmann")
            ),
            *(("resistance", read(interface.resistance)) for interface in self.interfaces),
        ]

    @cached_property
    def quantities(self) -> list[tuple[str, Formula]]:
        """The `coefficients`, and all else that has names but does not vary in time or space."""
        every = [*self.coefficients, ("initial_temperature", read(self.initial_temperature))]
        for key, load in self.loads:
            every += [*load.timing(), (key, read(load.value).separate((TIME, *AXES))[1])]
        return [(key, formula) for key, formula in dict.fromkeys(every) if formula.names]

    @cached_property
    def names(self) -> frozenset[str]:
        """The names that the parameters and the design's settings have to supply."""
        varying = (one for material in self.materials for _, one in material.quantities())
        formulas = [
            *varying,
            *(one for _, one in self.quantities),
            *(one.value for _, one in self.loads),
        ]
        return frozenset().union(*(read(formula).names for formula in formulas)) - {
            TIME,
            TEMPERATURE,
            *AXES,
        }
