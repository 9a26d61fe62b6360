"""Choosing what stands in for the model: one polynomial, a piecewise one, or nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oed.arrays import Array, next_power_of_two, previous_power_of_two
from oed.response import active
from oed.response.effect import Effect, bound_effect, distances, losses, upper_mean
from oed.response.extremes import probe, track
from oed.response.interpolant import Degrees, Interpolant, term_work
from oed.response.piecewise import Piecewise
from oed.response.sampling import Sample, draw, solve_sample, unseen_share
from oed.response.validation import ValidationSet

#: Shares of the tolerance. A small polynomial aims at the first, since more terms cost it little,
#: and a large one at the second. The third is still better than the model itself.
_AIM, _LARGE_AIM, _ACCEPTED = 0.04, 0.15, 0.25

#: Up to this many terms a polynomial is small, and cheaper to enlarge than to judge finely.
_SMALL = 64
_MAX_TERMS = 6000
_SMOOTH_RATE = 0.1

#: A piecewise fit aims at `_ACCEPTED`, but is used while it leaves sampling a part of the
#: tolerance. It may take this many evaluations at a tolerance of 1e-2, and more at tighter ones.
_ROUGH_ACCEPTED, _ROUGH_EVALUATIONS = 0.8, 9000

#: A posterior that is worth more nats than this is too narrow to sample on an expensive model.
#: A fit that misses the tolerance is then still the best there is, up to an error of `_USELESS`.
_NARROW, _USELESS = 5.0, 1.0

#: An error this many times what a smooth model would show at that point is a surprise.
_SURPRISING = 10.0

#: Probes of the extremes, and points in a round of tracking: for an expensive model, a cheap one.
_PROBES, _TRACKED = (40, 256), (64, 1024)

#: A cheap model is searched on this many points per unit of 1 / tol, within these limits on
#: the points and on their outputs. A regime that they all miss is worth a third of the tolerance.
_SEARCH, _MAX_SEARCH, _SEARCH_ENTRIES = 128, 2**17, 2**21


class Surrogate(NamedTuple):
    """A stand-in, a bound on its effect on the EIG, and the true signals it was checked on."""

    function: Interpolant | Piecewise
    effect: Effect
    checked: int
    unseen: float


class Evidence:
    """The true signals that are spent on finding surprises. Every method is collective.

    Attributes
    ----------
    samples : list of Sample
        All of them so far.
    tracked : int
        Points in a round of tracking.
    """

    def __init__(self, validation: ValidationSet, thorough: bool) -> None:
        self.validation, self._thorough = validation, thorough
        self.samples = [validation.sample]
        self.unseen = unseen_share(validation.proposal, len(validation.x))
        self.tracked = _TRACKED[not validation.model.expensive]
        self._probes: Sample | None = None
        self._search: Sample | None = None

    def probes(self) -> Sample:
        """Return the signals at the prior's extremes. Failures there are followed up."""
        if self._probes is None:
            validation, model = self.validation, self.validation.model
            count = _PROBES[not model.expensive]
            self._probes = validation.sample.where(slice(0))
            if self._thorough and model.affords(8 * count):
                probes = probe(validation, count)
                if probes.failed.any():  # This raises if they mark a real share of the prior.
                    track(model, lambda one: one.failed, probes.where(probes.failed), self.tracked)
                self._probes = probes.working
                self.samples.append(self._probes)
        return self._probes

    def search(self) -> Sample | None:
        """Return a large sample of a cheap model."""
        validation, model = self.validation, self.validation.model
        if self._search is None and self._thorough and not model.expensive:
            entries = max(model.outputs, model.prior.n_parameters)
            wanted = min(next_power_of_two(_SEARCH / model.run.aim), _MAX_SEARCH)
            count = min(wanted, previous_power_of_two(_SEARCH_ENTRIES // entries))
            while count > len(validation.x) and not model.affords(4 * count):
                count //= 2
            if count > len(validation.x):
                points = draw(validation.proposal, count, model.run.settings.seed, "search")
                self._search = solve_sample(model, *points).working
                self.samples.append(self._search)
                self.unseen = unseen_share(validation.proposal, count + len(validation.x))
        return self._search


def fit_polynomial(
    evidence: Evidence, coarser: Interpolant | None, start: Sequence[Degrees]
) -> Surrogate | None:
    """Return the best interpolant, checked as far as it deserves. Collective.

    Parameters
    ----------
    coarser : Interpolant, optional
        That of the level before.
    start : sequence of degrees
        Terms that served a similar model, to be added at once.
    """
    validation = evidence.validation
    accepted = _ACCEPTED * validation.model.run.aim
    growth = _Growth(validation, coarser, start)
    best, checked = growth.run(validation.sample), len(validation.x)
    if best and best[1].bound <= accepted and (search := evidence.search()):
        best, checked = growth.run(search, accepted), checked + len(search.x)
    if best is None:
        return None
    interpolant, effect = best
    if effect.bound <= accepted:
        surprises = _effect_of_surprises(evidence, interpolant, effect)
        effect = effect._replace(bound=effect.bound + surprises)
        checked += len(evidence.probes().x)
    return Surrogate(interpolant, effect, checked, evidence.unseen)


def fit_piecewise(evidence: Evidence) -> Surrogate | None:
    """Return the best piecewise polynomial that the limits allow. Collective."""
    validation, aim = evidence.validation, evidence.validation.model.run.aim
    if validation.x.shape[1] > active.MAX_DIMENSION:
        return None
    evidence.probes()
    rounds: list[active.Round] = []
    for latest in active.fit_rounds(validation, evidence.samples, _ACCEPTED * aim):
        rounds.append(latest)
        bounds = [one.effect.bound for one in rounds]
        # Jitter sets a floor. A fit that may still improve gets longer, unless it is usable.
        patience = (
            2 if min(bounds) <= _ROUGH_ACCEPTED * aim or not latest.effect.missed_share else 4
        )
        stalled = len(rounds) > patience + 1 and min(bounds) > 0.8 * min(bounds[:-patience])
        spent = latest.evaluations > _ROUGH_EVALUATIONS * math.sqrt(max(1e-2 / aim, 1))
        if bounds[-1] <= _ACCEPTED * aim or stalled or spent:
            break
    if not rounds:
        return None
    # An early check may have been lucky, so a later one that contradicts it counts against it.
    best = min(rounds[-2:], key=lambda one: one.effect.bound)
    return Surrogate(best.surrogate, best.effect, best.checked, rounds[-1].unseen)


def is_usable(surrogate: Surrogate, validation: ValidationSet) -> bool:
    """Whether sampling on `surrogate` gives a better result than on the model itself."""
    bound, aim = surrogate.effect.bound, validation.model.run.aim
    if isinstance(surrogate.function, Interpolant):
        return bound <= _ACCEPTED * aim
    return bound <= _ROUGH_ACCEPTED * aim or (validation.capacity > _NARROW and bound < _USELESS)


class _Growth:
    """An interpolant that grows until it passes a check, or shows that it will not.

    The check decides only when to stop: no coefficient is fitted to it. A kink or a jump shows as
    an error that falls too slowly to reach the aim with an affordable number of terms.
    """

    def __init__(
        self, validation: ValidationSet, coarser: Interpolant | None, start: Sequence[Degrees]
    ) -> None:
        self._validation, self._model = validation, validation.model
        model = validation.model
        self._interpolant = Interpolant(model.prior, validation.scale, coarser)
        self._next = list(start) or self._interpolant.first_terms()
        # Beyond this, the polynomial would cost more per point than a cheap model plausibly does.
        width = model.projection.rank if model.projection else model.width
        cheap = 400 * max(model.prior.dimension, 3) * max(model.outputs / model.width, 1)
        self._max_terms = _MAX_TERMS
        if not model.expensive:
            self._max_terms = min(int(cheap / term_work(min(width, 32))), _MAX_TERMS)

    def run(self, sample: Sample, enough: float = 0.0) -> tuple[Interpolant, Effect] | None:
        """Return the best polynomial, by `sample`; stop at its aim, or at `enough`. Collective."""
        interpolant, model = self._interpolant, self._model
        aim, dimension = model.run.aim, model.prior.dimension
        patience = (40 if model.expensive else 24) * dimension
        history: list[tuple[int, float]] = []
        best: tuple[Interpolant, Effect] | None = None
        while True:
            if size := interpolant.n_nodes:
                terms = len(interpolant.coefficients)
                goal = max(aim * min(_AIM * max(terms / _SMALL, 1), _LARGE_AIM), enough)
                effect = bound_effect(
                    interpolant, sample, self._validation, goal, _ACCEPTED * aim * (terms > _SMALL)
                )
                if best is None or effect.bound < best[1].bound:
                    best = interpolant.copy(), effect
                history.append((size, max(effect.error, math.sqrt(effect.missed_share), 1e-300)))
                needed = _terms_needed(history, math.sqrt(_ACCEPTED * aim) / 4)
                if effect.bound <= goal or (size > patience and needed > 4 * self._max_terms):
                    return best
                count = max(dimension, size // 3)
                room = max(self._max_terms - size, 0)
                self._next = interpolant.propose(min(count + count % 2, room))
            if not (self._next and model.affords(2 * len(self._next))):
                return best
            nodes = interpolant.nodes(self._next)
            interpolant.add(self._next, model.solve(nodes, forgiving=True).signals)
            self._next = []


def _terms_needed(history: list[tuple[int, float]], goal: float) -> float:
    """Extend the decay of the error, since a third of the present size, down to `goal`."""
    size, error = history[-1][0], min(error for _, error in history)
    earlier = [step for step in history if step[0] <= size / 3]
    if not earlier:
        return size
    rate = math.log(min(error for _, error in earlier) / error) / math.log(size / earlier[-1][0])
    # A smooth model's error falls ever faster. One that falls slower than this is rough.
    if rate < _SMOOTH_RATE:
        return math.inf
    return size * math.exp(min(math.log(error / goal) / rate, 100))


def _effect_of_surprises(evidence: Evidence, interpolant: Interpolant, effect: Effect) -> float:
    """Bound the effect of the regions where the model departs from its smooth course."""
    validation, probes = evidence.validation, evidence.probes()
    if not len(probes.x):
        return 0.0
    aim, sensitivity = validation.model.run.aim, max(validation.sensitivity, 1.0)
    shape = interpolant.error_shape(np.vstack([validation.x, probes.x]))
    usual = math.sqrt(validation.weights @ shape[: len(validation.x)] ** 2) + 1e-300
    # An error below this could cover all that the check has missed, and still not matter.
    harmless = _AIM * aim / (evidence.unseen * sensitivity)

    def errors(sample: Sample) -> Array:
        return distances(validation, sample.signals, interpolant(sample.x))

    def belongs(sample: Sample) -> Array:
        expected = effect.error * np.maximum(interpolant.error_shape(sample.x) / usual, 1)
        limit = np.maximum(_SURPRISING * expected, min(harmless, 1.0))
        return np.asarray((errors(sample) > limit) & ~sample.failed)

    surprised = belongs(probes)
    if not surprised.any():
        return 0.0
    regime = track(validation.model, belongs, probes.where(surprised), evidence.tracked)
    if regime is None:
        return math.inf
    members = regime.members
    evidence.samples.append(members)
    distance = errors(members)
    worth = np.minimum(
        losses(validation, distance) + sensitivity * distance, validation.worth(distance)
    )
    return upper_mean(members.weights, worth)
