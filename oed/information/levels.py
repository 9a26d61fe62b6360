"""The discretization error of the EIG, from successive levels on common random numbers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.errors import ResolutionLimit
from oed.estimate import Trace
from oed.forward.model import Experiment, ForwardModel
from oed.information.chain_rule import Measure, SampledEIG, sample_eig
from oed.information.remainders import bound_halving, bound_series, extrapolate_series
from oed.information.telescope import Telescope
from oed.nested.scheme import FREE, Sizes
from oed.problem.definition import family_of
from oed.refinement import DeclaredRates, Hierarchy, Remainder
from oed.response.fitting import preview
from oed.response.response import Response
from oed.run import Cost
from oed.surrogates.growth import ACCEPTED
from oed.validation.points import ValidationSet

#: The tolerance of the *probe*, the sample that all levels share. Their differences need the
#: posterior resolved, but not the EIG itself to be exact.
_PROBE_TOL = 0.04

#: Beside a process, each inner point takes a factorization. A probe has no more than these.
_PROBE_INNER = 64

#: A probe is sharpened once its noise is this share of the bound: with this many times the outer
#: points, up to a limit.
_NOISY_PROBE, _SHARPENING, _MAX_PROBE_OUTER = 0.3, 4, 2**13

#: A further level costs several times all before it. So the bound and the surrogate's together may
#: reach this many times the target, which makes sampling only a little slower.
_ROOM = 1.4

#: Halving the noise cannot bring a bound from this many times the target to within it.
_FAR = 2.0

#: If the model's `floor` alone passes the tolerance, refinement stops at this share of the floor.
_BESIDE_FLOOR = 0.25

#: An error within this share of the target needs no proof of convergence.
_NEGLIGIBLE_SHARE = 0.01

#: An observed order this near to the declared one confirms it.
_ORDER_TOLERANCE = 0.4


class Levels(Hierarchy):
    """The responses of a model at these `resolutions`. Every method is collective.

    The first level to get a response has the full check, and the others start from its surrogate.
    That is the coarsest, unless all cost the same: then a few signals of each show how far to go,
    and the finest is first. A model with a fixed h, or with none, has one level and no remainder.

    Parameters
    ----------
    measure : callable, optional
        The steps between levels are then those of its figures, of which the largest counts.

    Attributes
    ----------
    partner : Response or None
        If set before the first sampling, the EIG is about this signal, and not about theta.
    """

    def __init__(
        self,
        experiment: Experiment,
        resolutions: Sequence[float | None],
        measure: Measure | None = None,
    ) -> None:
        family = family_of(experiment.problem, experiment.run.settings.h)
        super().__init__(len(resolutions), DeclaredRates.of(family))
        self._experiment, self._resolutions, self._measure = experiment, resolutions, measure
        self._floor = family.floor if family else None
        self.partner: Response | None = None
        self._figures: list[Array] = []
        self._checks: list[ValidationSet] = []
        self._responses: dict[int, Response] = {}
        self._measured: list[SampledEIG] = []
        self._telescope: Telescope | None = None
        self._target, self._extrapolates, self._noise = 0.0, False, 0.0
        while self.depth < self.law.least_levels and self.extend():
            pass

    @property
    def finest(self) -> Response:
        """The response of the last level."""
        return self._response(self.depth - 1)

    @property
    def sampled(self) -> Response:
        """The response that a remainder's correction is for."""
        return self.finest

    @property
    def responses(self) -> list[Response]:
        """The response of each level."""
        return [self._response(level) for level in reversed(range(self.depth))][::-1]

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
        """Whether the model itself is sampled, and at a cost that grows with the level."""
        return bool(self.law.gamma) and Telescope.suits(self.finest)

    @property
    def telescope(self) -> Telescope:
        """The differences between the levels so far, each on points of its own."""
        self._telescope = self._telescope or Telescope(self.responses, self.partner)
        self._telescope.levels = self.responses
        return self._telescope

    def converge(self, target: float, extrapolate: bool = True) -> Remainder:
        """Refine until the bound is within `target`, and add the error that no level reveals."""
        if self.law.is_exact:
            return Remainder(0.0, 0.0)
        run, design, floor_of = self._experiment.run, self._experiment.design, self._floor
        floor, reason = run.map("geometry", floor_of, [design])[0] if floor_of else (0.0, "")
        if floor >= run.aim:
            target = max(target, _BESIDE_FLOOR * floor)
        else:
            target = min(target, (run.aim - floor) / 2) if floor else target
        self._target, self._extrapolates = target, extrapolate and not self._measure
        correction, bound, cause, trace = self._settle()
        if floor > max(bound, run.aim / 2):
            cause = reason
        return Remainder(correction, bound + floor, cause, trace)

    def solve(self, level: int) -> None:
        """Validate the level; and fit it, unless all levels cost the same."""
        run = self._experiment.run
        if level >= self.law.least_levels:
            usual = Cost(*(part // level for part in run.spent()))
            cost = self.telescope.first_cost if self.is_telescoped else usual
            if limit := run.limit_passed_by(cost):
                raise ResolutionLimit(f"{limit.explain()}; raise it")
        if self.law.gamma == 0 and not self._responses:
            coarser = self._checks[-1].model if level else None
            self._checks.append(preview(self._experiment, self._resolutions[level], coarser))
        else:
            self._response(level)

    def read(self, level: int, count: int) -> Array:
        """Return the signals at the finest level's first validation points."""
        finest = self._checks[-1]
        if level < self.depth:
            signals = self._checks[level].signals_at(finest.x[:count])
        else:
            model = ForwardModel(self._experiment, self._resolutions[level], finest.model)
            signals = model.solve(finest.x[:count]).signals
        # A basis gains directions from each level, along which no coarser one has seen anything.
        projection = finest.model.projection
        signals = projection.outputs(signals) if projection else signals * finest.scale
        # A new signal of d noise deviations carries up to d^2 / 2 nats.
        return signals / math.sqrt(self._target / 4)

    def is_enough(self, remainder: Remainder) -> bool:
        """Tell whether the bound is within the target, or may take what the surrogate leaves."""
        bound, room = remainder.bound, _ROOM * self._target
        if bound <= self._target:
            return True
        if self.depth < 3 or bound > room or not self.finest.smooth:
            return False
        return bool(bound + self.finest.surrogate_error + self.finest.truncation_error <= room)

    def sharpen(self, remainder: Remainder, is_last: bool) -> bool:
        """Sample the steps with more points, if their noise is much of the bound."""
        # Where samples are solves, a finer level lowers the noise as cheaply, and the step too.
        is_far = self.is_telescoped and remainder.bound > _FAR * self._target
        if self._noise <= _NOISY_PROBE * remainder.bound or is_far != is_last:
            return False
        return self.telescope.sharpen() if self.is_telescoped else self.sample_more()

    def sample_more(self) -> bool:
        """Measure all levels with more points, if the limits allow."""
        loop = self._sampled[-1].loops[-1 if self.partner else 0]
        cost = loop.spent.times(_SHARPENING * self.depth)
        if loop.n_outer >= _MAX_PROBE_OUTER or self._experiment.run.limit_passed_by(cost):
            return False
        self._probe(Sizes(_SHARPENING * loop.n_outer, min(2 * loop.n_inner, loop.max_inner)))
        return True

    def judge(self) -> Remainder:
        """Return the best remainder: from the steps of the signal, or from those of the EIG."""
        checks, uses = self._checks[-3:], 2 if self.partner else 1  # Terms of the chain rule.
        pairs = list(itertools.pairwise(checks))
        sizes = [fine.distance(coarse) for coarse, fine in pairs]
        negligible = _NEGLIGIBLE_SHARE * self._target / (uses * (checks[-1].sensitivity + 1))
        left = self.law.bound(sizes, negligible)
        effect = checks[-1].effect(left)
        if self.law.halves_error and math.isfinite(left):
            # The last step bounds the rest; over so many points it cannot be small by chance.
            effect = checks[-1].effect_of_step(checks[-2])
        best, self._noise = Remainder(0.0, float(uses * effect)), 0.0
        is_met = self.law.halves_error and self.is_enough(best)
        if is_met or len(sizes) < 2 or not negligible < left < math.inf:
            return best
        return self._judge_steps(best, *sizes)

    def _judge_steps(self, by_signal: Remainder, earlier: float, latest: float) -> Remainder:
        """Improve on `by_signal` by the EIG's steps, given the sizes of the signal's last two."""
        # The signal shows the rate more reliably than the EIG, in which errors can cancel.
        observed, ratio = earlier / max(latest, 1e-300), self.law.ratio(earlier, latest)
        if self.law.halves_error:
            doubt = self._fit_coarsely(max(observed / 2, 1))
            steps = self._steps(2)
            candidates = [bound_halving(steps, observed, doubt)]
        else:
            steps = self._steps(3)
            candidates = [bound_series(steps, ratio)]
            order = self.law.order or math.inf
            is_confirmed = abs(math.log2(observed) - order) < _ORDER_TOLERANCE
            is_needed = min(by_signal.bound, candidates[0][0].bound) > self._target
            if self._extrapolates and is_confirmed and is_needed:
                candidates.append(extrapolate_series(steps, 2**order))
        best, self._noise = min((by_signal, 0.0), *candidates, key=lambda pair: pair[0].bound)
        basis = f"{len(steps)} to h = {self.finest.h}"
        trace = Trace("steps", basis, best.bound, steps.tolist(), best.correction, ratio)
        return best._replace(trace=trace)

    def _settle(self) -> Remainder:
        """Refine, and then hold what previews have shown against the finest level's full check."""
        try:
            remainder = self.refine()
            if self.finest.smooth or len(self._responses) == self.depth:
                return remainder
        except ResolutionLimit as limit:
            if self._responses or self.depth == 1:
                raise
            self._checks, self.depth, self.obstacle = self._checks[:-1], self.depth - 1, str(limit)
            return self._settle()
        # The levels may differ in a rare regime that the previews did not meet.
        self._checks = [response.validation for response in self.responses]
        return self.refine()

    def _fit_coarsely(self, slack: float) -> float:
        """Fit the third level from the end with this slack, if it is new; return what that costs.

        Its step counts only over the ratio of the steps, so it needs a less exact polynomial.
        """
        for level in self.depth - 1, self.depth - 2:
            self._response(level)
        error = self._response(self.depth - 3, slack).surrogate_error
        return error if error > ACCEPTED * self._experiment.run.aim else 0.0

    def _response(self, level: int, slack: float = 1.0) -> Response:
        if level not in self._responses:
            nearest = min(self._responses, key=lambda other: abs(other - level), default=None)
            like = None if nearest is None else self._responses[nearest]
            first = self._checks[level] if self._checks and not like else None
            response = Response(
                self._experiment, self._resolutions[level], like, first=first, slack=slack
            )
            self._responses[level] = response
            self._checks[level : level + 1] = [response.validation]
        return self._responses[level]

    @property
    def _sampled(self) -> list[SampledEIG]:
        """One for each level, made only when asked for: the signal alone often gives the bound."""
        if not self._measured:
            self._probe(FREE)
        for response in self.responses[len(self._measured) :]:
            self._measured.append(self._measured[-1].replay(response))
        return self._measured

    def _probe(self, start: Sizes) -> None:
        *coarser, finest = self.responses
        # A threshold that moves with h changes a sliver of the prior; polynomials differ all over.
        is_smooth = all(one.smooth for one in [*self.responses, self.partner or finest])
        is_marginal = finest.prior.linear.any() and np.sum(~finest.prior.linear) > 1
        probe = sample_eig(
            finest,
            _PROBE_TOL,
            f"levels {start.n_outer}",
            fixed=Sizes(None, _PROBE_INNER) if is_marginal else FREE,
            start=start,
            prediction=self.partner,
            seeks_events=not is_smooth,
        )
        self._measured, self._figures = [*map(probe.replay, coarser), probe], []

    def _steps(self, count: int) -> Array:
        """Return the replicates of the last `count` steps of the EIG, one to a row."""
        if self.is_telescoped:
            # A difference holds no prediction, whose figures therefore cannot be measured on it.
            if not self._measure or self.partner:
                return self.telescope.steps(count)
            steps = self.telescope.measure_steps(count, self._measure)
        elif self._measure:
            sampled = self._sampled
            self._figures += map(self._measure, sampled[len(self._figures) :])
            steps = np.diff(self._figures[-count - 1 :], axis=0)
        else:
            return np.diff(self.samples[-count - 1 :], axis=0)
        largest = steps[range(len(steps)), abs(steps.mean(axis=2)).argmax(axis=1)]
        return largest * np.sign(largest.mean(axis=1, keepdims=True))
