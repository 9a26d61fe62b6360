"""The balances of a solve, against sums that can be done by hand."""

import math

import numpy as np
import pytest

import fem
from fem import Boundary, Convection, Design, Material, Pulse, Sensor
from fem.backends.tolerance import Tolerance

NONE = np.empty((2, 0)), ()
STEEL = Material.from_youngs_modulus(
    200.0, 0.3, 1.0, 300.0, expansion=1e-3, heat_capacity=2.0, conductivity=1.0
)
SPOT = "exp(-200 * (x - 0.4 - 0.2 * t)^2)"

pytestmark = pytest.mark.slow


def balance(specimen, time, solver="exact"):
    design = Design([Sensor("temperature", (0.5, 0.1))], [time])
    return fem.Model(specimen, *NONE).diagnostics.audit(
        [], design, 1 / 8 if solver == "exact" else 1 / 4, solver
    )[1]


@pytest.mark.parametrize("solver", ["exact", "reduced", "direct"])
def test_the_heat_that_enters_by_every_way_is_stored(strip, solver):
    boundaries = [
        Boundary("near", heat_flux=Pulse("3 * y", until=0.25), fixed=("x", "y")),
        Boundary("sides", convection=Convection(0.5, 2.0)),
        Boundary("far", temperature=1.0, traction=(4.0, -1.0)),
    ]
    found = balance(fem.Specimen(strip(), STEEL, boundaries, initial_temperature=0.5), 0.4, solver)
    assert found.heat["heat_flux on 'near'"] == pytest.approx(3 * 0.2**2 / 2 * 0.25)
    assert len(found.heat) == 3 and all(abs(amount) > 0.01 for amount in found.heat.values())
    assert sum(found.heat.values()) == pytest.approx(found.stored, rel=1e-4)
    assert found.applied == pytest.approx({"x": 0.8, "y": -0.2})
    # A basis that is cut short balances the forces only as closely as it follows the full system.
    slack = Tolerance().loosest * 0.8 * (solver == "reduced")
    assert found.supports == pytest.approx({"x": -0.8, "y": 0.2}, rel=1e-6, abs=slack)
    assert [total.stated for total in found.loads] == pytest.approx([0.015, 1.6, 0.08, 0.32, -0.08])
    assert found.doubt < 1e-4


@pytest.mark.parametrize(
    ("load", "dose"),
    [
        (Pulse(SPOT, until=0.02), 0.02),
        (Pulse(SPOT, until=0.01, period=0.1), 0.1),
        (f"(t < 0.02) * {SPOT}", 0.02),
        (f"t * {SPOT}", 0.5),
    ],
)
def test_a_moving_spot_counts_for_as_long_as_it_is_on(strip, load, dose):
    specimen = fem.Specimen(strip(), Material.rigid(1, 1, 1), [Boundary("sides", heat_flux=load)])
    (total,) = balance(specimen, 1.0).loads
    assert total.stated == pytest.approx(2 * dose * math.sqrt(math.pi / 200), rel=1e-5)
    assert total.received == pytest.approx(total.stated, rel=1e-3)


def test_a_body_of_revolution_is_whole(strip):
    boundaries = [
        Boundary("bottom", fixed=("y",)),
        Boundary("top", pressure=2.0, heat_flux=1.0),
    ]
    places = {"bottom": "y == 0", "top": "y == 0.2"}
    found = balance(fem.Specimen(strip(), STEEL, boundaries, "axisymmetric", places=places), 0.5)
    assert found.stored == pytest.approx(math.pi / 2, rel=1e-5)
    assert found.supports == pytest.approx({"y": 2 * math.pi})


def test_a_steady_flow_leaves_by_convection(strip):
    boundaries = [Boundary("near", heat_flux=1.0), Boundary("far", convection=Convection(2.0))]
    found = balance(fem.Specimen(strip(), Material.rigid(1, 1, 1), boundaries), 100.0)
    assert found.stored == pytest.approx(0.2 * (0.5 + 0.5), rel=1e-5)
    assert found.heat["convection"] == pytest.approx(0.2 - 20, rel=1e-6)
