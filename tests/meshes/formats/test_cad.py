"""CAD files: their units, their parts, and shapes that are hard to mesh coarsely."""

import math

import pytest

from meshes import GeometryError

pytestmark = pytest.mark.slow

OCC = 'SetFactory("OpenCASCADE");\n'
BOX = "Box(1) = {0, 0, 0, 4, 2, 1};"
CUT = "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"


@pytest.fixture
def save(export):
    return lambda script, suffix=".step": export(OCC + script, f"part{suffix}")


@pytest.mark.parametrize("suffix", [".step", ".iges", ".brep"])
@pytest.mark.parametrize(
    ("script", "body", "boundary"), [(BOX, 8, 28), ("Rectangle(1) = {0, 0, 0, 4, 2};", 8, 12)]
)
def test_whole_and_truncated(save, read, measures, suffix, script, body, boundary):
    path = save(script, suffix)
    geometry = read(path)
    assert measures(geometry) == pytest.approx({"BODY": body, "BOUNDARY": boundary})
    assert geometry.is_drawn and not geometry.warnings
    data = path.read_bytes()
    for length in (20, len(data) // 2, len(data) - 60):
        path.write_bytes(data[:length])
        with pytest.raises(GeometryError, match="cut short"):
            read(path)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "unit"),
    [
        (".step", ".MILLI.,.METRE.", ".MILLI.,.METRE.", "millimetres"),
        (".step", ".MILLI.,.METRE.", "$,.METRE.", "declare metres"),
        (".step", ".MILLI.,.METRE.", ".CENTI., .METRE.", "scale = 0.01 gives"),
        (".iges", ",2,2HMM,", ",1,2HIN,", "inches"),
    ],
)
def test_coordinates_are_the_numbers_in_the_file(save, read, suffix, old, new, unit):
    path = save(BOX, suffix)
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    geometry = read(path, scale=0.5)
    assert geometry.mesh.points.max(axis=0) == pytest.approx([2, 1, 0.5])
    assert unit in geometry.notes[0]


def test_the_gap_covers_the_tip_of_a_cone(save, read, measures):
    geometry = read(save("Cone(1) = {0, 0, 0, 0, 0, 2, 1, 0};"))
    found = measures(geometry)
    assert abs(found["BODY"] - 2 * math.pi / 3) < geometry.gap * found["BOUNDARY"] < 0.2
    assert geometry.mesh.distortion() >= 0.1
    assert bool(geometry.warnings) == (geometry.gap > 2e-4)


def test_loose_faces_of_two_solids_are_sewn_into_one(save, read, measures):
    geometry = read(save(BOX + "Box(2) = {4, 0, 0, 1, 2, 1};", ".iges"))
    assert measures(geometry) == pytest.approx({"BODY": 10, "BOUNDARY": 34})


def test_an_assembly_is_joined_and_its_solids_are_regions(save, read, measures):
    geometry = read(save(BOX + "Box(2) = {1, 0, 1, 1, 1, 1};"))
    expected = {"BODY": 9, "BOUNDARY": 32, "volume_1": 8, "volume_2": 1}
    assert measures(geometry) == pytest.approx(expected)
    with pytest.raises(GeometryError, match="two parts overlap"):
        read(save(BOX + "Box(2) = {1, 0, 0.9, 1, 1, 1};"))


@pytest.mark.parametrize(
    ("script", "volume"),
    [
        (
            "Cylinder(1) = {0, 0, 0, 0, 0, 20, 20}; Cylinder(2) = {0, 0, 0, 0, 0, 20, 19};" + CUT,
            20 * 39 * math.pi,
        ),
        (
            "Box(1) = {0, 0, 0, 40, 30, 10}; Cylinder(2) = {10, 10, 0, 0, 0, 10, 4};"
            f"{CUT} Fillet{{1}}{{Curve In BoundingBox{{39, 29, -1, 41, 31, 11}}}}{{3}}",
            10 * (1200 - 16 * math.pi - 9 * (1 - math.pi / 4)),
        ),
    ],
    ids=["thin wall", "hole and fillet"],
)
def test_real_parts_get_few_sound_cells(save, read, measures, script, volume):
    geometry = read(save(script))
    assert measures(geometry)["BODY"] == pytest.approx(volume, rel=1e-4)
    assert len(geometry.mesh.cells) < 1000 and geometry.mesh.distortion() >= 0.1
    assert 0 < geometry.gap < 1e-4 * 40 and not geometry.warnings
