"""Choosing faces by position, and the memory that a process may count on."""

import math

import pytest

import meshes
from fem import memory
from fem.formulas import parse
from fem.selection import add_group, add_region
from oed.errors import InputError

CYLINDER = "Cylinder(1) = {0, 0, 0, 0, 0, 2, 1};"
BOX = "Box(1) = {0, 0, 0, 1, 0.5, 0.25};"


@pytest.mark.parametrize(
    ("script", "condition", "area"),
    [
        (BOX, "x == 1", 0.125),
        (BOX, "x == 1.00001", 0.125),
        (BOX, "abs(x) < 1e-9", 0.125),
        (BOX, "x > 0.999999 or z <= 0", 0.625),
        (BOX, "x > 0", 1.625),
        (BOX, "x != 0", 1.625),
        (BOX, "z == 0 and x < 0.337", 0.1685),
        (BOX, "z == 0 and abs(x - 0.3) < 0.01 and 0.1 < y < 0.2", 0.002),
        (BOX, "z == 0 and x + y < 0.3", 0.045),
        (CYLINDER, "x^2 + y^2 == 1", 4 * math.pi),
        (CYLINDER, "z == 2", math.pi),
    ],
)
def test_the_faces_chosen_have_the_right_area(drawn, script, condition, area):
    mesh = add_group(meshes.Shape(drawn(script)).coarse, "it", parse(condition))
    assert mesh.restrict(mesh.groups["it"]).measure() == pytest.approx(area, rel=1e-4)


def test_a_region_is_cut_out_of_the_cells(drawn):
    mesh = add_region(meshes.Shape(drawn(BOX)).coarse, "it", parse("x < 0.41 and z > 0.1"))
    assert mesh.restrict(mesh.vertices[mesh.regions["it"]]).measure() == pytest.approx(0.41 * 0.075)


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("x == 2", "x from 0 to 1, y from 0 to 0.5"),
        ("z == 0 and hypot(x, y) < 0.3", "along a curve"),
        ("x + 1", "expected a comparison"),
        ("t == 0", "cannot depend on t"),
    ],
)
def test_places_that_cannot_be_meant_are_refused(drawn, condition, words):
    with pytest.raises(InputError, match=words):
        add_group(meshes.Shape(drawn(BOX)).coarse, "it", parse(condition))


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/job/step",
            {"job/step/memory.max": "max", "job/memory.max": 5000, "job/memory.current": 3000},
        ),
        (
            "4:cpu,memory:/job",
            {"memory/memory.limit_in_bytes": 2500, "memory/memory.usage_in_bytes": 500},
        ),
    ],
)
def test_a_container_limits_the_memory(tmp_path, line, files):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    contents |= {"proc/self/cgroup": line, "proc/meminfo": "MemAvailable: 64 kB"}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.free_bytes(tmp_path) == 2000
    (tmp_path / "proc/self/cgroup").unlink()
    assert memory.free_bytes(tmp_path) == 64 * 1024
