"""The discrete problem on one mesh, as one affine system.

With T the rise above the initial temperature, and u the displacement that goes with it::

    K u - B T = f(t)
    d/dt [C T + T0 B' u] + A T = g(t)

The bracket, the entropy, is zero at t = 0. Each matrix is a sum of fixed ones times formulas,
and each load a sum of fixed vectors times functions of time. The initial temperature adds a
constant to T, and to u the displacement of the body that it has warmed evenly.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem.conditions import assign_materials
from fem.discrete.affine import Affine
from fem.discrete.matrices import Matrices
from fem.discrete.nonlinear import Part, nonlinear_terms, radiators
from fem.discrete.space import Space
from fem.formulas import Formula, read
from fem.loads.schedules import Schedule, schedule
from fem.loads.sources import Factors, Loading
from fem.rules import AXES
from fem.specimen import Boundary, Specimen
from meshes import Mesh
from meshes.cutting import crack
from meshes.simplex import Floats, Indices, name_nodes, number_rows


@dataclass(frozen=True, eq=False)
class System:
    """The terms of the equations above.

    Attributes
    ----------
    free : (any,)
        The nodes whose temperature is not prescribed.
    spread : (nodes * dim, displacements)
        Gives each node's displacement, node after node, from the unknown ones.
    nonlinear, radiating
        The terms that C and A leave out, and the number of points that radiate.
    """

    space: Space
    capacity: Affine  # C
    conduction: Affine  # A
    stiffness: Affine  # K
    coupling: Affine  # B
    reference: Formula  # T0
    initial: Formula
    loadings: tuple[Loading, ...]
    free: Indices
    spread: sparse.csr_matrix
    nonlinear: tuple[Part, ...]
    radiating: int

    @property
    def load_sizes(self) -> dict[str, int]:
        """The length of the vectors of each kind of load."""
        displacements, nodes = self.coupling.shape
        return {
            "temperature": nodes,
            "heat": nodes,
            "force": displacements,
            "ambient": self.radiating,
        }

    @property
    def operators(self) -> tuple[Affine, ...]:
        """C, A, K and B."""
        return self.capacity, self.conduction, self.stiffness, self.coupling


def assemble_system(specimen: Specimen, mesh: Mesh, degree: int) -> System:
    """Assemble with Lagrange elements of one `degree` for both fields."""
    contacts = [mesh.groups[interface.group] for interface in specimen.interfaces]
    cracked = crack(mesh, np.concatenate([np.empty((0, mesh.dim), np.int64), *contacts]))
    materials, numbers = assign_materials(specimen, mesh)
    matrices = Matrices(cracked, degree, specimen.is_axisymmetric, numbers)
    space = Space(mesh, matrices.nodes, numbers, specimen.is_axisymmetric)
    spread = _spread(specimen, space)
    nodes, displacements = space.size, spread.shape[1]

    def terms(form: str, by_material: Iterable[Sequence[Formula]]) -> Iterator[tuple[Formula, Any]]:
        """Yield the form's matrix once for each distinct formula among its coefficients."""
        tables: dict[Formula, Floats] = {}
        for number, coefficients in enumerate(by_material):
            for place, coefficient in enumerate(coefficients):
                rest, factor = coefficient.separate(coefficient.names)
                if factor:
                    table = tables.setdefault(rest, np.zeros((len(coefficients), len(materials))))
                    table[place, number] = factor({})
        return ((rest, matrices.assemble(form, table)) for rest, table in tables.items())

    reference = read(materials[0].reference_temperature or 1.0)
    # A material that depends on the temperature has no part in C and A.
    capacities = [material.capacity * material.is_linear for material in materials]
    conductivities = [
        [k * one.is_linear for k in one.conductivities(mesh.dim)] for one in materials
    ]
    stiffness, coupling = [], []
    if specimen.deforms:
        moduli = [material.moduli(specimen.hypothesis == "plane_stress") for material in materials]
        capacities = [
            c + reference * m.thickness_entropy for c, m in zip(capacities, moduli, strict=True)
        ]
        lame = [(one.lame_lambda, one.lame_mu) for one in moduli]
        stiffness = [(f, spread.T @ matrix @ spread) for f, matrix in terms("stiffness", lame)]
        stresses = [(one.thermal_stress,) for one in moduli]
        coupling = [(f, spread.T @ matrix) for f, matrix in terms("coupling", stresses)]
    conduction = terms("conduction", conductivities)

    # Where groups with prescribed temperatures meet, a node gets their mean.
    held = [one.group for one in specimen.boundaries if one.temperature is not None]
    holders = np.bincount(np.concatenate([[nodes], *map(space.nodes_on, held)]))[:nodes]
    radiant = list(radiators(specimen, space))
    radiating = sum(len(rule.points) for _, rule, _ in radiant)
    ambients = (
        Loading(
            "ambient",
            "ambient",
            load,
            rule.points,
            sparse.eye(radiating, len(rule.points), -own.start),
        )
        for radiation, rule, own in radiant
        if (load := schedule(radiation.ambient))
    )
    return System(
        space,
        Affine.of((nodes, nodes), terms("capacity", zip(capacities))),
        Affine.of((nodes, nodes), [*conduction, *_exchanges(specimen, space)]),
        Affine.of((displacements, displacements), stiffness),
        Affine.of((displacements, nodes), coupling),
        reference,
        read(specimen.initial_temperature),
        (*_loadings(specimen, space, holders, spread), *ambients),
        np.flatnonzero(holders == 0),
        spread,
        tuple(nonlinear_terms(specimen, space, materials)),
        radiating,
    )


def _exchanges(specimen: Specimen, space: Space) -> Iterator[tuple[Formula, Any]]:
    """Yield the terms of A from convection, h T q, and from contact, [T] [q] / R."""
    for boundary in specimen.boundaries:
        if boundary.convection:
            rule = space.over_facets(boundary.group)
            yield read(boundary.convection.coefficient), rule.operator @ rule.values
    for interface in specimen.interfaces:
        rule = space.over_facets(interface.group)
        jumps = rule.values[rule.sides > 0] - rule.values[rule.sides < 0]
        areas = sparse.diags(2 * rule.weights[rule.sides > 0])
        yield 1 / read(interface.resistance), jumps.T @ areas @ jumps


def _spread(specimen: Specimen, space: Space) -> sparse.csr_matrix:
    """Return the map from the unknown displacements: contacts are bonded, supports are held."""
    mesh, nodes, dim = space.mesh, space.nodes, space.mesh.dim
    if not specimen.deforms:
        return sparse.csr_matrix((space.size * dim, 0))
    bonded = np.arange(space.size)
    if specimen.interfaces:
        names = name_nodes(mesh.vertices, nodes.lattice, dim + 1)
        bonded[nodes.cells.ravel()] = number_rows(names)[1]
    is_free = np.ones((bonded.max() + 1, dim), dtype=bool)
    for boundary in specimen.boundaries:
        for axis in boundary.fixed:
            is_free[bonded[space.nodes_on(boundary.group)], AXES.index(axis)] = False
    if specimen.is_axisymmetric:
        is_free[bonded[np.abs(nodes.points[:, 0]) < 1e-12 * mesh.size], 0] = False
    everything = sparse.identity(is_free.size, format="csr")
    return everything[(dim * bonded[:, None] + np.arange(dim)).ravel()][:, is_free.ravel()]


def _loadings(
    specimen: Specimen, space: Space, holders: Indices, spread: sparse.csr_matrix
) -> Iterator[Loading]:
    # Seen from the initial temperature, whatever is prescribed outside is that much lower.
    offset = Schedule(-1.0 * read(specimen.initial_temperature))
    for boundary in specimen.boundaries:
        if boundary.temperature is not None:
            nodes = space.nodes_on(boundary.group)
            places = nodes, np.arange(len(nodes))
            shares = sparse.csr_matrix((1 / holders[nodes], places), (space.size, len(nodes)))
            for load in filter(None, (schedule(boundary.temperature), offset)):
                yield Loading("temperature", "temperature", load, space.nodes.points[nodes], shares)
        heat = [("heat_flux", schedule(boundary.heat_flux), Formula(1.0))]
        if convection := boundary.convection:
            ambients = schedule(convection.ambient), offset
            heat += [("ambient", load, read(convection.coefficient)) for load in ambients]
        for key, load, factor in heat:
            if load and factor:
                rule = space.over_facets(boundary.group, _varies(load))
                yield Loading("heat", key, load, rule.points, rule.operator, factor)
        yield from _forces(boundary, space, spread)
    for region in specimen.regions:
        if load := schedule(region.heat_source):
            rule = space.over_cells(space.mesh.regions[region.group], _varies(load))
            yield Loading("heat", "heat_source", load, rule.points, rule.operator)


def _forces(boundary: Boundary, space: Space, spread: sparse.csr_matrix) -> Iterator[Loading]:
    dim = space.mesh.dim
    for axis, given in [(None, boundary.pressure), *enumerate(boundary.traction or ())]:
        if load := schedule(given):
            rule = space.over_facets(boundary.group, _varies(load))
            along = -rule.normals if axis is None else 0 * rule.normals + np.eye(dim)[axis]
            parts = (
                spread[i::dim].T @ rule.operator @ sparse.diags(along[:, i]) for i in range(dim)
            )
            key = "pressure" if axis is None else "traction"
            yield Loading("force", key, load, rule.points, sum(parts))


def _varies(load: Schedule) -> bool:
    return bool(Factors.of(load).shape.names)
