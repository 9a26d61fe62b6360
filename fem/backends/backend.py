"""What every backend does."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from fem.accuracy.balance import LOSSES, Tally
from fem.backends.case import Case
from fem.backends.forcing import Forcing
from fem.backends.readout import Placed, Readout
from fem.backends.timegrid import Timeline
from fem.discrete.system import System
from meshes.simplex import Floats


class Backend(ABC):
    """Solves one system, for rows whose values lie in their case's box."""

    def __init__(self, system: System, forcing: Forcing, readout: Readout) -> None:
        self.system, self.forcing, self.readout = system, forcing, readout

    @abstractmethod
    def observe(self, case: Case, probes: Placed) -> Floats:
        """Return the readings: (rows, observations)."""

    @abstractmethod
    def audit(self, case: Case, probes: Placed) -> tuple[Floats, Tally]:
        """Return the readings of one row, and the sums that its balance is made from."""

    @abstractmethod
    def fields(self, case: Case) -> Iterator[tuple[Floats, ...]]:
        """Yield one row's temperatures and displacements at each reading."""

    @abstractmethod
    def peak(self, case: Case, nodes: Any) -> Floats:
        """Return each row's largest temperature at these nodes, over the ends of all steps."""

    def _start_tally(self, timeline: Timeline) -> Tally:
        """Return the tally of a body at rest, with the loads that this timeline will apply."""
        displacements, nodes = self.system.coupling.shape
        return Tally(
            rise=np.zeros(nodes),
            displacement=np.zeros(displacements),
            exposure=np.zeros(nodes),
            absorbed=np.zeros(nodes),
            lost=np.zeros((len(LOSSES), nodes)),
            inelastic=np.zeros(displacements),
            strongest=0.0,
            doses=timeline.doses,
            loads=timeline.loads_when_read[-1],
            peaks=np.abs(timeline.loads.sum(axis=1)).max(axis=0, initial=0.0),
        )
