"""One mesh for all shapes of a script: its nodes are polynomials in the script's constants."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from meshes.locating import find_cells, place
from meshes.mesh import Mesh, linearized, rounding
from meshes.simplex import Floats, Indices, basis

Constants = Mapping[str, float]

#: A node of a finer mesh lies this near to the coarse one, relative to its size.
_ON = 1e-9
_BATCH = 2**13


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Products of Chebyshev polynomials up to a total `degree`, less their values at `origin`.

    Attributes
    ----------
    origin, low, high : (names,)
    """

    names: tuple[str, ...]
    origin: Floats
    low: Floats
    high: Floats
    degree: int

    @property
    def powers(self) -> Indices:
        """The degree of each in each name: (terms, names)."""
        count = len(self.names)
        picks = list(combinations_with_replacement(range(count + 1), self.degree))[:-1]
        return np.array([np.bincount(pick, minlength=count + 1)[:count] for pick in picks])

    def __call__(self, constants: Constants) -> Floats:
        """Return their values: (terms,)."""
        rows = np.array([[constants[name] for name in self.names], self.origin])
        local = (2 * rows - self.low - self.high) / (self.high - self.low)
        table = np.polynomial.chebyshev.chebvander(local, self.degree)
        here, there = table[:, np.arange(len(self.names)), self.powers].prod(axis=-1)
        return np.asarray(here - there)


@dataclass(frozen=True, eq=False)
class Morph:
    """Moves the nodes of `mesh` by the sum of `fields`, each times one of the `polynomials`.

    Attributes
    ----------
    fields : (terms, points, dim)
    drawn
        The constants at which it was compared with the drawing, the most extreme first.
    error
        By how much it misses the drawing there, relative to the thinnest cell.
    """

    mesh: Mesh
    polynomials: Polynomials
    fields: Floats
    drawn: tuple[Constants, ...]
    error: float

    def follow(self, mesh: Mesh) -> Callable[[Constants], Mesh]:
        """Return what moves a mesh of the same body, such as a finer one."""
        fields = self.fields if mesh.points is self.mesh.points else self._at(mesh.points)

        def move(constants: Constants) -> Mesh:
            moves = np.tensordot(self.polynomials(constants), fields, 1)
            return replace(mesh, points=mesh.points + moves)

        return move

    def _at(self, points: Floats) -> Floats:
        """Interpolate the fields."""
        mesh, fields = self.mesh, np.empty((len(self.fields), *points.shape))
        hits = find_cells(linearized(mesh), points, _ON * mesh.size + 10 * rounding(mesh))
        cells, where = place(mesh, hits, points)
        for rows in np.array_split(np.arange(len(points)), 1 + len(points) // _BATCH):
            values, nodes = basis(mesh.degree, where[rows])[:, None], mesh.cells[cells[rows]]
            fields[:, rows] = [(values @ field[nodes])[:, 0] for field in self.fields]
        return fields


def spread_out(rows: Floats, most: int) -> Indices:
    """Choose distinct rows by farthest-point sampling, which starts from the middle."""
    scaled = (rows - rows.min(axis=0)) / np.ptp(rows, axis=0).clip(np.finfo(float).tiny)
    chosen, distances = list[int](), np.square(scaled - scaled.max(axis=0) / 2).sum(axis=1)
    while len(chosen) < most and distances.max() > 1e-12:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.square(scaled - scaled[chosen[-1]]).sum(axis=1))
    return np.array(chosen, dtype=np.int64)
