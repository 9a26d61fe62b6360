"""The first stage of a response: the model is validated, and fitted if a surrogate serves."""

from __future__ import annotations

from typing import NamedTuple

from oed.forward.model import Experiment, ForwardModel
from oed.problem.proposal import Proposal
from oed.reduction.axes import AXES_SHARE
from oed.surrogates.choice import Choice, choose
from oed.surrogates.correction import correct
from oed.surrogates.interpolant import Interpolant
from oed.surrogates.surrogate import Surrogate
from oed.validation.draws import prior_errors
from oed.validation.losses import (
    Loss,
    basis_loss,
    failure_loss,
    jitter_loss,
    rounding_loss,
    unseen_loss,
)
from oed.validation.points import ValidationSet
from oed.validation.regimes.rarity import find_regimes
from oed.validation.regimes.search import RegimeSearch

#: Validation points: of a cheap model, an expensive one, and one like another that has passed.
_CHEAP, _EXPENSIVE, _CONFIRMING = 512, 128, 32

#: A long record that will not fit in few directions is kept whole, up to this length.
_MAX_WHOLE = 2**15


class FittedModel(NamedTuple):
    """A validated model, and what stands in for it.

    Attributes
    ----------
    unseen : float
        The share of the prior that all checks could have missed.
    losses : list of Loss
        Errors of the true signals and of the prior, which no sampling lowers.
    """

    validation: ValidationSet
    choice: Choice
    unseen: float
    losses: list[Loss]

    @property
    def surrogate(self) -> Surrogate | None:
        """The surrogate, unless the model itself is sampled."""
        return self.choice.surrogate

    @property
    def interpolant(self) -> Interpolant | None:
        """The one polynomial that stands in for the model, if one does."""
        function = self.surrogate and self.surrogate.function
        return function if isinstance(function, Interpolant) else None


def preview(experiment: Experiment, h: float | None, coarser: ForwardModel | None) -> ValidationSet:
    """Return enough signals to compare this level with another. Collective."""
    model = ForwardModel(experiment, h, coarser)
    return ValidationSet(model, Proposal(experiment.prior), _CONFIRMING)


def fit_model(
    experiment: Experiment,
    h: float | None,
    like: FittedModel | None,
    plain: bool,
    first: ValidationSet | None,
    slack: float,
) -> FittedModel:
    """Validate the model at `h`, and fit it. The arguments are those of `Response`. Collective."""
    other = like.validation.model if like else None
    level = like if other and other.experiment is experiment else None
    whole = bool(other and other.whole)
    if experiment.prior.is_wide:
        whole = plain = True
    model = first.model if first else ForwardModel(experiment, h, other if level else None, whole)
    if level and level.surrogate and (found := correct(model, level.validation, level.surrogate)):
        search, choice = RegimeSearch(found[0], thorough=True), Choice(found[1])
    else:
        search, choice = _select(_validate(model, like, plain, first), like, plain, slack)
    outside = basis_loss(search.validation, not choice.surrogate)
    has_outgrown_basis = not choice.surrogate and outside.nats > AXES_SHARE * model.run.aim
    if has_outgrown_basis and model.outputs <= _MAX_WHOLE and like is None:
        model = ForwardModel(experiment, h, whole=True)
        search, choice = _select(_validate(model, None, plain, None), None, plain, slack)
        outside = Loss()

    fitted = FittedModel(search.validation, choice, search.unseen, [])
    validation, surrogate = fitted.validation, fitted.surrogate
    function = surrogate.function if surrogate else None
    unmeasured = Loss()
    if search.thorough and not (fitted.interpolant or validation.proposal.components or plain):
        proposal, unmeasured = find_regimes(search, function)
        validation = ValidationSet(model, proposal, len(validation.x)) if proposal else validation
    if surrogate and fitted.interpolant and level and level.interpolant and level.surrogate:
        # Most of the polynomial is the other level's, which had the larger check.
        effect = max(surrogate.effect, level.surrogate.effect)
        surrogate = surrogate._replace(effect=effect, unseen=min(surrogate.unseen, level.unseen))
    losses = [rounding_loss(validation), failure_loss(validation), outside, unmeasured]
    if search.thorough:
        losses += prior_errors(validation, function or (lambda x: model.solve(x).signals))
    unseen = surrogate.unseen if surrogate else search.unseen
    if surrogate and search.thorough:
        losses.append(unseen_loss(validation, unseen))
    return FittedModel(validation, choice._replace(surrogate=surrogate), unseen, losses)


def _validate(
    model: ForwardModel, like: FittedModel | None, plain: bool, first: ValidationSet | None
) -> ValidationSet:
    proposal = like.validation.proposal if like else Proposal(model.prior)
    is_confirming = bool(like and like.interpolant)
    if model.prior.is_wide:  # Nothing is fitted, so nothing needs a check.
        return ValidationSet(model, proposal, _CONFIRMING // 4, first)
    if model.expensive and not is_confirming:
        # In one go, since ranks idle at the end of each round of solves.
        return ValidationSet(model, proposal, _EXPENSIVE, first)
    # The first points tell how long the record is, and so whether the model is expensive.
    few = _CONFIRMING if plain or is_confirming else model.first_batch
    first = first or ValidationSet(model, proposal, few)
    if is_confirming or (plain and not (model.expensive or model.projection)):
        return first
    return ValidationSet(model, proposal, _EXPENSIVE if model.expensive else _CHEAP, first)


def _select(
    validation: ValidationSet, like: FittedModel | None, plain: bool, slack: float
) -> tuple[RegimeSearch, Choice]:
    model, other = validation.model, like.validation.model if like else None
    is_level = bool(other and other.experiment is model.experiment)
    is_finer = bool(other and is_level and (model.h or 0) < (other.h or 0))
    # A search compares designs on samples that suit the first, and reports none of this. Nor is a
    # level reported that is coarser than a smooth one.
    search = RegimeSearch(validation, not like or is_finer or (is_level and not like.interpolant))
    # Where the support of the data may move, no small error is sure to have a small effect.
    is_allowed = model.run.settings.surrogate and model.likelihood.is_regular
    if not is_allowed or model.prior.is_wide or (plain and not model.expensive):
        return search, Choice(jitter=jitter_loss(validation))
    may_cut = like is None or (bool(like.surrogate) and (is_level or model.expensive))
    return search, choose(search, like.surrogate if like else None, is_level, may_cut, slack)
