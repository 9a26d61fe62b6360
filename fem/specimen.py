"""The specimen as data: geometry, material and boundary conditions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

from meshes import PLATE
from oed.errors import InputError

PARAMETERS = ("expansion", "heat_capacity", "conductivity")
"""The columns of ``theta``. The heat capacity is per unit mass."""

AXES = ("x", "y", "z")
HYPOTHESES = ("plane_strain", "plane_stress")


def _require_above(key: str, value: float, bound: float = 0.0) -> None:
    if not bound < value < math.inf:
        raise InputError(f"{key} must be finite and above {bound:g}, got {value:g}", key=key)


@dataclass(frozen=True)
class Material:
    """The known constants of an isotropic solid, in any consistent units.

    The defaults are those of the paper's plate, in MPa, m, kg and K.
    """

    lame_lambda: float = 7000 / 1.56
    lame_mu: float = 35000 / 1.3
    density: float = 2700.0
    reference_temperature: float = 293.0

    def __post_init__(self) -> None:
        _require_above("lame_mu", self.lame_mu)
        # At -2 mu / 3 the bulk modulus vanishes.
        _require_above("lame_lambda", self.lame_lambda, -2 * self.lame_mu / 3)
        _require_above("density", self.density)
        _require_above("reference_temperature", self.reference_temperature)

    @classmethod
    def from_youngs_modulus(
        cls,
        youngs_modulus: float,
        poisson_ratio: float,
        density: float,
        reference_temperature: float,
    ) -> Material:
        """Return the material with these engineering constants."""
        _require_above("youngs_modulus", youngs_modulus)
        if not -1 < poisson_ratio < 0.5:
            raise InputError(
                f"poisson_ratio must lie strictly between -1 and 0.5, got {poisson_ratio:g}: "
                "outside that range the stiffness is negative or infinite",
                key="poisson_ratio",
            )
        mu = youngs_modulus / (2 + 2 * poisson_ratio)
        lame_lambda = 2 * mu * poisson_ratio / (1 - 2 * poisson_ratio)
        return cls(lame_lambda, mu, density, reference_temperature)


@dataclass(frozen=True)
class Convection:
    """Heat enters at ``coefficient * (ambient - temperature)`` per unit area.

    Like every temperature of the model, ``ambient`` is a rise above the reference temperature.
    """

    coefficient: float
    ambient: float = 0.0

    def __post_init__(self) -> None:
        if not (0 <= self.coefficient < math.inf and math.isfinite(self.ambient)):
            raise InputError(
                "convection needs a finite coefficient of at least 0 and a finite ambient "
                f"temperature, got {self.coefficient:g} and {self.ambient:g}",
                key="convection",
            )


@dataclass(frozen=True)
class Boundary:
    """The conditions on one physical group, constant for t > 0.

    Attributes
    ----------
    group
        The name of the group, or its number if it has no name.
    temperature
        Prescribed rise above the reference temperature.
    heat_flux
        Heat entering the body per unit area and time.
    convection
        Exchange with the surroundings; it adds to ``heat_flux``.
    fixed
        Displacement components held at zero, out of ``"x"``, ``"y"`` and ``"z"``.
    traction
        Force per unit area, one entry per dimension.
    """

    group: str
    temperature: float | None = None
    heat_flux: float | None = None
    convection: Convection | None = None
    fixed: tuple[str, ...] = ()
    traction: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "fixed", tuple(self.fixed))
        if self.traction is not None:
            object.__setattr__(self, "traction", tuple(self.traction))
        numbers = {
            "temperature": (self.temperature or 0.0,),
            "heat_flux": (self.heat_flux or 0.0,),
            "traction": self.traction or (),
        }
        for key, values in numbers.items():
            if not all(map(math.isfinite, values)):
                raise InputError(f"{key} on group {self.group!r} must be finite", key=key)
        if self.temperature is not None and (self.heat_flux or self.convection):
            raise InputError(
                f"group {self.group!r} has a prescribed temperature, so a heat flux or "
                "convection there would have no effect: keep one or the other",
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
        return bool(self.heat_flux or self.convection or any(self.traction or ()))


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
        A gmsh ``.geo`` or ``.msh`` file.
    material
        The known constants.
    boundaries
        Conditions by group. The rest of the boundary is insulated and free.
    hypothesis
        ``"plane_strain"`` (the default in 2-D) or ``"plane_stress"``; None in 3-D.
    """

    geometry: Path = PLATE
    material: Material = Material()
    boundaries: tuple[Boundary, ...] = PLATE_BOUNDARIES
    hypothesis: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "geometry", Path(self.geometry))
        object.__setattr__(self, "boundaries", tuple(self.boundaries))
        if self.hypothesis not in (None, *HYPOTHESES):
            raise InputError(
                f"hypothesis must be 'plane_strain' or 'plane_stress', got {self.hypothesis!r}",
                key="hypothesis",
            )
