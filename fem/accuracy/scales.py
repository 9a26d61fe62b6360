"""The times and the depths that a design makes matter."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fem.box import ParameterBox
from fem.design import Design
from fem.formulas import Values, read
from fem.keys import TIME
from fem.loads.history import History
from fem.loads.sources import SeparatedFormula
from fem.specimen import Specimen
from meshes import Mesh

#: A load with an uncertain timing can switch closer to a reading than it typically does.
_UNCERTAIN_TIMING = 1 / 16

#: A shape that moves is watched at about this many points of the body.
_WATCHED = 64


def least_diffusivity(specimen: Specimen, box: ParameterBox) -> float:
    """Return that of the slowest material along its slowest axis, in the middle of `box`."""
    if not specimen.conducts:
        return math.inf
    return float(np.divide(*_properties(specimen, box.centre)).min())


def slowest_rate(specimen: Specimen, size: float, box: ParameterBox) -> float:
    """Return about the slowest decay rate: the poorest conductor feeding the largest capacity."""
    if not specimen.conducts:
        return 1.0
    conductivities, capacities = _properties(specimen, at := box.centre)
    contacts = [size / read(interface.resistance)(at) for interface in specimen.interfaces]
    return float(min(conductivities + contacts) / max(capacities) / size**2)


def _properties(specimen: Specimen, at: Values) -> tuple[list[float], list[float]]:
    materials = specimen.first_materials
    conductivities = [min(k(at) for k in material.conductivities(1)) for material in materials]
    return conductivities, [material.capacity(at) for material in materials]


def timed_loads(specimen: Specimen, mesh: Mesh) -> Iterator[History]:
    """Yield each load's course in time, at some points of the body if its shape moves."""
    for key, load in specimen.loads:
        shape, in_time, _ = SeparatedFormula.of(load)
        if TIME in shape.names:
            watched = mesh.points[:: 1 + len(mesh.points) // _WATCHED]
            yield History(key, load, in_time * shape, watched)
        else:
            yield History(key, load, in_time, mesh.points[:1])


def shortest_delay(specimen: Specimen, mesh: Mesh, design: Design, box: ParameterBox) -> float:
    """Return the shortest time from a change of a load to a reading."""
    readings = design.all_times[design.all_times > 0]
    if not len(readings):
        return math.inf
    delay = float(readings[0])
    for stated in timed_loads(specimen, mesh):
        delay = min([delay, *(grid.spacing for grid in stated.grids)])
        history, load = stated.steady, stated.schedule
        if TIME in history.formula.names or any(map(len, load.breaks(readings[-1], box.centre))):
            margin = 1.0 if load.timing_names.isdisjoint(box.uncertain) else _UNCERTAIN_TIMING
            delay = min(delay, margin * history.delay(readings, box.centre))
    return delay
