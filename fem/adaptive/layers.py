"""Edges at which the field is so singular that splitting cells would take many rounds to follow it.

Geometric layers are laid over the adapted mesh there (Babuška and Guo, 1986).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fem.accuracy.corners import Corners
from fem.specimen import Specimen
from meshes import Mesh
from meshes.cutting import add_layers, compact, isolate
from meshes.simplex import Indices
from oed.errors import ResolutionLimit

if TYPE_CHECKING:
    from fem.adaptive.indicators import Indicators

#: Where materials meet or a contact ends, the field goes like r to a power that may be near zero.
#: Below this one, an edge gets layers. The power is found from trials with these counts of layers.
_SEVERE, _TRIALS = 0.35, (1, 3)

#: An edge with less than this share of the error gets none.
_FELT = 1e-3

#: Each layer is this share of the last. So many are laid before the mesh is adapted.
_RATIO, _FIRST_LAYERS = 0.2, 4

#: Each level has so many more layers that the error at such an edge falls by the first factor, but
#: not more than the second number. Beyond the third, the cells would be lost in rounding.
_LAYERS_GAIN, _MOST_STEP, _MOST_LAYERS = 3.0, 3, 9

_LAYERED = "\0layered"  # a group that no file can name


def find_edges(
    specimen: Specimen, mesh: Mesh, indicate: Callable[[Mesh], Indicators]
) -> tuple[Indices, int]:
    """Return the edges that need layers, and how many more of them each level needs."""
    if not len(edges := Corners(specimen, mesh).inner):
        return edges, 0
    errors = []  # in energy, beside each end of each edge
    for count in _TRIALS:
        layered = add_layers(mesh, edges, count, _RATIO)
        found = indicate(layered)
        ends, energies = found.edges, found.errors[:2].sum(axis=0)
        away = np.isin(ends, edges).sum(axis=1) == 1
        errors.append(np.bincount(ends[away].ravel(), energies[away].repeat(2))[edges] + 1e-300)
    gains = (errors[0] / errors[1]).max(axis=1) ** (1 / np.ptp(_TRIALS))
    is_felt = errors[1].min(axis=1) > _FELT * energies.sum()
    if not (is_severe := is_felt & (gains < _RATIO ** (-2 * _SEVERE))).any():
        return edges[:0], 0
    step = math.ceil(math.log(_LAYERS_GAIN, max(gains[is_severe].min(), 1.01)))
    return edges[is_severe], min(step, _MOST_STEP)


def add_first(mesh: Mesh, edges: Indices) -> Mesh:
    """Return the mesh to adapt, which remembers these edges and the cells along them."""
    far = np.setdiff1d(isolate(mesh, edges).vertices, edges)
    mesh = replace(mesh, groups=mesh.groups | {_LAYERED: edges})
    mesh = add_layers(mesh, edges, _FIRST_LAYERS, _RATIO)
    inner = np.flatnonzero(~np.isin(mesh.vertices, far).any(axis=1))
    return compact(replace(mesh, regions=mesh.regions | {_LAYERED: inner}))


def require_resolvable(count: int) -> None:
    """Raise `ResolutionLimit` if so many more layers would be lost in rounding."""
    if count > _MOST_LAYERS:
        raise ResolutionLimit(
            "the field is so singular where a contact ends, or materials meet, that no mesh "
            "follows it further. Let the contact reach a free face, or loosen tol.",
            key="h",
        )


def add_more(mesh: Mesh, count: int) -> Mesh:
    """Return an adapted mesh with so many more layers."""
    return compact(add_layers(mesh, mesh.groups[_LAYERED], count, _RATIO))


def is_layered(mesh: Mesh, edges: Indices) -> np.ndarray:
    """Tell which of these edges lie in the layers, and are not to be split."""
    return np.isin(edges, mesh.vertices[mesh.regions.get(_LAYERED, [])]).all(axis=1)
