"""Sensors as linear functions of the solution."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem.box import ParameterBox
from fem.discrete.points import MaterialPoints
from fem.discrete.space import CellQuadrature
from fem.discrete.system import System
from fem.formulas import Formula, Values
from fem.materials.tensors import ONE, Matrix, components
from fem.sensors import KINDS
from fem.sensors.kind import Operand
from fem.sensors.sensor import Sensor, point_terms
from fem.specimen import breadth, is_hookean
from fem.stack import quadrature
from meshes.simplex import Floats, Indices, basis, lattice

#: The fields of a solution, as in `fem.backends.stepping.Fields`.
TEMPERATURES, DISPLACEMENTS, FORCES, STRESSES = range(4)

_OF_TEMPERATURE = (Operand.TEMPERATURE, Operand.TEMPERATURE_GRADIENT)
_GRADIENTS = (Operand.TEMPERATURE_GRADIENT, Operand.DISPLACEMENT_GRADIENT)

#: A mean is taken over this many cells at a time.
_BATCH = 2048


class Probe(NamedTuple):
    """A weighted sum of some entries of a field. A sensor reads the sum of its probes.

    Attributes
    ----------
    weights : (rows or 1, terms, entries)
    factors : (rows or 1, terms)
    """

    field: int
    entries: Indices
    weights: Floats
    factors: Floats

    def read(self, fields: Floats) -> Floats:
        """Read each row of `fields`: (fields, unknowns) -> (rows or 1, fields)."""
        return (self.factors[..., None] * (self.weights @ fields[:, self.entries].T)).sum(axis=1)

    def read_each(self, fields: Floats) -> Floats:
        """Read each row of `fields` with its own row of weights."""
        terms = np.multiply(self.weights, fields[:, None, self.entries], order="C").sum(axis=2)
        return (self.factors * terms).sum(axis=1)

    def only(self, rows: Indices) -> Probe:
        """Return that of some rows."""
        return Probe(*self[:2], *(one[rows] if len(one) > 1 else one for one in self[2:]))


class _Share(NamedTuple):
    """What one material adds to an operand: `scale` times `weights`, (..., components, entries)."""

    field: int
    material: int
    entries: Indices
    weights: Floats
    scale: Formula = ONE


class Probes:
    """Places sensors on one finite element space.

    The strain of a finite element solution jumps between cells. So on the cells around each
    vertex it is fitted by one polynomial, with the vertex's hat function as the weight, and the
    hat functions blend the fits. The result is continuous within a material and more accurate
    than the raw strain, on the boundary too.
    The method is a form of the patch recovery of Zienkiewicz and Zhu (1992).

    Likewise a reading has kinks in the position where the true one has none, and they would
    defeat an interpolant in the parameters. So a sensor whose place is uncertain reads a
    polynomial of degree `smoothing`, fitted over where it may be.
    """

    def __init__(self, system: System, smoothing: int) -> None:
        self._system, self._space = system, (space := system.space)
        self._smoothing, self._dim, degree = smoothing, space.mesh.dim, space.nodes.degree
        owners = np.repeat(np.arange(len(space.mesh.cells)), self._dim + 1)
        self._cells_at = sparse.csr_matrix((owners + 1, (space.mesh.vertices.ravel(), owners)))
        self._powers = lattice(self._dim, degree)[:, 1:]
        self._where, self._weights = quadrature(self._dim, 2 * degree + 1)
        self._reads = lru_cache(maxsize=None)(self._operands)
        self._at = lru_cache(maxsize=2048)(self._at_point)
        self._fixed = lru_cache(maxsize=2048)(lambda sensor: self._place(sensor, {}, 1, None))
        self._over = lru_cache(maxsize=64)(self._over_group)
        self._around = lru_cache(maxsize=64)(self._around_place)
        self._fit = lru_cache(maxsize=256)(self._fit_around)

    def _operands(self, kind: str, material: int) -> Mapping[Operand, Matrix | None]:
        system = self._system
        own = system.materials[material]
        return KINDS[kind].reads(own, system.setting, is_hookean(system.specimen))

    def place(
        self, sensor: Sensor, values: Values, count: int, box: ParameterBox | None
    ) -> list[Probe]:
        """Return the probes for `count` rows of `values`, which lie in `box` if one is given."""
        reads = self._reads(sensor.kind, 0)
        is_plain = Operand.REACTION not in reads and not any(reads.values())
        if is_plain and not (sensor.location_names or sensor.direction_names):
            return self._fixed(sensor)
        return self._place(sensor, values, count, box)

    def _place(
        self, whole: Sensor, values: Values, count: int, box: ParameterBox | None
    ) -> list[Probe]:
        probes = []
        for weight, sensor in point_terms(whole):
            direction = sensor.components(self._dim, values)
            for operand in self._reads(sensor.kind, 0):
                for share in self._shares(sensor, operand, not direction.size, values, count, box):
                    factors, weights = direction, share.weights[(None,) * (3 - share.weights.ndim)]
                    if matrix := self._reads(sensor.kind, share.material)[operand]:
                        table = _evaluate(matrix, values)
                        # The shares of an inward flux hold the normal's components themselves.
                        factors = table.reshape(len(table), -1)
                        if direction.size:
                            factors = (direction[..., None] * table).sum(axis=1)
                    factors = factors * np.reshape((weight * share.scale)(values), (-1, 1))
                    probes.append(Probe(share.field, share.entries, weights, factors))
        return probes

    def _shares(
        self,
        sensor: Sensor,
        operand: Operand,
        is_inward: bool,
        values: Values,
        count: int,
        box: ParameterBox | None,
    ) -> list[_Share]:
        location = sensor.location
        if sensor.over is not None:
            return self._over(operand, sensor.over, is_inward)
        if not sensor.location_names:
            return [self._at(operand, tuple(one({}) for one in location))[0]]
        points = np.column_stack([np.broadcast_to(one(values), count) for one in location])
        if fit := box and self._around(operand, location, box.only(sensor.location_names)):
            share, middle, reach = fit
            polynomials = self._polynomials(points, middle, reach)
            return [share._replace(weights=np.tensordot(polynomials, share.weights, 1))]
        shares = [self._at(operand, tuple(point))[0] for point in points]
        return [_stack(shares, material) for material in sorted({one.material for one in shares})]

    def _at_point(self, operand: Operand, point: tuple[float, ...]) -> tuple[_Share, float]:
        """Return an operand, and the distance to the body."""
        space = self._space
        cell, where, position = space.mesh.locate(np.array(point), space.materials)
        gap = float(np.linalg.norm(position - point))
        if operand is Operand.STRESS:
            return self._recover_stress(cell, where, position), gap
        nodes, values = space.nodes.cells[cell], basis(space.nodes.degree, where)
        gradients = np.zeros((len(nodes), self._dim))
        if operand in _GRADIENTS:
            others, fitted = self._recover_gradient(cell, where, position)
            nodes, values = np.append(nodes, others), np.append(values, np.zeros(len(others)))
            gradients = np.vstack([gradients, fitted])
        radius = position[0] if space.is_axisymmetric else np.inf
        hoop = values / radius if radius > 1e-6 * space.mesh.size else gradients[:, 0]
        hoop = hoop * space.is_axisymmetric
        share = self._combine(operand, int(space.materials[cell]), nodes, values, gradients, hoop)
        return share, gap

    def _over_group(self, operand: Operand, group: str, is_inward: bool) -> list[_Share]:
        """Return an operand's mean; or those of its products with the inward normal's entries."""
        space, total = self._space, 0.0
        if operand is Operand.REACTION:
            return list(self._reactions(group))
        if group in space.mesh.groups:
            rules: Iterable[CellQuadrature] = [space.over_facets(group)]
        else:
            cells = space.mesh.regions[group]
            rules = map(space.over_cells, np.array_split(cells, 1 + len(cells) // _BATCH))
        shares = []
        for rule in rules:
            total += rule.weights.sum()
            for material in np.unique(space.materials[rule.cells]).tolist():
                inward = -rule.normals.T if is_inward else [1.0]
                parts = [self._integral(operand, rule, material, factor) for factor in inward]
                shares.append(parts[0]._replace(weights=np.vstack([one.weights for one in parts])))
        return [share._replace(weights=share.weights / total) for share in shares]

    def _integral(
        self, operand: Operand, rule: CellQuadrature, material: int, factor: Floats
    ) -> _Share:
        space, own = self._space, self._space.materials[rule.cells] == material
        cells, where = rule.cells[own], rule.where[own]
        weights, radii = (
            x.reshape(len(own), -1)[own] for x in (factor * rule.weights, rule.points[:, 0])
        )
        if operand is Operand.STRESS:
            shares = np.einsum("cq,cqp->cp", weights, MaterialPoints(space).shares(where))
            return self._of_stress(material, cells, shares)
        values = basis(space.nodes.degree, where)
        hoop = weights / radii if space.is_axisymmetric else 0 * weights
        sums = [np.einsum("cq,cqn->cn", one, values).ravel() for one in (weights, hoop)]
        gradients = np.einsum("cq,cqdn->cnd", weights, space.gradients(cells, where))
        nodes = space.nodes.cells[cells].ravel()
        return self._combine(
            operand, material, nodes, sums[0], gradients.reshape(len(nodes), -1), sums[1]
        )

    def _reactions(self, group: str) -> Iterator[_Share]:
        """Yield the terms of K u - B T - f, summed over a group's nodes along each axis."""
        system, nodes = self._system, self._space.nodes_on(group)
        along = (system.spread[self._dim * nodes + axis].sum(axis=0) for axis in range(self._dim))
        sums = sparse.csr_matrix(np.vstack(list(along)) > 0, dtype=float)
        terms = [(FORCES, 0 - ONE, sums)]
        for field, sign, operator in (
            (DISPLACEMENTS, 1, system.stiffness),
            (TEMPERATURES, -1, system.coupling),
        ):
            pairs = zip(operator.coefficients, operator.matrices, strict=True)
            terms += [(field, sign * weight, (sums @ matrix).tocsr()) for weight, matrix in pairs]
        for field, scale, matrix in terms:
            entries = np.unique(matrix.indices)
            weights = matrix[:, entries].toarray()
            yield _Share(field, 0, entries, weights, scale * breadth(system.specimen))

    def _combine(
        self,
        operand: Operand,
        material: int,
        nodes: Indices,
        values: Floats,
        gradients: Floats,
        hoop: Floats,
    ) -> _Share:
        """Return an operand from each node's share in a field's value and gradient."""
        if operand in _OF_TEMPERATURE:
            weights = gradients.T if operand in _GRADIENTS else values[None]
            return _Share(TEMPERATURES, material, *_gather(nodes, weights))
        axes, unknowns = np.eye(self._dim), self._system.node_unknowns
        if operand in _GRADIENTS:
            planar = np.einsum("ik,nj->ijnk", axes, gradients).reshape(-1, *gradients.shape)
            weights = np.vstack([planar, [np.outer(hoop, axes[0])]])
        else:
            weights = axes[:, None] * values[:, None]
        if not len(unknowns):  # Nothing displaces the body.
            return _Share(DISPLACEMENTS, material, unknowns.ravel(), np.zeros((len(weights), 0)))
        entries = unknowns[nodes].ravel()
        return _Share(DISPLACEMENTS, material, *_gather(entries, weights.reshape(len(weights), -1)))

    def _around_place(
        self, operand: Operand, location: tuple, box: ParameterBox
    ) -> tuple[_Share, Floats, Floats] | None:
        """Return a polynomial's coefficients and its box, unless that spans several materials."""
        places = np.array(np.broadcast_arrays(*(one(box.sample(256)) for one in location)))
        low, high = np.nanmin(places, axis=1), np.nanmax(places, axis=1)
        middle, reach = (low + high) / 2, (high - low) / 2
        nodes = np.polynomial.chebyshev.chebpts1(self._smoothing + 2)
        axes = (at + half * nodes if half else [at] for at, half in zip(middle, reach, strict=True))
        points = np.array(list(itertools.product(*axes)))
        shares, gaps = zip(*(self._at_point(operand, tuple(p)) for p in points), strict=True)
        # A sensor that slides along a curved edge leaves the body everywhere, but only a little.
        is_inside = np.array(gaps) <= 1e-4 * reach.max()
        kept = np.flatnonzero(is_inside | (np.count_nonzero(reach) < self._dim))
        if len({one.material for one in shares}) > 1 or 2 * len(kept) < len(points):
            return None
        stack = _stack([shares[index] for index in kept], shares[0].material)
        fit = np.linalg.pinv(self._polynomials(points[kept], middle, reach))
        return stack._replace(weights=np.tensordot(fit, stack.weights, 1)), middle, reach

    def _polynomials(self, points: Floats, middle: Floats, reach: Floats) -> Floats:
        axes = np.flatnonzero(reach)
        degrees = lattice(len(axes), self._smoothing)[:, 1:]
        local = (points - middle)[:, axes] / reach[axes]
        table = np.polynomial.chebyshev.chebvander(local, self._smoothing)
        return table[:, np.arange(len(axes)), degrees].prod(axis=-1)

    def _recover_gradient(self, cell: int, where: Floats, at: Floats) -> tuple[Indices, Floats]:
        """Return nodes, and the weight of each in the gradient: (nodes, dim)."""
        mesh, all_nodes, gradients = self._space.mesh, [], []
        for vertex, hat in zip(mesh.vertices[cell].tolist(), where, strict=True):
            nodes, frame, fit = self._fit(vertex, self._space.materials[cell])
            local = (at - mesh.points[vertex]) @ frame
            all_nodes.append(nodes)
            gradients.append(hat * fit @ (local**self._powers).prod(axis=-1))
        return np.concatenate(all_nodes), np.concatenate(gradients)

    def _recover_stress(self, cell: int, where: Floats, at: Floats) -> _Share:
        """Fit the stresses at an inelastic body's points in the same way."""
        mesh, material = self._space.mesh, int(self._space.materials[cell])
        at_samples, all_cells, shares = MaterialPoints(self._space).shares(self._where), [], []
        for vertex, hat in zip(mesh.vertices[cell].tolist(), where, strict=True):
            cells, frame, projection = self._patch(vertex, material)
            local = (at - mesh.points[vertex]) @ frame
            all_cells.append(cells)
            shares.append(hat * projection @ (local**self._powers).prod(axis=-1) @ at_samples)
        return self._of_stress(material, np.concatenate(all_cells), np.concatenate(shares))

    def _of_stress(self, material: int, cells: Indices, shares: Floats) -> _Share:
        """Return the stress from the shares of these cells' points: (cells, points)."""
        count, points = len(components(self._dim)), shares.shape[1]
        entries = count * points * cells[:, None] + np.arange(count * points)
        weights = np.einsum("ij,cp->icjp", np.eye(count), shares).reshape(count, -1)
        return _Share(STRESSES, material, *_gather(entries.ravel(), weights))

    def _fit_around(self, vertex: int, material: int) -> tuple[Indices, Floats, Floats]:
        """Return a patch's nodes, its local axes, and each node's share in the fitted gradient.

        The shares are polynomial coefficients in the local axes: (nodes, dim, monomials).
        """
        space, (cells, frame, projection) = self._space, self._patch(vertex, material)
        gradients = space.gradients(cells, self._where)
        nodes, numbers = np.unique(space.nodes.cells[cells].ravel(), return_inverse=True)
        fit = np.zeros((len(nodes), self._dim, len(self._powers)))
        shares = gradients.transpose(0, 3, 2, 1) @ projection[:, None]
        np.add.at(fit, numbers.reshape(len(cells), -1), shares)
        return nodes, frame, fit

    def _patch(self, vertex: int, material: int) -> tuple[Indices, Floats, Floats]:
        """Return the cells at a vertex, local axes, and the fit: (cells, samples, monomials)."""
        mesh, cells = self._space.mesh, self._cells_at[vertex].indices
        cells = cells[self._space.materials[cells] == material]
        offsets = mesh.points[mesh.cells[cells]] - mesh.points[vertex]
        points = (basis(mesh.degree, self._where) @ offsets).reshape(-1, self._dim)
        # In axes of unit spread, a long thin patch is as well conditioned as a round one.
        frame = np.linalg.inv(np.linalg.qr(points / np.sqrt(len(points)), mode="r"))
        hats = (mesh.vertices[cells] == vertex) @ self._where.T
        roots = np.sqrt(hats * np.abs(self._weights)).reshape(-1, 1)
        monomials = ((points @ frame)[:, None] ** self._powers).prod(axis=-1)
        projection = (np.linalg.pinv(roots * monomials).T * roots).reshape(*hats.shape, -1)
        return cells, frame, projection


def _evaluate(matrix: Matrix, values: Values) -> Floats:
    """Return a matrix of formulas for each row of values: (rows or 1, *its shape)."""
    entries = np.broadcast_arrays(*(np.atleast_1d(one(values)) for row in matrix for one in row))
    return np.stack(entries, axis=1).reshape(-1, len(matrix), len(matrix[0]))


def _gather(entries: Indices, weights: Floats) -> tuple[Indices, Floats]:
    """Return each entry once, with the sum of its weights."""
    distinct, numbers = np.unique(entries, return_inverse=True)
    return distinct, np.array([np.bincount(numbers, row, len(distinct)) for row in weights])


def _stack(shares: Sequence[_Share], material: int) -> _Share:
    """Return the shares as one, along a new first axis. Those of other materials become zero."""
    entries = np.unique(np.concatenate([share.entries for share in shares]))
    weights = np.zeros((len(shares), len(shares[0].weights), len(entries)))
    for row, share in zip(weights, shares, strict=True):
        if share.material == material:
            row[:, np.searchsorted(entries, share.entries)] = share.weights
    return _Share(shares[0].field, material, entries, weights)
