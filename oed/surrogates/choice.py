"""Choosing what stands in for the model: one polynomial, a piecewise one, or nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from oed.surrogates.growth import ACCEPTED, Growth
from oed.surrogates.interpolant import Interpolant
from oed.surrogates.outliers import effect_of_outliers, effect_of_spike
from oed.surrogates.piecewise import active
from oed.surrogates.piecewise.layout import Piecewise
from oed.surrogates.surrogate import Surrogate
from oed.validation.effect import bound_effect
from oed.validation.losses import Loss, jitter_loss
from oed.validation.points import ValidationSet
from oed.validation.regimes.search import RegimeSearch
from oed.validation.sampling import Sample

#: A piecewise fit aims at `ACCEPTED`, but is used while its effect is within this share of the
#: tolerance: for an expensive model, and for a cheap one.
_PIECES_ACCEPTED, _CHEAP_PIECES_ACCEPTED = 0.8, 0.5

#: It may take this many evaluations at a tolerance of 1e-2, and more at tighter ones; likewise.
_PIECES_EVALUATIONS, _CHEAP_PIECES_EVALUATIONS = 9000, 16000

#: An interpolant of an expensive model that has passed its check may take this share of the
#: tolerance once the extremes are counted too. A piecewise fit would cost thousands of solves.
_WITH_OUTLIERS = 0.6

#: A piecewise fit begins with the samples up to this size. A cheap model's larger one checks it.
_FITTED = 1000

#: With an EIG above this, the posterior is too narrow to sample on an expensive model
#: unaided. A fit that misses the tolerance then still stands in, up to an error of `_USELESS`.
NARROW, _USELESS = 5.0, 1.0

#: Such a posterior takes a million evaluations, which even of a cheap model may be slow. With up
#: to this many coordinates, a piecewise fit is a quick way to save them.
_QUICK_TO_CUT = 2

#: Aimed samples measure the effect of errors of size d to t nats in this many (d / t)^2 solves.
_SOLVES_TO_CORRECT = 100

#: A rough fit takes this many solves of its own, if they are at most this share of what is left.
_FOR_ROUGH_FIT, _ROUGH_SHARE = 512, 1 / 16

#: A piecewise fit for a search's trial takes this many solves beyond the validation points.
_FOR_TRIAL = 128

#: With errors beyond two noise deviations, or this many nats, a fit tells little about the model.
_HELPFUL = 2.0


class Choice(NamedTuple):
    """The surrogate, if one serves; and what is needed to sample the model itself.

    Attributes
    ----------
    jitter : Loss or None
        The effect of the model's own jitter, if the model itself may be sampled.
    missed : tuple of Surrogate
        Fits that missed the tolerance. If the surrogate is among them, solves can make up for it.
    """

    surrogate: Surrogate | None = None
    jitter: Loss | None = None
    missed: tuple[Surrogate, ...] = ()


def choose(
    search: RegimeSearch, like: Surrogate | None, is_level: bool, may_cut: bool, slack: float
) -> Choice:
    """Return the first of these that serves: an interpolant, a piecewise fit, the model itself.

    Collective.

    Parameters
    ----------
    like : Surrogate, optional
        That of a neighbouring level if `is_level`, and otherwise of a similar model.
    may_cut : bool
        Whether a piecewise fit may be tried.
    slack : float
        How many times the usual error an interpolant may have.
    """
    validation, model = search.validation, search.validation.model
    is_priced = model.expensive and model.experiment.gamma
    if is_priced and is_level and not like and model.prior.dimension > active.MAX_DIMENSION:
        # No fit served the cheaper level, and another try would cost as much as sampling this one.
        return Choice(jitter=jitter_loss(validation))
    earlier = like.function if like and isinstance(like.function, Interpolant) else None
    if is_priced and like and not (earlier or is_level):
        # A search reports no bound for its trials, and all of them are fitted to the same points.
        return Choice(Surrogate(*active.fit_once(validation, _FOR_TRIAL, cuts=True), 0, 1.0))
    # What took pieces on a cheaper level will not take one polynomial on this one.
    is_rough = is_priced and is_level and like and not earlier and may_cut
    polynomial = None if is_rough else _fit_polynomial(search, earlier, is_level, slack)
    accepted = ACCEPTED * model.run.aim
    most = _WITH_OUTLIERS * model.run.aim if model.expensive else accepted
    if polynomial and polynomial.effect.bound <= slack * most:
        return Choice(polynomial)

    jitter = jitter_loss(validation)  # First, so that a refusal costs few solves.
    is_narrow = validation.capacity > NARROW
    is_quick = is_narrow and model.prior.dimension <= _QUICK_TO_CUT
    is_wanted = model.expensive or is_quick or jitter.nats > accepted
    accepted = (_PIECES_ACCEPTED if model.expensive else _CHEAP_PIECES_ACCEPTED) * model.run.aim
    piecewise = _fit_piecewise(search, accepted) if may_cut and is_wanted else None
    missed = tuple(filter(None, [polynomial, piecewise]))
    if piecewise and piecewise.effect.bound <= max(accepted, jitter.nats):
        return Choice(piecewise)
    if piecewise and model.expensive and is_narrow and piecewise.effect.bound <= _USELESS:
        solves = _SOLVES_TO_CORRECT * 2 * piecewise.effect.floor / accepted**2
        can_correct = jitter.nats <= ACCEPTED * model.run.aim and not model.projection
        return Choice(piecewise, jitter, missed * (can_correct and model.affords(int(solves))))
    return Choice(None, jitter, missed)


def rough_fit(validation: ValidationSet, missed: Sequence[Surrogate]) -> Surrogate | None:
    """Return the fit that is nearest to the model, if it is near enough to help. Collective.

    An interpolant magnifies roughness, so one polynomial is also fitted by least squares, unless
    the cells have been. Nothing rests on the errors of the result but its usefulness.
    """
    fits, model = list(missed), validation.model
    if not any(isinstance(one.function, Piecewise) for one in fits):
        count = _FOR_ROUGH_FIT if model.affords(int(_FOR_ROUGH_FIT / _ROUGH_SHARE)) else 0
        function, effect = active.fit_once(validation, count, cuts=False)
        fits.append(Surrogate(function, effect, 0, 1.0))
    best = min(fits, key=lambda one: one.effect.floor, default=None)
    return best if best and best.effect.floor < _HELPFUL else None


def _fit_polynomial(
    search: RegimeSearch, earlier: Interpolant | None, is_level: bool, slack: float
) -> Surrogate | None:
    """Return the best interpolant, checked as far as it deserves; if it fails, with no bound."""
    validation = search.validation
    accepted = ACCEPTED * slack * validation.model.run.aim
    start = earlier.terms if earlier and not is_level else []
    growth = Growth(validation, earlier if is_level else None, start, search.solve, slack)
    best, checked = growth.run(validation.sample), len(validation.x)
    is_searched = is_level and earlier and validation.model.expensive  # On the level before.
    if best and best[1].bound <= accepted and not is_searched and (large := search.large_sample()):
        best, checked = growth.run(large, accepted), checked + len(large.x)
    if best is None:
        return None
    interpolant, effect = best
    bound = math.inf
    if effect.bound <= accepted:
        bound = effect.bound + effect_of_outliers(search, interpolant, effect)
        bound += effect_of_spike(search, interpolant)
        checked += len(search.probes().x)
    return Surrogate(interpolant, effect._replace(bound=bound), checked, search.unseen)


def _fit_piecewise(search: RegimeSearch, accepted: float) -> Surrogate | None:
    """Return the best piecewise polynomial that the limits allow."""
    validation, model = search.validation, search.validation.model
    aim = model.run.aim
    if model.prior.dimension > active.MAX_DIMENSION:
        return None
    search.probes()
    large = search.large_sample() if model.expensive else None
    known = Sample.join([one for one in search.samples if len(one.x) <= _FITTED or one is large])
    budget: float = _PIECES_EVALUATIONS if model.expensive else _CHEAP_PIECES_EVALUATIONS
    budget *= math.sqrt(max(1e-2 / aim, 1))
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
    if not model.expensive and (large := search.large_sample()):
        on_large = bound_effect(best.surrogate, large, validation, accepted, math.inf, True)
        effect, checked = max(effect, on_large), checked + len(large.x)
    return Surrogate(best.surrogate, effect, checked, min(rounds[-1].unseen, search.unseen))
