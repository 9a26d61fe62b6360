"""The discretization error of the EIG, from successive levels on common random numbers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.errors import ResolutionLimit
from oed.forward.model import Experiment
from oed.information.chain_rule import SampledEIG, sample_eig
from oed.information.remainders import (
    MARGIN_OF_TWO,
    Remainder,
    bound_series,
    extrapolate_series,
    step_noise,
)
from oed.information.telescope import Telescope
from oed.nested.scheme import Sizes
from oed.problem.definition import Discretized
from oed.response.response import Response, glance
from oed.run import Cost
from oed.validation.points import ValidationSet

#: Differences between levels need the posterior resolved, but not the EIG itself to be exact.
_PROBE_TOL = 0.04

#: A probe is sharpened once its noise is this share of the bound: with this many times the outer
#: points, up to a limit.
_NOISY_PROBE, _SHARPENING, _MAX_PROBE_OUTER = 0.3, 4, 2**13

#: A further level costs several times all before it. So the bound and the stand-in's together may
#: reach this many times the target, which makes sampling only a little dearer.
_ROOM = 1.4

#: Halving the noise cannot bring a bound from this many times the target to within it.
_FAR = 2.0

#: Errors that halve allow a step of this many times the last. A larger one breaks the promise.
_SLOWEST_PROMISED = 1.5

#: Beside a floor that spends the tolerance, refinement stops at this share of the floor.
_BESIDE_FLOOR = 0.25

#: Levels count as equal if this many of their steps are within this share of the target.
_MANY_STEPS, _NEGLIGIBLE_SHARE = 10, 0.01

#: The order that is assumed at most, unless one is declared: that of linear elements.
_USUAL_ORDER = 2

#: Steps that shrink by less than this show no convergence.
_NO_CONVERGENCE = 1.15

#: An observed order this near to the declared one confirms it.
_ORDER_TOLERANCE = 0.4


class Hierarchy:
    """The levels of a discretized model, added one at a time. Every method is collective.

    The first level to get a response has the full check, and the others start from its stand-in.
    That is the coarsest, unless all cost the same: then a few signals of each show how far to go,
    and the finest is first.

    Attributes
    ----------
    obstacle : str or None
        Why no further level could be added, unless they just ran out.
    partner : Response or None
        If set before the first sampling, the EIG is about this signal, and not about theta.
    """

    def __init__(self, experiment: Experiment, resolutions: Sequence[float]) -> None:
        model = experiment.problem.model
        assert isinstance(model, Discretized)
        self._experiment, self._resolutions, self._order = experiment, resolutions, model.order
        self._halves_error, self._floor = model.halves_error, model.floor
        self._least_levels = 2 if model.halves_error else 3
        self._is_priced, self._is_flat = bool(model.gamma), model.gamma == 0
        self.partner: Response | None = None
        self.obstacle: str | None = None
        self._checks: list[ValidationSet] = []
        self._responses: dict[int, Response] = {}
        self._measured: list[SampledEIG] = []
        self._telescope: Telescope | None = None
        while len(self._checks) < self._least_levels and self._add_level():
            pass

    @property
    def finest(self) -> Response:
        """The response of the last level."""
        return self._response(len(self._checks) - 1)

    @property
    def responses(self) -> list[Response]:
        """The response of each level."""
        return [self._response(level) for level in reversed(range(len(self._checks)))][::-1]

    @property
    def samples(self) -> Array:
        """The EIG of each replicate at each level, shape (levels, replicates)."""
        return np.array([sampled.samples for sampled in self._sampled])

    @property
    def sampling_error(self) -> float:
        """The bound on the sampling error of the finest level."""
        finest = self._sampled[-1]
        return self._experiment.run.interval(finest.samples) + finest.bias

    @property
    def is_telescoped(self) -> bool:
        """Whether the model itself is sampled, and the more dearly the finer it is."""
        return self._is_priced and Telescope.suits(self.finest)

    @property
    def telescope(self) -> Telescope:
        """The differences between the levels so far, each on points of its own."""
        self._telescope = self._telescope or Telescope(self.responses, self.partner)
        self._telescope.levels = self.responses
        return self._telescope

    def climb(self, target: float, extrapolate: bool = True) -> Remainder:
        """Refine until the bound is within `target`, and add the error that no level reveals."""
        run, design, floor_of = self._experiment.run, self._experiment.design, self._floor
        floor, reason = run.map("geometry", floor_of, [design])[0] if floor_of else (0.0, "")
        if floor >= run.aim:
            target = max(target, _BESIDE_FLOOR * floor)
        else:
            target = min(target, (run.aim - floor) / 2) if floor else target
        correction, bound, cause = self._settle(target, extrapolate)
        if floor > max(bound, run.aim / 2):
            cause = reason
        return Remainder(correction, bound + floor, cause)

    def _settle(self, target: float, extrapolate: bool) -> Remainder:
        """Refine, and then hold what glances have shown against the finest level's full check."""
        try:
            remainder = self._refine(target, extrapolate)
            if self.finest.smooth or len(self._responses) == len(self._checks):
                return remainder
        except ResolutionLimit as limit:
            if self._responses or len(self._checks) == 1:
                raise
            self._checks, self.obstacle = self._checks[:-1], str(limit)
            return self._settle(target, extrapolate)
        # The levels may differ in a rare regime that the glances did not meet.
        self._checks = [response.validation for response in self.responses]
        return self._refine(target, extrapolate)

    def _refine(self, target: float, extrapolate: bool) -> Remainder:
        """Add levels until the bound is within `target`, or they or the limits run out."""
        while True:
            remainder, noise = self._judge(target, extrapolate)
            if self._has_room(remainder.bound, target):
                return remainder
            is_noisy = noise > _NOISY_PROBE * remainder.bound
            sampler = self.telescope if self.is_telescoped else self
            # Where samples are solves, a finer level lowers the noise as cheaply, and the step too.
            is_far = self.is_telescoped and remainder.bound > _FAR * target
            if is_noisy and not is_far and sampler.sharpen():
                continue
            if not (self.extend() or (is_noisy and is_far and sampler.sharpen())):
                return remainder._replace(cause=self.obstacle)

    def _has_room(self, bound: float, target: float) -> bool:
        """Tell whether `bound` is within `target`, or may take what the stand-in leaves unused."""
        if bound <= target:
            return True
        if len(self._checks) < 3 or bound > _ROOM * target or not self.finest.smooth:
            return False
        return bound + self.finest.surrogate_error + self.finest.truncation_error <= _ROOM * target

    def extend(self) -> bool:
        """Add the next level, if there is one within the limits."""
        run, levels = self._experiment.run, len(self._checks)
        spent = run.spent()
        next_level = Cost(spent.work // levels, spent.evaluations // levels)
        if self.is_telescoped:
            next_level = self.telescope.first_cost
        if levels < len(self._resolutions) and (limit := run.limit_passed_by(next_level)):
            self.obstacle = f"{limit.explain()}; raise it"
        return self._add_level()

    def sharpen(self) -> bool:
        """Measure all levels with more points, if the limits allow."""
        loop = self._sampled[-1].loops[-1 if self.partner else 0]
        factor = _SHARPENING * len(self.responses)
        cost = Cost(factor * loop.spent.work, factor * loop.spent.evaluations)
        if loop.n_outer >= _MAX_PROBE_OUTER or self._experiment.run.limit_passed_by(cost):
            return False
        self._probe(Sizes(_SHARPENING * loop.n_outer, min(2 * loop.n_inner, loop.max_inner)))
        return True

    def _add_level(self) -> bool:
        if self.obstacle or (level := len(self._checks)) == len(self._resolutions):
            return False
        try:
            if self._is_flat and not self._responses:
                coarser = self._checks[-1].model if level else None
                self._checks.append(glance(self._experiment, self._resolutions[level], coarser))
            else:
                self._response(level)
        except ResolutionLimit as limit:
            if not level:
                raise
            self.obstacle = str(limit)
        return self.obstacle is None

    def _response(self, level: int) -> Response:
        if level not in self._responses:
            nearest = min(self._responses, key=lambda other: abs(other - level), default=None)
            like = None if nearest is None else self._responses[nearest]
            first = self._checks[level] if self._checks and not like else None
            response = Response(self._experiment, self._resolutions[level], like, first=first)
            self._responses[level] = response
            self._checks[level : level + 1] = [response.validation]
        return self._responses[level]

    @property
    def _sampled(self) -> list[SampledEIG]:
        """One for each level, made only when asked for: the signal alone often gives the bound."""
        if not self._measured:
            self._probe(Sizes())
        for response in self.responses[len(self._measured) :]:
            self._measured.append(self._measured[-1].replay(response))
        return self._measured

    def _probe(self, start: Sizes) -> None:
        *coarser, finest = self.responses
        # A threshold that moves with h changes a sliver of the prior; polynomials differ all over.
        is_smooth = all(one.smooth for one in [*self.responses, self.partner or finest])
        probe = sample_eig(
            finest,
            _PROBE_TOL,
            f"levels {start.n_outer}",
            start=start,
            prediction=self.partner,
            seeks_events=not is_smooth,
        )
        self._measured = [*map(probe.replay, coarser), probe]

    def _steps(self, count: int) -> Array:
        """Return the replicates of the last `count` steps of the EIG, one to a row."""
        if self.is_telescoped:
            return self.telescope.steps(count)
        return np.diff(self.samples[-count - 1 :], axis=0)

    @property
    def _uses(self) -> int:
        """The terms of the chain rule that a change in the signal enters."""
        return 2 if self.partner else 1

    def _effect(self, size: float) -> float:
        """Bound the effect of a change in the signal."""
        return self._uses * self._checks[-1].effect(size)

    def _judge_by_promise(self, target: float) -> tuple[Remainder, float]:
        """Judge levels that each halve the error, so that what remains is within the last step."""
        checks = self._checks[-3:]
        from_signal = Remainder(0.0, self._uses * checks[-1].effect_of_step(checks[-2]))
        if len(checks) < 3 or self._has_room(from_signal.bound, target):
            return from_signal, 0.0
        earlier, latest = (fine.distance(coarse) for coarse, fine in itertools.pairwise(checks))
        if latest > _SLOWEST_PROMISED * earlier:
            return Remainder(0.0, math.inf), 0.0
        # A step of the EIG can be small by cancellation; the step before, scaled, shows that.
        steps = self._steps(2) * [[latest / earlier], [1]]
        noise = step_noise(steps[-1])
        from_steps = Remainder(0.0, float(abs(steps.mean(axis=1)).max() + noise))
        return (from_steps, noise) if from_steps.bound < from_signal.bound else (from_signal, 0.0)

    def _judge(self, target: float, extrapolate: bool) -> tuple[Remainder, float]:
        """Return the best remainder, and the part of its bound that is sampling noise."""
        if len(self._checks) < self._least_levels:
            return Remainder(0.0, math.inf), 0.0
        if self._halves_error:
            return self._judge_by_promise(target)
        checks = self._checks[-3:]
        earlier, latest = checks[1].distance(checks[0]), checks[2].distance(checks[1])
        utmost = self._effect(_MANY_STEPS * max(earlier, latest))
        if utmost < _NEGLIGIBLE_SHARE * target:
            return Remainder(0.0, utmost), 0.0

        # The signal shows the rate more reliably than the EIG, in which errors can cancel.
        observed = earlier / max(latest, 1e-300)
        nominal = 2 ** (self._order or _USUAL_ORDER)
        ratio = min(observed, nominal)
        if ratio < _NO_CONVERGENCE:
            return Remainder(0.0, math.inf), 0.0
        steps = self._steps(3)
        from_signal = (
            Remainder(0.0, self._effect(MARGIN_OF_TWO * earlier / ratio / (ratio - 1))),
            0.0,
        )
        best = min(from_signal, bound_series(steps, ratio), key=lambda pair: pair[0].bound)
        confirmed = (
            self._order is not None and abs(math.log2(observed) - self._order) < _ORDER_TOLERANCE
        )
        if extrapolate and confirmed and best[0].bound > target:
            extrapolated = extrapolate_series(steps, nominal)
            return min(best, extrapolated, key=lambda pair: pair[0].bound)
        return best
