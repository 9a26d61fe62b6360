"""The MED files of Salome and Code_Aster, whose groups are unions of families."""

from __future__ import annotations

from typing import Any

import numpy as np

from meshes.elements import ElementBlock, Elements
from meshes.errors import GeometryError, unsupported
from meshes.formats import Format
from meshes.formats.hdf5 import load, open_hdf5
from meshes.formats.text import decode
from meshes.geometry import Reading
from meshes.limits import check_declared
from meshes.simplex import Indices

_CODES = {
    "point": "PO1",
    "line": "SE2 SE3",
    "triangle": "TR3 TR6",
    "quadrilateral": "QU4 QU8 QU9",
    "tetrahedron": "TE4 T10",
    "hexahedron": "HE8 H20 H27",
    "prism": "PE6 P15 P18",
    "pyramid": "PY5 P13",
}
_SHAPES = {code: shape for shape, codes in _CODES.items() for code in codes.split()}
_FULL_HEXAHEDRON = [*range(20), 24, 22, 21, 23, 20, 25, 26]  # Its faces differ from VTK's.
_NAME_BYTES = 80


def read(reading: Reading) -> Elements:
    """Return the file's one mesh, with its groups of cells and of nodes."""
    with open_hdf5(reading.path) as file:
        meshes = list(file.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise GeometryError(
                f"it holds {len(meshes)} meshes ({', '.join(meshes) or 'none'}). Export one alone."
            )
        mesh = file["ENS_MAA"][meshes[0]]
        if system := {1: "cylindrical", 2: "spherical"}.get(int(mesh.attrs.get("REP", 0))):
            raise GeometryError(f"its coordinates are {system}. Export it in Cartesian ones.")
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{meshes[0]}", {})
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        kinds = dict(step.get("MAI", {}))
        for code in kinds.keys() - _SHAPES.keys():
            raise unsupported({"POG": "polygon", "POE": "polyhedron"}.get(code, code))
        check_declared(sum(int(cells["NOD"].attrs["NBR"]) for cells in kinds.values()))

        groups, blocks = _groups(families.get("ELEME", {})), []
        for code, cells in kinds.items():
            nodes = load(cells, "NOD").reshape(-1, int(cells["NOD"].attrs["NBR"])).T - 1
            nodes = nodes[:, _FULL_HEXAHEDRON] if code == "H27" else nodes
            blocks.append(ElementBlock.from_vtk(_SHAPES[code], nodes, _sets(cells, groups)))
        points = load(step, "NOE/COO").reshape(int(mesh.attrs["ESP"]), -1).T
        return Elements(points, blocks, _sets(step["NOE"], _groups(families.get("NOEUD", {}))))


def _groups(families: Any) -> dict[str, list[int]]:
    """Return the numbers of the families of each group."""
    groups: dict[str, list[int]] = {}
    for family in families.values():
        names = load(family, "GRO/NOM").tobytes() if "GRO" in family else b""
        for start in range(0, len(names), _NAME_BYTES):
            name = decode(names[start : start + _NAME_BYTES].partition(b"\0")[0]).strip()
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups


def _sets(entities: Any, groups: dict[str, list[int]]) -> dict[str, Indices]:
    families = load(entities, "FAM") if "FAM" in entities else np.arange(0)
    sets = {name: np.flatnonzero(np.isin(families, numbers)) for name, numbers in groups.items()}
    return {name: rows for name, rows in sets.items() if len(rows)}


FORMAT = Format((".med", ".mmed", ".rmed"), read)
