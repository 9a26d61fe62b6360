"""Properties that depend on the temperature, and radiation, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, optimize

import fem
from fem import Boundary, Design, Material, Pulse, Radiation, Region, Sensor, convergence
from oed.errors import InputError

NONE = np.empty((2, 0)), ()


@pytest.mark.slow
def test_kirchhoffs_transform_makes_it_linear(verify, strip):
    """With k and c both 1 + b T, the integral T + b T^2 / 2 obeys the plain heat equation."""
    material = Material.rigid(1.0, "1 + b * T", "1 + b * T")
    times, roots = np.array([0.05, 0.4]), np.pi * np.arange(1, 50)[:, None]
    decay = (2 / roots**2 * np.cos(0.3 * roots) * np.exp(-(roots**2) * times)).sum(axis=0)
    integral = 5 * (times + 1 / 3 - 0.3 + 0.3**2 / 2 - decay)
    specimen = fem.Specimen(strip(), material, [Boundary("near", heat_flux=5.0)])
    design = Design([Sensor("temperature", (0.3, 0.1))], times)
    verify(specimen, design, (np.sqrt(1 + 4 * integral) - 1) / 2, b=2)


@pytest.mark.slow
def test_a_thin_plate_radiates_to_a_furnace_that_is_switched_off(verify, strip):
    walls = Radiation("e", Pulse(2.0, until=0.3), stefan_boltzmann=0.1)
    material = Material.rigid(1.0, 1.0, 1e5, reference_temperature=1.0)
    specimen = fem.Specimen(
        strip(), material, [Boundary("near", radiation=walls)], None, (), (), 0.5
    )
    exact = [0.5]
    for ambient, duration in (2, 0.3), (0, 1.7):
        run = integrate.solve_ivp(
            lambda _, t, a: 0.05 * ((1 + a) ** 4 - (1 + t) ** 4),
            (0, duration),
            exact[-1:],
            args=(ambient,),
            rtol=1e-10,
        )
        exact.append(run.y[0, -1])
    design = Design([Sensor("temperature", (0.4226, 0.1))], [0, 0.3, 2.0])
    verify(specimen, design, exact, e=0.5)


@pytest.mark.slow
def test_a_nonlinear_region_beside_a_linear_one_expands(verify, strip):
    def solid(conductivity):
        thermal = {"expansion": 1e-3, "heat_capacity": 1.0, "conductivity": conductivity}
        return Material.from_youngs_modulus(200.0, 0.0, 1.0, 300.0, **thermal)

    conditions = (
        Boundary("near", temperature=10.0, fixed="x"),
        Boundary("far", temperature=0.0),
        Boundary("sides", fixed="y"),
    )
    regions, places = [Region("hot", solid(("exp(T / 10)", 1)))], {"hot": "x < 0.5"}
    specimen = fem.Specimen(strip(), solid(2.0), conditions, "plane_stress", regions, places=places)
    middle = optimize.brentq(lambda t: 10 * (np.e - np.exp(t / 10)) - 2 * t, 0, 10)
    quarter = 10 * np.log((np.e + np.exp(middle / 10)) / 2)
    design = Design([Sensor("temperature", (0.75, 0.1)), Sensor("strain", (0.25, 0.1))], [50.0])
    verify(specimen, design, [[middle / 2], [1e-3 * quarter]])


def test_a_solve_that_fails_is_never_silent(strip):
    def solve(conductivity, **condition):
        boundary = Boundary("near", **condition)
        specimen = fem.Specimen(strip(), Material.rigid(1, 1, conductivity), [boundary])
        return fem.Model(specimen, *NONE).observe(
            [], Design([Sensor("temperature", (0, 0))], [1]), 1 / 4
        )

    with pytest.raises(fem.SolverError, match="conductivity is not positive at T"):
        solve("1 - T / 4", heat_flux=5.0)
    # The heating stops at T = 1, so the step that would pass it has no solution.
    with pytest.raises(fem.SolverError, match="did not converge"):
        solve(1, convection=fem.Convection("10 * (T < 1)", 5.0))


@pytest.mark.parametrize(
    ("material", "boundary", "words"),
    [
        (lambda: Material.rigid(1, 1, 1, "9 + T"), {}, "reference_temperature cannot depend on T"),
        (lambda: Material.rigid(1, 1, "T - 1"), {}, "conductivity must be finite and above 0"),
        (lambda: Material.rigid(1, 1, 1), {"radiation": Radiation(0.5)}, "absolute temperature"),
        (lambda: Material.rigid(1, 1, 1), {"heat_flux": "1 - T"}, "use convection or radiation"),
    ],
)
def test_refusals(strip, material, boundary, words):
    with pytest.raises(InputError, match=words):
        fem.Model(fem.Specimen(strip(), material(), [Boundary("near", **boundary)]), *NONE)


@pytest.mark.slow
def test_a_row_has_the_same_digits_in_any_company(strip):
    """The last row's conductivity is so steep that it needs the line search, and the others not."""
    material = Material.from_youngs_modulus(
        200.0, 0.3, 1.0, "T0", expansion=1e-3, heat_capacity="1 + T / 9", conductivity="exp(b * T)"
    )
    hot = Boundary("near", heat_flux="q", fixed=("x", "y"))
    cold = Boundary("far", radiation=Radiation("0.01 * q", 1.0, stefan_boltzmann=1e-3))
    specimen = fem.Specimen(strip(), material, [hot, cold], initial_temperature="q / 100")
    theta = np.array([[0.01, 5.0, 3.0], [0.1, 0.0, 4.0], [1.0, 40.0, 5.0]])
    model = fem.Model(specimen, [theta.min(axis=0), theta.max(axis=0)], ("b", "q", "T0"))
    sensors = Sensor("temperature", (0, 0.1), time_constant="b"), Sensor("strain", (0.5, 0.1))
    design = Design(sensors, [0.1, 1.0])
    alone = [model.observe(row, design, 1 / 4)[0] for row in theta]
    assert np.array_equal(model.observe(theta, design, 1 / 4), alone)


def turned(strip, along):
    """Return a strip whose heat flows along x, which is the second axis of its material."""
    keys = {"density": 1.0, "heat_capacity": along, "conductivity": (7.0, along)}
    heated = [Boundary("near", heat_flux=5.0)]
    return fem.Specimen(strip(), Material.of(**keys, orientation="90 + 0 * b"), heated)


def test_a_turned_conductivity_in_t_follows_kirchhoffs_transform(strip):
    times, roots = np.array([0.05, 0.4]), np.pi * np.arange(1, 50)[:, None]
    decay = (2 / roots**2 * np.cos(0.3 * roots) * np.exp(-(roots**2) * times)).sum(axis=0)
    exact = (np.sqrt(1 + 20 * (times + 1 / 3 - 0.3 + 0.3**2 / 2 - decay)) - 1) / 2
    model, theta = fem.Model(turned(strip, "1 + b * T"), [[2], [2]], ["b"]), np.array([2.0])
    design = Design([Sensor("temperature", (0.3, 0.1))], times)
    best = convergence.solve(model, theta, design, lambda x: 3e-3 * x, None, "reduced")
    assert np.all(np.abs(best.observations - exact) <= best.errors)
    assert np.all(best.errors < 3.1e-3 * exact)


def test_a_property_that_falls_to_zero_is_an_error(strip):
    model = fem.Model(turned(strip, "1 + b * T"), [[-0.5], [-0.5]], ["b"])
    with pytest.raises(fem.SolverError, match="formula"):
        model.observe([-0.5], Design([Sensor("temperature", (0.3, 0.1))], [1.0]), 1 / 2)
