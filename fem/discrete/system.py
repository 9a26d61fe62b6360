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
from functools import partial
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
from fem.loads.sites import Applied, Site
from fem.loads.sources import Loading, Sampling
from fem.rules import AXES
from fem.specimen import Specimen
from meshes import Mesh
from meshes.cutting import crack
from meshes.simplex import Floats, Indices, name_nodes, number_rows

#: A prescribed temperature is sampled this share of the way from a node to its facet's middle.
_INSIDE = 1e-7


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
    cooling : (1, nodes)
        The heat that convection takes from the whole body, of what A holds.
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
    cooling: Affine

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
    ambients, radiating = _ambients(specimen, space)
    films = list(_films(specimen, space))
    return System(
        space,
        Affine.of((nodes, nodes), terms("capacity", zip(capacities))),
        Affine.of((nodes, nodes), [*conduction, *films, *_contacts(specimen, space)]),
        Affine.of((displacements, displacements), stiffness),
        Affine.of((displacements, nodes), coupling),
        reference,
        read(specimen.initial_temperature),
        (*_loadings(specimen, space, holders, spread), *ambients),
        np.flatnonzero(holders == 0),
        spread,
        tuple(nonlinear_terms(specimen, space, materials)),
        radiating,
        Affine.of((1, nodes), [(film, matrix.sum(axis=0)) for film, matrix in films]),
    )


def _films(specimen: Specimen, space: Space) -> Iterator[tuple[Formula, Any]]:
    """Yield the terms of A from convection, h T q."""
    for boundary in specimen.boundaries:
        if boundary.convection:
            rule = space.over_facets(boundary.group)
            yield read(boundary.convection.coefficient), rule.operator @ rule.values


def _contacts(specimen: Specimen, space: Space) -> Iterator[tuple[Formula, Any]]:
    """Yield the terms of A from contact, [T] [q] / R."""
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
    offset, one = Schedule(-1.0 * read(specimen.initial_temperature)), Formula(1.0)
    for boundary in specimen.boundaries:
        site = Site(boundary.group)
        heat, held = partial(_heat, space, site), partial(_held, space, site, holders)
        given = [("heat", "heat_flux", schedule(boundary.heat_flux), heat, one)]
        if boundary.temperature is not None:
            loads = schedule(boundary.temperature), offset
            given = [("temperature", "temperature", load, held, one) for load in loads]
        if convection := boundary.convection:
            loads, factor = (schedule(convection.ambient), offset), read(convection.coefficient)
            given += [("heat", "ambient", load, heat, factor) for load in loads]
        for axis, force in [(None, boundary.pressure), *enumerate(boundary.traction or ())]:
            key, sample = (
                "pressure" if axis is None else "traction",
                partial(_force, space, site, spread, axis),
            )
            given.append(("force", key, schedule(force), sample, one))
        for kind, key, load, sample, factor in given:
            if load and factor:
                applied = None if load is offset else Applied(key, load, site)
                yield Loading(kind, key, load, sample, applied, factor)
    for source in (load for load in specimen.applied if load.site.is_region):
        yield Loading(
            "heat", source.key, source.schedule, partial(_heat, space, source.site), source
        )


def _heat(space: Space, site: Site, shape: Formula | None) -> Sampling:
    rule = space.following(site, shape)
    return Sampling(rule.points, operator := rule.operator, np.asarray(operator.sum(axis=0)).T)


def _held(space: Space, site: Site, holders: Indices, _: Formula | None) -> Sampling:
    """Sample just inside each facet, so that a node on a jump gets the mean of its two sides."""
    nodes, rule = space.nodes_by_facet(site.name), space.over_facets(site.name)
    points = space.nodes.points[nodes]
    points += _INSIDE * (points.mean(axis=1, keepdims=True) - points)
    nodes = nodes.ravel()
    shares = 1 / np.bincount(nodes)[nodes]
    places, size = (nodes, np.arange(len(nodes))), (space.size, len(nodes))
    totals = (shares * (rule.weights @ rule.values)[nodes])[:, None]
    return Sampling(
        points.reshape(len(nodes), -1),
        sparse.csr_matrix((shares / holders[nodes], places), size),
        totals,
    )


def _force(
    space: Space, site: Site, spread: sparse.csr_matrix, axis: int | None, shape: Formula | None
) -> Sampling:
    """Sample a traction along `axis`, or with None, a pressure."""
    rule, dim = space.following(site, shape), space.mesh.dim
    along = -rule.normals if axis is None else 0 * rule.normals + np.eye(dim)[axis]
    parts = (spread[i::dim].T @ rule.operator @ sparse.diags(along[:, i]) for i in range(dim))
    return Sampling(rule.points, sum(parts), rule.weights[:, None] * np.insert(along, 0, 1, axis=1))


def _ambients(specimen: Specimen, space: Space) -> tuple[list[Loading], int]:
    """Return what each radiating point sees, and the number of those points."""
    radiant, loadings = list(radiators(specimen, space)), []
    count = sum(len(rule.points) for _, rule, _ in radiant)
    sites = (Site(one.group) for one in specimen.boundaries if one.radiation)
    for site, (radiation, rule, own) in zip(sites, radiant, strict=True):
        if load := schedule(radiation.ambient):
            places = sparse.eye(count, len(rule.points), -own.start)
            sample = partial(_same, Sampling(rule.points, places, rule.weights[:, None]))
            loadings.append(
                Loading("ambient", "ambient", load, sample, Applied("ambient", load, site))
            )
    return loadings, count


def _same(sampling: Sampling, _: Formula | None) -> Sampling:
    return sampling
