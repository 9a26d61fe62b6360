"""Linear thermoelasticity, for any stiffness: stress = C (strain - expansion T)."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from fem.formulas import Formula
from fem.keys import POSITIVE, Form, declare_property
from fem.materials.law import (
    MOTION,
    REFERENCE,
    Calculus,
    Law,
    Setting,
    Term,
    entries,
    missing,
    storage,
)
from fem.materials.tensors import (
    ORIENTATION,
    VOIGT,
    ZERO,
    Axes,
    Matrix,
    Vector,
    bilinear,
    components,
    dot,
    upper,
)
from oed.errors import InputError

YOUNGS = declare_property(
    "youngs_modulus",
    "Pa",
    POSITIVE,
    Form.NUMBERS,
    is_required=True,
    synonyms=("young_modulus",),
    meaning="One; or `[E1, E2, E3]`, of which plane stress needs two.",
)
POISSON = declare_property(
    "poisson_ratio",
    form=Form.NUMBERS,
    is_required=True,
    synonyms=("poissons_ratio",),
    meaning="One; or `[nu12, nu13, nu23]`, of which plane stress needs the first.",
)
EXPANSION = declare_property(
    "expansion",
    "1/K",
    form=Form.NUMBERS,
    meaning="The secant from the reference temperature; one, or one for each axis.",
)

#: What every elastic law takes.
THERMAL_KEYS = (REFERENCE, EXPANSION, ORIENTATION)


def hooke(on: Calculus, trial: Any, test: Any, *stiffness: Any) -> Any:
    """Return e(v) : C e(u)."""
    return bilinear(on.strain(trial), on.strain(test), stiffness)


def thermal_stress(on: Calculus, trial: Any, test: Any, *stress: Any) -> Any:
    """Return T b : e(v), for the stress b that one degree causes in a body that cannot expand."""
    return trial * sum(b * strain for b, strain in zip(stress, on.strain(test), strict=True))


class ElasticResponse(NamedTuple):
    """The stress is ``stiffness @ strain - thermal_stress * T``, in Voigt's order.

    In plane stress, a degree also puts `thickness_entropy` into the change of thickness.
    """

    stiffness: Matrix
    thermal_stress: Vector
    thickness_entropy: Formula


class Elasticity(Law):
    """A law that gives its stiffness in its own axes."""

    role = MOTION

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        for key in (REFERENCE, EXPANSION) if "conductivity" in given else ():
            if key.name not in given:
                raise missing(key.name)
        self.expansions = entries(given.get(EXPANSION.name, ZERO))
        self.axes = Axes(given.get(ORIENTATION.name) if self.is_directed else None)
        self.is_turned = self.axes.is_turned

    @property
    def is_directed(self) -> bool:
        """Whether its axes matter."""
        return len(set(self.expansions)) > 1

    @abstractmethod
    def stiffness(self, plane_stress: bool) -> Matrix | None:
        """Return the 6 x 6 matrix in its own axes; None if it is known in plane stress only."""

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Add the rule on the axes."""
        yield from (*super().quantities(), *self.axes.quantities())

    def check(self, setting: Setting) -> None:
        """Count the expansions."""
        self.axes.check(setting)
        counts = (1, 2, 3) if setting.hypothesis == "plane_stress" else (1, 3)
        if len(self.expansions) not in counts:
            raise InputError(
                "expected one expansion, or one for each of the material's three axes; only plane "
                f"stress does with two. Got {len(self.expansions)}",
                key=EXPANSION.name,
            )

    @property
    def _principal(self) -> list[Formula]:
        return (self.expansions + self.expansions[-1:] * 2)[:3]

    @property
    def free_strain(self) -> Vector:
        """The strain that one degree causes in a free body, in Voigt's order."""
        tensor = self.axes.turn(self._principal)
        return [tensor[i][j] * (1 + (i != j)) for i, j in VOIGT]

    @property
    def expansion_heat(self) -> Formula:
        """The heat capacity per volume at constant stress, less that at constant strain."""
        stiffness = self.stiffness(False) or self.stiffness(True)
        free = self._principal + [ZERO] * 3
        assert stiffness is not None
        work = dot(free, [dot(row, free) for row in stiffness])
        return self.given.get(REFERENCE.name, ZERO) * work

    def response(self, setting: Setting) -> ElasticResponse:
        """Return the constants in the body's axes."""
        expansion = self._principal + [ZERO] * 3
        is_thin = setting.hypothesis == "plane_stress"
        stiffness, whole = self.stiffness(is_thin), self.stiffness(False)
        assert stiffness is not None
        stress, entropy = [dot(row, expansion) for row in stiffness], ZERO
        if is_thin and whole:
            normal = dot(whole[2], expansion)
            entropy = normal * normal / whole[2][2]
        return ElasticResponse(
            self.axes.turn_stiffness(stiffness), self.axes.turn_stress(stress), entropy
        )

    def terms(self, setting: Setting) -> Iterator[Term]:
        """Yield the work of the strain and of the expansion."""
        stiffness, stress, entropy = self.response(setting)
        places = components(setting.dim)
        is_used = [
            i != 2 or setting.dim == 3 or setting.hypothesis == "axisymmetric" for i in places
        ]
        table = [
            stiffness[places[i]][places[j]] if is_used[i] and is_used[j] else ZERO
            for i, j in upper(len(places))
        ]
        yield Term("stiffness", hooke, table)
        used = zip(places, is_used, strict=True)
        yield Term("coupling", thermal_stress, [stress[i] if use else ZERO for i, use in used])
        yield self.thickness_term(entropy)

    def thickness_term(self, entropy: Formula) -> Term:
        """Return the heat that the change of thickness stores."""
        return Term("capacity", storage, [self.given.get(REFERENCE.name, ZERO) * entropy])


def assemble(normal: Matrix, shear: Vector) -> Matrix:
    """Return the 6 x 6 matrix with this block for normal strains, and this diagonal for shears."""
    top = [[*row, *[ZERO] * (6 - len(row))] for row in normal]
    top += [[ZERO] * 6] * (3 - len(top))
    return top + [[one if j == i else ZERO for j in range(6)] for i, one in enumerate(shear, 3)]
