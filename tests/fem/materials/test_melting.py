"""Melting and freezing against Neumann's solution, and the balance of energy."""

import numpy as np
import pytest
from scipy import special

import fem
from fem import Boundary, Design, Material, Pulse, Region, Sensor
from oed import InputError

pytestmark = pytest.mark.slow

PLAIN = {"density": 1.0, "heat_capacity": 1.0, "conductivity": 1.0}
STEFAN = 0.620063


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pure_substance_follows_stefans_front(block, bounded, sign):
    """It melts from its melting point, or freezes from just above it."""
    point = min(sign, 0) * 1e-9
    law = PLAIN | {"latent_heat": 1.0, "solidus": point, "liquidus": point}
    specimen = block(None, law, Boundary("left", temperature=sign), height=0.05)
    times, places = np.array([0.01, 0.02]), np.array([0.05, 0.1])
    exact = sign * (1 - special.erf(places[:, None] / 2 / np.sqrt(times)) / special.erf(STEFAN))
    bounded(
        specimen, Design([Sensor("temperature", (x, 0.02)) for x in places], times), exact, 0.01
    )


@pytest.mark.parametrize(
    "law",
    [
        {"latent_heat": 50.0, "solidus": 3.0, "liquidus": 3.01},
        {"heat_capacity": "1 + 50 / (0.003 * sqrt(pi)) * exp(-((T - 3.1) / 0.003) ** 2)"},
        {"heat_capacity": "1 + 5000 * (3 < T < 3.01)"},
        {"heat_capacity": {"temperatures": [3, 3.01, 3.02], "values": [1, 5001, 1]}},
    ],
)
@pytest.mark.parametrize("solver", ["direct", "exact"])
def test_no_step_can_pass_over_the_latent_heat(block, law, solver):
    """Heated evenly, the body is one cell of Euler's method."""
    heater = Region("all", heat_source=Pulse(60.0, until=1.0))
    specimen = block(None, PLAIN | law)
    specimen = fem.Specimen(
        specimen.geometry, specimen.material, [], regions=[heater], places={"all": "x < 2"}
    )
    model = fem.Model(specimen, [[0.0]] * 2, ["unused"])
    design = Design([Sensor("temperature", (0.5, 0.5))], [2.0])
    readings, balance = model.diagnostics.audit([0.0], design, model.coarsest, solver)
    assert readings == pytest.approx(10.0, rel=1e-5)
    assert balance.stored == pytest.approx(60.0, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        ({"latent_heat": 1.0, "solidus": 2.0, "liquidus": 1.0}, "solidus"),
        ({"latent_heat": 1.0, "solidus": 2.0}, "liquidus"),
        ({"latent_heat": -1.0, "solidus": 1.0, "liquidus": 2.0}, "latent_heat"),
        ({"specific_heat": 1.0}, "specific_heat"),
        ({"conductivity": {"temperatures": [0, 2, 1], "values": [1, 1, 1]}}, "conductivity"),
    ],
)
def test_refusals(keys, key):
    with pytest.raises(InputError) as caught:
        Material.of(**PLAIN | keys)
    assert caught.value.key == key
