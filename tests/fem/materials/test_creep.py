"""Creep against closed forms, alone and with plasticity."""

import numpy as np
import pytest
from scipy import integrate

import fem
from fem import Boundary, Design, Sensor
from oed import InputError

pytestmark = pytest.mark.slow

STEEL = {"youngs_modulus": 2e5, "poisson_ratio": 0.3}
GAUGE, CELL = Sensor("strain", (0.5, 0.5), "yy"), Sensor("force", direction="y", over="top")


@pytest.mark.parametrize(
    ("rate", "share"),
    [
        ("0.5 * 3.125e-14 * stress ** 5 / sqrt(t)", 1e-6),
        ("0.5 * (3.125e-14 * stress ** 5) ** 2 / creep_strain", 1e-3),
    ],
)
def test_nafems_primary_creep_hardens_in_time_or_in_strain(bar, bounded, rate, share):
    specimen = bar("plane_stress", STEEL | {"creep_rate": rate}, traction=(0, 200))
    bounded(specimen, Design([GAUGE], [1000.0]), 1e-3 + 0.316228, 0.32 * max(share, 2e-5))


def test_a_steep_start_in_time_beside_a_steady_rate(bar, level):
    law = {"creep_rate": "1e-6 * stress * (0.1 * t ** -0.9 + 1)"}
    times = np.array([1e-3, 2.0])
    readings = level(bar("plane_stress", STEEL | law, traction=(0, 100)), Design([GAUGE], times))
    assert readings == pytest.approx(5e-4 + 1e-4 * (times**0.1 + times), rel=1e-5)


@pytest.mark.parametrize(("speed", "order"), [(1.0, 1.8), (1e9, 1.0)])
def test_relaxation_converges_however_fast_it_is(bar, level, speed, order):
    """The second has fallen by nine tenths within the first step, which lowers the order."""
    law = {"creep_rate": f"{speed} * 1e-3 * (stress / 200) ** 5"}
    specimen, times = (
        bar("plane_stress", STEEL | law, displacement={"y": 1e-3}),
        np.array([1, 2, 5]),
    )
    exact = 200 * (1 + 4 * speed * times) ** -0.25
    errors = [abs(level(specimen, Design([CELL], times), x) / exact - 1).max() for x in range(3)]
    assert errors[0] < 0.01
    assert np.polyfit(range(3), np.log2(errors), 1)[0] < -order


def test_a_tube_settles_to_baileys_steady_creep(block, bounded):
    held = [Boundary(name, fixed="y") for name in ("bottom", "top")]
    law = STEEL | {"creep_rate": "1e-2 * (stress / 100) ** 3"}
    specimen = block(
        "axisymmetric", law, Boundary("left", pressure=50), *held, start=1.0, height=0.25
    )
    hoop = 50 * (1 - 1 / 3 * (2 / 1.5) ** (2 / 3)) / (2 ** (2 / 3) - 1)
    bounded(specimen, Design([Sensor("stress", (1.5, 0.1), "hoop")], [10.0]), hoop, 0.05)


def test_a_bar_yields_and_creeps_at_once(bar, bounded):
    """At a steady strain rate, with a back stress and a threshold."""
    law = {"yield_stress": 150, "kinematic_modulus": 2e4}
    law |= {"creep_rate": "1e-3 * sinh(max(stress - 50, 0) / 100)"}

    def rise(_, stress):
        return (2e5 if stress[0] < 150 else 2e5 / 11) * (
            4e-3 - 1e-3 * np.sinh(np.maximum(stress - 50, 0) / 100)
        )

    exact = integrate.solve_ivp(rise, (0, 2), [0.0], t_eval=[0.1, 1, 2], rtol=1e-10, atol=1e-10).y
    specimen = bar("plane_stress", STEEL | law, displacement={"y": "4e-3 * t"})
    bounded(specimen, Design([CELL], [0.1, 1, 2]), exact, 0.5)


@pytest.mark.parametrize(
    ("rate", "error", "words"),
    [
        ("1e-6 * stress / t", InputError, "infinite"),
        ("1e-6 * (stress - 300)", fem.SolverError, "negative"),
    ],
)
def test_a_rate_without_meaning_is_named(bar, level, rate, error, words):
    with pytest.raises(error, match=words):
        level(
            bar("plane_stress", STEEL | {"creep_rate": rate}, traction=(0, 100)),
            Design([GAUGE], [1.0]),
        )


def test_a_long_record_is_read_between_the_steps(bar):
    """The load goes off at one of the readings, which is still taken under it."""
    times, law = np.arange(2001) / 1000, {"creep_rate": "1e-5 * stress / sqrt(t)"}
    specimen = bar("plane_stress", STEEL | law, traction=(0, fem.Pulse(100, until=1.0)))
    exact = 5e-4 * ((times > 0) & (times <= 1)) + 2e-3 * np.sqrt(times.clip(max=1))
    model = fem.Model(specimen, [[0.0]] * 2, ["unused"])
    errors = [
        abs(model.observe([0.0], Design([GAUGE], times), h, "exact") - exact).max()
        for h in model.ladder[:3]
    ]
    assert 3e-5 > errors[0] > 2 * errors[1] > 4 * errors[2]
