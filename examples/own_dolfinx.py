"""A DOLFINx model of your own, with a mesh size h: the steady temperature of a cooling fin.

    -u'' + m^2 u = 0 on (0, 1),   u'(0) = 0,   u'(1) = q

The loss coefficient m and the heat input q are uncertain.
"""

import contextlib
import functools
import math

import numpy as np

with contextlib.suppress(ImportError):
    import dolfinx_solver  # noqa: F401  (the wheel from PyPI must load before DOLFINx)

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI


@functools.cache
def assemble(cells: int) -> tuple[np.ndarray, ...]:
    """Return the nodes, and the matrices and load that every theta shares."""
    # COMM_SELF, because each rank solves for its own thetas.
    domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    function_space = getattr(fem, "functionspace", None) or fem.FunctionSpace  # before 0.7
    space = function_space(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    stiffness = fem.assemble_matrix(fem.form(u.dx(0) * v.dx(0) * ufl.dx)).to_dense()
    mass = fem.assemble_matrix(fem.form(u * v * ufl.dx)).to_dense()
    load = fem.assemble_vector(fem.form(x[0] * v * ufl.ds)).array.copy()
    return space.tabulate_dof_coordinates()[:, 0], stiffness, mass, load


def temperature(theta: np.ndarray, design: dict, h: float) -> np.ndarray:
    """Solve for one theta, and return the temperature at the design's positions."""
    loss, heat = theta
    nodes, stiffness, mass, load = assemble(math.ceil(1 / h))
    u = np.linalg.solve(stiffness + loss**2 * mass, heat * load)
    order = np.argsort(nodes)
    return np.interp(design["positions"], nodes[order], u[order])
