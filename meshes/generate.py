"""Make the coarsest mesh that still describes a geometry exactly. Runs in the gmsh process."""

from __future__ import annotations

from itertools import combinations

import gmsh
import numpy as np

from meshes.errors import GeometryError
from meshes.extract import extract_mesh
from meshes.geometry import Geometry
from meshes.mesh import Mesh
from meshes.simplex import lattice

DEGREE = 6
"""Of the coarse cells: high enough that subdividing them follows the true boundary."""

CELLS_ACROSS = {2: 4, 3: 2}
CELLS_PER_CIRCLE = {2: 12, 3: 6}
MAX_CURVE_ERROR = {2: 1e-5, 3: 1e-4}  # relative to the size of the specimen
MIN_DISTORTION = 0.1
MAX_STRUCTURED_EDGES = 120
MAX_EDGES = 5000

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


def generate(path: str) -> Geometry:
    """Return the mesh that the file holds, or a coarse curved mesh of the shape it describes."""
    gmsh.initialize([], False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(path)
    dim, body = _find_body()
    if all(gmsh.model.getType(dim, tag).startswith("Discrete") for tag in body):
        mesh = extract_mesh(dim, body)
        if not mesh.distortion() > 1e-10:
            raise GeometryError("the mesh has flat or tangled cells. Repair it, or supply a .geo.")
        return Geometry(mesh, False)
    return _mesh_coarsely(dim, body)


def _find_body() -> tuple[int, list[int]]:
    """Return the dimension and the entities of the body: those in groups, or else all."""
    for dim in (3, 2):
        entities = [tag for _, tag in gmsh.model.getEntities(dim)]
        grouped = {
            int(entity)
            for _, tag in gmsh.model.getPhysicalGroups(dim)
            for entity in gmsh.model.getEntitiesForPhysicalGroup(dim, tag)
        }
        if entities:
            return dim, sorted(grouped.intersection(entities) or entities)
    raise GeometryError(
        "there is no surface or volume in it. A .msh file holds only the cells of physical "
        "groups, so give the body a Physical Surface or Physical Volume."
    )


def _mesh_coarsely(dim: int, body: list[int]) -> Geometry:
    boxes = np.array([gmsh.model.getBoundingBox(dim, tag) for tag in body])
    size = float(np.max(boxes[:, 3:].max(axis=0) - boxes[:, :3].min(axis=0)))
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    # A constant field displaces the background field of the script, if it has one.
    field = gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setString(field, "F", repr(size))
    gmsh.model.mesh.field.setAsBackgroundMesh(field)

    # The first attempt keeps the script's transfinite curves and layers, if they are coarse.
    limit = MAX_STRUCTURED_EDGES
    for fineness in (1, 1, 1.4, 2, 2.8, 4, 6, 8):
        # The margin keeps rounding from adding a cell to the longest side.
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1.01 * size / CELLS_ACROSS[dim] / fineness**0.5)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", round(CELLS_PER_CIRCLE[dim] * fineness))
        mesh = _attempt(dim, body, limit)
        if isinstance(mesh, Mesh):
            is_exact = _curve_error(mesh) < MAX_CURVE_ERROR[dim] * size
            if is_exact and mesh.distortion() > MIN_DISTORTION:
                gap = _curve_error(mesh)
                return Geometry(mesh, True, gap if gap > 1e-10 * size else 0.0)
            failure = "its curved boundaries cannot be followed by a coarse mesh"
        else:
            failure = mesh
        gmsh.model.mesh.removeConstraints()
        limit = MAX_EDGES
    raise GeometryError(
        f"{failure}. Remove details that do not matter, draw it with "
        'SetFactory("OpenCASCADE"), or mesh it yourself and supply the .msh.'
    )


def _attempt(dim: int, body: list[int], max_edges: int) -> Mesh | str:
    """Return a mesh with the current sizes, or the reason why there is none."""
    gmsh.model.mesh.clear()
    try:
        gmsh.model.mesh.generate(1)
        if sum(map(len, gmsh.model.mesh.getElements(1)[1])) > max_edges:
            return f"its curves need more than {max_edges} cells on the coarsest mesh"
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(DEGREE)
    except Exception as error:  # Cells too large for a thin wall can make its surfaces cross.
        return f"gmsh cannot mesh it ({error})"
    return extract_mesh(dim, body)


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
