"""The discrete problem on one mesh: matrices and loads that do not depend on theta.

With temperature rise T, displacement u and theta = (alpha, c, k), the equations are::

    K u - alpha C T = f
    d/dt [(rho c + alpha**2 T0 e) M T + alpha T0 C' u] + (k L + H) T = g

and the bracket, the entropy, is zero at t = 0. The constant e is zero except in plane stress.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem import compat
from fem.compat import dolfinx, ufl
from fem.specimen import AXES, Material, Specimen
from meshes import Mesh
from meshes.simplex import Floats, Indices, find_rows, lattice


@dataclass(frozen=True, eq=False)
class System:
    """The terms of the equations above. Displacements are stored node after node."""

    space: Mesh  # its points are the nodes of both fields
    material: Material
    stiffness: sparse.csr_matrix  # K
    coupling: sparse.csr_matrix  # C
    mass: sparse.csr_matrix  # M
    conduction: sparse.csr_matrix  # L
    convection: sparse.csr_matrix  # H
    thickness_coupling: float  # e
    force: Floats  # f
    heating: Floats  # g
    prescribed: Floats  # the prescribed temperatures, and zero at the other nodes
    free_temperatures: Indices
    free_displacements: Indices

    @cached_property
    def slow_rate(self) -> float:
        """About the slowest decay rate of the temperature, at unit diffusivity."""
        return float(np.ptp(self.space.points, axis=0).max()) ** -2


def assemble_system(specimen: Specimen, mesh: Mesh, degree: int) -> System:
    """Assemble with Lagrange elements of one `degree` for both fields."""
    domain = compat.create_mesh(mesh)
    scalars = compat.create_space(domain, degree)
    vectors = compat.create_space(domain, degree, vector=True)
    space = _describe_space(mesh, scalars, degree)
    lame_lambda, lame_mu, thermal_stress, thickness_coupling = _moduli(specimen)

    t, q = ufl.TrialFunction(scalars), ufl.TestFunction(scalars)
    u, v = ufl.TrialFunction(vectors), ufl.TestFunction(vectors)
    quadrature = {"quadrature_degree": 2 * degree}
    dx = ufl.Measure("dx", domain, metadata=quadrature)
    # As constants they are not compiled in, so all materials share one compiled form.
    lam, mu = (dolfinx.fem.Constant(domain, float(value)) for value in (lame_lambda, lame_mu))
    stress = lam * ufl.div(u) * ufl.Identity(mesh.dim) + 2 * mu * ufl.sym(ufl.grad(u))

    stiffness = compat.assemble(ufl.inner(stress, ufl.grad(v)) * dx)
    coupling = thermal_stress * compat.assemble(t * ufl.div(v) * dx)
    mass = compat.assemble(t * q * dx)
    conduction = compat.assemble(ufl.inner(ufl.grad(t), ufl.grad(q)) * dx)

    nodes = len(space.points)
    convection = sparse.csr_matrix((nodes, nodes))
    force, heating = np.zeros((nodes, mesh.dim)), np.zeros(nodes)
    is_fixed = np.zeros((nodes, mesh.dim), dtype=bool)
    prescribed, prescriptions = np.zeros(nodes), np.zeros(nodes)
    for boundary in specimen.boundaries:
        on_group = np.unique(space.restrict(space.groups[boundary.group]).cells)
        for axis in boundary.fixed:
            is_fixed[on_group, AXES.index(axis)] = True
        if boundary.temperature is not None:
            prescribed[on_group] += boundary.temperature
            prescriptions[on_group] += 1
        if boundary.is_loaded:
            tags = _tag_facets(mesh, domain, boundary.group)
            ds = ufl.Measure("ds", domain, subdomain_data=tags, metadata=quadrature)
            surface_mass = compat.assemble(t * q * ds(1))
            areas = surface_mass @ np.ones(nodes)
            force += np.outer(areas, boundary.traction or 0.0)
            heating += (boundary.heat_flux or 0.0) * areas
            if boundary.convection:
                convection += boundary.convection.coefficient * surface_mass
                heating += boundary.convection.coefficient * boundary.convection.ambient * areas

    order = _vector_order(scalars, vectors, nodes, mesh.dim)
    return System(
        space,
        specimen.material,
        stiffness[order][:, order],
        coupling[order],
        mass,
        conduction,
        convection,
        thickness_coupling,
        force.ravel(),
        heating,
        prescribed / prescriptions.clip(1),  # Where two groups meet, the mean.
        np.flatnonzero(prescriptions == 0),
        np.flatnonzero(~is_fixed),
    )


def _moduli(specimen: Specimen) -> tuple[float, float, float, float]:
    """Return the Lame constants, the stress per unit thermal strain, and e."""
    lam, mu = specimen.material.lame_lambda, specimen.material.lame_mu
    thermal = 3 * lam + 2 * mu
    if specimen.hypothesis != "plane_stress":
        return lam, mu, thermal, 0.0
    # The thickness strain is eliminated from the stress and from the entropy.
    relief = 2 * mu / (lam + 2 * mu)
    return relief * lam, mu, relief * thermal, thermal**2 / (lam + 2 * mu)


def _describe_space(mesh: Mesh, scalars: Any, degree: int) -> Mesh:
    """Return the mesh whose points are the nodes of the space, numbered as DOLFINx has them."""
    weights = lattice(mesh.dim, degree)
    theirs = np.rint(degree * compat.reference_nodes(mesh.dim, degree)).astype(np.int64)
    cells = compat.cell_nodes(scalars)[:, find_rows(theirs, weights)]
    points = np.empty((cells.max() + 1, mesh.dim))
    points[cells] = mesh.sample(weights / degree)
    node_of = np.empty(len(mesh.points), dtype=np.int64)
    node_of[mesh.vertices] = cells[:, : mesh.dim + 1]
    groups = {name: node_of[faces] for name, faces in mesh.groups.items()}
    return Mesh(points, cells, mesh.dim, degree, groups)


def _vector_order(scalars: Any, vectors: Any, nodes: int, dim: int) -> Indices:
    """Return the unknowns of the vector space in the order of the nodes of the scalar one."""
    blocks = np.empty(nodes, dtype=np.int64)
    blocks[compat.cell_nodes(scalars)] = compat.cell_nodes(vectors)
    return (dim * blocks[:, None] + np.arange(dim)).ravel()


def _tag_facets(mesh: Mesh, domain: Any, group: str) -> Any:
    # Mesh.faces lists the facets opposite the last vertex first.
    numbers = compat.cell_facets(domain)[:, ::-1].ravel()
    found = find_rows(mesh.faces(mesh.dim - 1), np.sort(mesh.groups[group]))
    facets = np.sort(numbers[found]).astype(np.int32)
    return dolfinx.mesh.meshtags(domain, mesh.dim - 1, facets, np.ones_like(facets))
