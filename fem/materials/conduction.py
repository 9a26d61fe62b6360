"""Fourier's law, with a heat capacity."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from fem.formulas import Formula
from fem.keys import POSITIVE, Form, declare_property
from fem.materials.law import HEAT, REFERENCE, Calculus, Law, Setting, Term, entries, missing
from fem.materials.tensors import ORIENTATION, Axes, Matrix, bilinear, upper
from oed.errors import InputError

AT_CONSTANT_STRAIN = declare_property(
    "heat_capacity", "J/(kg K)", POSITIVE, meaning="At constant strain."
)
AT_CONSTANT_STRESS = declare_property(
    "specific_heat",
    "J/(kg K)",
    POSITIVE,
    meaning="At constant stress, as in handbooks; in place of `heat_capacity`.",
)


def along_axes(on: Calculus, trial: Any, test: Any, *k: Any) -> Any:
    """Return grad q . k grad T, for a diagonal k."""
    return sum(a * b * c for a, b, c in zip(k, on.gradient(trial), on.gradient(test), strict=True))


def turned(on: Calculus, trial: Any, test: Any, *k: Any) -> Any:
    """Return the same for any symmetric k."""
    return bilinear(on.gradient(trial), on.gradient(test), k)


class Conduction(Law):
    """The heat capacity is per unit mass. The conductivity may have an entry for each axis.

    Attributes
    ----------
    capacity
        Per unit volume, as it is given under `capacity_key`.
    """

    role = HEAT
    keys = (
        declare_property(
            "density", "kg/m^3", POSITIVE, is_required=True, meaning="Mass per volume."
        ),
        AT_CONSTANT_STRAIN,
        AT_CONSTANT_STRESS,
        declare_property(
            "conductivity",
            "W/(m K)",
            POSITIVE,
            Form.NUMBERS,
            is_required=True,
            meaning="One, or one for each axis.",
        ),
        REFERENCE,
        ORIENTATION,
    )
    alternatives = (AT_CONSTANT_STRAIN.name, AT_CONSTANT_STRESS.name)
    marks = (*alternatives, "conductivity")
    is_thermal = has_rate = True

    def __init__(self, given: Mapping[str, Any]) -> None:
        stated = [name for name in self.alternatives if name in given]
        if "density" in given and not stated:
            raise missing(AT_CONSTANT_STRAIN.name)
        super().__init__(given)
        if len(stated) > 1:
            raise InputError("give heat_capacity or specific_heat, not both.", key=stated[1])
        self.capacity, self.capacity_key = given["density"] * given[stated[0]], stated[0]
        self._k = entries(given["conductivity"])
        self.axes = Axes(given.get("orientation") if len(set(self._k)) > 1 else None)
        self.is_turned = self.axes.is_turned

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Add the rule on the axes."""
        yield from (*super().quantities(), *self.axes.quantities())

    def principal(self, dim: int) -> tuple[Formula, ...]:
        """Return the conductivity along each of the material's axes."""
        return tuple(self._k * (1 if isinstance(self.given["conductivity"], tuple) else dim))

    def conductivity(self, dim: int) -> Matrix:
        """Return the tensor in the body's axes."""
        return self.axes.turn(self.principal(dim))

    def check(self, setting: Setting) -> None:
        """Count the conductivities."""
        self.axes.check(setting)
        if (count := len(self.principal(dim := setting.dim))) != dim:
            raise InputError(
                f"a conductivity in {dim}-D is one number or {dim}, got {count}", "conductivity"
            )

    def terms(self, setting: Setting) -> Iterator[Term]:
        """Yield the conducted heat. The stored heat depends on the expansion too."""
        if self.is_turned:
            k = self.conductivity(setting.dim)
            yield Term("conduction", turned, [k[i][j] for i, j in upper(setting.dim)])
        else:
            yield Term("conduction", along_axes, self.principal(setting.dim))
