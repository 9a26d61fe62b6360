"""The faster backends against the general one, and what that alone solves against closed forms."""

import json
import subprocess
import sys

import numpy as np
import pytest

import fem
from fem import (
    Boundary,
    Convection,
    Design,
    Interface,
    Material,
    Pulse,
    Radiation,
    Region,
    Sensor,
    convergence,
)
from tests.fem.backends import plastic

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("general_backend")]

HEAT = {"density": 2.0, "heat_capacity": 1.0, "conductivity": "k", "reference_temperature": 3.0}
STEEL = {"youngs_modulus": 50.0, "poisson_ratio": 0.3, "expansion": 0.03}
FIBRES = {"youngs_modulus": (90.0, 10.0, 12.0), "shear_modulus": (5.0, 4.0, 3.0)}
FIBRES |= {"poisson_ratio": (0.3, 0.25, 0.4), "expansion": (0.01, 0.04, 0.05), "orientation": 25}


def loaded(geometry, dim, hypothesis, outer, inner, radiates):
    """Return two materials in contact, with every kind of condition."""
    cooling = {"convection": Convection("2 * k", "1 + t")}
    cooling |= {"radiation": Radiation(0.5, "x + 1", 0.01)} if radiates else {}
    boundaries = [
        Boundary("near", temperature=Pulse(2.0, until=0.2), fixed="xyz"[:dim]),
        Boundary("far", heat_flux="5 * y", displacement={"x": "0.02 * t"}, **cooling),
        Boundary("sides", pressure="0.1 * x"),
    ]
    return fem.Specimen(
        geometry,
        Material.of(**outer),
        boundaries,
        hypothesis,
        [Region("end", Material.of(**inner), heat_rate=0.3)],
        [Interface("joint", 0.2)],
        initial_temperature=0.5,
        places={"end": "x > 0.5", "joint": "x == 0.5"},
    )


@pytest.mark.parametrize(
    ("dim", "hypothesis", "inner", "radiates"),
    [
        (2, "plane_stress", FIBRES | {"conductivity": (3.0, "k")}, False),
        (2, "plane_stress", STEEL | {"conductivity": "k + T", "heat_capacity": "1 + T^2"}, True),
        (3, None, STEEL, False),
    ],
)
def test_the_faster_backends_agree_with_it(strip, dim, hypothesis, inner, radiates):
    specimen = loaded(strip(dim), dim, hypothesis, HEAT | STEEL, HEAT | inner, radiates)
    model, point = fem.Model(specimen, [[0.5], [2.0]], ["k"]), (0.7, 0.1, 0.1)[:dim]
    sensors = [Sensor(kind, point) for kind in ("temperature", "strain", "displacement")]
    design = Design([*sensors, Sensor("force", over="far")], [0.0, 0.1, 0.5])
    general, balance = model.audit([1.3], design, 1 / 2, "general")
    scale = np.abs(general).reshape(4, 3).max(axis=1).repeat(3)
    for solver, share in ("direct", 1e-6 if radiates else 1e-9), ("reduced", 1e-4):
        readings, theirs = model.audit([1.3], design, 1 / 2, solver)
        assert np.abs((readings - general) / scale).max() < share
        assert balance.heat == pytest.approx(theirs.heat, rel=10 * share)
    assert balance.doubt < max(2 * theirs.doubt, 1e-8)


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


def test_a_law_with_a_history_gives_its_stress_strain_curve_on_one_rank_and_two(drawn, mpirun):
    stresses, hoops, strain, equivalent = [], [], 0.0, 0.0
    for total in plastic.TRAVEL:
        trial = plastic.MODULUS * (total - strain)
        excess = max(abs(trial) - plastic.YIELD - plastic.HARDENING * equivalent, 0)
        equivalent += (flow := excess / (plastic.MODULUS + plastic.HARDENING))
        strain += np.sign(trial) * flow
        stresses.append(plastic.MODULUS * (total - strain))
        hoops.append(-0.3 * (total - strain) - strain / 2)
    assert equivalent > 2 * abs(strain) > 0
    tube = drawn(
        'Rectangle(1) = {1, 0, 0, 1, 1}; Physical Curve("foot") = {1}; Physical Curve("top") = {3};'
    )
    command = [*mpirun(2), sys.executable, "-m", plastic.__name__, tube]
    for ranks, words in (2, command), (1, command[-4:]):
        lines = subprocess.check_output(words, text=True, timeout=300).splitlines()
        assert lines == lines[:1] * ranks
        exact = [*(3 * np.pi * np.array(stresses)), *hoops]
        assert json.loads(lines[0]) == pytest.approx(exact, rel=1e-7)
