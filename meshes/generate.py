"""Make the coarsest mesh that still describes a geometry exactly. Runs in the gmsh process."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import combinations

import gmsh
import numpy as np

from meshes.elements import Numbering
from meshes.errors import GeometryError
from meshes.extract import extract_mesh
from meshes.geometry import FacetGaps
from meshes.mesh import Mesh
from meshes.model import GmshBody
from meshes.simplex import Floats, lattice
from meshes.untangle import fixed_faces, orient, quality, straighten, untangle

DEGREE = 6
"""Of the coarse cells: high enough that subdividing them follows the true boundary."""

CELLS_ACROSS = {2: 4, 3: 2}
CELLS_PER_CIRCLE = {2: 12, 3: 6}
MAX_CURVE_ERROR = {2: 1e-5, 3: 1e-4}  # relative to the size of the specimen
FINENESS = (1, 1.4, 2, 2.8, 4, 6, 8, 12, 16)  # A wall a thousandth of its radius needs the last.
MAX_SETBACKS = {2: 4, 3: 2}
"""Finer meshes that may fail to help before a tip or a cusp is blamed, and the boundary bent."""

MIN_DISTORTION = 0.1
MAX_STRUCTURED_EDGES = 120
FEW_EDGES = 150  # A solid with no more has few cells, however they are graded.
MAX_EDGES = 20_000
MAX_CELLS = 60_000  # Curving more takes minutes and gigabytes.
ROUNDING = 1e-10  # A smaller gap, relative to the coordinates, is that of a straight boundary.

#: An edge this many times as long as its neighbour is abrupt. And how fast cells may grow with the
#: distance, by dimension.
_ABRUPT, _GROWTH = 8.0, {2: 0.6, 3: 1.0}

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
    facet_gaps: FacetGaps | None = None

    def is_exact(self) -> bool:
        """Tell whether the mesh follows the boundary as closely as is asked of it."""
        return self.gap < MAX_CURVE_ERROR[self.mesh.dim] * self.mesh.size


def mesh_structured(body: GmshBody, scale: float) -> Coarse | None:
    """Mesh with the script's transfinite curves and layers, if they are coarse and will do."""
    _prepare(body)
    if _mesh_straight(body, 1, MAX_STRUCTURED_EDGES):
        return None
    coarse = _curve(body, scale)
    return coarse if coarse.is_exact() and coarse.mesh.distortion() > MIN_DISTORTION else None


def mesh_freely(body: GmshBody, scale: float) -> Coarse:
    """Return the coarsest free mesh that follows the boundary, or else the nearest to doing so."""
    _prepare(body)
    gmsh.model.mesh.removeConstraints()
    setbacks, least_gap = 0, math.inf
    for fineness in FINENESS:
        if failure := _mesh_straight(body, fineness, MAX_EDGES):
            continue
        count = body.count_cells()
        if count > MAX_CELLS:
            failure = f"its details need more than {MAX_CELLS:,} cells on the coarsest mesh"
            break
        coarse = _curve(body, scale)
        # On a smooth boundary each step divides the gap by about ten.
        setbacks += not coarse.is_exact() and coarse.gap > least_gap / 2
        least_gap = min(least_gap, coarse.gap)
        is_last = count > MAX_CELLS / 4 or fineness == FINENESS[-1]
        may_leave_boundary = is_last or setbacks >= MAX_SETBACKS[body.dim]
        failure = "its curved boundaries cannot be followed by a coarse mesh"
        if not coarse.is_exact() and not may_leave_boundary:
            continue
        bent = orient(coarse.mesh)
        mesh = untangle(bent, MIN_DISTORTION)
        if quality(mesh).min() >= MIN_DISTORTION:
            surface = _surface(mesh)
            facet_gaps = None if coarse.is_exact() else FacetGaps.of(surface, _facet_gaps(surface))
            return replace(coarse, mesh=mesh, facet_gaps=facet_gaps)
        setbacks += 1
        for start in (mesh, bent) if may_leave_boundary else ():
            if straightened := straighten(start, MIN_DISTORTION):
                moves = (straightened.points - start.points)[(surface := _surface(start)).cells]
                gaps = _facet_gaps(surface) + np.linalg.norm(moves, axis=-1).max(axis=1)
                return replace(
                    coarse,
                    mesh=straightened,
                    gap=float(gaps.max()),
                    facet_gaps=FacetGaps.of(surface, gaps),
                )
        if is_last:
            break
    raise GeometryError(
        f"{failure}. Remove details that do not matter, or mesh it yourself and supply the mesh. "
        'In a script, SetFactory("OpenCASCADE") may help.'
    )


def _prepare(body: GmshBody) -> None:
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    # A constant field displaces the background field of the script, if it has one.
    field = gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setString(field, "F", repr(body.size()))
    gmsh.model.mesh.field.setAsBackgroundMesh(field)


def _mesh_straight(body: GmshBody, fineness: float, max_edges: int) -> str | None:
    """Give gmsh's model straight cells of this fineness, or return the reason why it has none."""
    dim, size = body.dim, body.size()
    # The margin keeps rounding from adding a cell to the longest side.
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1.01 * size / CELLS_ACROSS[dim] / fineness**0.5)
    # The built-in kernel finds curvature in the rounding errors of straight lines.
    is_curved = any(gmsh.model.getType(*curve) != "Line" for curve in gmsh.model.getEntities(1))
    per_circle = round(CELLS_PER_CIRCLE[dim] * fineness) if is_curved else 0
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", per_circle)
    if dim == 3:  # Curvature has no bound at the tip of a cone.
        gmsh.option.setNumber("Mesh.MeshSizeMin", _smallest_detail(size) / fineness)
    gmsh.model.mesh.clear()
    failure = _generate(1)
    edges = gmsh.model.mesh.getElementsByType(1)[1].reshape(-1, 2)
    if len(edges) > max_edges:
        return f"its curves need more than {max_edges:,} cells on the coarsest mesh"
    seeds = _ends(_abrupt(edges) if dim == 2 else edges if len(edges) > FEW_EDGES else edges[:0])
    if dim == 2 and len(seeds):  # The straight curves must grow away from them too.
        gmsh.model.mesh.clear()
    with _graded(seeds, dim) if len(seeds) else nullcontext():
        failure = failure or _generate(dim)
    if failure:  # Cells too large for a thin wall can make its surfaces cross.
        return f"gmsh cannot mesh it ({failure})"
    if not body.is_meshed():
        return "gmsh leaves a part of it without cells"
    if _STRAIGHT_ONLY.intersection(gmsh.model.mesh.getElementTypes(3)):
        return "it has prisms or pyramids"
    return None


def _ends(edges: np.ndarray) -> np.ndarray:
    """Return the coordinates of some edges' nodes."""
    if not len(edges):
        return np.empty((0, 2, 3))
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    return coordinates.reshape(-1, 3)[Numbering(tags, "node")(edges)]


def _abrupt(edges: np.ndarray) -> np.ndarray:
    """Return the edges of each bent curve that meets a far longer edge, as a small fillet does.

    The cells there would be slivers, and the first levels would not see the stress that it raises.
    """
    lengths, found = np.linalg.norm(np.diff(_ends(edges), axis=1)[:, 0], axis=1), [edges[:0]]
    for curve in (one for one in gmsh.model.getEntities(1) if gmsh.model.getType(*one) != "Line"):
        own = gmsh.model.mesh.getElementsByType(1, curve[1])[1].reshape(-1, 2)
        shared = np.isin(edges, own).sum(axis=1)
        if len(own) > 1 and lengths[shared > 0].max() > _ABRUPT * lengths[shared > 1].max():
            found.append(own)
    return np.vstack(found)


@contextmanager
def _graded(ends: np.ndarray, body: int) -> Iterator[None]:
    """Let cells grow with the distance from some edges, in a `body` of this dimension.

    In a solid, gmsh would interpolate between the curves' sizes, and so fill a plate with the cells
    of its holes or fillets: three to five times as many.
    """
    middles, lengths = ends.mean(axis=1), np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)

    def size(dim: int, tag: int, x: float, y: float, z: float, given: float = 1e22) -> float:
        distances = np.linalg.norm(middles - (x, y, z), axis=1)
        sizes = lengths + _GROWTH[body] * distances
        return min(given, float(sizes.min())) if dim >= body - 1 else given

    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", int(body == 2))
    gmsh.model.mesh.setSizeCallback(size)
    try:
        yield
    finally:
        gmsh.model.mesh.removeSizeCallback()
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 1)


def _generate(dim: int) -> str | None:
    """Run the mesher, and return its first error. One that it raised would leave it locked."""
    policy = gmsh.option.getNumber("General.AbortOnError")
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.logger.start()
    try:
        gmsh.model.mesh.generate(dim)
        errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
    finally:
        gmsh.logger.stop()
        gmsh.option.setNumber("General.AbortOnError", policy)
    return errors[0].partition(":")[2].strip() if errors else None


def _smallest_detail(size: float) -> float:
    """Return a cell size that is small for every curve of the model, and for the whole."""
    boxes = np.array([gmsh.model.getBoundingBox(*curve) for curve in gmsh.model.getEntities(1)])
    spans = np.linalg.norm(np.diff(boxes.reshape(-1, 2, 3), axis=1), axis=-1)
    return float(np.min(spans[spans > 1e-4 * size] / 4, initial=size / 50))


def _curve(body: GmshBody, scale: float) -> Coarse:
    """Bend the cells of gmsh's model onto the shape."""
    gmsh.model.mesh.setOrder(DEGREE)
    mesh, warnings = extract_mesh(body.elements(), scale)
    return Coarse(mesh, curve_error(mesh), warnings)


def _surface(mesh: Mesh) -> Mesh:
    """Return the facets that must follow the drawing."""
    return mesh.restrict(np.concatenate([f for f in fixed_faces(mesh) if f.shape[1] == mesh.dim]))


def curve_error(mesh: Mesh) -> float:
    """Estimate the gap to the true boundary and interfaces from the edges' highest differences."""
    gap = float(_facet_gaps(_surface(mesh)).max())
    return gap if gap > ROUNDING * np.abs(mesh.points).max() else 0.0


def _facet_gaps(mesh: Mesh) -> Floats:
    weights, gaps = lattice(mesh.dim, mesh.degree), []
    for ends in map(list, combinations(range(mesh.dim + 1), 2)):
        nodes = np.flatnonzero(weights[:, ends].sum(axis=1) == mesh.degree)
        nodes = nodes[np.argsort(weights[nodes, ends[0]])]
        differences = np.diff(mesh.points[mesh.cells[:, nodes]], n=mesh.degree, axis=1)[:, 0]
        # Unevenly spaced nodes do no harm, so only the part along the normal counts.
        normals = np.linalg.svd(mesh.tangents(weights[nodes].mean(axis=0) / mesh.degree))[2]
        gaps.append(np.abs((differences * normals[:, -1]).sum(axis=1)))
    return np.asarray(np.max(gaps, axis=0) / (4 * mesh.degree))
