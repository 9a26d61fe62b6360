"""What the tables of a study mean, and what they refuse."""

import numpy as np
import pytest
from scipy import stats

import studies
from studies.models.sensors import to_fem

CONDUCTIVITY = "{ uniform = [1.87e-4, 2.87e-4] }"
SLOPE = "{ normal = { mean = 0.0, sd = 1.0 } }"
SWEEP = "final_time = [1e3, 1e4, 1e5]"
THERMOMETERS = "[[0.4, 1.0], [0.6, 1.0]]"

REFUSALS = [
    (
        "plate",
        "final_time = 1e4",
        "final_tme = 1e4",
        "design.final_tme",
        "Did you mean 'final_time'",
    ),
    ("plate", "[noise]", "[nosie]", "nosie", "Did you mean 'noise'"),
    ("plate", "title =", "tol = 0.1\ntitle =", "tol", r"belongs in the \[estimator\]"),
    ("plate", '"thermoelastic"', '"thermo"', "model.kind", "thermoelastic"),
    ("plate", "final_time = 1e4", "final_time = -1", "design.final_time", "above 0"),
    ("plate", "final_time = 1e4", "final_time = nan", "design.final_time", "finite"),
    ("plate", "final_time = 1e4", "final_time = true", "design.final_time", "number"),
    ("plate", "final_time = 1e4", "times = [1, 2]", "design.times", "replace"),
    ("plate", "0.1, 1.0]", "1.0, 0.1]", "design.time_fractions", "ascending"),
    ("plate", '"xx"', '"zz"', "design.strain_component", "letters x, y"),
    ("plate", "[0.6, 1.0]", "[0.05, 0.0]", "design.temperature_sensors[1]", r"\(0.1, 0\)"),
    ("plate", "[0.6, 1.0]", "[0.6, 1.5]", "design.temperature_sensors[1]", r"\(0.6, 1\)"),
    ("plate", THERMOMETERS, "[0.4, 1.0]", "design.temperature_sensors", "brackets"),
    (
        "plate",
        THERMOMETERS,
        str([[0.5, 0.5]] * 1001),
        "design.temperature_sensors",
        "limit of 1,000",
    ),
    ("plate", "26923.076923076922", "0", "model.material.lame_mu", "above 0"),
    ("plate", "density", "poisson_ratio = 0.3\ndensity", "model.material", "not both"),
    ("plate", "density", "conductivity = 1\ndensity", "prior.conductivity", "once"),
    ("plate", CONDUCTIVITY, "{ uniform = [0, 1e-4] }", "prior.conductivity", "zero or less"),
    ("plate", CONDUCTIVITY, "{ normal = [2e-4, 5e-5] }", "prior.conductivity", "zero or less"),
    ("plate", CONDUCTIVITY, "-1", "prior.conductivity", "zero or less"),
    ("plate", CONDUCTIVITY, "{ uniform = [2, 1] }", "prior.conductivity.uniform", "lower end"),
    ("plate", CONDUCTIVITY, "{ unifrom = [1, 2] }", "prior.conductivity", "mean 'uniform'"),
    ("plate", CONDUCTIVITY, "{ poisson = 3 }", "prior.conductivity", "zero or less"),
    ("plate", CONDUCTIVITY, "{ beta = { a = 2 } }", "prior.conductivity.beta", "needs b"),
    ("plate", ", temperature = 0.5", "", "noise.sd.temperature", "temperature sensors"),
    ("plate", "strain = 1e-5", "strain = -1e-5", "noise.sd.strain", "positive"),
    ("plate", "strain = 1e-5", "strain = 0", "noise.sd", "positive"),
    ("plate", "strain = 1e-5", "strain = [1, 2]", "noise.sd.strain", "6 observations"),
    ("plate", SWEEP, "final_time = [1e3, 0]", "sweep.final_time", "above 0"),
    ("plate", SWEEP, "final_time = []", "sweep.final_time", "list of values"),
    (
        "plate",
        SWEEP,
        "final_time = { min = 1, max = 2, count = 1e9 }",
        "sweep.final_time.count",
        "limit",
    ),
    ("plate", SWEEP, "strain_sensors = { grid = 1000 }", "sweep.strain_sensors.grid", "limit"),
    (
        "plate",
        SWEEP,
        'strain_sensors = { along = "tpo", count = 3 }',
        "sweep.strain_sensors.along",
        "'top'",
    ),
    ("plate", "min = 1e3", "min = 1e6", "optimize.final_time", "below 'max'"),
    ("plate", "1e3, max = 4e5, log = true", "0, max = 4e5", "optimize.final_time", "above 0"),
    ("plate", "seed = 0", "n_outer = 1099511627776", "estimator.n_outer", "limit"),
    ("plate", "seed = 0", 'interest = ["conductivty"]', "estimator.interest", "'conductivity'"),
    ("strip", '"sides"', '"walls"', "model.boundary[1].group", "hot, sides"),
    ("strip", 'fixed = ["y"]', "", "model.boundary.fixed", "free to move along y"),
    ("strip", "poisson_ratio = 0.3", "poisson_ratio = 0.5", "model.material.poisson_ratio", "0.5"),
    ("strip", "density = 2700.0", "", "model.material.density", "missing"),
    ("strip", '"strip.geo"', '"Strip.geo"', "model.geometry", "Did you mean 'strip.geo'"),
    ("own_model", ":forward", ":froward", "model.function", "Did you mean 'forward'"),
    ("own_model", "setting = 0.2", "seting = 0.2", "designs[0].seting", "Did you mean 'setting'"),
    ("own_model", "setting = 0.2", "setting = 2020-01-01", "designs[0].setting", "finite numbers"),
    ("own_model", '"low"', '"high"', "designs", "named 'high'"),
    ("own_model", "{ uniform = [0.0, 1.0] }", "0.5", "prior", "nothing to learn"),
    ("own_model", "tol = 1e-3", "h = 0.1", "estimator.h", "no h"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "old", "new", "key", "words"), REFUSALS, ids=[r[3] for r in REFUSALS]
)
def test_faults_name_the_file_the_key_and_the_remedy(example, name, old, new, key, words):
    path = example(name, (old, new))
    with pytest.raises(studies.StudyError, match=words) as caught:
        studies.load(path)
    assert str(caught.value).startswith(f"{path}: {key}: ")


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("import numpy\nimport no_such_package", "line 2 with ModuleNotFoundError"),
        ("def forward(:", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("def forward(theta): ...", r"must take \(theta, design\)"),
    ],
)
def test_a_broken_model_file_is_bad_input(linear, source, words):
    with pytest.raises(studies.StudyError, match=words):
        studies.load(linear(model=source))


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("{ uniform = [2, 5] }", stats.uniform(2, 3)),
        ("{ Uniform = { low = 2, high = 5 } }", stats.uniform(2, 3)),
        ("{ uniform = { loc = 2, scale = 5 } }", stats.uniform(2, 5)),
        ("{ normal = [1, 2] }", stats.norm(1, 2)),
        ("{ normal = { mean = 1, sd = 2, min = 0 } }", stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("{ lognormal = { median = 3, sigma = 0.5 } }", stats.lognorm(0.5, scale=3)),
        ("{ beta = { a = 2, b = 5, scale = 4 } }", stats.beta(2, 5, scale=4)),
        ("{ t = 3 }", stats.t(3)),
    ],
)
def test_marginals(linear, entry, expected):
    [marginal] = studies.load(linear((SLOPE, entry))).problem.prior
    for name in ("ppf", "isf", "pdf"):
        ours, theirs = (getattr(one, name)([0, 0.1, 0.9]) for one in (marginal, expected))
        np.testing.assert_allclose(ours, theirs, atol=1e-14)


def test_correlation_follows_the_file_and_theta_the_model(example):
    text = example("plate").read_text()
    table = text[text.index("[prior]") : text.index("[noise]")]
    prior = """[prior]
        conductivity = { normal = [2e-4, 1e-5] }
        heat_capacity = { normal = [9e-4, 2e-5] }
        expansion = { normal = [2e-5, 1e-6] }
        correlation = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]
    """
    joint = studies.load(example("plate", (table, prior))).problem.prior
    np.testing.assert_allclose(joint.mean, [2e-5, 9e-4, 2e-4])
    np.testing.assert_allclose(
        joint.cov, [[1e-12, 0, 0], [0, 4e-10, 1e-10], [0, 1e-10, 1e-10]], atol=1e-25
    )


def test_a_fixed_parameter_reaches_the_model_in_its_place(linear):
    study = studies.load(linear(("slope =", "offset = 7\nslope =")))
    assert study.parameters == ["slope"]
    assert study.problem.model(np.array([[2.0]]), study.design()).tolist() == [[7, 2]]


def test_noise_follows_each_designs_sensors(example):
    study = studies.load(example("plate", ("[noise]", "[noise]\nrelative = { strain = 0.1 }")))
    design = study.design(strain_sensors=[[0.5, 1]], times=[100])
    deviations = study.problem.noise(design).sd(np.array([[1e-4, 5.0, 5.0]]))
    np.testing.assert_allclose(deviations, [[2**0.5 * 1e-5, 0.5, 0.5]])


def test_sensors_and_their_directions(example):
    study = studies.load(example("plate", ("sd = {", "sd = { displacement = 1e-6,")))
    design = study.design(
        displacement_sensors=[[1, 1]],
        displacement_component="Y",
        temperature_sensors=[],
        strain_sensors=[np.array([0.5, 1]), {"position": (1, 0), "component": "yy"}],
        strain_angle=45,
        times=[30],
    )
    assert to_fem(design).labels == [
        "strain 45 deg at (0.5, 1), t = 30",
        "strain yy at (1, 0), t = 30",
        "displacement y at (1, 1), t = 30",
    ]


@pytest.mark.slow
def test_a_new_final_time_stretches_explicit_times(example):
    study = studies.load(example("strip", ("final_time = 1e4", "times = [10, 40]")))
    assert to_fem(study.design(final_time=80)).times == (20, 80)


def test_a_sweep_is_a_product_beside_the_named_designs(linear):
    more = """
        [sweep]
        gain = { min = 1, max = 100, count = 3, log = true }
        mode = ["a", "b"]
        [[designs]]
        name = "weak"
        gain = 0.1
    """
    designs = studies.load(linear(("gain = 1.0", 'gain = 1.0\nmode = "a"'), more=more)).designs()
    assert designs[0] == {"name": "weak", "gain": 0.1, "mode": "a"}
    assert designs[1:] == [{"gain": g, "mode": m} for g in (1, 10, 100) for m in "ab"]


def test_a_sensor_is_swept_along_an_edge_or_over_the_body(example):
    edge = 'temperature_sensors = { along = "Top", count = 3, index = 1 }'
    study = studies.load(example("plate", (SWEEP, edge)))
    expected = [[[0.4, 1], [x, 1]] for x in (0, 0.5, 1)]
    np.testing.assert_allclose(
        [d["temperature_sensors"] for d in study.designs()], expected, atol=1e-9
    )
    grid = study.positions(grid=3)
    assert grid == [[x, y] for x in (0, 0.5, 1) for y in (0, 0.5, 1) if (x, y) != (0, 0)]


@pytest.mark.slow
def test_a_search_keeps_sensors_where_they_may_be(example):
    free = """[optimize]
        strain_sensors = { along = "outer" }
        temperature_sensors = { inside = true, index = 0, max = [0.2, 0.2] }"""
    space = studies.load(example("plate", ("[optimize]", free))).space
    assert space.decode(space.start)["final_time"] == pytest.approx(1e4)
    points = np.random.default_rng(0).uniform(*np.transpose(space.bounds), (40, 5))
    designs = list(filter(None, map(space.decode, points)))  # Some gauges fall on corners.
    assert len(designs) > 30
    for design in designs:
        moved, kept = design["temperature_sensors"]
        assert np.max(design["strain_sensors"], axis=1) == pytest.approx(1)
        assert np.hypot(*moved) > 0.0999 and max(moved) <= 0.2 and kept == [0.6, 1]
        assert 1e3 <= design["final_time"] <= 4e5


def test_a_change_to_a_nested_table_keeps_its_other_keys(linear):
    study = studies.load(linear(("gain = 1.0", "load = { force = 1, angle = 2 }")))
    assert study.design(load={"angle": 3}) == {"load": {"force": 1, "angle": 3}}
