"""The discretization error of the EIG, from successive levels on common random numbers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.errors import ResolutionLimit
from oed.information.measurement import Measurement, measure
from oed.nested.growth import Sizes
from oed.problem.definition import Discretized
from oed.response.forward import Experiment
from oed.response.response import Response
from oed.run import Cost, standard_error

#: Differences between levels need the posterior resolved, but not the EIG itself to be exact.
_PROBE_TOL = 0.04
_MAX_PROBE_OUTER = 2**13

#: Errors that halve allow a step of this many times the last. A larger one breaks the promise.
_SLOWEST_PROMISED = 1.5


class Verdict(NamedTuple):
    """What to add to the EIG of the finest level, the bound on what remains, and its cause."""

    correction: float
    bound: float
    cause: str | None = None


class Ladder:
    """The levels of a discretized model, added one at a time. Every method is collective.

    Attributes
    ----------
    obstacle : str or None
        Why no further level could be added, unless they just ran out.
    """

    def __init__(self, experiment: Experiment, resolutions: Sequence[float]) -> None:
        model = experiment.problem.model
        assert isinstance(model, Discretized)
        self._experiment, self._resolutions, self._order = experiment, resolutions, model.order
        self._halves_error = model.halves_error
        self._least_levels = 2 if model.halves_error else 3
        self.responses = [Response(experiment, resolutions[0])]
        self.obstacle: str | None = None
        self._measured: list[Measurement] = []
        while len(self.responses) < self._least_levels and self._add_response():
            pass

    @property
    def samples(self) -> Array:
        """The EIG of each replicate at each level, shape (levels, replicates)."""
        return np.array([measurement.samples for measurement in self._measurements])

    @property
    def sampling_error(self) -> float:
        """The bound on the sampling error of the finest level."""
        finest = self._measurements[-1]
        return self._experiment.run.interval(finest.samples) + finest.bias

    def climb(self, target: float, extrapolate: bool = True) -> Verdict:
        """Refine until the bound is within `target`, or levels or limits run out."""
        while True:
            verdict, noise = self._judge(target, extrapolate)
            if verdict.bound <= target:
                return verdict
            if noise > 0.3 * verdict.bound and self.sharpen():
                continue
            if not self.extend():
                return verdict._replace(cause=self.obstacle)

    def extend(self) -> bool:
        """Add the next level, if there is one within the limits."""
        run, levels = self._experiment.run, len(self.responses)
        spent = run.spent()
        next_level = Cost(spent.work // levels, spent.evaluations // levels)
        if levels < len(self._resolutions) and (limit := run.limit_passed_by(next_level)):
            self.obstacle = f"a finer h would pass the limit {limit}; raise it"
        return self._add_response()

    def sharpen(self) -> bool:
        """Measure all levels with more points, if the limits allow."""
        loop = self._measurements[-1].loops[0]
        factor = 4 * len(self.responses)
        cost = Cost(factor * loop.spent.work, factor * loop.spent.evaluations)
        if loop.n_outer >= _MAX_PROBE_OUTER or self._experiment.run.limit_passed_by(cost):
            return False
        self._probe(Sizes(4 * loop.n_outer, min(2 * loop.n_inner, loop.max_inner)))
        return True

    def _add_response(self) -> bool:
        if self.obstacle or len(self.responses) == len(self._resolutions):
            return False
        h = self._resolutions[len(self.responses)]
        try:
            self.responses.append(Response(self._experiment, h, self.responses[-1]))
        except ResolutionLimit as limit:
            self.obstacle = str(limit)
        return self.obstacle is None

    @property
    def _measurements(self) -> list[Measurement]:
        """One for each level, made only when asked for: the signal alone often gives the bound."""
        if not self._measured:
            self._probe(Sizes())
        for response in self.responses[len(self._measured) :]:
            self._measured.append(self._measured[-1].replay(response))
        return self._measured

    def _probe(self, start: Sizes) -> None:
        *coarser, finest = self.responses
        probe = measure(finest, _PROBE_TOL, f"levels {start.n_outer}", start=start)
        self._measured = [*map(probe.replay, coarser), probe]

    def _judge_by_promise(self, target: float) -> tuple[Verdict, float]:
        """Judge levels that each halve the error, so that what remains is within the last step."""
        surveys = [response.survey for response in self.responses[-3:]]
        *earlier, latest = (fine.distance(coarse) for coarse, fine in itertools.pairwise(surveys))
        from_signal = Verdict(0.0, surveys[-1].effect(latest))
        if from_signal.bound <= target or not earlier:
            return from_signal, 0.0
        if latest > _SLOWEST_PROMISED * earlier[0]:
            return Verdict(0.0, math.inf), 0.0
        # A step of the EIG can be small by cancellation; the step before, scaled, shows that.
        steps = np.diff(self.samples[-3:], axis=0) * [[latest / earlier[0]], [1]]
        noise = _noise(steps[-1])
        from_steps = Verdict(0.0, float(abs(steps.mean(axis=1)).max() + noise))
        return (from_steps, noise) if from_steps.bound < from_signal.bound else (from_signal, 0.0)

    def _judge(self, target: float, extrapolate: bool) -> tuple[Verdict, float]:
        """Return the best verdict, and the part of its bound that is sampling noise."""
        if len(self.responses) < self._least_levels:
            return Verdict(0.0, math.inf), 0.0
        if self._halves_error:
            return self._judge_by_promise(target)
        surveys = [response.survey for response in self.responses[-3:]]
        earlier, latest = surveys[1].distance(surveys[0]), surveys[2].distance(surveys[1])
        if surveys[2].effect(10 * max(earlier, latest)) < 0.01 * target:
            return Verdict(0.0, surveys[2].effect(10 * max(earlier, latest))), 0.0

        # The signal shows the rate more reliably than the EIG, in which errors can cancel.
        observed = earlier / max(latest, 1e-300)
        nominal = 2 ** (self._order or 2)
        ratio = min(observed, nominal)
        if ratio < 1.15:
            return Verdict(0.0, math.inf), 0.0
        steps = np.diff(self.samples, axis=0)
        from_signal = Verdict(0.0, surveys[2].effect(1.5 * earlier / ratio / (ratio - 1))), 0.0
        best = min(from_signal, _bound_remainder(steps, ratio), key=lambda pair: pair[0].bound)
        confirmed = self._order is not None and abs(math.log2(observed) - self._order) < 0.4
        if extrapolate and confirmed and best[0].bound > target:
            extrapolated = _extrapolate(steps, nominal)
            return min(best, extrapolated, key=lambda pair: pair[0].bound)
        return best


def _noise(samples: Array) -> float:
    return 2 * standard_error(samples) if len(samples) > 1 else 0.0


def _bound_remainder(steps: Array, ratio: float) -> tuple[Verdict, float]:
    """Bound the sum of the steps still to come by a geometric series.

    A last step that is smaller than the rate predicts may be a cancellation, so it is not
    believed. Steps that do not fall steadily get the slowest ratio.
    """
    earlier, latest = steps[-2:].mean(axis=1)
    steady = earlier * latest > 0 and abs(earlier) > 1.5 * abs(latest)
    shrink = min(ratio, earlier / latest if steady else 1.5)
    margin = 1.25 if len(steps) > 2 else 1.5
    noise = _noise(steps[-1]) / (shrink - 1)
    bound = margin * max(abs(latest), abs(earlier) / ratio) / (shrink - 1)
    return Verdict(0.0, float(bound + noise)), noise


def _extrapolate(steps: Array, ratio: float) -> tuple[Verdict, float]:
    """Extrapolate to h = 0, and bound the rest by how far the extrapolated values still move.

    That movement bounds the rest if the extrapolated values converge at first order or better.
    The floor, a share of the correction, guards against a small movement by cancellation.
    """
    corrections = steps / (ratio - 1)
    movements = steps[1:] + np.diff(corrections, axis=0)
    correction, movement = corrections[-1].mean(), abs(movements[-1].mean())
    if len(movements) > 1:
        movement = max(movement, abs(movements[-2].mean()) / (4 * ratio), 0.05 * abs(correction))
    else:
        movement = max(movement, 0.5 * abs(correction))
    noise = _noise(corrections[-1]) + _noise(movements[-1])
    return Verdict(float(correction), float(movement + noise)), noise
