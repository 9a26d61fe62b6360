"""Whether a mesh is one sound body: its separate parts, slits, folds and overlaps."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from meshes.errors import GeometryError
from meshes.geometry import Reading
from meshes.locating import pairs_within
from meshes.mesh import Mesh
from meshes.simplex import (
    Floats,
    Indices,
    basis,
    basis_gradients,
    components,
    lattice,
    number_rows,
    pull_back,
)

CONTACT = 1e-6
"""Faces this near to each other, relative to the body's size, touch: seven digits of text."""

MIN_VOLUME = 1e-12
"""A cell is flat if its volume is below this share of the cube on its longest edge."""

MAX_NAMED = 6
"""Parts that a message lists."""


def check_parts(mesh: Mesh, reading: Reading) -> None:
    """Refuse a mesh that covers any place twice, and tell of whatever is not joined."""
    parts = ConnectedParts(mesh)
    parts.refuse_folds()
    if parts.count > 1:
        parts.refuse_overlaps()
    facets, others = parts.contacts(1, CONTACT)
    places = parts.places(facets)
    is_within = parts.labels[facets // (mesh.dim + 1)] == parts.labels[others]
    if parts.count > 1:
        names = [parts.describe(part) for part in range(min(parts.count, MAX_NAMED))]
        touch = "" if is_within.all() else f" They touch near {parts.spell(places[~is_within][0])}."
        reading.warnings.append(
            f"it has {parts.count:,} parts that are not joined, so no heat or force passes between "
            f"them: {'; '.join(names)}{'; ...' if parts.count > MAX_NAMED else ''}.{touch} If they "
            "are one body, make them share a face, and in a mesh its nodes."
        )
    if is_within.any():
        places = places[is_within]
        where = f"between {parts.spell(places.min(axis=0))} and {parts.spell(places.max(axis=0))}"
        # The two lips of a deliberate crack have the same facets.
        near = pairs_within(places, places, np.full(len(places), CONTACT * mesh.size))[0]
        if np.bincount(near).min() > 1:
            reading.notes.append(f"it has a slit {where}, which no heat or force crosses.")
        else:
            reading.warnings.append(
                f"cells meet without sharing their nodes {where}, so no heat or force crosses "
                "there. Unless that is a crack, mesh it without hanging nodes."
            )


def join_names(names: Iterable[str]) -> str:
    """Return the first few of some names, quoted."""
    quoted = [repr(name) for name in names]
    return ", ".join([*quoted[:MAX_NAMED], *["..."] * (len(quoted) > MAX_NAMED)])


class ConnectedParts:
    """The cells of a mesh, in the pieces that hang together by facets.

    A facet is known by its row in ``mesh.faces(mesh.dim - 1)``.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        first, self._numbers = number_rows(mesh.faces(mesh.dim - 1))
        self._twins = first[self._numbers]
        self._outer = first[np.bincount(self._numbers) == 1]
        self._rim = np.flatnonzero(np.bincount(self._outer // (mesh.dim + 1)))
        later = np.flatnonzero(self._twins != np.arange(len(self._twins)))
        links = np.array([later, self._twins[later]]) // (mesh.dim + 1)
        self.labels = components(len(mesh.cells), links)
        self.count = int(self.labels.max()) + 1

    def describe(self, part: int) -> str:
        """Name a part by its regions and its extent."""
        mesh = self.mesh
        names = [name for name, cells in mesh.regions.items() if part in self.labels[cells]]
        points = mesh.points[mesh.cells[self.labels == part]].reshape(-1, mesh.dim)
        extent = f"from {self.spell(points.min(axis=0))} to {self.spell(points.max(axis=0))}"
        return f"{join_names(names) or 'the part'} {extent}"

    def spell(self, point: Floats) -> str:
        """Return a point as text, without the noise of rounding."""
        tidy = np.where(np.abs(point) < 1e-9 * self.mesh.size, 0, point)
        return f"({', '.join(f'{x:.6g}' for x in tidy)})"

    def refuse_folds(self) -> None:
        """Refuse flat cells, and cells on the same side of a facet that they share."""
        mesh, corners = self.mesh, self.mesh.dim + 1
        tangents = mesh.tangents(np.full(corners, 1 / corners))
        volumes = np.linalg.det(tangents)
        is_flat = np.abs(volumes) <= MIN_VOLUME * np.abs(tangents).max(axis=(1, 2)) ** mesh.dim
        if is_flat.any():
            raise GeometryError(
                f"the mesh has flat or tangled cells near {self.spell(self._centers[is_flat][0])}. "
                "Repair it, or supply a .geo or CAD file."
            )
        # The side of a facet on which its cell lies is the sign of the permutation that sorts
        # the facet's vertices and puts the opposite one last.
        vertices = mesh.vertices
        is_after = vertices[:, :, None] > vertices[:, None, :]
        swaps = np.triu(is_after).sum(axis=(1, 2))[:, None] + is_after.sum(axis=1)[:, ::-1]
        sides = (np.sign(volumes)[:, None] * (1 - 2 * (swaps % 2))).ravel()
        is_folded = (np.abs(np.bincount(self._numbers, sides)) > 1) | (
            np.bincount(self._numbers) > 2
        )
        if is_folded.any():
            place = self.places(np.flatnonzero(is_folded[self._numbers])[:1])[0]
            raise GeometryError(
                f"cells overlap near {self.spell(place)}: the mesh is tangled, or two parts cover "
                "the same place. Repair it, or cut one part out of the other."
            )

    def refuse_overlaps(self) -> None:
        """Refuse a part that holds the middle of another's cell."""
        rim = self._rim
        probes, hosts = self._locate(self._centers[rim], rim, np.arange(len(self.labels)))
        probes = rim[probes]
        clashes = np.flatnonzero(self.labels[probes] != self.labels[hosts])
        if len(clashes):
            one, other = sorted(self.labels[[probes[clashes[0]], hosts[clashes[0]]]])
            raise GeometryError(
                f"two parts overlap: {self.describe(one)} and {self.describe(other)}. "
                "Cut one out of the other, or remove one."
            )

    def contacts(self, density: int, reach: float) -> tuple[Indices, Indices]:
        """Return the boundary facets that have a cell just beyond them, and those cells.

        Parameters
        ----------
        density
            Of the probes on a facet: 1 for its middle, or the steps of a lattice.
        reach
            How far beyond the facet to look, relative to the body's size.
        """
        mesh, corners = self.mesh, self.mesh.dim + 1
        spots = np.full((1, mesh.dim), 1 / mesh.dim)
        if density > 1:  # Just short of the vertices, where the facet's neighbours are.
            spots = 0.999 * lattice(mesh.dim - 1, density) / density + 0.001 * spots
        probes, facets = [], []
        for side in range(corners):
            rows = self._outer[self._outer % corners == side]
            nodes = mesh.points[mesh.cells[rows // corners]][:, None]
            opposite = mesh.dim - side
            where = np.insert(spots, opposite, 0, axis=1)
            # The gradient of a barycentric coordinate points inwards from the opposite facet.
            gradients = np.linalg.pinv(basis_gradients(mesh.degree, where) @ nodes)
            normals = gradients.sum(axis=-1) if opposite == 0 else -gradients[..., opposite - 1]
            normals *= reach * mesh.size / np.linalg.norm(normals, axis=-1, keepdims=True)
            probes.append((basis(mesh.degree, where) @ nodes[:, 0] + normals).reshape(-1, mesh.dim))
            facets.append(rows.repeat(len(spots)))
        owners = np.concatenate(facets)
        cells = owners // corners
        # An overlap is a contact too, and may be anywhere in a coarse mesh.
        hosts = np.arange(len(mesh.cells)) if density > 1 else self._rim
        found, others = self._locate(np.concatenate(probes), cells, hosts)
        touching, first = np.unique(owners[found], return_index=True)
        return touching, others[first]

    def places(self, facets: Indices) -> Floats:
        """Return the mean of the vertices of each facet."""
        cells, sides = np.divmod(facets, self.mesh.dim + 1)
        points = self.mesh.points[self.mesh.vertices[cells]]
        opposite = points[np.arange(len(cells)), self.mesh.dim - sides]
        return (points.sum(axis=1) - opposite) / self.mesh.dim

    @cached_property
    def _centers(self) -> Floats:
        return self.mesh.sample(np.full((1, self.mesh.dim + 1), 1 / (self.mesh.dim + 1)))[:, 0]

    def _locate(self, points: Floats, owners: Indices, hosts: Indices) -> tuple[Indices, Indices]:
        """Return the pairs of a point and a cell among `hosts`, not its owner, that holds it."""
        mesh, centers = self.mesh, self._centers[hosts]
        nodes = mesh.points[mesh.cells[hosts]]
        radii = 1.05 * np.linalg.norm(nodes - centers[:, None], axis=-1).max(axis=1)
        found, cells = pairs_within(points, centers, radii)
        margin = 0.05 * radii[:, None] * (mesh.degree > 1)  # A curved cell bulges between nodes.
        low, high = (nodes.min(axis=1) - margin)[cells], (nodes.max(axis=1) + margin)[cells]
        is_near = ((low <= points[found]) & (points[found] <= high)).all(axis=1)
        is_near &= hosts[cells] != owners[found]
        found, cells = found[is_near], cells[is_near]

        middle = np.full((len(found), mesh.dim + 1), 1 / (mesh.dim + 1))
        where = pull_back(mesh.degree, nodes[cells] - points[found][:, None], middle)
        is_inside = where.min(axis=1) > -1e-12
        return found[is_inside], hosts[cells[is_inside]]
