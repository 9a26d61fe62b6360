"""The mesh of an Abaqus or CalculiX deck, with its instances, sets and surfaces.

meshio is not used, because it knows no instances, surfaces or heat-transfer elements.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from meshes.elements import SIDES, ElementBlock, Elements, Numbering
from meshes.errors import GeometryError, damaged, unsupported
from meshes.formats import Format
from meshes.formats.cards import Card, read_cards, references, squeeze
from meshes.formats.text import count_words
from meshes.geometry import Reading
from meshes.limits import check_declared
from meshes.simplex import Floats, Indices

# The name of a type tells its dimension and its count of nodes.
_TYPES = {
    3: re.compile(r"(?:C|DC|DCC|AC|F)3D(\d+)"),
    2: re.compile(r"(?:CPS|CPEG?|CG?AX|DCC?(?:2D|AX)|AC2D|[MR]3D|SFM3D|D?S|STRI)(\d)"),
    1: re.compile(r"(?:[TR]2D|T3D|RB[23]D|DC1D|B[23]|[DR]?S?AX)(\d)"),
}
_SHAPES = {
    3: {4: "tetrahedron", 5: "pyramid", 6: "prism", 8: "hexahedron"},
    2: {3: "triangle", 4: "quadrilateral"},
    1: {2: "line"},
}
_VERTICES = {3: {10: 4, 13: 5, 15: 6, 20: 8, 27: 8}, 2: {6: 3, 8: 4, 9: 4}, 1: {3: 2}}
_FULL_HEXAHEDRON = [*range(20), 26, 24, 23, 25, 21, 22, 20]  # Its faces differ from VTK's.

# These make or move nodes and elements.
_GENERATORS = {"elcopy", "elgen", "ncopy", "nfill", "ngen", "nmap", "system"}
_TIES = {"contact": "Contact", "contactpair": "Contact Pair"} | {
    name: name.title() for name in ("equation", "mpc", "tie")
}

# Masses, springs, dashpots and links: they have no volume.
_DISCRETE = re.compile(
    r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|D?GAP|DCOUP|JOINT|ITS|NETWORK|D$"
)
_SHELLS = re.compile(r"D?S\d|STRI|M3D")

MAX_SPARE_NODES = 8
"""Reference points and centres of arcs explain this many nodes without an element."""

_STRIDE = 2**32
"""Each instance has its own numbers, so these are offset by a multiple of this."""


class _Cells(NamedTuple):
    """The elements of one card."""

    type: str
    dim: int
    numbers: Indices
    nodes: Indices


@dataclass
class _Set:
    name: str
    is_internal: bool
    members: list[tuple[Indices, str]] = field(default_factory=list)  # with a surface's side

    @property
    def numbers(self) -> Indices:
        return np.concatenate([np.arange(0), *(numbers for numbers, _ in self.members)])


class _Deck:
    """What the cards define. Names ignore case, and those outside any instance have ""."""

    def __init__(self, whole: _Deck | None = None) -> None:
        self._whole = whole or self  # A range may name what is only defined further down.
        self.has_early_range = self._has_range = False
        self.discrete: list[_Cells] = []
        self.instances = {"": 0}
        self.nodes: list[tuple[Indices, Floats]] = []
        self.cells: list[_Cells] = []
        self.sets: dict[tuple[str, str, str], _Set] = {}  # by kind, instance and name

    def add(self, card: Card, instance: str = "", motion: Card | None = None) -> None:
        """Take in one card."""
        offset = self.instances.setdefault(squeeze(instance), _STRIDE * len(self.instances))
        system = card.options.get("system", "R").upper() if card.keyword == "node" else "R"
        self.has_early_range |= self._has_range and card.keyword in ("node", "element")
        self._has_range |= "generate" in card.options
        if (card.keyword in _GENERATORS and card.data.strip()) or system != "R":
            raise GeometryError(
                f"*{card.keyword.title()} computes nodes or elements, which is not supported. "
                "Export a deck that lists them all, in Cartesian coordinates."
            )
        if card.keyword == "node":
            numbers, points = _nodes(card)
            self.nodes.append((offset + numbers, _move(points, motion) if motion else points))
            self._extend("nset", card, instance, offset + numbers)
        elif card.keyword == "element" and _DISCRETE.match(kind := _type(card)):
            lines = [np.array(line, dtype=np.int64) for line in card.rows()]
            numbers = offset + np.array([line[0] for line in lines], dtype=np.int64)
            nodes = np.concatenate([np.arange(0), *(line[1:] for line in lines)])
            self.discrete.append(_Cells(kind, 0, numbers, offset + nodes))
            self._extend("elset", card, instance, numbers)
        elif card.keyword == "element":
            dim, table = _elements(card)
            self.cells.append(_Cells(_type(card), dim, offset + table[:, 0], offset + table[:, 1:]))
            self._extend("elset", card, instance, offset + table[:, 0])
        elif card.keyword in ("nset", "elset"):
            card.option(card.keyword)
            self._extend(card.keyword, card, instance, self._members(card, instance))
        elif card.keyword == "surface":
            kind = card.options.get("type", "element").lower()
            if kind in ("element", "node") and "combine" not in card.options:
                self._add_surface(card, instance, "elset" if kind == "element" else "nset")

    def named(self, kind: str) -> dict[str, _Set]:
        """Return the sets of a kind, with the instance before any name that is not unique."""
        own = {key: s for key, s in self.sets.items() if key[0] == kind and not s.is_internal}
        counts = Counter(name for _, _, name in own)
        return {
            s.name if counts[name] > 1 or not instance else s.name[len(instance) + 1 :]: s
            for (_, instance, name), s in own.items()
        }

    def _extend(
        self, kind: str, card: Card, instance: str, numbers: Indices, side: str = ""
    ) -> None:
        if name := card.options.get("name" if card.keyword == "surface" else kind):
            new = _Set(f"{instance}.{name}" if instance else name, "internal" in card.options)
            key = kind, squeeze(instance), squeeze(name)
            self.sets.setdefault(key, new).members.append((numbers, side))

    def _add_surface(self, card: Card, instance: str, source: str) -> None:
        sides: dict[str, list[str]] = {}
        for entry, *side in card.lines():
            sides.setdefault(side[0].upper() if side else "", []).append(entry)
        for label, entries in sides.items():
            numbers = self._resolve(source, instance, entries)
            self._extend("surface" if source == "elset" else source, card, instance, numbers, label)

    def _members(self, card: Card, instance: str) -> Indices:
        instance = card.options.get("instance", instance)
        if card.keyword == "nset" and "elset" in card.options:
            cells = self._resolve("elset", instance, [card.options["elset"]])
            return np.concatenate(
                [x.nodes[np.isin(x.numbers, cells)].ravel() for x in self.cells] or [cells[:0]]
            )
        if "generate" not in card.options:
            return self._resolve(card.keyword, instance, [e for line in card.lines() for e in line])
        ranges = [range(int(a), int(b) + 1, *map(int, step)) for a, b, *step in card.lines()]
        # A range may span numbers that are not in use.
        nodes, cells = self._whole.nodes, self._whole.cells
        known = [n for n, _ in nodes] if card.keyword == "nset" else [c.numbers for c in cells]
        numbers = np.concatenate([np.arange(0), *known])
        own, is_in = numbers - self._offset(instance), np.zeros(len(numbers), dtype=bool)
        for span in ranges:
            is_in |= (span.start <= own) & (own < span.stop) & ((own - span.start) % span.step == 0)
        return numbers[is_in]

    def _resolve(self, kind: str, instance: str, entries: list[str]) -> Indices:
        """Return the numbers that a list of numbers and names stands for."""
        numbers, sets = [], []
        for entry in entries:
            owner, dot, name = squeeze(entry).partition(".")
            if not dot or owner not in self.instances:
                owner, name = squeeze(instance), squeeze(entry)
            if (number := name.removesuffix(".0")).isdecimal():  # meshio may write 1.0 for 1.
                numbers.append(self._offset(owner) + int(number))
            elif (kind, owner, name) in self.sets:
                sets.append(self.sets[kind, owner, name].numbers)
            else:
                raise damaged(f"the set {entry!r} is used before it is defined")
        return np.concatenate([np.array(numbers, dtype=np.int64), *sets])

    def _offset(self, instance: str) -> int:
        if squeeze(instance) not in self.instances:
            raise damaged(f"the instance {instance!r} is used before it is defined")
        return self.instances[squeeze(instance)]


def read(reading: Reading) -> Elements:
    """Return the elements of all instances, with their sets and surfaces."""
    cards = list(read_cards(reading.path))
    deck = _assemble(cards, _Deck())
    deck = _assemble(cards, _Deck(deck)) if deck.has_early_range else deck
    if not deck.nodes or not deck.cells:
        raise damaged("it has no *Node or no *Element")
    check_declared(sum(len(one.numbers) for one in deck.cells))
    find_node = Numbering(np.concatenate([numbers for numbers, _ in deck.nodes]), "node")
    find_cell = Numbering(np.concatenate([one.numbers for one in deck.cells]), "element")
    points = np.concatenate([points for _, points in deck.nodes])
    top = max(one.dim for one in deck.cells)

    passed = np.concatenate([np.arange(0), *(one.numbers for one in deck.discrete)])
    if kinds := sorted({one.type for one in deck.discrete}):
        reading.notes.append(
            f"its elements of type {', '.join(kinds)} have no volume, and are passed over."
        )

    def find_cells(numbers: Indices) -> Indices:
        return find_cell(numbers[~np.isin(numbers, passed)])

    regions = {name: find_cells(s.numbers) for name, s in deck.named("elset").items()}
    surfaces = [
        (name, find_cells(numbers), side)
        for name, surface in deck.named("surface").items()
        for numbers, side in surface.members
    ]
    blocks, start = [], 0
    for kind, dim, numbers, given in deck.cells:
        nodes, end = _reorder(dim, find_node(given), points), start + len(numbers)
        corners = _VERTICES[dim].get(nodes.shape[1], nodes.shape[1])
        sets = {
            name: rows[(start <= rows) & (rows < end)] - start for name, rows in regions.items()
        }
        for name, rows, side in surfaces:
            rows = rows[(start <= rows) & (rows < end)] - start
            if dim < top:
                sets[name] = np.union1d(sets.get(name, rows), rows)
            elif len(rows):
                blocks += _faces(name, nodes[rows], SIDES[dim, corners], _edge(kind, side))
        sets = {name: rows for name, rows in sets.items() if len(rows)}
        blocks.append(ElementBlock.from_vtk(_SHAPES[dim][corners], nodes, sets))
        start = end

    linked = (one.nodes[one.nodes % _STRIDE > 0] for one in deck.discrete)
    _check_ending(
        cards[-1], len(points), [*(b.nodes for b in blocks), *map(find_node, linked)], reading
    )
    if ties := sorted(_TIES.keys() & {card.keyword for card in cards}):
        reading.warnings.append(f"*{_TIES[ties[0]]} is not read: only shared nodes join cells.")
    flat = [one.type for one in deck.cells if one.dim == top == 2]
    if any(kind.startswith("CPS") or _SHELLS.match(kind) for kind in flat):
        reading.hypothesis = "plane_stress"
    if any("AX" in kind for kind in flat):
        reading.hypothesis = "axisymmetric"
        reading.notes.append("its elements are axisymmetric, but the study's hypothesis decides.")
    return Elements(
        points, blocks, {n: find_node(s.numbers) for n, s in deck.named("nset").items()}
    )


def _assemble(cards: list[Card], deck: _Deck) -> _Deck:
    """Take in the cards, those of each part once for each of its instances."""
    parts = {}
    opened: list[Card] = []
    inner: list[Card] = []
    for card in cards:
        if card.keyword in ("part", "instance", "assembly"):
            opened, inner = [*opened, card], []
        elif opened and card.keyword == f"end{opened[-1].keyword}":
            head = opened.pop()
            if head.keyword == "part":
                parts[squeeze(head.option("name"))] = inner
            elif head.keyword == "instance":
                if squeeze(head.option("part")) not in parts:
                    raise damaged(f"the part {head.option('part')!r} is not defined")
                for own in [*parts[squeeze(head.option("part"))], *inner]:
                    deck.add(own, head.option("name"), head)
        elif opened and opened[-1].keyword != "assembly":
            inner.append(card)
        else:
            deck.add(card)
    if opened:
        raise damaged(f"*{opened[-1].keyword.title()} has no end")
    if len(deck.instances) == 1:  # Without an assembly, each part stands where it was drawn.
        for name, own_cards in parts.items():
            for own in own_cards:
                deck.add(own, name)
    return deck


def _nodes(card: Card) -> tuple[Indices, Floats]:
    """Return numbers and points. A line may leave out coordinates, or go on with a normal."""
    if re.search(r",[ \t]*,", card.data):
        card = replace(card, data=re.sub(r",[ \t]*(?=,)", ",0", card.data))
    numbers, widths = card.numbers(float), count_words(card.data.replace(",", " ").encode())
    columns = np.arange(4)
    table = numbers.take((np.cumsum(widths) - widths)[:, None] + columns, mode="clip")
    table[columns >= widths[:, None]] = 0
    return table[:, 0].astype(np.int64), table[:, 1:]


def _type(card: Card) -> str:
    return squeeze(card.option("type")).upper()


def _edge(kind: str, side: str) -> str:
    """Return a side as Abaqus calls it. CalculiX counts a shell's two faces before its edges."""
    if _SHELLS.match(kind) and re.fullmatch(r"S[1-6]", side):
        return {"S1": "SNEG", "S2": "SPOS"}.get(side, f"E{int(side[1]) - 2}")
    return {"SN": "SNEG", "SP": "SPOS"}.get(side, side)


def _elements(card: Card) -> tuple[int, Indices]:
    """Return the dimension, and a row of its number and its nodes for each element."""
    name = _type(card)
    matches = ((dim, int(match[1])) for dim in _TYPES if (match := _TYPES[dim].match(name)))
    dim, size = next(matches, (0, 0))
    if dim == 1:  # The digit of a beam is not its count of nodes.
        size = len(card.data.strip().partition("\n")[0].replace(",", " ").split()) - 1
    if not dim or _VERTICES[dim].get(size, size) not in _SHAPES[dim]:
        raise unsupported(name)
    numbers = card.numbers(np.int64)
    check_declared(len(numbers) // (size + 1))
    if len(numbers) % (size + 1):
        raise damaged(f"an element of type {name} does not have {size} nodes")
    return dim, numbers.reshape(-1, size + 1)


def _reorder(dim: int, nodes: Indices, points: Floats) -> Indices:
    """Put nodes into VTK's order."""
    if (dim, nodes.shape[1]) == (1, 3):
        # Abaqus has the middle node second, and some exporters have it last.
        to_second, to_last = np.linalg.norm(points[nodes[:, 1:]] - points[nodes[:, :1]], axis=-1).T
        return np.where((to_second < to_last)[:, None], nodes[:, [0, 2, 1]], nodes)
    return nodes[:, _FULL_HEXAHEDRON] if nodes.shape[1] == 27 else nodes


def _move(points: Floats, instance: Card) -> Floats:
    """Apply an instance's translation, and then its rotation about the line through two points."""
    for values in map(np.array, instance.rows()):
        if len(values) < 7:
            points = points + np.pad(values, (0, 3 - len(values)))
            continue
        origin, axis, angle = values[:3], values[3:6] - values[:3], np.radians(values[6])
        cross = np.cross(axis / np.linalg.norm(axis), np.eye(3))
        turn = np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
        points = origin + (points - origin) @ turn
    return points


def _faces(
    name: str, nodes: Indices, sides: tuple[tuple[int, ...], ...], side: str
) -> list[ElementBlock]:
    """Return one side of the elements, or with none named, those that are on the outside."""
    match = re.fullmatch(r"[SE](\d)", side)
    if side in ("SPOS", "SNEG"):  # The faces of a flat shell are not boundaries in 2-D.
        return []
    if side and not (match and 0 < int(match[1]) <= len(sides)):
        raise damaged(f"the surface {name!r} has a side {side} that its elements lack")
    shapes = {2: "line", **_SHAPES[2]}
    return [
        replace(
            ElementBlock.from_vtk(shapes[len(face)], nodes[:, face], {name: np.arange(len(nodes))}),
            is_skin=not match,
        )
        for face in ([sides[int(match[1]) - 1]] if match else sides)
    ]


def _check_ending(last: Card, count: int, used: list[Indices], reading: Reading) -> None:
    """Look for signs that a deck is cut short, since it has no closing record."""
    is_open = not last.data.rstrip(" \t").endswith("\n")
    is_used = np.zeros(count, dtype=bool)
    for nodes in used:
        is_used[nodes] = True
    unused = count - np.count_nonzero(is_used)
    if last.keyword == "element" and is_open:
        raise GeometryError(
            "it stops on the line of an element, so it seems cut short. Copy or export it again, "
            "or if it is whole, end it with a line break."
        )
    if last.keyword in ("element", "node") and unused:
        evidence = f"it ends among its {last.keyword}s, and {unused:,} nodes belong to no element"
        if unused > MAX_SPARE_NODES:
            raise damaged(evidence)
        reading.warnings.append(f"{evidence}. Check that it is not cut short.")
    elif is_open and last.keyword in ("node", "elset", "nset", "surface"):
        reading.warnings.append("its last line has no end. Check that it is not cut short.")


FORMAT = Format((".inp",), read, references)
