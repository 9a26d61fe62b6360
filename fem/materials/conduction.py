"""Fourier's law, with a heat capacity."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from fem.formulas import Formula
from fem.keys import POSITIVE, TEMPERATURE, Form, declare
from fem.materials.law import HEAT, REFERENCE, Calculus, Law, Setting, Term, entries, storage
from fem.materials.tensors import ORIENTATION, Axes, Matrix, bilinear, upper
from oed.errors import InputError

_IN_T: dict[str, Any] = {"varies": (TEMPERATURE,), "is_required": True}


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
        Per unit volume.
    """

    role = HEAT
    keys = (
        declare("density", "kg/m^3", POSITIVE, is_required=True),
        declare("heat_capacity", "J/(kg K)", POSITIVE, **_IN_T),
        declare("conductivity", "W/(m K)", POSITIVE, Form.NUMBERS, **_IN_T),
        REFERENCE,
        ORIENTATION,
    )
    marks = ("heat_capacity", "conductivity")

    def __init__(self, given: Mapping[str, Any]) -> None:
        super().__init__(given)
        self.capacity = given["density"] * given["heat_capacity"]
        self._k = entries(given["conductivity"])
        self.axes = Axes(given.get("orientation") if len(set(self._k)) > 1 else None)
        self.is_turned = self.axes.is_turned
        self.is_linear = all(TEMPERATURE not in one.names for one in (self.capacity, *self._k))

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
        """Yield the stored heat and the conducted heat."""
        yield Term("capacity", storage, [self.capacity])
        if self.is_turned:
            k = self.conductivity(setting.dim)
            yield Term("conduction", turned, [k[i][j] for i, j in upper(setting.dim)])
        else:
            yield Term("conduction", along_axes, self.principal(setting.dim))
