"""A geometry: its family of meshes, and questions about where things are."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from meshes.errors import GeometryError
from meshes.geometry import Plane
from meshes.mesh import Mesh, rounding
from meshes.reader import read_geometry
from meshes.simplex import Floats, Indices, basis, components, lattice
from meshes.sources import source_files
from meshes.subdivide import subdivide

TOLERANCE = 2e-5
"""A point this near to the body, relative to its size, counts as on the boundary."""

COARSEST = 0.25
_CHORDS = 64  # per coarse edge, to measure its length

Names = str | Sequence[str]


class Shape:
    """The body in a geometry file. Its answers do not depend on any mesh size.

    Parameters
    ----------
    scale, parameters
        Multiplies the coordinates, and sets constants of a script.
    edit
        Applied to the mesh as it was read, to add groups of its own.
    planes, variants
        As in `read_geometry`. All answers are for the shape of `parameters`.

    Attributes
    ----------
    files
        The geometry file, and the files that it includes or merges.
    geometry
        What was read, with the reader's notes and warnings.
    coarse
        The mesh that all others subdivide.
    dim
        2 or 3.
    bounds : (2, dim)
        The lowest and the highest coordinates.
    size
        The longest side of the bounding box. Mesh sizes ``h`` are relative to it.
    coarsest
        The ``h`` of the coarse mesh: 1/4, or a smaller power of two for a user's fine mesh.
    boundaries
        The names of the groups of edges (2-D) or surfaces (3-D).
    """

    def __init__(
        self,
        path: Path | str,
        scale: float = 1.0,
        parameters: Mapping[str, float] | None = None,
        edit: Callable[[Mesh], Mesh] = lambda mesh: mesh,
        planes: tuple[Plane, ...] = (),
        variants: Sequence[Mapping[str, float]] = (),
    ) -> None:
        self.files = source_files(path)
        self.geometry = read_geometry(self.files[0], scale, parameters, planes, variants)
        self.coarse = coarse = edit(self.geometry.mesh)
        self.dim = coarse.dim
        self.boundaries = tuple(n for n, f in coarse.groups.items() if f.shape[1] == self.dim)
        # Far from the origin, the digits that tell the body's own points apart must stay.
        reach = np.abs(coarse.points).max()
        self._decimals = min(
            12 - math.ceil(math.log10(min(reach, 2 * coarse.size))),
            15 - math.ceil(math.log10(reach)),
        )
        self._surfaces: dict[tuple[str, ...], Mesh] = {}
        self._paths: dict[tuple[str, ...], tuple[Mesh, Floats]] = {}
        self.bounds = self.extent(())
        self.size = float(np.ptp(self.bounds, axis=0).max())
        self.coarsest = COARSEST
        if not self.geometry.is_drawn:
            widest = np.ptp(coarse.points[coarse.vertices], axis=1).max() / self.size
            self.coarsest = min(COARSEST, 2.0 ** round(math.log2(widest)))

    @cached_property
    def is_curved(self) -> bool:
        """Whether quadratic cells miss its boundary, so that only smaller ones come closer."""
        meshes = [self.coarse]
        if morph := self.geometry.morph:
            meshes += map(morph.follow(morph.mesh), morph.drawn[:2])
        return any(len(self.curved_sizes(one.boundary, one)) for one in meshes)

    def curved_sizes(self, facets: Indices, whole: Mesh | None = None) -> Floats:
        """Return the sizes of those `facets`, by default of `coarse`, that are not quadratic."""
        if (whole := whole or self.coarse).degree <= 2 or not len(facets):
            return np.empty(0)
        mesh = whole.restrict(facets)
        nodes = mesh.points[mesh.cells]
        quadratic = basis(2, mesh.lattice / mesh.degree) @ mesh.sample(lattice(mesh.dim, 2) / 2)
        is_curved = np.abs(quadratic - nodes).max(axis=(1, 2)) > 1e-8 * self.size + rounding(mesh)
        return np.ptp(nodes[is_curved], axis=1).max(axis=1)

    @cached_property
    def bodies(self) -> list[Indices]:
        """The cells of each part that hangs together by whole facets."""
        labels = components(len(self.coarse.cells), self.coarse.neighbours()[0].T)
        order = np.argsort(labels, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)

    def parts(self, h: float) -> int:
        """Return into how many parts an edge of the coarse mesh is cut at mesh size `h`."""
        return max(1, math.ceil(self.coarsest / h - 1e-6))

    def mesh(self, h: float, singular: Iterable[int] = ()) -> Mesh:
        """Return the mesh of size `h`, graded towards the `singular` vertices of `coarse`."""
        return subdivide(self.coarse, self.parts(h), singular)

    def contains(self, point: ArrayLike) -> bool:
        """Tell whether a point is in the body or on its boundary."""
        return bool(np.array_equal(self.nearest(point), point))

    def nearest(self, point: ArrayLike, groups: Names = ()) -> Floats:
        """Return the nearest point of the named boundaries, or of the body if none is named."""
        target = np.asarray(point, dtype=float)
        if target.shape != (self.dim,) or not np.isfinite(target).all():
            raise GeometryError(
                f"the specimen is {self.dim}-D, so a point is {self.dim} finite numbers; "
                f"got {target.tolist()}"
            )
        # From very far away all points of the body are equally near, to rounding.
        clipped = target.clip(self.bounds[0] - 1e3 * self.size, self.bounds[1] + 1e3 * self.size)
        found = (self._surface(groups).closest if groups else self.coarse.locate)(clipped)[2]
        if not groups and math.dist(found, target) <= TOLERANCE * self.size:
            return target
        return self._tidy(found)

    def extent(self, groups: Names) -> Floats:
        """Return the lowest and highest coordinates of the named boundaries: (2, dim)."""
        surface = self._surface(groups)
        count = 1 if surface.degree == 1 else 24
        points = surface.sample(lattice(surface.dim, count) / count).reshape(-1, self.dim)
        return self._tidy(np.array([points.min(axis=0), points.max(axis=0)]))

    def along(self, groups: Names, fraction: float) -> Floats:
        """Return the point at a fraction of the length of the named boundaries (2-D only).

        The path starts at a free end of the boundary named first, the one of lowest x and then
        y if there is a choice. Where it cannot go on, it jumps to the next piece.
        """
        if self.dim != 2:
            raise GeometryError("a position along a boundary exists in 2-D only")
        if not 0 <= fraction <= 1:
            raise GeometryError(f"a fraction of a boundary lies in [0, 1], got {fraction:g}")
        names = _as_tuple(groups)
        if names not in self._paths:
            path = self.coarse.restrict(_chain(self._facets(names), self.coarse.points))
            steps = np.linspace(0, 1, _CHORDS + 1)
            chords = np.diff(path.sample(np.column_stack([1 - steps, steps])), axis=1)
            self._paths[names] = path, np.append(0, np.cumsum(np.linalg.norm(chords, axis=-1)))
        path, lengths = self._paths[names]
        place = np.interp(fraction * lengths[-1], lengths, np.arange(len(lengths))) / _CHORDS
        edge = min(int(place), len(path.cells) - 1)
        where = np.array([1 - (place - edge), place - edge])
        return self._tidy(basis(path.degree, where) @ path.points[path.cells[edge]])

    def _surface(self, groups: Names) -> Mesh:
        names = _as_tuple(groups)
        if names not in self._surfaces:
            self._surfaces[names] = self.coarse.restrict(np.concatenate(self._facets(names)))
        return self._surfaces[names]

    def _facets(self, names: tuple[str, ...]) -> list[Indices]:
        """Return the facets of each group, or of the whole boundary if none is named."""
        for name in names:
            if name not in self.boundaries:
                raise GeometryError(
                    f"{self.files[0].name} has no boundary named {name!r}; "
                    f"it has: {', '.join(self.boundaries) or 'none'}"
                )
        return [self.coarse.groups[name] for name in names] or [self.coarse.boundary]

    def _tidy(self, points: Floats) -> Floats:
        """Round away the noise that would turn a coordinate 1 into 0.9999999999999997."""
        return np.round(points, self._decimals) + 0.0


def _as_tuple(groups: Names) -> tuple[str, ...]:
    return (groups,) if isinstance(groups, str) else tuple(groups)


def _chain(groups: Sequence[Indices], points: Floats) -> Indices:
    """Order and orient edges so that each starts where the last one ended, wherever one can."""
    neighbours: dict[int, set[int]] = {}
    priority: dict[int, tuple[float, ...]] = {}
    for rank, edges in enumerate(groups):
        for start, end in [*edges.tolist(), *edges[:, ::-1].tolist()]:
            neighbours.setdefault(start, set()).add(end)
            priority.setdefault(start, (rank, *points[start]))
    path = []
    while open_ends := [vertex for vertex, others in neighbours.items() if others]:
        start = min(open_ends, key=lambda v: (len(neighbours[v]) != 1, priority[v]))
        while neighbours[start]:
            end = min(neighbours[start], key=priority.__getitem__)
            neighbours[start].remove(end)
            neighbours[end].remove(start)
            path.append((start, end))
            start = end
    return np.array(path)
