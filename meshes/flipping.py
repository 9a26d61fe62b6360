"""Removing the nearly flat triangles that cuts leave.

Finite elements converge on thin triangles, but not on those with an angle near 180 degrees (Babuška
and Aziz, 1976). Such a cap ties the slopes on its two sides together, level after level.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from meshes.cutting import renumber, split_faces
from meshes.mesh import Mesh, are_straight
from meshes.simplex import Floats, Indices, find_rows

#: The edge opposite an angle above the first of these is flipped, and above the second split.
_FLIPPED, _SPLIT = np.radians([135.0, 165.0])

_MAX_ROUNDS = 50


def remove_caps(mesh: Mesh) -> Mesh:
    """Return the same plane body, groups and regions, with fewer angles near 180 degrees.

    A cap's long edge is flipped, as in Lawson's algorithm. One that must stay is split at the foot
    of the cap's height.
    """
    if mesh.dim != 2:
        return mesh
    mesh = _flip_all(mesh)
    cells, corners = np.nonzero((_angles(mesh) > _SPLIT) & are_straight(mesh)[:, None])
    if not len(cells):
        return mesh
    edges = np.sort(mesh.vertices[cells[:, None], (corners[:, None] + [1, 2]) % 3])
    edges, first = np.unique(edges, axis=0, return_index=True)
    start, end = mesh.points[edges.T]
    apex = mesh.points[mesh.vertices[cells, corners][first]]
    share = ((apex - start) * (end - start)).sum(axis=1) / np.square(end - start).sum(axis=1)
    return _flip_all(split_faces(mesh, edges, np.column_stack([1 - share, share])))


def _flip_all(mesh: Mesh) -> Mesh:
    for _ in range(_MAX_ROUNDS):
        if (flipped := _flip(mesh)) is mesh:
            break
        mesh = flipped
    return mesh


def _flip(mesh: Mesh) -> Mesh:
    """Flip the worst edges that are free to go, no two of one cell."""
    pairs, edges = mesh.neighbours()
    is_apex = np.all(mesh.vertices[pairs][..., None] != edges[:, None, None], axis=-1)
    angles = _angles(mesh)[pairs][is_apex].reshape(-1, 2)
    is_bad = (angles.max(axis=1) > _FLIPPED) & (angles.sum(axis=1) > np.pi + 1e-6)
    is_bad &= are_straight(mesh)[pairs].all(axis=1)
    for group in (one for one in mesh.groups.values() if one.shape[1] == 2 and len(one)):
        is_bad &= find_rows(np.sort(group), np.sort(edges)) < 0
    for region in mesh.regions.values():
        is_bad &= np.isin(pairs, region).sum(axis=1) != 1

    vertices, is_new = mesh.vertices.copy(), np.zeros(len(mesh.cells), bool)
    for row in sorted(np.flatnonzero(is_bad), key=lambda row: -angles[row].max()):
        if not is_new[pair := pairs[row]].any():
            apexes: Indices = vertices[pair][is_apex[row]]
            vertices[pair], is_new[pair] = [[*apexes, end] for end in edges[row]], True
    if not is_new.any():
        return mesh
    nodes = mesh.lattice[3:] / mesh.degree @ mesh.points[vertices[is_new]]
    cells = np.hstack([vertices, mesh.cells[:, 3:]])
    cells[is_new, 3:] = len(mesh.points) + np.arange(nodes.size // 2).reshape(nodes.shape[:2])
    points = np.vstack([mesh.points, nodes.reshape(-1, 2)])
    return renumber(replace(mesh, points=points, cells=cells))


def _angles(mesh: Mesh) -> Floats:
    corners = mesh.points[mesh.vertices] @ np.array([1, 1j])
    turns = (np.roll(corners, 1, axis=1) - corners) / (np.roll(corners, 2, axis=1) - corners)
    return np.abs(np.angle(turns))
