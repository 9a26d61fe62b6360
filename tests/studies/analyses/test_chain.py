"""refine, pilot, eig and sweep in one folder, on a family whose EIG is known at every h."""

import csv
import json
import math
import subprocess
import sys
import time

import pytest

pytestmark = pytest.mark.slow

SOLVER = "forward = lambda theta, d, h: d['gain'] * (1 + h**2) * theta"
EXACT = math.log(5) / 2


def without_clock(record):
    plans = [{key: row[key] for key in row.keys() - {"seconds"}} for row in record["plans"]]
    return [plans, *(record[key] for key in ("plan", "eta", "exponents", "curves", "pilots"))]


@pytest.fixture
def run(oed, linear, tmp_path):
    def command(*words, model=SOLVER, status=0, replace=()):
        study = linear(*replace, model=model, more="[sweep]\ngain = [0.5, 1.0]")
        done = oed(words[0], study, *words[1:], "--out", tmp_path / "out", "--json")
        assert done.status == status, done.err
        return done

    return command


def test_each_command_builds_on_the_one_before_and_says_so(run, oed, tmp_path):
    refined = run("refine").json()
    done = run("pilot", "--tol", "0.04, 1/10", "--check", 20)
    planned = done.json()
    assert (planned["eta"], planned["gamma"]) == (refined["eta"], refined["gamma"])
    assert "those of oed refine" in done.err
    rows = {(row["method"], row["tol"]): row for row in planned["plans"]}
    assert set(rows) == {(method, tol) for method in ("rdlqmc", "dlmc") for tol in (0.1, 0.04)}
    assert planned["plan"].items() <= rows["rdlqmc", 0.04].items()
    assert planned["exponents"]["dlmc"] == pytest.approx(3 + 4 / refined["eta"])
    assert planned["exponents"]["rdlqmc"] < planned["exponents"]["dlmc"] - 0.5
    assert abs(planned["check"]["reference"] - EXACT) <= planned["check"]["reference_error"]
    for (_, tol), row in rows.items():
        assert len(set(row["errors"])) == row["runs"] == 20
        assert row["misses"] == sum(abs(error) > tol for error in row["errors"]) <= 3

    for method, tol in (("rdlqmc", 0.04), ("dlmc", 0.1)):
        done = run("eig", "--method", method, "--tol", tol)
        result, row = done.json(), rows[method, tol]
        assert "the plan of oed pilot" in done.err and result["h"] == row["h"]
        assert f"the pilot planned N = {row['n_outer']} and M = {row['n_inner']}" in result["notes"]
        assert abs(result["value"] - EXACT) <= result["error"] <= tol
    assert "from the laws of oed pilot" in run("eig", "--method", "rdlqmc", "--tol", 0.07).err
    assert "followed with --method" in run("eig").err
    done = run("sweep", "--method", "rdlqmc", "--tol", 0.04)
    assert "the plan of oed pilot" in done.err
    for design in done.json()["designs"]:
        exact = math.log1p(4 * design["design"]["gain"] ** 2) / 2
        assert design["n_outer"] >= planned["plan"]["n_outer"]
        assert abs(design["value"] - exact) <= design["error"] <= 0.04

    plots = tmp_path / "out" / "pilot"
    for name in ("laws", "sizes", "work", "errors"):
        assert {path.suffix for path in plots.glob(f"plot-{name}.*")} == {
            ".png",
            ".svg",
            ".csv",
        }
    with (plots / "plot-errors.csv").open(encoding="utf-8-sig") as stream:
        drawn = [float(line["error"]) for line in csv.DictReader(stream)]
    assert drawn == [error for row in rows.values() for error in row["errors"]]
    assert oed("report", tmp_path / "out").status == 0
    assert "The work against the tolerance" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_plan_depends_on_neither_the_clock_nor_the_ranks(run, mpirun, tmp_path, monkeypatch):
    line = [sys.executable, "-m", "studies", "pilot", tmp_path / "study.toml", "--tol", "0.1,0.04"]
    alone = run("pilot", *line[-2:]).json()
    shared = subprocess.run([*mpirun(2), *line, "--json"], capture_output=True, check=True)
    assert without_clock(json.loads(shared.stdout)) == without_clock(alone)
    clock = time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: 100 * clock())
    slow = run("pilot", *line[-2:]).json()
    assert without_clock(slow) == without_clock(alone)


def test_the_seconds_of_true_solves_follow_their_count_and_gamma(run, monkeypatch):
    """On this clock a solve takes h^-2 seconds, and nothing else takes any."""
    clock, now = time.perf_counter, [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + now[0])
    monkeypatch.setattr(time, "now", now, raising=False)
    model = """
        import time
        def forward(theta, d, h):
            time.now[0] += len(theta) / h**2
            return 0.2 * (1 + h) * theta
    """
    replace = [("[estimator]", "[estimator]\nsurrogate = false")]
    planned = run("pilot", "--tol", "0.05,0.002", model=model, replace=replace).json()
    assert planned["gamma"] == pytest.approx(2, abs=0.01)
    assert "the limits cut the pilot" in planned["notes"][0]
    loose, tight = (row for row in planned["plans"] if row["method"] == "rdlqmc")
    assert tight["h"] < 1 / 32 and "max_evaluations" in tight["limit"]
    solves = tight["replicates"] * tight["n_outer"] * tight["n_inner"]
    assert tight["seconds"] == pytest.approx(solves / tight["h"] ** 2, rel=0.5)
    before = now[0]
    run("eig", "--method", "rdlqmc", "--tol", 0.05, model=model, replace=replace)
    assert 0.5 < (now[0] - before) / loose["seconds"] < 2


def test_a_plan_past_the_limit_says_so_and_the_limit_that_it_names_is_enough(run):
    done = run("pilot", "--tol", 0.01, "--max-work", 1e8, "--check", 5)
    row = done.json()["plans"][0]
    assert "does not fit the work limit" in done.err and row["runs"] == 0
    assert "no plan fits" in run("eig", "--method", "rdlqmc", "--max-work", 1e8, status=3).err
    enough = row["limit"].split(", and ")[1].split()[0]
    assert "the pilot planned" in run("eig", "--method", "rdlqmc", "--max-work", enough).err


@pytest.mark.parametrize(
    ("model", "flags", "words"),
    [
        (SOLVER, ("--tol", "0.1,,0.01"), "--tol"),
        (SOLVER, ("--tol", "0.1,-1"), "--tol"),
        (SOLVER, ("--check", "0"), "check must be at least 1"),
        (SOLVER, ("--max-work", "1e4"), "raise it"),
        (SOLVER.replace("**2", "**0.5"), ("--tol", "0.1,1e-3"), "no plan reaches tol = 0.001"),
        (SOLVER.replace("h**2", "1 / h"), (), "three or more levels that converge"),
    ],
)
def test_what_cannot_be_planned_is_refused_with_its_cause(run, model, flags, words):
    assert words in run("pilot", *flags, model=model, status=2).err


def test_a_model_that_does_not_depend_on_h_gets_a_plan_but_no_exponent(run):
    planned = run("pilot", "--tol", 0.05, model=SOLVER.replace("h**2", "0")).json()
    assert planned["plan"]["h"] == 0.25
    assert planned["eta"] is planned["exponents"]["dlmc"] is None
