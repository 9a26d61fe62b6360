"""What only a real process shows: its streams, its imports, signals and ranks."""

import json
import math
import os
import pty
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

pytestmark = pytest.mark.slow

SWEEP = "[sweep]\ngain = [0.5, 1.0, 2.0, 3.0, 4.0]"

NOISY = """
    import atexit, ctypes, os
    print("loading")
    atexit.register(print, "leaving")
    def forward(theta, design):
        print("from Python")
        os.write(1, b"from the descriptor\\n")
        ctypes.CDLL(None).printf(b"from C\\n")
        return design["gain"] * theta
"""

# Logs each design that it is called for, and is killed at the one that KILL_AT names.
MORTAL = """
    import os, signal
    def forward(theta, design):
        if str(design["gain"]) == os.environ.get("KILL_AT"):
            os.kill(os.getpid(), getattr(signal, os.environ["KILL_BY"]))
        with open(__file__ + ".log", "a") as log:
            print(design["gain"], file=log)
        return design["gain"] * theta
"""


def loaded_by(*arguments, hidden=()):
    """Run a command line with some packages made unimportable; return the packages it loads."""
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({hidden!r})); from studies import cli\n"
        "assert cli.run(sys.argv[1:]) == 0\n"
        "print(*{name.split('.')[0] for name, module in sys.modules.items() if module})"
    )
    line = [sys.executable, "-c", script, *map(str, arguments)]
    return set(subprocess.check_output(line, text=True).splitlines()[-1].split())


def test_help_loads_nothing_heavy():
    assert not loaded_by("--help") & {"numba", "dolfinx", "numpy", "pydantic", "mpi4py"}


def test_a_python_study_needs_no_finite_elements_mpi_or_plots(linear, tmp_path):
    hidden = ("dolfinx", "dolfinx_solver", "gmsh", "mpi4py", "petsc4py")
    assert "matplotlib" not in loaded_by("eig", linear(), "--out", tmp_path, hidden=hidden)


def test_json_is_alone_on_stdout_and_the_same_on_two_ranks(process, linear):
    path = linear(model=NOISY, more=SWEEP)
    one, two = (process("sweep", path, "--json", ranks=ranks) for ranks in (1, 2))
    assert one.json() == two.json()
    for line in ("loading", "leaving", "from Python", "from the descriptor", "from C"):
        assert line in one.err


@pytest.mark.parametrize(
    ("killer", "status", "ranks"), [("SIGKILL", -signal.SIGKILL, 3), ("SIGINT", 130, 1)]
)
def test_a_killed_sweep_resumes_to_the_same_result(
    process, oed, linear, tmp_path, killer, status, ranks
):
    line = ("sweep", linear(model=MORTAL, more=SWEEP), "--json", "--out")
    whole, out, log = oed(*line, tmp_path / "whole"), tmp_path / "out", tmp_path / "model.py.log"
    killed = process(*line, out, env=os.environ | {"KILL_AT": "3.0", "KILL_BY": killer})
    assert (killed.status, killed.out) == (status, "")
    saved = [json.loads(file.read_text()) for file in sorted(out.rglob("*.json"))]
    assert [part["design"]["gain"] for part in saved] == [0.5, 1, 2]
    assert len((out / "sweep.csv").read_text().splitlines()) == 1 + 3
    report = oed("report", out)
    assert report.status == 0 and "partial: 3 of its 5 designs" in report.err

    log.unlink()
    resumed = process(*line, out, ranks=ranks)
    assert resumed.json() == whole.json()
    assert (out / "sweep.csv").read_text() == (tmp_path / "whole" / "sweep.csv").read_text()
    assert set(log.read_text().split()) == {"3.0", "4.0"}


def test_true_solves_fill_both_loops_on_any_ranks_and_are_made_once(process, oed, linear, tmp_path):
    edits = ("tol = 1e-2", "surrogate = false"), ('forward"', 'forward"\nvectorized = false')
    study, log = linear(*edits, ("1.0\n", "0.5\n"), model=MORTAL), tmp_path / "model.py.log"
    line = ("eig", study, "--method", "rdlqmc", "--n-outer", 16, "--n-inner", 16, "--json")
    alone = oed(*line).json()
    assert len(log.read_text().split()) == alone["evaluations"] >= 16 * 16 * 16
    assert alone["value"] == pytest.approx(math.log(2) / 2, abs=alone["error"])
    assert alone["budget"]["surrogate"] == 0
    assert process(*line, "--out", tmp_path / "out", ranks=2).json() == alone
    log.unlink()
    shutil.rmtree(tmp_path / "out/eig")
    assert oed(*line, "--out", tmp_path / "out").json() == alone and not log.exists()


def test_a_long_document_passes_through_the_launcher_whole(process, linear):
    many = "[sweep]\ngain = { min = 0.1, max = 1.0, count = 100 }"
    assert len(process("sweep", linear(more=many), "--json", ranks=2).json()["designs"]) == 100


def test_a_fault_on_every_rank_is_one_message(process, linear):
    run = process("eig", linear(("sd = 0.5", "sdd = 0.5")), ranks=2)
    assert run.status == 2 and run.err.count("noise.sdd") == 1
    run = process("eig", linear(), "--tolerance", "1", ranks=2)
    assert run.status == 2 and run.err.count("No such option") == 1


def test_a_fault_on_one_rank_ends_them_all(process, linear):
    model = """
        from mpi4py import MPI
        assert MPI.COMM_WORLD.rank != 1, "no licence"
        forward = lambda theta, design: theta
    """
    run = process("eig", linear(model=model), ranks=2)
    assert run.status != 0 and run.err.count("no licence") == 1


def test_a_closed_pipe_ends_quietly(command, linear):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*command, "solve", linear()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_terminal_gets_a_progress_bar(command, linear):
    screen, terminal = pty.openpty()
    line, env = [*command, "sweep", linear(more=SWEEP), "--json"], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=terminal, env=env) as child:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # Reading ends so when the child has gone.
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        assert len(json.loads(child.stdout.read())["designs"]) == 5
    assert b"%" in shown


def test_an_ascii_locale_can_print_any_name(process, linear):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    run = process("sweep", linear(more='[[designs]]\nname = "é"'), env=os.environ | ascii_only)
    assert run.status == 0 and "+/-" in run.out and run.out.isascii()
