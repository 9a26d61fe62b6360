"""What a model can tell of its own solves: their balances, and where its assumptions fail."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from fem.accuracy.balance import Balance
from fem.design import Design
from fem.discretization import EXACT
from fem.dispatch import Dispatcher, reads_only_temperatures
from fem.errors import SolverError
from fem.formulas import Formula, read
from fem.loads.sites import Applied
from fem.loads.totals import LoadIntegral, Totals
from meshes import Mesh
from meshes.simplex import Floats

#: Rows that fail together are solved again in so many parts, to find those at fault.
_PARTS = 8


class Diagnostics:
    """Those of one `fem.Model`, whose methods take the same arguments."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self._body, self._levels = dispatcher, dispatcher.body, dispatcher.levels
        self._audits = lru_cache(maxsize=64)(self._audit)

    def audit(
        self, theta: ArrayLike, design: Design, h: float, solver: str = "reduced"
    ) -> tuple[Floats, Balance]:
        """Return the observations for one row, and the balance of its loads, energy and forces."""
        return self._audit(theta, design, h, solver, is_thermal=False)

    def balance(self, theta: ArrayLike, design: Design, h: float) -> Balance:
        """Return the balance of a level of the ladder. Designs that differ in sensors share it."""
        row = tuple(self._dispatcher.read_rows(theta, count=1)[0])
        is_thermal = self._levels.number_of(h) == 1 and self.expansion_error(design) is not None
        bare = self._dispatcher.bare_design(design.all_times, design.settings)
        return self._audits(row, bare, h, EXACT, is_thermal)[1]

    def _audit(
        self, theta: ArrayLike, design: Design, h: float, solver: str, is_thermal: bool
    ) -> tuple[Floats, Balance]:
        row = self._dispatcher.read_rows(theta, count=1)
        level, case = self._dispatcher.pose(row, design, h, solver, is_thermal)
        with self._dispatcher.solving(level, case, h):
            return level.audit(case, partial(self.total, design=design, values=case.first))

    def total(self, load: Applied, design: Design, values: Mapping[str, float]) -> LoadIntegral:
        """Integrate a stated load over its group and the design's time, apart from any level."""
        specimen = self._dispatcher.specimen
        family = self._body.family.under(self._dispatcher.scales(design).box, design.end)
        totals, thickness = family.totals(load.site), read(specimen.thickness or 1.0)(values)
        if morphing := self._body.morphing:
            totals = Totals(load.site.part(morphing.coarse(values)), specimen.is_axisymmetric)
        scale = thickness / totals.of(Formula(1.0)).value if load.is_total else thickness
        return totals(load.schedule, values, design.end).times(LoadIntegral(scale, scale))

    def strains(self, theta: ArrayLike, design: Design) -> tuple[Floats, list[str]]:
        """Return each row's largest inelastic strain on the coarsest level, and why any fail.

        The strain is that which a hundredth of the body passes, and NaN for a row that fails.
        """
        rows = self._dispatcher.read_rows(theta)
        level, case = self._dispatcher.pose(rows, design, self._levels.coarsest, EXACT)
        try:
            return level.strains(case), []
        except SolverError as failure:
            if len(rows) == 1:
                return np.full(1, np.nan), [str(failure)]
        parts = [self.strains(one, design) for one in np.array_split(rows, min(len(rows), _PARTS))]
        return np.concatenate([one for one, _ in parts]), [x for _, one in parts for x in one]

    def expansion_error(self, design: Design) -> float | None:
        """Return the relative error that free expansion may cause, if a level is solved with it."""
        if not reads_only_temperatures(design):
            return None
        second = self._dispatcher.choose(design, self._levels.ladder[1], EXACT)
        return self._dispatcher.expansion_error(design, second)

    def mesh(self, design: Design, h: float) -> Mesh:
        """Return the mesh of a level of the ladder."""
        choice = self._dispatcher.choose(design, h, EXACT)
        return choice.family.mesh(choice.recipe)
