"""The cost of reading meshes and CAD parts, against reading the bundled plate.

Run it as ``./run python -m benchmarks.reading [meshes | parts]``.
"""

from __future__ import annotations

import os
import sys
import tempfile
from itertools import permutations
from pathlib import Path

import gmsh
import meshio
import numpy as np

from meshes import PLATE
from meshes.geometry import Geometry
from meshes.reader import read_geometry

CUT = "BooleanDifference{Volume{1}; Delete;}{Volume{2:%d}; Delete;}"
PARTS = {
    "bar": "Box(1) = {0, 0, 0, 200, 50, 20};",
    "plate with 5 holes": """Box(1) = {0, 0, 0, 100, 60, 10};
        For i In {0:3}
          Cylinder(2 + i) = {10 + 80 * (i % 2), 10 + 40 * Floor(i / 2), 0, 0, 0, 10, 3};
        EndFor
        Cylinder(6) = {50, 30, 0, 0, 0, 10, 15};"""
    + CUT % 6,
    "tube, wall 1/20 of the radius": """Cylinder(1) = {0, 0, 0, 0, 0, 100, 20};
        Cylinder(2) = {0, 0, 0, 0, 0, 100, 19};"""
    + CUT % 2,
    "cup, wall 1/60 of the radius": """Cylinder(1) = {0, 0, 0, 0, 0, 60, 30};
        Cylinder(2) = {0, 0, 1, 0, 0, 60, 29.5};"""
    + CUT % 2,
    "block with all edges rounded": "Box(1) = {0, 0, 0, 100, 40, 20}; Fillet{1}{1:12}{3}",
    "block with a drilled blind hole": """Box(1) = {0, 0, 0, 40, 40, 20};
        Cylinder(2) = {20, 20, 10, 0, 0, 10, 4}; Cone(3) = {20, 20, 10, 0, 0, -2.4, 4, 0};"""
    + CUT % 3,
}


def read(path: Path) -> tuple[Geometry, float]:
    """Return a geometry, and the CPU seconds of reading it, the child's included."""
    start = sum(os.times()[:4])
    geometry = read_geometry(path)
    return geometry, sum(os.times()[:4]) - start


def grid(*counts: int) -> meshio.Mesh:
    """Return a box of cubes, each cut into simplices, in one physical group."""
    shape = np.array(counts) + 1
    points = np.indices(shape).reshape(len(shape), -1).T / max(counts)
    corners = np.ravel_multi_index(np.indices(counts).reshape(len(shape), -1), shape)
    strides = np.ravel_multi_index(np.eye(len(shape), dtype=int), shape)
    paths = np.cumsum([(0, *order) for order in permutations(strides)], axis=1)
    cells = (corners[:, None, None] + paths).reshape(-1, len(shape) + 1)
    tags = {f"gmsh:{key}": [np.ones(len(cells), int)] for key in ("physical", "geometrical")}
    points = np.pad(points, ((0, 0), (0, 3 - len(shape))))
    return meshio.Mesh(points, [(("triangle", "tetra")[len(shape) - 2], cells)], cell_data=tags)


def time_meshes(folder: Path, plate: float) -> None:
    """Print the cost of each size of mesh in each format."""
    for counts in (250, 50), (500, 250), (1000, 500), (42, 20, 20):
        mesh, costs = grid(*counts), []
        mesh.write(folder / "2.2.msh", "gmsh22", binary=False)
        gmsh.clear()
        gmsh.open(str(folder / "2.2.msh"))
        gmsh.write(str(folder / "4.1.msh"))
        for name in "a.inp", "a.vtu", "a.xdmf", "a.med":
            mesh.write(folder / name)
        for name in "2.2.msh", "4.1.msh", "a.inp", "a.vtu", "a.xdmf", "a.med":
            seconds = read(folder / name)[1]
            costs.append(f"{name.removeprefix('a')} {seconds:.1f} s ({seconds / plate:.0f}x)")
        print(f"{len(mesh.cells[0]):9,} {mesh.cells[0].type:8}", ", ".join(costs), flush=True)


def time_parts(folder: Path, plate: float) -> None:
    """Print the cost, the cells and the accuracy of each CAD part."""
    for name, script in PARTS.items():
        (folder / "part.geo").write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        gmsh.clear()
        gmsh.open(str(folder / "part.geo"))
        gmsh.write(str(folder / "part.brep"))
        exact = sum(gmsh.model.occ.getMass(*solid) for solid in gmsh.model.getEntities(3))
        geometry, seconds = read(folder / "part.brep")
        mesh = geometry.mesh
        print(
            f"{name:32} {seconds:5.1f} s ({seconds / plate:2.0f}x) {len(mesh.cells):6,} cells, "
            f"gap {geometry.gap / np.ptp(mesh.points, axis=0).max():.0e} of the size, "
            f"volume off by {abs(mesh.measure() / exact - 1):.0e}",
            flush=True,
        )


def main() -> None:
    """Print the tables that were asked for."""
    plate = read(PLATE)[1]
    print(f"the plate: {plate:.2f} s of CPU")
    gmsh.initialize([], False)
    gmsh.option.setNumber("General.Terminal", 0)
    with tempfile.TemporaryDirectory() as folder:
        for table in sys.argv[1:] or ["meshes", "parts"]:
            {"meshes": time_meshes, "parts": time_parts}[table](Path(folder), plate)


if __name__ == "__main__":
    main()
