"""Models that wrap other programs: they change folders, write files and start processes."""

import math
import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

QUICK = ("--tol", 0.05, "--json")
EIG = pytest.approx(math.log(2) / 2, abs=0.05)


@pytest.mark.parametrize("when", ["wander()", ""], ids=["as it loads", "in each call"])
def test_results_land_where_the_user_said_wherever_the_model_goes(
    oed, python_study, tmp_path, when
):
    source = f"""
        import os, tempfile
        def wander():
            os.chdir(tempfile.mkdtemp(dir={str(tmp_path)!r}))
        {when}
        def forward(theta, design):
            wander()
            return design["gain"] * theta
    """
    study = python_study(source)
    study.write_text(study.read_text() + "[sweep]\ngain = [1.0, 2.0]\n")
    assert oed("sweep", study.name, "--out", "results", *QUICK).json
    assert {file.relative_to(tmp_path).parts[0] for file in tmp_path.rglob("*.json")} == {"results"}
    assert (tmp_path / "results" / "sweep.json").exists()


POOLS = {
    "spawn": """
        import multiprocessing
        def one(value):
            return SCALE * value
        SCALE = 1.0
        pools = []
        def forward(theta, design):
            pools[:] = pools or [multiprocessing.get_context("spawn").Pool(1)]
            return pools[0].apply(one, [theta])
    """,
    "forkserver": """
        from __future__ import annotations
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor
        def one(value: Undefined):
            return value
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"))
        gain = pool.submit(one, 1.0).result()
        twice = 2 * gain
        def forward(theta, design):
            return twice / 2 * pool.submit(one, theta).result()
    """,
}


@pytest.mark.parametrize("method", POOLS)
def test_a_model_may_keep_a_pool_of_fresh_workers(oed, python_study, tmp_path, method):
    study = python_study(POOLS[method])
    (tmp_path / "model.py").rename(tmp_path / "my model.py")
    study.write_text(study.read_text().replace("model.py", "my model.py"))
    assert oed("eig", study, *QUICK).json["value"] == EIG


def test_a_forked_worker_that_outlives_a_killed_run_does_not_hold_its_folder(
    oed, python_study, tmp_path
):
    source = """
        import os, signal, time
        def forward(theta, design):
            if not os.path.exists("worker"):
                if (worker := os.fork()) == 0:
                    null = os.open(os.devnull, os.O_RDWR)
                    for descriptor in map(int, os.listdir("/proc/self/fd")):
                        if "pipe" in os.path.realpath(f"/proc/self/fd/{descriptor}"):
                            os.dup2(null, descriptor)
                    time.sleep(60)
                    os._exit(0)
                with open("worker", "w") as file:
                    print(worker, file=file)
                os.kill(os.getpid(), signal.SIGKILL)
            return theta
    """
    line = ("eig", python_study(source), "--out", "results", *QUICK)
    assert oed(*line).returncode == -signal.SIGKILL
    try:
        assert oed(*line).json["value"] == EIG
    finally:
        os.kill(int((tmp_path / "worker").read_text()), signal.SIGKILL)


def test_each_rank_has_its_own_files_and_starts_programs_clean(oed, python_study, tmp_path):
    source = f"""
        import os, subprocess, time
        import numpy as np

        SOLVER = "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 1"
        started = []

        def forward(theta, design):
            gain = np.loadtxt("data/gain.txt") * np.loadtxt("../{tmp_path.name}/data/gain.txt")
            np.savetxt("input.txt", theta)
            if not started:
                started.append(subprocess.check_call([{sys.executable!r}, "-c", SOLVER]))
                subprocess.check_call([{sys.executable!r}, "-c", SOLVER], env=dict(os.environ))
            time.sleep(0.003)
            subprocess.check_call(["cp", "input.txt", "data/output.txt"])
            with open("calls.log", "a") as log:
                log.write("x")
            return gain * np.loadtxt("data/output.txt")
    """
    study = python_study(source, vectorized=False)
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "gain.txt").write_text("1.0")
    # The first run leaves scratch files behind, which the ranks of the second must not share.
    serial, parallel = (oed("eig", study, *QUICK, ranks=ranks).json for ranks in (None, 2))
    assert serial["value"] == EIG
    assert parallel["value"] == pytest.approx(serial["value"], abs=1e-10)
    assert len((tmp_path / "calls.log").read_text()) == 2 * serial["evaluations"]
    assert not list(tmp_path.glob(".*"))


def test_ranks_that_overwrite_one_absolute_path_are_warned(oed, python_study):
    source = """
        import time
        def forward(theta, design):
            open(__file__ + ".scratch", "w").close()
            time.sleep(0.01)
            return theta
    """
    result = oed("eig", python_study(source, vectorized=False), *QUICK, ranks=2)
    assert result.stderr.count("kept overwriting") == 1 and "model.py.scratch" in result.stderr


SCRIPT_WITH_A_LASTING_WORKER = """
import multiprocessing, pathlib
from mpi4py import MPI
from oed.parallel import Team

comm, pools = MPI.COMM_WORLD, []

def read(_):
    pools[:] = pools or [multiprocessing.get_context("fork").Pool(1)]
    return pools[0].apply(pathlib.Path("setting").read_text)

for text in ("first", "second"):
    if comm.rank == 0:
        pathlib.Path("setting").write_text(text)
    with Team(comm) as team:
        assert set(team.map(read, range(200))) == {text}
"""


def test_a_worker_that_lasts_from_one_call_to_the_next_keeps_its_folder(mpirun, tmp_path):
    line = [*mpirun(2), sys.executable, "-c", SCRIPT_WITH_A_LASTING_WORKER]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["setting"]
