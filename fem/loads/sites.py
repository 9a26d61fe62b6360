"""Where a load acts, and on what."""

from __future__ import annotations

from typing import NamedTuple

from fem.formulas import Formula, read
from fem.keys import AXES, Key
from fem.loads.schedules import Load, Schedule, schedule
from meshes import Mesh
from meshes.simplex import Indices
from oed.errors import InputError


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
    """One of the user's loads.

    Attributes
    ----------
    kind
        What it is to the equations: ``"heat"`` or ``"force"``; a prescribed ``"temperature"`` or
        ``"displacement"``; or the ``"ambient"`` temperature that a radiating face sees.
    axis
        Of a force or a displacement. A force without one is a pressure.
    factor
        Multiplies it in the equations, as a film coefficient does.
    is_total
        Whether it is to be divided by the measure of its site.
    """

    key: str
    schedule: Schedule
    site: Site
    kind: str
    axis: int | None = None
    factor: Formula = Formula(1.0)
    is_total: bool = False

    @classmethod
    def of(
        cls,
        kind: str,
        key: Key,
        load: Load,
        site: Site,
        axis: int | None = None,
        factor: Formula = Formula(1.0),
    ) -> Applied:
        """Return the load of a key. One that may not vary in space is a total."""
        timed, is_total = schedule(load, key.name), AXES[0] not in key.varies
        if is_total and (varying := sorted(read(timed.value).names & {*AXES})):
            raise InputError(
                f"{key.name} is a total, and cannot depend on {varying[0]}. Give an uneven load "
                "per unit area or volume",
                key=key.name,
            )
        return cls(key.name, timed, site, kind, axis, factor, is_total)

    @property
    def name(self) -> str:
        """Such as ``heat_flux on 'front'``."""
        return f"{self.key} {'in' if self.site.is_region else 'on'} {self.site.name!r}"
