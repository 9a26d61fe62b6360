"""The faster backends against the general one."""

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
)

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
    general, balance = model.diagnostics.audit([1.3], design, 1 / 2, "general")
    scale = np.abs(general).reshape(4, 3).max(axis=1).repeat(3)
    for solver, share in ("direct", 1e-6 if radiates else 1e-9), ("reduced", 1e-4):
        readings, theirs = model.diagnostics.audit([1.3], design, 1 / 2, solver)
        assert np.abs((readings - general) / scale).max() < share
        assert balance.heat == pytest.approx(theirs.heat, rel=10 * share)
    assert balance.doubt < max(2 * theirs.doubt, 1e-8)


def test_two_ranks_share_a_solve(strip, mpirun):
    command = [*mpirun(2), sys.executable, "-m", __name__, strip()]
    two, one = (
        subprocess.check_output(words, text=True, timeout=300).splitlines()
        for words in (command, command[-4:])
    )
    assert two == two[:1] * 2
    assert json.loads(two[0]) == pytest.approx(json.loads(one[0]), rel=1e-7)


if __name__ == "__main__":
    from mpi4py import MPI

    inner = HEAT | STEEL | {"conductivity": "k + T"}
    specimen = loaded(sys.argv[1], 2, "plane_strain", HEAT | STEEL, inner, radiates=True)
    model = fem.Model(specimen, [[1.3]] * 2, ["k"], comm=MPI.COMM_WORLD)
    design = Design([Sensor("temperature", (0.7, 0.1)), Sensor("force", over="far")], [0.5])
    sys.stdout.write(f"{model.observe([1.3], design, 1 / 2, 'general')[0].tolist()}\n")
