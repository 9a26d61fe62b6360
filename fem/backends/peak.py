"""When a specimen is hottest: the times to look at."""

from __future__ import annotations

import numpy as np

from fem.accuracy.scales import timed_loads
from fem.box import ParameterBox
from fem.specimen import Specimen
from meshes import Mesh
from meshes.simplex import Floats

#: On the first level, the time between two changes of a load is cut into so many parts; but where
#: the changes are many, all parts together are about this many.
_PARTS, _ALL_PARTS = 16, 512


def milestones(specimen: Specimen, mesh: Mesh, end: float, box: ParameterBox) -> Floats:
    """Return the times at which a typical load changes much, and last the experiment's end.

    That is the last reading at `end`, or the time at which a heater goes off, if that is later.
    """
    histories = list(timed_loads(specimen, mesh))
    switches = (history.schedule.breaks(end, box.centre).jumps for history in histories)
    ends = np.concatenate([[end], *switches])
    end = float(ends[np.isfinite(ends)].max())
    times = [np.array([end])]
    for history in histories if end > 0 else ():
        breaks = history.breaks(end, box.centre)
        times.append(breaks.jumps)
        times += [history.major_bends(breaks, end, box.centre)] if len(breaks.bends) else []
    found = np.unique(np.concatenate(times))
    return np.asarray(found[np.diff(found, prepend=0) > 1e-6 * found] if end > 0 else found)


def subdivide_times(times: Floats, number: int) -> Floats:
    """Return the `times` and more between them. Each level has twice as many."""
    parts = 2**number * int(np.clip(_ALL_PARTS // len(times), 2, _PARTS))
    starts = np.append(0, times[:-1])
    return np.unique(np.linspace(starts, times, parts + 1)[1:])
