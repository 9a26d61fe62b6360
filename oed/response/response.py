"""The signal as the schemes see it, with a bound on what each shortcut costs."""

from __future__ import annotations

import copy
from functools import cached_property

from oed.arrays import Array, next_power_of_two
from oed.forward.model import Experiment, TrueModel
from oed.problem.likelihood import ConstantNoise
from oed.problem.proposal import Proposal
from oed.reduction.axes import Axes, aligned, principal_axes
from oed.reduction.pooling import Pooling, pool
from oed.settings import DEFAULT_TOL
from oed.surrogates.choice import Choice, Surrogate, choose, rough_fit
from oed.surrogates.correction import correct
from oed.surrogates.interpolant import Interpolant
from oed.validation import precision
from oed.validation.draws import finite_draws, inexact_tilt
from oed.validation.points import ValidationSet
from oed.validation.precision import Loss
from oed.validation.regimes.rarity import find_regimes
from oed.validation.regimes.search import Evidence
from oed.validation.sampling import Sample, draw

#: Share of the tolerance that the dropped principal axes may carry, and pooled readings.
_AXES_SHARE, _POOLING_SHARE = 0.02, 0.1

#: An error above this share of the tolerance is explained to the user.
_NOTABLE = 0.25

#: Validation points: of a cheap model, an expensive one, and one like another that has passed.
_CHEAP, _EXPENSIVE, _CONFIRMING = 512, 128, 32

#: Points of a surrogate that decide its axes, and on which rare regimes are sought.
_FOR_AXES, _FOR_REGIMES = 512, 2**14

#: A long record that will not fit in few directions is kept whole, up to this length.
_MAX_WHOLE = 2**15

UNFITTED = "the model itself is evaluated at every sample"


def glance(experiment: Experiment, h: float, coarser: TrueModel | None) -> ValidationSet:
    """Return enough signals to compare this level with another. Collective."""
    model = TrueModel(experiment, h, coarser)
    return ValidationSet(model, Proposal(experiment.prior), min(_CONFIRMING, _allowed(model)))


def _allowed(model: TrueModel) -> int:
    """Return the most validation points that the limit on evaluations leaves room for."""
    return max((model.run.settings.max_evaluations or 4 * _CHEAP) // 4, 8)


class Response:
    """The map from standard coordinates to the signal, at one design and resolution.

    Creating one is collective; calling it is not.

    Parameters
    ----------
    like : Response, optional
        A neighbouring level, whose polynomial this one corrects; or another design in a search,
        whose terms are tried first. Its axes set the signs of these, so both meet the same noise.
    plain : bool
        Keep the outputs as they are unless they are many, and replace only an expensive model.
    first : ValidationSet, optional
        A `glance` at this level, which is not solved again.

    Attributes
    ----------
    width : int
        Components of the signal.
    proposal : Proposal
        The density to draw from. It is `rare` if it has a share for rare regimes.
    exact, smooth : bool
        Whether a call evaluates the model itself; and whether it evaluates one polynomial.
    unseen : float
        The share of the prior that all checks could have missed.
    surrogate_error, truncation_error : float
        Bounds on the effect on the EIG: of the surrogate, and of all else that is left out.
    remedy : str or None
        The cause of the larger of them, if it matters, and what to do about it.
    """

    def __init__(
        self,
        experiment: Experiment,
        h: float | None,
        like: Response | None = None,
        plain: bool = False,
        first: ValidationSet | None = None,
    ) -> None:
        self.experiment, self.h = experiment, h
        self.prior, self.run = experiment.prior, experiment.run
        coarser = like if like and like.experiment is experiment else None
        base, whole = coarser._model if coarser else None, bool(like and like._model.whole)
        self._model: TrueModel = first.model if first else TrueModel(experiment, h, base, whole)
        self.likelihood = self._model.likelihood
        self.proposal: Proposal = like.proposal if like else Proposal(self.prior)
        self.validation: ValidationSet
        #: The polynomials of the levels before, which this one corrects without a full check.
        self._corrected: list[Surrogate] = []
        corrected = self._correct(coarser) if coarser and coarser.smooth else None
        evidence, choice, outside = corrected or self._prepare(like, plain, first)
        is_wider = choice.surrogate is None and outside.nats > _AXES_SHARE * self.run.aim
        if is_wider and self._model.outputs <= _MAX_WHOLE and like is None:
            self._model = TrueModel(experiment, h, whole=True)
            evidence, choice, outside = self._prepare(None, plain, None)
        self._surrogate: Surrogate | None = choice.surrogate
        self._choice = choice
        self.exact = self._surrogate is None
        self.smooth: bool = self.interpolant is not None
        if evidence.thorough and not (self.smooth or self.rare or plain):
            self._find_regimes(evidence)

        self.unseen = self._surrogate.unseen if self._surrogate else evidence.unseen
        self.surrogate_error = self._surrogate.effect.bound if self._surrogate else 0.0
        if coarser and self.smooth and coarser.smooth:
            # Most of the polynomial is the coarser one, which had the larger check.
            self.surrogate_error = max(self.surrogate_error, coarser.surrogate_error)
            self.unseen = min(self.unseen, coarser.unseen)
        self._losses = [precision.rounding(self.validation), precision.failures(self.validation)]
        self._losses += [outside, *filter(None, [choice.jitter] * self.exact)]
        if evidence.thorough:
            self._losses.append(finite_draws(self.validation, self._unrotated))
            self._losses.append(inexact_tilt(self.validation, self._unrotated))
        allowance, earlier = _POOLING_SHARE * self.run.aim, like._pooling if like else None
        self._pooling: Pooling | None = pool(self.validation, allowance, earlier)
        if self._pooling:
            self.likelihood = self._pooling.likelihood
            self._losses.append(Loss(self._pooling.lost, ""))
        self._set_axes(None if plain and not self._model.projection else self._choose_axes(like))

    def __call__(self, x: Array) -> Array:
        """Return the signals, shape (..., width), at points of shape (..., dimension)."""
        points = x.reshape(-1, x.shape[-1])
        if self._surrogate:
            self.run.charge(self.work * len(points))
        return self._signals(points).reshape(*x.shape[:-1], self.width)

    @property
    def work(self) -> float:
        """The work of one evaluation."""
        return self._surrogate.function.work(self.width) if self._surrogate else self._model.work

    @property
    def rare(self) -> bool:
        """Whether the proposal has a share for rare regimes."""
        return self.proposal.components is not None

    @property
    def interpolant(self) -> Interpolant | None:
        """The one polynomial that stands in for the model, if one does."""
        function = self._surrogate.function if self._surrogate else None
        return function if isinstance(function, Interpolant) else None

    @cached_property
    def validation_signals(self) -> Array:
        """The signals at the validation points, with no further evaluation of the model."""
        if self._surrogate:
            return self._signals(self.validation.x)
        return self._project(self.validation.signals)

    @property
    def truncation_error(self) -> float:
        """The bound on the effect of dropped axes, rounding, jitter, failures and finite draws."""
        return sum(loss.nats for loss in self._losses) + (self._axes.lost if self._axes else 0.0)

    @property
    def remedy(self) -> str | None:
        """The cause of the largest error here, if it is a real part of the tolerance."""
        fit = [Loss(self.surrogate_error, self._surrogate.remedy)] if self._surrogate else []
        largest = max(self._losses + fit)
        return largest.remedy if largest.nats > _NOTABLE * self.run.aim else None

    @property
    def notes(self) -> list[str]:
        """The shortcuts taken, in words."""
        notes, model = [UNFITTED], self._model
        if self._surrogate:
            notes = [
                f"{self._surrogate.function.description} stands in for the model; it was checked "
                f"on {self._surrogate.checked} others"
            ]
        if self._corrected and self._surrogate:
            notes = [
                f"an interpolant and its corrections on {len(self._corrected)} finer levels stand "
                f"in for the model; the last was checked on {self._surrogate.checked} evaluations, "
                "so behaviour that only the finer levels have could have gone unseen"
            ]
        if self._axes and self._axes.directions.shape[1] < model.outputs:
            kept = self._axes.directions.shape[1]
            notes.append(f"{kept} of {model.outputs} principal axes are kept")
        if self._pooling:
            kept = len(self._pooling.readings)
            notes.append(f"{kept} weighted readings stand for all {model.outputs}")
        if self.rare:
            notes.append("a small part of the prior gives unusual signals, and is sampled more")
        if model.mended_share:
            notes.append(
                f"about {model.mended_share:.0%} of the solves fail at isolated points; each was "
                "repeated just beside, so those points are not excluded"
            )
        if model.failed_share:
            notes.append(
                f"the model fails in the prior's far tails, on {model.failed_share:.1g} of it"
            )
        return notes

    def fails(self, x: Array) -> Array:
        """Mark the points at which the model fails, or its stand-in says that it does."""
        if self._surrogate is None:
            return self._model.is_failure(self._model(x))
        self.run.charge(self.work * len(x))
        return self._model.is_failure(self._surrogate.function(x))

    def plain(self) -> Response:
        """Return this response with all outputs kept as they are, unless they are many."""
        other = copy.copy(self)
        if not self._model.projection:
            other._set_axes(None)
        return other

    def rough(self) -> Response | None:
        """Return a fit that may not stand in for this model, but is near it. Collective."""
        is_allowed = self.run.settings.surrogate and self.likelihood.is_regular
        if not (is_allowed and (fit := rough_fit(self.validation, self._choice.missed))):
            return None
        other = copy.copy(self)
        other._surrogate, other.exact = fit, False
        other._set_axes(self._axes)
        return other

    def itself(self) -> Response | None:
        """Return this response without its stand-in, if that is poor and solves can do better."""
        if self.exact or not (self._choice.missed and self._choice.jitter):
            return None
        other = copy.copy(self)
        other._surrogate, other.exact, other.surrogate_error = None, True, 0.0
        other._losses = [*self._losses, self._choice.jitter]
        other._set_axes(other._choose_axes(None))
        return other

    def _validate(
        self, like: Response | None, plain: bool, first: ValidationSet | None
    ) -> ValidationSet:
        model, allowed = self._model, _allowed(self._model)
        if model.expensive and not (like and like.smooth):
            # In one go, since ranks idle at the end of each round of solves.
            return ValidationSet(model, self.proposal, min(_EXPENSIVE, allowed), first)
        # The first points tell how long the record is, and so whether the model is expensive.
        few = _CONFIRMING if plain or (like and like.smooth) else model.first_batch
        first = first or ValidationSet(model, self.proposal, min(few, allowed))
        if (like and like.smooth) or (plain and not (model.expensive or model.projection)):
            return first
        count = min(_EXPENSIVE if model.expensive else _CHEAP, allowed)
        return ValidationSet(model, self.proposal, count, first)

    def _prepare(
        self, like: Response | None, plain: bool, first: ValidationSet | None
    ) -> tuple[Evidence, Choice, Loss]:
        """Validate the model and choose its stand-in; also return what its basis leaves out."""
        self.validation = self._validate(like, plain, first)
        is_finer = like is not None and like.experiment is self.experiment
        # A search compares designs on samples that suit the first, and reports none of this. Nor
        # is a level reported that is coarser than a smooth one.
        is_aside = like and not (is_finer and ((self.h or 0) < (like.h or 0) or not like.smooth))
        evidence = Evidence(self.validation, thorough=not is_aside)
        # Where the support of the data may move, no small error is sure to have a small effect.
        is_allowed = self.run.settings.surrogate and self.likelihood.is_regular
        if is_allowed and (self._model.expensive or not plain):
            may_cut = like is None or (not like.exact and (is_finer or self._model.expensive))
            choice = choose(evidence, like._surrogate if like else None, is_finer, may_cut)
        else:
            choice = Choice(jitter=precision.jitter(self.validation))
        return evidence, choice, precision.outside_basis(self.validation, not choice.surrogate)

    def _correct(self, coarser: Response) -> tuple[Evidence, Choice, Loss] | None:
        """Return what `_prepare` does, from few solves, if the model has declared their cost."""
        gamma = getattr(self.experiment.problem.model, "gamma", None)
        if not (gamma and self._model.expensive and coarser._surrogate):
            return None
        levels = [*coarser._corrected, coarser._surrogate]
        if not (found := correct(self._model, coarser.validation, levels, gamma)):
            return None
        self.validation, self._corrected = found[0], levels
        outside = precision.outside_basis(self.validation, is_final=False)
        return Evidence(self.validation, thorough=True), Choice(found[1]), outside

    def _find_regimes(self, evidence: Evidence) -> None:
        """Give rare regimes their share of the proposal, and of the validation points."""
        validation, model, seed = self.validation, self._model, self.run.settings.seed
        probes, evaluate = evidence.probes(), None
        if self._surrogate:
            function = self._surrogate.function

            def evaluate(x: Array, weights: Array) -> Sample:
                return Sample(x, weights, function(x))

            samples = [evaluate(*draw(self.proposal, _FOR_REGIMES, seed, "search")), probes]
            found = find_regimes(validation, samples, _FOR_REGIMES // 16, evaluate)
        else:
            evidence.search()
            found = find_regimes(validation, evidence.samples, evidence.tracked)
        if found:
            self.proposal = found
            self.validation = ValidationSet(model, found, len(validation.x))

    def _choose_axes(self, like: Response | None) -> Axes | None:
        if not isinstance(self.likelihood, ConstantNoise):
            return None
        # Beyond the usual tolerance, an axis less saves next to nothing, and shows as a bias.
        sample, allowance = self.validation.sample, _AXES_SHARE * min(self.run.aim, DEFAULT_TOL)
        points = max(_FOR_AXES, next_power_of_two(4 * self.prior.dimension))
        count, spectrum = max(len(sample.x), min(points, 16 * self._model.width)), None
        if self._surrogate and (count > len(sample.x) or not self.smooth):
            x, weights = draw(self.validation.proposal, count, self.run.settings.seed, "survey")
            sample = Sample(x, weights, self._surrogate.function(x))
        else:
            spectrum = self.validation.principal
        if self.exact and self._model.width <= self.prior.dimension + 1:
            allowance = 0.0  # Too few to be worth dropping any.
        axes = principal_axes(sample, allowance, spectrum)
        if axes and like and like._axes:
            return aligned(axes, sample, like.validation_signals)
        return axes

    def _set_axes(self, axes: Axes | None) -> None:
        self._axes, self.width = axes, self._model.width
        vars(self).pop("validation_signals", None)
        # A rough model may leave the axes in a region that no check has met. Its distance from
        # them, as one more component, keeps that region visible.
        self._with_distance = bool(axes and self.exact and axes.directions.shape[1] < self.width)
        self._coefficients = None
        if self._pooling:
            self.width = 2 * len(self._pooling.readings)
            if self._surrogate:
                self._coefficients = self._pooling.project(self._surrogate.function.coefficients)
        elif axes:
            self.width = axes.directions.shape[1] + self._with_distance
            if self._surrogate:
                self._coefficients = self._surrogate.function.coefficients @ axes.directions

    def _unrotated(self, x: Array) -> Array:
        """Return the signals in the model's own components. Collective."""
        return self._surrogate.function(x) if self._surrogate else self._model.solve(x).signals

    def _signals(self, x: Array) -> Array:
        if self._surrogate is None:
            return self._project(self._model(x))
        if self._coefficients is None:
            return self._project(self._surrogate.function(x))
        return self._surrogate.function(x, self._coefficients)

    def _project(self, signals: Array) -> Array:
        if self._pooling:
            return self._pooling.project(signals)
        return self._axes.project(signals, self._with_distance) if self._axes else signals
