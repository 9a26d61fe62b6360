"""What reading a geometry file gives."""

from __future__ import annotations

from dataclasses import dataclass

from meshes.mesh import Mesh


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
    """

    mesh: Mesh
    is_drawn: bool
    gap: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
