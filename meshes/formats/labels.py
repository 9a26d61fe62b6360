"""Named sets from arrays of labels, for the formats that have no sets of their own."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np

from meshes.elements import ElementBlock
from meshes.simplex import Indices

MAX_LABELS = 256
"""An array with more distinct values numbers its cells or nodes, and does not group them."""

_JOINERS = "-_#+/"
_BOOKKEEPING = re.compile(r"gmsh:(?!physical)|vtk|(global|original)\w*ids?$", re.IGNORECASE)
_TAGS = re.compile(
    r"tag|physical|marker|entity|label|material|region|domain|name_to_read|^f$", re.I
)


def label_sets(
    arrays: Mapping[str, np.ndarray], names: Mapping[int, str], *, qualify: bool = False
) -> dict[str, Indices]:
    """Return the members of the sets that arrays of whole numbers describe.

    Parameters
    ----------
    arrays
        One value for each cell, or for each node.
    names
        What the file calls some of the values.
    qualify
        Whether to call a value ``array:value`` even if only one array has numbered sets.
    """
    sets: dict[str, Indices] = {}
    numbered: dict[str, np.ndarray] = {}
    for array, values in arrays.items():
        if values.size != len(values) or _BOOKKEEPING.match(array):
            continue
        values = values.ravel()
        distinct = np.unique(values)
        if not 0 < len(distinct) <= MAX_LABELS:
            continue
        found, words = set(distinct.tolist()), _joined_names(array, distinct)
        is_whole, is_tags = values.dtype.kind in "iub", bool(_TAGS.search(array))
        if is_whole and words and found <= set(range(-1, len(words))):
            # meshio joins the names of all sets, and stores each member's place among them.
            sets |= {word: np.flatnonzero(values == i) for i, word in enumerate(words)}
            continue
        is_mask = found in ({0, 1}, {-1, 0}) or (is_whole and found in ({0}, {1}))
        if is_mask and array != "gmsh:physical" and not (is_tags and len(found) == 1):
            sets[array] = np.flatnonzero(values == distinct[-1])
        if (is_whole and not is_mask) or (is_tags and (distinct % 1 == 0).all()):
            numbered[array] = values
    for array, values in numbered.items():
        is_main = not qualify and (len(numbered) == 1 or array == "gmsh:physical")
        for value in map(int, np.unique(values)):
            if value > 0 or (value == 0 and array != "gmsh:physical"):
                name = names.get(value, str(value)) if is_main else f"{array}:{value}"
                sets[name] = np.union1d(
                    sets.get(name, np.arange(0)), np.flatnonzero(values == value)
                )
    return sets


def _joined_names(array: str, distinct: np.ndarray) -> list[str]:
    """Return the names of the sets that meshio has joined into an array's name, if it may have.

    It joins them by the first of some marks that none of them holds.
    """
    splits = [
        array.split(mark)
        for i, mark in enumerate(_JOINERS)
        if all(m in array for m in _JOINERS[: i + 1])
    ]
    if splits and distinct.tolist() == [-1, 0]:
        return [array]
    return next((words for words in splits if len(words) == distinct[-1] + 1), [*splits, []][0])


def labelled_blocks(
    cells: list[tuple[str, np.ndarray, Indices]],
    arrays: Mapping[str, np.ndarray],
    names: Mapping[tuple[int, int], str],
    *,
    qualify: bool = False,
) -> list[ElementBlock]:
    """Return the blocks of cells, with their sets.

    Parameters
    ----------
    cells
        The shape, the nodes in VTK's order, and the rows in `arrays`, of each kind of cell.
    arrays
        One value for each cell.
    names
        What the file calls a value, by dimension and value.
    qualify
        As for `label_sets`.
    """
    blocks = []
    for shape, nodes, rows in cells:
        dim = {"point": 0, "line": 1, "triangle": 2, "quadrilateral": 2}.get(shape, 3)
        sets = label_sets(
            arrays, {value: name for (d, value), name in names.items() if d == dim}, qualify=qualify
        )
        own = {name: np.flatnonzero(np.isin(rows, members)) for name, members in sets.items()}
        blocks.append(ElementBlock.from_vtk(shape, nodes, {n: r for n, r in own.items() if len(r)}))
    return blocks
