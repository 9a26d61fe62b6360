"""Imperfect sensors against closed forms, on a strip whose temperature is known exactly."""

import numpy as np
import pytest

import fem
from fem import Boundary, Design, Region, Sensor
from fem.sensors import KINDS
from oed.errors import InputError

TIMES = np.array([0.0, 0.05, 0.2, 1.0])


@pytest.fixture
def specimen(strip):
    """Its temperature is 1 + t (2 + cos(pi x))."""
    source = Region("all", heat_source="2 + cos(pi * x) * (1 + pi^2 * t)")
    places = {"all": "x < 2", "half": "y == 0 and x < 0.37"}
    material = fem.Material.rigid(1.0, 1.0, 1.0)
    return fem.Specimen(strip(), material, (), None, [source], (), 1.0, places=places)


def slope(x):
    return 2 + np.cos(np.pi * x)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0.0, 1e-9, 0.3, 1 / np.pi**2])
def test_offset_gain_and_lag(verify, specimen, lag):
    """The last lag is the strip's own time constant, where partial fractions have a pole."""
    sensors = [Sensor("temperature", (0.3, 0.1), offset="a", gain="b", time_constant="lag")]
    sensors.append(Sensor("temperature", (0.3, 0.1)))
    late = lag * np.expm1(-TIMES / max(lag, 1e-300))
    exact = [0.5 + 2 * (1 + slope(0.3) * (TIMES + late)), 1 + slope(0.3) * TIMES]
    verify(specimen, Design(sensors, TIMES), exact, 1e-4, a=0.5, b=2, lag=lag)


@pytest.mark.slow
def test_a_mean_over_a_part_of_a_face(verify, specimen):
    mean = 2 + np.sin(0.37 * np.pi) / (0.37 * np.pi)
    verify(specimen, Design([Sensor("temperature", over="half")], TIMES), 1 + mean * TIMES, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.013, -0.02, 0.3])
def test_an_uncertain_place_within_its_bounds_and_beyond(verify, specimen, shift):
    sensors = [
        Sensor("temperature", (0.3, y), shift=("dx", dy)) for y, dy in ((0, 0), (0.1, "dx / 9"))
    ]
    exact = 1 + slope(0.3 + shift) * TIMES
    verify(specimen, Design(sensors, TIMES), exact, 1e-4, [[-0.02], [0.02]], dx=shift)


def test_a_reading_is_smooth_in_an_uncertain_place(specimen):
    model = fem.Model(specimen, [[-0.1], [0.1]], ["dx"])
    design = Design([Sensor("temperature", ("0.3 + dx", 0.1))], [1.0])
    readings = model.observe(np.linspace(-0.1, 0.1, 30)[:, None], design, 1 / 4)[:, 0]
    assert np.abs(np.diff(readings, 6)).max() < 1e-11 < np.abs(np.diff(readings, 2)).min()


@pytest.mark.slow
def test_an_uncertain_angle(verify, strip):
    steel = fem.Material.from_youngs_modulus(
        200.0, 0.3, 1.0, 300.0, expansion=0, heat_capacity=1, conductivity=1
    )
    conditions = (
        Boundary("near", fixed="x"),
        Boundary("origin", fixed="y"),
        Boundary("far", pressure=-2.0),
    )
    gauge = Sensor("strain", (0.5, 0.2), fem.formulas.parse("30 + tilt"))
    exact = (np.cos(np.radians(35)) ** 2 - 0.3 * np.sin(np.radians(35)) ** 2) / 100
    specimen = fem.Specimen(strip(), steel, conditions, "plane_stress")
    verify(specimen, Design([gauge], [1.0]), exact, 1e-5, [[-9], [9]], tilt=5)


@pytest.mark.slow
def test_a_long_record_agrees_with_a_few_of_its_readings(specimen):
    model = fem.Model(specimen, np.empty((2, 0)), ())
    sensors, times = (
        [Sensor("temperature", (0.3, 0.1), time_constant=0.1)],
        np.linspace(0, 1, 100_001),
    )
    many, few = (
        model.observe([], Design(sensors, t), 1 / 8, "exact")[0] for t in (times, times[::25_000])
    )
    assert many[::25_000] == pytest.approx(few, abs=1e-4)


@pytest.mark.parametrize(
    ("sensor", "words"),
    [
        (lambda: Sensor("strain", (0.5, 0.1)), "no elastic constants"),
        (lambda: Sensor("temperature", over="origin"), "has no area"),
        (lambda: Sensor("temperature", (0, 0), over="far"), "has no position"),
        (lambda: Sensor("temperature", (0, 0), shift=(1,)), "2 entries"),
        (lambda: Sensor("temperature", (0, 0), shift=(-1, 0)), "outside the body"),
        (lambda: Sensor("temperature", (0, 0), time_constant=-1), "at least 0"),
        (lambda: Sensor("temperature", (0, 0), offset="t"), "cannot depend on t"),
    ],
)
def test_impossible_sensors_are_refused(specimen, sensor, words):
    with pytest.raises(InputError, match=words):
        fem.Model(specimen, np.empty((2, 0)), ()).check(Design([sensor()], [1.0]))


def test_each_kind_has_its_own_mark_in_drawings():
    assert len({kind.marker for kind in KINDS.values()}) == len(KINDS)
