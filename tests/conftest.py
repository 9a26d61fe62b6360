"""Fixtures for the whole suite."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from studies import cli, launch

ROOT = Path(__file__).parents[1]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Leave out the tests marked slow.")


def pytest_configure(config):
    """Start MPI as the command line would, and leave a clean environment for child processes.

    Under ``pytest -n`` each worker does this too, and is an MPI job of its own.
    """
    if config.option.quick:
        config.option.markexpr = f"not slow and ({config.option.markexpr or 'not slow'})"
    launch.world()
    from mpi4py import MPI  # noqa: F401

    # Open MPI writes its own identity into the C environment, behind os.environ's back.
    # A child that inherits it takes itself for a part of this process's job, and fails.
    inherited = subprocess.run(["env", "-0"], capture_output=True, check=True).stdout
    for entry in inherited.split(b"\0")[:-1]:
        name = entry.partition(b"=")[0]
        if name not in os.environb:
            os.unsetenv(name)
    os.environ["OED_PROGRESS_SECONDS"] = "0"  # What a command says must not depend on the clock.
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))


@pytest.fixture(autouse=True)
def _same_working_folder():
    """A test that leaves in another folder would fail whichever tests its worker runs next."""
    with contextlib.chdir(os.getcwd()):
        yield


@pytest.fixture(scope="session")
def mpirun():
    """``mpirun(n)`` is the command prefix that starts n ranks with this environment's MPI."""
    command = launch.launch_command()
    # Other tests take cores too, and Open MPI's ranks would spin away their turns on a shared one.
    return lambda ranks: ["env", "OMPI_MCA_mpi_yield_when_idle=1", *command, "-n", str(ranks)]


@pytest.fixture
def general_backend():
    from fem import compat

    if compat.VERSION < (0, 9):
        pytest.skip("the general backend needs DOLFINx 0.9")


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


def _outcome(status, out, err):
    assert "Traceback" not in err, err
    return SimpleNamespace(
        status=status, out=out, err=err, json=lambda: json.loads(out, parse_constant=_refuse)
    )


@pytest.fixture
def oed(capfd):
    """Run a command line in this process, which is much quicker than in a new one."""

    def run(*arguments):
        capfd.readouterr()
        status = cli.run(list(map(str, arguments)))
        return _outcome(status, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def command():
    return [sys.executable, "-m", "studies"]


@pytest.fixture
def process(command, mpirun):
    """Run a command line as a process of its own, or as several ranks."""

    def run(*arguments, ranks=1, **options):
        line = [*(mpirun(ranks) if ranks > 1 else ()), *command, *map(str, arguments)]
        done = subprocess.run(line, capture_output=True, text=True, timeout=120, **options)
        return _outcome(done.returncode, done.stdout, done.stderr)

    return run
