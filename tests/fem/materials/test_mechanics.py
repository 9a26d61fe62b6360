"""Mechanical tests and turned materials, against closed forms."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import fem
from fem import Boundary, Design, Material, Region, Sensor, Table, convergence
from oed.errors import InputError

pytestmark = pytest.mark.slow

MODULI, SHEARS, RATIOS = (140e9, 10e9, 12e9), (5e9, 4e9, 3e9), (0.3, 0.25, 0.45)
SOLID = {"youngs_modulus": MODULI, "shear_modulus": SHEARS, "poisson_ratio": RATIOS}
SHEET = {"youngs_modulus": MODULI[:2], "shear_modulus": SHEARS[0], "poisson_ratio": RATIOS[0]}
STEEL = {"youngs_modulus": "e", "poisson_ratio": 0.3}
HEAT = {"density": 8e3, "heat_capacity": 500.0, "conductivity": 40.0}
ROLLER = Boundary("near", fixed=("x",)), Boundary("origin", fixed=("y",))


def compliance(axes):
    """Return the tensor of fourth order, for the material's axes in the columns of `axes`."""
    s = np.zeros((3,) * 4)
    for i in range(3):
        s[i, i, i, i] = 1 / MODULI[i]
    for (i, j), shear, ratio in zip([(0, 1), (0, 2), (1, 2)], SHEARS, RATIOS, strict=True):
        s[i, i, j, j] = s[j, j, i, i] = -ratio / MODULI[i]
        s[i, j, i, j] = s[i, j, j, i] = s[j, i, i, j] = s[j, i, j, i] = 1 / (4 * shear)
    return np.einsum("ai,bj,ck,dl,ijkl->abcd", axes, axes, axes, axes, s)


def turned(degrees):
    return Rotation.from_euler("z", degrees, degrees=True).as_matrix()


def column(values):
    return np.array(values)[:, None]


@pytest.mark.parametrize("hypothesis", ["plane_stress", "plane_strain"])
def test_a_force_off_the_fibres_stretches_and_shears_a_strip(strip, verify, hypothesis):
    material = Material.of(**SHEET if hypothesis == "plane_stress" else SOLID, orientation="angle")
    pulled = Boundary("far", force=(3000.0, 0.0))
    specimen = fem.Specimen(strip(), material, (*ROLLER, pulled), hypothesis, thickness=0.002)
    s = compliance(turned(25))
    strain = s[:, :, 0, 0] * 3000 / (0.2 * 0.002)
    if hypothesis == "plane_strain":
        strain = strain - s[:, :, 2, 2] * strain[2, 2] / s[2, 2, 2, 2]
    sensors = [Sensor("strain", (0.4, 0.1), axes) for axes in ("xx", "yy", "xy")]
    sensors += [Sensor("strain", between=((0.1, 0.0), (0.4, 0.2))), Sensor("force", over="near")]
    line = np.array([3, 2, 0]) / 13**0.5
    exact = [strain[0, 0], strain[1, 1], strain[0, 1], line @ strain @ line, -3000]
    verify(specimen, Design(sensors, [1.0]), column(exact), bounds=[[-10], [60]], angle=25)


def test_axes_given_as_vectors_turn_the_stiffness_and_the_expansion(strip):
    axes, expansion = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix(), (1e-6, 3e-5, 2e-5)
    orientation = 2 * axes[:, 0], axes[:, 1] + 0.3 * axes[:, 0]
    material = Material.of(**SOLID, expansion=expansion, orientation=[*map(list, orientation)])
    pins = {"a": "x == 0 and y == 0 and z == 0", "b": "x == 0 and y == 0 and z == 0.2"}
    boundaries = Boundary("a", fixed=("y", "z")), Boundary("b", fixed=("y",)), ROLLER[0]
    boundaries += (Boundary("far", force=("f", 0.0, 0.0)),)
    specimen = fem.Specimen(strip(3), material, boundaries, initial_temperature=7.0, places=pins)
    places = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    sensors = [Sensor("strain", (0.5, 0.1, 0.1), "xyz"[i] + "xyz"[j]) for i, j in places]
    strain = compliance(axes)[:, :, 0, 0] * 1e5 / 0.04 + 7 * axes @ np.diag(expansion) @ axes.T
    model = fem.Model(specimen, [[1e5], [1e5]], ["f"])
    for solver in fem.model.SOLVERS:
        found = model.observe([1e5], Design(sensors, [1.0]), 1 / 4, solver)[0]
        assert found == pytest.approx([strain[place] for place in places], rel=1e-7)


def test_a_hole_in_a_wide_sheet_has_lekhnitskiis_concentration(drawn):
    script = """Rectangle(1) = {0, 0, 0, 400, 100}; Disk(2) = {0, 0, 0, 1};
        BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };"""
    material = Material.of(youngs_modulus=("e", 10.3e9), shear_modulus=7.17e9, poisson_ratio=0.28)
    sides = {name: name for name in ("x == 0", "y == 0", "x == 400")}
    boundaries = Boundary("x == 0", fixed=("x",)), Boundary("y == 0", fixed=("y",))
    boundaries += (Boundary("x == 400", traction=(1e6, 0.0)),)
    specimen = fem.Specimen(drawn(script), material, boundaries, "plane_stress", places=sides)
    model, theta = fem.Model(specimen, [[181e9]] * 2, ["e"]), np.array([181e9])
    design = Design([Sensor("strain", (0.0, 1.0), "xx")], [1.0])
    best = convergence.solve(model, theta, design, lambda x: 0.15 * x, None, "reduced")
    exact = 1 + np.sqrt(2 * (np.sqrt(181 / 10.3) - 0.28) + 181 / 7.17)
    assert exact == pytest.approx(6.75, abs=0.005)
    found, error = (181e3 * one[0] for one in (best.observations, best.errors))
    assert abs(found - exact) <= min(error, 0.04)


def test_load_cells_follow_a_prescribed_motion_and_balance_the_other_loads(strip, verify):
    grip = Boundary("far", displacement={"x": Table([0, 2, 3], [0, 1e-3, 0])})
    sheared = Boundary("sides", traction=("2e6 * t", 0.0))
    material = Material.of(youngs_modulus="e", poisson_ratio=0.0)
    specimen = fem.Specimen(
        strip(), material, (*ROLLER, grip, sheared), "plane_stress", thickness="b"
    )
    times = np.array([0.5, 2.0, 2.5, 4.0])
    pull, drag = 2e11 * 0.2 * 0.01 * np.interp(times, [0, 2, 3], [0, 1e-3, 0]), 2e4 * times
    design = Design([Sensor("force", over=name) for name in ("near", "far")], times)
    bounds = [[1e11, 0.005], [3e11, 0.02]]
    verify(specimen, design, [-pull - drag, pull - drag], bounds=bounds, e=2e11, b=0.01)


@pytest.mark.parametrize("start", [0.0, 30.0])
def test_a_load_cell_feels_a_held_bar_warm(strip, verify, start):
    material = Material.of(**STEEL, **HEAT, expansion=1e-5, reference_temperature=1e-6)
    boundaries = (*ROLLER, Boundary("far", displacement={"x": 1e-4}))
    specimen = fem.Specimen(
        strip(),
        material,
        boundaries,
        "plane_stress",
        [Region("all", heat_rate=800.0)],
        initial_temperature=start,
        places={"all": "x < 2"},
        thickness=0.01,
    )
    times = np.array([10.0, 500.0])
    rise = start + 800 * times / (4e6 * 0.2 * 0.01)
    design = Design([Sensor("temperature", over="all"), Sensor("force", over="far")], times)
    verify(specimen, design, [rise, 2e11 * 0.002 * (1e-4 - 1e-5 * rise)], e=2e11)


def test_totals_on_a_body_of_revolution_are_those_of_the_whole_ring(drawn, verify):
    script = """Rectangle(1) = {1, 0, 0, 1, 3};
        Physical Curve("foot") = {1}; Physical Curve("top") = {3};"""
    boundaries = Boundary("foot", fixed=("y",)), Boundary("top", force=(0.0, 5e6))
    specimen = fem.Specimen(drawn(script), Material.of(**STEEL), boundaries, "axisymmetric")
    sensors = [Sensor("force", direction="y", over="foot"), Sensor("strain", (1.5, 1), "hoop")]
    exact = [-5e6, -0.3 * 5e6 / (3 * np.pi * 2e11)]
    verify(specimen, Design(sensors, [1.0]), column(exact), e=2e11)


def test_an_orthotropic_material_with_equal_constants_is_isotropic(strip):
    shared = HEAT | {"reference_temperature": 293.0}
    plain = Material.of(**STEEL, **shared, expansion=1e-5)
    equal = {"youngs_modulus": ["e"] * 3, "shear_modulus": ["e / 2.6"] * 3}
    equal |= {"poisson_ratio": [0.3] * 3, "expansion": [1e-5] * 3, "orientation": 33.0}
    grip = Boundary("far", temperature=5.0, displacement={"x": 1e-3, "y": "1e-7 * t"})
    sensors = [Sensor("temperature", (0.5, 0.1)), Sensor("force", direction="y", over="far")]
    found = [
        fem.Model(
            fem.Specimen(strip(), one, (Boundary("near", fixed="xy"), grip), "plane_stress"),
            [[2e11]] * 2,
            ["e"],
        ).observe([2e11], Design(sensors, [10.0, 1e4]), 1 / 4, "direct")
        for one in (plain, Material.of(**equal, **shared))
    ]
    assert found[0][0, 0] < -0.1  # The stretch cools it.
    assert found[1] == pytest.approx(found[0], rel=1e-8)


def test_heat_flux_gauges_read_a_turned_conductivity(strip, verify):
    material = Material.of(**HEAT | {"conductivity": ("k", 5.0)}, orientation=30.0)
    held = [Boundary(name, temperature="3 * x - 20 * y") for name in ("near", "far", "sides")]
    axes = turned(30)[:2, :2]
    flux = -axes @ np.diag([40, 5]) @ axes.T @ [3, -20]
    sensors = [Sensor("heat_flux", (0.3, 0.1), "y"), Sensor("heat_flux", (0.6, 0.2), (1, 1))]
    sensors += [Sensor("heat_flux", over=name) for name in ("near", "far")]
    exact = column([flux[1], flux.sum() / 2**0.5, flux[0], -flux[0]])
    specimen = fem.Specimen(strip(), material, held)
    verify(specimen, Design(sensors, [1e9]), exact, bounds=[[20], [80]], k=40)


def test_a_gauge_under_a_held_face_reads_the_flux_into_a_thick_wall(strip):
    material = Material.rigid(8e3, 500.0, "k")
    specimen = fem.Specimen(strip(), material, [Boundary("near", temperature=10.0)])
    model, times = fem.Model(specimen, [[40.0]] * 2, ["k"]), np.array([10.0, 100.0, 1000.0])
    design = Design([Sensor("heat_flux", over="near")], times)
    best = convergence.solve(model, np.array([40.0]), design, lambda x: 1e-3 * x, None, "reduced")
    exact = 10 * np.sqrt(40 * 4e6 / (np.pi * times))
    assert np.all(abs(best.observations - exact) <= best.errors)
    assert np.all(best.errors <= 1e-3 * exact)


def test_a_region_has_a_peak_of_its_own(strip):
    boundaries = Boundary("near", temperature=10.0), Boundary("far", temperature=0.0)
    material, places = Material.rigid(1.0, 1.0, "k"), {"end": "x > 0.7"}
    specimen = fem.Specimen(strip(), material, boundaries, regions=[Region("end")], places=places)
    model = fem.Model(specimen, [[1.0]] * 2, ["k"])
    assert model.peak([1.0], 10.0, model.ladder[1], region="end") == pytest.approx([3.0], abs=1e-4)


def pulled(strip, *boundaries, material=None, **more):
    boundaries = boundaries or (*ROLLER, Boundary("far", displacement={"x": 1e-3}))
    specimen = fem.Specimen(strip(), material or Material.of(**STEEL), boundaries, **more)
    return fem.Model(specimen, [[2e11]] * 2, ["e"])


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        (SHEET | {"poisson_ratio": 4.0}, "poisson_ratio", "positive definite"),
        (SOLID | {"poisson_ratio": (0.3, 0.3, 0.92)}, "poisson_ratio", "positive definite"),
        (SOLID | {"shear_modulus": 5e9}, "shear_modulus", "G12, G13, G23"),
        (SHEET, "youngs_modulus", "plane_stress"),
        (SOLID | {"expansion": (1e-6, 2e-6)}, "expansion", "three axes"),
        (SOLID | {"orientation": [[1, 0, 0], [0, 1, 0]]}, "orientation", "as an angle"),
        (SOLID | {"orientation": [[1, 0, 0], [2, 0, 0]]}, "orientation", "two vectors"),
        (STEEL | {"shear_modulus": 5e9}, None, "go with shear_modulus, not both"),
    ],
)
def test_a_material_that_makes_no_sense_is_refused_by_its_key(strip, keys, key, words):
    with pytest.raises(InputError, match=words) as refusal:
        pulled(strip, material=Material.of(**keys))
    assert refusal.value.key == key


@pytest.mark.parametrize(
    ("boundaries", "sensor", "words"),
    [
        ([Boundary("far", displacement={"x": 1e-3})], None, "free to move along y"),
        ([*ROLLER, Boundary("far", heat_rate=1.0)], None, "no thermal constants"),
        ([*ROLLER, Boundary("sides", displacement={"x": 1e-3})], None, "move differently"),
        ([*ROLLER, Boundary("tip", displacement={"y": 1e-3})], None, "no area"),
        ([], Sensor("force", over="sides"), "not held in x"),
        ([], Sensor("force", direction="y", over="far"), "not held in y"),
        ([*ROLLER, Boundary("sides", fixed="x")], Sensor("force", over="near"), "touches other"),
        ([], Sensor("temperature", (0.5, 0.1)), "no thermal constants"),
        ([], Sensor("strain", between=((0.5, 0.1), (1.5, 0.1))), "outside the body"),
    ],
)
def test_a_test_that_cannot_be_made_is_refused(strip, boundaries, sensor, words):
    with pytest.raises(InputError, match=words):
        pulled(strip, *boundaries).check(Design([sensor or Sensor("strain", (0.5, 0.1))], [1.0]))


def test_a_total_is_even_and_only_a_plane_has_a_thickness(strip):
    with pytest.raises(InputError, match="is a total"):
        Boundary("far", force=("y", 0.0))
    with pytest.raises(InputError, match="only a plane specimen"):
        pulled(strip, hypothesis="axisymmetric", thickness=0.1)
