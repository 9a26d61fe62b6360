"""What reading a geometry file gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from meshes.mesh import Mesh, cell_sizes
from meshes.morph import Constants, Morph
from meshes.simplex import Floats

Plane = tuple[float, ...]
"""A point of a plane, and then its unit normal."""


class FacetGaps(NamedTuple):
    """The facets that miss the true boundary: their middles, widths, measures and gaps."""

    middles: Floats
    widths: Floats
    measures: Floats
    gaps: Floats

    @classmethod
    def of(cls, surface: Mesh, gaps: Floats) -> FacetGaps:
        """Keep the facets whose gap is more than rounding."""
        corners, kept = surface.points[surface.vertices], gaps > 1e-6 * gaps.max()
        parts = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1), cell_sizes(surface), gaps
        return cls(*(one[kept] for one in parts))

    def equivalent_gap(self, points: Floats) -> float:
        """Return the even gap that would disturb the fields at `points` as much as these do.

        Their effect on the whole body is an integral of the gap. That of one facet falls off as an
        inclusion's does, in proportion to its volume (Eshelby, 1957).
        """
        dim, distances = points.shape[1], np.linalg.norm(points[:, None] - self.middles, axis=2)
        sizes = self.measures ** (1 / (dim - 1))
        near = (sizes / (sizes + np.maximum(distances - self.widths * 2 / 3, 0))) ** dim @ self.gaps
        return float(
            min(near.max(initial=np.average(self.gaps, weights=self.measures)), self.gaps.max())
        )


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
    morph
        What moves `mesh` to the variants that were asked for. `gap` then holds for them too.
    facet_gaps
        The gap of each facet, if the mesh could not follow the drawing as closely as usual.
    """

    mesh: Mesh
    is_drawn: bool
    gap: float = 0.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    hypothesis: str | None = None
    morph: Morph | None = None
    facet_gaps: FacetGaps | None = None


@dataclass
class Reading:
    """One read of a file: what was asked for, and what there is to tell the user so far."""

    path: Path
    scratch: Path  # a folder that is removed afterwards
    scale: float = 1.0
    parameters: Constants = field(default_factory=dict)
    planes: tuple[Plane, ...] = ()
    variants: tuple[Constants, ...] = ()
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    hypothesis: str | None = None

    def finish(
        self, mesh: Mesh, *, is_drawn: bool, gap: float = 0.0, morph: Morph | None = None
    ) -> Geometry:
        """Return the result, with each remark once and under the file's name."""
        notes, warnings = (
            tuple(f"{self.path.name}: {remark}" for remark in dict.fromkeys(remarks))
            for remarks in (self.notes, self.warnings)
        )
        return Geometry(mesh, is_drawn, gap, notes, warnings, self.hypothesis, morph)
