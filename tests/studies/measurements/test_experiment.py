"""``[[measurements]]``, ``oed infer``, and the other commands after them."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import studies
from studies.bundled import copy_study

RAMP = "import numpy as np\nforward = lambda theta, d: d['gain'] * theta * np.array(d['times'])"
TIMED = ("gain = 1.0", "gain = 1.0\ntimes = [1.0, 2.0]")
LOGGED = '[[measurements]]\nfile = "log.csv"\ntime = "t"\ncolumns = ["y"]\n'


@pytest.mark.slow
def test_experiments_of_different_designs_give_the_closed_form(linear, oed, tmp_path):
    more = "[[measurements]]\nvalues = [[0.9], [nan], [1.2]]\n"
    more += "[[measurements]]\nvalues = [2.4]\ndesign = { gain = 2.0 }"
    path, gains, data = linear(more=more), np.array([1, 1, 2]), [0.9, 1.2, 2.4]
    variance = 1 / (1 + gains @ gains / 0.25)
    done = oed("infer", path, "--json", "--out", tmp_path / "out")
    record = done.json()
    assert (done.status, record["converged"], record["fits"]) == (0, True, True)
    exact = stats.norm(variance * gains @ data / 0.25, variance**0.5)
    slope = record["parameters"]["slope"]
    assert [slope["mean"], slope["sd"], *slope["interval"]] == pytest.approx(
        [exact.mean(), exact.std(), *exact.interval(0.95)], abs=0.004
    )
    predicted = stats.multivariate_normal(cov=np.outer(gains, gains) + 0.25 * np.eye(3))
    assert record["log_evidence"] == pytest.approx(predicted.logpdf(data), abs=0.01)
    first = stats.norm(8.4 / 9, 1 / 3)
    gained = exact.expect(lambda slope: exact.logpdf(slope) - first.logpdf(slope))
    details = json.loads((tmp_path / "out" / "infer" / "details.json").read_text())
    assert details["information"][1]["gained"] == pytest.approx(gained, abs=0.01)

    after = oed("eig", path, "--json")
    assert abs(after.json()["value"] - math.log1p(variance / 0.25) / 2) <= after.json()["error"]
    assert "the prior is the posterior after the 3 readings of 2 experiments" in after.err
    assert oed("solve", path, "--json").json()["theta"]["slope"] == pytest.approx(
        exact.mean(), abs=0.01
    )
    assert oed("pilot", path).status == 0


def test_a_misfit_ends_with_status_3_and_is_repeated_by_other_commands(linear, oed):
    path = linear(more="[[measurements]]\nvalues = [[0.0], [4.0], [-4.0]]")
    done = oed("infer", path, "--json")
    assert (done.status, done.json()["fits"], done.json()["converged"]) == (3, False, True)
    assert "does not fit" in done.err
    assert "does not fit" in oed("eig", path).err


def test_a_file_gives_its_times_and_its_window(linear, tmp_path):
    (tmp_path / "log.csv").write_text("Run 7\n\nt;y\n0,5;9\n1,5;1,4\n2,0;\n;3\n3,5;3,6\n4;9\n")
    study = studies.load(linear(TIMED, model=RAMP, more=LOGGED + "from = 1\nuntil = 3.5"))
    measurement = study.experiments[0].measurement
    assert (measurement.design["times"], measurement.data.tolist()) == ([1.5, 3.5], [[1.4, 3.6]])


@pytest.mark.parametrize(
    ("rows", "table", "words"),
    [
        ("1,1\n2,2", LOGGED.replace('["y"]', '["yy"]'), "measurements[0].columns[0]"),
        ("2,1\n1,2", LOGGED, "line 3: the time goes back"),
        ("1,1\n2,2", LOGGED + "from = 5", "runs from 1 to 2"),
        ("1,1\n2,2", LOGGED + "values = [1]", "exactly one"),
        ("1,1\n2,2", LOGGED + "design = { gian = 2 }", "measurements[0].design.gian"),
        ("1,1\n2,2", LOGGED.replace("log.csv", "lag.csv"), "measurements[0].file"),
        ("", "[[measurements]]\nvalues = [1, 'a']", "measurements[0].values[1]"),
        ("", "[[measurements]]\nvalues = [1, 2, 3]", "returns 2 outputs"),
        ("", "", "no [[measurements]]"),
    ],
)
def test_bad_tables_are_named(linear, oed, tmp_path, rows, table, words):
    (tmp_path / "log.csv").write_text(f"t,y\n{rows}\n")
    done = oed("infer", linear(TIMED, model=RAMP, more=table))
    assert done.status == 2
    assert words in done.err


@pytest.mark.slow
def test_the_loop_is_rehearsed_on_a_specimen(oed, tmp_path):
    path, out = copy_study("slab", tmp_path)[0], tmp_path / "out"
    truth = {"conductivity": 0.21, "heat_capacity": 1400.0, "efficiency": 1.0}
    line = ("solve", path, "--theta", "0.21,1400,1", "--simulate", tmp_path / "run.csv", "--json")
    table = oed(*line).json()["simulated"]["toml"]
    assert "exists" in oed(*line).err

    hostile = "<script>$x_$"
    (tmp_path / "run.csv").write_text(
        (tmp_path / "run.csv").read_text().replace("temperature_1", hostile)
    )
    path.write_text(f"{path.read_text()}\n{table.replace('temperature_1', hostile)}\n")
    done = oed("infer", path, "--json", "--out", out)
    assert done.status == 0
    for name, one in done.json()["parameters"].items():
        assert abs(one["mean"] - truth[name]) < 4 * one["sd"]
    samples = json.loads((out / "infer" / "samples.json").read_text())["posterior"]
    assert np.shape(samples["conductivity"]) == (1, 4000)

    assert oed("eig", path, "--out", out).status == 0
    page = studies.write_report(out).read_text()
    assert all(
        words in page for words in ("The data and the fit", "The next design", "posterior after")
    )
    assert hostile not in page
    assert "&lt;script&gt;$x_$" in (out / "plots" / "oed-fit-1.svg").read_text()

    path.write_text(path.read_text().replace("0.1 K", "0.04 K"))
    done = oed("infer", path)
    assert done.status == 3
    assert "temperature_2 (temperature at (0.01, 0.001))" in done.err


COUNTED = """
from pathlib import Path
def forward(theta, design):
    with open(Path(__file__).with_name("calls"), "a") as calls:
        calls.write("x" * len(theta))
    return design["gain"] * (theta + theta**3 / 9)
"""


@pytest.mark.slow
@pytest.mark.parametrize("command", ["infer", "eig"])
@pytest.mark.parametrize("limit", [40, 500])
def test_a_limit_counts_every_solve_of_a_command(linear, oed, tmp_path, command, limit):
    more = "[[measurements]]\nvalues = [0.9]\n[[measurements]]\nvalues = [2.4]\ndesign.gain = 2.0"
    path = linear(model=COUNTED, more=more)
    done = oed(command, path, "--max-evaluations", limit, "--json", "--out", tmp_path / "out")
    assert len((tmp_path / "calls").read_text()) <= limit
    assert done.status == (3 if limit == 40 else 0)
    assert limit == 500 or "max_evaluations" in done.json()["cause"]
