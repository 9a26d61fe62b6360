"""Solutions as fields: triangles for plots, and files for ParaView."""

from __future__ import annotations

import base64
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from meshes import Mesh
from meshes.simplex import Floats, Indices, find_rows, lattice, subdivision

State = dict[str, Floats]
"""Each field at each node, by its name. It has these two, and more if the laws do."""

TEMPERATURE_FIELD, DISPLACEMENT_FIELD = "temperature", "displacement"

_VTK_CELL_TYPES = {2: 5, 3: 10}  # linear triangles and tetrahedra
_VTK_NUMBER_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


@dataclass(frozen=True, eq=False)
class Surface:
    """A field on flat triangles: the body in 2-D, its boundary in 3-D.

    Attributes
    ----------
    points : (points, dim)
    triangles : (triangles, 3)
    values : (times, points)
    """

    points: Floats
    triangles: Indices
    values: Floats


def surface(space: Mesh, fields: Iterable[Floats]) -> Surface:
    """Return `fields` of the nodes on the visible part of the body."""
    triangles = _flat_cells(space if space.dim == 2 else space.restrict(space.boundary))
    nodes, numbers = np.unique(triangles.ravel(), return_inverse=True)
    values = np.array([field[nodes] for field in fields])
    return Surface(space.points[nodes], numbers.reshape(-1, 3), values)


def write_paraview(
    path: Path, space: Mesh, times: Sequence[float], states: Iterable[State]
) -> list[Path]:
    """Write one ``.vtu`` file per time and a ``.pvd`` file that lists them; return that first."""
    index = path if path.suffix == ".pvd" else path.with_name(path.name + ".pvd")
    index.parent.mkdir(parents=True, exist_ok=True)
    cells = _flat_cells(space)
    inverted = np.linalg.det(space.points[cells[:, 1:]] - space.points[cells[:, :1]]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]

    collection = ElementTree.Element("Collection")
    files = [index]
    for number, (time, state) in enumerate(zip(times, states, strict=True)):
        files.append(index.with_name(f"{index.stem}_{number}.vtu"))
        _write(files[-1], _grid(space.points, cells, state))
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=files[-1].name)
    _write(index, collection)
    return files


def _flat_cells(mesh: Mesh) -> Indices:
    """Cut each curved cell into flat ones between its nodes."""
    pieces = subdivision(mesh.dim, mesh.degree).reshape(-1, mesh.dim + 1)
    nodes = find_rows(lattice(mesh.dim, mesh.degree), pieces)
    return mesh.cells[:, nodes].reshape(-1, mesh.dim + 1)


def _grid(points: Floats, cells: Indices, state: State) -> ElementTree.Element:
    nodes, dim = points.shape
    to_3d = np.eye(dim, 3)
    sections = {
        "Points": {"points": points @ to_3d},
        "Cells": {
            "connectivity": cells.ravel(),
            "offsets": (dim + 1) * np.arange(1, len(cells) + 1),
            "types": np.full(len(cells), _VTK_CELL_TYPES[dim], dtype=np.uint8),
        },
        "PointData": state | {DISPLACEMENT_FIELD: state[DISPLACEMENT_FIELD] @ to_3d},
    }
    grid = ElementTree.Element("UnstructuredGrid")
    sizes = {"NumberOfPoints": str(nodes), "NumberOfCells": str(len(cells))}
    piece = ElementTree.SubElement(grid, "Piece", sizes)
    for title, arrays in sections.items():
        section = ElementTree.SubElement(piece, title)
        for name, array in arrays.items():
            data = array.astype(array.dtype.newbyteorder("<")).tobytes()
            ElementTree.SubElement(
                section,
                "DataArray",
                Name=name,
                type=_VTK_NUMBER_TYPES[array.dtype.name],
                NumberOfComponents=str(array.size // len(array)),
                format="binary",
            ).text = base64.b64encode(len(data).to_bytes(4, "little") + data).decode()
    return grid


def _write(path: Path, content: ElementTree.Element) -> None:
    """Write a VTK file whole or not at all."""
    root = ElementTree.Element(
        "VTKFile", type=content.tag, version="0.1", byte_order="LittleEndian"
    )
    root.append(content)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        ElementTree.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
