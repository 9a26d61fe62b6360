"""Choosing faces and cells by position."""

import math

import pytest

import fem
import meshes
from fem.body import read_shape
from fem.formulas import parse
from fem.selection import Place, Role, add_places
from oed.errors import InputError

CYLINDER = "Cylinder(1) = {0, 0, 0, 0, 0, 2, 1};"
BOX = "Box(1) = {0, 0, 0, 1, 0.5, 0.25};"


def add(role, path, condition):
    place = Place("it", parse(condition), role)
    return add_places(meshes.Shape(path).coarse, [place]).settled().mesh


@pytest.mark.slow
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
    mesh = add(Role.GROUP, drawn(script), condition)
    assert mesh.restrict(mesh.groups["it"]).measure() == pytest.approx(area, rel=1e-4)


@pytest.mark.slow
def test_a_region_is_cut_out_of_the_cells(drawn):
    mesh = add(Role.REGION, drawn(BOX), "x < 0.41 and z > 0.1")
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
        add(Role.GROUP, drawn(BOX), condition)


@pytest.mark.parametrize("condition", ["x > 2", "hypot(x, y) < 0.3", "t < 0"])
def test_a_region_is_refused_by_its_own_key(drawn, condition):
    with pytest.raises(InputError) as refusal:
        add(Role.REGION, drawn(BOX), condition)
    assert refusal.value.key == "region.where"


def test_a_contact_may_lie_under_a_thin_coating(drawn):
    places = [
        Place("coating", parse("x < 5e-5"), Role.REGION),
        Place("bond", parse("x == 5e-5"), Role.CONTACT),
    ]
    mesh = add_places(meshes.Shape(drawn(BOX)).coarse, places).settled().mesh
    coating = mesh.restrict(mesh.vertices[mesh.regions["coating"]])
    assert coating.measure() == pytest.approx(0.125 * 5e-5)
    assert mesh.points[mesh.groups["bond"], 0] == pytest.approx(5e-5)


def shape_with(path, groups=(), regions=()):
    places = {text: text for text in (*groups, *regions)}
    regions = [fem.Region(text) for text in regions]
    return read_shape(
        fem.Specimen(path, fem.Material.rigid(1, 1, 1), (), None, regions, places=places)
    )


WALL = "Rectangle(1) = {0.02, 0, 0, 0.004, 100};"
THIRDS = "Rectangle(1) = {0, 0, 0, 1/3, 1}; Rectangle(2) = {1/3, 0, 0, 1/3, 1};"
POCKET = "Rectangle(1) = {0, 0, 0, 0.25, 1 - 2e-5}; Rectangle(2) = {0.25, 0, 0, 0.75, 1};"
PAD = "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {0, 1, 0, 0.25, 2e-5};"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "condition", "length", "place", "is_warned"),
    [
        (WALL, "x == 0.02", 100, 0.02, False),
        (WALL, "x == 0.0239999", 100, 0.024, True),
        (WALL, "x == 0.0199", 100, 0.02, False),
        (WALL, "x == 0.021", 100, 0.021, False),
        (WALL, "x < 0.02001", 100, 0.02, True),
        (WALL, "x == 0.02 or x == 0.022", 200, 0.021, False),
        (THIRDS, "x == 0.3333", 1, 1 / 3, False),
        (THIRDS, "x >= 0.6667", 1, 2 / 3, False),
        (THIRDS, "abs(x - 0.5) < 1e-9", 1, 0.5, False),
        (THIRDS, "y == 0 and x < 1e-5", 1e-5, 0.5e-5, False),
        (THIRDS, "y == 0 and not x > 0.1", 0.1, 0.05, False),
        (PAD, "y == 1", 0.75, 0.625, False),
        (POCKET, "y == 1", 0.75, 0.625, True),
        ("Disk(1) = {0, 0, 0, 1};", "x == 0.6", 1.6, 0.6, False),
        ("Disk(1) = {0, 0, 0, 1/3};", "hypot(x, y) == 0.3333", 2 * math.pi / 3, 0.0, False),
    ],
)
def test_a_selection_is_what_its_words_say(drawn, script, condition, length, place, is_warned):
    shape = shape_with(drawn(script), [condition])
    assert shape.coarse.restrict(shape.coarse.groups[condition]).measure() == pytest.approx(length)
    assert shape.extent(condition)[:, 0].mean() == pytest.approx(place, abs=1e-9)
    assert bool(shape.geometry.warnings) == is_warned


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "volumes"),
    [
        (
            THIRDS,
            {"x < 1e-5": 1e-5, "x > 1e-5": 2 / 3 - 1e-5, "0.5 < x < 0.50001": 1e-5, "x < 0.5": 0.5},
        ),
        (THIRDS, {"x < 0.3333": 1 / 3, "x > 0.3333": 1 / 3}),
        (CYLINDER, {"x > 0.5": 2 * math.pi / 3 - math.sqrt(0.75), "z < 0.7": 0.7 * math.pi}),
    ],
)
def test_a_layer_has_its_own_thickness(drawn, script, volumes):
    mesh = shape_with(drawn(script), regions=list(volumes)).coarse
    found = {name: mesh.restrict(mesh.vertices[mesh.regions[name]]).measure() for name in volumes}
    assert found == pytest.approx(volumes, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("groups", "regions"),
    [
        (["hypot(x - 0.3, y - 0.5) == 0.1"], []),
        (["0.1 < x < 0.2 and 0.3 < y < 0.7"], []),
        ([], ["hypot(x - 0.137, y - 0.41) > 1e-3"]),
    ],
)
def test_what_cannot_be_cut_has_to_be_drawn(drawn, groups, regions):
    with pytest.raises(InputError, match=r"[Dd]raw"):
        shape_with(drawn(THIRDS), groups, regions)
