"""The plate against independent values, and the reduced solver against the direct one."""

import base64
from xml.etree import ElementTree

import numpy as np
import pytest

import fem
import meshes
from fem import Boundary, Design, Sensor
from fem.backends.affine import greedy
from fem.backends.timegrid import Euler, plan_steps

# The limit h -> 0 at the middle of the prior, computed with scikit-fem and exact in time.
LIMIT = np.array([
    9.90266e-06, 4.55217e-05, 0.000158574, -1.89719e-07, 8.73535e-08, 0.000123915,
    -0.000998476, 0.170764, 5.32195, -0.000492433, 0.0949836, 5.17323,
])  # fmt: skip


def in_deviations(values, design):
    return values / np.array([1e-5 if kind == "strain" else 0.5 for kind in design.kinds])


@pytest.mark.slow
def test_observations_converge_to_independent_values(plate, bounds, design):
    errors = [
        in_deviations(plate.observe(bounds.mean(axis=0), design, h)[0] - LIMIT, design)
        for h in (1 / 16, 1 / 32, 1 / 64)
    ]
    sizes = np.abs(errors).max(axis=1)
    assert np.log2(sizes[:-1] / sizes[1:]) == pytest.approx(2, abs=0.1)
    assert sizes[-1] < 0.02
    assert np.abs(4 * errors[2] - errors[1]).max() / 3 < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("final_time", [1.0, 1e3, 6e3, 1e6])
def test_reduced_matches_direct_anywhere_and_far_outside_the_bounds(plate, bounds, final_time):
    points = (0.06, 0.08), (0.11, 0.02), (0.4, 0.3), (1, 1)
    sensors = [Sensor(kind, point) for kind in ("strain", "temperature") for point in points]
    design = Design(sensors, final_time * np.array([0.01, 0.1, 1]))
    theta = [*bounds, [0, 9e-4, 2e-4], [-8e-5, 3e-4, 1e-5]]
    reduced, direct = (plate.observe(theta, design, 1 / 5, solver) for solver in fem.model.SOLVERS)
    assert np.abs(in_deviations(reduced - direct, design)).max() < 1e-4


@pytest.mark.slow
def test_reduced_matches_direct_on_the_flange_with_every_load():
    boundaries = (
        Boundary("bore", convection=fem.Convection(2000.0, 60.0)),
        Boundary("outside", heat_flux=-500.0),
        Boundary("end", traction=(0, 0, 2e7)),
        Boundary("gasket", temperature=5.0, fixed="z"),
        *(Boundary(f"symmetry_{axis}", fixed=axis) for axis in "xy"),
    )
    steel = fem.Material.from_youngs_modulus(200e9, 0.3, 7850.0, 293.0)
    bounds = [[1.1e-5, 440, 40], [1.3e-5, 500, 55]]
    model = fem.Model(fem.Specimen(meshes.FLANGE, steel, boundaries), bounds)
    sensors = Sensor("strain", (0.039, 0.052, 0.09), "zz"), Sensor("temperature", (0.05, 0, 0.03))
    design, theta = Design(sensors, (20, 400)), [*bounds, [1.2e-5, 470, 150]]
    reduced, direct = (model.observe(theta, design, 1 / 4, solver) for solver in fem.model.SOLVERS)
    assert np.abs(in_deviations(reduced - direct, design)).max() < 1e-4
    assert model.finest == model.coarsest / 8
    surface = model.temperature_field(bounds[0], [400], 1 / 4)
    assert surface.values[0, surface.points[:, 2] < 1e-9] == pytest.approx(5)


def test_a_failed_self_check_raises(monkeypatch, bounds, design):
    monkeypatch.setattr(greedy, "MAX_SIZE", 6)
    with pytest.raises(fem.SolverError, match="failed its own check"):
        fem.Model(fem.Specimen(), bounds).observe(bounds, design, 1 / 4)


@pytest.mark.slow
def test_results_do_not_depend_on_earlier_calls(plate, bounds, design):
    other = fem.Model(fem.Specimen(), bounds)
    other.observe(5 * bounds, Design(design.sensors, [1.0]), 1 / 8)
    in_company = other.observe([9 * bounds[1], bounds[0]], design, 1 / 8)[1]
    assert in_company == pytest.approx(plate.observe(bounds[0], design, 1 / 8)[0], rel=1e-12, abs=0)


def test_strain_is_continuous_across_cells(plate, bounds):
    design = Design([Sensor("strain", (0.5 + side, 1)) for side in (-1e-8, 1e-8)], [1e3])
    left, right = plate.observe(bounds[0], design, 1 / 4)[0]
    assert left == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("times", [(1e2, 1e3, 1e4), (1.0,), (1.0, 1.001, 1e7)])
def test_time_steps_reach_each_time_and_quadruple(times):
    events = np.array([0, *times])
    coarse, fine = (
        plan_steps(events, events[:1], events[:0], Euler(h, 1 / 4)) for h in (1 / 16, 1 / 32)
    )
    assert np.array_equal(fine[fine.searchsorted(events)], events)
    assert np.array_equal(4 * coarse.searchsorted(events), fine.searchsorted(events))
    assert np.all(np.diff(fine) > 0)


@pytest.mark.slow
def test_counts_and_timing(plate, bounds, design):
    field = plate.temperature_field(bounds[0], design.times, 1 / 12)
    assert plate.dofs(1 / 12) == 3 * len(field.points) == 3 * 37**2
    assert plate.steps(design, 1 / 12) == pytest.approx(144, rel=0.1)
    assert plate.time_direct(bounds[0], design, 1 / 4, budget=0).sampled
    assert not plate.time_direct(bounds[0], design, 1 / 4, budget=np.inf).sampled


def test_paraview_files_hold_what_sensors_read(plate, bounds, tmp_path):
    index, _, last = plate.write_fields(tmp_path / "a&b", bounds[0], (1e3, 1e4), 1 / 4)
    listed = [entry.get("file") for entry in ElementTree.parse(index).iter("DataSet")]
    assert listed == ["a&b_0.vtu", "a&b_1.vtu"]
    arrays = {
        entry.get("Name"): np.frombuffer(base64.b64decode(entry.text)[4:])
        for entry in ElementTree.parse(last).iterfind(".//DataArray[@type='Float64']")
    }
    corner = arrays["points"].reshape(-1, 3).sum(axis=1).argmax()
    sensors = Sensor("temperature", (1, 1)), Sensor("displacement", (1, 1), "y")
    read = plate.observe(bounds[0], Design(sensors, (1e3, 1e4)), 1 / 4)[0, 1::2]
    written = arrays["temperature"][corner], arrays["displacement"][3 * corner + 1]
    assert written == pytest.approx(read)
