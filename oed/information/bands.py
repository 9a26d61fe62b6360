"""What the EIG lacks because a process's shortest waves are left out.

An independent part of the signal with covariance R adds at most tr(S^-1 R) / 2 nats to a linear
model whose data have the covariance S, as the log determinant is concave. That is measured for the
last two octaves that are kept, and a geometric series bounds those that are not.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from oed.arrays import Array
from oed.problem.parameters import Parameters
from oed.problem.prior import Prior
from oed.problem.process import Octave, truncated_process
from oed.refinement import MARGIN
from oed.validation.effect import SignalMap
from oed.validation.losses import Loss

_DRAWS, _STEP = 24, 1e-3

#: A bound below this share of the tolerance is kept, which saves the Jacobian that sharpens it.
_TRIFLING = 0.02

#: Octaves that move the signal by fewer nats show only rounding.
_ROUNDING = 1e-9


def bound_truncation(
    parameters: Parameters, signals: Callable[[Prior], SignalMap], tol: float
) -> Loss:
    """Return the loss from all `Truncated` processes, at a draw of the stated prior. Collective.

    ``signals(prior)`` maps the coordinates of that prior to a signal in noise deviations.
    """
    if not any(map(truncated_process, parameters.blocks)):
        return Loss()
    prior, random = parameters.prior(), np.random.default_rng(0)
    signal = signals(prior)
    x, start, losses = prior.sample(random.uniform(0.2, 0.8, prior.dimension)), 0, [Loss()]
    for block in parameters.blocks:
        axes = np.eye(prior.dimension)[start : (start := start + len(block.chart([]).gaussian))]
        if (process := truncated_process(block)) and (octaves := process.octaves(_DRAWS, random)):
            nats = _bound(signal, x, axes, octaves, _TRIFLING * tol)
            amount = f"up to {nats:.2g} nats" if math.isfinite(nats) else "an unknown amount"
            remedy = (
                f"the data tell of details of {process.name} that are finer than its resolution of "
                f"{process.resolution:.3g}, and are worth {amount}; give that process a smaller "
                "resolution, or more smoothness"
            )
            losses.append(Loss(nats, remedy))
    return Loss.total(losses)


def _bound(signal: SignalMap, x: Array, axes: Array, octaves: list[Octave], enough: float) -> float:
    centre = signal(x[None])

    def moves(steps: Array) -> Array:
        return np.asarray(signal(x + steps) - centre)

    sides = [(moves(one.draws @ axes), moves(-one.draws @ axes)) for one in octaves]
    # Short waves also shift the signal, as they do a material's effective conductivity.
    odd, even = [(a - b) / 2 for a, b in sides], np.mean(sides[-1], axis=(0, 1))[None]

    def beyond(slopes: Array, informed: float) -> float:
        _, spreads, directions = np.linalg.svd(slopes, full_matrices=False)
        directions = directions * (1 - 1 / np.hypot(1, spreads))[:, None] ** 0.5

        def square(rows: Array) -> float:
            return float(np.square(rows - rows @ directions.T @ directions).sum() / len(rows))

        earlier, latest = (square(one) / 2 for one in odd)
        share = octaves[-1].beyond
        ratio = max(share, latest / (earlier + _ROUNDING))
        shift = math.sqrt(square(even) * informed) * share / (1 - share)
        return MARGIN * (latest * ratio / (1 - ratio) + shift) if ratio < 1 else math.inf

    nats = beyond(0 * centre, min(len(axes), centre.size))
    if nats <= enough:
        return nats
    slopes = moves(_STEP * axes) / _STEP
    variances = np.linalg.svd(slopes, compute_uv=False) ** 2
    return min(nats, beyond(slopes, np.sum(variances / (1 + variances))))
