"""The templates against exact series, and what their keys mean and refuse."""

import json
from pathlib import Path

import numpy as np
import pytest

import oed as library
import studies
from studies.bundled import copy_study

pytestmark = pytest.mark.slow

# From series with no finite elements: the readings at the priors' medians, good to 1e-3 noise
# deviations, and the EIG with its own uncertainty.
EXACT = json.loads(Path(__file__).with_name("experiments.json").read_text())
HEATER = '{ value = "efficiency * power", until = "heating_time" }'
SENSORS = '[[0, "1 mm"], ["10 mm", "1 mm"]]'


@pytest.fixture
def template(tmp_path):
    """``template(name, (old, new), ...)`` writes an edited template."""

    def write(name, *replacements):
        path = copy_study(name, tmp_path / str(len(list(tmp_path.iterdir()))))[0]
        text = path.read_text()
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new, 1)
        path.write_text(text)
        return path

    return write


@pytest.mark.parametrize("name", EXACT)
def test_a_template_gives_the_exact_readings_and_information(oed, template, name):
    path, exact = template(name), EXACT[name]
    study = studies.load(path)
    sd = study.problem.noise(study.design()).sd
    solved = oed("solve", path, "--json").json()
    misses = np.abs(np.subtract(solved["observations"], exact["at_medians"]))
    assert np.all(misses <= solved["errors"] + 1e-3 * sd)
    assert np.all(solved["errors"] <= 0.05 * sd)
    if name == "furnace":  # Its EIG takes a minute, so the benchmarks check that.
        return
    result = library.eig(study.problem, study.design(), **study.options)
    assert result.converged
    assert abs(result.value - exact["eig"]) <= result.error + exact["uncertainty"]


def test_the_best_heating_time_agrees_with_a_dense_sweep(oed, template):
    path = template(
        "slab",
        ("count = 6", "count = 21"),
        ("interest =", "# interest ="),
        ('every = "10 s"', "every = 50.0"),
    )
    ranking = oed("sweep", path, "--json").json()["designs"]
    best = oed("optimize", path, "--json").json()
    assert best["value"] >= ranking[0]["value"] - best["error"] - ranking[0]["error"]
    nearest = min(
        ranking, key=lambda row: abs(row["design"]["heating_time"] - best["design"]["heating_time"])
    )
    assert nearest["difference"] <= nearest["difference_error"] + 0.01


def test_ranks_agree_and_the_report_shows_loads_and_readings(process, oed, template, tmp_path):
    path, out = template("joint", ('"0.2 K"', "0.2\ncorrelation_time = 3")), tmp_path / "out"
    together = process("eig", path, "--json", "--out", out, ranks=2).json()
    assert together["value"] == pytest.approx(oed("eig", path, "--json").json()["value"], abs=1e-9)
    assert together["value"] < EXACT["joint"]["eig"]
    assert oed("refine", path, "--levels", 3, "--out", out, "--json").json()[
        "eta"
    ] == pytest.approx(2, abs=0.3)
    assert oed("report", out).status == 0
    assert {"oed-loads.png", "oed-readings.png"} <= {
        file.name for file in (out / "plots").iterdir()
    }


def test_correlated_noise_is_the_covariance_that_it_stands_for(template):
    times = np.array([1.0, 2, 4, 8, 16, 32, 64])
    cov = np.kron(np.eye(2), 0.04 * np.exp(-np.abs(times[:, None] - times) / 5))
    values = []
    for noise in "sd = 0.2\ncorrelation_time = 5", f"cov = {cov.tolist()}":
        study = studies.load(template("joint", ('sd = "0.2 K"', noise)))
        values.append(library.eig(study.problem, study.design(), h=1 / 4).value)
    assert values[0] == pytest.approx(values[1], abs=1e-6)


def test_a_loggers_file_drives_a_load_and_is_watched(oed, template):
    table = template(
        "slab",
        (
            HEATER,
            "{ times = [0, 250, 600], values = [0, 900, 100] }\n"
            'convection = { coefficient = "0 * efficiency * power * heating_time" }',
        ),
    )
    logged = table.with_name("logged.toml")
    logged.write_text(
        table.read_text().replace(
            "times = [0, 250, 600], values = [0, 900, 100]",
            'file = "log.csv", time = "s", column = "flux"',
        )
    )
    log = table.with_name("log.csv")
    log.write_text("Heater\ns;flux\n0;0,0\n100;\n250;900,0\n600;100,0\n")
    assert (
        oed("solve", logged, "--json").json()["observations"]
        == oed("solve", table, "--json").json()["observations"]
    )
    digests = studies.load(logged).digests
    log.write_text("s,flux\n0,0\n600,1\n")
    assert studies.load(logged).digests != digests
    for rows, words in (
        ("0,0\n500,1", "reach the last reading"),
        ("0,0\n700,1\n650,1", "line 4: the time goes back"),
    ):
        log.write_text(f"s,flux\n{rows}\n")
        with pytest.raises(studies.StudyError, match=f"heat_flux.*{words}"):
            studies.load(logged)


def test_a_loggers_times(template):
    study = studies.load(template("slab"))
    model = study.model
    assert len(model.labels(study.design(), 0)) == 120
    design = study.design(
        times={"every": 0.1, "from": 0, "until": 0.35}, temperature_sensors=[[0, 0]]
    )
    assert [label.split("t = ")[1] for label in model.labels(design, 0)] == [
        "0",
        "0.1",
        "0.2",
        "0.3",
    ]
    assert model.labels(study.design(final_time=60), 0)[0].endswith("t = 1")
    study.design(times={"every": 1e-3, "until": 500})
    with pytest.raises(studies.StudyError, match=r"design\.times.*limit of 1,000,000"):
        study.design(times={"every": 1e-300, "until": 500})


def test_theta_follows_the_prior_unless_it_holds_the_papers_three_alone(template):
    assert studies.load(template("slab")).parameters == [
        "conductivity",
        "heat_capacity",
        "efficiency",
    ]
    alone = template(
        "slab", ('"efficiency * power"', '"power"'), ("\nefficiency =", "\n# efficiency =")
    )
    assert studies.load(alone).parameters == ["heat_capacity", "conductivity"]


def test_the_shape_follows_the_design(template):
    study = studies.load(template("flash"))
    theta = study.model.prior.medians()[None]
    wide, narrow = (
        study.model.observe(theta, study.design(spot_radius=r, times=[30.0]), 1 / 8, "exact")
        for r in (0.004, 0.002)
    )
    assert wide.item() / narrow.item() == pytest.approx(4, rel=0.01)


REFUSALS = [
    (
        "slab",
        "efficiency * power",
        "efficency * power",
        "model.boundary[0].heat_flux.value",
        "Did you mean 'efficiency'",
    ),
    ("slab", "efficiency * power", "power", "prior.efficiency", "nothing uses"),
    ("slab", "efficiency * power", "efficiency * 1000", "design.power", "a formula that uses it"),
    (
        "slab",
        "efficiency * power",
        "open('x')",
        "model.boundary[0].heat_flux.value",
        "unknown function",
    ),
    ("slab", "efficiency * power", "9**9**9", "model.boundary[0].heat_flux.value", "not a finite"),
    (
        "slab",
        "efficiency * power",
        "sqrt(efficiency - 0.9) * power",
        "model.boundary[0].heat_flux.value",
        "nan at efficiency",
    ),
    (
        "slab",
        "efficiency * power",
        "log(400 - t) * efficiency * power",
        "model.boundary[0].heat_flux",
        "must be finite",
    ),
    (
        "slab",
        'until = "heating_time"',
        'until = "heating_time + t"',
        "model.boundary[0].heat_flux.until",
        "only the value of a load",
    ),
    (
        "slab",
        'until = "heating_time"',
        'untill = "heating_time"',
        "model.boundary[0].heat_flux.untill",
        "Did you mean 'until'",
    ),
    ("slab", '"1190 kg/m^3"', '"1190 * (efficiency - 0.95)"', "model.material.density", "above 0"),
    (
        "slab",
        "efficiency * power",
        "efficiency * power * (1 + T / 100 K)",
        "model.boundary[0].heat_flux.value",
        "depend on T",
    ),
    ("slab", '"1190 kg/m^3"', '"1190 + x"', "model.material.density", "only the value of a load"),
    (
        "slab",
        'density = "1190 kg/m^3"',
        "density = 1190.0\nyoungs_modulus = 3e9",
        "model.material.poisson_ratio",
        "missing",
    ),
    ("slab", "\nefficiency =", "\npower = 3\nefficiency =", "design.power", r"in \[prior\] too"),
    ("slab", "\nefficiency =", "\nt = 3\nefficiency =", "prior.t", "this is time"),
    ("slab", 'min = "100 s"', "min = -100.0", "sweep.heating_time", "at least 0"),
    (
        "slab",
        "temperature_sensors",
        "strain_sensors",
        "noise.sd",
        "needs the dimension of a pure number",
    ),
    (
        "slab",
        SENSORS,
        '[{ over = "bak" }]',
        "design.temperature_sensors[0].over",
        "Did you mean 'back'",
    ),
    (
        "slab",
        SENSORS,
        '[{ position = [0, 0], gain = "gian" }]',
        "design.temperature_sensors[0].gain",
        "unknown name 'gian'",
    ),
    (
        "slab",
        SENSORS,
        '[{ position = [0, 0], time_constant = "efficiency - 1" }]',
        "design",
        "time_constant.*at least 0",
    ),
    (
        "slab",
        'sd = "0.1 K"',
        "relative = 0.1\ncorrelation_time = 1",
        "noise.correlation_time",
        "plain 'sd'",
    ),
    (
        "composite",
        '["4 mm", "30 mm"]',
        "[0.0003, 0.03]",
        "design.temperature_sensors[0]",
        "outside the body",
    ),
    ("joint", 'gap = "2 mm"', "gap = 0.0", "design.temperature_sensors[0]", "on the contact"),
    ("joint", '"x == 20 mm"', '"x == 0.2"', "model.boundary.where", "x from 0 to 0.02"),
    (
        "joint",
        '"x == 20 mm"',
        '"x == 100 * contact"',
        "model.boundary[1].where",
        "shape cannot depend",
    ),
    ("joint", 'density = "2700 kg/m^3"', "", "model.region[1].density", "missing"),
    ("joint", '"aluminium"', '"aluminum"', "model.region[1].group", "steel, aluminium"),
    ("flash", "{ spot =", "{ spott =", "model.geometry", "spot"),
    ("bimetal", "0.34", '"stiffness / 250e9"', "model.region[0].poisson_ratio", "0.5"),
]


@pytest.mark.parametrize(
    ("name", "old", "new", "key", "words"), REFUSALS, ids=[r[2][:30] for r in REFUSALS]
)
def test_faults_name_the_key(template, name, old, new, key, words):
    with pytest.raises(studies.StudyError, match=words) as caught:
        studies.load(template(name, (old, new)))
    assert caught.value.key.startswith(key)


def test_a_parameter_may_serve_only_the_sensor_of_a_past_experiment(template):
    past = """
        bias = { normal = [0, "0.5 K"] }
        [[measurements]]
        design.temperature_sensors = [{ position = [0, "1 mm"], offset = "bias" }]
        design.times = [60]
        values = [15.0]
        [noise]
    """
    study = studies.load(template("slab", ("[noise]\n", past)))
    measured, theta = study.experiments[0].measurement.design, np.tile(study.model.medians, (2, 1))
    theta[1, study.parameters.index("bias")] = 0.25
    assert np.diff(study.model.predict(theta, measured), axis=0) == pytest.approx(0.25)
    assert np.diff(study.model.predict(theta, study.design()), axis=0) == pytest.approx(0)
