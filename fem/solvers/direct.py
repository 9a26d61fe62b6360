"""The solver to trust: implicit Euler on the coupled system, one factorization per step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from fem.discrete.system import System
from fem.formulas import Values
from fem.loads.sources import Source
from fem.solvers.factor import Factor
from fem.solvers.timegrid import Timeline
from meshes.simplex import Floats


def march(
    system: System, sources: Sequence[Source], values: Values, timeline: Timeline
) -> Iterator[tuple[Floats, Floats]]:
    """Yield the temperatures and the unknown displacements at t = 0, and after each step."""
    capacity, conduction, stiffness, coupling = (
        operator.matrix(operator.weights(values)[0]) for operator in system.operators
    )
    nodes, reference, initial = system.space.size, system.reference(values), system.initial(values)

    # The heat equation is multiplied by -step / T0, which makes the matrix symmetric.
    instant = sparse.bmat([[-capacity / reference, -coupling.T], [-coupling, stiffness]], "csr")
    per_time = -conduction / reference
    per_time.resize(instant.shape)
    free = np.append(system.free, np.arange(nodes, instant.shape[0]))
    free_instant, free_per_time = instant[free][:, free], per_time[free][:, free]

    with Factor(stiffness if initial else None) as factor:
        warmed = coupling @ np.full(nodes, initial)
        start = factor.solve(warmed) if initial else warmed
    yield np.full(nodes, initial), start

    amplitudes = [source.amplitudes(values, 1)[0] for source in sources]
    cuts = np.cumsum([len(own) for own in amplitudes])
    state, entropy = np.zeros(instant.shape[0]), instant[:nodes]
    with Factor() as factor:
        for step, loads in zip(timeline.steps, timeline.loads.sum(axis=1), strict=True):
            right = np.pad(entropy @ state, (0, len(state) - nodes))
            state = np.zeros_like(state)
            targets = {"temperature": state[:nodes], "heat": right[:nodes], "force": right[nodes:]}
            for source, own, load in zip(sources, amplitudes, np.split(loads, cuts), strict=False):
                scale = -step / reference if source.kind == "heat" else 1.0
                targets[source.kind] += (scale * own * load) @ source.vectors
            right -= instant @ state + step * (per_time @ state)
            factor.update(free_instant + step * free_per_time)
            state[free] = factor.solve(right[free])
            yield state[:nodes] + initial, state[nodes:] + start
