"""The principal axes of a signal under constant noise, without those that carry almost nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.validation.sampling import Sample
from oed.validation.spectrum import principal

#: The spreads come from a sample, so what the dropped axes carry is counted this many times.
_MARGIN = 1.5


class Axes(NamedTuple):
    """Orthonormal `directions`, one to a column, about `centre`; and the nats left out."""

    centre: Array
    directions: Array
    lost: float

    def project(self, signals: Array, with_distance: bool) -> Array:
        """Return the coordinates of `signals`, and if wanted their distance from the axes."""
        centred = signals - self.centre
        along: Array = centred @ self.directions
        if not with_distance:
            return along
        distance = np.linalg.norm(centred - along @ self.directions.T, axis=1)
        return np.column_stack([along, distance])


def principal_axes(
    sample: Sample, allowance: float, spectrum: tuple[Array, Array] | None = None
) -> Axes | None:
    """Return the fewest axes that lose at most `allowance` nats; None if `sample` cannot tell.

    Axes with spreads s carry at most sum(log(1 + s^2)) / 2 nats, as Gaussian signals do. The
    sample's `spectrum`, if it is known, holds their squares and the axes as rows.
    """
    weights = sample.weights / sample.weights.sum()
    centre = weights @ sample.signals
    centred = sample.signals - centre
    variances, axes = spectrum or principal(centred * np.sqrt(weights)[:, None])
    lost = _MARGIN / 2 * np.log1p(variances[::-1]).cumsum()[::-1]
    kept = max(np.count_nonzero(lost > allowance), 1)
    if kept > len(weights) / 2:
        return None  # The sample is too small to show that the other directions are empty.
    # A sign that depends on the signal's shape alone gives similar designs similar noise.
    pattern = (sample.x + 0.3 * sample.x**2) @ (1 / np.arange(1, sample.x.shape[1] + 1))
    signs = np.copysign(1.0, axes[:kept] @ ((weights * pattern) @ centred))
    return Axes(centre, axes[:kept].T * signs, float(lost[kept]) if kept < len(lost) else 0.0)


def aligned(axes: Axes, sample: Sample, others: Array) -> Axes:
    """Return `axes` with the signs that best match `others`, coordinates of the same points."""
    count, common = min(len(others), len(sample.x)), min(others.shape[1], axes.directions.shape[1])
    own, weights = axes.project(sample.signals[:count], False), sample.weights[:count]
    theirs = others[:count, :common] - np.average(others[:count, :common], 0, weights)
    signs = np.ones(own.shape[1])
    signs[:common][weights @ (own[:, :common] * theirs) < 0] = -1
    return axes._replace(directions=axes.directions * signs)
