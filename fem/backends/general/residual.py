"""The residual of one implicit Euler step, from the laws' forms, on a mesh that ranks share.

The unknowns are those of `fem.discrete.system`: the change of the temperatures since t = 0, then
the displacements. A sparse matrix takes them to DOLFINx's own, and so bonds the sides of a contact.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from fem import compat
from fem.backends.general.expressions import Expressions
from fem.compat import dolfinx, ufl
from fem.conditions.condition import AMBIENT_RISE, REFERENCE_LEVEL
from fem.discrete.forms import MeshCalculus
from fem.discrete.system import System
from fem.formulas import Formula, Values
from fem.materials.law import Term
from fem.stack import PETSc
from meshes.simplex import Indices

#: The parts of the residual: what the system's matrices hold too, and three that they lack.
LINEAR, STORED, CONDUCTED, RADIATED = range(4)


class Residual:
    """Without the loads, convection and the contacts. Every method is collective.

    Attributes
    ----------
    prolongation
        The matrix from the unknowns to DOLFINx's.
    """

    def __init__(self, system: System, comm: Any) -> None:
        self._system, space = system, system.space
        dim, degree = space.mesh.dim, space.nodes.degree
        self._domain = domain = compat.create_mesh(system.geometry, comm)
        self._cells = compat.owned_cells(domain)
        self._moves = bool(system.spread.shape[1])
        self._space = compat.create_mixed_space(domain, degree, 1 + dim * self._moves)
        self._new, self._old = (dolfinx.fem.Function(self._space) for _ in range(2))
        self._length = dolfinx.fem.Constant(domain, 0.0)
        self._expression = Expressions(domain)
        self._on = MeshCalculus(domain, dim, space.is_axisymmetric)
        self.prolongation = self._prolong(comm)

        forms = defaultdict[int | None, Any](int)
        for part, integral in (*self._over_cells(), *self._over_facets()):
            forms[part] += integral
            forms[None] += integral
        self._forms = forms
        self._compiled = cache(lambda part: compat.compile_form(forms[part], comm))
        self._jacobian = compat.compile_form(ufl.derivative(forms[None], self._new), comm)

    def _prolong(self, comm: Any) -> Any:
        system, dim = self._system, self._system.space.mesh.dim
        order = compat.lattice_order(dim, system.space.nodes.degree)
        nodes = system.space.nodes.cells[self._cells]
        ours = [nodes]
        if self._moves:
            ours += [system.space.size + one[nodes] for one in system.node_unknowns.T]
        # A rank may own an unknown whose cells all belong to others, so each tells what it sees.
        theirs = compat.global_unknowns(self._space, len(self._cells))[:, order]
        pairs = np.hstack(comm.allgather([theirs.ravel(), np.stack(ours, axis=2).ravel()]))
        columns = pairs[1, np.unique(pairs[0], return_index=True)[1]]
        own = columns[slice(*self._new.x.petsc_vec.getOwnershipRange())].astype(PETSc.IntType)
        csr = np.arange(len(own) + 1, dtype=PETSc.IntType), own, np.ones(len(own))
        sizes = (len(own), None), (None, sum(system.coupling.shape))
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)

    def _fields(self, function: Any) -> tuple[Any, list[Any]]:
        """Return the temperature and the displacement of a function, or of a test function."""
        return function[0], [function[i] for i in range(1, function.ufl_shape[0])]

    def _temperatures(self) -> tuple[Any, Any]:
        initial = self._expression(self._system.initial)
        return self._new[0] + initial, self._old[0] + initial

    def _measure(self, name: str, domains: list[Indices]) -> Any:
        data = [(number, one.astype(np.int32).ravel()) for number, one in enumerate(domains)]
        metadata = {"quadrature_degree": 2 * self._system.space.nodes.degree}
        return ufl.Measure(name, self._domain, subdomain_data=data, metadata=metadata)

    def _over_cells(self) -> Iterator[tuple[int, Any]]:
        system, numbers = self._system, self._system.space.materials
        cells = [np.flatnonzero(numbers[self._cells] == i) for i in range(len(system.materials))]
        dx = self._measure("dx", cells)
        for number in np.unique(numbers).tolist():
            terms = system.materials[number].laws.terms(
                system.setting, self._moves, is_hookean=True
            )
            for term in terms:
                part = STORED if term.operator == "capacity" else CONDUCTED
                integral = self._term(term) * self._on.radius * dx(number)
                yield LINEAR if term.is_linear else part, integral

    def _term(self, term: Term) -> Any:
        on, form, (after, before) = self._on, term.form, self._temperatures()
        (q, v), u = self._fields(ufl.TestFunction(self._space)), self._fields(self._new)[1]
        if term.operator == "capacity":  # Its mean over the step gives the enthalpy's change.
            nodes, weights = np.polynomial.legendre.leggauss(3)
            between = (before + (1 + x) / 2 * (after - before) for x in nodes)
            values = (self._expression(term.coefficients[0], one) for one in between)
            capacity = sum(weight / 2 * one for weight, one in zip(weights, values, strict=True))
            return form(on, self._new[0] - self._old[0], q, capacity)
        constants = [self._expression(one, after) for one in term.coefficients]
        if term.operator == "conduction":
            return self._length * form(on, after, q, *constants)
        if term.operator == "stiffness":
            return form(on, u, v, *constants)
        moved = [new - old for new, old in zip(u, self._fields(self._old)[1], strict=True)]
        entropy = self._expression(self._system.reference) * form(on, q, moved, *constants)
        return entropy - form(on, after, v, *constants)

    def _over_facets(self) -> Iterator[tuple[int, Any]]:
        system, mesh, facets = self._system, self._system.space.mesh, []
        local = np.full(len(mesh.cells), -1)
        local[self._cells] = np.arange(len(self._cells))
        for condition, *_ in system.exchangers:
            _, cells, corners = mesh.owners(mesh.groups[condition.site.name])
            # A simplex numbers each facet by the vertex that it lacks.
            pairs = np.column_stack([local[cells], sum(range(mesh.dim + 1)) - corners.sum(axis=1)])
            facets.append(pairs[pairs[:, 0] >= 0])
        ds, q = self._measure("ds", facets), ufl.TestFunction(self._space)[0]
        for number, (condition, *_) in enumerate(system.exchangers):
            given = {AMBIENT_RISE: Formula(0.0), REFERENCE_LEVEL: system.reference}
            power = self._expression(condition.loss.substitute(given), self._temperatures()[0])
            yield RADIATED, self._length * power * q * self._on.radius * ds(number)

    def restore(self, values: Values, state: Any, length: float) -> None:
        """Begin a step from this state."""
        self._expression.assign(values)
        self._length.value = length
        self._write(state, self._old)

    def evaluate(self, state: Any, out: Any, part: int | None = None) -> None:
        """Write the residual, or one part of it, if the step ends in this state."""
        out.zeroEntries()
        if part in self._forms:
            self._write(state, self._new)
            vector = dolfinx.fem.assemble_vector(self._compiled(part))
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
            self.prolongation.multTranspose(vector.petsc_vec, out)

    def jacobian(self, state: Any) -> Any:
        """Return the derivative of the whole residual, as a new matrix."""
        self._write(state, self._new)
        theirs = dolfinx.fem.petsc.assemble_matrix(self._jacobian)
        theirs.assemble()
        ours = theirs.PtAP(self.prolongation)
        theirs.destroy()
        return ours

    def distribute(self, matrix: sparse.spmatrix) -> Any:
        """Return a matrix on the temperatures as one on all unknowns, with this rank's rows."""
        whole, sizes = sparse.csr_matrix(matrix, copy=True), self.prolongation.getSizes()[1]
        whole.resize(sizes[1], sizes[1])
        own = whole[slice(*self.prolongation.getOwnershipRangeColumn())]
        csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=self.prolongation.getComm())

    def _write(self, state: Any, function: Any) -> None:
        self.prolongation.mult(state, function.x.petsc_vec)
        function.x.scatter_forward()
