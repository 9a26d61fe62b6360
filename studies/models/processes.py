"""The grids on which a specimen's random processes have their values.

A study with a process is read twice. The first time, each stands for one uncertain number. That
checks its range, and shows how far the designs reach in time, in space and in temperature.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

import fem
from fem.accuracy.processes import require_solvable
from fem.accuracy.scales import timed_loads
from fem.backends.peak import milestones
from fem.box import ParameterBox
from fem.formulas.tabulated import KnotGrid
from fem.keys import AXES, TEMPERATURE, TIME
from fem.model import EXACT
from oed import InputError
from oed.internal import Truncated
from studies.errors import under
from studies.models.base import Design
from studies.models.films import thinned
from studies.models.names import Namespace
from studies.models.sensors import to_fem
from studies.models.temperatures import Scale
from studies.schema.process import PROCESS, GriddedProcess, ProcessTable

#: Knots for each half of the shortest wave, and at least. A spline then follows all that matters.
_OVERSAMPLING, _SPARE = 1.5, 4

#: The most knots, by the number of variables.
_MOST_KNOTS = {1: 1600, 2: 2600, 3: 2800}

#: The default resolution leaves out this share of the variance, or is this share of the length.
_LEFT_OUT = {TIME: 1e-5, TEMPERATURE: 1e-3}
_FINEST = {TIME: 1 / 128, TEMPERATURE: 1 / 8}

#: The same over position, where the first depends on the number of variables.
_LEFT_OUT_OF_A_FIELD, _FINEST_OF_A_FIELD = {1: 1e-3, 2: 5e-4, 3: 1e-2}, 1 / 4

#: The fewest half waves along the longest side, by the number of variables.
_FEWEST = {1: 16, 2: 12, 3: 5}

#: Temperatures are sought in so many designs, at so many times, and for so many rows that are this
#: many deviations out. Their range is then widened by this share at either end.
_DESIGNS, _TIMES, _ROWS, _SCORE, _ROOM = 8, 12, 6, 3.5, 0.1

#: Half waves in time, for a linear specimen: at least, and for each reading or switch.
_WAVES_IN_TIME, _PER_EVENT = 256, 2

#: Half waves along a field under a camera, by the number of its variables.
_WAVES_FILMED = {1: 24, 2: 20, 3: 5}

#: A design may pass the end of a grid by this share of it.
_SLACK = 1e-9

_Case = tuple[fem.Model, fem.Design]


class Reach:
    """Finds how far the designs of a specimen reach. `rig` gives the solver for a design."""

    def __init__(self, names: Namespace, rig: Callable[[Design], fem.Model], scale: Scale) -> None:
        self._prior, self._medians = names.gridded, names.medians
        self._rig, self._scale = rig, scale

    def grids(self, designs: Sequence[Design]) -> dict[str, GriddedProcess]:
        """Return each process, which is one number so far, on a grid that serves these designs."""
        cases = [(self._rig(design), to_fem(design)) for design in designs]
        tables = self._prior.processes.items()
        return {name: _on_grid(name, one, *self._extent(name, one, cases)) for name, one in tables}

    def outgrown(self, design: Design) -> list[str]:
        """Return a sentence for each process over T whose grid this design's temperatures leave."""
        grids = [one for one in self._prior.grids.values() if one.over == (TEMPERATURE,)]
        if not grids:
            return []
        low, high = self._temperatures(self._rig(design), to_fem(design), self._prior.sample(_ROWS))
        return [
            f"the temperature goes from {low:.4g} to {high:.4g}, and the process {grid.name} spans "
            f"only {grid.spans[0][0]:.4g} to {grid.spans[0][1]:.4g}; list a design in [[designs]] "
            "that goes further"
            for grid in grids
            if low < grid.spans[0][0] or high > grid.spans[0][1]
        ]

    def _extent(self, name: str, table: ProcessTable, cases: list[_Case]) -> tuple[np.ndarray, int]:
        """Return the lowest and highest values of its variables, and the half waves to resolve."""
        if table.over == [TIME]:
            ends = np.array([0.0, max(design.end for _, design in cases) or table.length])
            if not cases[0][0].specimen.is_linear:
                return ends, 0
            events = max(self._events(*case) for case in _representatives(cases))
            return ends, max(_WAVES_IN_TIME, _PER_EVENT * events)
        if table.over == [TEMPERATURE]:
            rows = self._prior.outskirts(_SCORE)[: 2 * self._prior.dimension]
            found = np.array([self._temperatures(*case, rows) for case in _representatives(cases)])
            return found.min() + np.ptp(found) * np.array([-_ROOM, 1 + _ROOM]), 0
        corners = np.vstack([body.shape.bounds for body, _ in cases])
        if beyond := sorted({*table.over} - {*AXES[: corners.shape[1]]}):
            message = f"a plane body has no {beyond[0]}. Leave it out."
            raise InputError(message, f"prior.{name}.process.over")
        corners = corners[:, [AXES.index(axis) for axis in table.over]]
        waves = _WAVES_FILMED[len(table.over)] * any(design.cameras for _, design in cases)
        return np.array([corners.min(axis=0), corners.max(axis=0)]), waves

    def _box(self, design: fem.Design) -> ParameterBox:
        return ParameterBox((), (), ()).fixing(self._medians | dict(design.settings))

    def _events(self, body: fem.Model, design: fem.Design) -> int:
        """Count the readings, or twice the times that a load changes much if those are more."""
        loads, values = timed_loads(body.specimen, body.shape.coarse), self._box(design).centre
        breaks = [(one, one.breaks(design.end, values)) for one in loads if design.end]
        changes = (len(x.jumps) + one.travel(x, design.end, values)[1][-1] for one, x in breaks)
        return max([len(design.all_times), *(2 * int(count) for count in changes)])

    def _temperatures(
        self, body: fem.Model, design: fem.Design, rows: np.ndarray
    ) -> tuple[float, float]:
        """Return the lowest and the highest that the body has on its coarsest level."""
        changes = milestones(body.specimen, body.shape.coarse, design.end, self._box(design))
        times = np.union1d(thinned(changes, _TIMES), np.linspace(0, design.end, _TIMES)).tolist()
        ends = []
        for row in rows:
            rises = body.temperature_field(row, times, body.coarsest, EXACT, design.settings).values
            named = dict(zip(self._prior.names, row, strict=True)) | dict(design.settings)
            ends += [self._scale.reference(named) + one for one in (rises.min(), rises.max())]
        return min(ends), max(ends)


def require_covered(grid: KnotGrid, body: fem.Model, design: fem.Design) -> None:
    """Refuse a design that goes on for longer than a process does, or has a larger body."""
    require_solvable(body.specimen, design)
    bounds = dict(zip(AXES, np.transpose(body.shape.bounds), strict=False)) | {TIME: [design.end]}
    for name, (low, high, _) in zip(grid.over, grid.spans, strict=True):
        for end in bounds.get(name, ()):
            if not low - _SLACK * (high - low) <= end <= high + _SLACK * (high - low):
                raise InputError(
                    f"this design reaches {name} = {end:g}, and the process {grid.name} spans only "
                    f"{low:g} to {high:g}, as the study's own designs do. List it in [[designs]]."
                )


def _representatives(cases: list[_Case]) -> list[_Case]:
    """Return a few that differ in more than their sensors, among them all that are extreme."""
    keys = [(one.end, len(one.all_times), *one.settings.values()) for _, one in cases]
    distinct = list(dict(zip(keys, range(len(cases)), strict=True)).values())
    chosen = set(distinct[-_DESIGNS:])
    for length in set(map(len, keys)):  # A design that lists its times has no final_time.
        alike = np.flatnonzero([len(key) == length for key in keys])
        table = np.array([keys[index] for index in alike])
        chosen.update(alike[table.argmin(axis=0)], alike[table.argmax(axis=0)])
    return [cases[index] for index in sorted(chosen)]


def _on_grid(name: str, table: ProcessTable, ends: np.ndarray, waves: int) -> GriddedProcess:
    """Return a process on a grid that reaches these `ends`: the lowest values, and the highest.

    `waves` is how many half waves along the longest side the designs call for.
    """
    low, high = np.reshape(ends, (2, -1))
    sides, dim, first = np.maximum(high - low, 1e-6 * table.length), len(table.over), table.over[0]
    most = _MOST_KNOTS[dim]

    def knots(resolution: float) -> list[int]:
        return [math.ceil(_OVERSAMPLING * side / resolution - 1e-9) + _SPARE for side in sides]

    # The spectrum's tail holds about (1 + s^2)^-smoothness, beyond the frequency s / length.
    share, nu = _LEFT_OUT.get(first, _LEFT_OUT_OF_A_FIELD[dim]), table.smoothness
    needed = math.pi / math.sqrt(2 * nu * math.expm1(min(-math.log(share) / nu, 99)))
    waves = max(_FEWEST[dim], waves)
    usual = min(
        table.length * max(needed, _FINEST.get(first, _FINEST_OF_A_FIELD)), sides.max() / waves
    )
    while math.prod(knots(usual)) > most:
        usual *= 1.02
    resolution = table.resolution or usual
    with under("prior", name, PROCESS):
        size = " by ".join(f"{side:.3g}" for side in sides)
        if math.prod(knots(resolution)) > most:
            raise InputError(
                f"over {size}, this needs {math.prod(knots(resolution)):,} values, and the limit "
                f"is {most:,}. Use a coarser one, or a smaller part or a shorter test.",
                key="resolution",
            )
        if resolution > table.length:
            raise InputError(
                f"no affordable mesh or time step resolves a correlation length of "
                f"{table.length:g} over {size}. Use {1.05 * resolution:.2g} or more, or a smaller "
                "part or a shorter test."
                if not table.resolution
                else f"it must be below the length, {table.length:g}. Lower it, or leave it out.",
                key="resolution" if table.resolution else "length",
            )
    spans = tuple(zip(low.tolist(), (low + sides).tolist(), knots(resolution), strict=True))
    typical = float(table.marginal().ppf(0.5 if first in AXES else 0.7))
    grid = KnotGrid(name, tuple(table.over), spans, bool(table.median), typical)
    keys = table.arguments | {"length": table.length, "smoothness": table.smoothness}
    return GriddedProcess(grid, Truncated(name, grid.axes, resolution, **keys))
