"""One mesh of the family, with its backends. Importing this module starts PETSc."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np

from fem.accuracy.balance import Balance, compute_balance
from fem.accuracy.memory import LevelCost
from fem.accuracy.processes import find_fields
from fem.backends.affine.chebyshev import Chebyshev
from fem.backends.affine.direct import Direct
from fem.backends.affine.reduced import Reduced
from fem.backends.backend import Backend
from fem.backends.batched.backend import Batched
from fem.backends.case import GENERAL, Case
from fem.backends.forcing import Forcing
from fem.backends.readout import Placed, Readout
from fem.box import ParameterBox
from fem.discrete.matrices import MovingForms
from fem.discrete.points import MaterialPoints
from fem.discrete.shared import SharedForms
from fem.discrete.system import assemble_system
from fem.fields import DISPLACEMENT_FIELD, TEMPERATURE_FIELD, State
from fem.keys import CREEP_STRAIN, PLASTIC_STRAIN
from fem.loads.sites import Applied
from fem.loads.totals import LoadIntegral
from fem.materials.law import CREEP, YIELD
from fem.specimen import Specimen
from meshes import Mesh
from meshes.simplex import Floats, Indices


class Subcase(NamedTuple):
    """Those `rows` of a case that share a mesh and a basis, as a `case` of their own.

    `placing` holds the values that place their sensors. It is None if they may lie outside any box.
    """

    level: MeshLevel
    rows: Indices
    case: Case
    placing: ParameterBox | None

    @property
    def backend(self) -> Backend:
        """The one that solves them."""
        return self.level.backend(self.case.solver)

    def place(self) -> Placed:
        """Return the probes of their sensors."""
        return self.level.readout.place(self.case, self.placing)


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
        self.forcing, self.readout = Forcing(system), Readout(system, smoothing)
        self.backend, self._comm = cache(self._choose), comm
        self._has_random_field = any(find_fields(specimen))
        # A basis serves a box of these names. Under a random field each row has its own matrices.
        in_matrices = () if self._has_random_field else specimen.coefficients
        self._basis_names = self.forcing.names.union(*(one.names for _, one in in_matrices))

    def _choose(self, solver: str) -> Backend:
        """Return the fastest backend that has the laws, unless `solver` asks for a plainer one."""
        parts = self.system, self.forcing, self.readout
        if self._has_random_field:
            return Chebyshev(*parts)
        if solver == GENERAL:
            from fem.backends.general.backend import General

            return General(*parts, self._comm)
        if not self.system.specimen.is_linear:
            return Batched(*parts)
        return Direct(*parts) if solver == "direct" else Reduced(*parts)

    def observe(self, case: Case) -> Floats:
        """Return the readings, with their gains and offsets: (rows, observations)."""
        readings = np.empty((case.rows, case.layout.size))
        for part in self._split(case):
            readings[part.rows] = part.backend.observe(part.case, part.place())
        self.readout.amplify(case, readings)
        return readings

    def audit(
        self, case: Case, stated: Callable[[Applied], LoadIntegral]
    ) -> tuple[Floats, Balance]:
        """Return the readings of one row, and its balance. `stated` integrates a stated load."""
        (part,) = self._split(case)
        readings, tally = part.backend.audit(part.case, part.place())
        self.readout.amplify(case, readings)
        system, sources = part.level.system, part.level.forcing.sources(part.case)
        end = case.layout.design.end
        return readings[0], compute_balance(system, sources, case.first, end, tally, stated)

    def solve(self, case: Case) -> tuple[Mesh, Iterator[State]]:
        """Return the nodes, and the fields on them at each time, for one row."""
        (part,) = self._split(case)
        level, fields = part.level, part.backend.fields(part.case)
        return level.system.space.nodes, (level._name_fields(case, *one) for one in fields)

    def _name_fields(
        self, case: Case, rise: Floats, moved: Floats, flow: Floats | None = None
    ) -> State:
        system, space = self.system, self.system.space
        displacement = (system.spread @ moved).reshape(len(rise), -1)
        state = {TEMPERATURE_FIELD: rise, DISPLACEMENT_FIELD: displacement}
        roles = {role for material in system.materials for role in material.laws}
        if flow is not None:
            nodal = MaterialPoints(space).at_nodes(flow.reshape(len(space.materials), -1, 2))
            named = zip((YIELD, CREEP), (PLASTIC_STRAIN, CREEP_STRAIN), nodal.T, strict=True)
            state |= {name: field for role, name, field in named if role in roles}
        for number, material in enumerate(system.materials):
            if law := material.laws.melting:
                nodes = space.nodes.cells[space.materials == number]
                molten = state.setdefault("molten_share", 0 * rise)
                molten[nodes] = law.share(case.first, rise[nodes])
        return state

    def strains(self, case: Case) -> Floats:
        """Return the inelastic strain that a hundredth of each row's body passes at the end."""
        strains = np.empty(case.rows)
        for part in self._split(case):
            strains[part.rows] = cast(Batched, part.backend).strains(part.case)
        return strains

    def expansion_errors(self, case: Case) -> Floats:
        """Return `Reduced.expansion_errors` for rows that lie in their box."""
        (part,) = self._split(case)
        return cast(Reduced, part.backend).expansion_errors(part.case)

    def peak(self, case: Case, region: str | None) -> Floats:
        """Return each row's largest temperature, over the nodes and the ends of all steps."""
        space, peaks = self.system.space, np.empty(case.rows)
        nodes = np.unique(space.nodes.cells[space.mesh.regions[region]]) if region else slice(None)
        for part in self._split(case):
            peaks[part.rows] = part.backend.peak(part.case, nodes)
        return np.maximum(peaks, self.system.initial(case.values))

    def _split(self, case: Case) -> Iterator[Subcase]:
        placing = frozenset().union(*(one.location_names for one in case.layout.design.sensors))
        is_placed = case.box.only(placing).covers(case.values, case.rows)
        for box, group in case.box.only(self._basis_names).cover(case.values, case.rows):
            for rows in filter(len, (group[is_placed[group]], group[~is_placed[group]])):
                part = case.select(rows)._replace(box=box)
                yield Subcase(self, rows, part, case.box if is_placed[rows[0]] else None)
