"""Sensors as linear functions of the temperatures, or of the unknown displacements."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem.box import Box
from fem.design import Sensor
from fem.discrete.system import System
from fem.formulas import Values
from fem.stack import quadrature
from meshes.simplex import Floats, Indices, basis, lattice


class Probe(NamedTuple):
    """A weighted sum of some entries of a field.

    Attributes
    ----------
    weights : (..., entries)
        In what `Probes.place` returns, one row for each parameter vector, or one for all.
    """

    entries: Indices
    weights: Floats

    def read(self, fields: Floats) -> Floats:
        """Read each row of `fields`: (fields, unknowns) -> (..., fields)."""
        return self.weights @ fields[:, self.entries].T

    def read_each(self, fields: Floats) -> Floats:
        """Read each row of `fields` with its own row of weights."""
        return np.multiply(self.weights, fields[:, self.entries], order="C").sum(axis=1)


class Probes:
    """Places sensors on one finite element space.

    The strain of a finite element solution jumps between cells. So on the cells around each
    vertex it is fitted by one polynomial, with the vertex's hat function as the weight, and the
    hat functions blend the fits. The result is continuous within a material and more accurate
    than the raw strain, on the boundary too.

    Likewise a reading has kinks in the position where the true one has none, and they would
    defeat an interpolant in the parameters. So a sensor whose place is uncertain reads a
    polynomial of degree `smoothing`, fitted over where it may be.
    """

    def __init__(self, system: System, smoothing: int) -> None:
        self._space = space = system.space
        self._smoothing, self._dim, degree = smoothing, space.mesh.dim, space.nodes.degree
        owners = np.repeat(np.arange(len(space.mesh.cells)), self._dim + 1)
        self._cells_at = sparse.csr_matrix((owners + 1, (space.mesh.vertices.ravel(), owners)))
        self._powers = lattice(self._dim, degree)[:, 1:]
        self._where, self._weights = quadrature(self._dim, 2 * degree + 1)
        self._unknowns = np.full(system.spread.shape[0], -1)
        self._unknowns[np.diff(system.spread.indptr) > 0] = system.spread.indices
        self._at = lru_cache(maxsize=2048)(self._at_point)
        self._fixed = lru_cache(maxsize=2048)(lambda sensor: self._place(sensor, {}, 1, None))
        self._over = lru_cache(maxsize=64)(self._over_group)
        self._around = lru_cache(maxsize=64)(self._around_place)
        self._fit = lru_cache(maxsize=256)(self._fit_around)

    def place(self, sensor: Sensor, values: Values, count: int, box: Box | None) -> Probe:
        """Return the probe for `count` rows of `values`, which lie in `box` if one is given."""
        if sensor.location_names or sensor.direction_names:
            return self._place(sensor, values, count, box)
        return self._fixed(sensor)

    def _place(self, sensor: Sensor, values: Values, count: int, box: Box | None) -> Probe:
        kind, location = sensor.kind, sensor.location
        if sensor.over is not None:
            entries, weights = self._over(kind, sensor.over)
        elif not sensor.location_names:
            entries, weights = self._at(kind, tuple(one({}) for one in location))[0]
        else:
            points = np.column_stack([np.broadcast_to(one(values), count) for one in location])
            if fit := box and self._around(kind, location, box.only(sensor.location_names)):
                (entries, coefficients), middle, reach = fit
                polynomials = self._polynomials(points, middle, reach)
                weights = np.tensordot(polynomials, coefficients, 1)
            else:
                entries, weights = _stack([self._at(kind, tuple(point))[0] for point in points])
        return Probe(entries, (sensor.components(self._dim, values)[:, None] @ weights)[:, 0])

    def _at_point(self, kind: str, point: tuple[float, ...]) -> tuple[Probe, int, float]:
        """Return the probe of every component, the material, and the distance to the body."""
        space = self._space
        cell, where, position = space.mesh.locate(np.array(point), space.materials)
        nodes, values = space.nodes.cells[cell], basis(space.nodes.degree, where)
        gradients = np.zeros((len(nodes), self._dim))
        if kind == "strain":
            others, fitted = self._recover_gradient(cell, where, position)
            nodes, values = np.append(nodes, others), np.append(values, np.zeros(len(others)))
            gradients = np.vstack([gradients, fitted])
        radius = position[0] if space.is_axisymmetric else np.inf
        hoop = values / radius if radius > 1e-6 * space.mesh.size else gradients[:, 0]
        probe = self._combine(kind, nodes, values, gradients, hoop)
        return probe, space.materials[cell], float(np.linalg.norm(position - point))

    def _over_group(self, kind: str, group: str) -> Probe:
        space, rule = self._space, self._space.over_facets(group)
        shares = (rule.weights / rule.weights.sum()).reshape(len(rule.cells), -1)
        values = basis(space.nodes.degree, rule.where)
        radii = rule.points[:, 0].reshape(shares.shape) if space.is_axisymmetric else np.inf
        gradients = np.einsum("cq,cqdn->cnd", shares, space.gradients(rule.cells, rule.where))
        means = (np.einsum("cq,cqn->cn", one, values).ravel() for one in (shares, shares / radii))
        nodes = space.nodes.cells[rule.cells].ravel()
        return self._combine(kind, nodes, next(means), gradients.reshape(len(nodes), -1), *means)

    def _combine(
        self, kind: str, nodes: Indices, values: Floats, gradients: Floats, hoop: Floats
    ) -> Probe:
        """Return the components of a field, from each node's share in its value and gradient."""
        if kind == "temperature":
            return _gather(nodes, values[None])
        axes = np.eye(self._dim)
        if kind == "displacement":
            weights = axes[:, None] * values[:, None]
        else:
            planar = np.einsum("ik,nj->ijnk", axes, gradients).reshape(-1, *gradients.shape)
            weights = np.vstack([planar, [np.outer(hoop, axes[0])]])
        entries = self._unknowns[(self._dim * nodes[:, None] + np.arange(self._dim)).ravel()]
        return _gather(entries[entries >= 0], weights.reshape(len(weights), -1)[:, entries >= 0])

    def _around_place(
        self, kind: str, location: tuple, box: Box
    ) -> tuple[Probe, Floats, Floats] | None:
        """Return a polynomial's coefficients and its box, unless that spans several materials."""
        places = np.array(np.broadcast_arrays(*(one(box.sample(256)) for one in location)))
        low, high = np.nanmin(places, axis=1), np.nanmax(places, axis=1)
        middle, reach = (low + high) / 2, (high - low) / 2
        nodes = np.polynomial.chebyshev.chebpts1(self._smoothing + 2)
        axes = (at + half * nodes if half else [at] for at, half in zip(middle, reach, strict=True))
        points = np.array(list(itertools.product(*axes)))
        probes, materials, gaps = zip(
            *(self._at_point(kind, tuple(p)) for p in points), strict=True
        )
        # A sensor that slides along a curved edge leaves the body everywhere, but only a little.
        is_inside = np.array(gaps) <= 1e-4 * reach.max()
        kept = np.flatnonzero(is_inside | (np.count_nonzero(reach) < self._dim))
        if len(set(materials)) > 1 or 2 * len(kept) < len(points):
            return None
        entries, weights = _stack([probes[index] for index in kept])
        fit = np.linalg.pinv(self._polynomials(points[kept], middle, reach))
        return Probe(entries, np.tensordot(fit, weights, 1)), middle, reach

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

    def _fit_around(self, vertex: int, material: int) -> tuple[Indices, Floats, Floats]:
        """Return a patch's nodes, its local axes, and each node's share in the fitted gradient.

        The shares are polynomial coefficients in the local axes: (nodes, dim, monomials).
        """
        space, mesh = self._space, self._space.mesh
        cells = self._cells_at[vertex].indices
        cells = cells[space.materials[cells] == material]
        gradients = space.gradients(cells, self._where)
        offsets = mesh.points[mesh.cells[cells]] - mesh.points[vertex]
        points = (basis(mesh.degree, self._where) @ offsets).reshape(-1, self._dim)
        # In axes of unit spread, a long thin patch is as well conditioned as a round one.
        frame = np.linalg.inv(np.linalg.qr(points / np.sqrt(len(points)), mode="r"))
        hats = (mesh.vertices[cells] == vertex) @ self._where.T
        roots = np.sqrt(hats * np.abs(self._weights)).reshape(-1, 1)
        monomials = ((points @ frame)[:, None] ** self._powers).prod(axis=-1)
        projection = (np.linalg.pinv(roots * monomials).T * roots).reshape(*hats.shape, -1)
        nodes, numbers = np.unique(space.nodes.cells[cells].ravel(), return_inverse=True)
        fit = np.zeros((len(nodes), self._dim, len(self._powers)))
        shares = gradients.transpose(0, 3, 2, 1) @ projection[:, None]
        np.add.at(fit, numbers.reshape(len(cells), -1), shares)
        return nodes, frame, fit


def _gather(entries: Indices, weights: Floats) -> Probe:
    """Return the probe with each entry once."""
    distinct, numbers = np.unique(entries, return_inverse=True)
    return Probe(distinct, np.array([np.bincount(numbers, row, len(distinct)) for row in weights]))


def _stack(probes: Sequence[Probe]) -> Probe:
    """Return the probes as one, along a new first axis."""
    entries = np.unique(np.concatenate([probe.entries for probe in probes]))
    weights = np.zeros((len(probes), len(probes[0].weights), len(entries)))
    for row, probe in zip(weights, probes, strict=True):
        row[:, np.searchsorted(entries, probe.entries)] = probe.weights
    return Probe(entries, weights)
