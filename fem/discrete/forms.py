"""The weak forms over the body, assembled by DOLFINx.

Coefficients are given cell by cell, and a constant switches axisymmetry on. So every specimen
of one dimension and degree shares the same compiled forms.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem import compat
from fem.compat import dolfinx, ufl
from meshes import Mesh
from meshes.simplex import Floats, Indices, find_rows, lattice


class Forms:
    """The matrices on one mesh. Displacements are stored node after node."""

    def __init__(self, mesh: Mesh, degree: int, is_axisymmetric: bool) -> None:
        self._mesh, self._degree = mesh, degree
        self._domain = domain = compat.create_mesh(mesh)
        self._scalars = compat.create_space(domain, degree)
        self._by_cell = compat.create_space(domain, 0)
        self._t, self._q = ufl.TrialFunction(self._scalars), ufl.TestFunction(self._scalars)
        self._dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": 2 * degree})
        self._radius, self._curvature = 1, 0
        if mesh.dim == 2:
            turns = dolfinx.fem.Constant(domain, float(is_axisymmetric))
            self._radius = 1 - turns + turns * ufl.SpatialCoordinate(domain)[0]
            self._curvature = turns / self._radius

    def capacity(self, c: Floats) -> sparse.csr_matrix:
        """Return the matrix of c T q."""
        return self._integrate(self._field(c) * self._t * self._q)

    def conduction(self, *k: Floats) -> sparse.csr_matrix:
        """Return the matrix of grad q . k grad T, for a diagonal k."""
        t, q = self._t, self._q
        return self._integrate(sum(self._field(k[i]) * t.dx(i) * q.dx(i) for i in range(len(k))))

    def stiffness(self, lam: Floats, mu: Floats) -> sparse.csr_matrix:
        """Return the matrix of lambda div u div v + 2 mu e(u) : e(v)."""
        u, v = ufl.TrialFunction(self._vectors), ufl.TestFunction(self._vectors)
        shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + self._hoop(u) * self._hoop(v)
        energy = self._field(lam) * self._div(u) * self._div(v) + 2 * self._field(mu) * shear
        return self._integrate(energy)[self._order][:, self._order]

    def coupling(self, b: Floats) -> sparse.csr_matrix:
        """Return the matrix of b T div v."""
        v = ufl.TestFunction(self._vectors)
        return self._integrate(self._field(b) * self._t * self._div(v))[self._order]

    @cached_property
    def nodes(self) -> Mesh:
        """The mesh whose points are the nodes of the elements, numbered as DOLFINx has them."""
        mesh, degree = self._mesh, self._degree
        weights = lattice(mesh.dim, degree)
        theirs = np.rint(degree * compat.reference_nodes(mesh.dim, degree)).astype(np.int64)
        cells = compat.cell_nodes(self._scalars)[:, find_rows(theirs, weights)]
        points = np.empty((cells.max() + 1, mesh.dim))
        points[cells] = mesh.sample(weights / degree)
        return Mesh(points, cells, mesh.dim, degree)

    def _hoop(self, u: Any) -> Any:
        return self._curvature * u[0]

    def _div(self, u: Any) -> Any:
        return ufl.div(u) + self._hoop(u)

    def _field(self, values: Floats) -> Any:
        return compat.cell_function(self._by_cell, values)

    def _integrate(self, integrand: Any) -> sparse.csr_matrix:
        matrix = compat.assemble(integrand * self._radius * self._dx)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _vectors(self) -> Any:
        return compat.create_space(self._domain, self._degree, vector=True)

    @cached_property
    def _order(self) -> Indices:
        """The unknowns of the vector space, in the order of the nodes of the scalar one."""
        dim, blocks = self._mesh.dim, np.empty(len(self.nodes.points), dtype=np.int64)
        blocks[compat.cell_nodes(self._scalars)] = compat.cell_nodes(self._vectors)
        return (dim * blocks[:, None] + np.arange(dim)).ravel()
