"""Refinement of a coarse curved mesh by any whole factor."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate

import numpy as np

from meshes.mesh import Mesh
from meshes.simplex import Floats, Indices, basis, lattice, name_nodes, number_rows, subdivision

DEGREE = 2
"""Of the cells of a subdivided mesh."""

# Towards a singular corner the distance r of a vertex becomes r**exponent. A singularity r**a
# then costs h**(2 a exponent), and a is at least 1/2 on ordinary boundaries.
GRADING = {2: 3.0, 3: 2.0}


def subdivide(coarse: Mesh, parts: int, singular: Iterable[int] = ()) -> Mesh:
    """Cut every edge into `parts` and return quadratic cells that follow the coarse ones.

    The cells shrink towards the `singular` vertices, and towards edges between two of them.
    """
    dim = coarse.dim
    # Each node is the middle of an edge, or of an edge from a vertex to itself.
    ends = [np.repeat(np.arange(dim + 1), weights) for weights in lattice(dim, DEGREE)]
    edges = subdivision(dim, parts)[:, np.array(ends)].reshape(-1, 2, dim + 1)
    first, pattern = number_rows(edges.sum(axis=1))
    edges = edges[first]

    order = _shortest_diagonal_order(coarse)
    vertices = np.take_along_axis(coarse.vertices, order, axis=1)
    is_singular = np.isin(vertices, list(singular))
    points = np.empty((len(vertices), len(edges), dim))
    examples, kinds = number_rows(np.hstack([order, is_singular]))
    for kind, cell in enumerate(examples):
        where = _grade(edges / parts, is_singular[cell], GRADING[dim]).mean(axis=1)
        values = basis(coarse.degree, where[:, np.argsort(order[cell])])
        points[kinds == kind] = values @ coarse.points[coarse.cells[kinds == kind]]

    names = [name_nodes(vertices, edges.sum(axis=1), dim + 1)]
    for faces in coarse.groups.values():
        corners = DEGREE * subdivision(faces.shape[1] - 1, parts)
        names.append(name_nodes(faces, corners.reshape(-1, faces.shape[1]), dim + 1))
    first, numbers = number_rows(np.concatenate(names))
    body, *groups, _ = np.split(numbers, list(accumulate(map(len, names))))
    return Mesh(
        points.reshape(-1, dim)[first],
        body.reshape(len(vertices), -1)[:, pattern].reshape(-1, len(ends)),
        dim,
        DEGREE,
        {
            name: fine.reshape(-1, faces.shape[1])
            for (name, faces), fine in zip(coarse.groups.items(), groups, strict=True)
        },
        {
            name: (parts**dim * cells[:, None] + np.arange(parts**dim)).ravel()
            for name, cells in coarse.regions.items()
        },
    )


def _shortest_diagonal_order(mesh: Mesh) -> Indices:
    """Order each tetrahedron's vertices so that its subdivision has the shortest inner edges."""
    if mesh.dim < 3:
        return np.tile(np.arange(mesh.dim + 1), (len(mesh.cells), 1))
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    diagonals = np.array([1.0, -1.0, 1.0, -1.0]) @ mesh.points[mesh.vertices[:, orders]]
    return orders[np.linalg.norm(diagonals, axis=-1).argmin(axis=1)]


def _grade(where: Floats, is_singular: np.ndarray, exponent: float) -> Floats:
    """Move barycentric points towards the singular vertices, in a way that neighbours agree on."""
    near = where[..., is_singular].sum(axis=-1, keepdims=True)
    far = where[..., ~is_singular].sum(axis=-1, keepdims=True)
    growth = np.divide(1 - far**exponent, near, out=np.ones_like(near), where=near > 0)
    return where * np.where(is_singular, growth, far ** (exponent - 1))
