"""Find out what is installed, what is missing, and how to get it."""

from __future__ import annotations

import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from importlib import metadata
from pathlib import Path
from typing import Any

from studies import launch, resources
from studies.records import origin

_DISTRIBUTIONS = ("numpy", "scipy", "numba", "matplotlib", "plotly", "pydantic")
_FINITE_ELEMENTS = "thermoelastic studies"
_GET_DOLFINX = (
    "conda install -c conda-forge fenics-dolfinx, apt-get install python3-dolfinx-real, ./run in a "
    "checkout, or the community wheel of thermo-oed[wheel] (Linux x86-64, Python 3.12+)"
)

# Libraries that are optional, and can be present yet broken: (needed for, how to get it).
_OPTIONAL = {
    "mpi4py.MPI": ("running on several ranks", "pip install mpi4py mpich"),
    "petsc4py.PETSc": (_FINITE_ELEMENTS, f"it comes with DOLFINx: {_GET_DOLFINX}"),
    "dolfinx": (_FINITE_ELEMENTS, _GET_DOLFINX),
    "gmsh": (
        _FINITE_ELEMENTS,
        "apt-get install python3-gmsh, or pip install gmsh and apt-get install libglu1-mesa "
        "libgl1 libgomp1 libxcursor1 libxft2 libxinerama1",
    ),
}

_PROBE = """
import importlib.util, json, sys
name = sys.argv[1]
try:
    if name != "gmsh" and importlib.util.find_spec("dolfinx_solver"):
        importlib.import_module("dolfinx_solver")
    importlib.import_module(name)
    reply = {"version": sys.modules[name.partition(".")[0]].__version__}
except Exception as error:
    reply = {"error": str(error)}
print()
print(json.dumps(reply))
"""


def diagnose() -> dict[str, Any]:
    """Describe this installation.

    Returns
    -------
    dict
        ``versions`` by library, the ``mpi`` in use with its ``launcher``, the C ``compiler``,
        the ``cache`` folder, and ``missing``: a list of ``what``, ``needed_for`` and ``remedy``.
        Whatever is absent is None.
    """
    versions: dict[str, str | None] = {"python": platform.python_version()}
    versions["thermo-oed"] = origin.version()
    versions |= {name: _installed_version(name) for name in _DISTRIBUTIONS}
    missing = []

    def lacks(what: str, needed_for: str, remedy: str) -> None:
        missing.append({"what": what, "needed_for": needed_for, "remedy": remedy})

    for module, (needed_for, remedy) in _OPTIONAL.items():
        name, reply = module.partition(".")[0], _probe(module)
        versions[name] = reply.get("version")
        if "error" in reply:
            lacks(f"{name} ({reply['error']})", needed_for, remedy)

    mpi = launch.mpi_vendor() if versions["mpi4py"] else None
    launcher = launch.find_launcher() if mpi else None
    if mpi and not launcher:
        lacks("mpirun", "running on several ranks", f"put the launcher of {mpi} on PATH")

    compiler = find_compiler()
    if not compiler:
        lacks("a C compiler", _FINITE_ELEMENTS, "apt-get install gcc libc6-dev")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        lacks("Python's C headers", _FINITE_ELEMENTS, "apt-get install python3-dev")

    return {
        "versions": versions,
        "mpi": mpi,
        "launcher": str(launcher) if launcher else None,
        "compiler": compiler,
        "cache": str(resources.cache_home()),
        "missing": missing,
    }


def find_compiler() -> str | None:
    """Return the path of the C compiler that forms are built with, or None if it is missing."""
    command = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    return shutil.which(shlex.split(command)[0])


def _installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _probe(module: str) -> dict[str, str]:
    """Import a module in a process of its own, since a broken MPI or PETSc aborts on import."""
    command = [sys.executable, "-c", _PROBE, module]
    try:
        child = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120
        )
        return dict(json.loads(child.stdout.splitlines()[-1]))
    except subprocess.TimeoutExpired:
        return {"error": "importing it hangs"}
    except (IndexError, ValueError):
        return {"error": f"importing it ends the process with status {child.returncode}"}
