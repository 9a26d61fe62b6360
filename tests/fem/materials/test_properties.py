"""Properties that depend on the temperature, and the two heat capacities."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

from fem import Boundary, Convection, Design, Pulse, Radiation, Region, Sensor

pytestmark = pytest.mark.slow

METAL = {"youngs_modulus": 7e10, "poisson_ratio": 0.33, "expansion": 2.3e-5}
HEAT = {"density": 2700.0, "conductivity": 1e9, "reference_temperature": 293.0}
THERMOMETER = Sensor("temperature", (0.5, 0.5))


def heated(specimen, power):
    heater = Region("all", heat_source=Pulse(power, until=1.0))
    return replace(specimen, regions=[heater], places=specimen.places | {"all": "x < 2"})


@pytest.mark.parametrize("hypothesis", ["plane_stress", "axisymmetric"])
@pytest.mark.parametrize("law", [{}, {"yield_stress": 1e9}])
@pytest.mark.parametrize("key", ["specific_heat", "heat_capacity"])
def test_a_free_body_warms_by_its_specific_heat(bar, level, hypothesis, law, key):
    specimen = heated(bar(hypothesis, METAL | HEAT | law | {key: 900.0}), 2700 * 900 * 100)
    work = 293 * 3 * 7e10 / (1 - 2 * 0.33) * 2.3e-5**2 / 2700 * (key == "heat_capacity")
    rise = level(specimen, Design([THERMOMETER], [2.0]))
    assert rise == pytest.approx(100 * 900 / (900 + work), rel=2e-5)


@pytest.mark.parametrize("law", [{}, {"yield_stress": 1e9}])
def test_a_sudden_pull_cools_as_kelvin_found(bar, level, law):
    specimen = bar("plane_stress", METAL | HEAT | law | {"specific_heat": 900.0}, traction=(0, 1e8))
    cooling = 293 * 2.3e-5 * 1e8 / (2700 * 900)
    assert level(specimen, Design([THERMOMETER], [1.0])) == pytest.approx(-cooling, rel=1e-4)


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_held_bar_has_the_stiffness_and_the_secant_expansion_of_its_temperature(
    bar, level, is_turned
):
    modulus = {"temperatures": [20, 100, 200], "values": [7e10, 6e10, 3e10]}
    law = {"youngs_modulus": modulus, "expansion": "2e-5 + 1e-8 * T", "specific_heat": 900.0}
    if is_turned:
        law |= {"youngs_modulus": (modulus, 1e10), "shear_modulus": 5e9, "orientation": 90}
        law |= {"expansion": (law["expansion"], 1e-6)}
    oven = Boundary("right", temperature="10 + 100 * t")
    fast = METAL | HEAT | law | {"conductivity": 1e14}
    specimen = bar("plane_stress", fast, oven, fixed="y", initial_temperature=10.0)
    sensors = Sensor("stress", (0.5, 0.5), "yy"), Sensor("force", direction="y", over="top")
    times = np.array([0, 0.5, 1.5, 3])
    rise = 10 + 100 * times
    exact = -np.interp(rise, *modulus.values()) * (2e-5 + 1e-8 * rise) * rise
    assert level(specimen, Design(sensors, times)) == pytest.approx(np.tile(exact, 2), rel=1e-5)


def test_a_lump_cools_by_a_coefficient_and_an_emissivity_in_t(block, bounded):
    emissivity = {"temperatures": [100, 300], "values": [0.3, 0.8]}
    face = Boundary(
        "top", convection=Convection("2 * abs(T - 5) ** 0.25", 5.0), radiation=Radiation(emissivity)
    )
    lump = HEAT | {"density": "1 - 1e-4 * T", "heat_capacity": 100.0, "conductivity": 1e8}

    def cooling(_, rise):
        radiated = (
            np.interp(rise, *emissivity.values()) * 5.670374419e-8 * ((rise + 293) ** 4 - 293**4)
        )
        return -(2 * (rise - 5) ** 1.25 + radiated) / (100 - 1e-2 * rise)

    exact = integrate.solve_ivp(cooling, (0, 9), [400.0], t_eval=[1, 9], rtol=1e-10).y
    bounded(
        block(None, lump, face, initial_temperature=400.0),
        Design([THERMOMETER], [1, 9]),
        exact,
        0.05,
    )
