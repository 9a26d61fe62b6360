"""Geometries as users bring them: each is solved as drawn, or the fault is named."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import oed as library
import studies
from studies.models.sensors import to_fem

pytestmark = pytest.mark.slow

INPUTS = Path(__file__).with_name("inputs")

# A steel bar whose root is 40 K warmer, and the same with a slit. The readings are those of a
# run with time steps, which has about this error.
BAR, SLIT, STEP_ERROR = [9.93, 27.56], [7.80, 22.86], 0.04
PLASTIC = 0.19 / 1190 / 1470
LAYER = 2 * 2000 * math.sqrt(1 / (math.pi * 0.19 * 1190 * 1470))
EARLY = 40 * math.erfc(1e-3 / (2 * math.sqrt(5 * PLASTIC)))

READINGS = {
    "msh22-zero-entity-tags/study": BAR,
    "scaling-factor/study": BAR,
    "partitioned-msh/study": BAR,
    "exit-command/study": BAR,
    "extruded-prisms/study": BAR,
    "unfused-parts/study": BAR,
    "crack-plugin/study": SLIT,
    "crack-plugin/meshed": SLIT,
}


@pytest.mark.parametrize("name", READINGS)
def test_what_is_solved_is_what_was_drawn(oed, name):
    result = oed("solve", INPUTS / f"{name}.toml", "--json")
    assert result.json()["observations"][-2:] == pytest.approx(READINGS[name], abs=STEP_ERROR)
    assert ("were joined" in result.err) == name.startswith("unfused")


@pytest.mark.parametrize(
    ("name", "exact", "sd"),
    [
        ("thin-heated-layer/study", LAYER, 0.1),
        ("thin-heated-layer/block", LAYER, 0.1),
        ("early-reading/study", EARLY, 0.5),
    ],
)
def test_a_thin_layer_is_resolved_or_its_error_is_told(oed, name, exact, sd):
    for fixed in (), ("--h", "1/4"):
        result = oed("solve", INPUTS / f"{name}.toml", "--json", *fixed)
        [value], [error] = (result.json()[key] for key in ("observations", "errors"))
        assert abs(value - exact) <= error
        assert result.status == 0
        assert (error > 0.05 * sd) == bool(fixed) == ("Leave h free" in result.err)


@pytest.mark.parametrize(
    ("name", "exact"),
    [("thin-heated-layer", 1.133), ("early-reading", 1.116), ("ordinary-medium-msh", 1.754)],
)
def test_the_information_is_certified(name, exact):
    study = studies.load(INPUTS / name / "study.toml")
    result = library.eig(study.problem, study.design(), tol=1e-2)
    assert result.converged
    assert abs(result.value - exact) <= result.error + 1e-3


def test_an_expansion_fixed_at_zero_can_still_be_given(oed):
    line = "solve", INPUTS / "early-reading/study.toml", "--json", "--theta"
    rigid, coupled = (oed(*line, f"expansion={a}").json()["observations"][0] for a in (0, 3e-4))
    b, modulus = 3e-4 * 3e9 / 0.3, 3e9 * 0.65 / 1.35 / 0.3
    slower = 0.19 / (1190 * 1470 + b**2 * 293 / modulus)
    assert rigid == pytest.approx(EARLY, abs=0.025)
    assert coupled == pytest.approx(40 * math.erfc(1e-3 / (2 * math.sqrt(5 * slower))), abs=0.3)


def test_a_foil_inside_the_body_heats_it_at_its_power():
    study = studies.load(INPUTS / "embedded-heater/study.toml")
    design = study.design(times=[2e4, 3e4])
    early, late = study.model.observe(np.array([[0, 470, 45]]), design, 1 / 4, "exact")[0]
    assert (late - early) / 1e4 == pytest.approx(5000 * 0.03 / (7850 * 470 * 0.01), rel=1e-5)


def test_groups_lost_in_saving_are_explained(oed):
    result = oed("solve", INPUTS / "msh22-saveall/study.toml")
    assert (result.status, "Mesh.SaveAll" in result.err) == (2, True)


def test_a_gauge_on_a_faceted_hole_has_no_limit(oed):
    folder = INPUTS / "gauge-on-faceted-hole"
    faceted, smooth = (oed("solve", folder / f"{n}.toml", "--json") for n in ("study", "round"))
    assert "corner of the mesh" in faceted.err and faceted.json()["errors"] == [None]
    assert "corner" not in smooth.err
    assert smooth.json()["observations"] == pytest.approx([1.07e-4], abs=1e-6)
    result = oed("eig", folder / "study.toml", "--json")
    assert (result.status, result.json()["error"]) == (3, None)
    assert "no limit" in result.json()["cause"]


def test_searches_keep_gauges_off_corners():
    study = studies.load(INPUTS / "gauge-picked-on-corner/study.toml")
    corners = np.array([[x, 0.04] for x in (0, 0.048, 0.072, 0.12)])
    candidates, notes = study.pool.screen()
    gauges = [point for key, point in candidates if key == "strain_sensors"]
    assert len(gauges) + len(notes) == 7 and notes
    rules = study.rules.for_search(study.space.moving)
    for fraction in np.linspace(0, 1, 200):
        design = study.space.decode([0.5, fraction, 6.0])
        if all(check.holds for check in library.check(study.problem, design, rules)):
            gauges += design["strain_sensors"]
    assert len(gauges) > 180
    assert np.linalg.norm(np.array(gauges)[:, None] - corners, axis=2).min() > 1e-3


def test_a_limit_on_memory_ends_with_the_best_result_so_far(oed, monkeypatch):
    monkeypatch.setattr("fem.accuracy.memory.Allowance.left", lambda allowance: allowance.limit)
    path = INPUTS / "early-reading/study.toml"
    study = studies.load(path)
    design = to_fem(study.design())
    sizes = [study.model.body.cost(design, h, "exact").bytes / 1e9 for h in (1 / 4, 1 / 8)]
    for rung, command in enumerate([("solve",), ("eig", "--tol", 1e-4)]):
        result = oed(*command, path, "--json", "--max-memory", 1.01 * sizes[rung])
        assert (result.status, result.json()["h"]) == (3, 1 / 4 / 2**rung)
        assert "GB of memory" in result.json()["cause"]
    result = oed("eig", path, "--json", "--max-memory", sizes[0] / 2)
    assert (result.status, result.out) == (3, "")
    assert "GB of memory" in result.err


def test_the_direct_solver_runs_where_the_reduced_one_fails(oed, monkeypatch):
    monkeypatch.setattr("fem.backends.affine.greedy.MAX_SIZE", 3)
    line = "solve", INPUTS / "exit-command/study.toml", "--h", "1/4", "--json"
    assert "use the direct solver" in oed(*line).err
    result = oed(*line, "--solver", "direct")
    assert (result.status, result.json()["errors"]) == (0, [None, None])
    assert "not known to be small" in result.err


def test_inspect_lists_and_draws_the_specimen(oed, tmp_path):
    result = oed(
        "inspect", INPUTS / "gauge-on-faceted-hole/round.toml", "--out", tmp_path, "--json"
    ).json()
    groups = {group["name"]: group for group in result["groups"]}
    assert groups["plate"]["measure"] == pytest.approx(0.01 - math.pi * 1e-4)
    assert groups["hole"]["measure"] == pytest.approx(math.pi * 0.01)
    assert groups["hole"]["conditions"] == ["temperature = 40"]
    assert (len(result["parts"]), result["size"]) == (1, pytest.approx([0.1, 0.1]))
    assert Path(result["picture"]).read_bytes().startswith(b"\x89PNG")
    solid = oed("inspect", INPUTS / "extruded-prisms/study.toml", "--out", tmp_path)
    assert "volume 0.0002" in solid.out and "expect about" in solid.out


def test_a_part_that_no_load_reaches_is_named(tmp_path):
    folder = shutil.copytree(INPUTS / "unfused-parts", tmp_path / "apart")
    script = (folder / "part.geo").read_text().replace("{0.1, 0, 0,", "{0.11, 0, 0,")
    (folder / "part.geo").write_text(script + 'Physical Surface("far") = {2};\n')
    with pytest.warns(UserWarning) as caught:
        studies.load(folder / "study.toml")
    assert any("no load reaches the region 'far'" in str(one.message) for one in caught)
