"""Studies with a process over time, position or temperature."""

import numpy as np
import pytest
from scipy import integrate, optimize

import fem
import oed as library
import studies
from studies.bundled import copy_study
from studies.models.processes import _representatives
from tests.problems.coverage import processes
from tests.problems.coverage.processes import (
    CASES,
    HEATED,
    HELD,
    MIDDLES,
    PLACES,
    conductivity,
    flux,
    study_text,
    write,
)

pytestmark = pytest.mark.slow


def readings(study, function, rung=2, **others):
    """Return them where the study's one process is this function of its variables."""
    (grid,), body = study.model.prior.grids.values(), study.model.body
    values = function(*np.meshgrid(*grid.axes, indexing="ij")).ravel()
    named = dict(zip(grid.columns, values, strict=True)) | others
    theta = np.array([[named[name] for name in study.parameters]])
    return study.problem.model.faster(theta, study.design(), body.ladder[rung])[0]


@pytest.mark.parametrize("name", ["rough flux over time", "source over x", "conductivity over x"])
def test_the_information_is_that_of_the_whole_process(name):
    (outcome,) = CASES[name](0)
    assert outcome.converged and outcome.is_covered


def test_the_buried_thermocouple_gives_the_independent_values(oed, tmp_path):
    path = copy_study("buried", tmp_path)[0]
    found = np.array(oed("solve", path, "--json").json()["observations"])
    assert found[[0, 9, 59]] == pytest.approx([0.7932313, 11.6404, 45.6368], abs=1e-3)
    result = oed("eig", path, "--json").json()
    assert result["converged"] and abs(result["value"] - 40.6231) <= result["error"] + 5e-4


def test_a_resolution_that_the_data_outdo_is_blamed(oed, tmp_path):
    result = oed("eig", write(tmp_path, flux(0.5, ", resolution = 0.1")), "--json")
    record = result.json()
    assert result.status == 3 and "smaller resolution" in record["cause"]
    assert abs(record["value"] - processes.flux_gain(0.5)) <= (record["error"] or np.inf)


def test_the_posterior_is_a_curve_with_its_band(oed, tmp_path):
    matrix, prior = processes.of_flux(0.25), 0.25 * processes.matern(MIDDLES, 0.3)
    data = matrix @ (1 + np.sin(6 * MIDDLES) / 2)
    path = write(tmp_path, f"{flux()}[[measurements]]\nvalues = {data.tolist()}\n")
    record = oed("infer", path, "--json", "--out", tmp_path).json()
    weights = prior @ matrix.T @ np.linalg.inv(matrix @ prior @ matrix.T + 0.005**2 * np.eye(20))
    mean, sd = (
        1 + weights @ (data - matrix.sum(axis=1)),
        np.sqrt(np.diag(prior - weights @ matrix @ prior)),
    )
    curve = {key: np.array(value) for key, value in record["processes"]["q"].items()}
    mean, sd = (np.interp(curve["axes"][0], MIDDLES, one) for one in (mean, sd))
    assert record["converged"] and record["fits"] and not record["parameters"]
    assert abs((curve["mean"] - mean) / sd).max() < 0.03
    assert curve["sd"] == pytest.approx(sd, rel=0.04)
    assert curve["high"] - curve["low"] == pytest.approx(3.92 * sd, rel=0.06)
    assert oed("report", tmp_path).status == 0
    assert (tmp_path / "plots" / "oed-posterior-process-1.png").exists()


def test_ranks_agree_on_a_process_beside_a_parameter(process, tmp_path):
    text = (
        flux()
        .replace("conductivity = 1.0", "")
        .replace("[noise]", "conductivity = { uniform = [0.9, 1.1] }\n[noise]")
    )
    study = studies.load(path := write(tmp_path, text), interest="q", tol=0.05)
    alone = library.eig(study.problem, study.design(), **study.options)
    record = process("eig", path, "--interest", "q", "--tol", 0.05, "--json", ranks=2).json()
    assert record["target"] == "the EIG about q of the continuous problem"
    assert record["converged"] and record["value"] == pytest.approx(alone.value, abs=1e-6)
    assert processes.flux_gain() - 5 < alone.value < processes.flux_gain()


def test_a_process_spans_all_designs_and_no_more(tmp_path):
    more = "[[designs]]\ntimes = [2.0]\n[optimize]\nfinal_time = { min = 0.5, max = 3.0 }\n"
    study = studies.load(write(tmp_path, flux() + more))
    assert study.model.prior.grids["q"].spans[0][:2] == (0.0, 3.0)
    with pytest.raises(library.InputError, match="reaches t = 4, and the process q spans only"):
        study.design(times=[4.0])


@pytest.mark.parametrize("solver", ["faster", "function"])
def test_a_load_may_hold_a_process_among_other_terms(tmp_path, solver):
    load = '{ value = "q^2 * (1 + t) + b", until = 0.5 }'
    text = flux().replace('"q"', load).replace("[noise]", "b = { uniform = [0, 1] }\n[noise]")
    study = studies.load(write(tmp_path, text))
    course = np.cos(5 * study.model.prior.grids["q"].axes[0])
    theta = np.array([[*course, 0.25], [*(2 * course), 0.5]])
    found = getattr(study.problem.model, solver)(theta, study.design(), 1 / 16)
    loads = np.outer([1, 4], np.cos(5 * MIDDLES) ** 2 * (1 + MIDDLES)) + theta[:, -1:]
    exact = loads * (MIDDLES < 0.5) @ processes.of_flux(0.25).T
    assert found == pytest.approx(exact, abs=2e-5 if solver == "faster" else 1e-3)


@pytest.mark.parametrize("over", ['"x"', '["y", "x"]'])
def test_resistances_of_a_conductivity_field_add_up(tmp_path, over):
    study = studies.load(write(tmp_path, conductivity(over, 0.3, 0.01)))
    found = readings(study, lambda *place: np.exp(np.sin(4 * place[-1])))
    exact = [integrate.quad(lambda x: np.exp(-np.sin(4 * x)), one, 1)[0] for one in PLACES]
    assert found == pytest.approx(exact, abs=1e-5)


@pytest.mark.filterwarnings("ignore:density times")
def test_a_conductivity_over_temperature_follows_kirchhoffs_transform(tmp_path):
    text = conductivity('"T"', 0.2, 0.01).replace(
        '.geo"', '.geo"\ntemperature_scale = "degC"\ninitial_temperature = 20'
    )
    study = studies.load(write(tmp_path, text.replace("temperature = 0.0", "temperature = 20")))
    found = readings(study, lambda level: 1 + np.sin(3 * (level - 20)) / 3, rung=1)
    exact = [
        optimize.brentq(lambda T, x=x: T + (1 - np.cos(3 * T)) / 9 - 1 + x, 0, 2) for x in PLACES
    ]
    assert found - 20 == pytest.approx(exact, abs=2e-4)


def test_the_compliances_of_a_modulus_field_add_up(tmp_path):
    ends = '[[model.boundary]]\ngroup = "left"\nfixed = ["x", "y"]\n'
    ends += '[[model.boundary]]\ngroup = "right"\ntraction = [0.01, 0]'
    prior = 'youngs_modulus = { process = { over = "x", median = 1.0, sigma = 0.3, length = 0.5 } }'
    design = "displacement_sensors = [[1.0, 0.1]]\ntimes = [1.0]"
    text = study_text(prior, ends, 1e-4, design, "poissons_ratio = 0.0")
    study = studies.load(write(tmp_path, text.replace("density = 1.0\nheat_capacity = 1.0", "")))
    assert readings(study, lambda x: 1 + x)[0] == pytest.approx(0.01 * np.log(2), rel=1e-6)


@pytest.mark.parametrize("hypothesis", ["plane_stress", "axisymmetric"])
def test_even_fields_give_what_numbers_do_in_a_coupled_body(tmp_path, hypothesis):
    conditions = HELD.replace('group = "left"', 'where = "y == 0.2"').replace(
        "temperature = 0.0", 'temperature = "3 * t"\nfixed = ["x", "y"]'
    )
    conditions += '[[model.boundary]]\nwhere = "y == 0"\npressure = 0.1\nheat_flux = "2 * f"'
    material = 'conductivity = "f"\nyoungs_modulus = "9 * f"\npoissons_ratio = 0.3\n'
    material += 'expansion = "0.02 * f"\nreference_temperature = 300'
    sensors = "temperature_sensors = [{ position = [0.5, 0.1], time_constant = 0.1 }]\n"
    sensors += "strain_sensors = [[0.5, 0.1]]\ntimes = [0.1, 0.3, 1.0]"
    found = []
    for prior in (
        'process = { over = "x", median = 1, sigma = 0.1, length = 2, resolution = 1 }',
        "uniform = [1, 2]",
    ):
        text = study_text(
            f"f = {{ {prior} }}",
            conditions,
            "{ temperature = 0.1, strain = 0.1 }",
            sensors,
            material,
        )
        text = text.replace('.geo"', f'.geo"\nhypothesis = "{hypothesis}"\ninitial_temperature = 2')
        study = studies.load(write(tmp_path, text))
        found.append(
            study.problem.model(np.full((1, len(study.parameters)), 1.5), study.design(), 0.25)
        )
    assert found[0] == pytest.approx(found[1], rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("theta", "words"),
    [("x-0.5", "positive everywhere"), ("x*y", "on x only"), ("1 + x", "without spaces")],
)
def test_a_formula_that_a_process_cannot_be_is_refused(oed, tmp_path, theta, words):
    result = oed("solve", write(tmp_path, conductivity('"x"')), "--theta", f"conductivity={theta}")
    assert result.status == 2 and words in " ".join(result.err.split())


def test_a_fine_mesh_solves_a_field_too(tmp_path):
    """Its matrix is large, and not positive definite."""
    study = studies.load(write(tmp_path, conductivity('"x"', 0.3, 0.01)))
    assert study.model.body.ladder[4] == 1 / 64
    found = readings(study, lambda x: 1 + x, rung=4)
    assert found == pytest.approx(np.log(2 / np.add(1, PLACES)), abs=1e-5)


def _with(
    entry,
    conditions=HELD,
    design="temperature_sensors = [[0, 0.1]]\ntimes = [1.0]",
    name="conductivity",
):
    material = "" if name == "conductivity" else "conductivity = 1.0"
    return study_text(f"{name} = {{ process = {{ {entry} }} }}", conditions, 0.01, design, material)


FIELD, COURSE = (
    'over = "x", median = 1, sigma = 0.1, length = 0.5',
    'over = "t", mean = 1, sd = 1, length = 0.5',
)
REFUSED = [
    (
        _with('over = "x", mean = 1, sd = 0.5, length = 0.5'),
        "prior.conductivity: ",
        "a median and a sigma",
    ),
    (
        _with(FIELD.replace('"x"', '["x", "y"]').replace("0.5", "1e-3")),
        "process.length: ",
        "no affordable mesh",
    ),
    (_with(FIELD.replace("0.5", "2e-3")), "process.length: ", "no affordable mesh"),
    (_with(f"{FIELD}, resolution = 1e-6"), "process.resolution: ", "Use a coarser one"),
    (_with(FIELD.replace('"x"', '["t", "x"]')), "process.over: ", 'expected "t", "T"'),
    (_with(FIELD.replace('"x"', '"z"')), "process.over: ", "a plane body has no z"),
    (_with(FIELD.replace("sigma", "sd")), "conductivity.process: ", "give mean and sd"),
    (_with(FIELD.replace('"x"', '"t"')), "prior.conductivity: ", "only be in the value of a load"),
    (_with(COURSE, HEATED.format('"max(q, 0)"'), name="q"), "heat_flux: ", "jumps or bends"),
    (_with(FIELD, HEATED.format('"q + t"'), name="q"), "prior.q: ", "shape times a course"),
    (
        _with(FIELD, design="heat_flux_sensors = [{ over = 'left' }]\ntimes = [1.0]"),
        "prior.conductivity: ",
        "other sensors",
    ),
    (
        _with(FIELD).replace("heat_capacity = 1.0", 'heat_capacity = "1 + T"'),
        "prior.conductivity: ",
        "linear equations",
    ),
]


@pytest.mark.parametrize(("text", "key", "remedy"), REFUSED, ids=[one[2] for one in REFUSED])
def test_a_process_that_cannot_be_served_is_refused_by_its_key(oed, tmp_path, text, key, remedy):
    result = oed("eig", write(tmp_path, text))
    assert result.status == 2 and key in result.err and remedy in " ".join(result.err.split())


def test_the_extreme_design_is_found_among_designs_that_give_their_times_in_two_ways():
    sensor = fem.Sensor("temperature", (0.0, 0.0))
    listed = [{"power": 1.0}, {"power": 2.0}]
    stretched = [{"power": x, "final_time": 1.0} for x in (5.0, 99.0, *range(10, 20))]
    cases = [(None, fem.Design((sensor,), (1.0,), one)) for one in (*listed, *stretched)]
    assert {1, 99} <= {design.settings["power"] for _, design in _representatives(cases)}
