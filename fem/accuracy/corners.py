"""Corners of a specimen: where gradients are unbounded, and where no gauge can be bonded."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from fem.checks import assign_materials
from fem.keys import AXES, TEMPERATURE
from fem.materials.law import HEAT, MOTION
from fem.specimen import Boundary, Specimen
from meshes import Mesh
from meshes.simplex import Floats, Indices, distinct_rows, find_rows, number_rows

#: Degrees past a critical angle from which a gradient is unbounded beyond doubt.
_BEYOND_DOUBT = 0.5

#: Degrees past a straight and a right angle from which that also slows convergence elsewhere.
_STRONG = 30.0, 10.0

#: Gauges keep this share of the specimen's size from a corner, but of its thickness at most a
#: tenth. A faceted curve has a vertex every few per cent, so there a tenth of that will do.
_CLEARANCE = 0.01

#: A point this near to a corner, relative to the specimen's size, is on it.
_ON = 1e-4


class Corners:
    """The corners (2-D) or edges (3-D) of one mesh, as rows of vertices.

    Attributes
    ----------
    strong
        The singular ones, towards which meshes are graded.
    inner
        Those of them that lie inside the body.
    sharp
        The singular ones, and all others that the eye would see.
    """

    def __init__(self, specimen: Specimen, mesh: Mesh) -> None:
        self._mesh = mesh
        ridges, angles = mesh.ridges()
        if specimen.is_axisymmetric:  # A face that meets the axis squarely is smooth there.
            is_smooth = (mesh.points[ridges[:, 0], 0] < _ON * mesh.size) & (abs(angles - 90) < 1)
            ridges, angles = ridges[~is_smooth], angles[~is_smooth]

        def ends(some: Iterable[Boundary]) -> np.ndarray:
            """Tell for each ridge whether the union of these groups ends there."""
            return find_rows(_rim(mesh, [one.group for one in some]), ridges) >= 0

        boundaries = specimen.boundaries
        changes = ends(one for one in boundaries if TEMPERATURE in one.holds)
        for boundary in boundaries:
            changes |= ends([boundary] if boundary.is_loaded else [])
        supports = boundaries if specimen.deforms else ()
        for axis in AXES:
            changes |= ends(one for one in supports if axis in one.holds)
        # Across a turned material's axes, any held face ends as a clamp does.
        turned = {role for m in specimen.materials for role, law in m.laws.items() if law.is_turned}
        clamps = [one for one in supports if len(one.holds & {*AXES}) > (MOTION not in turned)]
        clamps += [one for one in boundaries if TEMPERATURE in one.holds and HEAT in turned]
        clamp_ends = ends(clamps) & (angles > 60)

        def singular(straight: float, right: float) -> np.ndarray:
            """Re-entrant corners, obtuse ends of a condition, and the ends of a clamp."""
            return (angles > 180 + straight) | (changes & (angles > 90 + right)) | clamp_ends

        inner, junctions = _inner_corners(specimen, mesh, ridges)
        self.strong, self.inner = np.vstack([ridges[singular(*_STRONG)], inner]), inner
        self._unbounded = np.vstack([ridges[singular(*[_BEYOND_DOUBT] * 2)], inner, junctions])
        self.sharp = np.vstack([ridges[abs(angles - 180) > _STRONG[0]], self.strong, junctions])
        # Where a plane of symmetry cuts a solid squarely, the whole part has no edge.
        rollers = (one for one in boundaries if len(one.holds & {*AXES}) == 1)
        mirrors = (one for one in rollers if not one.conditions.applied)
        is_cut = (abs(angles - 90) < _BEYOND_DOUBT) & ends(mirrors) & (mesh.dim == 3)
        self._visible = self.sharp[find_rows(ridges[is_cut], self.sharp) < 0]
        self._kinks = ridges[(abs(angles - 180) > _BEYOND_DOUBT) & ~is_cut]
        is_end = np.any([ends([]), *(ends([one]) for one in boundaries)], axis=0)
        self._landmarks = np.vstack([self._visible, ridges[is_end & ~is_cut]])
        self._lines: dict[int, Mesh] = {}

    def is_singular(self, point: Floats) -> bool:
        """Tell whether the strain at a point has no limit as the mesh is refined."""
        return self._distance(self._unbounded, point) < _ON * self._mesh.size

    def any_singular(self, points: Floats) -> bool:
        """Tell the same for any of many points."""
        from scipy.spatial import KDTree

        if not len(self._unbounded):
            return False
        lines, reach = self._mesh.points[self._unbounded], _ON * self._mesh.size
        # Only what lies near a ridge's chord can be on it.
        radii = 0.6 * np.linalg.norm(lines[:, 0] - lines[:, -1], axis=1) + reach
        nearby = KDTree(points).query_ball_point(lines.mean(1), radii)
        for ends, near in zip(lines, nearby, strict=True):
            along, offsets = ends[-1] - ends[0], points[near] - ends[0]
            gaps = offsets - np.outer(offsets @ along / (along @ along or 1.0), along)
            if near and self.is_singular(points[near][np.square(gaps).sum(axis=1).argmin()]):
                return True
        return False

    def distance(self, point: Floats) -> float:
        """Return how far a point is from the nearest corner, or end of a condition."""
        return self._distance(self._landmarks, point)

    def clearance(self, point: Floats) -> float:
        """Return a point's distance from the corners, over the least at which a gauge can lie."""
        extent = np.ptp(self._mesh.points, axis=0)
        clearance = min(_CLEARANCE * extent.max(), extent.min() / 10)
        sharp, bent = (self._distance(ridges, point) for ridges in (self._visible, self._kinks))
        return float(min(sharp, 10 * bent) / clearance)

    def _distance(self, ridges: Indices, point: Floats) -> float:
        if self._mesh.dim == 2 or not len(ridges):
            gaps = np.linalg.norm(self._mesh.points[ridges[:, 0]] - point, axis=1)
            return float(gaps.min(initial=np.inf))
        if id(ridges) not in self._lines:
            self._lines[id(ridges)] = self._mesh.restrict(ridges)
        return float(np.linalg.norm(self._lines[id(ridges)].closest(point)[2] - point))


def _rim(mesh: Mesh, groups: Iterable[str]) -> Indices:
    """Return where the union of some groups of facets ends."""
    facets = [mesh.groups[name] for name in groups if mesh.groups[name].shape[1] == mesh.dim]
    union = np.sort(np.vstack([mesh.boundary[:0], *facets]))
    sides = sides_of(distinct_rows(union))
    first, numbers = number_rows(sides)
    return sides[first[np.bincount(numbers) == 1]]


def sides_of(facets: Indices) -> Indices:
    """Return the ridges of each facet."""
    size = facets.shape[1] - 1
    return facets[:, list(combinations(range(size + 1), size))].reshape(-1, size)


def _inner_corners(specimen: Specimen, mesh: Mesh, outer: Indices) -> tuple[Indices, Indices]:
    """Return the singular corners inside the body, and where materials meet on its boundary.

    The first are the ends of foil heaters and contacts, and the corners of any material: where
    three meet, none need be re-entrant.
    """
    heated = (
        b.group for b in specimen.boundaries if b.conditions.heaters or TEMPERATURE in b.holds
    )
    groups = [*heated, *(interface.group for interface in specimen.interfaces)]
    inner, seams = [outer[:0], *(_rim(mesh, [name]) for name in groups)], outer[:0]
    materials, numbers = assign_materials(specimen, mesh)
    if len(materials) > 1:
        for number in np.unique(numbers):
            part = Mesh(mesh.points, mesh.cells[numbers == number], mesh.dim, mesh.degree)
            ridges, angles = part.ridges()
            inner.append(ridges[abs(angles - 180) > _STRONG[0]])
        pairs, facets = mesh.neighbours()
        seams = sides_of(facets[np.ptp(numbers[pairs], axis=1) > 0])
    found = distinct_rows(np.vstack(inner))
    return found[find_rows(sides_of(mesh.boundary), found) < 0], outer[find_rows(seams, outer) >= 0]
