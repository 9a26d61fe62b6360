"""How far a study's designs reach in time, in space and in temperature: a process must too.

A `model` here is a thermoelastic one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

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
from studies.models.base import Design
from studies.models.films import thinned
from studies.models.processes import lay_out
from studies.models.sensors import to_fem
from studies.schema.process import Laid

#: Temperatures are sought in so many designs, at so many times, and for so many rows that are this
#: many deviations out. Their range is then widened by this share at either end.
_DESIGNS, _TIMES, _ROWS, _SCORE, _ROOM = 8, 12, 6, 3.5, 0.1

#: Half waves in time, for a linear specimen: at least, and for each reading or switch.
_WAVES_IN_TIME, _PER_EVENT = 256, 2

#: Half waves along a field under a camera, by the number of its variables.
_WAVES_FILMED = {1: 24, 2: 20, 3: 5}

#: A design may pass the end of a grid by this share of it.
_SLACK = 1e-9


def lay_out_all(model: Any, designs: Sequence[Design]) -> dict[str, Laid]:
    """Return the processes of a model in which each is still one number."""
    pairs = [(model.rig(design), to_fem(design)) for design in designs]
    laid = {}
    for name, table in model.prior.processes.items():
        waves = 0
        if table.over == [TIME]:
            ends = np.array([0.0, max(design.end for _, design in pairs) or table.length])
            if model.body.specimen.is_linear:
                events = max(_events(model, *pair) for pair in _spread(pairs))
                waves = max(_WAVES_IN_TIME, _PER_EVENT * events)
        elif table.over == [TEMPERATURE]:
            rows = model.prior.outskirts(_SCORE)[: 2 * model.prior.dimension]
            found = np.array([_temperatures(model, *pair, rows) for pair in _spread(pairs)])
            ends = found.min() + np.ptp(found) * np.array([-_ROOM, 1 + _ROOM])
        else:
            corners = np.vstack([body.shape.bounds for body, _ in pairs])
            if beyond := sorted({*table.over} - {*AXES[: corners.shape[1]]}):
                message = f"a plane body has no {beyond[0]}. Leave it out."
                raise InputError(message, f"prior.{name}.process.over")
            corners = corners[:, [AXES.index(axis) for axis in table.over]]
            ends = np.array([corners.min(axis=0), corners.max(axis=0)])
            waves = _WAVES_FILMED[len(table.over)] * any(design.cameras for _, design in pairs)
        laid[name] = lay_out(name, table, ends, waves)
    return laid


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


def outgrown(model: Any, design: Design) -> list[str]:
    """Return a sentence for each process over T whose grid this design's temperatures leave."""
    grids = [one for one in model.prior.grids.values() if one.over == (TEMPERATURE,)]
    if not grids:
        return []
    low, high = _temperatures(model, model.rig(design), to_fem(design), model.prior.sample(_ROWS))
    return [
        f"the temperature goes from {low:.4g} to {high:.4g}, and the process {grid.name} spans "
        f"only {grid.spans[0][0]:.4g} to {grid.spans[0][1]:.4g}; list a design in [[designs]] that "
        "goes further"
        for grid in grids
        if low < grid.spans[0][0] or high > grid.spans[0][1]
    ]


def _spread(pairs: list[tuple[fem.Model, fem.Design]]) -> list[tuple[fem.Model, fem.Design]]:
    """Return a few that differ in more than their sensors, among them all that are extreme."""
    keys = [(one.end, len(one.moments), *one.settings.values()) for _, one in pairs]
    distinct = list(dict(zip(keys, range(len(pairs)), strict=True)).values())
    table = np.array([key for key in keys if len(key) == len(keys[0])])
    extreme = {*table.argmin(axis=0), *table.argmax(axis=0)}
    return [pairs[k] for k in sorted({*distinct[-_DESIGNS:], *extreme})]


def _box(model: Any, design: fem.Design) -> ParameterBox:
    return ParameterBox((), (), ()).fixing(model.names.medians | dict(design.settings))


def _events(model: Any, body: fem.Model, design: fem.Design) -> int:
    """Count the readings, or twice the times that a load changes much if those are more."""
    loads, values = timed_loads(body.specimen, body.shape.coarse), _box(model, design).centre
    breaks = [(one, one.breaks(design.end, values)) for one in loads if design.end]
    changes = (len(own.jumps) + one.travel(own, design.end, values)[1][-1] for one, own in breaks)
    return max([len(design.moments), *(2 * int(count) for count in changes)])


def _temperatures(
    model: Any, body: fem.Model, design: fem.Design, rows: np.ndarray
) -> tuple[float, float]:
    """Return the lowest and the highest that the body has on its coarsest level."""
    changes = milestones(body.specimen, body.shape.coarse, design.end, _box(model, design))
    times = np.union1d(thinned(changes, _TIMES), np.linspace(0, design.end, _TIMES)).tolist()
    ends = []
    for row in rows:
        rises = body.temperature_field(row, times, body.coarsest, EXACT, design.settings).values
        named = dict(zip(model.prior.names, row, strict=True)) | dict(design.settings)
        ends += [model.scale.reference(named) + one for one in (rises.min(), rises.max())]
    return min(ends), max(ends)
