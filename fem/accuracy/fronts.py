"""Layers of cells for a melting front, which travels away from the heated faces."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from meshes import Mesh
from meshes.cutting import _children, _isolate, _staircases
from meshes.simplex import Floats, Indices, number_rows


class Front(NamedTuple):
    """How the cells are cut that a front may pass.

    Attributes
    ----------
    density
        So many layers span each factor e of the distance from the faces. Zero cuts nothing.
    shells
        The front stays within so many cells of them.
    """

    density: float = 0.0
    shells: int = 1

    def cut(self, mesh: Mesh, faces: Indices, inner: float) -> Mesh:
        """Return the mesh in layers, which are even up to the share `inner` of the first cell."""
        mesh = _isolate(mesh, faces)
        cells, far = mesh.vertices, np.setdiff1d(mesh.vertices, faces)
        for shell in range(self.shells):
            start = shell + inner
            if (count := round(self.density * math.log1p(1 / start))) < 2 or not len(far):
                break
            shares = np.append(np.geomspace(start, start + 1, count + 1)[:-1] - start, 1.0)
            mesh = _slice(mesh, ~np.isin(mesh.vertices, far), shares)
            far = np.setdiff1d(far, cells[~np.isin(cells, far).all(axis=1)])
        return mesh


def _slice(mesh: Mesh, is_near: Indices, shares: Floats) -> Mesh:
    """Do what `meshes.cutting.layer_towards` does, at these `shares` of each cell's depth."""
    unit, count = np.eye(mesh.dim + 1), len(shares) - 1
    order, pieces = np.lexsort((mesh.vertices, ~is_near)), []
    for near in range(len(unit) + 1):
        cells = np.flatnonzero(is_near.sum(axis=1) == near)
        i, j, k = _staircases(near, len(unit) - near, count - 1)
        ends = order[cells][:, i], order[cells][:, j]
        weights = unit[ends[0]] + shares[k][..., None] * (unit[ends[1]] - unit[ends[0]])
        names = [mesh.vertices[cells[:, None, None], side] for side in ends]
        labels = np.stack(np.broadcast_arrays(*names, k * (i != j)), axis=-1).reshape(-1, 3)
        pieces.append((np.repeat(cells, len(i)), weights.reshape(-1, *unit.shape), labels))
    parents, weights, labels = map(np.concatenate, zip(*pieces, strict=True))
    return _children(mesh, parents, weights, number_rows(labels)[1].reshape(-1, len(unit)))
