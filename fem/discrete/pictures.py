"""A camera's frame as a linear function of the unknowns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fem.discrete.system import System
from fem.sensors.pixels import Pixels
from meshes.locating import find_cells, place
from meshes.mesh import rounding
from meshes.simplex import Floats, Indices, basis

#: Gauss points along the side of a window: the fewest, those for each cell across it, the most.
_FEWEST, _PER_CELL, _MOST = 2, 4, 24

#: Pixels are looked for this share of their reach aside. One on a contact, or between two
#: materials, then reads the same side on every level.
_ASIDE = np.array([0.2, 0.13, 0.07])

_BATCH = 2**15


def picture(system: System, pixels: Pixels) -> sparse.csr_matrix:
    """Return the matrix from the temperatures, or the displacements, to a frame's readings."""
    space, components = system.space, list(pixels.components.values())
    blocks = None
    for weight, (cells, where) in _rule(system, pixels):
        rows = np.array_split(np.arange(len(cells)), 1 + len(cells) // _BATCH)
        parts = (_sample(system, cells[own], where[own], len(components[0]) > 1) for own in rows)
        found = [weight * sparse.vstack(column, "csr") for column in zip(*parts, strict=True)]
        blocks = found if blocks is None else [a + b for a, b in zip(blocks, found, strict=True)]
    assert blocks is not None
    along = [system.spread[axis :: space.mesh.dim] for axis in range(space.mesh.dim)]

    def component(axes: tuple[int, ...]) -> sparse.csr_matrix:
        if len(axes) < 2:
            return blocks[0] @ along[axes[0]] if axes else blocks[0]
        return (blocks[axes[0]] @ along[axes[1]] + blocks[axes[1]] @ along[axes[0]]) / 2

    return sparse.vstack(list(map(component, components)), "csr")


def _rule(system: System, pixels: Pixels) -> Iterator[tuple[float, tuple[Indices, Floats]]]:
    """Yield the weight of each point of a window, and where that lies for every pixel."""
    centres = _locate(system, pixels, pixels.points)
    if not pixels.window:
        yield 1.0, centres
        return
    mesh = system.space.mesh
    widths = np.ptp(mesh.points[mesh.vertices[centres[0]]], axis=1).max(axis=1)
    count = min(_FEWEST + math.floor(_PER_CELL * pixels.window / np.quantile(widths, 0.1)), _MOST)
    nodes = zip(*np.polynomial.legendre.leggauss(count), strict=True)
    for (x, u), (y, v) in itertools.product(nodes, repeat=2):
        points = pixels.points[:, pixels.axes] + np.array([x, y]) * pixels.window / 2
        if mesh.dim == 3:
            points, is_hit = pixels.project(points)
            points[~is_hit] = pixels.points[~is_hit]
        yield u * v / 4, _locate(system, pixels, points)


def _locate(system: System, pixels: Pixels, points: Floats) -> tuple[Indices, Floats]:
    mesh = system.space.mesh
    aside = _ASIDE[: mesh.dim] * min(pixels.reach, 1e-9 * mesh.size + 10 * rounding(mesh))
    return place(mesh, find_cells(mesh, points + aside, 2 * pixels.reach), points)


def _sample(
    system: System, cells: Indices, where: Floats, derivatives: bool
) -> list[sparse.csr_matrix]:
    """Return the matrix from the nodes to some points: of the value, or of each derivative."""
    space = system.space
    if derivatives:
        tables = space.gradients(cells, where[:, None])[:, 0].swapaxes(0, 1)
    else:
        tables = basis(space.nodes.degree, where)[None]
    columns = space.nodes.cells[cells]
    layout = columns.ravel(), np.arange(0, columns.size + 1, columns.shape[1])
    return [sparse.csr_matrix((one.ravel(), *layout), (len(cells), space.size)) for one in tables]
