"""Read a geometry file into a coarse mesh, with gmsh in a process of its own.

gmsh keeps global state, prints, installs signal handlers and obeys ``Exit`` in a script.
In a child process none of that reaches the caller, who may be using gmsh too.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from meshes.errors import GeometryError, MissingDependency
from meshes.geometry import Geometry
from meshes.mesh import Mesh
from meshes.sources import readable_copy, source_files

TIMEOUT_SECONDS = 120

# With these set, a gmsh built with MPI would try to join the parent's job.
_LAUNCHER_PREFIXES = ("OMPI_", "PMI_", "PMIX_", "HYDRA_", "SLURM_")


def read_mesh(path: Path) -> Mesh:
    """Return the coarsest mesh of a ``.geo`` or ``.msh`` file."""
    return read_geometry(path).mesh


def read_geometry(
    path: Path | str, scale: float = 1.0, parameters: Mapping[str, float] | None = None
) -> Geometry:
    """Read a geometry file, and multiply its coordinates by `scale`."""
    if parameters:
        raise GeometryError(f"{path}: the constants of a script cannot be set")
    files = source_files(path)
    read = _read(files[0], tuple(hash(file.read_bytes()) for file in files))
    mesh = replace(read.mesh, points=scale * read.mesh.points)
    return replace(read, mesh=mesh, gap=scale * read.gap)


@lru_cache(maxsize=8)
def _read(path: Path, contents: tuple[int, ...]) -> Geometry:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    environment["OMPI_MCA_ess_singleton_isolated"] = "1"
    environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    with tempfile.TemporaryDirectory() as folder:
        source, result = readable_copy(path, Path(folder)), Path(folder, "result")
        try:
            child = subprocess.run(
                [sys.executable, "-P", "-m", "meshes.worker", source, result],
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=TIMEOUT_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise GeometryError(
                f"{path}: gmsh did not finish in {TIMEOUT_SECONDS} s. Remove meshing commands "
                'from the script, simplify it, or draw it with SetFactory("OpenCASCADE").'
            ) from None
        if not result.exists():
            last_words = child.stderr.decode(errors="replace").strip().splitlines()[-1:]
            raise GeometryError(
                f"{path}: gmsh ended without a mesh ({''.join(last_words) or 'no message'}). "
                "Check that the file opens in gmsh and has no Exit command."
            )
        outcome = pickle.loads(result.read_bytes())
    if isinstance(outcome, MissingDependency):
        raise outcome
    if isinstance(outcome, GeometryError):
        raise GeometryError(f"{path}: {str(outcome).replace(str(source), path.name)}")
    return outcome
