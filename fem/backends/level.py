"""One mesh of the family, with its backends. Importing this module starts PETSc."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, cast

import numpy as np

from fem.accuracy.balance import Balance, Outcome, strike
from fem.accuracy.memory import LevelCost
from fem.accuracy.processes import find_fields
from fem.backends.affine.backend import Reduced
from fem.backends.affine.chebyshev import Chebyshev
from fem.backends.affine.direct import Direct
from fem.backends.backend import Backend, Forcing
from fem.backends.batched.backend import Batched
from fem.backends.case import GENERAL, Case
from fem.backends.readout import Readout
from fem.box import ParameterBox
from fem.discrete.matrices import MovingForms
from fem.discrete.points import MaterialPoints
from fem.discrete.shared import SharedForms
from fem.discrete.system import assemble_system
from fem.fields import DISPLACEMENT, TEMPERATURE, State
from fem.keys import CREEP_STRAIN, PLASTIC_STRAIN
from fem.loads.sites import Applied
from fem.loads.totals import LoadIntegral
from fem.materials.law import CREEP, MELTING, YIELD
from fem.materials.melting import Melting
from fem.specimen import Specimen
from meshes import Mesh
from meshes.simplex import Floats, Indices


class MeshLevel:
    """Solves on one mesh for any parameters and designs. `comm` shares the general backend."""

    #: What the model expects it to take.
    cost = LevelCost(0, 0.0, 0.0)

    def __init__(
        self,
        mesh: Mesh,
        specimen: Specimen,
        degree: int,
        smoothing: int,
        comm: Any = None,
        forms: MovingForms | SharedForms | None = None,
    ) -> None:
        self.system = system = assemble_system(specimen, mesh, degree, forms)
        self.forcing, self._comm = Forcing(system), comm
        self._readout, self.backend = Readout(system, smoothing), cache(self._choose)
        coefficients = (one.names for _, one in system.specimen.coefficients)
        self._varies = any(find_fields(specimen))
        self._names = self.forcing.names.union(*(() if self._varies else coefficients))

    def _choose(self, solver: str) -> Backend:
        """Return the fastest backend that has the laws, unless `solver` asks for a plainer one."""
        specimen, parts = self.system.specimen, (self.system, self.forcing, self._readout)
        if solver == GENERAL and not self._varies:
            from fem.backends.general.backend import General

            return General(*parts, self._comm)
        if self._varies:
            return Chebyshev(*parts)
        if not specimen.is_linear:
            return Batched(*parts)
        return Direct(*parts) if solver == "direct" else Reduced(*parts)

    def observe(self, case: Case, outcomes: list[Outcome] | None = None) -> Floats:
        """Return the readings, as `Backend.observe` does, with their gains and offsets."""
        readings = np.empty((case.rows, case.layout.size))
        for level, rows, part, box in self._partition(case):
            probes = level._readout.place(part, box)
            readings[rows] = level.backend(case.solver).observe(part, probes, outcomes)
        self._readout.amplify(case, readings)
        return readings

    def audit(
        self, case: Case, stated: Callable[[Applied], LoadIntegral]
    ) -> tuple[Floats, Balance]:
        """Return the readings of one row, and its balance. `stated` integrates a stated load."""
        readings = self.observe(case, outcomes := list[Outcome]())
        level, _, case, _ = next(self._partition(case))
        outcome, end = Outcome(*map(sum, zip(*outcomes, strict=True))), case.layout.design.end
        sources = level.forcing.sources(case)
        return readings, strike(level.system, sources, case.first, end, outcome, stated)

    def solve(self, case: Case) -> tuple[Mesh, Iterator[State]]:
        """Return the nodes, and the fields on them at each time, for one row."""
        level, _, case, _ = next(self._partition(case))
        fields = level.backend(case.solver).fields(case)
        return level.system.space.nodes, (level._name(case, *one) for one in fields)

    def _name(self, case: Case, rise: Floats, moved: Floats, flow: Floats | None = None) -> State:
        system, space = self.system, self.system.space
        state = {TEMPERATURE: rise, DISPLACEMENT: (system.spread @ moved).reshape(len(rise), -1)}
        roles = {role for material in system.materials for role in material.laws}
        if flow is not None:
            nodal = MaterialPoints(space).at_nodes(flow.reshape(len(space.materials), -1, 2))
            named = zip((YIELD, CREEP), (PLASTIC_STRAIN, CREEP_STRAIN), nodal.T, strict=True)
            state |= {name: field for role, name, field in named if role in roles}
        for number, material in enumerate(system.materials):
            if isinstance(law := material.laws.get(MELTING), Melting):
                nodes = space.nodes.cells[space.materials == number]
                state.setdefault("molten_share", 0 * rise)[nodes] = law.share(
                    case.first, rise[nodes]
                )
        return state

    def strains(self, case: Case) -> Floats:
        """Return the inelastic strain that a hundredth of each row's body passes at the end."""
        strains = np.empty(case.rows)
        for level, rows, part, _ in self._partition(case):
            strains[rows] = cast(Batched, level.backend(case.solver)).strains(part)
        return strains

    def gaps(self, case: Case) -> Floats:
        """Return `Reduced.gaps` for rows that lie in their box."""
        ((_, _, case, _),) = self._partition(case)
        return cast(Reduced, self.backend(case.solver)).gaps(case)

    def peak(self, case: Case, region: str | None) -> Floats:
        """Return each row's largest temperature, over the nodes and the ends of all steps."""
        space, peaks = self.system.space, np.empty(case.rows)
        nodes = np.unique(space.nodes.cells[space.mesh.regions[region]]) if region else slice(None)
        for level, rows, part, _ in self._partition(case):
            peaks[rows] = level.backend(case.solver).peak(part, nodes)
        return np.maximum(peaks, self.system.initial(case.values))

    def _partition(
        self, case: Case
    ) -> Iterator[tuple[MeshLevel, Indices, Case, ParameterBox | None]]:
        """Yield rows that share a mesh and a basis, and the box that has their sensors' places."""
        placing = frozenset().union(*(one.location_names for one in case.layout.design.sensors))
        is_placed = case.box.only(placing).covers(case.values, case.rows)
        for box, group in case.box.only(self._names).cover(case.values, case.rows):
            for rows in filter(len, (group[is_placed[group]], group[~is_placed[group]])):
                places = case.box if is_placed[rows[0]] else None
                yield self, rows, case.select(rows)._replace(box=box), places
