"""Materials, contacts, axisymmetry and pressure against closed forms."""

import numpy as np
import pytest
from scipy import optimize, special

import fem
from fem import Boundary, Design, Interface, Material, Region, Sensor, convergence
from oed.errors import InputError

pytestmark = pytest.mark.slow

LATE = [1e3]
TWO_BLOCKS = {
    2: "Rectangle(1) = {0, 0, 0, 0.4, 0.2}; Rectangle(2) = {0.4, 0, 0, 0.6, 0.2}; Coherence;",
    3: "Box(1) = {0, 0, 0, 0.4, 0.2, 0.2}; Box(2) = {0.4, 0, 0, 0.6, 0.2, 0.2}; Coherence;",
}
PLACES = {"a": "x < 0.4", "b": "x > 0.4", "near": "x == 0", "joint": "x == 0.4", "far": "x == 1"}


def elastic(young=200.0, poisson=0.3, expansion=1e-3, conductivity=1.0):
    thermal = {"expansion": expansion, "heat_capacity": 1.0, "conductivity": conductivity}
    return Material.from_youngs_modulus(young, poisson, 1.0, 300.0, **thermal)


def blocks(file, boundaries, a, b, hypothesis=None, **places):
    regions, contact = [Region("a", a), Region("b", b)], [Interface("joint", "r")]
    return fem.Specimen(
        file, None, boundaries, hypothesis, regions, contact, places=PLACES | places
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_heat_crosses_two_materials_and_their_contact(verify, drawn, dim):
    ends = Boundary("near", temperature=10.0), Boundary("far", convection=fem.Convection(4.0))
    specimen = blocks(
        drawn(TWO_BLOCKS[dim]), ends, Material.rigid(1, 1, "k"), Material.rigid(2, 1, 3)
    )
    design = Design([Sensor("temperature", (x, 0.1, 0.1)[:dim]) for x in (0.39, 0.41)], LATE)
    flux = 10 / (0.4 / 0.5 + 0.7 + 0.6 / 3 + 1 / 4)
    exact = [[10 - flux * 0.39 / 0.5], [flux * (0.59 / 3 + 1 / 4)]]
    verify(specimen, design, exact, share=1e-4, bounds=[[0.2, 0.1], [1, 3]], k=0.5, r=0.7)


def test_a_contact_in_time(verify, drawn):
    """A perfect conductor behind a contact warms with the time constant r C."""
    ends = [Boundary("near", temperature=1.0)]
    specimen = blocks(
        drawn(TWO_BLOCKS[2]), ends, Material.rigid(1, 1, 1e6), Material.rigid(2, 1, 1e6)
    )
    times = np.array([0.1, 0.5, 2.0])
    design = Design([Sensor("temperature", (0.7, 0.1))], times)
    verify(specimen, design, -np.expm1(-times / (0.7 * 2 * 0.6)), r=0.7)


def test_parts_in_contact_stay_bonded(verify, drawn):
    held = [Boundary("near", temperature=10.0, fixed="x"), Boundary("sides", fixed="y")]
    pulled = Boundary("far", traction=("pull", 0))
    a, b = elastic(poisson=0), elastic("young", 0, "alpha")
    specimen = blocks(drawn(TWO_BLOCKS[2]), [*held, pulled], a, b, sides="y == 0 or y == 0.2")
    design = Design([Sensor("displacement", (1, 0.1)), Sensor("strain", (0.41, 0.1))], LATE)
    strains = 1 / 200 + 1e-2, 1 / 50 + 3e-2
    exact = [[0.4 * strains[0] + 0.6 * strains[1]], [strains[1]]]
    bounds = [[0.1, 20, 1e-3, 0], [1, 90, 4e-3, 2]]
    verify(specimen, design, exact, 1e-4, bounds, r=0.5, young=50, alpha=3e-3, pull=1)


@pytest.mark.parametrize("initial", [0.0, 4.0])
def test_a_bimetal_strip_bends_as_timoshenko_says(verify, drawn, initial):
    strip = drawn(
        "Rectangle(1) = {0, 0, 0, 1, 0.04}; Rectangle(2) = {0, 0.04, 0, 1, 0.02}; Coherence;"
    )
    conditions = (
        Boundary("under", temperature=10.0),
        Boundary("middle", fixed="x"),
        Boundary("pin", fixed="y"),
    )
    places = {"top": "y > 0.04", "under": "y == 0", "middle": "x == 0", "pin": "x == 0 and y == 0"}
    regions = [Region("top", elastic("young", "poisson", "alpha"))]
    specimen = fem.Specimen(
        strip, elastic(), conditions, "plane_stress", regions, (), initial, places=places
    )
    moments = [200 * 0.04**n / n + 90 * (0.06**n - 0.04**n) / n for n in (1, 2, 3)]
    loads = [200e-3 * 0.04**n / n + 90 * 2e-3 * (0.06**n - 0.04**n) / n for n in (1, 2)]
    stretch, curvature = np.linalg.solve([moments[:2], moments[1:]], loads)
    design = Design([Sensor("strain", (0.1, y)) for y in (0, 0.06)], [0, *LATE])
    exact = np.outer([stretch, stretch + 0.06 * curvature], [initial, 10])
    bounds = [[50, 0.2, 1e-3], [150, 0.4, 3e-3]]
    verify(specimen, design, exact, 1e-4, bounds, young=90, poisson=0.34, alpha=2e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_each_axis_has_its_own_conductivity(verify, drawn, dim):
    cube = drawn({2: "Rectangle(1) = {0, 0, 0, 1, 1};", 3: "Box(1) = {0, 0, 0, 1, 1, 1};"}[dim])
    axes, k, point = "xyz"[:dim], (1.0, 5.0, 2.0)[:dim], (0.1, 0.3, 0.2)[:dim]
    faces = [Boundary(axis, heat_flux=1.0) for axis in axes]
    material = Material.rigid(1, 1, ("k", *k[1:]))
    specimen = fem.Specimen(cube, material, faces, places={axis: f"{axis} == 0" for axis in axes})
    times, roots = np.array([0.1, 0.3]), np.pi * np.arange(1, 30)[:, None]
    exact = sum(
        times
        + (
            1 / 3
            - x
            + x**2 / 2
            - (2 / roots**2 * np.cos(roots * x) * np.exp(-(roots**2) * c * times)).sum(0)
        )
        / c
        for x, c in zip(point, k, strict=True)
    )
    verify(
        specimen, Design([Sensor("temperature", point)], times), exact, 3e-3, [[0.7], [1.4]], k=1
    )


def test_a_tube_under_pressure_with_a_radial_gradient(verify, drawn):
    """Lame's solution and the logarithmic temperature, for a tube that cannot lengthen."""
    inner, outer, young, nu, alpha, pressure, rise = 1.0, 2.0, 200.0, 0.3, 1e-3, 3.0, 10.0
    conditions = (
        Boundary("bore", temperature=rise, pressure=pressure),
        Boundary("outside", temperature=0.0),
        Boundary("ends", fixed="y"),
    )
    places = {"bore": "x == 1", "outside": "x == 2", "ends": "y == 0 or y == 0.5"}
    tube = drawn("Rectangle(1) = {1, 0, 0, 1, 0.5};")
    specimen = fem.Specimen(tube, elastic(), conditions, "axisymmetric", places=places)

    def moment(r):
        def primitive(r):
            return rise * r**2 / 2 * (np.log(outer / r) + 1 / 2) / np.log(outer / inner)

        return primitive(r) - primitive(inner)

    def displacement(r):
        elastic = ((1 - 2 * nu) * r + outer**2 / r) * pressure * inner**2 / young
        thermal = ((1 - 2 * nu) * r + inner**2 / r) * alpha * moment(outer) / (1 - nu)
        return (1 + nu) * (
            (elastic + thermal) / (outer**2 - inner**2) + alpha * moment(r) / r / (1 - nu)
        )

    r, at = 1.3, (1.3, 0.2)
    sensors = [Sensor("temperature", at), Sensor("displacement", at), Sensor("strain", at, "xx")]
    sensors += [Sensor("strain", at, "hoop"), Sensor("strain", direction="hoop", over="outside")]
    exact = [
        rise * np.log(outer / r) / np.log(outer),
        displacement(r),
        displacement(r + 1e-20j).imag / 1e-20,
    ]
    exact += [displacement(r) / r, displacement(outer) / outer]
    verify(specimen, Design(sensors, LATE), np.c_[exact], share=2e-4)


def test_a_cylinder_cools_by_bessel_functions(verify, drawn):
    roots = optimize.newton(
        lambda b: b * special.j1(b) - 2 * special.j0(b), 1 + np.pi * np.arange(12)
    )[:, None]
    times, weights = (
        np.array([0.05, 0.3]),
        2 * special.j1(roots) / roots / (special.j0(roots) ** 2 + special.j1(roots) ** 2),
    )
    decays = weights * np.exp(-(roots**2) * times)
    specimen = fem.Specimen(
        drawn("Rectangle(1) = {0, 0, 0, 1, 0.5};"),
        Material.rigid(1, 1, 1),
        [Boundary("mantle", convection=fem.Convection(2.0))],
        "axisymmetric",
        initial_temperature=1.0,
        places={"mantle": "x == 1", "end": "y == 0"},
    )
    design = Design([Sensor("temperature", (0, 0.2)), Sensor("temperature", over="end")], times)
    verify(specimen, design, [decays.sum(0), (decays * 2 * special.j1(roots) / roots).sum(0)], 1e-4)


def test_pressure_on_a_sphere_and_the_hoop_strain_on_its_axis(verify, drawn):
    half = drawn("Disk(1) = {0, 0, 0, 1}; Rectangle(2) = {0, 0, 0, 2, 2};"
                 "BooleanIntersection{Surface{1}; Delete;}{Surface{2}; Delete;}")  # fmt: skip
    conditions = (
        Boundary("skin", pressure=fem.Pulse(2.0, start=1.0)),
        Boundary("equator", fixed="y"),
    )
    places = {"skin": "hypot(x, y) == 1", "equator": "y == 0"}
    specimen = fem.Specimen(half, elastic(expansion=0), conditions, "axisymmetric", places=places)
    design = Design([Sensor("strain", (0, 0.5), "hoop"), Sensor("strain", (0.6, 0.8), 30)], [1, 2])
    verify(specimen, design, [0, -2 * (1 - 2 * 0.3) / 200])


def test_nafems_t4(verify, drawn):
    conditions = (
        Boundary("bottom", temperature=100.0),
        Boundary("open", convection=fem.Convection(750.0)),
    )
    places = {"bottom": "y == 0", "open": "x == 0.6 or y == 1"}
    specimen = fem.Specimen(
        drawn("Rectangle(1) = {0, 0, 0, 0.6, 1};"),
        Material.rigid(1, 1, 52),
        conditions,
        places=places,
    )
    biot, n = 750 / 52, np.arange(60)
    roots = optimize.newton(
        lambda b: 0.6 * b - n * np.pi - np.arctan(biot / b), (n + 0.4) * np.pi / 0.6
    )
    weights = 400 * np.sin(0.6 * roots) / (1.2 * roots + np.sin(1.2 * roots)) * np.cos(0.6 * roots)
    lower, upper = (roots * np.cosh(roots * d) + biot * np.sinh(roots * d) for d in (0.8, 1))
    exact = np.sum(weights * lower / upper)
    assert exact == pytest.approx(18.25, abs=0.005)
    verify(specimen, Design([Sensor("temperature", (0.6, 0.2))], LATE), exact, share=1e-4)


def test_nafems_le1(drawn):
    membrane = drawn("""
        Disk(1) = {0, 0, 0, 3.25, 2.75}; Disk(2) = {0, 0, 0, 2, 1}; Rectangle(3) = {0, 0, 0, 4, 4};
        BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
        BooleanIntersection{Surface{4}; Delete;}{Surface{3}; Delete;}""")
    conditions = Boundary("rim", pressure=-10.0), Boundary("x", fixed="x"), Boundary("y", fixed="y")
    places = {"rim": "(x / 3.25)^2 + (y / 2.75)^2 == 1", "x": "x == 0", "y": "y == 0"}
    specimen = fem.Specimen(
        membrane, elastic(210e3, expansion=0), conditions, "plane_stress", places=places
    )
    design = Design([Sensor("strain", (2, 0), component) for component in ("xx", "yy")], [1.0])
    model = fem.Model(specimen, np.empty((2, 0)), ())
    found = convergence.solve(model, np.empty(0), design, lambda _: 5e-7, None, "reduced")
    stress, error = np.array([found.observations, found.errors]) @ [0.3, 1] * 210e3 / 0.91
    assert error < 0.15
    assert stress == pytest.approx(92.7, abs=0.05 + error)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"regions": [Region("a", elastic())]}, "the part around .* has no material"),
        (
            {"regions": [Region("a", elastic()), Region("b", Material.rigid(1, 1, 1))]},
            "all of them or",
        ),
        ({"regions": [Region("a", elastic()), Region("ab", elastic(1))]}, "'a' and 'ab' overlap"),
        ({"material": Material.rigid(1, 1, (1, 2, 3))}, "one number or 2, got 3"),
        (
            {"material": Material.rigid(1, 1, 1), "interfaces": [Interface("near", 1)]},
            "on the outside",
        ),
        (
            {"material": Material.rigid(1, 1, 1), "boundaries": [Boundary("far", pressure=1)]},
            "no elastic",
        ),
        ({"material": elastic(), "hypothesis": "axisymmetric"}, "free to move along y"),
        (
            {
                "material": elastic(),
                "hypothesis": "axisymmetric",
                "boundaries": [Boundary("near", temperature=1)],
            },
            "no area",
        ),
    ],
)
def test_impossible_bodies_are_refused(drawn, changes, words):
    used = {region.group for region in changes.get("regions", ())}
    places = {
        name: text
        for name, text in (PLACES | {"ab": "x < 2"}).items()
        if name in used or "=" in text
    }
    with pytest.raises(InputError, match=words):
        specimen = fem.Specimen(
            drawn(TWO_BLOCKS[2]), **{"material": None, "boundaries": ()} | changes, places=places
        )
        fem.Model(specimen, np.empty((2, 0)), ())
