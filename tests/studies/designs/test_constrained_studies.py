"""``[constraints]`` and ``[cost]`` on specimens, against the series for a heated slab."""

import json

import numpy as np
import pytest
from scipy import stats

import oed
import studies
from studies.analyses import eig, search
from studies.bundled import copy_study
from studies.errors import StudyError

pytestmark = pytest.mark.slow

QUIET = {"out": None, "comm": None, "progress": None}


def template(kind, folder, tables, **replaced):
    path = copy_study(kind, folder)[0]
    text = path.read_text()
    text = text[: text.index("\n[sweep]")] + "\n" + tables
    for old, new in replaced.values():
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)
    return path


def front_face(power, time, share=0.95):
    """The quantile of the heated face's rise, from the slab's series and plain Monte Carlo."""
    z = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(2**14)).T
    k, c, efficiency = np.array([[0.19], [1450.0], [1.0]]) * np.exp([[0.15], [0.1], [0.03]] * z)
    fourier, n = k / (1190 * c) * time / 0.01**2, np.pi * np.arange(1, 60)[:, None]
    rise = fourier + 1 / 3 - 2 * (np.exp(-(n**2) * fourier) / n**2).sum(axis=0)
    return np.quantile(efficiency * power * 0.01 / k * rise, share)


@pytest.mark.parametrize("heating_time", [45.0, 900.0])
def test_the_peak_is_found_between_the_readings_and_away_from_the_sensors(tmp_path, heating_time):
    exact = front_face(1000, heating_time)
    path = template(
        "slab",
        tmp_path,
        f"[constraints]\nmax_temperature = {0.97 * exact}",
        sensors=('[[0, "1 mm"], ["10 mm", "1 mm"]]', "[[0.01, 0.001]]"),
        times=('every = "10 s"', "every = 200.0"),
        heater=('heating_time = "5 min"', f"heating_time = {heating_time}"),
    )
    record = eig.eig(studies.load(path), **QUIET)
    (check,) = record["constraints"]
    assert record["feasible"] is False and abs(check["value"] - exact) <= check["error"]


def test_the_winner_uses_the_temperature_limit(tmp_path):
    tables = """
    [optimize]
    power = { min = 100, max = 10000 }
    heating_time = { choices = [100.0, 300.0, 500.0] }
    [constraints]
    max_temperature = 80.0
    require = "heating_time <= 400"
    """
    record = search.optimize(studies.load(template("slab", tmp_path, tables)), **QUIET)
    assert 0.96 * 80 <= front_face(record["design"]["power"], 300) <= 80
    assert record["design"]["heating_time"] == 300 and "max_temperature" in record["binding"]
    assert [row["variable"] for row in record["leeway"]] == ["power", "heating_time"]


def test_a_sweep_never_recommends_what_cannot_be_built(tmp_path):
    tables = """
    [sweep]
    power = [500.0, 4000.0, 1000.0]
    [constraints]
    max_temperature = 80.0
    [cost]
    formula = "power * heating_time / 1000 + 20 * n_sensors"
    unit = "<b>EUR"
    """
    record = studies.sweep(studies.load(template("slab", tmp_path, tables)), out=tmp_path / "out")
    ranked = [(row["design"]["power"], row["feasible"]) for row in record["designs"]]
    assert ranked == [(1000, True), (500, True), (4000, False)]
    assert [row["cost"] for row in record["front"]] == [190, 340]
    page = studies.write_report(tmp_path / "out").read_text()
    assert "Choose power = 1000" in page and "breaks max_temperature" in page
    assert "cost (&lt;b&gt;EUR)" in page and (tmp_path / "out/plots/oed-sweep-cost.png").exists()
    assert "feasible" in (tmp_path / "out/sweep.csv").read_text().splitlines()[0]


def test_chosen_sensors_keep_apart_and_off_the_corners(tmp_path):
    tables = """
    [select]
    count = 3
    temperature_sensors = { grid = [6, 6] }
    [constraints]
    sensor_spacing = 0.3
    """
    record = search.select(studies.load(template("plate", tmp_path, tables), tol=0.02), **QUIET)
    points = np.array(record["design"]["temperature_sensors"])
    assert min(np.linalg.norm(points[[0, 0, 1]] - points[[1, 2, 2]], axis=1)) >= 0.3
    assert not np.isin(points, [0, 1]).all(axis=1).any()
    assert "sensor_spacing" in record["binding"]


def test_each_run_keeps_its_own_moving_gauges_off_the_corners(example):
    runs = """
    [[runs]]
    strain_sensors = [[0.3, 0.1], [0.0, 0.0]]
    [[runs]]
    strain_sensors = [[0.3, 0.1]]
    [optimize]
    strain_sensors = { inside = true }
    """
    study = studies.load(example("strip", more=runs))
    (off_corners,) = study.rules.for_search(study.space.moving)
    clearances = off_corners.values(study.space.decode(study.space.start))
    assert list(clearances >= 1) == [True, False, True]


def test_a_clearance_counts_from_the_nearest_corner(tmp_path):
    path = template("plate", tmp_path, "[constraints]\ncorner_clearance = 0.25")
    (check,) = eig.eig(studies.load(path, tol=0.05), **QUIET)["constraints"]
    assert check["value"] == pytest.approx(0.2) and not check["holds"]


def test_nothing_feasible_is_said_in_the_studys_words(tmp_path):
    tables = "[optimize]\npower = [100, 200]\n[constraints]\nrequire = ['power >= 0.3 kW/m^2']"
    with pytest.raises(StudyError, match=r"nearest miss is power = 200 W/m\^2, where power >= 300"):
        search.optimize(studies.load(template("slab", tmp_path, tables)), **QUIET)


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        ("power <= 1000", True),
        ("power < 1000", False),
        ("2 * heating_time >= final_time", True),
        ("100 < heating_time < 200 or n_temperature_sensors == 2", True),
        ("heating_time > 100 and n_times != 60", False),
        ("power * efficiency <= 1060", True),
        ("power * efficiency <= 1040", False),
    ],
)
def test_a_requirement_means_what_it_says(tmp_path, condition, holds):
    study = studies.load(
        template("slab", tmp_path, f"[constraints]\nrequire = [{json.dumps(condition)}]")
    )
    assert oed.check(study.problem, study.design(), study.rules.constraints)[0].holds is holds


@pytest.mark.parametrize(
    ("kind", "tables", "words"),
    [
        ("slab", "[constraints]\nrequire = ['heating_tim <= 4']", "Did you mean 'heating_time'"),
        ("slab", "[constraints]\nrequire = ['power - 4']", "not a comparison"),
        ("slab", "[constraints]\nprobability = 95", "share of the prior"),
        ("slab", "[constraints]\nsensor_spacing = -1", "above 0"),
        ("slab", "[cost]\nformula = 'conductivity'", "unknown name 'conductivity'"),
        ("slab", "[optimize]\npower = { min = 0.2, max = 0.8, integer = true }", "no whole number"),
        ("model", "[constraints]\nmax_temperature = 3", "only a thermoelastic study"),
    ],
)
def test_a_faulty_table_is_refused_with_its_remedy(tmp_path, kind, tables, words):
    with pytest.raises(StudyError, match=words):
        studies.load(template(kind, tmp_path, tables))


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_saves_the_best_design_so_far(linear, process, tmp_path, ranks):
    model = """
    import itertools, os, pathlib, signal
    calls = itertools.count()
    def forward(theta, design):
        if next(calls) == 20 and not (pressed := pathlib.Path(__file__ + ".pressed")).exists():
            pressed.touch()
            os.kill(os.getpid(), signal.SIGINT)
        return design["gain"] * theta
    """
    study = linear(
        model=model, more="[optimize]\ngain = [0, 2]\n[constraints]\nrequire = 'gain < 1.5'"
    )
    outcome = process("optimize", study, "--out", tmp_path / "out", ranks=ranks)
    record = json.loads((tmp_path / "out/optimize.json").read_text())
    assert outcome.status == 3 and "interrupted" in outcome.err
    assert 1 <= record["design"]["gain"] < 1.5 and record["feasible"]
