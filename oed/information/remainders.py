"""What is left of the discretization error, from the EIG's steps between levels.

`steps` has a row for each step, coarsest first, and a column for each replicate. Each function
also returns the part of its bound that is sampling noise.
"""

from __future__ import annotations

import numpy as np

from oed.arrays import Array
from oed.refinement import MARGIN, Remainder
from oed.run import standard_error

#: Steps that do not fall steadily are given this ratio.
UNSTEADY_RATIO = 1.5

#: The margin on a geometric series whose ratio rests on more than two steps.
_MARGIN_OF_MORE = 1.25

#: The least share of an extrapolation that stays in the bound: of the first, and of later ones.
_DOUBT_OF_FIRST, _DOUBT_OF_LATER = 0.5, 0.05

#: An extrapolated value may settle this many times faster than the plain one: two orders more.
_FASTEST_SETTLING = 4


def step_noise(samples: Array) -> float:
    """Return two standard errors: the steps are paired, so this is a small part of the bound."""
    return 2 * standard_error(samples) if len(samples) > 1 else 0.0


def bound_halving(steps: Array, ratio: float, doubt: float = 0.0) -> tuple[Remainder, float]:
    """Bound what is left by the last step, as each level at least halves the error.

    A step can be small by cancellation; the step before, over the signal's `ratio`, shows that.
    That one is known to within `doubt`.
    """
    earlier, latest = abs(steps.mean(axis=1))
    noise = step_noise(steps[-1])
    return Remainder(0.0, float(max((earlier + doubt) / ratio, latest) + noise)), noise


def bound_series(steps: Array, ratio: float) -> tuple[Remainder, float]:
    """Bound the sum of the steps still to come by a geometric series.

    A last step that is smaller than the rate predicts may be a cancellation, so it is not
    believed. Steps that do not fall steadily get the slowest ratio.
    """
    earlier, latest = steps[-2:].mean(axis=1)
    steady = earlier * latest > 0 and abs(earlier) > UNSTEADY_RATIO * abs(latest)
    shrink = min(ratio, earlier / latest if steady else UNSTEADY_RATIO)
    margin = _MARGIN_OF_MORE if len(steps) > 2 else MARGIN
    noise = step_noise(steps[-1]) / (shrink - 1)
    bound = margin * max(abs(latest), abs(earlier) / ratio) / (shrink - 1)
    return Remainder(0.0, float(bound + noise)), noise


def extrapolate_series(steps: Array, ratio: float) -> tuple[Remainder, float]:
    """Apply Richardson extrapolation, and bound the rest by how far its values still move.

    That movement bounds the rest if the extrapolated values converge at first order or better.
    The floor, a share of the correction, guards against a small movement by cancellation.
    """
    corrections = steps / (ratio - 1)
    movements = steps[1:] + np.diff(corrections, axis=0)
    correction, movement = corrections[-1].mean(), abs(movements[-1].mean())
    if len(movements) > 1:
        expected = abs(movements[-2].mean()) / (_FASTEST_SETTLING * ratio)
        movement = max(movement, expected, _DOUBT_OF_LATER * abs(correction))
    else:
        movement = max(movement, _DOUBT_OF_FIRST * abs(correction))
    noise = step_noise(corrections[-1]) + step_noise(movements[-1])
    return Remainder(float(correction), float(movement + noise)), noise
