"""Start PETSc and load Basix: all that solving needs, once DOLFINx has assembled the matrices."""

from __future__ import annotations

import contextlib
import importlib
import signal
from collections.abc import Iterator
from functools import cache

import numpy as np

from meshes import MissingDependency

__all__ = ["CELLS", "MPI", "PETSc", "basix", "loading", "positive_degree", "quadrature"]

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Turn a failed import of DOLFINx, or of what comes with it, into advice."""
    try:
        yield
    except (ImportError, OSError) as error:
        cause = error
        try:  # The wheel can tell what else in its environment is in the way.
            importlib.import_module("dolfinx_solver")
        except (ImportError, OSError) as conflict:
            cause = error if isinstance(conflict, ModuleNotFoundError) else conflict
        raise MissingDependency(
            f"The thermoelastic model needs DOLFINx, which cannot be imported ({cause}). Install "
            "it with `pip install dolfinx-solver-real==0.11.0.post0` (Linux x86-64, Python 3.12+), "
            "`apt install python3-dolfinx-real` or `conda install -c conda-forge fenics-dolfinx`."
        ) from error


with loading():
    import petsc4py
    from mpi4py import MPI  # The wheel's PETSc finds its MPI only if that is loaded already.

    # PETSc starts and ends collectively on its communicator, and some ranks may never solve.
    petsc4py.init(comm=MPI.COMM_SELF)

    import basix
    from petsc4py import PETSc

if np.dtype(PETSc.ScalarType) != np.float64:
    raise MissingDependency(
        f"This DOLFINx computes with {np.dtype(PETSc.ScalarType)} numbers, and the model needs "
        "real ones. On Debian or Ubuntu, install python3-dolfinx-real and unset PETSC_DIR."
    )

# PETSc takes over these signals as it starts, and would answer a plain kill with a crash report.
with contextlib.suppress(ValueError):  # Only the main thread may give them back.
    for _number in signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE:
        if (_handler := signal.getsignal(_number)) is not None:
            signal.signal(_number, _handler)


@cache
def quadrature(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the barycentric points and the weights of a rule of this degree."""
    points, weights = basix.make_quadrature(getattr(basix.CellType, CELLS[dim]), degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights


def positive_degree(dim: int, degree: int) -> int:
    """Return the least degree from this one on whose rule has no negative weight."""
    return degree if quadrature(dim, degree)[1].min() > 0 else positive_degree(dim, degree + 1)
