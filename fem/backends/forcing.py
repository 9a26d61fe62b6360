"""The loads of one system as vectors, and their courses in time. All backends share them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from fem.accuracy.spots import shape_names
from fem.backends.cache import ArrayCache
from fem.backends.case import Case
from fem.backends.timegrid import Timeline, TimeScheme, plan
from fem.box import ParameterBox
from fem.discrete.system import System
from fem.keys import TIME
from fem.loads.history import History
from fem.loads.sources import Source
from meshes.simplex import Indices

_TIMELINE_BYTES = 2**21  # A design asks for its few timelines many times over.


class Forcing:
    """The loads of one system.

    Attributes
    ----------
    names
        Those that the loads' shapes depend on.
    """

    def __init__(self, system: System) -> None:
        self._system, self.names = system, shape_names(system.specimen)
        self.expanded = lru_cache(maxsize=4)(self._expand)
        self._timelines = ArrayCache[Timeline](_TIMELINE_BYTES)

    def shapes(self, case: Case) -> tuple[ParameterBox, float]:
        """Return all that the shapes of the loads depend on."""
        end = case.layout.design.end if TIME in self.names else 0.0
        return case.box.only(self.names), end

    def sources(self, case: Case) -> list[Source]:
        """Return the loads as vectors."""
        return self.expanded(*self.shapes(case))

    def timeline(
        self, case: Case, scheme: TimeScheme | None, for_sensors: bool = False
    ) -> Timeline:
        """Return the steps and the loads of the first row. Sensors can be read between steps."""
        frames = np.concatenate([[], *(one.times for one in case.layout.cameras)])
        shapes, times, first = self.shapes(case), case.layout.design.all_times, case.first
        sources = self.expanded(*shapes)
        timing = (first[name] for source in sources for name in source.history.names)
        key = shapes, bytes(times), scheme, for_sensors and bytes(frames), *timing
        if known := self._timelines.get(key):
            return known
        histories, pushes = [source.history for source in sources], None
        if self._system.specimen.has_history:
            pushes = [source.kind in ("force", "displacement") for source in sources]
        timeline = plan(histories, times, first, scheme, pushes, frames if for_sensors else None)
        return self._timelines.keep(key, timeline, times.nbytes)

    def for_rows(self, timeline: Timeline, case: Case) -> Timeline:
        """Return the timeline of a group `by_steps`, with the loads of each of these rows."""
        histories = [source.history for source in self.sources(case)]
        is_shared = not any(one.grids for one in histories)
        return timeline if is_shared else timeline.for_rows(histories, case.values, case.first)

    def by_timeline(self, case: Case) -> list[Indices]:
        """Return the groups of rows whose loads have the same course in time."""
        return self._groups(case, (source.history for source in self.sources(case)))

    def by_steps(self, case: Case) -> list[Indices]:
        """Return those that can share their steps: their loads differ only in a process."""
        return self._groups(case, (source.history.steady for source in self.sources(case)))

    def _groups(self, case: Case, histories: Iterable[History]) -> list[Indices]:
        names = frozenset().union(*(one.names for one in histories))
        columns = [case.values[name] for name in names if np.ndim(case.values[name])]
        if not columns:
            return [np.arange(case.rows)]
        groups: dict[tuple[float, ...], list[int]] = {}
        for row, *key in zip(range(case.rows), *columns, strict=True):
            groups.setdefault(tuple(key), []).append(row)
        return list(map(np.array, groups.values()))

    def _expand(self, box: ParameterBox, end: float) -> list[Source]:
        return [loading.expand(box, end) for loading in self._system.loadings]
