"""Choosing what stands in for the model: one polynomial, a piecewise one, or nothing."""

from __future__ import annotations

import math
from typing import NamedTuple

from oed.response import precision
from oed.response.effect import Effect, bound_effect
from oed.response.growth import ACCEPTED, Growth
from oed.response.interpolant import Interpolant
from oed.response.piecewise import active
from oed.response.piecewise.layout import Piecewise
from oed.response.precision import Loss
from oed.response.regimes.search import Evidence, effect_of_surprises
from oed.response.sampling import Sample

#: A piecewise fit aims at `ACCEPTED`, but is used while it leaves sampling a part of the
#: tolerance. It may take this many evaluations at a tolerance of 1e-2, and more at tighter ones.
#: Each is for an expensive model, and for a cheap one.
_ROUGH_ACCEPTED, _ROUGH_EVALUATIONS = (0.8, 0.5), (9000, 16000)

#: A piecewise fit begins with the samples up to this size. A larger one is kept to check it.
_FITTED = 1000

#: A posterior that is worth more nats than this is too narrow to sample on an expensive model.
#: A fit that misses the tolerance is then still the best there is, up to an error of `_USELESS`.
_NARROW, _USELESS = 5.0, 1.0


#: Such a posterior takes a million evaluations, which even of a cheap model may be slow. With up
#: to this many coordinates, a piecewise fit is a quick way to save them.
_QUICK_TO_CUT = 2


class Surrogate(NamedTuple):
    """A stand-in, a bound on its effect on the EIG, and the true signals it was checked on."""

    function: Interpolant | Piecewise
    effect: Effect
    checked: int
    unseen: float

    @property
    def remedy(self) -> str:
        """Why its effect is as large as it is, and what to do about it."""
        effect = self.effect
        misses = f", and is far off on {effect.missed_share:.1g} of the prior"
        return (
            f"the model is rough: the best fit to it errs by {effect.error:.2g} noise deviations"
            f"{misses if effect.missed_share else ''}, which can move the EIG by "
            f"{effect.bound:.2g} nats; if that is a solver's jitter, tighten the solver's "
            "tolerances, and otherwise set surrogate to false and raise max_evaluations"
        )


class Choice(NamedTuple):
    """The stand-in; or else, if the model itself is sampled, its jitter."""

    surrogate: Surrogate | None = None
    jitter: Loss | None = None


def choose(evidence: Evidence, like: Surrogate | None, is_finer: bool, may_cut: bool) -> Choice:
    """Return the first of these that serves: an interpolant, a piecewise fit, the model itself.

    Collective.

    Parameters
    ----------
    like : Surrogate, optional
        That of the level before if `is_finer`, and otherwise of a similar model.
    may_cut : bool
        Whether a piecewise fit may be tried.
    """
    validation, model = evidence.validation, evidence.validation.model
    earlier = like.function if like and isinstance(like.function, Interpolant) else None
    polynomial = _fit_polynomial(evidence, earlier, is_finer)
    accepted = ACCEPTED * model.run.aim
    if polynomial and polynomial.effect.bound <= accepted:
        return Choice(polynomial)

    jitter = precision.jitter(validation)  # First, so that a refusal costs few solves.
    is_narrow = validation.capacity > _NARROW
    is_quick = is_narrow and model.prior.dimension <= _QUICK_TO_CUT
    is_wanted = model.expensive or is_quick or jitter.nats > accepted
    piecewise = _fit_piecewise(evidence) if may_cut and is_wanted else None
    accepted = _ROUGH_ACCEPTED[not model.expensive] * model.run.aim
    if model.expensive and is_narrow:
        accepted = _USELESS
    if piecewise and piecewise.effect.bound <= max(accepted, jitter.nats):
        return Choice(piecewise)
    return Choice(jitter=jitter)


def _fit_polynomial(
    evidence: Evidence, earlier: Interpolant | None, is_finer: bool
) -> Surrogate | None:
    """Return the best interpolant, checked as far as it deserves."""
    validation = evidence.validation
    accepted = ACCEPTED * validation.model.run.aim
    start = earlier.terms if earlier and not is_finer else []
    growth = Growth(validation, earlier if is_finer else None, start, evidence.solve)
    best, checked = growth.run(validation.sample), len(validation.x)
    if best and best[1].bound <= accepted and (search := evidence.search()):
        best, checked = growth.run(search, accepted), checked + len(search.x)
    if best is None:
        return None
    interpolant, effect = best
    if effect.bound <= accepted:
        surprises = effect_of_surprises(evidence, interpolant, effect)
        effect = effect._replace(bound=effect.bound + surprises)
        checked += len(evidence.probes().x)
    return Surrogate(interpolant, effect, checked, evidence.unseen)


def _fit_piecewise(evidence: Evidence) -> Surrogate | None:
    """Return the best piecewise polynomial that the limits allow."""
    validation, model = evidence.validation, evidence.validation.model
    aim = model.run.aim
    if model.prior.dimension > active.MAX_DIMENSION:
        return None
    evidence.probes()
    known = Sample.join([one for one in evidence.samples if len(one.x) <= _FITTED])
    accepted = _ROUGH_ACCEPTED[not model.expensive] * aim
    budget = _ROUGH_EVALUATIONS[not model.expensive] * math.sqrt(max(1e-2 / aim, 1))
    rounds: list[active.Round] = []
    for latest in active.fit_rounds(validation, known, ACCEPTED * aim):
        rounds.append(latest)
        effect, floors = latest.effect, [one.effect.floor for one in rounds]
        # Jitter sets a floor, but a threshold may take some rounds to place.
        patience = 1 if not model.expensive else 4 if effect.missed_share else 2
        stalled = len(rounds) > patience and effect.floor > 0.8 * min(floors[:-patience])
        # On that floor, a larger check still narrows the margins.
        narrows = effect.floor < 0.9 * accepted < 0.9 * effect.bound
        if effect.bound <= ACCEPTED * aim or (stalled and not narrows):
            break
        if latest.evaluations > budget:
            break
    if not rounds:
        return None
    # An early check may have been lucky, so a later one that contradicts it counts against it.
    best = min(rounds[-2:], key=lambda one: one.effect.bound)
    effect, checked = best.effect, best.checked
    if search := evidence.search():
        searched = bound_effect(best.surrogate, search, validation, accepted, math.inf, True)
        effect, checked = max(effect, searched), checked + len(search.x)
    return Surrogate(best.surrogate, effect, checked, min(rounds[-1].unseen, evidence.unseen))
