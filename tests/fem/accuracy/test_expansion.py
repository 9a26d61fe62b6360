"""Heat alone in place of a body that expands. Here every second level counts as large."""

import numpy as np
import pytest

import fem
from fem.discretization import EXACT, Discretization
from fem.model import motion_field

HOT = fem.Boundary("near", temperature=10.0, fixed=("x",))
PIN = fem.Boundary("origin", fixed=("y",))
THERMOMETER = fem.Sensor("temperature", (0.7, 0.1))
DESIGN = fem.Design([THERMOMETER], [0.1, 0.4])
THERMAL = {
    "density": 2.0,
    "heat_capacity": 0.5,
    "conductivity": "k",
    "reference_temperature": 300.0,
}
STEEL = {"youngs_modulus": 100.0, "poisson_ratio": 0.3, "expansion": 3e-4}
FIBRES = {
    "youngs_modulus": [100.0, 40.0, 70.0],
    "shear_modulus": [20.0, 20.0, 20.0],
    "poisson_ratio": [0.3, 0.2, 0.1],
    "expansion": [2e-4, 4e-4, 6e-4],
}


@pytest.fixture
def model(strip, monkeypatch):
    monkeypatch.setattr(Discretization, "_is_iterative", lambda *_: True)

    def build(boundaries=(HOT, PIN), elastic=STEEL, hypothesis="plane_stress", k=(0.8, 1.25)):
        material = fem.Material.of(**THERMAL, **elastic)
        specimen = fem.Specimen(strip(), material, boundaries, hypothesis)
        return fem.Model(specimen, np.transpose([k]), ["k"])

    return build


def unknowns(model, design):
    return model.cost(design, model.ladder[1], EXACT).unknowns


@pytest.mark.parametrize("hypothesis", ["plane_stress", "plane_strain"])
@pytest.mark.parametrize("elastic", [STEEL, FIBRES])
def test_a_slender_bar_warms_as_the_series_says(model, hypothesis, elastic):
    bar, expansion = model(elastic=elastic, hypothesis=hypothesis), elastic["expansion"]
    moduli, (xy, xz, yz) = (np.resize(elastic[k], 3) for k in ("youngs_modulus", "poisson_ratio"))
    compliance = np.array([[1, -xy, -xz], [0, 1, -yz], [0, 0, 1]]) / moduli[:, None]
    compliance, strain = compliance + np.triu(compliance, 1).T, np.resize(expansion, 3)
    work = strain @ np.linalg.solve(compliance, strain)
    capacity = 1 + 300 * (work - (hypothesis == "plane_strain") * moduli[2] * strain[2] ** 2)
    waves = np.pi * (np.arange(50) + 0.5)
    decays = np.exp(-np.outer(DESIGN.times, waves**2) / capacity)
    exact = 10 - decays @ (20 * np.sin(0.7 * waves) / waves)
    assert bar.observe([1.0], DESIGN, bar.ladder[1], EXACT)[0] == pytest.approx(exact, abs=1e-4)
    assert 0 < bar.diagnostics.expansion_error(DESIGN) < 1e-4 < (capacity - 1) / 20


def test_the_stated_error_covers_the_distance_from_the_coupled_solve(model):
    bar = model([fem.Boundary("near", temperature=10.0, fixed=("x", "y"))])
    free = bar.observe([1.0], DESIGN, bar.ladder[1], EXACT)[0]
    coupled = bar.diagnostics.audit([1.0], DESIGN, bar.ladder[3], EXACT)[0]
    assert np.abs(free - coupled).max() <= 10 * bar.diagnostics.expansion_error(DESIGN)


def test_only_a_design_of_thermometers_goes_without_displacements(model):
    bar = model()
    gauged = fem.Design([THERMOMETER, fem.Sensor("strain", (0.5, 0.1))], DESIGN.times)
    assert unknowns(bar, gauged) == 3 * unknowns(bar, DESIGN)
    assert bar.diagnostics.expansion_error(gauged) is None
    assert bar.diagnostics.balance([1.0], gauged, bar.ladder[1]).supports
    assert not bar.diagnostics.balance([1.0], DESIGN, bar.ladder[1]).supports
    assert motion_field(bar, [1.0], DESIGN.times, bar.ladder[1], EXACT).values.any()


@pytest.mark.parametrize("far", [{"fixed": ("x",)}, {"traction": (1e-3, 0.0)}])
def test_a_bar_that_is_held_or_pulled_keeps_its_displacements(model, far):
    bar = model([HOT, PIN, fem.Boundary("far", **far)])
    assert bar.diagnostics.expansion_error(DESIGN) is None
    assert unknowns(bar, DESIGN) == 3 * unknowns(model(), DESIGN)


def test_the_error_is_measured_where_rounding_would_pass_a_bound(model):
    assert 0.3 * (0.7 / 0.3) > 0.7
    assert 0 < model(k=(0.3, 0.7)).diagnostics.expansion_error(DESIGN) < 1e-4


@pytest.mark.parametrize("pull", [0.0, 0.1])
def test_a_bar_expands_though_its_bounds_said_that_it_would_not(strip, pull):
    material = fem.Material.of(**THERMAL, **STEEL | {"expansion": "a"})
    boundaries = HOT, PIN, fem.Boundary("far", traction=(pull, 0.0))
    specimen = fem.Specimen(strip(), material, boundaries, "plane_stress")
    bar = fem.Model(specimen, [[1.0, 0.0]] * 2, ["k", "a"])
    design = fem.Design([fem.Sensor("strain", (0.5, 0.1))], [1e3])
    strain = bar.observe([1.0, 3e-4], design, bar.coarsest, EXACT).item()
    assert strain == pytest.approx(pull / 100 + 10 * 3e-4, rel=1e-4)
