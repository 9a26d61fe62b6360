"""The discrete problem on one mesh, as one affine system.

With T the rise above the initial temperature, and u the displacement that goes with it::

    K u - B T = f(t)
    d/dt [C T + T0 B' u] + A T = g(t)

These hold on the rows of the unknowns that are not prescribed; what the others lack is their
reaction. The bracket, the entropy, is zero at t = 0. Each matrix is a sum of fixed ones times
formulas, and each load a sum of fixed vectors times functions of time. The initial temperature adds
a constant to T, and to u the displacement of the body that it has warmed evenly.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from fem.checks import assign_materials
from fem.conditions.condition import Condition
from fem.discrete.affine import Affine
from fem.discrete.matrices import Matrices, MovingForms
from fem.discrete.shared import SharedForms
from fem.discrete.space import CellQuadrature, Space
from fem.formulas import Formula, read
from fem.keys import AXES, TEMPERATURE
from fem.loads.schedules import Schedule
from fem.loads.sites import Site
from fem.loads.sources import Loading, Sampling
from fem.materials.law import Setting
from fem.materials.material import Material
from fem.specimen import Specimen, applied_loads, boundary_conditions, first_temperature, is_hookean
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
    geometry
        The mesh, cut open along the contacts.
    free, movable : (any,)
        The temperatures and the displacements that are not prescribed.
    spread : (nodes * dim, displacements)
        Gives each node's displacement, node after node. The sides of a contact share theirs.
    materials
        Those that `space` has the numbers of.
    exchangers
        Each condition with a nonlinear loss of heat, its rule, and its place among all their
        points. C and A leave these out, and any term that depends on T. K and B are those of the
        elastic body at its first temperature.
    convection, contacts
        The parts of A that come from convection, and from contact resistances.
    """

    specimen: Specimen
    geometry: Mesh
    space: Space
    capacity: Affine  # C
    conduction: Affine  # A
    stiffness: Affine  # K
    coupling: Affine  # B
    reference: Formula  # T0
    initial: Formula
    loadings: tuple[Loading, ...]
    free: Indices
    movable: Indices
    spread: sparse.csr_matrix
    exchangers: tuple[tuple[Condition, CellQuadrature, slice], ...]
    convection: Affine
    contacts: Affine
    materials: Sequence[Material]
    setting: Setting

    @property
    def load_sizes(self) -> dict[str, int]:
        """The length of the vectors of each kind of load."""
        displacements, nodes = self.coupling.shape
        return {
            "temperature": nodes,
            "heat": nodes,
            "displacement": displacements,
            "force": displacements,
            "ambient": sum(len(rule.points) for _, rule, _ in self.exchangers),
        }

    @property
    def unknowns(self) -> Indices:
        """What is not prescribed, in a state of all temperatures and then all displacements."""
        return np.append(self.free, self.space.size + self.movable)

    @property
    def node_unknowns(self) -> Indices:
        """The number of each node's displacement along each axis: (nodes, dim)."""
        return self.spread.indices.reshape(-1, self.setting.dim)

    @property
    def operators(self) -> tuple[Affine, ...]:
        """C, A, K and B."""
        return self.capacity, self.conduction, self.stiffness, self.coupling

    def by_material(self) -> Iterator[tuple[Material, Indices]]:
        """Yield each material that has cells, with those."""
        for number in np.unique(self.space.materials).tolist():
            yield self.materials[number], np.flatnonzero(self.space.materials == number)


def assemble_system(
    specimen: Specimen, mesh: Mesh, degree: int, forms: MovingForms | SharedForms | None = None
) -> System:
    """Assemble with Lagrange elements of one `degree` for both fields."""
    contacts = [mesh.groups[interface.group] for interface in specimen.interfaces]
    cracked = crack(mesh, np.concatenate([np.empty((0, mesh.dim), np.int64), *contacts]))
    materials, numbers = assign_materials(specimen, mesh)
    matrices = Matrices(cracked, degree, specimen.is_axisymmetric, numbers, forms)
    space = Space(mesh, matrices.nodes, numbers, specimen.is_axisymmetric)
    spread, setting = _spread(specimen, space), Setting(mesh.dim, specimen.hypothesis)
    nodes, displacements = space.size, spread.shape[1]

    terms = defaultdict[str, list[tuple[Formula, Any]]](list)
    for (operator, form, rest), table in tabulate(specimen, materials, setting).items():
        matrix = matrices.assemble(operator, form, table)
        if specimen.interfaces and operator in ("stiffness", "coupling"):
            matrix = spread.T @ (matrix @ spread if operator == "stiffness" else matrix)
        terms[operator].append((rest, matrix))

    prescribed = _Prescribed(specimen, space, spread)
    exchangers = tuple(_exchangers(specimen, space))
    convection, joints = list(_convection(specimen, space)), list(_contacts(specimen, space))
    return System(
        specimen=specimen,
        geometry=cracked,
        space=space,
        capacity=Affine.of((nodes, nodes), terms["capacity"]),
        conduction=Affine.of((nodes, nodes), [*terms["conduction"], *convection, *joints]),
        stiffness=Affine.of((displacements, displacements), terms["stiffness"]),
        coupling=Affine.of((displacements, nodes), terms["coupling"]),
        reference=read(materials[0].reference_temperature or 1.0),
        initial=read(specimen.initial_temperature),
        loadings=(*_loadings(specimen, space, prescribed, spread), *_ambients(exchangers)),
        free=np.flatnonzero((prescribed.temperatures == 0) & specimen.conducts),
        movable=np.flatnonzero(prescribed.displacements == 0),
        spread=spread,
        exchangers=exchangers,
        convection=Affine.of((nodes, nodes), convection),
        contacts=Affine.of((nodes, nodes), joints),
        materials=materials,
        setting=setting,
    )


def tabulate(
    specimen: Specimen, materials: Sequence[Material], setting: Setting
) -> dict[tuple[str, Any, Formula], Floats]:
    """Return the constant factors of the laws' terms, by operator, form and formula.

    Each table has a row for each coefficient of the form, and a column for each material.
    """
    tables: dict[tuple[str, Any, Formula], Floats] = {}
    at_first = {TEMPERATURE: first_temperature(specimen)}
    for number, material in enumerate(materials):
        for term in material.laws.terms(setting, specimen.deforms, is_hookean(specimen)):
            operator, form, coefficients = term
            if operator in ("stiffness", "coupling"):
                coefficients = [one.substitute(at_first) for one in coefficients]
            elif not term.is_linear:
                continue
            for place, coefficient in enumerate(coefficients):
                rest, factor = coefficient.separate(coefficient.names)
                if factor:
                    empty = np.zeros((len(coefficients), len(materials)))
                    tables.setdefault((operator, form, rest), empty)[place, number] += factor({})
    return tables


def _convection(specimen: Specimen, space: Space) -> Iterator[tuple[Formula, Any]]:
    """Yield the terms of A from convection, h T q."""
    for condition in boundary_conditions(specimen):
        if condition.film:
            rule = space.over_facets(condition.site.name)
            yield condition.film, rule.operator @ rule.values


def _contacts(specimen: Specimen, space: Space) -> Iterator[tuple[Formula, Any]]:
    """Yield the terms of A from contact, [T] [q] / R."""
    for interface in specimen.interfaces:
        rule = space.over_facets(interface.group)
        jumps = rule.values[rule.sides > 0] - rule.values[rule.sides < 0]
        areas = sparse.diags(2 * rule.weights[rule.sides > 0])
        yield 1 / read(interface.resistance), jumps.T @ areas @ jumps


def _spread(specimen: Specimen, space: Space) -> sparse.csr_matrix:
    """Return the map from the displacements to those of the nodes: contacts are bonded."""
    mesh, nodes, dim = space.mesh, space.nodes, space.mesh.dim
    if not specimen.deforms:
        return sparse.csr_matrix((space.size * dim, 0))
    bonded = np.arange(space.size)
    if specimen.interfaces:
        names = name_nodes(mesh.vertices, nodes.lattice, dim + 1)
        first, numbers = number_rows(names)
        bonded[nodes.cells.ravel()] = nodes.cells.ravel()[first][numbers]
        bonded = np.unique(bonded, return_inverse=True)[1]  # Neighbours stay near in number.
    everything = sparse.identity(dim * (bonded.max() + 1), format="csr")
    return everything[(dim * bonded[:, None] + np.arange(dim)).ravel()]


class _Prescribed:
    """How many groups prescribe each temperature and each displacement. It gets their mean."""

    def __init__(self, specimen: Specimen, space: Space, spread: sparse.csr_matrix) -> None:
        self._space, self._spread, dim = space, spread, space.mesh.dim
        self.temperatures, self.displacements = np.zeros(space.size), np.zeros(spread.shape[1])
        for boundary in specimen.boundaries:
            for name in boundary.holds if specimen.deforms else boundary.holds & {TEMPERATURE}:
                axis = AXES.index(name) if name in AXES else None
                self._counts(axis)[self._places(space.nodes_on(boundary.group), axis)] += 1
        if specimen.is_axisymmetric and specimen.deforms:
            on_axis = np.abs(space.nodes.points[:, 0]) < 1e-12 * space.mesh.size
            self.displacements[spread.indices[::dim][on_axis]] = np.inf

    def sample(self, site: Site, axis: int | None, _: Formula | None) -> Sampling:
        """Sample just inside each facet, so that a node on a jump gets the mean of its sides."""
        space, counts = self._space, self._counts(axis)
        nodes, rule = space.nodes_by_facet(site.name), space.over_facets(site.name)
        points = space.nodes.points[nodes]
        points += _INSIDE * (points.mean(axis=1, keepdims=True) - points)
        nodes = nodes.ravel()
        places = self._places(nodes, axis)
        shares = 1 / np.bincount(places)[places] / counts[places]
        operator = shares, (places, np.arange(len(nodes)))
        totals = (rule.weights @ rule.values)[nodes] / np.bincount(nodes)[nodes]
        return Sampling(
            points.reshape(len(nodes), -1),
            sparse.csr_matrix(operator, (len(counts), len(nodes))),
            totals[:, None],
        )

    def _counts(self, axis: int | None) -> Floats:
        return self.temperatures if axis is None else self.displacements

    def _places(self, nodes: Indices, axis: int | None) -> Indices:
        return nodes if axis is None else self._spread.indices[self._space.mesh.dim * nodes + axis]


def _loadings(
    specimen: Specimen, space: Space, prescribed: _Prescribed, spread: sparse.csr_matrix
) -> Iterator[Loading]:
    samplers: dict[str, Any] = {
        "temperature": prescribed.sample,
        "displacement": prescribed.sample,
        "heat": partial(_heat, space),
        "force": partial(_force, space, spread),
    }
    for load in (one for one in applied_loads(specimen) if one.factor and one.kind in samplers):
        sample = partial(samplers[load.kind], load.site, load.axis)
        if load.is_total:
            measure = load.site.part(space.mesh).measure(space.is_axisymmetric)
            sample = partial(_per_measure, sample, measure)
        yield Loading(load.kind, load.key, load.schedule, sample, load, load.factor)

    # Seen from the initial temperature, whatever is prescribed outside is that much lower.
    offset = Schedule(-1.0 * read(specimen.initial_temperature))
    for one in boundary_conditions(specimen):
        is_held = TEMPERATURE in one.holds
        kind, factor = ("temperature", Formula(1.0)) if is_held else ("heat", one.film)
        if offset and factor:
            sample = partial(samplers[kind], one.site, None)
            yield Loading(kind, "initial_temperature", offset, sample, None, factor)


def _heat(space: Space, site: Site, _: None, shape: Formula | None) -> Sampling:
    rule = space.following(site, shape)
    return Sampling(rule.points, operator := rule.operator, np.asarray(operator.sum(axis=0)).T)


def _force(
    space: Space, spread: sparse.csr_matrix, site: Site, axis: int | None, shape: Formula | None
) -> Sampling:
    """Sample a traction along `axis`, or with None, a pressure."""
    rule, dim = space.following(site, shape), space.mesh.dim
    along = -rule.normals if axis is None else 0 * rule.normals + np.eye(dim)[axis]
    parts = (spread[i::dim].T @ rule.operator @ sparse.diags(along[:, i]) for i in range(dim))
    return Sampling(rule.points, sum(parts), rule.weights[:, None] * np.insert(along, 0, 1, axis=1))


def _per_measure(sample: Any, measure: float, shape: Formula | None) -> Sampling:
    points, operator, totals = sample(shape)
    return Sampling(points, operator / measure, totals / measure)


def _exchangers(
    specimen: Specimen, space: Space
) -> Iterator[tuple[Condition, CellQuadrature, slice]]:
    start = 0
    for condition in boundary_conditions(specimen):
        if condition.loss:
            rule = space.over_facets(condition.site.name)
            yield condition, rule, slice(start, start := start + len(rule.points))


def _ambients(exchangers: Sequence[tuple[Condition, CellQuadrature, slice]]) -> Iterator[Loading]:
    """Yield the surroundings of each point with a nonlinear loss."""
    count = sum(len(rule.points) for _, rule, _ in exchangers)
    for condition, rule, own in exchangers:
        for load in (one for one in condition.loads() if one.schedule):
            places = sparse.eye(count, len(rule.points), -own.start)
            sample = partial(_same, Sampling(rule.points, places, rule.weights[:, None]))
            yield Loading(load.kind, load.key, load.schedule, sample, load)


def _same(sampling: Sampling, _: Formula | None) -> Sampling:
    return sampling
