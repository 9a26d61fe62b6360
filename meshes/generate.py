"""Make the coarsest mesh that still describes a geometry exactly. Runs in the gmsh process."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import gmsh
import numpy as np

from meshes.errors import GeometryError
from meshes.extract import extract_mesh
from meshes.mesh import Mesh
from meshes.model import Body
from meshes.simplex import lattice

DEGREE = 6
"""Of the coarse cells: high enough that subdividing them follows the true boundary."""

CELLS_ACROSS = {2: 4, 3: 2}
CELLS_PER_CIRCLE = {2: 12, 3: 6}
MAX_CURVE_ERROR = {2: 1e-5, 3: 1e-4}  # relative to the size of the specimen
MIN_DISTORTION = 0.1
MAX_STRUCTURED_EDGES = 120
MAX_EDGES = 5000
ROUNDING = 1e-10  # A smaller gap, relative to the coordinates, is that of a straight boundary.

_STRAIGHT_ONLY = {6, 7}  # gmsh cannot give a high degree to prisms and pyramids.

# What a script may have set, and would defeat the choice of sizes made here.
_OPTIONS = {
    "General.NumThreads": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.HighOrderOptimize": 0,
    # The built-in kernel's curvature is noisy, and integrating it to nine digits takes minutes.
    "Mesh.LcIntegrationPrecision": 1e-4,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MinimumCirclePoints": 5,
    "Mesh.MinimumCurvePoints": 2,
    "Mesh.RecombineAll": 0,
    "Mesh.SecondOrderIncomplete": 0,
    "Mesh.SecondOrderLinear": 0,
    "Mesh.SubdivisionAlgorithm": 0,
}


@dataclass(frozen=True)
class Coarse:
    """A mesh of curved cells, its distance from the true boundary, and what it leaves out."""

    mesh: Mesh
    gap: float
    warnings: list[str]

    @property
    def size(self) -> float:
        return float(np.ptp(self.mesh.points, axis=0).max())

    def is_good(self) -> bool:
        """Tell whether the mesh follows the boundary, with cells that are not too distorted."""
        is_exact = self.gap < MAX_CURVE_ERROR[self.mesh.dim] * self.size
        return is_exact and self.mesh.distortion() > MIN_DISTORTION


def mesh_structured(body: Body, scale: float) -> Coarse | None:
    """Mesh with the script's transfinite curves and layers, if they are coarse and will do."""
    _prepare(body)
    coarse = _attempt(body, scale, 1, MAX_STRUCTURED_EDGES)
    return coarse if isinstance(coarse, Coarse) and coarse.is_good() else None


def mesh_freely(body: Body, scale: float) -> Coarse:
    """Return the coarsest free mesh that follows the boundary."""
    _prepare(body)
    gmsh.model.mesh.removeConstraints()
    for fineness in (1, 1.4, 2, 2.8, 4, 6, 8):
        coarse = _attempt(body, scale, fineness, MAX_EDGES)
        if isinstance(coarse, str):
            failure = coarse
        elif coarse.is_good():
            return coarse
        else:
            failure = "its curved boundaries cannot be followed by a coarse mesh"
    raise GeometryError(
        f"{failure}. Remove details that do not matter, draw it with "
        'SetFactory("OpenCASCADE"), or mesh it yourself and supply the .msh.'
    )


def _prepare(body: Body) -> None:
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    # A constant field displaces the background field of the script, if it has one.
    field = gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setString(field, "F", repr(body.size()))
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def _attempt(body: Body, scale: float, fineness: float, max_edges: int) -> Coarse | str:
    """Return a mesh of this fineness, or the reason why there is none."""
    dim = body.dim
    # The margin keeps rounding from adding a cell to the longest side.
    longest = 1.01 * body.size() / CELLS_ACROSS[dim] / fineness**0.5
    gmsh.option.setNumber("Mesh.MeshSizeMax", longest)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", round(CELLS_PER_CIRCLE[dim] * fineness))
    gmsh.model.mesh.clear()
    try:
        gmsh.model.mesh.generate(1)
        if sum(map(len, gmsh.model.mesh.getElements(1)[1])) > max_edges:
            return f"its curves need more than {max_edges} cells on the coarsest mesh"
        gmsh.model.mesh.generate(dim)
        if _STRAIGHT_ONLY.intersection(gmsh.model.mesh.getElementTypes(3)):
            return "it has prisms or pyramids"
        gmsh.model.mesh.setOrder(DEGREE)
    except Exception as error:  # Cells too large for a thin wall can make its surfaces cross.
        return f"gmsh cannot mesh it ({error})"
    if not all(len(gmsh.model.mesh.getElementTypes(*part)) for part in body.parts):
        return "gmsh leaves a part of it without cells"
    mesh, warnings = extract_mesh(body.elements(), scale)
    gap = _curve_error(mesh)
    return Coarse(mesh, gap if gap > ROUNDING * np.abs(mesh.points).max() else 0.0, warnings)


def _curve_error(mesh: Mesh) -> float:
    """Estimate the gap between the edges and the true boundary from their highest differences."""
    surface, gaps = mesh.restrict(mesh.boundary), []
    weights = lattice(surface.dim, mesh.degree)
    for ends in map(list, combinations(range(mesh.dim), 2)):
        nodes = np.flatnonzero(weights[:, ends].sum(axis=1) == mesh.degree)
        nodes = nodes[np.argsort(weights[nodes, ends[0]])]
        differences = np.diff(mesh.points[surface.cells[:, nodes]], n=mesh.degree, axis=1)[:, 0]
        # Unevenly spaced nodes do no harm, so only the part along the normal counts.
        normals = np.linalg.svd(surface.tangents(weights[nodes].mean(axis=0) / mesh.degree))[2]
        gaps.append(np.abs((differences * normals[:, -1]).sum(axis=1)).max())
    return float(max(gaps)) / (4 * mesh.degree)
