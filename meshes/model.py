"""The entities, groups and elements of gmsh's current model. Runs in the gmsh process."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import gmsh
import numpy as np

from meshes.elements import ElementBlock, Elements, Numbering
from meshes.errors import GeometryError, no_body
from meshes.limits import check_cells

Entity = tuple[int, int]
"""A dimension and a tag."""

NOUNS = ("point", "curve", "surface", "volume")


@dataclass(frozen=True)
class GmshBody:
    """The specimen within gmsh's model.

    Attributes
    ----------
    dim
    parts
        The surfaces (2-D) or volumes (3-D) that it consists of.
    names
        The groups that each entity belongs to.
    unused
        The entities of its dimension that it leaves out.
    """

    dim: int
    parts: list[Entity]
    names: dict[Entity, list[str]]
    unused: list[Entity]

    def box(self) -> np.ndarray:
        """Return the lowest and the highest coordinates: (2, 3)."""
        boxes = np.array([gmsh.model.getBoundingBox(*part) for part in self.parts])
        return np.array([boxes[:, :3].min(axis=0), boxes[:, 3:].max(axis=0)])

    def size(self) -> float:
        """Return the longest side of the bounding box."""
        return float(np.ptp(self.box(), axis=0).max())

    def is_meshed(self) -> bool:
        """Tell whether each part has elements."""
        return all(len(gmsh.model.mesh.getElementTypes(*part)) for part in self.parts)

    def count_cells(self) -> int:
        """Return how many elements the parts have."""
        return sum(len(t) for part in self.parts for t in gmsh.model.mesh.getElements(*part)[1])

    def omissions(self) -> list[str]:
        """Return a warning if the body leaves entities out."""
        tags = ", ".join(str(tag) for _, tag in self.unused)
        return [left_out(f"{NOUNS[self.dim]} {tags}", self.dim)] if tags else []

    def elements(self) -> Elements:
        """Return the elements of the parts and of the groups."""
        count = self.count_cells()
        check_cells(count)
        if not count:
            raise GeometryError(
                f"it has no {self.dim}-D cells. Give the body a Physical "
                f"{NOUNS[self.dim].title()}, and mesh it in {self.dim}-D before saving it."
            )
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        tags, first = np.unique(tags, return_index=True)
        find = Numbering(tags, "node")
        by_type: dict[int, list[tuple[np.ndarray, list[str]]]] = {}
        for entity in [*self.parts, *(entity for entity in self.names if entity[0] < self.dim)]:
            for kind, own, nodes in zip(*gmsh.model.mesh.getElements(*entity), strict=True):
                piece = nodes.reshape(len(own), -1), self.names.get(entity, [])
                by_type.setdefault(int(kind), []).append(piece)
        blocks = []
        for kind, pieces in by_type.items():
            sets: dict[str, list[np.ndarray]] = {}
            start = 0
            for nodes, names in pieces:
                for name in names:
                    sets.setdefault(name, []).append(start + np.arange(len(nodes)))
                start += len(nodes)
            rows = {name: np.concatenate(sets[name]) for name in sets}
            blocks.append(
                ElementBlock(kind, find(np.concatenate([nodes for nodes, _ in pieces])), rows)
            )
        return Elements(coordinates.reshape(-1, 3)[first], blocks)


def start_gmsh() -> None:
    """Start gmsh in silence."""
    gmsh.initialize([], False)
    gmsh.option.setNumber("General.Terminal", 0)


def find_body(labels: Mapping[Entity, str] | None = None) -> GmshBody:
    """Return the entities of the highest dimension that are in groups, or else all of them.

    Parameters
    ----------
    labels
        The name of each physical group, where gmsh's own are not to be relied on.
    """
    entities = gmsh.model.getEntities()
    dim = max((dim for dim, _ in entities), default=0)
    if dim < 2:
        raise no_body()
    # The cut between two partitions inherits the group numbers of the cells on either side.
    known = {entity for entity in entities if gmsh.model.getParent(*entity)[0] <= entity[0]}
    names: dict[Entity, list[str]] = {}
    for group in gmsh.model.getPhysicalGroups():
        name = gmsh.model.getPhysicalName(*group) if labels is None else labels.get(group)
        for tag in gmsh.model.getEntitiesForPhysicalGroup(*group):
            if (entity := (group[0], int(tag))) in known:
                names.setdefault(entity, []).append(name or str(group[1]))
    whole = [entity for entity in entities if entity[0] == dim]
    parts = [entity for entity in whole if entity in names] or whole
    return GmshBody(dim, parts, names, sorted(set(whole) - set(parts)))


def left_out(what: str, dim: int) -> str:
    """Return the warning for cells that no physical group holds, while others are held."""
    return (
        f"what is in no Physical {NOUNS[dim].title()} is left out: {what}. "
        "Add it to one if it belongs to the specimen."
    )
