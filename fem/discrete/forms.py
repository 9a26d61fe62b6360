"""The laws' weak forms over the body, assembled by DOLFINx.

Coefficients are given cell by cell, and a constant switches axisymmetry on. So every specimen
of one dimension and degree shares the same compiled forms.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem import compat
from fem.compat import dolfinx, ufl
from fem.materials.tensors import VOIGT, components
from fem.stack import MPI, positive_degree
from meshes import Mesh
from meshes.simplex import Floats, Indices, lattice

#: Whether the trial function and the test function of each operator are displacements.
_IS_VECTOR = {
    "capacity": (False, False),
    "conduction": (False, False),
    "stiffness": (True, True),
    "coupling": (False, True),
}


class MeshCalculus:
    """Derivatives and integrals on one DOLFINx mesh.

    Attributes
    ----------
    radius
        The weight of every integral.
    """

    def __init__(self, domain: Any, dim: int, is_axisymmetric: bool) -> None:
        self._dim, self.radius, self._curvature = dim, 1, 0
        if dim == 2:
            turns = dolfinx.fem.Constant(domain, float(is_axisymmetric))
            self.radius = 1 - turns + turns * ufl.SpatialCoordinate(domain)[0]
            self._curvature = turns / self.radius

    def gradient(self, scalar: Any) -> list[Any]:
        """Return the derivative along each axis."""
        return [scalar.dx(axis) for axis in range(self._dim)]

    def strain(self, u: Any) -> list[Any]:
        """Return the strains in Voigt's order, with engineering shears."""

        def entry(i: int, j: int) -> Any:
            if i == j:
                return u[i].dx(i) if i < self._dim else self._curvature * u[0]
            return u[i].dx(j) + u[j].dx(i)

        return [entry(*VOIGT[place]) for place in components(self._dim)]


class Forms:
    """The matrices on one mesh. Displacements are stored node after node.

    The ranks of `comm` make the same calls, and each gets its part of a matrix.
    """

    def __init__(
        self, mesh: Mesh, degree: int, is_axisymmetric: bool, comm: Any = MPI.COMM_SELF
    ) -> None:
        self._mesh, self._degree, self._comm = mesh, degree, comm
        self._domain = domain = compat.create_mesh(mesh, comm)
        self._scalars = compat.create_space(domain, degree)
        self._by_cell = compat.create_space(domain, 0)
        self._calculus = MeshCalculus(domain, mesh.dim, is_axisymmetric)
        # On straight tetrahedra the form compiler finds the lowest degree that is exact.
        rule = {"quadrature_degree": positive_degree(mesh.dim, 2 * degree)}
        rule = {} if (mesh.dim, mesh.degree) == (3, 1) else rule
        self._dx = ufl.Measure("dx", domain, metadata=rule)
        self._compiled: dict[tuple[Any, bytes], Any] = {}

    def move(self, mesh: Mesh) -> None:
        """Go on with the same cells on other points."""
        self._mesh = mesh
        compat.move_mesh(self._domain, mesh.points)

    def assemble(
        self, operator: str, form: Callable[..., Any], coefficients: Floats
    ) -> sparse.csr_matrix:
        """Return the matrix of a law's term. `coefficients` has a row of cells for each."""
        moves, is_moved = _IS_VECTOR[operator]
        if (key := (form, coefficients.tobytes())) not in self._compiled:
            trial = ufl.TrialFunction(self._vectors if moves else self._scalars)
            test = ufl.TestFunction(self._vectors if is_moved else self._scalars)
            fields = (compat.cell_function(self._by_cell, row) for row in coefficients)
            integrand = form(self._calculus, trial, test, *fields) * self._calculus.radius
            self._compiled[key] = compat.compile_form(integrand * self._dx, self._comm)
        matrix = compat.assemble(self._compiled[key])
        matrix.eliminate_zeros()
        if not is_moved or np.all(np.diff(self._order) > 0):
            return matrix
        return matrix[self._order][:, self._order] if moves else matrix[self._order]

    @property
    def nodes(self) -> Mesh:
        """The mesh whose points are the nodes of the elements, numbered as DOLFINx has them."""
        mesh, degree, cells = self._mesh, self._degree, self._cells
        points = np.empty((cells.max() + 1, mesh.dim))
        points[cells] = mesh.sample(lattice(mesh.dim, degree) / degree)
        return Mesh(points, cells, mesh.dim, degree)

    @cached_property
    def _cells(self) -> Indices:
        return compat.cell_nodes(self._scalars)[
            :, compat.lattice_order(self._mesh.dim, self._degree)
        ]

    @cached_property
    def _vectors(self) -> Any:
        return compat.create_space(self._domain, self._degree, vector=True)

    @cached_property
    def _order(self) -> Indices:
        """The unknowns of the vector space, in the order of the nodes of the scalar one."""
        dim, blocks = self._mesh.dim, np.empty(self._cells.max() + 1, dtype=np.int64)
        blocks[compat.cell_nodes(self._scalars)] = compat.cell_nodes(self._vectors)
        return (dim * blocks[:, None] + np.arange(dim)).ravel()
