"""Cells that grow steadily with their distance from something small."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np

from meshes.cutting import LAYER_RATIO, bisect, layer_towards, split_faces
from meshes.mesh import Mesh
from meshes.simplex import Floats, Indices, distinct_rows

STEEP = 8.0
"""A cell is too large for something that is this many times smaller."""

#: Once grading has begun, it cuts the edges that end this many times farther away than they start.
_TOLERATED = 4.0

#: A cell is at a point if no barycentric coordinate is further below zero: straight, and curved.
_MARGIN = 0.1, 0.3

#: A mesh with more vertices times faces is a fine one of the user's, and is left as it is.
_MAX_PAIRS = 5_000_000


def grade(mesh: Mesh, faces: Indices, scale: float, steep: float = STEEP) -> Mesh:
    """Cut the mesh into shells round `faces`, each a third of the last, down to about `scale`.

    The shells follow the distance, so they are layers beside a plane, tubes round a line, and
    spheres round a spot. A mesh is returned as it is unless an edge ends `steep` times farther
    away than it starts.
    """
    if len(faces) * mesh.face_counts[0] > _MAX_PAIRS:
        return mesh
    simplices = mesh.points[faces]
    edges, ends = _edges(mesh, simplices)
    if not np.any(ends.max(axis=1) > steep * ends.min(axis=1).clip(scale)):
        return mesh
    shells = math.floor(math.log(ends.max() / scale, 1 / LAYER_RATIO))
    for radius in scale / LAYER_RATIO ** np.arange(shells, -1, -1):
        near, far = np.sort(ends).T
        is_cut = (1.5 * near < radius) & (1.5 * radius < far) & (_TOLERATED * near < far)
        if is_cut.any():
            shares = np.abs(ends[is_cut, ::-1] - radius) / (far - near)[is_cut, None]
            mesh = split_faces(mesh, edges[is_cut], shares)
            edges, ends = _edges(mesh, simplices)
    return mesh


def surround(mesh: Mesh, faces: Indices, width: float) -> Mesh:
    """Put layers round some narrow `faces`, down to their `width`, if the cells are large."""
    if len(faces) * mesh.face_counts[0] > _MAX_PAIRS:
        return mesh
    edges, ends = _edges(mesh, mesh.points[faces])
    reach = ends[ends.min(axis=1) <= width].max()
    if reach > STEEP * width:
        count = math.ceil(math.log(reach / (_TOLERATED * width), 1 / LAYER_RATIO))
        mesh = layer_towards(mesh, edges[ends <= width], count)
    # Cutting each shell in turn would multiply the tetrahedra.
    return grade(mesh, faces, width) if mesh.dim == 2 else mesh


def depth_behind(mesh: Mesh, faces: Indices) -> float:
    """Return how deep the cells reach that lie just behind thin ones on `faces`, if any do."""
    if len(faces) * mesh.face_counts[0] > _MAX_PAIRS:
        return 0.0
    edges, ends = _edges(mesh, mesh.points[faces])
    is_behind = ~np.isin(edges, faces).any(axis=1) & (ends.max(axis=1) > STEEP * ends.min(axis=1))
    return float(ends[is_behind].max(initial=0.0))


def refine_towards(mesh: Mesh, points: Floats, sizes: Floats, most: int) -> tuple[Mesh, float]:
    """Bisect until the cells at `points` have these `sizes`, or until `most` cells are added.

    Also returns how many times too large the worst cell still is.
    """
    most += len(mesh.cells)
    while True:
        corners = mesh.points[mesh.vertices]
        widths = diameters(corners)
        large = np.flatnonzero(widths > sizes.min(initial=np.inf))
        along = (points - corners[large, :1]) @ np.linalg.inv(
            corners[large, 1:] - corners[large, :1]
        )
        is_near = np.minimum(along.min(axis=2), 1 - along.sum(axis=2)) > -_MARGIN[mesh.degree > 1]
        excess = np.zeros(len(widths))
        excess[large] = (is_near * widths[large, None] / sizes).max(axis=1, initial=0.0)
        if excess.max() <= 1 or len(mesh.cells) > most:
            return mesh, float(excess.max())
        mesh = bisect(mesh, np.flatnonzero(excess > 1))


def diameters(corners: Floats) -> Floats:
    """Return the longest edge of each simplex, given as (simplices, corners, axes)."""
    return np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max(axis=(1, 2))


def _edges(mesh: Mesh, simplices: Floats) -> tuple[Indices, Floats]:
    """Return the edges, and the distance of their ends from the nearest of the simplices."""
    edges = distinct_rows(mesh.faces(1))
    vertices, places = np.unique(edges.ravel(), return_inverse=True)
    batches = np.array_split(vertices, 1 + len(vertices) * len(simplices) // 100_000)
    distances = np.concatenate([_distances(mesh.points[batch], simplices) for batch in batches])
    return edges, distances[places].reshape(-1, 2)


def _distances(points: Floats, simplices: Floats) -> Floats:
    """Project on each face of each simplex, and take the nearest foot that lies in its face."""
    least, corners = np.full(len(points), np.inf), simplices.shape[1]
    for face in (f for size in range(corners) for f in combinations(range(corners), size + 1)):
        offsets = points - simplices[:, face[:1]]
        is_inside = np.ones(offsets.shape[:2], dtype=bool)
        if len(face) > 1:
            tangents = simplices[:, face[1:]] - simplices[:, face[:1]]
            along = offsets @ np.linalg.pinv(tangents)
            is_inside = (along.min(axis=2) >= 0) & (along.sum(axis=2) <= 1)
            offsets -= along @ tangents
        gaps = np.where(is_inside, np.linalg.norm(offsets, axis=2), np.inf)
        least = np.minimum(least, gaps.min(axis=0))
    return least
