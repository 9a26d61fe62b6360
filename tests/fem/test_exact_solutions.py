"""Convergence to closed forms, for each hypothesis and each kind of boundary condition."""

import numpy as np
import pytest
from scipy import optimize

import fem
from fem import Boundary, Sensor

pytestmark = pytest.mark.slow

YOUNG, POISSON, DENSITY, REFERENCE = 70e3, 0.3, 2700.0, 293.0
MATERIAL = fem.Material.from_youngs_modulus(YOUNG, POISSON, DENSITY, REFERENCE)
# Four times the expansion of aluminium: coupling then adds a third to the heat capacity.
THETA = ALPHA, HEAT_CAPACITY, CONDUCTIVITY = 1e-4, 9e-4, 2.4e-4
THERMAL_STRESS = ALPHA * YOUNG / (1 - 2 * POISSON)
UNIAXIAL_MODULUS = YOUNG * (1 - POISSON) / (1 + POISSON) / (1 - 2 * POISSON)
TIMES = np.array([2e3, 8e3])
TERMS = np.arange(60)[:, None]

CONDITIONS = {
    "temperature": {"temperature": 10.0},
    "heat_flux": {"heat_flux": 3e-3},
    "convection": {"convection": fem.Convection(2 * CONDUCTIVITY, ambient=10.0)},
    "traction": {"temperature": 0.0},
}


def exact_strip(condition, hypothesis, x):
    """Return the temperature and the strain of the strip 0 < x < 1 in uniaxial strain."""
    strain_per_kelvin = volume_per_kelvin = THERMAL_STRESS / UNIAXIAL_MODULUS
    if hypothesis == "plane_stress":
        strain_per_kelvin = (1 + POISSON) * ALPHA
        volume_per_kelvin = 2 * strain_per_kelvin
    capacity = DENSITY * HEAT_CAPACITY + REFERENCE * THERMAL_STRESS * volume_per_kelvin
    tau = CONDUCTIVITY / capacity * TIMES
    roots = (TERMS + 0.5) * np.pi
    cooling = (2 / roots * np.sin(roots * x) * np.exp(-(roots**2) * tau)).sum(axis=0)
    stretch = 0.0
    if condition == "temperature":
        temperature = 10 * (1 - cooling)
    elif condition == "traction":  # A sudden pull cools the strip, which then warms up again.
        stretch = 100 / UNIAXIAL_MODULUS
        temperature = -REFERENCE * THERMAL_STRESS * stretch / capacity * cooling
    elif condition == "heat_flux":
        roots = (TERMS + 1) * np.pi
        decay = (2 / roots**2 * np.cos(roots * x) * np.exp(-(roots**2) * tau)).sum(axis=0)
        temperature = 3e-3 / CONDUCTIVITY * (tau + 1 / 3 - x + x**2 / 2 - decay)
    else:
        roots = optimize.newton(lambda b: b - TERMS * np.pi - np.arctan(2 / b), TERMS * np.pi + 1)
        weights = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots))
        modes = weights * np.cos(roots * (1 - x)) * np.exp(-(roots**2) * tau)
        temperature = 10 * (1 - modes.sum(axis=0))
    return temperature, stretch + strain_per_kelvin * temperature


@pytest.mark.parametrize(
    ("condition", "hypothesis"),
    [(condition, hypothesis) for condition in CONDITIONS for hypothesis in ("plane_strain", None)]
    + [("temperature", "plane_stress")],
)
def test_both_solvers_converge_to_the_strip_solution(strip, condition, hypothesis):
    dim = 2 if hypothesis else 3
    boundaries = [Boundary("near", fixed="x", **CONDITIONS[condition])]
    boundaries += [Boundary("sides", fixed="y"), Boundary("faces", fixed="z")][: dim - 1]
    if condition == "traction":
        boundaries.append(Boundary("far", traction=(100.0, 0.0, 0.0)[:dim]))
    model = fem.Model(fem.Specimen(strip(dim), MATERIAL, boundaries, hypothesis), [THETA, THETA])
    point = (0.63, 0.2, 0.07)[:dim]
    design = fem.Design([Sensor("temperature", point), Sensor("strain", point)], TIMES)
    exact = np.array(exact_strip(condition, hypothesis, point[0]))

    def relative_error(h, solver):
        observed = model.observe(THETA, design, h, solver).reshape(2, -1)
        return (observed - exact) / np.abs(exact).max(axis=1, keepdims=True)

    sizes = (1 / 8, 1 / 16) if dim == 2 else (1 / 4, 1 / 8)
    direct = np.array([relative_error(h, "direct") for h in sizes])
    reduced = np.array([relative_error(h, "reduced") for h in (*sizes, sizes[1] / 2)])
    assert np.abs(reduced[:2] - direct).max() < 1e-6
    coarse, fine = np.abs(direct if dim == 2 else reduced).max(axis=2)[-2:]
    temperature_rate, strain_rate = np.log2(coarse / fine)
    assert fine.max() < 5e-3
    assert temperature_rate == pytest.approx(2, abs=0.15)
    if dim == 2:
        assert strain_rate == pytest.approx(2, abs=0.15)
    else:  # The mesh's share of the strain error changes sign between levels: only a bound holds.
        assert (np.abs(reduced[:, 1]).max(axis=1) < np.array([1 / 4, 1 / 8, 1 / 16]) ** 2).all()


def test_gauges_and_displacements_of_a_freely_expanding_millimetre_strip(strip):
    """At steady state the strip is uniformly warm and under uniaxial stress."""
    boundaries = (
        Boundary("near", temperature=10.0, fixed="x"),
        Boundary("origin", fixed="y"),
        Boundary("far", traction=(70.0, 0.0)),
    )
    specimen = fem.Specimen(strip(length=1e-3), MATERIAL, boundaries, "plane_stress")
    corner = (1e-3, 2e-4)
    sensors = [Sensor("strain", corner, direction) for direction in ("yy", "xy", 30, (0, -2))]
    sensors += [Sensor("displacement", corner, direction) for direction in ("x", 90)]
    along, across = 10 * ALPHA + 70 / YOUNG, 10 * ALPHA - POISSON * 70 / YOUNG
    exact = [across, 0, 0.75 * along + 0.25 * across, across, 1e-3 * along, 2e-4 * across]
    observed = fem.Model(specimen, [THETA, THETA]).observe(THETA, fem.Design(sensors, [10]), 1 / 4)
    assert observed[0] == pytest.approx(exact, rel=1e-6, abs=1e-13)


def test_a_ring_converges_to_the_logarithmic_profile(tmp_path):
    """A mesh that kept the coarse polygon would stay a per cent off."""
    (tmp_path / "ring.geo").write_text("""
        Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {3, 0, 0};
        Point(4) = {0, 3, 0}; Point(5) = {0, 1, 0};
        Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
        Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
        Physical Curve("in") = {4}; Physical Curve("out") = {2}; Physical Curve("cut") = {1};
    """)
    boundaries = (
        Boundary("in", heat_flux=CONDUCTIVITY),
        Boundary("out", temperature=0.0),
        Boundary("cut", fixed="xy"),
    )
    model = fem.Model(fem.Specimen(tmp_path / "ring.geo", MATERIAL, boundaries), [THETA, THETA])
    design = fem.Design([Sensor("temperature", (0.6, 0.8))], [1e8])
    assert model.observe(THETA, design, 1 / 16).item() == pytest.approx(np.log(3), rel=2e-5)


def test_a_re_entrant_corner_does_not_lower_the_rate(tmp_path):
    """At steady state no time error hides the corner, which alone would give the rate 4/3."""
    (tmp_path / "ell.geo").write_text("""
        x[] = {0, 2, 2, 1, 1, 0}; y[] = {0, 0, 1, 1, 2, 2};
        For i In {0:5}
          Point(i + 1) = {x[i], y[i], 0};
        EndFor
        For i In {1:6}
          Line(i) = {i, i % 6 + 1};
        EndFor
        Curve Loop(1) = {1:6}; Plane Surface(1) = {1};
        Physical Curve("hot") = {2}; Physical Curve("cold") = {5};
    """)
    boundaries = Boundary("hot", temperature=10.0), Boundary("cold", temperature=0.0, fixed="xy")
    model = fem.Model(fem.Specimen(tmp_path / "ell.geo", MATERIAL, boundaries), [THETA, THETA])
    design = fem.Design([Sensor("temperature", (2, 0.5)), Sensor("temperature", (1.6, 0))], [1e8])
    values = np.array([model.observe(THETA, design, h)[0] for h in (1 / 4, 1 / 8, 1 / 16)])
    assert values[:, 0] == pytest.approx(10.0)
    coarse, fine = np.abs(np.diff(values[:, 1]))
    assert np.log2(coarse / fine) > 2
