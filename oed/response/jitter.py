"""Whether a model repeats itself, judged against the noise."""

from __future__ import annotations

import math

import numpy as np

from oed.errors import ModelError
from oed.response.effect import distances
from oed.response.validation import ValidationSet

#: A relative change of the coordinates that no smooth model's curvature can show.
_NUDGE = 1e-9

#: Points that are solved again, of an expensive model and of a cheap one.
_FEW, _MANY = 8, 32

#: Jitter is refused from this variance in a typical output, or in all together, in units of the
#: noise's. The EIG would then be that of the jitter, by a tenth of a nat and more.
_MOST_EACH, _MOST_IN_ALL = 0.1, 2.0


def measure_jitter(validation: ValidationSet) -> float:
    """Return a bound on the mean square of the jitter, or refuse the model. Collective.

    Jitter is whatever depends on chance, on the rest of the batch, or on theta's last digits.
    """
    model = validation.model
    count = min(_FEW if model.expensive else _MANY, len(validation.x) // 4)
    # Late points, so that none is the first of both its batches.
    x, signals = validation.x[-count:], validation.signals[-count:]
    beside = model.solve(np.vstack([x * (1 - _NUDGE), x * (1 - 2 * _NUDGE)])).signals
    # A second difference cancels the slope, and has six times the variance of each value.
    squares = distances(validation, signals, 2 * beside[:count] - beside[count:]) ** 2 / 6
    # A rounded output steps now and then, which is counted elsewhere.
    variance = max(float(squares.mean()) - validation.rounding / 4, 0.0)
    if variance > min(_MOST_EACH * model.outputs, _MOST_IN_ALL):
        raise ModelError(
            f"the model is not repeatable: it gave two different answers, about "
            f"{math.sqrt(2 * squares.max()):.2g} noise deviations apart, for "
            f"{model.locate(x[np.argmax(squares)])}. It must be deterministic, and each row of its "
            "result must depend on that row of theta alone: fix its random seed, or tighten its "
            "solver; if it takes one theta at a time, declare vectorized=False"
        )
    return variance * (1 + 2 * math.sqrt(2 / count))
