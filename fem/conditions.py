"""Check boundary conditions against a geometry, and find where they make the solution singular."""

from __future__ import annotations

import difflib
from itertools import combinations

import numpy as np

from fem.specimen import AXES, Boundary, Specimen
from meshes import Mesh, Shape
from meshes.simplex import Floats, Indices, find_rows, number_rows
from oed.errors import InputError


def check_conditions(specimen: Specimen, shape: Shape) -> None:
    """Raise `InputError` unless the conditions give a problem with exactly one solution."""
    if shape.dim == 3 and specimen.hypothesis:
        raise InputError(
            f"{specimen.hypothesis} is a 2-D hypothesis, and {specimen.geometry.name} is 3-D: "
            "leave it out",
            key="hypothesis",
        )
    for boundary in specimen.boundaries:
        _check_boundary(boundary, shape)
    for first, second in combinations(specimen.boundaries, 2):
        _check_overlap(first, second, shape.coarse)
    for body in _bodies(shape.coarse):
        _check_supports(specimen, shape.coarse, body)


def _check_boundary(boundary: Boundary, shape: Shape) -> None:
    name, mesh = boundary.group, shape.coarse
    if name not in mesh.groups:
        guess = "".join(
            f" Did you mean {g!r}?" for g in difflib.get_close_matches(name, mesh.groups, 1)
        )
        kind = "Curve" if shape.dim == 2 else "Surface"
        raise InputError(
            f"{shape.files[0].name} has no boundary group {name!r}. Its groups are: "
            f"{', '.join(mesh.groups) or f'none (name one with Physical {kind})'}.{guess}",
            key="group",
        )
    if "z" in boundary.fixed and shape.dim == 2:
        raise InputError(f"group {name!r} cannot be fixed in z: the specimen is 2-D", key="fixed")
    if boundary.traction is not None and len(boundary.traction) != shape.dim:
        raise InputError(
            f"the traction on group {name!r} needs {shape.dim} components, "
            f"got {len(boundary.traction)}",
            key="traction",
        )
    faces = mesh.groups[name]
    if faces.shape[1] < shape.dim:
        if faces.shape[1] > 1 or boundary.is_loaded or boundary.temperature is not None:
            raise InputError(
                f"group {name!r} has no area, so a condition on it has no limit as the mesh is "
                "refined. Use a group of boundary facets; single points can only be fixed.",
                key="group",
            )
    elif boundary.is_loaded and (find_rows(mesh.boundary, faces) < 0).any():
        raise InputError(
            f"group {name!r} lies partly inside the body, where a heat flux, convection or "
            "traction cannot be applied",
            key="group",
        )


def _check_overlap(first: Boundary, second: Boundary, mesh: Mesh) -> None:
    ours, theirs = mesh.groups[first.group], mesh.groups[second.group]
    if ours.shape[1] != theirs.shape[1] or (find_rows(ours, theirs) < 0).all():
        return
    for one, other in (first, second), (second, first):
        disagrees = other.temperature not in (None, one.temperature)
        if one.temperature is not None and (disagrees or other.heat_flux or other.convection):
            raise InputError(
                f"groups {one.group!r} and {other.group!r} overlap, and the temperature of the "
                "first contradicts the thermal condition of the second: keep one of them",
                key="temperature",
            )


def _bodies(mesh: Mesh) -> list[Indices]:
    """Return the vertices of each part that hangs together by whole facets."""
    facets = number_rows(mesh.faces(mesh.dim - 1))[1].reshape(len(mesh.cells), -1)
    labels = np.arange(len(mesh.cells))
    while True:
        lowest = np.full(facets.max() + 1, len(labels))
        np.minimum.at(lowest, facets, labels[:, None])
        merged = labels[lowest[facets].min(axis=1)]
        if np.array_equal(merged, labels):
            return [np.unique(mesh.vertices[labels == label]) for label in np.unique(labels)]
        labels = merged


def _check_supports(specimen: Specimen, mesh: Mesh, body: Indices) -> None:
    center, size = mesh.points[body].mean(axis=0), np.ptp(mesh.points[body], axis=0).max()
    planes = list(combinations(range(mesh.dim), 2))
    names = [f"move along {axis}" for axis in AXES[: mesh.dim]]
    names += [f"rotate in the {AXES[i]}-{AXES[j]} plane" for i, j in planes]

    def rigid_motions(nodes: Indices, axis: int) -> Floats:
        x = (mesh.points[nodes] - center) / size
        shifts = [np.full(len(x), float(axis == i)) for i in range(mesh.dim)]
        return np.transpose(
            shifts + [(axis == j) * x[:, i] - (axis == i) * x[:, j] for i, j in planes]
        )

    held = np.zeros((len(names), len(names)))
    pins: set[tuple[int, int]] = set()
    on_facets: set[tuple[int, int]] = set()
    for boundary in specimen.boundaries:
        faces = mesh.groups[boundary.group]
        faces = faces[np.isin(faces, body).all(axis=1)]
        for axis in map(AXES.index, boundary.fixed if len(faces) else ()):
            if faces.shape[1] == 1:
                pins.update((vertex, axis) for vertex in faces.ravel())
            else:
                nodes = np.unique(mesh.restrict(faces).cells)
                on_facets.update((node, axis) for node in nodes)
                held = np.vstack([held, rigid_motions(nodes, axis)])
    # A pin on a node that a boundary already holds in that direction changes nothing.
    rows = [rigid_motions(np.array([vertex]), axis) for vertex, axis in sorted(pins - on_facets)]
    pinned = np.vstack([held, *rows])
    rank = np.linalg.matrix_rank(pinned, tol=1e-7)
    if rank < len(names):
        loose = np.flatnonzero(~pinned.any(axis=0))
        freedom = " and ".join(names[i] for i in loose if i < mesh.dim) or "rotate"
        whole = len(body) == len(np.unique(mesh.vertices))
        what = "the body" if whole else "a part of the body, which is not joined to the rest,"
        raise InputError(
            f"{what} is free to {freedom}: hold it with `fixed` on a boundary group", key="fixed"
        )
    if len(pinned) - len(held) > rank - np.linalg.matrix_rank(held, tol=1e-7):
        raise InputError(
            "the fixed points restrain the expansion of the body, and a force on a point has no "
            "limit as the mesh is refined. Fix only as many components at points as it takes to "
            "stop rigid motion, or fix a boundary instead.",
            key="fixed",
        )


def singular_vertices(specimen: Specimen, mesh: Mesh) -> Indices:
    """Return the vertices on corners (2-D) or edges (3-D) where gradients are unbounded.

    Those are the re-entrant ones, the flat or obtuse ones where a prescribed value or a load
    ends, and the ends of a clamped boundary.
    """
    ridges, angles = mesh.ridges()
    sides = mesh.boundary[:, list(combinations(range(mesh.dim), mesh.dim - 1))]
    sides = find_rows(ridges, sides.reshape(-1, mesh.dim - 1)).reshape(len(sides), -1)

    def ends(groups: list[Boundary]) -> np.ndarray:
        """Tell for each ridge whether the groups lie on just one side of it."""
        faces = [mesh.groups[boundary.group] for boundary in groups]
        faces = [mesh.boundary[:0], *(f for f in faces if f.shape[1] == mesh.dim)]
        is_covered = find_rows(np.concatenate(faces), mesh.boundary) >= 0
        return np.bincount(sides[is_covered].ravel(), minlength=len(ridges)) == 1

    conditions = specimen.boundaries
    changes = ends([b for b in conditions if b.temperature is not None])
    for boundary in conditions:
        changes |= ends([boundary] if boundary.is_loaded else [])
    for axis in AXES:
        changes |= ends([b for b in conditions if axis in b.fixed])
    clamp_ends = ends([b for b in conditions if len(b.fixed) > 1])
    is_singular = (angles > 210) | (changes & (angles > 100)) | (clamp_ends & (angles > 60))
    return np.unique(ridges[is_singular])
