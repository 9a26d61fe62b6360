"""gmsh's meshes.

gmsh reads version 4. Version 2 is read here, because it gives each element its group while
gmsh keeps groups by entity, and so merges those that other programs put on one entity.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from meshes.elements import ElementBlock, Elements, Numbering
from meshes.errors import GeometryError, damaged
from meshes.formats import Format
from meshes.formats.text import count_words, decode, parse_numbers
from meshes.geometry import Reading
from meshes.limits import check_declared, check_entries
from meshes.simplex import Indices, number_rows


class _File:
    """A file whose sections are all there, and of sizes within the limits."""

    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        header = re.search(rb"\$MeshFormat\s+(\d)\S*\s+([01])\s+(\d+)\s*?\n", data[:4096])
        if not header or header[2] == b"0":
            if not data.startswith(b"$") or not data.isascii():
                data = decode(data).encode()
            data = re.sub(rb"\r+\n?", b"\n", data) if b"\r" in data else data
            header = re.search(rb"\$MeshFormat\s+(\d)\S*\s+(0)\s+(\d+)\s*?\n", data[:4096])
        self.data = data
        if not header and not data.startswith(b"$NOD"):
            raise damaged("it does not start with $MeshFormat, as a mesh from gmsh does")
        self.version = int(header[1]) if header else 1
        self.is_binary = bool(header and header[2] == b"1")
        is_big_endian = header and data[header.end() : header.end() + 4] == b"\0\0\0\1"
        self.endian = ">" if is_big_endian else "<"
        self.size_type = f"{self.endian}u{int(header[3]) if header else 8}"
        if self.version > 1:
            check_entries(3 * self.count("Nodes"))
            check_declared(self.count("Elements"))
        if not re.search(rb"\$END\w+\s*\Z", data[-4096:], re.IGNORECASE):
            raise damaged("its last section has no end")

    def section(self, name: str) -> bytes:
        """Return what stands between the first and the last line of a section."""
        start = self._start(name)
        end = self.data.find(f"$End{name}".encode(), start)
        if end < 0:
            raise damaged(f"${name} has no end")
        return self.data[start:end]

    def count(self, name: str, place: int = 1) -> int:
        """Return a number from the head of a section: by default, that of its entries."""
        start = self._start(name)
        head, place = self.data[start : start + 256], place if self.version == 4 else 0
        try:
            if self.version == 4 and self.is_binary:
                return int(np.frombuffer(head, self.size_type, 2)[place])
            return int(head.split()[place])
        except (IndexError, ValueError):
            raise damaged(f"${name} does not start with its size") from None

    def names(self) -> dict[tuple[int, int], str]:
        """Return the name of each physical group. gmsh itself drops a name that is repeated."""
        text = decode(self.section("PhysicalNames")) if b"$PhysicalNames" in self.data else ""
        entries = re.findall(r'(?m)^\s*(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t\r]*$', text)
        return {(int(dim), int(tag)): name for dim, tag, name in entries}

    def _start(self, name: str) -> int:
        match = re.search(rf"\$(?:Parametric)?{name}[ \t\r]*\n".encode(), self.data)
        if not match:
            raise damaged(f"it has no ${name}")
        return match.end()


def read(reading: Reading) -> Elements:
    """Return the elements of the physical groups, or all if the body is in none."""
    file = _File(reading.path)
    is_plain = file.version == 2 and b"$ParametricNodes" not in file.data
    elements = _read_version_2(file, reading) if is_plain else _read_with_gmsh(file, reading)
    if file.names() and not any(block.sets for block in elements.blocks):
        raise GeometryError(
            "it names physical groups, but none of its cells is in one. Mesh.SaveAll does that in "
            "format 2.2: save it without Mesh.SaveAll (-save_all), or in format 4.1."
        )
    return elements


def check_mergeable(path: Path) -> None:
    """Refuse a file that gmsh would misread when a script merges it."""
    file = _File(path)
    if file.version != 2:
        return
    for _, groups, entities, _ in _element_rows(file):
        first, numbers = number_rows(np.column_stack([entities, groups]))
        # gmsh writes all the elements of an entity once for each of its groups.
        is_uneven = np.diff(np.bincount(numbers)) != 0
        if ((np.diff(entities[first]) == 0) & (is_uneven | (entities[first][1:] == 0))).any():
            raise GeometryError(
                "its groups share entity tags, so gmsh would merge them. Name this file as the "
                "geometry, in place of the script."
            )


def _read_with_gmsh(file: _File, reading: Reading) -> Elements:
    import gmsh

    from meshes.model import find_body

    # A copy, because gmsh also runs a file of options that lies beside the one it opens.
    copy = reading.scratch / "mesh.msh"
    copy.write_bytes(file.data)
    try:
        gmsh.open(str(copy))
    except Exception as error:  # gmsh raises nothing more specific.
        raise damaged(
            f"gmsh reports {str(error).replace(str(copy), reading.path.name)!r}"
        ) from None
    body = find_body(file.names())
    filled = {e for e in [*body.parts, *body.unused] if len(gmsh.model.mesh.getElementTypes(*e))}
    if b"$PartitionedEntities" in file.data:
        # Ghost cells repeat those of other partitions, on entities without a parent.
        filled = {entity for entity in filled if gmsh.model.getParent(*entity)[0] >= 0}
        declared = file.count("PartitionedEntities", 0)
        held = {int(number) for part in filled for number in gmsh.model.getPartitions(*part)}
        if len(held) == 1 < declared:
            raise GeometryError(
                f"it holds one of {declared} partitions. Save the whole mesh in one file, "
                "without Mesh.PartitionSplitMeshFiles."
            )
    unused = sorted(filled.intersection(body.unused))
    reading.warnings += replace(body, unused=unused).omissions()
    return body.elements()


def _read_version_2(file: _File, reading: Reading) -> Elements:
    from meshes.extract import element_type
    from meshes.model import left_out

    count, text = file.count("Nodes"), file.section("Nodes").partition(b"\n")[2]
    if file.is_binary:
        record = np.dtype([("tag", f"{file.endian}i4"), ("point", f"{file.endian}f8", 3)])
        nodes = np.frombuffer(text, record, min(count, len(text) // record.itemsize))
        numbers = np.column_stack([nodes["tag"], nodes["point"]]).ravel()
    else:
        numbers = parse_numbers(text, float, "$Nodes")
    if len(numbers) != 4 * count:
        raise damaged(f"$Nodes does not hold the {count:,} nodes that it declares")
    table = numbers.reshape(-1, 4)
    table = table[np.argsort(table[:, 0])]
    find, names = Numbering(table[:, 0], "node"), file.names()

    pieces = [(element_type(rows[0]).dim, *rows) for rows in _element_rows(file)]
    top = max((dim for dim, *_ in pieces), default=0)
    is_grouped = any(groups.any() for dim, _, groups, _, _ in pieces if dim == top)
    blocks, omitted = [], 0
    for dim, kind, groups, _, nodes in pieces:
        if dim < top or is_grouped:
            omitted += np.count_nonzero(groups == 0) * (dim == top)
            groups, nodes = groups[groups != 0], nodes[groups != 0]
        labels = {int(t): names.get((dim, int(t))) or str(t) for t in np.unique(groups) if t}
        sets = {
            name: np.flatnonzero(np.isin(groups, [t for t in labels if labels[t] == name]))
            for name in labels.values()
        }
        blocks.append(ElementBlock(kind, find(nodes), sets))
    if omitted:
        reading.warnings.append(left_out(f"{omitted:,} cells", top))
    return Elements(table[:, 1:], blocks)


def _element_rows(file: _File) -> Iterator[tuple[int, Indices, Indices, Indices]]:
    """Yield each type of element in version 2, with the groups, entities and nodes of its rows."""
    from meshes.extract import element_type

    count, text = file.count("Elements"), file.section("Elements").partition(b"\n")[2]
    mismatch = damaged(f"$Elements does not hold the {count:,} elements that it declares")
    if file.is_binary:
        numbers = np.frombuffer(text, f"{file.endian}i4", len(text) // 4).astype(np.int64)
        runs, at, values = [], 0, memoryview(numbers)
        while at + 3 <= len(values):
            kind, length, tag_count = values[at : at + 3]
            width = 1 + tag_count + element_type(kind).nodes
            if length < 1 or tag_count < 0 or at + 3 + length * width > len(values):
                raise mismatch
            runs.append((kind, tag_count, at + 4, width, length))
            at += 3 + length * width
        table = np.array(runs, dtype=np.int64).reshape(-1, 5)
        kinds, tags, starts, widths, _ = table.repeat(table[:, 4], axis=0).T
        firsts = (np.cumsum(table[:, 4]) - table[:, 4]).repeat(table[:, 4])
        starts = starts + widths * (np.arange(len(starts)) - firsts)
        ends = starts + widths - 1
    else:
        numbers, widths = parse_numbers(text, np.int64, "$Elements"), count_words(text)
        if (widths < 4).any() or widths.sum() != len(numbers):
            raise mismatch
        ends = np.cumsum(widths)
        starts = ends - widths + 3
        kinds, tags = numbers[starts - 2], numbers[starts - 1]
    if len(starts) != count:
        raise mismatch
    for kind in np.unique(kinds).tolist():
        rows, nodes = kinds == kind, np.arange(element_type(kind).nodes)
        start, tag_count = starts[rows], tags[rows]
        if (start + tag_count + len(nodes) != ends[rows]).any():
            raise damaged(f"an element of type {kind} does not have {len(nodes)} nodes")
        groups, entities = (
            np.abs(numbers.take(start + i, mode="clip")) * (tag_count > i) for i in (0, 1)
        )
        yield kind, groups, entities, numbers[(start + tag_count)[:, None] + nodes]


FORMAT = Format((".msh", ".msh2", ".msh4"), read, is_closed=lambda path: True)
