"""Studies whose levels could all agree on the wrong problem, and the checks from outside."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import studies
from tests.problems.generated import (
    FAMILIES,
    ROUND,
    Frame,
    Verdict,
    draw,
    inelastic,
    judge,
    known,
    mechanical,
    pairs,
)

INPUTS = Path(__file__).with_name("inputs")

pytestmark = pytest.mark.slow


@pytest.fixture
def edited(tmp_path):
    """``edited(name, (old, new), ...)`` writes an edited copy of one of the inputs."""

    def write(name, *replacements):
        shutil.copytree((INPUTS / name).parent, tmp_path, dirs_exist_ok=True)
        text = (INPUTS / name).read_text()
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (path := tmp_path / "edited.toml").write_text(text)
        return path

    return write


@pytest.mark.parametrize(
    ("name", "readings", "digits"),
    [
        ("where-thin-wall/study.toml", [5.681], 5e-4),
        ("inner-plane/foil.toml", [2.5], 0),
        ("inner-plane/contact.toml", [60.0], 0),
        ("where-cut-snaps/study.toml", [11.676], 5e-4),
        ("unseen-source/study.toml", [6.594], 5e-4),
        ("unseen-source/gaussian.toml", [6.594], 5e-4),
        ("pulse-train/study.toml", [74.485], 5e-4),
        ("micron-gap/study.toml", [50.479, 0.0], 5e-4),
        ("element-hypothesis/clean.toml", [39.05], 5e-3),
        ("same-where-twice/study.toml", [27.46875], 0),  # The mean of 27.5, less the ends' share.
    ],
)
def test_the_readings_are_right_within_their_bounds(oed, name, readings, digits):
    result = oed("solve", INPUTS / name, "--json").json()
    for found, error, true in zip(result["observations"], result["errors"], readings, strict=True):
        assert abs(found - true) <= error + digits
        assert error < 2e-3 * max(readings)


@pytest.mark.parametrize("seed", range(len(FAMILIES)), ids=lambda seed: ROUND[seed].__name__)
def test_a_generated_study_is_right(request, tmp_path, seed):
    if ROUND[seed] is mechanical.turned_conductivity_in_t:
        request.getfixturevalue("general_backend")
    verdict, evidence = judge(draw(seed)[2], tmp_path)
    assert verdict is Verdict.RIGHT, evidence


def test_a_generated_study_with_another_answer_is_a_fault(tmp_path):
    trial = draw(0)[2]
    assert judge(trial._replace(truth=[1.001 * trial.truth[0]]), tmp_path)[0] is Verdict.FAULT


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("element-hypothesis/study.toml", 'hypothesis = "axisymmetric"'),
        ("foil-resistance/study.toml", "Give the foil a thickness"),
    ],
)
def test_what_cannot_be_solved_as_stated_is_refused(oed, name, words):
    result = oed("solve", INPUTS / name)
    assert result.status == 2 and words in result.err


def test_a_foil_that_is_stated_as_advised_is_hotter_by_its_resistance(oed, edited):
    heater = (
        '[[model.boundary]]\nwhere = "x == 0.02"\nheat_flux = { value = 1000.0, until = 100.0 }'
    )
    foil = (
        '[[model.region]]\nwhere = "abs(x - 0.02) < 1e-5"\nheat_source = 5e7\n'
        '[[model.interface]]\nwhere = "abs(x - 0.02) == 1e-5"\nresistance = 0.01\n'
        '[[model.boundary]]\nwhere = "x == 0 or x == 0.04"\ntemperature = 0.0'
    )
    path = edited("inner-plane/foil.toml", (heater, foil), ("[0.04, 0.0]", "[0.02, 0.0]"))
    (reading,) = oed("solve", path, "--json").json()["observations"]
    assert reading == pytest.approx(500 * (0.01 + 0.02 - 0.5e-5), rel=1e-5)


def test_radiation_in_other_units_names_its_constant(oed, edited):
    assert "radiation.stefan_boltzmann" in oed("solve", INPUTS / "radiation-mm/study.toml").err
    stated = ("ambient = 0.0 }", "ambient = 0.0, stefan_boltzmann = 5.670374419e-11 }")
    result = oed("solve", edited("radiation-mm/study.toml", stated), "--json")
    assert "stefan_boltzmann" not in result.err
    record = result.json()
    assert max(record["observations"]) == pytest.approx(1043.24, abs=0.05)
    heat = record["balance"]["heat"]
    assert heat["radiation"] < 0
    assert sum(heat.values()) == pytest.approx(record["balance"]["stored"], rel=1e-5)


def test_a_load_that_no_level_receives_is_named_and_leaves_no_bound(oed, edited):
    """A spot of uncertain place is looked for at samples, and this one lies between them all."""
    narrow = ("hypot(x-17.3,y+8.7)<0.02", "hypot(x-place,y+8.7)<0.002")
    path = edited(
        "unseen-source/study.toml",
        narrow,
        ("[prior]", "[prior]\nplace = { uniform = [17.3, 17.301] }"),
    )
    gain = oed("eig", path, "--json")
    assert gain.status == 3 and gain.json()["error"] is None
    assert "the load heat_source" in gain.json()["cause"]


def test_a_moving_spot_that_the_mesh_misses_gets_a_warning_and_no_bound(oed, edited):
    moving = ("hypot(x-17.3,y+8.7)<0.02", "hypot(x-17.3-1e-12*t,y+8.7)<0.002")
    result = oed("solve", edited("unseen-source/study.toml", moving), "--json")
    assert "the load heat_source in 'y <= 0' comes to" in result.err
    assert result.json()["errors"] == [None]


def test_inspect_gives_each_load_as_it_is_stated(oed, tmp_path):
    result = oed("inspect", INPUTS / "where-thin-wall/study.toml", "--out", tmp_path, "--json")
    (load,) = result.json()["loads"]
    area = 2 * math.pi * 0.02 * 100
    expected = {"measure": area, "total": 1e5 * area, "rate": 100 * area, "mean": 100}
    assert {key: load[key] for key in expected} == pytest.approx(expected)
    assert (
        "1.25664e+06"
        in oed("inspect", INPUTS / "where-thin-wall/study.toml", "--out", tmp_path).out
    )


def test_inspect_draws_a_sensor_over_a_group(oed, tmp_path):
    study = oed("init", "flash", "--out", tmp_path, "--json").json()["files"][0]
    assert Path(oed("inspect", study, "--out", tmp_path, "--json").json()["picture"]).exists()


def test_solve_and_the_report_show_the_balance(oed, tmp_path):
    path = INPUTS / "inner-plane/foil.toml"
    assert "stored in the body" in oed("solve", path).out
    oed("eig", path, "--tol", 0.1, "--out", tmp_path)
    page = studies.write_report(tmp_path).read_text("utf-8")
    assert "stored in the body" in page and page.count(">5200<") >= 4


def test_heat_is_followed_through_a_thin_layer_of_the_same_material(oed, edited):
    face = 'where = "y == 0 and x > 0.99915 and x < 1.00015"\nheat_flux = 5e5'
    layer = 'where = "y == 0"\nheat_flux = 5e3\n[[model.region]]\nwhere = "y < 1e-5"'
    early = ("[0.99965, 0.003]", "[1.0, 0.0]"), ("[10.0]", "[0.01]")
    result = oed(
        "solve", edited("where-cut-snaps/study.toml", (face, layer), *early), "--json"
    ).json()
    true = 2 * 5e3 * math.sqrt(0.01 / math.pi / (16 * 4e6))
    assert abs(result["observations"][0] - true) <= result["errors"][0] < 0.05 * true


def test_heat_is_followed_past_a_vertex_that_lies_just_beside_a_foil(tmp_path):
    trial = known.beside_a_foil(Frame.draw(np.random.default_rng(332)))
    verdict, evidence = judge(trial, tmp_path)
    assert verdict is Verdict.RIGHT, evidence


@pytest.mark.parametrize("seed", [1534, 206], ids=["beside a vertex", "two levels agree by chance"])
def test_a_selected_inclusion_is_as_if_drawn(tmp_path, seed):
    trial = pairs.selected_and_drawn(Frame.draw(np.random.default_rng(seed)))
    verdict, evidence = judge(trial, tmp_path)
    assert verdict is Verdict.RIGHT, evidence


@pytest.mark.parametrize("seed", [8643, 14172], ids=["large cells", "three levels agree by chance"])
def test_the_field_beside_a_small_heater_on_a_solid(tmp_path, seed):
    verdict, evidence = judge(
        known.near_a_heater(Frame.draw(np.random.default_rng(seed))), tmp_path
    )
    assert verdict is Verdict.RIGHT, evidence


def test_time_steps_take_the_tails_of_a_narrow_pulse(oed, edited):
    pulse = "5e4*(mod(t,0.1)<0.01)", "4e5 / sqrt(pi) / 1e-3 * exp(-((t - 30) / 1e-3)^2)"
    nonlinear = "heat_capacity=500.0", 'heat_capacity="500 + 1e-9 * T"'
    result = oed("solve", edited("pulse-train/study.toml", pulse, nonlinear), "--json").json()
    assert abs(result["observations"][0] - 10) <= result["errors"][0] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", [19, 37])
def test_a_sharp_front_is_within_its_bound_where_levels_agree_by_chance(tmp_path, seed):
    trial = inelastic.melting_front(Frame.draw(np.random.default_rng(seed)))
    verdict, evidence = judge(trial, tmp_path)
    assert verdict == Verdict.RIGHT, evidence
