"""Each form of a load against a closed form, on a strip of unit length and unit diffusivity."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, special

import fem
from fem import Boundary, Design, Pulse, Region, Sensor, Table, convergence
from oed.errors import InputError

pytestmark = pytest.mark.slow

UNIT = fem.Material.rigid(1.0, 1.0, 1.0)
ROOTS = np.pi * np.arange(1, 4000)[:, None]
TIMES = np.array([0.0, 0.02, 0.1, 0.25, 0.3, 0.7])
PLACES = 0.0, 0.4
DESIGN = Design([Sensor("temperature", (x, 0.1)) for x in PLACES], TIMES)


@pytest.fixture
def bar(strip):
    def build(*boundaries, **options):
        return fem.Specimen(strip(), UNIT, boundaries, **options)

    return build


def step(t, x):
    """The temperature under a unit flux from t = 0 on."""
    t = np.maximum(t, 0)
    decay = (2 / ROOTS**2 * np.cos(ROOTS * x) * np.exp(-(ROOTS**2) * t)).sum(axis=0)
    return (t > 0) * (t + 1 / 3 - x + x**2 / 2 - decay)


def ramp(t, x):
    t = np.maximum(t, 0)
    decay = (2 / ROOTS**4 * np.cos(ROOTS * x) * -np.expm1(-(ROOTS**2) * t)).sum(axis=0)
    return t**2 / 2 + t * (1 / 3 - x + x**2 / 2) - decay


def convolved(flux, x):
    """Duhamel's integral in the root of the age, which takes out the kernel's singularity."""
    images = x + 2 * np.arange(-6, 7)

    def integrand(root, t):
        return flux(t - root**2) * 2 / np.sqrt(np.pi) * np.exp(-((images / root) ** 2) / 4).sum()

    return [integrate.quad(integrand, 0, t**0.5, (t,), limit=500)[0] if t else 0 for t in TIMES]


FLUXES = {
    "pulse": (Pulse(3, 0.05, 0.25), lambda x: 3 * (step(TIMES - 0.05, x) - step(TIMES - 0.25, x))),
    "periodic": (
        Pulse(2, until=0.06, period=0.2),
        lambda x: sum(
            2 * (step(TIMES - t, x) - step(TIMES - t - 0.06, x)) for t in np.arange(4) / 5
        ),
    ),
    "table": (
        Table([0.05, 0.15, 0.28, 0.28], [1, 3, 3, 0]),
        lambda x: (
            step(TIMES, x)
            + 20 * (ramp(TIMES - 0.05, x) - ramp(TIMES - 0.15, x))
            - 3 * step(TIMES - 0.28, x)
        ),
    ),
    "jump in a formula": (
        "step(0.25 - t) + t",
        lambda x: step(TIMES, x) - step(TIMES - 0.25, x) + ramp(TIMES, x),
    ),
    "sine": ("sin(40 * t)", lambda x: convolved(lambda t: np.sin(40 * t), x)),
    "narrow flash": (
        "1e4 * exp(-((t - 0.2137) / 1e-4)^2)",
        lambda x: (
            np.sqrt(np.pi)
            * (step(TIMES - 0.2137 + 1e-5, x) - step(TIMES - 0.2137 - 1e-5, x))
            / 2e-5
        ),
    ),
}


@pytest.mark.parametrize("name", FLUXES)
def test_a_flux_in_time(verify, bar, name):
    load, exact = FLUXES[name]
    verify(bar(Boundary("near", heat_flux=load)), DESIGN, [exact(x) for x in PLACES])


def test_parameters_and_settings_time_and_scale_a_load(verify, bar):
    design = dataclasses.replace(DESIGN, settings={"power": 4.0})
    exact = [2 * (step(TIMES, x) - step(TIMES - 0.17, x)) for x in PLACES]
    bounds = [[0.4, 0.1], [0.6, 0.2]]
    specimen = bar(Boundary("near", heat_flux=Pulse("efficiency * power", until="duration")))
    model = verify(specimen, design, exact, bounds=bounds, efficiency=0.5, duration=0.17)
    together = model.observe([[0.5, 0.17], [0.4, 0.12], [0.6, 0.17]], design, 1 / 8, "exact")
    assert together[1] == pytest.approx(model.observe([0.4, 0.12], design, 1 / 8, "exact")[0])
    assert together[2] == pytest.approx(1.2 * together[0])


def test_nafems_t3(verify, strip):
    wall = fem.Material.rigid(7200.0, 440.5, 35.0)
    faces = Boundary("near", temperature="100 * sin(pi * t / 40)"), Boundary("far", temperature=0.0)
    roots, omega, t = ROOTS[:, 0] / 0.1, np.pi / 40, 32.0
    rates = 35 / 7200 / 440.5 * roots**2
    lag = rates * (np.cos(omega * t) - np.exp(-rates * t)) + omega * np.sin(omega * t)
    shapes = 2 / ROOTS[:, 0] * np.sin(roots * 0.02)
    exact = 80 * np.sin(omega * t) - 100 * omega * np.sum(shapes * lag / (rates**2 + omega**2))
    assert exact == pytest.approx(36.60, abs=0.005)
    design = Design([Sensor("temperature", (0.02, 0.01))], [t])
    verify(fem.Specimen(strip(length=0.1), wall, faces), design, exact, share=1e-4)


def test_an_initial_temperature_cools_to_a_prescribed_one(verify, bar):
    roots = ROOTS - np.pi / 2
    times = TIMES[1:]
    exact = [3, *(1 + (4 / roots * np.sin(0.4 * roots) * np.exp(-(roots**2) * times)).sum(axis=0))]
    design = Design(DESIGN.sensors[1:], TIMES)
    verify(
        bar(Boundary("near", temperature=1.0), initial_temperature="start"), design, exact, start=3
    )


def test_an_ambient_in_time_with_an_initial_temperature(verify, bar):
    """At steady state the strip follows a ramp of its surroundings, late by its own resistance."""
    convection = fem.Convection("h", Table([0, 100], [0, 200]))
    design = Design(DESIGN.sensors, [0, 40.0])
    exact = [[5, 80 - 2 * (1 / 2 + x - x**2 / 2)] for x in PLACES]
    verify(bar(Boundary("near", convection=convection), initial_temperature=5), design, exact, h=2)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_source_in_space_and_time(verify, strip, dim):
    """The source makes T = t (2 + cos(pi x)), and is no product of time and space."""
    source = Region("all", heat_source="2 + cos(pi * x) * (1 + k * pi^2 * t)")
    material = fem.Material.rigid(1.0, 1.0, "k")
    specimen = fem.Specimen(strip(dim), material, (), regions=[source], places={"all": "x < 2"})
    design = Design([Sensor("temperature", (x, 0.1, 0.1)[:dim]) for x in PLACES], TIMES)
    exact = [TIMES * (2 + np.cos(np.pi * x)) for x in PLACES]
    verify(specimen, design, exact, bounds=[[0.5], [2]], k=0.8)


def test_a_travelling_wave_of_temperature_on_a_face(verify, drawn):
    """exp(-y) cos(x - 2 t) is harmonic, and a large diffusivity follows it at once."""
    square = drawn('Rectangle(1) = {0, 0, 0, 1, 1}; Physical Curve("all") = {1:4};')
    wave = Boundary("all", temperature="exp(-y) * cos(x - 2 * t)")
    specimen = fem.Specimen(square, fem.Material.rigid(1e-9, 1.0, 1.0), [wave])
    design = Design([Sensor("temperature", (0.3, 0.6))], TIMES[1:])
    verify(specimen, design, np.exp(-0.6) * np.cos(0.3 - 2 * TIMES[1:]))


def test_a_gaussian_spot_of_uncertain_width_on_a_half_space(verify, drawn):
    block = drawn('Rectangle(1) = {0, 0, 0, 1, 1}; Physical Curve("face") = {1};')
    spot = Boundary("face", heat_flux="exp(-(x / width)^2)")
    times = np.array([1e-3, 1e-2])
    exact = 0.12 / np.sqrt(np.pi) * np.arctan(2 * np.sqrt(times) / 0.12)
    specimen, design = (
        fem.Specimen(block, UNIT, [spot], "axisymmetric"),
        Design([Sensor("temperature", (0, 0))], times),
    )
    verify(specimen, design, exact, share=3e-3, bounds=[[0.1], [0.2]], width=0.12)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_layer_a_thousandth_of_the_body_deep(strip, dim):
    depths, t = np.array([0, 1e-3]), 1e-6
    specimen = fem.Specimen(strip(dim), UNIT, [Boundary("near", heat_flux=1.0)])
    design = Design([Sensor("temperature", (x, 0.1, 0.1)[:dim]) for x in depths], [t])
    exact = 2 * np.sqrt(t / np.pi) * np.exp(-(depths**2) / 4 / t) - depths * special.erfc(
        depths / 2 / t**0.5
    )
    model = fem.Model(specimen, np.empty((2, 0)), ())
    for h in (None, 1 / 4):
        found = convergence.solve(model, np.empty(0), design, lambda _: 1e-2 * exact, h, "reduced")
        assert np.all(np.abs(found.observations - exact) <= found.errors)
        assert (found.errors[0] < 1e-2 * exact[0]) == (h is None)


def test_a_spot_a_hundredth_of_the_body_wide(drawn):
    block = drawn('Rectangle(1) = {0, 0, 0, 1, 1}; Physical Curve("face") = {1};')
    spot = Boundary("face", heat_flux="exp(-(x / 0.01)^2)")
    model = fem.Model(fem.Specimen(block, UNIT, [spot], "axisymmetric"), np.empty((2, 0)), ())
    design = Design([Sensor("temperature", (0, 0))], [0.01])
    exact = 0.01 / np.sqrt(np.pi) * np.arctan(20)
    found = convergence.solve(model, np.empty(0), design, lambda _: exact / 300, None, "reduced")
    assert abs(found.observations - exact) <= found.errors <= exact / 300
    assert found.h >= 1 / 32


def test_a_foil_heater_inside_the_body(verify, bar):
    specimen = bar(
        Boundary("foil", heat_flux=2.0),
        places={"left": "x <= 0.5", "foil": "x == 0.5"},
        regions=[Region("left")],
    )
    design = Design([Sensor("temperature", (x, 0.1)) for x in (0.5, 0.3)], TIMES)
    verify(specimen, design, [step(4 * TIMES, x) / 2 for x in (0, 0.4)])


@pytest.mark.parametrize(
    ("load", "words"),
    [
        (lambda: Pulse(1, period=2), "needs 'until'"),
        (lambda: Pulse(1, 0.2, 0.1), "must come after"),
        (lambda: Pulse(1, 0, 0.3, 0.2), "at most one period"),
        (lambda: Pulse(1, 0, 1e-9, 2e-9), "more than 1,000,000 times"),
        (lambda: Pulse(1, until="t"), "cannot depend on t"),
        (lambda: Table([0, 1], [1]), "one value for each time"),
        (lambda: Table([0, 2, 1], [1, 1, 1]), "1 follows 2"),
        (lambda: "1 / t", "must be finite"),
        (lambda: "log(y - 0.1)", "must be finite"),
        (lambda: "step(y - t / 4)", "changes too sharply"),
        (lambda: "sin(1e9 * t)", "changes too often"),
        (lambda: "z", "is 2-D"),
        (lambda: "power", "power has no value"),
    ],
)
def test_impossible_loads_are_refused(bar, load, words):
    with pytest.raises(InputError, match=words):
        model = fem.Model(bar(Boundary("near", heat_flux=load())), np.empty((2, 0)), ())
        model.observe(np.empty(0), DESIGN, 1 / 4, "exact")


def test_a_switch_that_rounding_puts_just_before_the_last_reading_needs_no_finer_mesh(bar):
    design, depths = Design(DESIGN.sensors, np.arange(1, 21) / 8), []
    for period in 0.5, np.nextafter(0.5, 0):
        heater = Boundary("near", heat_flux=Pulse(2, until=period / 2, period=period))
        depths.append(fem.Model(bar(heater), np.empty((2, 0)), ()).depth(design))
    assert depths == pytest.approx([8**-0.5] * 2)
