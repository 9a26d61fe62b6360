"""Geometry files in, mesh families and positions out."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from meshes import PLATE, GeometryError, MissingDependency, Shape, source_files

RECTANGLE = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 2, 1};\n'
GROUP = 'Physical Curve("côté") = {2};\n'
BLOCK = """
Point(1) = {0, 0, 0}; Extrude{2, 0, 0}{Point{1}; Layers{3};}
Extrude{0, 1, 0}{Curve{1}; Layers{2}; Recombine;}
block[] = Extrude{0, 0, 1}{Surface{5}; Layers{2}; Recombine;};
Physical Volume("a") = {block[1]}; Physical Volume("b") = {block[1]};
Physical Surface("top") = {block[0]};
"""
SAVE = """
import sys, gmsh
source, target, version, binary, order = sys.argv[1:]
gmsh.initialize(); gmsh.open(source)
gmsh.model.mesh.generate(3); gmsh.model.mesh.setOrder(int(order))
gmsh.option.setNumber("Mesh.MshFileVersion", float(version))
gmsh.option.setNumber("Mesh.Binary", int(binary))
gmsh.write(target)
"""


def write(path, text, encoding="utf-8"):
    path.write_text(text, encoding=encoding)
    return path


def measure(mesh):
    """Return the length, area or volume of a mesh, exactly if its cells are straight."""
    tangents = mesh.tangents(np.full(mesh.dim + 1, 1 / (mesh.dim + 1)))
    volumes = np.sqrt(np.linalg.det(tangents @ tangents.transpose(0, 2, 1)))
    return volumes.sum() / (1, 1, 2, 6)[mesh.dim]


def test_refinement_follows_the_hole():
    mesh = Shape(PLATE).mesh(1 / 12)
    hole = mesh.points[mesh.restrict(mesh.groups["hole"]).cells]
    assert (len(mesh.cells), len(hole)) == (2 * 12**2, 12)
    assert np.linalg.norm(hole, axis=-1) == pytest.approx(0.1, abs=1e-9)


def test_positions_on_the_plate():
    plate = Shape(PLATE)
    assert plate.bounds.tolist() == [[0, 0], [1, 1]]
    assert plate.contains((1, 1))
    assert not plate.contains((0.05, 0.05))
    assert plate.nearest((3, 4), "hole") == pytest.approx((0.06, 0.08), abs=1e-6)
    assert plate.along(["right", "top"], 0.3) == pytest.approx((1, 0.6))
    assert plate.along(["top", "right"], 0.3) == pytest.approx((0.6, 1))
    assert plate.along("hole", 1 / 3) == pytest.approx((0.05, 0.05 * 3**0.5), abs=1e-6)
    with pytest.raises(GeometryError, match="it has: hole, "):
        plate.along("rim", 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "binary", "order"), [(2.2, 0, 1), (2.2, 1, 2), (4.1, 0, 2), (4.1, 1, 1)]
)
def test_hexahedra_in_each_format_give_conforming_tetrahedra(tmp_path, version, binary, order):
    arguments = write(tmp_path / "a.geo", BLOCK), tmp_path / "a.msh", version, binary, order
    subprocess.run([sys.executable, "-c", SAVE, *map(str, arguments)], check=True)
    shape = Shape(tmp_path / "a.msh")
    mesh = shape.mesh(shape.coarsest / 3)
    assert measure(mesh) == pytest.approx(2)
    # Facets that did not match would count as boundary.
    assert measure(mesh.restrict(mesh.boundary)) == pytest.approx(10)
    assert measure(mesh.restrict(mesh.groups["top"])) == pytest.approx(2)
    assert shape.nearest((0.5, 0.3, 0.2), "top") == pytest.approx((0.5, 0.3, 1))


@pytest.mark.slow
def test_the_sizes_in_a_script_give_way_to_h(tmp_path):
    sizes = "Mesh.MeshSizeMax = 1e-4; Transfinite Curve{:} = 3000; Recombine Surface{1};\n"
    mesh = Shape(write(tmp_path / "a.geo", RECTANGLE + sizes)).coarse
    assert len(mesh.cells) < 50
    assert measure(mesh) == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_same_mesh_from_any_encoding_and_any_thread(tmp_path, capfd, encoding):
    clean = Shape(write(tmp_path / "clean.geo", RECTANGLE + GROUP))
    part = write(tmp_path / "part.geo", RECTANGLE)
    main = write(tmp_path / "my pièce.geo", f'Include "part.geo";\n{GROUP}', encoding)
    with ThreadPoolExecutor() as pool:
        shape = pool.submit(Shape, main).result()
    assert np.array_equal(shape.mesh(1 / 8).points, clean.mesh(1 / 8).points)
    assert shape.boundaries == ("côté",)
    assert source_files(main) == (main, part)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_the_gmsh_of_the_caller_is_left_alone():
    script = """
import gmsh, meshes
gmsh.initialize(); gmsh.model.add("mine"); gmsh.option.setNumber("Mesh.MeshSizeMax", 7)
meshes.Shape(meshes.PLATE)
print(gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.MeshSizeMax"))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "mine 7.0\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geo", RECTANGLE + "Physical Curve(", "gmsh reports"),
        ("a.geo", "Point(1) = {0, 0, 0};\n", "no surface or volume"),
        ("a.geo", RECTANGLE + "Rotate{{1, 0, 0}, {0, 0, 0}, 1}{Surface{1};}\n", "x-y plane"),
        ("a.dxf", "0", r"ends in one of \.brep, \.geo"),
    ],
)
def test_bad_files_are_refused(tmp_path, name, text, message):
    with pytest.raises(GeometryError, match=message):
        Shape(write(tmp_path / name, text))


def test_a_missing_libglu_names_its_package(tmp_path, monkeypatch):
    write(tmp_path / "gmsh.py", "raise OSError('libGLU.so.1: cannot open shared object file')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MissingDependency, match="apt install libglu1-mesa"):
        Shape(write(tmp_path / "a.geo", RECTANGLE))
