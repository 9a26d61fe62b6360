"""Layers of cells for a melting front, which travels away from the heated faces."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from meshes import Mesh
from meshes.cutting import isolate, slice_cells
from meshes.simplex import Indices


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
        mesh = isolate(mesh, faces)
        cells, far = mesh.vertices, np.setdiff1d(mesh.vertices, faces)
        for shell in range(self.shells):
            start = shell + inner
            if (count := round(self.density * math.log1p(1 / start))) < 2 or not len(far):
                break
            shares = np.append(np.geomspace(start, start + 1, count + 1)[:-1] - start, 1.0)
            mesh = slice_cells(mesh, np.isin(mesh.vertices, far), shares)
            far = np.setdiff1d(far, cells[~np.isin(cells, far).all(axis=1)])
        return mesh
