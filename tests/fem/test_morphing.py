"""Uncertain shapes: one model against closed forms, at both ends of its range and between."""

from dataclasses import replace

import numpy as np
import pytest

import fem
from fem import Boundary, Camera, Design, Interface, Material, Region, Sensor
from fem.model import EXACT
from oed import InputError
from tests.problems.coverage.readings import TIMES, heated

pytestmark = pytest.mark.slow

WALL = """L = 1; H = 0.2; Rectangle(1) = {0, 0, 0, L, H};
    Physical Curve("near") = {4}; Physical Curve("far") = {2}; Physical Curve("low") = {1};"""
LAYERS = """d = 0.3; Rectangle(1) = {0, 0, 0, d, 0.2}; Rectangle(2) = {d, 0, 0, 1 - d, 0.2};
    Physical Surface("coat") = {1}; Physical Surface("base") = {2};
    Physical Curve("near") = {4}; Physical Curve("bond") = {2}; Physical Curve("far") = {6};"""
TUBE = """a = 0.5; Rectangle(1) = {a, 0, 0, 1 - a, 0.2};
    Physical Curve("bore") = {4}; Physical Curve("low") = {1};"""
RING = """a = 0.5; Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, a}; Rectangle(3) = {0, 0, 0, 2, 2};
    BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
    BooleanIntersection(5) = {Surface{4}; Delete;}{Surface{3}; Delete;};
    Physical Curve("bore") = Curve In BoundingBox{-1, -1, -1, a + 0.01, a + 0.01, 1};"""
HOLE = """r = 0.2; c = 1; Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {c, 0.5, 0, r};
    BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"""
BAR = """L = 1; H = 0.2; Box(1) = {0, 0, 0, L, 0.2, H};
    Physical Surface("near") = {1}; Physical Surface("far") = {2};
    Physical Surface("side") = {3}; Physical Surface("low") = {5}; Physical Surface("top") = {6};"""

CONDUCTOR = Material.of(density=1.0, heat_capacity=1.0, conductivity=1.0)
SOLID = Material.of(youngs_modulus=100.0, poisson_ratio=0.25)


@pytest.fixture(scope="module")
def wall(drawn):
    heater = Boundary("near", heat_rate=2.0)
    specimen = fem.Specimen(drawn(WALL), CONDUCTOR, (heater,), constants={"L": "L", "H": "H"})
    return fem.Model(specimen, [[0.5, 0.1], [2.0, 0.4]], ["L", "H"])


def holed(drawn, bounds, **constants):
    places = {"left": "x == 0"}
    heater = Boundary("left", heat_flux=1.0)
    specimen = fem.Specimen(drawn(HOLE), CONDUCTOR, (heater,), constants=constants, places=places)
    return fem.Model(specimen, bounds, list(constants))


def test_a_wall_heated_in_watts_is_read_at_fixed_points_and_on_its_back(wall):
    places = (0.3, 0.05), (1.0, 0.05), ("L / 2", "H")
    sensors = [*(Sensor("temperature", one) for one in places), Sensor("temperature", over="far")]
    theta = np.array([[0.5, 0.4], [1.3, 0.15], [2.0, 0.1]])
    readings = wall.observe(theta, Design(sensors, TIMES), wall.ladder[1], EXACT)
    for (length, height), own in zip(theta, readings, strict=True):
        exact = [heated(x, 1, TIMES / length**2) for x in (0.3 / length, 1, 0.5, 1)]
        assert own == pytest.approx(2 / height * length * np.ravel(exact), abs=2e-4 * own.max())


def test_the_balance_and_the_fields_are_those_of_the_moved_shape(wall):
    design, theta = Design([Sensor("temperature", over="far")], [0.1]), [1.7, 0.12]
    balance = wall.diagnostics.audit(theta, design, wall.ladder[0], EXACT)[1]
    assert balance.stored == pytest.approx(0.2) and balance.doubt < 1e-6
    field = wall.temperature_field(theta, [0.1], wall.ladder[0], EXACT)
    assert field.points.max(axis=0) == pytest.approx(theta)
    peak = 2 / 0.12 * 1.7 * heated(0, 1, np.array([0.1]) / 1.7**2)
    assert wall.peak([theta], 0.1, wall.ladder[1]) == pytest.approx(peak, rel=1e-3)


@pytest.mark.parametrize("solver", ["direct", "general"])
def test_every_solver_takes_the_same_moved_mesh(request, wall, solver):
    if solver == "general":
        request.getfixturevalue("general_backend")
    design, theta = Design([Sensor("temperature", (1.0, 0.05))], [0.3]), [[0.6, 0.3], [0.9, 0.1]]
    reduced = wall.observe(theta, design, 1 / 4)
    assert wall.observe(theta, design, 1 / 4, solver) == pytest.approx(reduced, rel=1e-5)


def test_readings_are_smooth_and_do_not_depend_on_the_other_rows(wall):
    design = Design([Sensor("temperature", over="near")], [0.3])
    scores = np.polynomial.chebyshev.chebpts1(16)
    theta = np.column_stack([1.5**scores, np.full(16, 0.2)])
    readings = wall.observe(theta, design, wall.ladder[0], EXACT)[:, 0]
    coefficients = np.polynomial.chebyshev.chebfit(scores, readings, 15)
    assert np.abs(coefficients[10:]).max() < 1e-6 * coefficients[0]
    again = fem.Model(wall.specimen, [[0.5, 0.1], [2.0, 0.4]], ["L", "H"])
    assert again.observe(theta[5], design, wall.ladder[0], EXACT)[0, 0] == readings[5]


def test_a_nonlinear_wall_follows_kirchhoffs_transform(wall):
    rising = Material.of(density=1.0, heat_capacity="1 + T / 20", conductivity="1 + T / 20")
    specimen = replace(wall.specimen, material=rising, constants={"L": "L"})
    model, design = (
        fem.Model(specimen, [[0.5], [2.0]], ["L"]),
        Design([Sensor("temperature", over="far")], [0.3]),
    )
    exact = 20 * (np.sqrt(1 + 0.7 * heated(1, 1, np.array([0.3]) / 0.7**2)) - 1)
    assert model.observe([0.7], design, model.ladder[1], EXACT)[0] == pytest.approx(exact, rel=1e-3)


def test_a_layer_takes_its_interface_and_its_contact_along(drawn):
    ends = Boundary("near", heat_flux=1.0), Boundary("far", temperature=0.0)
    coat = Region("coat", Material.of(density=1.0, heat_capacity=1.0, conductivity=0.1))
    parts = {"regions": [coat], "interfaces": [Interface("bond", 0.5)], "constants": {"d": "d"}}
    model = fem.Model(fem.Specimen(drawn(LAYERS), CONDUCTOR, ends, **parts), [[0.01], [0.9]], ["d"])
    sensors = [Sensor("temperature", over=one) for one in ("near", "coat", "base")]
    d = np.array([0.01, 0.4, 0.9])
    exact = np.column_stack([1.5 + 9 * d, 1.5 + 4 * d, (1 - d) / 2])
    found = model.observe(d[:, None], Design(sensors, [1e3]), model.ladder[0], EXACT)
    assert found == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("is_revolved", [True, False])
def test_a_gauge_in_an_uncertain_bore_reads_lames_strain(drawn, is_revolved):
    pressed, lines = Boundary("bore", pressure=1.0), {"low": "y == 0", "left": "x == 0"}
    if is_revolved:
        parts = drawn(TUBE), SOLID, (pressed, Boundary("low", fixed="y")), "axisymmetric"
        specimen, gauge = fem.Specimen(*parts), Sensor("strain", (0.4, 0.1), "hoop")
    else:
        held = Boundary("low", fixed="y"), Boundary("left", fixed="x")
        specimen = fem.Specimen(drawn(RING), SOLID, (pressed, *held), "plane_stress", places=lines)
        gauge = Sensor("strain", 0.4 * np.array([np.cos(0.5), np.sin(0.5)]), 90 + np.degrees(0.5))
    model = fem.Model(replace(specimen, constants={"a": "a"}), [[0.2], [0.8]], ["a"])
    a, design = np.array([0.2, 0.5, 0.8]), Design([gauge], [1.0])
    exact = ((1 + a**2) / (1 - a**2) + 0.25) / 100
    coarse, fine = (
        np.abs(model.observe(a[:, None], design, h, EXACT)[:, 0] / exact - 1).max()
        for h in model.ladder[:3:2]
    )
    assert fine < min(coarse / 8, 2e-3) and model.shape_error(design) < 1e-5


def test_a_solid_spreads_a_total_force_and_is_filmed_on_a_face_that_moves(drawn):
    held = Boundary("near", fixed="x"), Boundary("side", fixed="y"), Boundary("low", fixed="z")
    pulled = (*held, Boundary("far", force=(2.0, 0.0, 0.0)))
    specimen = fem.Specimen(drawn(BAR), SOLID, pulled, constants={"L": "L", "H": "H"})
    model = fem.Model(specimen, [[0.5, 0.1], [2.0, 0.4]], ["L", "H"])
    sensors = [Sensor("displacement", (0.3, 0.1, 0.2), axis) for axis in "xz"]
    sensors += [Sensor("strain", between=[(0, 0.1, 0.05), (1, 0.1, 0.05)])]
    camera = Camera("displacement", (0.2, 0.1), (1.0, 0.1), 0.2, over="top")
    design = Design([*sensors, Sensor("force", over="near")], [1.0], cameras=[camera])
    for length, height in (0.6, 0.35), (1.9, 0.1):
        e = 2 / (0.2 * height) / 100
        across, down = -e / 4 * 0.1, -e / 4 * height
        exact = [0.3 * e, down, e, -2, 0.2 * e, 0.4 * e, across, across, down, down]
        found = model.observe([length, height], design, model.ladder[0], EXACT)[0]
        assert found == pytest.approx(exact, rel=1e-6)


def test_a_camera_leaves_out_the_pixels_that_a_hole_may_reach(drawn):
    model = holed(drawn, [[0.8, 0.15], [1.3, 0.25]], c="c", r="r")
    camera = Camera("temperature", (0, 0), (2, 1), 0.04)
    seen = model.layout(Design([], [1.0], cameras=[camera])).cameras[0].pixels.is_seen
    x, y = np.meshgrid(0.04 * np.arange(51), 0.04 * np.arange(26))
    clearance = np.hypot(x - x.clip(0.8, 1.3), y - 0.5) - 0.25
    assert seen[clearance > 1e-6].all() and not seen[clearance < -0.005].any()


def test_a_moved_hole_gives_the_readings_of_one_that_is_meshed_there(drawn):
    moving = holed(drawn, [[0.8, 0.15], [1.3, 0.25]], c="c", r="r")
    fixed = replace(moving.specimen, constants={"c": 1.28, "r": 0.24})
    design = Design([Sensor("temperature", (x, 0.5)) for x in (0.5, 1.6)], [0.3, 1.0])
    ours, theirs = (
        one.observe([1.28, 0.24], design, one.ladder[1], EXACT)
        for one in (moving, fem.Model(fixed, [[1.28, 0.24]] * 2, ["c", "r"]))
    )
    assert ours == pytest.approx(theirs, abs=2e-5)


def test_a_sensor_that_the_body_may_leave_is_refused(wall):
    with pytest.raises(InputError, match=r"outside the body where .*L = 0\.5\b.*on a face"):
        wall.check(Design([Sensor("temperature", (0.8, 0.05))], [1.0]))


def test_a_shape_beyond_the_bounds_is_refused(wall):
    with pytest.raises(InputError, match=r"L = 3 is outside the range from 0\.5 to 2"):
        wall.observe([3.0, 0.2], Design([Sensor("temperature", over="far")], [1.0]), 1 / 4)


def heated_at(wall, where):
    parts = {"boundaries": [Boundary("spot", heat_flux=1.0)], "places": {"spot": where}}
    return fem.Model(replace(wall.specimen, **parts), [[0.5, 0.1], [2.0, 0.4]], ["L", "H"])


@pytest.mark.parametrize(("where", "length"), [("x == L", 0.12), ("y == 0 and x < 0.3", 0.3)])
def test_a_place_stays_in_space_unless_it_names_the_shape(wall, where, length):
    model, design = heated_at(wall, where), Design([Sensor("temperature", over="far")], [1.0])
    assert model.diagnostics.audit([1.7, 0.12], design, 1 / 4, EXACT)[1].stored == pytest.approx(
        length
    )


def test_a_place_that_the_body_leaves_is_refused(wall):
    with pytest.raises(InputError, match=r"'spot' holds another part.*Draw and name"):
        heated_at(wall, "x == 1")


def test_a_body_of_revolution_must_not_cross_its_axis(drawn):
    parts = drawn(TUBE), CONDUCTOR, (Boundary("bore", heat_flux=1.0),), "axisymmetric"
    with pytest.raises(InputError, match="crosses its axis"):
        fem.Model(fem.Specimen(*parts, constants={"a": "a"}), [[-0.1], [0.8]], ["a"])
