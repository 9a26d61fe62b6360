"""VTK's unstructured grids in XML: text, base64 or raw, and compressed or not.

meshio is not used, because it passes over cells that it does not know and all pieces but the last.
"""

from __future__ import annotations

import base64
import lzma
import re
import zlib
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from meshes.elements import Elements
from meshes.errors import GeometryError, damaged, unsupported
from meshes.formats import Format
from meshes.formats.labels import label_sets, labelled_blocks
from meshes.formats.markup import parse_xml
from meshes.formats.text import parse_numbers
from meshes.geometry import Reading
from meshes.limits import check_declared, check_entries
from meshes.simplex import Indices, number_rows

_CODES = {
    "point": (1,),
    "line": (3, 21, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29),
    "prism": (13, 26, 32),
    "pyramid": (14, 27),
}
_SHAPES = {code: shape for shape, codes in _CODES.items() for code in codes}
_OTHERS = {2: "poly-vertex", 4: "poly-line", 6: "triangle strip", 7: "polygon", 42: "polyhedron"}
_LINEAR_ONLY = {(7, 3): "triangle", (7, 4): "quadrilateral", (72, 8): "hexahedron"}
_CODECS: dict[str, Any] = {"ZLib": zlib.decompressobj, "LZMA": lzma.LZMADecompressor}
_GRID_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # of pixels and voxels


class _Arrays:
    """Decodes the arrays of one file."""

    def __init__(self, data: bytes) -> None:
        # Appended bytes are not XML, so they are cut out first.
        start = re.search(rb"(<AppendedData[^>]*>)\s*_", data)
        self._appended, self._is_raw = b"", bool(start and b"raw" in start[1])
        if start:
            end = data.rfind(b"</AppendedData")
            if end < 0:
                raise damaged("its appended data have no end")
            self._appended, data = data[start.end() : end], data[: start.end(1)] + data[end:]
        self.root = parse_xml(data)
        self._endian = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size = np.dtype(self.root.get("header_type", "UInt32").lower())
        self._compressor = self.root.get("compressor", "")
        offsets = {int(e.attrib["offset"]) for e in self.root.iterfind(".//*[@offset]")}
        self._ends = dict(zip(sorted(offsets), [*sorted(offsets)[1:], None], strict=False))

    def read(self, element: ElementTree.Element | None, count: int | None = None) -> np.ndarray:
        """Return the numbers of an array, of which there must be `count`."""
        if element is None:
            raise damaged("it lacks its points or its cells")
        name, dtype = element.get("Name", "Points"), np.dtype(element.attrib["type"].lower())
        if element.get("format", "ascii") == "ascii":
            values = parse_numbers(element.text or "", float, name)
            values = values if dtype.kind == "f" else values.astype(np.int64)
        else:
            values = np.frombuffer(self._unpack(element), dtype.newbyteorder(self._endian))
        if count is not None and len(values) != count:
            raise damaged(f"{name} has {len(values):,} numbers in place of {count:,}")
        return values

    def labels(self, parent: ElementTree.Element | None, count: int) -> dict[str, np.ndarray]:
        """Return the arrays of one number for each point or cell."""
        return {
            element.get("Name", ""): self.read(element, count)
            for element in ([] if parent is None else parent.findall("DataArray"))
            if element.get("NumberOfComponents", "") in ("", "1") and _is_numeric(element)
        }

    def _unpack(self, element: ElementTree.Element) -> bytes:
        is_appended = element.get("format") == "appended"
        offset = int(element.get("offset", 0))
        data = (
            self._appended[offset : self._ends[offset]]
            if is_appended
            else (element.text or "").encode()
        )
        if not (is_appended and self._is_raw):
            # The header and the numbers may have been encoded apart, each with its padding.
            data = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(data.split()))))
        size = self._size.newbyteorder(self._endian)
        count = int(np.frombuffer(data, size, 1)[0])
        if not self._compressor:
            return data[size.itemsize : size.itemsize + count]
        header = np.frombuffer(data, size, 3 + count).tolist()
        check_entries(count * header[1] // 8)
        if (codec := _CODECS.get(self._compressor[3:7])) is None:
            raise GeometryError(f"{self._compressor} is not supported. Save it with ZLib or LZMA.")
        ends = np.cumsum([size.itemsize * len(header), *header[3:]])
        blocks = (data[ends[i] : ends[i + 1]] for i in range(count))
        return b"".join(codec().decompress(block, header[1]) for block in blocks)


def read(reading: Reading) -> Elements:
    """Return the cells of all pieces, with the sets that their arrays of labels describe."""
    arrays = _Arrays(reading.path.read_bytes())
    pieces = arrays.root.findall("UnstructuredGrid/Piece")
    if not pieces:
        raise GeometryError("it holds no VTK UnstructuredGrid. Save it as one.")
    check_declared(sum(int(piece.attrib["NumberOfCells"]) for piece in pieces))
    check_entries(sum(3 * int(piece.attrib["NumberOfPoints"]) for piece in pieces))
    # By gmsh's convention, a pair of numbers under a name is a label and its dimension.
    names = {
        (int(pair[1]), int(pair[0])): element.get("Name", "")
        for element in arrays.root.iterfind("UnstructuredGrid/FieldData/DataArray")
        if _is_numeric(element) and len(pair := arrays.read(element)) == 2
    }
    points, cells, cell_labels, point_labels = [], [], [], []
    first_point = first_cell = 0
    for piece in pieces:
        n_points, n_cells = (int(piece.attrib[f"NumberOf{what}"]) for what in ("Points", "Cells"))
        coordinates = piece.find("Points/DataArray")
        width = 3 if coordinates is None else int(coordinates.get("NumberOfComponents", 3))
        own = arrays.read(coordinates, width * n_points).reshape(-1, width)
        points.append(np.pad(own.astype(float), ((0, 0), (0, 3 - width))))
        for shape, nodes, rows in _cells(arrays, piece, n_cells):
            cells.append((shape, first_point + nodes, first_cell + rows))
        cell_labels.append(arrays.labels(piece.find("CellData"), n_cells))
        point_labels.append(arrays.labels(piece.find("PointData"), n_points))
        first_point, first_cell = first_point + n_points, first_cell + n_cells
    elements = Elements(
        np.concatenate(points),
        labelled_blocks(cells, _join(cell_labels), names),
        label_sets(_join(point_labels), {}, qualify=True),
    )
    return elements if len(pieces) == 1 else _weld(elements)


def _cells(
    arrays: _Arrays, piece: ElementTree.Element, count: int
) -> list[tuple[str, Indices, Indices]]:
    """Return the shape, nodes and rows of each kind of cell in a piece."""
    codes, ends, nodes = (
        arrays.read(piece.find(f"Cells/DataArray[@Name='{name}']"), length).astype(np.int64)
        for name, length in (("types", count), ("offsets", count), ("connectivity", None))
    )
    sizes = np.diff(ends, prepend=0)
    if (sizes < 0).any() or sizes.sum() > len(nodes):
        raise damaged("its offsets do not match its connectivity")
    first, kinds = number_rows(np.column_stack([codes, sizes]))
    cells = []
    for kind, (code, size) in enumerate(zip(codes[first], sizes[first], strict=True)):
        shape = _SHAPES.get(code) or _LINEAR_ONLY.get((code, size))
        if shape is None:
            raise unsupported(f"{code} ({_OTHERS.get(code, 'VTK')}, {size} nodes)")
        rows = np.flatnonzero(kinds == kind)
        order = _GRID_ORDER.get(code, np.arange(size))
        cells.append((shape, nodes[ends[rows, None] - size + order], rows))
    return cells


def _is_numeric(element: ElementTree.Element) -> bool:
    return element.get("type", "").startswith(("Int", "UInt", "Float"))


def _join(pieces: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _weld(elements: Elements) -> Elements:
    """Merge equal points: each piece has its own copy of those that it shares."""
    points, numbers = np.unique(elements.points, axis=0, return_inverse=True)
    numbers = numbers.ravel()
    blocks = [replace(block, nodes=numbers[block.nodes]) for block in elements.blocks]
    return Elements(points, blocks, {n: numbers[s] for n, s in elements.node_sets.items()})


FORMAT = Format((".vtu",), read)
