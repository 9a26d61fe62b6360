"""Where a load acts."""

from __future__ import annotations

from typing import NamedTuple

from fem.loads.schedules import Schedule
from meshes import Mesh
from meshes.simplex import Indices


class Site(NamedTuple):
    """The group, or the region, that a load acts on."""

    name: str
    is_region: bool = False

    def faces(self, mesh: Mesh) -> Indices:
        """Return the vertices of its facets or cells."""
        return mesh.vertices[mesh.regions[self.name]] if self.is_region else mesh.groups[self.name]

    def part(self, mesh: Mesh) -> Mesh:
        """Return the mesh of its facets or cells."""
        if self.is_region:
            return Mesh(mesh.points, mesh.cells[mesh.regions[self.name]], mesh.dim, mesh.degree)
        return mesh.restrict(mesh.groups[self.name])


class Applied(NamedTuple):
    """One of the user's loads."""

    key: str
    schedule: Schedule
    site: Site

    @property
    def name(self) -> str:
        """Such as ``heat_flux on 'front'``."""
        return f"{self.key} {'in' if self.site.is_region else 'on'} {self.site.name!r}"
