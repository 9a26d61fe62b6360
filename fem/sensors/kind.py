"""What a kind of sensor declares: its keys, its checks, and what it reads of the solution."""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum, auto
from typing import ClassVar, NamedTuple

from fem.materials.law import Setting
from fem.materials.material import Material
from fem.materials.tensors import Matrix
from fem.specimen import Specimen
from meshes import Shape
from meshes.simplex import Floats


class Operand(Enum):
    """What a backend can tell of its solution, at a point or as a mean."""

    TEMPERATURE = auto()
    TEMPERATURE_GRADIENT = auto()
    DISPLACEMENT = auto()
    DISPLACEMENT_GRADIENT = auto()  # row after row, and then the hoop strain
    STRESS = auto()  # of a body that is not Hookean, in Voigt's order
    REACTION = auto()  # the total force of a group's supports


class Mount(NamedTuple):
    """A sensor's place and direction. A field is None if it is absent, or depends on parameters."""

    over: str | None
    point: tuple[float, ...] | None
    components: Floats | None


class Kind:
    """A quantity that sensors read. Its `name` is that of its noise too.

    Attributes
    ----------
    role
        The role of the material law that it needs: `HEAT` or `MOTION`.
    operand
        What it takes from the solver. If `uses_material`, `reads` may derive it from others.
    rank
        0 for a scalar, 1 for a vector, and 2 for a symmetric tensor. The last has the components
        of `Operand.DISPLACEMENT_GRADIENT`.
    direction
        The default component. A vector without one is read along the inward normal.
    places
        The keys that can place it.
    shared_keys
        Keys of a design that give the direction of all these sensors.
    uses_material
        Whether its reading has the material's constants as factors.
    is_absolute
        Whether it is a temperature, which a study may put on an absolute scale.
    is_derivative
        Whether it is a gradient of the solution, and so has no limit at a singular corner.
    is_filmed
        Whether a camera can see it.
    logged_units
        Other units that loggers often write it in, each with its size in `unit`.
    marker, size
        Its mark in a drawing, in Matplotlib's terms.
    """

    name: ClassVar[str]
    unit: ClassVar[str]
    role: ClassVar[str]
    operand: ClassVar[Operand]
    rank: ClassVar[int]
    marker: ClassVar[str]
    size: ClassVar[int] = 75
    direction: ClassVar[str | None] = None
    places: ClassVar[tuple[str, ...]] = ("position", "over")
    shared_keys: ClassVar[tuple[str, ...]] = ()
    logged_units: ClassVar[Mapping[str, float]] = {}
    uses_material: ClassVar[bool] = False
    is_absolute: ClassVar[bool] = False
    is_derivative: ClassVar[bool] = False
    is_filmed: ClassVar[bool] = False

    @property
    def key(self) -> str:
        """The key of a design that lists these sensors."""
        return f"{self.name}_sensors"

    def reads(
        self, material: Material, setting: Setting, is_hookean: bool
    ) -> Mapping[Operand, Matrix | None]:
        """Return the matrix from each operand to its components; None is the identity."""
        return {self.operand: None}

    def check(self, mount: Mount, specimen: Specimen, shape: Shape) -> None:
        """Raise `InputError` if it cannot read this specimen there."""
