"""The search for behaviour that the validation points have missed."""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array, next_power_of_two, previous_power_of_two
from oed.validation.points import ValidationSet
from oed.validation.regimes.extremes import ROUNDS, extremes, track
from oed.validation.sampling import Sample, draw, solve_sample, unseen_share

#: Probes of the extremes: of an expensive model, for each coordinate and at most; of a cheap one.
_PROBES_PER_AXIS, _MAX_PROBES, _CHEAP_PROBES = 11, 128, 256

#: Points in a round of tracking, for an expensive model and for a cheap one.
_TRACKED, _CHEAP_TRACKED = 64, 1024

#: A cheap model is searched on this many points per unit of 1 / tol, within these limits on
#: the points and on their outputs. A regime that all miss moves the EIG by a third of tol at most.
_SEARCH, _MAX_SEARCH, _SEARCH_ENTRIES = 128, 2**16, 2**21

#: A search that `max_unseen` asks for holds at most this many numbers, 256 MB.
_ASKED_ENTRIES = 2**25


class RegimeSearch:
    """The true signals that are spent on finding outliers. Every method is collective.

    Parameters
    ----------
    thorough : bool
        False where no bound is reported. Then there are no probes, and no large sample.

    Attributes
    ----------
    samples : list of Sample
        All of them so far.
    tracked : int
        Points in a round of tracking.
    """

    def __init__(self, validation: ValidationSet, thorough: bool) -> None:
        self.validation, self.thorough = validation, thorough
        self.samples = [validation.sample]
        self.unseen = unseen_share(validation.proposal, len(validation.x))
        self.tracked = _TRACKED if validation.model.expensive else _CHEAP_TRACKED
        self._probes: Sample | None = None
        self._large: Sample | None = None

    @property
    def can_track(self) -> bool:
        """Whether the limits leave room to follow a regime, and then to sample."""
        return self.validation.model.affords(4 * ROUNDS * self.tracked)

    def probes(self) -> Sample:
        """Return the signals at the prior's extremes. Failures there are followed up."""
        if self._probes is None:
            count = self._probe_count
            # No evaluations guard the bound better, so under a tight limit they get what is left.
            while count > 2 and not self.validation.model.affords(count):
                count //= 2
            self._probes = self.validation.sample.where(slice(0))
            if count > 2:
                self._probe(count, self._probes.x)
        return self._probes

    def solve(self, x: Array) -> Array:
        """Return the signals at `x`, NaN where the model fails.

        Each round of solves has an overhead, and leaves ranks idle, so the probes join the first.
        """
        model, count = self.validation.model, self._probe_count
        if self._probes is None and count and model.affords(4 * count + len(x)):
            return self._probe(count, x)
        return model.solve(x, forgiving=True).signals

    @property
    def _probe_count(self) -> int:
        model = self.validation.model
        few = min(_PROBES_PER_AXIS * model.prior.dimension, _MAX_PROBES)
        return (few if model.expensive else _CHEAP_PROBES) * self.thorough

    def _probe(self, count: int, others: Array) -> Array:
        """Solve `count` probes together with `others`, and return the signals of those."""
        model, x = self.validation.model, np.vstack([others, extremes(self.validation, count)])
        solved = solve_sample(model, x, np.zeros(len(x)))
        probes = solved.where(slice(len(others), None))
        if probes.failed.any() and self.can_track:  # This raises if they mark a real share.
            track(model, lambda one: one.failed, probes.where(probes.failed), self.tracked)
        self._probes = probes.working
        self.samples.append(self._probes)
        return solved.signals[: len(others)]

    def large_sample(self) -> Sample | None:
        """Return a large sample: of a cheap model, or as `max_unseen` asks."""
        validation, model = self.validation, self.validation.model
        if self._large is None and self.thorough:
            entries, count = max(model.outputs, model.prior.n_parameters), 0
            if not model.expensive:
                # With one or two coordinates the points are evenly spread, and fewer leave no gap.
                share = 2.0 ** (min(model.prior.dimension, 3) - 3)
                total, known = share * min(_SEARCH / model.run.aim, _MAX_SEARCH), len(validation.x)
                # The validation points count, but a search that is their check must outnumber them.
                wanted = next_power_of_two(max(total - known, min(total, known + 1)))
                count = min(wanted, previous_power_of_two(_SEARCH_ENTRIES // entries))
            if (most := model.run.settings.max_unseen) and most < self.unseen:
                asked = math.ceil(len(validation.x) * (self.unseen / most - 1)) + 1
                count = max(count, min(asked, _ASKED_ENTRIES // entries))
            while count and not model.affords(4 * count):
                count //= 2
            if count > len(validation.x) or (count and most):
                points = draw(validation.proposal, count, model.run.settings.seed, "search")
                self._large = solve_sample(model, *points).working
                self.samples.append(self._large)
                self.unseen = unseen_share(validation.proposal, count + len(validation.x))
        return self._large
