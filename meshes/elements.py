"""A mesh as a file holds it: elements of any type, with named sets."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from meshes.errors import damaged, unsupported
from meshes.simplex import Floats, Indices

# By shape and count of nodes: gmsh's element type, and where VTK keeps gmsh's last nodes.
# Abaqus, XDMF and MED number their nodes as VTK does, up to a reflection.
_HEXAHEDRON_EDGES = (8, 11, 16, 9, 17, 10, 18, 19, 12, 15, 13, 14)
_PRISM_EDGES = (6, 8, 12, 7, 13, 14, 9, 11, 10)
_TYPES: dict[tuple[str, int], tuple[int, tuple[int, ...]]] = {
    ("point", 1): (15, ()),
    ("line", 2): (1, ()),
    ("line", 3): (8, ()),
    ("triangle", 3): (2, ()),
    ("triangle", 6): (9, ()),
    ("quadrilateral", 4): (3, ()),
    ("quadrilateral", 8): (16, ()),
    ("quadrilateral", 9): (10, ()),
    ("tetrahedron", 4): (4, ()),
    ("tetrahedron", 10): (11, (9, 8)),
    ("hexahedron", 8): (5, ()),
    ("hexahedron", 20): (17, _HEXAHEDRON_EDGES),
    ("hexahedron", 27): (12, (*_HEXAHEDRON_EDGES, 24, 22, 20, 21, 23, 25, 26)),
    ("prism", 6): (6, ()),
    ("prism", 15): (18, _PRISM_EDGES),
    ("prism", 18): (13, (*_PRISM_EDGES, 15, 17, 16)),
    ("pyramid", 5): (7, ()),
    ("pyramid", 13): (19, (5, 8, 9, 6, 10, 7, 11, 12)),
}

SIDES: dict[tuple[int, int], tuple[tuple[int, ...], ...]] = {
    (2, 3): ((0, 1), (1, 2), (2, 0)),
    (2, 4): ((0, 1), (1, 2), (2, 3), (3, 0)),
    (3, 4): ((0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)),
    (3, 5): ((0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)),
    (3, 6): ((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    (3, 8): ((0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)),
}
"""The sides of an element, by its dimension and count of vertices, in the order of Abaqus."""


@dataclass(frozen=True)
class ElementBlock:
    """Elements of one of gmsh's types.

    Attributes
    ----------
    type
    nodes : (elements, nodes)
        Rows of the points, in gmsh's order.
    sets
        The rows of `nodes` that belong to each named set.
    is_skin
        Whether only those elements count that lie on the body's boundary.
    """

    type: int
    nodes: Indices
    sets: dict[str, Indices] = field(default_factory=dict)
    is_skin: bool = False

    @classmethod
    def from_vtk(cls, shape: str, nodes: np.ndarray, sets: dict[str, Indices]) -> ElementBlock:
        """Return the block of elements whose nodes are in VTK's order."""
        count = nodes.shape[1]
        if (shape, count) not in _TYPES:
            raise unsupported(f"{shape} with {count} nodes")
        kind, last = _TYPES[shape, count]
        return cls(kind, nodes[:, [*range(count - len(last)), *last]].astype(np.int64), sets)


@dataclass(frozen=True)
class Elements:
    """Points, elements and sets of nodes. The elements of the highest dimension are the body."""

    points: Floats
    blocks: list[ElementBlock]
    node_sets: dict[str, Indices] = field(default_factory=dict)


class Numbering:
    """Finds the position of each node or element from the number that its file gives it."""

    def __init__(self, numbers: np.ndarray, what: str) -> None:
        self._what = what
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order].astype(np.int64)
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if len(repeated):
            raise damaged(f"{what} {repeated[0] % 2**32} is defined twice")

    def __call__(self, numbers: np.ndarray) -> Indices:
        numbers = numbers.astype(np.int64)
        if not len(self._sorted):
            raise damaged(f"it has no {self._what}s")
        is_dense = self._sorted[-1] - self._sorted[0] == len(self._sorted) - 1
        places = numbers - self._sorted[0] if is_dense else self._sorted.searchsorted(numbers)
        places = places.clip(0, len(self._sorted) - 1)
        missing = numbers[self._sorted[places] != numbers]
        if len(missing):
            raise damaged(f"{self._what} {missing[0] % 2**32} is used but not defined")
        return self._order[places]
