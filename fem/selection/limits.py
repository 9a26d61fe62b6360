"""The surface on which a comparison's two sides are equal, and the drawn face that it means."""

from __future__ import annotations

from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem.formulas import Formula
from fem.formulas.ranges import RangeSurvey
from fem.keys import AXES
from fem.selection.terms import Sides
from meshes import Mesh
from meshes.geometry import Plane
from meshes.groups import faces_among
from meshes.mesh import cell_heights, rounding
from meshes.simplex import Floats, Indices, distinct_rows, find_rows, label_connected
from oed.errors import InputError

#: A surface may stand for a drawn face within the first share of the specimen's size, and within
#: the second of the depth of the cells between them.
REACH, LOCAL_REACH = 1e-4, 0.1

#: Lengths are equal within this share of the cells' depth. A mesh file also rounds each
#: coordinate by as much.
_EQUAL = 1e-6

#: A face lies along a surface if its distance from it changes by less than this slope.
_PARALLEL = 0.02

#: Their normals must also be within 60 degrees: a cylinder's end has its corners on the mantle.
_ALIGNED = 0.5

#: A number with fewer digits is taken to be meant exactly.
_ROUNDED_DIGITS = 3


@dataclass(frozen=True, eq=False)
class BoundingSurface:
    """A surface, which may have been moved onto a drawn face.

    Attributes
    ----------
    origin, size
        A point of the specimen, and its longest side.
    tolerance
        A point this near is on it.
    shift : (1 + dim,)
        How far it was moved: an affine function of the position from `origin`.
    """

    sides: Sides
    origin: Floats
    size: float
    tolerance: float
    shift: Floats

    @classmethod
    def stated(cls, sides: Sides, mesh: Mesh) -> BoundingSurface:
        """Return the surface as it is written."""
        tolerance = 1e-10 * mesh.size + rounding(mesh)
        return cls(sides, mesh.points[0], mesh.size, tolerance, np.zeros(mesh.dim + 1))

    def __str__(self) -> str:
        left, right = self.sides
        return f"{left} = {right if right.names else format(right.head, '.12g')}"

    @cached_property
    def excess(self) -> Formula:
        """The first side minus the second."""
        return Formula("-", self.sides)

    @cached_property
    def is_plane(self) -> bool:
        """Whether it is one plane."""
        corners = self.size * np.vstack([np.eye(len(self.origin)), -np.eye(len(self.origin))])
        return bool(
            np.all(RangeSurvey(_named(self.origin + 4 * corners), AXES)(self.excess).is_affine)
        )

    @cached_property
    def plane(self) -> Plane:
        """Its point and its normal, if it is a plane."""
        normal = self.gradients(self.origin) / np.linalg.norm(self.gradients(self.origin))
        return *(self.origin - self.distances(self.origin) * normal).tolist(), *normal.tolist()

    def distances(self, points: Floats) -> Floats:
        """Return the signed distance of each point, which is exact near the surface."""
        slopes = np.linalg.norm(self.gradients(points), axis=-1).clip(1e-100)
        shift = self.shift[0] + (points - self.origin) @ self.shift[1:]
        return self._excess_at(points) / slopes - shift

    def gradients(self, points: Floats) -> Floats:
        """Return the gradient of the excess at each point."""
        at = self.origin if self.is_plane else points
        step = self.size if self.is_plane else 1e-7 * self.size + 1e-11 * np.abs(self.origin).max()
        steps = step * np.eye(len(self.origin))
        changes = [self._excess_at(at + one) - self._excess_at(at - one) for one in steps]
        return np.broadcast_to(np.stack(changes, axis=-1) / (2 * step), points.shape)

    def is_along(self, corners: Floats) -> np.ndarray:
        """Tell for each face, given by its corners, whether it faces the way the surface does."""
        normals = self.gradients(corners)
        normals = normals / np.linalg.norm(normals, axis=-1, keepdims=True).clip(1e-100)
        tangents = np.linalg.qr(np.diff(corners, axis=1).swapaxes(1, 2))[0]
        return np.linalg.norm(normals @ tangents, axis=2).min(axis=1) ** 2 < 1 - _ALIGNED**2

    def _excess_at(self, points: Floats) -> Floats:
        excess = np.nan_to_num(self.excess(_named(points)), nan=1e100, posinf=1e100, neginf=-1e100)
        return np.broadcast_to(excess, points.shape[:-1])


class Face(NamedTuple):
    """The drawn face that a surface may stand for.

    Attributes
    ----------
    limit
        The surface, moved onto the face.
    offset
        The face's signed distance from the surface as it is written, where that is largest.
    depth
        Of the cells on the face.
    is_exact, is_rounded
        Whether the two are equal, and whether they agree in all the digits that are written.
    is_outside, is_inner
        Whether the written surface lies off the body there, and whether the face lies within it.
    rival
        The offset of another face that is nearly as close, and is left out.
    """

    limit: BoundingSurface
    facets: Indices
    offset: float
    depth: float
    is_exact: bool
    is_rounded: bool
    is_outside: bool
    is_inner: bool
    rival: float | None


def find_face(mesh: Mesh, limit: BoundingSurface, drawn: Indices) -> Face | None:
    """Return the nearest face within reach of a surface, if there is one.

    `drawn` holds the facets of the boundary, of groups and between regions. Any others count only
    where they form the whole surface, as the planes of a structured mesh do.
    """
    vertices = np.unique(mesh.vertices)
    distances = np.zeros(len(mesh.points))
    distances[vertices] = limit.distances(mesh.points[vertices])
    near = vertices[np.abs(distances[vertices]) <= REACH * mesh.size]
    facets = distinct_rows(faces_among(mesh, mesh.dim - 1, near))
    is_drawn = find_rows(drawn, facets) >= 0
    if face := _nearest(mesh, limit, facets[is_drawn], distances):
        return face
    others = facets[~is_drawn]
    depths = _beside(mesh, others, distances)[0]
    is_level = np.ptp(distances[others], axis=1) <= _noise(mesh, depths)
    if face := _nearest(mesh, limit, others[is_level], distances):
        ends = face.limit.distances(mesh.points[mesh.vertices])
        if not np.any(np.minimum(ends.max(axis=1), -ends.min(axis=1)) > face.limit.tolerance):
            return face
    return None


def _nearest(mesh: Mesh, limit: BoundingSurface, facets: Indices, distances: Floats) -> Face | None:
    facets = facets[_are_parallel(mesh, limit, facets, distances)] if len(facets) else facets
    if not len(facets):
        return None
    depths, rooms = _beside(mesh, facets, distances)
    labels = label_connected(facets)
    patches = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    offsets = [max(distances[facets[rows]].ravel(), key=abs) for rows in patches]
    last_digit = _last_digit(limit, mesh.points[facets[0, 0]])

    def is_within_reach(patch: int) -> bool:
        room = np.median(rooms[patches[patch]])
        return bool(abs(offsets[patch]) <= max(LOCAL_REACH * room, min(last_digit, room / 3)))

    found = sorted(filter(is_within_reach, range(len(patches))), key=lambda i: abs(offsets[i]))
    if not found:
        return None
    rows, offset = patches[found[0]], float(offsets[found[0]])
    depth = float(np.median(depths[rows]))
    noise = float(_noise(mesh, depth))
    moved = _fit(limit, mesh.points[np.unique(facets[rows])], noise)

    gaps = np.abs(moved.distances(mesh.points[facets])).max(axis=1)
    own = facets[gaps <= moved.tolerance]
    # The nodes of a curved face are on the true surface too, unless its cells are faceted.
    stray = np.abs(moved.distances(mesh.points[mesh.restrict(own).cells])).max()
    if mesh.degree > 2 and not limit.is_plane:
        moved = replace(moved, tolerance=moved.tolerance + 2 * stray + REACH * depth)
    rivals = (offsets[i] for i in found if gaps[patches[i]].min() > moved.tolerance)
    rival = next((float(one) for one in rivals if abs(one - offset) < LOCAL_REACH * depth), None)
    if rival is not None and abs(rival) < 1.1 * abs(offset):
        raise InputError(
            f"{limit} lies midway between two faces. Give the coordinate of one of them",
            key="where",
        )
    is_outside = bool(np.isinf(np.median(rooms[rows])))
    is_inner = bool(np.all(find_rows(mesh.boundary, own) < 0))
    is_exact, is_rounded = abs(offset) <= noise, abs(offset) <= last_digit
    return Face(moved, own, offset, depth, is_exact, is_rounded, is_outside, is_inner, rival)


def _are_parallel(
    mesh: Mesh, limit: BoundingSurface, facets: Indices, distances: Floats
) -> np.ndarray:
    corners, rises = mesh.points[facets], np.diff(distances[facets], axis=1)
    slopes = np.linalg.pinv(np.diff(corners, axis=1)) @ rises[..., None]
    is_parallel = limit.is_along(corners) & (np.linalg.norm(slopes, axis=(1, 2)) <= _PARALLEL)
    if limit.is_plane:  # An arc may have both of its ends on the plane.
        bulges = np.ptp(limit.distances(mesh.points[mesh.restrict(facets).cells]), axis=1)
        noise = _noise(mesh, _beside(mesh, facets, distances)[0])
        is_parallel &= bulges <= 2 * np.ptp(distances[facets], axis=1) + noise
    return is_parallel


def _beside(mesh: Mesh, facets: Indices, distances: Floats) -> tuple[Floats, Floats]:
    """Return the depth of each facet's cells, and of the one towards the surface, if it has one."""
    depths, rooms = np.zeros(len(facets)), np.full(len(facets), np.inf)
    rows, cells, corners = mesh.owners(facets)
    heights, own = cell_heights(mesh, cells, corners), distances[facets[rows]]
    beyond = distances[mesh.vertices[cells]].sum(axis=1) - own.sum(axis=1) - own.mean(axis=1)
    is_towards = beyond * own.mean(axis=1) <= 0
    np.maximum.at(depths, rows, heights)
    np.minimum.at(rooms, rows[is_towards], heights[is_towards])
    return depths, rooms


def _fit(limit: BoundingSurface, points: Floats, noise: float) -> BoundingSurface:
    """Move the surface onto some points: by a constant, or if that will not do, with a tilt."""
    distances, centre = limit.distances(points), points.mean(axis=0)
    middle, slopes = (distances.max() + distances.min()) / 2, np.zeros(len(centre))
    if np.ptp(distances) > noise:
        middle = distances.mean()
        slopes = np.linalg.lstsq(points - centre, distances - middle, rcond=1e-2)[0]
    moved = replace(limit, shift=np.append(middle - (centre - limit.origin) @ slopes, slopes))
    return replace(moved, tolerance=noise + 4 * np.abs(moved.distances(points)).max())


def _last_digit(limit: BoundingSurface, point: Floats) -> float:
    """Return how far the surface could be from the true one, if its number has been rounded."""
    if limit.sides[1].names:
        return 0.0
    _, digits, exponent = Decimal(f"{limit.sides[1].head:.15g}").normalize().as_tuple()
    unit = 0.999 * 10.0 ** int(exponent) * (len(digits) >= _ROUNDED_DIGITS)
    return float(unit / np.linalg.norm(limit.gradients(point)).clip(1e-100))


def _noise(mesh: Mesh, depths: Floats | float) -> Floats:
    """Return the length below which two places on cells of these depths are one."""
    of_file = _EQUAL * np.abs(mesh.points).max() * (mesh.degree <= 2)
    return np.asarray(_EQUAL * depths + np.minimum(of_file, 1e-2 * depths) + rounding(mesh))


def _named(points: Floats) -> dict[str, Floats]:
    return dict(zip(AXES, np.moveaxis(points, -1, 0), strict=False))
