"""A user's function: the solves that ``--out`` keeps of it, and its time limit."""

import math
import random
import shutil
import subprocess
import sys

import numpy as np
import pytest

import studies
from tests.studies.models.solvers import EIG, PYTHON, lines, wait_for

ONE_BY_ONE = (PYTHON, f"{PYTHON}\nvectorized = false")

LOGGING = """
import pathlib, time
def forward(theta, design):
    with pathlib.Path(__file__).with_name("log").open("a") as log:
        print(theta, file=log)
    time.sleep(0.005)
    return design["gain"] * theta
"""


@pytest.mark.slow
def test_killed_runs_give_the_same_number_and_repeat_only_what_was_under_way(
    linear, oed, process, command, tmp_path
):
    study, log = linear(ONE_BY_ONE, model=LOGGING), tmp_path / "log"
    expected = oed("eig", study, "--json", "--out", tmp_path / "whole").json()
    solves = lines(log)
    log.unlink()
    arguments = ("eig", str(study), "--json", "--out", str(tmp_path / "out"))
    for moment in sorted(random.Random(0).sample(range(1, solves - 30), 2)):
        with subprocess.Popen([*command, *arguments], stdout=subprocess.DEVNULL) as run:
            wait_for(lambda: lines(log) >= moment)  # noqa: B023
            run.kill()
    assert process(*arguments, ranks=2).json()["value"] == pytest.approx(
        expected["value"], abs=1e-10
    )
    assert solves <= lines(log) <= solves + 2
    log.unlink()
    assert oed(*arguments).json()["value"] == expected["value"]
    assert not log.exists()


@pytest.mark.slow
def test_only_what_decides_the_outputs_discards_solves(linear, oed, tmp_path, monkeypatch):
    def solves(*replacements, model=LOGGING):
        (tmp_path / "log").write_text("")
        study = linear(ONE_BY_ONE, *replacements, model=model)
        assert oed("eig", study, "--out", tmp_path / "out").status == 0
        return lines(tmp_path / "log")

    first = solves()
    monkeypatch.setattr("studies.models.base.own_source", lambda: "another release")
    assert solves(("sd = 0.5", "sd = 0.4"), ("1e-2", "5e-3")) == 0
    assert solves(("gain = 1.0", "gain = 1.1")) == first
    assert solves(model=LOGGING + "# edited") == first


SET_PATH = "sys.path.insert(0, str(LIB))"
BY_PATH = "(spec := importlib.util.spec_from_file_location('law', LIB / 'law.py'))"

#: The statements with which a model gets `law`: as it loads, and in a call.
IMPORTS = {
    "from an added folder": (f"{SET_PATH}; import law", "pass"),
    "in a call": ("", f"{SET_PATH}; import law"),
    "by a computed name": (SET_PATH, "law = importlib.import_module('wal'[::-1])"),
    "by path": (
        f"law = importlib.util.module_from_spec{BY_PATH}; spec.loader.exec_module(law)",
        "",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", IMPORTS)
def test_solves_and_results_follow_every_module_of_the_model(
    linear, oed, tmp_path, monkeypatch, way
):
    source = """
        import importlib.util, pathlib, sys
        LIB = pathlib.Path(__file__).parent / "lib"
        {}
        def forward(theta, design):
            {}
            with open(LIB.parent / "log", "a") as log:
                print(file=log)
            return law.respond(theta)
    """

    def run(folder):
        (folder / "log").unlink(missing_ok=True)
        sys.modules.pop("law", None)  # as in a new process
        monkeypatch.setattr(sys, "path", [*path])
        record = oed("sweep", folder / "study.toml", "--json", "--out", folder / "out").json()
        return record["designs"][0]["value"], lines(folder / "log")

    path, first = [*sys.path], tmp_path
    linear(ONE_BY_ONE, model=source.format(*IMPORTS[way]), more="[sweep]\ngain = [1.0]")
    (first / "lib").mkdir()
    (first / "lib" / "law.py").write_text("def respond(theta): return theta")
    value, solves = run(first)
    assert value == EIG and solves
    (first / "lib" / "unused.py").touch()
    moved = shutil.copytree(first, tmp_path / "elsewhere")
    shutil.rmtree(moved / "out" / "sweep")
    assert run(moved) == (value, 0)
    (moved / "lib" / "law.py").write_text("def respond(theta): return 2 * theta")
    assert run(moved)[0] == pytest.approx(math.log(17) / 2, abs=1e-2)
    assert run(moved)[1] == 0
    sys.modules.pop("law", None)


def test_one_process_sees_an_edit_behind_an_unchanged_helper(linear, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "outer_law.py").write_text("from inner_law import GAIN")
    study = linear(model="from outer_law import GAIN\nforward = lambda theta, design: GAIN * theta")
    for gain in (2, 30):
        (tmp_path / "inner_law.py").write_text(f"GAIN = {gain}")
        assert studies.load(study).problem.model(np.ones((1, 1)), {}) == gain


def test_a_python_model_has_a_time_limit(linear, oed):
    source = "import time\nforward = lambda theta, design: time.sleep(100)"
    result = oed("eig", linear((PYTHON, f"{ONE_BY_ONE[1]}\ntimeout = 0.05"), model=source))
    assert result.status == 1 and "timeout of 0.05 s for theta" in result.err


@pytest.mark.slow
def test_solves_that_fail_or_hang_are_excluded_and_not_made_again(linear, oed, process, tmp_path):
    source = LOGGING.replace("0.005", "100 if theta[0] > 0.998 else 0 / int(theta[0] < 0.8)")
    uniform = ("normal = { mean = 0.0, sd = 1.0 }", "uniform = [0.0, 1.0]")
    limit = (PYTHON, f"{ONE_BY_ONE[1]}\ntimeout = 0.5")
    study = linear(limit, uniform, model=source, more='failures = "exclude"')
    first = oed("eig", study, "--json", "--out", tmp_path / "out").json()
    assert first["excluded"] == pytest.approx(0.2, abs=1e-2) and first["converged"]
    (tmp_path / "log").unlink()
    second = process("eig", study, "--json", "--out", tmp_path / "out", ranks=2).json()
    assert second["value"] == pytest.approx(first["value"], abs=1e-10)
    assert second["evaluations"] == first["evaluations"] and not (tmp_path / "log").exists()
