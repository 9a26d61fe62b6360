"""The reference simplex, in barycentric coordinates."""

from __future__ import annotations

import math
from functools import cache
from itertools import permutations, product
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]

_NEWTON_STEPS = 12


@cache
def lattice(dim: int, degree: int) -> Indices:
    """Return the nodes of a Lagrange simplex as rows of ``dim + 1`` weights that sum to `degree`.

    The vertices come first. Up to degree 2 the whole order is that of DOLFINx.
    """
    rows = [
        (*head, degree - sum(head))
        for head in product(range(degree + 1), repeat=dim)
        if sum(head) <= degree
    ]
    vertices = degree * np.eye(dim + 1, dtype=np.int64)
    return np.array([*vertices, *(row for row in rows if degree not in row)])


def basis(degree: int, where: np.ndarray) -> np.ndarray:
    """Evaluate the Lagrange basis at barycentric points: (..., dim + 1) -> (..., nodes)."""
    steps = np.arange(degree)
    ratios = (degree * where[..., None] - steps) / (steps + 1)
    factors = np.concatenate([np.ones_like(where)[..., None], np.cumprod(ratios, axis=-1)], -1)
    corners = where.shape[-1]
    return factors[..., np.arange(corners), lattice(corners - 1, degree)].prod(axis=-1)


def basis_gradients(degree: int, where: Floats) -> Floats:
    """Differentiate along the edges from vertex 0: (..., dim + 1) -> (..., dim, nodes)."""
    corners = np.eye(where.shape[-1])
    step = 1e-30  # A complex step differentiates a polynomial to rounding.
    return basis(degree, where[..., None, :] + 1j * step * (corners[1:] - corners[0])).imag / step


def barycentric(along_edges: Floats) -> Floats:
    """Complete coordinates along the edges from vertex 0: (..., dim) -> (..., dim + 1)."""
    return np.concatenate([1 - along_edges.sum(axis=-1, keepdims=True), along_edges], axis=-1)


def pull_back(degree: int, nodes: Floats, guess: Floats, overshoot: float = 0.5) -> Floats:
    """Return the barycentric coordinates of the origin in each cell, by Newton's method.

    `nodes` has shape (cells, nodes, dim). A row is NaN if the iteration does not settle, or leaves
    the cell by `overshoot` of its size.
    """
    found, rows, where = np.full(guess.shape, np.nan), np.arange(len(guess)), guess
    for _ in range(_NEWTON_STEPS):
        gaps = basis(degree, where)[:, None] @ (own := nodes[rows])
        is_done = abs(gaps).max(axis=(1, 2)) <= 1e-13 * abs(own).max(axis=(1, 2))
        found[rows[is_done]] = where[is_done]
        if is_done.all():
            break
        tangents = basis_gradients(degree, where) @ own
        is_open = ~is_done & (np.linalg.det(tangents) != 0)
        steps = (gaps[is_open] @ np.linalg.inv(tangents[is_open]))[:, 0]
        where = barycentric(where[is_open, 1:] - steps)
        is_near = where.min(axis=1) > -overshoot
        rows, where = rows[is_open][is_near], where[is_near]
    return found


def stretches(tangents: Floats) -> Floats:
    """Return the measure of the parallelepiped on each set of tangents: (..., tangents, axes)."""
    count, axes = tangents.shape[-2:]
    if count == axes:
        return np.abs(np.linalg.det(tangents))
    if count == 2:  # The Gram determinant would lose a sliver's area to rounding.
        return np.linalg.norm(np.cross(tangents[..., 0, :], tangents[..., 1, :]), axis=-1)
    return np.linalg.norm(tangents, axis=-1).prod(axis=-1)


def simplex_sizes(corners: Floats) -> Floats:
    """Return the length, area or volume of each simplex, given as (simplices, corners, axes)."""
    return stretches(np.diff(corners, axis=1)) / math.factorial(corners.shape[1] - 1)


def subdivision(dim: int, parts: int) -> Indices:
    """Cut the simplex into ``parts**dim`` of equal volume: (cells, vertices, weights).

    This is Freudenthal's subdivision. Its cells have at most three shapes, whatever `parts` is.
    """
    if dim == 0:
        return np.full((1, 1, 1), parts)
    cubes = np.array(list(product(range(parts), repeat=dim)))
    moves = np.eye(dim, dtype=np.int64)[list(permutations(range(dim)))]
    paths = np.cumsum(np.pad(moves, ((0, 0), (1, 0), (0, 0))), axis=1)
    corners = (cubes[:, None, None] + paths).reshape(-1, dim + 1, dim)
    weights = -np.diff(corners, prepend=parts, append=0)
    return weights[(weights >= 0).all(axis=(1, 2))]


def number_rows(rows: Indices) -> tuple[Indices, Indices]:
    """Return one position of each distinct row, and for every row which of them it equals.

    It does the work of ``np.unique(axis=0)`` several times faster.
    """
    sizes = rows.max(axis=0, initial=0) + 1
    if rows.dtype.kind == "i" and rows.min(initial=0) >= 0 and math.prod(sizes.tolist()) < 2**63:
        rows = np.ravel_multi_index(tuple(rows.T), tuple(sizes))[:, None]  # One key sorts faster.
    order = np.lexsort(rows.T[::-1])
    is_first = np.ones(len(rows), dtype=bool)
    is_first[1:] = np.diff(rows[order], axis=0).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_first) - 1
    return order[is_first], numbers


def distinct_rows(rows: Indices) -> Indices:
    """Return each row once, in ascending order."""
    return rows[number_rows(rows)[0]]


def find_rows(table: Indices, rows: Indices) -> Indices:
    """Return a position in `table` of each of `rows`, or -1."""
    first, numbers = number_rows(np.concatenate([table, rows]))
    found = first[numbers[len(table) :]]
    return np.where(found < len(table), found, -1)


def name_nodes(vertices: Indices, weights: Indices, width: int) -> Indices:
    """Name lattice points so that all cells that share a point give it the same name.

    Parameters
    ----------
    vertices : (cells, k)
    weights : (points, k)
        Integer barycentric weights with a common sum.
    width
        The length of a name: the largest k among the simplices to be compared.

    Returns
    -------
    (cells * points, width)
    """
    base = weights[0].sum() + 1
    pairs = np.where(weights > 0, vertices[:, None, :] * base + weights, 0)
    names = np.sort(pairs, axis=-1).reshape(-1, vertices.shape[1])
    return np.pad(names, ((0, 0), (width - vertices.shape[1], 0)))


def components(count: int, links: Indices) -> Indices:
    """Number the connected components of a graph, by hooking trees together and flattening them."""
    roots = np.arange(count)
    while links.size:
        roots[links.max(axis=0)] = links.min(axis=0)
        while not np.array_equal(above := roots[roots], roots):
            roots = above
        links = roots[links]
        links = links[:, links[0] != links[1]]
    return np.cumsum(roots == np.arange(count))[roots] - 1


def label_connected(faces: Indices) -> Indices:
    """Number the sets of faces that hang together by their vertices."""
    vertices, places = np.unique(faces.ravel(), return_inverse=True)
    places = places.reshape(faces.shape)
    links = np.array([places[:, 1:].ravel(), places[:, 0].repeat(faces.shape[1] - 1)])
    return components(len(vertices), links)[places[:, 0]]
