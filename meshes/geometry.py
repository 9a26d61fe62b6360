"""What reading a geometry file gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from meshes.mesh import Mesh

Plane = tuple[float, ...]
"""A point of a plane, and then its unit normal."""


@dataclass(frozen=True)
class Geometry:
    """A mesh, and how it relates to the file that it came from.

    Attributes
    ----------
    mesh
        The coarsest mesh, with its groups and regions.
    is_drawn
        True if a script or CAD file was meshed here, coarsely and with curved cells. False if
        the cells are the user's own.
    gap
        The estimated distance between the mesh's boundary and the true one, in the units of
        `mesh`. It is 0 for straight shapes and for the user's own cells.
    notes
        Sentences on what was assumed or done to the file's contents.
    warnings
        Sentences on what may not be what the user meant.
    hypothesis
        ``"axisymmetric"`` or ``"plane_stress"``, if the type of its elements says so.
    """

    mesh: Mesh
    is_drawn: bool
    gap: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    hypothesis: str | None = None


@dataclass
class Reading:
    """One read of a file: what was asked for, and what there is to tell the user so far."""

    path: Path
    scratch: Path  # a folder that is removed afterwards
    scale: float = 1.0
    parameters: Mapping[str, float] = field(default_factory=dict)
    planes: tuple[Plane, ...] = ()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    hypothesis: str | None = None

    def finish(self, mesh: Mesh, *, is_drawn: bool, gap: float = 0.0) -> Geometry:
        """Return the result, with each remark once and under the file's name."""
        notes, warnings = (
            tuple(f"{self.path.name}: {remark}" for remark in dict.fromkeys(remarks))
            for remarks in (self.notes, self.warnings)
        )
        return Geometry(mesh, is_drawn, gap, notes, warnings, self.hypothesis)
