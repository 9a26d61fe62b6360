"""Processes over position: what can be solved with them, and a mesh that follows them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fem.design import Design
from fem.formulas.tabulated import KnotGrid, spatial
from fem.keys import AXES, TIME
from fem.loads.sites import Site
from fem.loads.sources import SeparatedFormula
from fem.sensors import KINDS
from fem.sensors.kind import Operand
from fem.specimen import Specimen, applied_loads, geometry_names
from meshes import Mesh
from meshes.cutting import bisect
from oed.errors import InputError

#: A coarsest cell spans at most this many knots, which is two of the shortest waves that are kept.
_KNOTS_PER_CELL = 6.5

_MOST_ADDED = {2: 1500, 3: 2500}


def find_fields(specimen: Specimen) -> Iterator[tuple[KnotGrid, Site | None]]:
    """Yield each use of such a process, with the site of its load unless it is in a material."""
    yield from ((grid, None) for _, one in specimen.coefficients for grid in spatial(one))
    for load in applied_loads(specimen):
        yield from (
            (grid, load.site) for one in SeparatedFormula.of(load.schedule) for grid in spatial(one)
        )


def require_solvable(specimen: Specimen, design: Design) -> None:
    """Refuse what the solver for these processes lacks, under the key of the first one."""
    for grid, site in find_fields(specimen):
        kinds = {
            kind.name
            for kind in (KINDS[one.kind] for one in design.sensors)
            if kind.operand is Operand.REACTION or (kind.uses_material and not site)
        }
        moving = (SeparatedFormula.of(load) for _, load in specimen.loads)
        if not specimen.is_linear or geometry_names(specimen):
            fault = "linear equations on a known shape. Leave out what depends on T, or the process"
        elif kinds:
            fault = f"other sensors than those of {min(kinds)}. Leave those out"
        elif any(
            spatial(one.history) or (TIME in one.shape.names and any(map(spatial, one)))
            for one in moving
        ):
            fault = "a load that is a shape times a course in time. Write it as such a product"
        else:
            continue
        raise InputError(f"a process over position needs {fault}.", key=f"prior.{grid.name}")


def follow_fields(specimen: Specimen, mesh: Mesh) -> Mesh:
    """Bisect the cells that these processes act on, until the coarsest level sees their waves."""
    most = len(mesh.cells) + _MOST_ADDED[mesh.dim]
    for grid, site in dict.fromkeys(find_fields(specimen)):
        axes, spacing = [AXES.index(name) for name in grid.over], grid.spacing
        while True:
            faces, cells = mesh.vertices, np.arange(len(mesh.cells))
            if site and site.is_region:
                faces, cells = site.faces(mesh), mesh.regions[site.name]
            elif site:
                owned, cells, _ = mesh.owners(site.faces(mesh))
                faces = site.faces(mesh)[owned]
            is_wide = (
                np.ptp(mesh.points[faces][..., axes], axis=1).max(axis=1)
                > _KNOTS_PER_CELL * spacing
            )
            if not is_wide.any():
                break
            mesh = bisect(mesh, np.unique(cells[is_wide]))
            if len(mesh.cells) > most:
                raise InputError(
                    f"no affordable mesh resolves this process: its coarsest would have over "
                    f"{most:,} cells. Use a larger length or resolution, or a smaller part.",
                    key=f"prior.{grid.name}.process.length",
                )
    return mesh
