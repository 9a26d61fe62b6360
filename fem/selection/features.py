"""Grade a mesh round a heater, a support or an inclusion that is small beside its cells."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from meshes import Mesh
from meshes.grading import STEEP, diameters, refine_towards, surround
from meshes.mesh import cell_sizes
from meshes.simplex import find_rows, label_connected, simplex_sizes

#: A boundary that turns by more degrees than this ends a face of the body.
_SHARP = 30.0

#: A spot is cut out of cells that are at most this many times as wide. In 3-D nothing grades them
#: afterwards, and the levels raise the degree, which gains little in a cell larger than the spot.
_SPOT_CELLS = {2: 4.0, 3: 1.0}

#: A group of more pieces is a pattern, whose own cells are small all over it.
_MAX_PIECES = 64

MAX_ADDED = {2: 3000, 3: 6000}
"""The most cells that one step of following a small feature adds."""


def refine_beforehand(mesh: Mesh, cut: Mesh, groups: Iterable[str], regions: Iterable[str]) -> Mesh:
    """Bisect `mesh` round each spot that a trial `cut` of it has found.

    Cutting a spot out of a large cell would leave cells that are flat to rounding.
    """
    spots = [
        (points.mean(axis=0), _SPOT_CELLS[mesh.dim] * size)
        for piece in _pieces(cut, groups, regions)
        if (size := np.ptp(points := cut.points[np.unique(piece.cells)], axis=0).max()) * STEEP
        < mesh.size
    ]
    centres, sizes = np.array([spot[0] for spot in spots]), np.array([spot[1] for spot in spots])
    return refine_towards(mesh, centres, sizes, MAX_ADDED[mesh.dim])[0] if spots else mesh


def grade_features(mesh: Mesh, groups: Iterable[str], regions: Iterable[str]) -> Mesh:
    """Grade towards each piece of these groups and regions that is small in two directions.

    Near such a piece the fields change over lengths from its width up to the body's size. Levels
    that only halve a large cell there would agree long before they are right.
    """
    whole, longest = mesh, diameters(mesh.points[mesh.vertices]).max()
    for piece in _pieces(whole, groups, regions):
        if piece.dim == mesh.dim:
            points = whole.points[np.unique(piece.cells)]
            axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2]
            width = float(np.sort(np.ptp(points @ axes.T, axis=0))[1])
        else:  # A strip's width is twice its area over the length of its rim, and so is a line's.
            rim = simplex_sizes(whole.points[piece.boundary]).sum()
            width = 2 * cell_sizes(piece).sum() / rim if rim else np.inf
        # Old vertices keep their numbers, so the piece still serves as the mesh is cut.
        if STEEP * width < longest and not _is_whole_face(whole, piece):
            mesh = surround(mesh, piece.boundary if piece.dim == mesh.dim else piece.cells, width)
    return mesh


def _pieces(mesh: Mesh, groups: Iterable[str], regions: Iterable[str]) -> Iterator[Mesh]:
    """Yield the connected pieces of those groups of facets, and regions, that the mesh has."""
    sets = [mesh.groups[name] for name in dict.fromkeys(groups) if name in mesh.groups]
    sets += [mesh.vertices[mesh.regions[n]] for n in dict.fromkeys(regions) if n in mesh.regions]
    for faces in (faces for faces in sets if faces.shape[1] >= mesh.dim and len(faces)):
        labels = label_connected(faces)
        for label in range(labels.max() + 1) if labels.max() < _MAX_PIECES else ():
            yield Mesh(mesh.points, np.sort(faces[labels == label]), faces.shape[1] - 1, 1)


def _is_whole_face(mesh: Mesh, piece: Mesh) -> bool:
    """Tell whether facets are all of a narrow face, as at the end of a thin wall."""
    if piece.dim == mesh.dim:
        return False
    ridges, angles = mesh.ridges()
    return bool(np.all(find_rows(ridges[angles < 180 - _SHARP], piece.boundary) >= 0))
