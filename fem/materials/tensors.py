"""Tensors of formulas, and their turn from a material's axes to the body's.

Symmetric tensors are in Voigt's order, xx, yy, zz, yz, xz, xy, and strains have engineering shears.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any

from fem.formulas import Formula
from fem.keys import Form, Rule, declare
from fem.materials.law import Setting
from oed.errors import InputError

Vector = Sequence[Formula]
Matrix = Sequence[Vector]

ZERO, ONE = Formula(0.0), Formula(1.0)
VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))

ORIENTATION = declare(
    "orientation",
    "degree",
    form=Form.ORIENTATION,
    meaning="The angle about z from x to axis 1; or in 3-D, axes 1 and 2 as vectors.",
)
declare(
    "axes_sine",
    rule=Rule("two vectors with a sine above 0 between them", lambda x: x > 1e-6),
    shown=ORIENTATION.name,
)


def components(dim: int) -> tuple[int, ...]:
    """Return the places in `VOIGT` of a body's strains. In 2-D, zz is the hoop strain."""
    return (0, 1, 2, 5) if dim == 2 else tuple(range(6))


def upper(count: int) -> list[tuple[int, ...]]:
    """Return the places in a symmetric matrix that determine it."""
    return list(combinations_with_replacement(range(count), 2))


def bilinear(left: Sequence[Any], right: Sequence[Any], matrix: Sequence[Any]) -> Any:
    """Return ``left @ matrix @ right`` for the `upper` entries of a symmetric matrix."""
    return sum(
        entry * (left[i] * right[j] + left[j] * right[i] if i != j else left[i] * right[i])
        for entry, (i, j) in zip(matrix, upper(len(left)), strict=True)
    )


def dot(left: Iterable[Formula], right: Iterable[Formula]) -> Formula:
    """Return the scalar product."""
    return sum((a * b for a, b in zip(left, right, strict=True) if a and b), ZERO)


def diagonal(values: Vector) -> Matrix:
    """Return the matrix with this diagonal."""
    return [[one if i == j else ZERO for j in range(len(values))] for i, one in enumerate(values)]


class Axes:
    """A material's axes, from an angle about z or from two vectors.

    Attributes
    ----------
    is_turned
        Whether they may differ from the body's.
    """

    def __init__(self, orientation: Formula | Matrix | None) -> None:
        self.is_turned, self._sine = bool(orientation), None
        if isinstance(orientation, Formula | None):
            angle = Formula.apply("radians", orientation or ZERO)
            c, s = (_exact(Formula.apply(name, angle)) for name in ("cos", "sin"))
            columns: Matrix = [[c, s, ZERO], [0 - s, c, ZERO], [ZERO, ZERO, ONE]]
        else:
            if [len(v) if isinstance(v, tuple) else 0 for v in orientation] != [3, 3]:
                raise InputError(
                    "expected an angle in degrees, or axes 1 and 2 as [[1, 1, 0], [-1, 1, 0]]",
                    key=ORIENTATION.name,
                )
            first, second = map(_unit, orientation)
            normal = _cross(first, second)
            self._sine, third = _length(normal), _unit(normal)
            columns = [first, _cross(third, first), third]
        self._rotation = list(zip(*columns, strict=True))

    def quantities(self) -> Iterator[tuple[str, Formula]]:
        """Yield what must keep a rule, if anything."""
        if self._sine is not None:
            yield "axes_sine", self._sine

    def check(self, setting: Setting) -> None:
        """Refuse vectors in a plane."""
        if self._sine is not None and setting.dim == 2:
            raise InputError("in 2-D, give the orientation as an angle", key=ORIENTATION.name)

    def turn(self, principal: Vector) -> Matrix:
        """Return the tensor of second order with these two or three principal values."""
        count = len(principal)
        return _congruent([row[:count] for row in self._rotation[:count]], diagonal(principal))

    def turn_stress(self, stress: Vector) -> Vector:
        """Return a stress in the body's axes."""
        return [dot(row, stress) for row in self._bond()]

    def turn_stiffness(self, stiffness: Matrix) -> Matrix:
        """Return a stiffness in the body's axes."""
        return _congruent(self._bond(), stiffness)

    def _bond(self) -> Matrix:
        """Return the matrix that turns stresses (Bond, 1943)."""
        r = self._rotation
        return [
            [r[i][m] * r[j][n] + (r[i][n] * r[j][m] if m != n else ZERO) for m, n in VOIGT]
            for i, j in VOIGT
        ]


def _congruent(turn: Matrix, matrix: Matrix) -> Matrix:
    halves = [[dot(row, column) for column in matrix] for row in turn]
    return [[dot(half, row) for row in turn] for half in halves]


def _exact(cosine: Formula) -> Formula:
    return cosine if cosine.names or abs(cosine({})) > 1e-15 else ZERO


def _cross(a: Vector, b: Vector) -> Vector:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]


def _length(vector: Vector) -> Formula:
    return Formula.apply("sqrt", dot(vector, vector))


def _unit(vector: Vector) -> Vector:
    length = _length(vector)
    return [entry / length for entry in vector]
