"""XDMF, with its numbers in HDF5, binary or XML.

meshio is not used, because it reads one grid only, and DOLFINx keeps its tags in further grids.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from meshes.elements import ElementBlock, Elements
from meshes.errors import GeometryError, damaged, unsupported
from meshes.formats import Format
from meshes.formats.hdf5 import load, open_hdf5
from meshes.formats.labels import label_sets, labelled_blocks
from meshes.formats.markup import parse_xml
from meshes.formats.text import parse_numbers, read_text
from meshes.geometry import Reading
from meshes.limits import check_declared, check_entries
from meshes.simplex import Indices

_Cells = list[tuple[str, np.ndarray, Indices]]

_SHAPES = {
    "polyvertex": "point",
    "polyline": "line",
    "edge": "line",
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}

# The shape and count of nodes of each code in a mixed topology. 0 means that the count follows.
_MIXED = {
    1: ("point", 0),
    2: ("line", 0),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("line", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}


def read(reading: Reading) -> Elements:
    """Return the cells of every grid on the first one's points, with their labels as sets."""
    root = parse_xml(reading.path.read_bytes())
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        series[:] = series.findall("Grid")[:1]
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    geometries = [item for grid in grids for item in grid.iterfind("Geometry/DataItem")]
    if not geometries:
        raise GeometryError("it holds no XDMF grid with a topology and a geometry. Save a mesh.")

    def numbers(item: Element | None) -> np.ndarray:
        return _load(item, root, reading.path.parent)

    points = numbers(geometries[0])
    if not all(np.array_equal(points, numbers(other)) for other in geometries[1:]):
        raise GeometryError("it holds several meshes, or x, y and z apart. Save one mesh alone.")
    if points.ndim == 1:
        layout = next(root.iter("Geometry")).attrib
        points = points.reshape(-1, len(layout.get("GeometryType", layout.get("Type", "XYZ"))))

    # By gmsh's convention, each entry names a label of some dimension.
    names = {
        (int(entry.attrib["dim"]), int(entry.text or 0)): entry.attrib["key"]
        for information in root.iter("Information")
        if "<map" in (information.text or "")
        for entry in parse_xml((information.text or "").encode())
    }
    labelled = []
    node_sets: dict[str, Indices] = {}
    for grid in grids:
        topology = grid.findall("Topology")[0]
        check_declared(int(topology.get("NumberOfElements", 0)))
        cells = _cells(topology, numbers(topology.find("DataItem")))
        count = sum(len(rows) for _, _, rows in cells)
        arrays: dict[str, dict[str, np.ndarray]] = {"Cell": {}, "Node": {}}
        for entry in [*grid.findall("Attribute"), *grid.findall("Set")]:
            place = entry.get("Center") or entry.get("SetType") or entry.get("Type", "")
            place = "Node" if entry.tag == "Attribute" and "Center" not in entry.attrib else place
            if place not in arrays or entry.get("AttributeType", "Scalar") != "Scalar":
                continue
            values, length = numbers(entry.find("DataItem")), len(points)
            length = count if place == "Cell" else length
            if entry.tag == "Set":
                values = np.isin(np.arange(length), values)
            if values.size == length:
                arrays[place][entry.get("Name", "")] = values.ravel()
        labelled.append((cells, arrays["Cell"]))
        node_sets |= label_sets(arrays["Node"], {}, qualify=True)
    return Elements(points, _blocks(labelled, names), node_sets)


def _blocks(
    grids: list[tuple[_Cells, dict[str, np.ndarray]]], names: dict[tuple[int, int], str]
) -> list[ElementBlock]:
    """Return the cells of all grids. A tag that two arrays use is named after its array."""
    plain = [labelled_blocks(*grid, names) for grid in grids]
    users = defaultdict(set)
    for own, (_, arrays) in zip(plain, grids, strict=True):
        for block in own:
            for name in filter(str.isdecimal, block.sets):
                users[block.type, name].add(tuple(arrays))
    blocks = []
    for own, grid in zip(plain, grids, strict=True):
        for block, named in zip(own, labelled_blocks(*grid, names, qualify=True), strict=True):
            shared = {n for (kind, n), by in users.items() if kind == block.type and len(by) > 1}
            sets = {name: rows for name, rows in block.sets.items() if name not in shared}
            blocks.append(replace(block, sets=sets | named.sets) if shared else block)
    return blocks


def references(path: Path) -> list[Path]:
    """Return the files that hold the numbers."""
    pattern = r"""Format\s*=\s*["'](?:HDF|Binary)["'][^>]*>([^<:]+)"""
    return [path.parent / name.strip() for name in re.findall(pattern, read_text(path))]


def _load(item: Element | None, root: Element, folder: Path) -> np.ndarray:
    if item is not None and (reference := item.get("Reference")):
        route = (item.text or "").strip() if reference == "XML" else reference
        item = root.find(route.replace("/Xdmf", ".", 1))
    if item is None or item.get("ItemType", "Uniform") != "Uniform":
        raise GeometryError("it has a grid that is structured or computed. Save it unstructured.")
    shape = [int(length) for length in item.get("Dimensions", "-1").split()]
    check_entries(math.prod(shape))
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    kind = {"Float": "f", "UInt": "u", "UChar": "u"}.get(
        item.get("NumberType") or item.get("DataType", "Float"), "i"
    )
    if storage == "HDF":
        name, _, array = text.rpartition(":")
        with open_hdf5(folder / name) as file:
            values = load(file, array)
    elif storage == "Binary":
        endian = ">" if item.get("Endian") == "Big" else "<"
        values = np.fromfile(folder / text, f"{endian}{kind}{item.get('Precision', 4)}")
    else:
        values = parse_numbers(text, float if kind == "f" else np.int64, "a DataItem")
    if shape != [-1] and values.size != math.prod(shape):
        raise damaged(f"a DataItem has {values.size:,} numbers in place of {math.prod(shape):,}")
    return values.reshape(shape)


def _cells(topology: Element, nodes: np.ndarray) -> _Cells:
    """Return the shape, nodes and rows of each kind of cell."""
    kind = topology.get("TopologyType") or topology.get("Type", "")
    nodes = nodes.astype(np.int64)
    if kind.lower() == "mixed":
        return _unmix(nodes.ravel())
    shape = next((s for start, s in _SHAPES.items() if kind.lower().startswith(start)), None)
    if shape is None:
        raise unsupported(kind)
    if nodes.ndim == 1:
        count = topology.get("NumberOfElements") or topology.get("Dimensions") or len(nodes)
        nodes = nodes.reshape(int(count), -1)
    return [(shape, nodes - int(topology.get("BaseOffset", 0)), np.arange(len(nodes)))]


def _unmix(numbers: Indices) -> _Cells:
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    values, at, row = numbers.data, 0, 0
    while at < len(values):
        if values[at] not in _MIXED:
            raise unsupported("polyhedron" if values[at] == 16 else str(values[at]))
        shape, size = _MIXED[values[at]]
        if not size and at + 1 < len(values):
            at += 1
            size = values[at]
        if not 0 < size < len(values) - at:
            raise damaged("its topology ends within a cell")
        found.setdefault((shape, size), []).append((at + 1, row))
        at, row = at + 1 + size, row + 1
    cells = []
    for (shape, size), places in found.items():
        starts, rows = np.array(places).T
        cells.append((shape, numbers[starts[:, None] + np.arange(size)], rows))
    return cells


FORMAT = Format((".xdmf", ".xmf"), read, references)
