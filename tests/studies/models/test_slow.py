"""``slow`` of ``[noise]``, against dense covariances."""

import numpy as np
import pytest
from scipy import linalg, stats

import oed as library
import studies
from oed.problem.noise.interface import noise_model
from studies.bundled import copy_study
from tests.problems.coverage.drift import covariance

TIMES = np.array([0.0, 1.0, 1.0, 2.5, 7.0])
MODEL = "import numpy as np\nforward = lambda theta, d: theta[:, :1] * np.tile(d['times'], 2)"
CLOCK = ("gain = 1.0", f"times = {TIMES.tolist()}")
SIZES = "drift = { lognormal = [0.3, 0.5] }\nmemory = { uniform = [1, 9] }\n[noise]"


def slow(keys):
    return "sd = 0.5", f"sd = 0.5\nslow = {{ {keys} }}"


def test_a_python_model_has_the_closed_form(linear):
    study = studies.load(linear(CLOCK, slow("sd = [1, 2], correlation_time = 3"), model=MODEL))
    found = library.eig(study.problem, study.design())
    fisher = sum(TIMES @ np.linalg.solve(covariance(TIMES, 0.5, sd, 3), TIMES) for sd in (1, 2))
    assert abs(found.value - np.log1p(fisher) / 2) <= found.error


def test_a_file_with_gaps_repeated_times_and_its_own_deviations(linear, tmp_path):
    (tmp_path / "log.csv").write_text("t,a,b,s\n0,1,2,0.2\n3,,1,0.3\n3,2,3,0.4\n4,1,0,0.5\n")
    table = '[[measurements]]\nfile = "log.csv"\ntime = "t"\ncolumns = ["a", "b"]\n'
    changes = CLOCK, slow('sd = "drift", correlation_time = "2 * memory"'), ("[noise]", SIZES)
    study = studies.load(linear(*changes, more=table + 'sd_columns = ["s", "s"]', model=MODEL))
    measurement, kept = study.experiments[0].measurement, np.arange(8) != 1
    density = noise_model(measurement.problem.noise).density(measurement.data, None)
    one = covariance(np.array([0, 3, 3, 4.0]), np.array([0.2, 0.3, 0.4, 0.5]), 0.7, 4.0)
    exact = stats.multivariate_normal(cov=linalg.block_diag(one, one)[kept][:, kept])
    found = density.log_density(np.zeros((1, 8)), np.array([[0, 0.7, 2.0]]))
    assert found == pytest.approx(exact.logpdf([1, 2, 1, 2, 1, 3, 0]))


@pytest.mark.slow
def test_one_kind_of_a_specimens_sensors_drifts_in_its_units(tmp_path):
    path = copy_study("specimen", tmp_path)[0]
    text = path.read_text()
    keys = 'slow = { sd = { temperature = "drift" }, correlation_time = "2 min" }'
    prior = 'drift = { uniform = ["100 mK", "900 mK"] }'
    path.write_text(text.replace("[noise]", f"{prior}\n[noise]\n{keys}"))
    study, plain = studies.load(path), studies.load(copy_study("specimen", tmp_path / "plain")[0])
    layout, theta = study.model.layout(study.design()), study.model.medians
    outputs, blocks = np.zeros(layout.size), []
    white = plain.noise.deviations(plain.design(), outputs)
    for one in layout.channels:
        size = 0.5 * (one.instrument.kind == "temperature")
        blocks.append(covariance(one.times, white[one.span], size, 120.0))
    assert {one.instrument.kind for one in layout.channels} > {"temperature"}
    noise = noise_model(study.noise(study.design()))
    data = noise.simulate(outputs, theta, np.random.default_rng(0))
    density = noise.density(data[None], lambda: (outputs[None], theta[None]))
    root = np.linalg.cholesky(linalg.block_diag(*blocks))
    residuals = density.with_residuals(outputs[None], theta[None])[1][0]
    assert residuals == pytest.approx(np.linalg.solve(root, data))


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ([slow("sd = 1, correlation_time = 1")], "design.times"),
        ([CLOCK, slow("sd = 1")], "noise.slow.correlation_time"),
        ([CLOCK, slow("sd = -1, correlation_time = 1")], "noise.slow.sd"),
        ([CLOCK, slow("sd = 1, correlation_time = 0")], "noise.slow"),
        ([CLOCK, slow('sd = "slope", correlation_time = 1')], "noise.slow.sd"),
        ([CLOCK, slow('sd = "drfit", correlation_time = 1')], "noise.slow.sd"),
        (
            [CLOCK, slow("sd = 1, correlation_time = 1"), ("[design]", "relative = 0.1\n[design]")],
            "noise.slow",
        ),
        (
            [CLOCK, slow("sd = 1, correlation_time = 1"), ("[design]", "range = [0, 1]\n[design]")],
            "noise.slow",
        ),
    ],
)
def test_bad_input_is_refused_by_its_key(linear, changes, key):
    with pytest.raises(studies.StudyError) as caught:
        studies.load(linear(*changes, model=MODEL))
    assert caught.value.key == key
