"""Files that a careless reader would take for another mesh, and drawings in any unit."""

import re
from pathlib import Path

import numpy as np
import pytest

from meshes import GeometryError, Shape, source_files

INPUTS = Path(__file__).with_name("inputs")
OCC = 'SetFactory("OpenCASCADE");\n'

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("blanks.inp", {"INSERT": 2}),
        ("gen_short.inp", {"INSERT": 3}),
        ("generate_early.inp", {"INSERT": 3}),
        ("nested.inp", {"INSERT": 3}),
        ("orientation.inp", {"BODY": 3}),
        ("shell_S3.inp", {"HOT": 2, "RIGHT": 1, "TOPFACE": None}),
        ("cube.inp", {"BODY": 1, "PROBE": None}),
        ("two_tags.xdmf", {"thermal:1": 1, "mechanical:1": 2, "1": None}),
        ("hyphen.vtu", {"Set-1": 1, "Set-2": 2, "Set": None}),
    ],
)
def test_each_group_has_its_own_size(read, measures, name, expected):
    found = measures(read(INPUTS / name))
    assert {key: found.get(key) for key in expected} == pytest.approx(expected)


def test_what_a_deck_says_besides_its_groups(read):
    points = read(INPUTS / "blank_shift.inp").mesh.points
    assert [points.min(axis=0).tolist(), points.max(axis=0).tolist()] == [[0, 5], [2, 6]]
    assert "MASS" in "".join(read(INPUTS / "cube.inp").notes)
    assert read(INPUTS / "blanks.inp").hypothesis == "plane_stress"
    assert INPUTS / "sub/nodes.inp" in source_files(INPUTS / "nested.inp")


def test_polar_coordinates_are_refused(read):
    with pytest.raises(GeometryError, match="cylindrical"):
        read(INPUTS / "polar.med")


@pytest.mark.parametrize(("name", "unit"), [("2HIN", "inches"), ("1HM", "metres")])
def test_an_iges_file_may_name_its_unit(read, export, name, unit):
    path = export(OCC + "Box(1) = {0, 0, 0, 4, 2, 1};", "part.iges")
    lines = path.read_text().splitlines()
    first, *others = (index for index, line in enumerate(lines) if line[72] == "G")
    text = "".join(lines[index][:72].rstrip() for index in (first, *others))
    text, count = re.subn(r",2,2HMM,", f",3,{name},", text)
    assert count == 1
    for row, index in enumerate((first, *others)):
        lines[index] = text[72 * row : 72 * (row + 1)].ljust(72) + lines[index][72:]
    path.write_text("\n".join(lines) + "\n")
    geometry = read(path)
    assert f"declare {unit}" in geometry.notes[0]
    assert geometry.mesh.points.max(axis=0) == pytest.approx([4, 2, 1])


FILM = """
u = {};
Rectangle(1) = {{0, 0, 0, 5 * u, 2 * u}};
Rectangle(2) = {{0, 0, 0, 0.05 * u, 2 * u}};
Translate {{5 * u, 0, 0}} {{ Surface{{2}}; }}
Disk(3) = {{6.13 * u, u, 0, u}};
BooleanFragments{{ Surface{{:}}; Delete; }}{{}}
Physical Surface("film") = Surface In BoundingBox{{4.9 * u, -u, -u, 5.1 * u, 3 * u, u}};
Physical Surface("all") = Surface{{:}};
"""


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1e-3, 1.0])
def test_a_film_and_a_gap_survive_in_any_unit(read, write, measures, unit):
    geometry = read(write("a.geo", OCC + FILM.format(unit)), scale=1 / unit)
    found = measures(geometry)
    assert (found["film"], found["BODY"]) == pytest.approx((0.1, 10.1 + np.pi), rel=1e-5)
    assert "2 parts" in "".join(geometry.warnings)


@pytest.mark.parametrize("suffix", ["step", "brep"])
def test_a_gap_survives_in_a_small_cad_file(read, export, measures, suffix):
    boxes = "Box(1) = {0, 0, 0, 5e-6, 2e-6, 2e-6}; Box(2) = {5.08e-6, 0, 0, 5e-6, 2e-6, 2e-6};"
    geometry = read(export(OCC + boxes, f"part.{suffix}"), scale=1e6)
    assert measures(geometry)["BOUNDARY"] == pytest.approx(96)
    assert "2 parts" in "".join(geometry.warnings)


def test_a_small_script_that_cannot_be_magnified_says_what_may_be_lost(read, write):
    script = "Rectangle(1) = {0, 0, 0, 5e-6, 2e-6}; corner[] = Point{3};"
    assert "smaller unit" in "".join(read(write("a.geo", OCC + script)).warnings)


def test_a_part_far_from_the_origin_keeps_its_bounds(write):
    shape = Shape(write("a.geo", OCC + "Rectangle(1) = {5e6, 7e5, 0, 0.0123456, 0.002};"))
    assert np.ptp(shape.bounds, axis=0) == pytest.approx([0.0123456, 0.002], abs=2e-8)
    assert not shape.is_curved
