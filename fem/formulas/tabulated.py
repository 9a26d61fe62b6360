"""A function in a formula that is known by its values on a grid, as a random process is.

Each value has a name of its own, such as ``flux[3]``, and so is a parameter like any other. Between
the knots it is a quintic spline, and beyond them it keeps its last value.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem.formulas.formula import Formula, Values
from meshes.simplex import Floats, Indices
from oed.arrays import compiled

PLACES = "\0places"
"""Among values, this key holds the coordinates for functions of position."""

_DEGREE = 5


@dataclass(frozen=True)
class KnotGrid:
    """Even knots along each of the variables `over`. The last one's vary fastest.

    Attributes
    ----------
    spans
        For each variable: its first knot, its last, and how many there are.
    is_log
        Whether it is the logarithm that is interpolated.
    typical
        A value that may stand for the function in planning steps and meshes. It is not zero.
    """

    name: str
    over: tuple[str, ...]
    spans: tuple[tuple[float, float, int], ...]
    is_log: bool = False
    typical: float = 1.0

    @functools.cached_property
    def axes(self) -> list[Floats]:
        """The knots."""
        return [np.linspace(*span) for span in self.spans]

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the values."""
        return tuple(f"{self.name}[{k}]" for k in range(math.prod(map(len, self.axes))))

    @property
    def spacing(self) -> float:
        """The least distance between two knots."""
        return min(float(axis[1] - axis[0]) for axis in self.axes)

    def formula(self) -> Tabulated:
        """Return the function. One of position is its mean, unless the values have `PLACES`."""
        variables = () if self.over[0] in "xyz" else tuple(map(Formula, self.over))
        return Tabulated(f"{self.name}()", variables, self.name, self)

    def interpolate(self, table: Floats, *places: Any) -> Floats:
        """Return the values at `places`, which broadcast against all but the table's last axis."""
        coefficients = (np.log(table) if self.is_log else table).reshape(-1, *map(len, self.axes))
        for span in self.spans:
            coefficients = np.tensordot(coefficients, _spline(span)[1], (1, 1))
        points = np.stack(np.broadcast_arrays(*places)).astype(float)
        weights, knots = _stencils(self.spans, points.tobytes())
        numbers = (
            np.arange(math.prod(one)).reshape(one) for one in (table.shape[:-1], points.shape[1:])
        )
        rows, columns = (np.array(one, order="C") for one in np.broadcast_arrays(*numbers))
        result, flat = np.empty(rows.shape), coefficients.reshape(len(coefficients), -1)
        _add_up(
            np.ascontiguousarray(flat),
            weights,
            knots,
            rows.ravel(),
            columns.ravel(),
            result.reshape(-1),
        )
        return np.exp(result) if self.is_log else result


@dataclass(frozen=True)
class Tabulated(Formula):
    """The function on `grid`, of its operands. Its values have names, unless they are `numbers`."""

    grid: KnotGrid = field(default=KnotGrid("", (), ()), repr=False)
    numbers: tuple[float, ...] = field(default=(), repr=False)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """Those of its operands and of its values."""
        own = () if self.numbers else self.grid.columns
        return frozenset(own).union(*(operand.names for operand in self.operands))

    def __str__(self) -> str:
        return self.grid.name

    def substitute(self, values: Mapping[str, float | Formula]) -> Formula:
        """Return it with other operands, or with numbers for all of its values."""
        numbers: Any = self.numbers
        if not numbers and self.grid.columns[0] in values:
            numbers = tuple(values[name] for name in self.grid.columns)
        if len(set(numbers)) == 1:
            return Formula(float(numbers[0]))
        operands = tuple(one.substitute(values) for one in self.operands)
        other = replace(self, operands=operands, numbers=numbers)
        return other if other.names else Formula(float(other({})))

    def _evaluate(self, values: Values) -> Any:
        table = np.array(self.numbers or [values[name] for name in self.grid.columns], float)
        if not (self.operands or PLACES in values):
            return table.mean(axis=0)
        places = [one(values) for one in self.operands] or map(values[PLACES].get, self.grid.over)
        return self.grid.interpolate(np.moveaxis(table, 0, -1), *places)


def find_grids(formula: Formula) -> Iterator[KnotGrid]:
    """Yield those of the functions in it whose values have names."""
    if isinstance(formula, Tabulated) and not formula.numbers:
        yield formula.grid
    for operand in formula.operands:
        yield from find_grids(operand)


def spatial(formula: Formula) -> list[KnotGrid]:
    """Return the grids of its functions of position."""
    return [grid for grid in find_grids(formula) if grid.over[0] in "xyz"]


def typical(formula: Formula) -> Formula:
    """Return it with each such function at its typical value."""
    grids = set(find_grids(formula))
    return formula.substitute({name: one.typical for one in grids for name in one.columns})


@functools.lru_cache(maxsize=16)
def _spline(span: tuple[float, float, int]) -> tuple[Floats, Floats, int]:
    """Return an axis's B-splines: knots, coefficients by the values, and order."""
    from scipy import interpolate

    degree = _DEGREE if span[2] > _DEGREE else 3
    spline = interpolate.make_interp_spline(np.linspace(*span), np.eye(span[2]), degree)
    matrix = np.where(abs(spline.c) > 1e-20, spline.c, 0.0)  # Subnormal numbers are slow.
    return spline.t, matrix, degree + 1


@functools.lru_cache(maxsize=8)
def _stencils(spans: tuple[tuple[float, float, int], ...], places: bytes) -> tuple[Floats, Indices]:
    """Return for each point the values and the numbers of the B-splines that are not zero there."""
    points = np.frombuffer(places).reshape(len(spans), -1)
    weights, numbers = np.ones((points.shape[1], 1)), np.zeros((points.shape[1], 1), np.int64)
    for span, along in zip(spans, points, strict=True):
        (knots, _, order), along = _spline(span), along.clip(*span[:2])
        first = knots.searchsorted(along, "right").clip(order, span[2]) - order
        _write_splines(knots, along, first, own := np.empty((len(along), order)))
        shape = len(along), order * weights.shape[1]
        weights = (weights[..., None] * own[:, None]).reshape(shape)
        numbers = ((span[2] * numbers + first[:, None])[..., None] + np.arange(order)).reshape(
            shape
        )
    return weights, numbers


@compiled
def _write_splines(knots: Floats, points: Floats, first: Indices, out: Floats) -> None:
    """Apply the recurrence of Cox and de Boor. SciPy's takes as long as a Newton step."""
    for point in range(len(points)):
        x, last = points[point], first[point] + out.shape[1] - 1
        out[point, 0] = 1.0
        for degree in range(1, out.shape[1]):
            carried = 0.0
            for k in range(degree):
                low, high = knots[last + k + 1 - degree], knots[last + k + 1]
                share = out[point, k] / (high - low)
                out[point, k], carried = carried + (high - x) * share, (x - low) * share
            out[point, degree] = carried


@compiled
def _add_up(
    coefficients: Floats,
    weights: Floats,
    knots: Indices,
    rows: Indices,
    points: Indices,
    out: Floats,
) -> None:
    for entry in range(len(out)):
        total, row, point = 0.0, rows[entry], points[entry]
        for k in range(weights.shape[1]):
            total += weights[point, k] * coefficients[row, np.uint64(knots[point, k])]
        out[entry] = total
