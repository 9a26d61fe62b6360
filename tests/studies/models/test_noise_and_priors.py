"""Likelihoods, priors and predictions as a study states them, against independent values."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, stats

import oed as library
import studies
from oed.problem.noise.interface import noise_model

SLOPE = "slope = { normal = { mean = 0.0, sd = 1.0 } }"
NOISE = "sd = 0.5"


def information(path):
    study = studies.load(path)
    return library.eig(study.problem, study.design(), **study.options)


def model(expression):
    return f"import numpy as np\nforward = lambda theta, d: {expression}"


CASES = {
    "bernoulli": (
        "m = { bernoulli = 0.4 }",
        'distribution = "bernoulli"',
        "(theta + 0.5) / 2",
        0.125804,
    ),
    "poisson": ("a = { normal = [1, 0.8] }", 'distribution = "poisson"', "np.exp(theta)", 0.54555),
    "binomial": (
        "b = { lognormal = [1, 0.5] }",
        'distribution = "binomial"\ntrials = 50',
        "np.exp(-1.5 * theta)",
        1.03683,
    ),
    "student": (SLOPE, 'distribution = "student"\ndf = 3\nsd = 0.3', "theta", 0.95718),
    "lognormal": (SLOPE, 'distribution = "lognormal"\nsd = 0.5', "np.exp(theta)", math.log(5) / 2),
    "range": (SLOPE, "sd = 0.3\nrange = [-inf, 0.5]", "theta", 1.04258),
    "sd from the design": (SLOPE, 'sd = "gain / 4"', "theta", math.log(17) / 2),
    "mixture": (
        "a = { mixture = [{ uniform = [0, 1] }, { weight = 1, uniform = [10, 11] }] }",
        "sd = 0.02",
        "theta",
        3.22236,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_distribution(linear, name):
    prior, noise, expression, exact = CASES[name]
    result = information(linear((SLOPE, prior), (NOISE, noise), model=model(expression)))
    assert result.converged
    assert abs(result.value - exact) <= result.error + 1e-4


@pytest.mark.slow
def test_an_unknown_noise_level(linear):
    prior = f"{SLOPE}\nlevel = {{ lognormal = [0.5, 0.5] }}"
    changes = (
        (SLOPE, prior),
        (NOISE, 'sd = "level"\nrepeats = 4'),
        ("tol =", 'interest = "slope"\ntol ='),
    )
    result = information(linear(*changes, model=model("theta[:, :1]")))
    assert abs(result.value - 1.34034) <= result.error + 1e-4


def write_chain(path, names, points):
    """Save draws as Stan does, with comments and columns of its own."""
    rows = (f"{-row},0.9," + ",".join(map(str, point)) for row, point in enumerate(points))
    path.write_text(f"# model = m\nlp__,accept_stat__,{names}\n# Adaptation\n" + "\n".join(rows))


@pytest.mark.slow
def test_a_prior_from_a_samplers_file(linear, tmp_path):
    cov = np.array([[1.0, 0.6], [0.6, 2.0]])
    write_chain(
        tmp_path / "chain.csv",
        "a,b",
        np.random.default_rng(0).multivariate_normal([3, 0], cov, 40_000),
    )
    path = linear((SLOPE, 'samples = "chain.csv"'), ("1e-2", "2e-2"))
    result = information(path)
    assert studies.load(path).parameters == ["a", "b"]
    assert abs(result.value - np.linalg.slogdet(np.eye(2) + 4 * cov)[1] / 2) <= result.error <= 2e-2

    lines = (tmp_path / "chain.csv").read_text().splitlines()
    lines[10] = "1,1,2,nan"
    (tmp_path / "chain.csv").write_text("\n".join(lines))
    with pytest.raises(studies.StudyError, match=r"prior\.samples.*line 11: b is missing"):
        studies.load(path)


def test_chain_and_draw_columns_give_the_order_of_a_shuffled_file(linear, tmp_path):
    random = np.random.default_rng(0)
    slow = signal.lfilter([1], [1, -0.9], random.normal(size=(4, 1000)))
    rows = random.permutation(
        np.column_stack([*np.indices(slow.shape).reshape(2, -1), slow.ravel()])
    )
    write_chain(tmp_path / "chain.csv", "chain,draw,a", rows)
    [samples] = studies.load(linear((SLOPE, 'samples = "chain.csv"'))).problem.prior
    assert samples.count == 1 and samples.effective == pytest.approx(4000 / 19, rel=0.4)


def test_each_kind_of_sensor_has_its_own_distribution_and_range(example):
    def noise(*lines):
        study = studies.load(example("strip", ("[noise]", "\n".join(["[noise]", *lines]))))
        json.dumps(study.resolved(), allow_nan=False)
        return noise_model(study.noise(study.design()))

    lines = 'distribution = { strain = "student" }', "df = 4", "range = { temperature = [-inf, 8] }"
    outputs, theta = np.array([[1e-5, 2e-5, 3e-5, 1, 7, 9]]), np.ones((1, 3))
    data = np.array([[0, 4e-5, 3e-5, 1.5, 8, 8]])
    expected = stats.t(4, outputs[0, :3], 1e-5).logpdf(data[0, :3]).sum()
    expected += stats.norm(1, 0.5).logpdf(1.5) + stats.norm([7, 9], 0.5).logsf(8).sum()
    density = noise(*lines).density(data, lambda: (outputs, theta))
    assert density.log_density(outputs, theta) == pytest.approx(expected)
    assert noise(*lines).simulate(100 * outputs[0], theta[0], np.random.default_rng(0))[5] == 8

    drifting = noise(lines[2], "correlation_time = { strain = 1e9 }")
    errors = drifting.simulate(0 * outputs[0], theta[0], np.random.default_rng(0))
    assert np.ptp(errors[:3]) < 1e-6 and np.ptp(errors[3:]) > 0.05
    with pytest.raises(studies.StudyError, match=r"correlation_time.*temperature sensors"):
        noise(lines[2], "correlation_time = 10.0")


@pytest.mark.slow
def test_a_specimen_takes_the_columns_that_it_uses(example, tmp_path):
    random = np.random.default_rng(1)
    draws = stats.lognorm(0.1, scale=[2.3e-4, 9e-4, 1]).rvs((5000, 3), random)
    write_chain(tmp_path / "chain.csv", "conductivity,heat_capacity,other", draws)
    text = example("strip").read_text()
    table = text[text.index("heat_capacity =") : text.index("[noise]")]
    path = example("strip", (table, 'samples = "chain.csv"\n'), ("tol = 1e-2", "tol = 0.1"))
    assert studies.load(path).parameters == ["expansion", "heat_capacity", "conductivity"]
    sampled = information(path)
    named = "heat_capacity = { lognormal = [9e-4, 0.1] }\n"
    named += "conductivity = { lognormal = [2.3e-4, 0.1] }\n"
    exact = information(example("strip", (table, named)))
    assert abs(sampled.value - exact.value) <= sampled.error + exact.error


@pytest.mark.parametrize("table", ["gain = 3.0", 'function = "model.py:service"'])
def test_a_prediction_of_a_linear_model(linear, table):
    source = "forward = lambda theta, d: d['gain'] * theta\nservice = lambda theta: 3 * theta"
    result = information(linear(more=f"[prediction]\nsd = 1.5\n{table}", model=source))
    assert abs(result.value + math.log(1 - 0.8 * 0.8) / 2) <= result.error <= 1e-2


@pytest.mark.parametrize(
    ("old", "new", "key", "words"),
    [
        (NOISE, 'distribution = "poisson"\nsd = 1', "noise.sd", "has no 'sd'"),
        (NOISE, 'distribution = "student"\nsd = 1', "noise.df", "needs this"),
        (NOISE, 'distribution = "poison"', "noise.distribution", "Did you mean 'poisson'"),
        (NOISE, "sd = 1\nrange = [2, 1]", "noise.range", "low below high"),
        (NOISE, "sd = 1\nrange = 5", "noise.range", "a list"),
        (NOISE, "sd = 1\nrange = { strain = [0, 1] }", "noise.range", "no kinds"),
        (NOISE, 'distribution = "poisson"\nrange = [0, 9]', "noise.range", "has no 'range'"),
        (NOISE, "cov = [[2, 1], [1, 2]]\nrange = [0, 9]", "noise.range", "independent"),
        (NOISE, 'sd = "slop"', "noise.sd", "Did you mean 'slope'"),
        (NOISE, 'sd = "slope"', "noise.sd", "positive on all of the prior"),
        (
            SLOPE,
            "a = { mixture = [{ weight = -1, normal = [0, 1] }] }",
            "prior.a.mixture[0].weight",
            "above 0",
        ),
        (SLOPE, 'samples = "chian.csv"', "prior.samples", "no file"),
        ("[design]", "[prediction]\ngain = 2\n[design]", "prediction.sd", "precision"),
        ("[design]", "[prediction]\nsd = 2\n[design]", "prediction", "either a 'function'"),
    ],
)
def test_faults_name_the_key(linear, old, new, key, words):
    with pytest.raises(studies.StudyError, match=words) as caught:
        studies.load(linear((old, new)))
    assert caught.value.key == key


@pytest.mark.slow
def test_the_best_design_for_a_prediction_is_not_that_for_the_parameters(oed, tmp_path):
    path = Path(oed("init", "service", "--out", tmp_path, "--json").json()["files"][0])
    best, other = oed("sweep", path, "--json", "--out", tmp_path / "out").json()["designs"]
    assert "thermocouple" in best["name"] and not other["tied"]
    [spread] = json.loads((tmp_path / "out/sweep/details.json").read_text())["prediction"]
    assert spread["posterior_sd"] < 0.3 * spread["prior_sd"]
    assert (
        spread["parameter"]
        in Path(oed("report", tmp_path / "out", "--json").json()["report"]).read_text()
    )

    text = path.read_text()
    path.write_text(text[: text.index("\n[prediction]")])
    best, other = oed("sweep", path, "--json").json()["designs"]
    assert "gauge" in best["name"] and not other["tied"]
