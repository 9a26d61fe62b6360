"""The coordinates of a process in which a model is linear, whatever the others are.

Loads mostly enter so. The data are then Gaussian given the other coordinates, and these many can be
integrated out. What is found here only steers the fit, which has its own check.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from oed.arrays import Array
from oed.forward.model import Experiment, ForwardModel
from oed.problem.prior import Block, Prior
from oed.problem.process import process_columns

#: Second differences are taken at so many points. They count as none below this many noise
#: deviations, or this share of the first ones.
_POINTS, _FLAT, _ROUNDING = 3, 1e-4, 1e-9

#: A posterior's density ratio does not depend on what changes its logarithm by less.
_EVEN = 1e-5

#: With more coordinates left over than this, nothing is gained.
_MOST_OTHERS = 12

#: No polynomial follows a model that is curved in more coordinates than this.
_MOST_FITTED = 30


def find_linear(
    prior: Prior,
    blocks: Sequence[Block],
    signals: Callable[[Array], Array],
    is_whitened: bool = True,
) -> Array:
    """Mark all coordinates of the processes, and any others that `signals` are linear in too.

    Nothing is marked unless they are linear in the former. A signal that is not whitened holds the
    noise's sizes, so no others are tried then. Collective, if `signals` is.
    """
    is_value, random = process_columns(blocks), np.random.default_rng(0)
    nothing = np.zeros(prior.dimension, bool)
    if not is_value.any():
        return nothing
    theta = prior.theta(0.5 * np.eye(prior.dimension + 1, prior.dimension, -1))[:, ~is_value]
    linear = prior.gaussian & np.all(theta[1:] == theta[0], axis=1)
    centres, steps = prior.sample(random.uniform(0.1, 0.9, (2, _POINTS, prior.dimension)))

    def is_linear(marks: Array) -> bool:
        points = [centres + side * steps * marks for side in (-1, 0, 1)]
        if prior.ratio and np.ptp(list(map(prior.ratio.log, points)), axis=0).max() > _EVEN:
            return False
        low, middle, high = np.split(signals(np.concatenate(points)), 3)
        bend, change = (np.linalg.norm(one) for one in (low + high - 2 * middle, high - low))
        return bool(bend <= _FLAT + _ROUNDING * change)

    if not linear.any() or np.sum(~linear) > _MOST_OTHERS or not is_linear(linear):
        return nothing
    for axis in np.flatnonzero(prior.gaussian & ~linear & is_whitened):
        linear[axis] = True
        linear[axis] = is_linear(linear)
    return linear


def is_wide(prior: Prior, linear: Array) -> bool:
    """Tell whether the model is nonlinear in too many coordinates of its processes to be fitted.

    Such a prior is called *wide*. It gets no surrogate and no reduction: `schemes/informed.py`
    samples the model itself, on the levels of `information/wide.py`.
    """
    return prior.n_gaussian > _MOST_FITTED and not linear.any()


def mark_linear(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Return experiments of one prior, with its `linear` coordinates marked. Collective."""
    first = experiments[0]
    blocks = first.problem.parameters.blocks
    if not process_columns(blocks).any() or first.run.settings.failures == "exclude":
        return list(experiments)
    models = [ForwardModel(one, one.first_h, whole=True) for one in experiments]
    prior = copy.copy(first.prior)
    prior.linear = find_linear(
        prior,
        blocks,
        lambda x: np.hstack([model.solve(x).signals for model in models]),
        all(model.likelihood.is_whitened for model in models),
    )
    prior.is_wide = is_wide(prior, prior.linear)
    return [dataclasses.replace(one, prior=prior) for one in experiments]
