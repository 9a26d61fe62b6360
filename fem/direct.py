"""The solver to trust: implicit Euler on the coupled system, one factorization per step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np
from scipy import sparse

from fem.factor import Factor
from fem.system import System
from fem.timegrid import Interval
from meshes.simplex import Floats


def march(system: System, theta: Floats, grid: Sequence[Interval]) -> Iterator[Floats]:
    """Yield the state after each step: all temperatures, then all displacements."""
    expansion, heat_capacity, conductivity = theta
    reference = system.material.reference_temperature
    nodes = len(system.space.points)

    # The heat equation is multiplied by -step / T0, which makes the matrix symmetric.
    capacity = system.material.density * heat_capacity / reference
    capacity += expansion**2 * system.thickness_coupling
    coupling = -expansion * system.coupling
    instant = sparse.bmat(
        [[-capacity * system.mass, coupling.T], [coupling, system.stiffness]], format="csr"
    )
    per_time = -(conductivity * system.conduction + system.convection) / reference
    per_time.resize(instant.shape)

    free = np.concatenate([system.free_temperatures, nodes + system.free_displacements])
    prescribed = np.concatenate([system.prescribed, np.zeros_like(system.force)])
    load = np.concatenate([np.zeros(nodes), system.force]) - instant @ prescribed
    load_per_time = -(per_time @ prescribed)
    load_per_time[:nodes] -= system.heating / reference
    entropy = instant[:nodes]
    instant, per_time = instant[free][:, free], per_time[free][:, free]

    state = np.zeros_like(prescribed)
    with Factor() as factor:
        for step in np.concatenate([interval.steps() for interval in grid]):
            right = load + step * load_per_time
            right[:nodes] += entropy @ state
            factor.update(instant + step * per_time)
            state = prescribed.copy()
            state[free] = factor.solve(right[free])
            yield state


def solve_direct(system: System, theta: Floats, grid: Sequence[Interval]) -> Iterator[Floats]:
    """Yield the state at the end of each interval."""
    ends = set(accumulate(interval.count for interval in grid))
    for taken, state in enumerate(march(system, theta, grid), start=1):
        if taken in ends:
            yield state
