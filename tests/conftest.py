"""Fixtures for the whole suite."""

import contextlib
import os
import subprocess
from pathlib import Path

import pytest

from studies import launch

ROOT = Path(__file__).parents[1]


def pytest_configure():
    """Start MPI as the command line would, and leave a clean environment for child processes.

    Under ``pytest -n`` each worker does this too, and is an MPI job of its own.
    """
    launch.world()
    from mpi4py import MPI  # noqa: F401

    # Open MPI writes its own identity into the C environment, behind os.environ's back.
    # A child that inherits it takes itself for a part of this process's job, and fails.
    inherited = subprocess.run(["env", "-0"], capture_output=True, check=True).stdout
    for entry in inherited.split(b"\0")[:-1]:
        name = entry.partition(b"=")[0]
        if name not in os.environb:
            os.unsetenv(name)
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
    return lambda ranks: [*command, "-n", str(ranks)]
