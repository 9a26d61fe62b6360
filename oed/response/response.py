"""The signal as the schemes see it, with a bound on what each shortcut costs."""

from __future__ import annotations

import copy
import math

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.problem.likelihood import ConstantNoise
from oed.problem.proposal import Proposal
from oed.response.axes import Axes, aligned, principal_axes
from oed.response.forward import Experiment, TrueModel
from oed.response.interpolant import Interpolant
from oed.response.jitter import measure_jitter
from oed.response.rarity import find_regimes
from oed.response.sampling import Sample, draw
from oed.response.surrogate import Evidence, Surrogate, fit_piecewise, fit_polynomial, is_usable
from oed.response.validation import ValidationSet

#: Share of the tolerance that the dropped principal axes may carry.
_AXES_SHARE = 0.02

#: Validation points: of a cheap model, an expensive one, and one like another that has passed.
_CHEAP, _EXPENSIVE, _CONFIRMING = 512, 128, 32

#: Points of a surrogate that decide its axes, and on which rare regimes are sought.
_FOR_AXES, _FOR_REGIMES = 512, 2**14

#: A long record that will not fit in few directions is kept whole, up to this length.
_MAX_WHOLE = 2**15


class Response:
    """The map from standard coordinates to the signal, at one design and resolution.

    Creating one is collective; calling it is not.

    Parameters
    ----------
    like : Response, optional
        The level before, whose polynomial this one corrects; or another design in a search,
        whose terms are tried first. Its axes set the signs of these, so both meet the same noise.
    plain : bool
        Keep the outputs as they are unless they are many, and replace only an expensive model.

    Attributes
    ----------
    width : int
        Components of the signal.
    proposal : Proposal
        The density to draw from. It is `rare` if it has a share for rare regimes.
    exact, smooth : bool
        Whether a call evaluates the model itself; and whether it evaluates one polynomial.
    guide : Response or None
        For an `exact` response, a cheap approximation with the same axes.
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
    ) -> None:
        self.experiment, self.h = experiment, h
        self.prior, self.run = experiment.prior, experiment.run
        coarser = like if like and like.experiment is experiment else None
        self._model: TrueModel = TrueModel(experiment, h, coarser._model if coarser else None)
        self.likelihood = self._model.likelihood
        self.proposal: Proposal = like.proposal if like else Proposal(self.prior)
        self._left_out: dict[str, float] = {}
        self.validation = self._validate(like, plain)
        # A search compares designs on samples that suit the first, and reports none of this.
        evidence = Evidence(self.validation, thorough=like is coarser)

        wanted = self.run.settings.surrogate and (self._model.expensive or not plain)
        fitted = self._fit(evidence, like, coarser) if wanted else None
        self._surrogate = fitted if fitted and is_usable(fitted, self.validation) else None
        self.exact = self._surrogate is None
        self.smooth = self.interpolant is not None
        if self.exact:
            if self._cannot_project():
                self._model, fitted = TrueModel(experiment, h, whole=True), None
                self.validation = self._validate(None, plain)
                evidence = Evidence(self.validation, thorough=like is coarser)
            self._count_jitter()
        if not (self.smooth or self.rare or plain or like is not coarser):
            self._find_regimes(evidence)
        self.unseen = self._surrogate.unseen if self._surrogate else evidence.unseen
        self.surrogate_error = self._surrogate.effect.bound if self._surrogate else 0.0
        if coarser and self.smooth and coarser.smooth:
            # Most of the polynomial is the coarser one, which had the larger check.
            self.surrogate_error = max(self.surrogate_error, coarser.surrogate_error)
            self.unseen = min(self.unseen, coarser.unseen)

        self._count_precision()
        self._set_axes(None if plain and not self._model.projection else self._choose_axes(like))
        self.guide = self._as_guide(fitted) if self.exact and fitted else None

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

    @property
    def validation_signals(self) -> Array:
        """The signals at the validation points, with no further evaluation of the model."""
        if self._surrogate:
            return self._signals(self.validation.x)
        return self._project(self.validation.signals)

    @property
    def truncation_error(self) -> float:
        """The bound on the effect of dropped axes, rounding, jitter and failing tails."""
        return sum(self._left_out.values()) + (self._axes.lost if self._axes else 0.0)

    @property
    def remedy(self) -> str | None:
        """The cause of the largest error here, if it is a real part of the tolerance."""
        causes = dict(self._left_out)
        if self._surrogate:
            effect = self._surrogate.effect
            misses = f", and is far off on {effect.missed_share:.1g} of the prior"
            causes[
                f"the model is rough: the best fit to it errs by {effect.error:.2g} noise "
                f"deviations{misses if effect.missed_share else ''}, which can move the EIG by "
                f"{effect.bound:.2g} nats; if that is a solver's jitter, tighten the solver's "
                "tolerances, and otherwise set surrogate to false and raise max_evaluations"
            ] = self.surrogate_error
        cause = max(causes, key=causes.__getitem__)
        return cause if causes[cause] > 0.25 * self.run.aim else None

    @property
    def notes(self) -> list[str]:
        """The shortcuts taken, in words."""
        notes, model = ["the model itself is evaluated at every sample"], self._model
        if self._surrogate:
            notes = [
                f"{self._surrogate.function.description} stands in for the model; it was checked "
                f"on {self._surrogate.checked} others"
            ]
        if self._axes and self._axes.directions.shape[1] < model.outputs:
            kept = self._axes.directions.shape[1]
            notes.append(f"{kept} of {model.outputs} principal axes are kept")
        if self.rare:
            notes.append("a small part of the prior gives unusual signals, and is sampled more")
        if model.failed_share:
            notes.append(
                f"the model fails in the prior's far tails, on {model.failed_share:.1g} of it"
            )
        return notes

    def plain(self) -> Response:
        """Return this response with all outputs kept as they are, unless they are many."""
        other = copy.copy(self)
        if not self._model.projection:
            other._set_axes(None)
            other.guide = None
        return other

    def _validate(self, like: Response | None, plain: bool) -> ValidationSet:
        model, settings = self._model, self.run.settings
        allowed = max((settings.max_evaluations or 4 * _CHEAP) // 4, 8)
        # The first points tell how long the record is, and so whether the model is expensive.
        first = ValidationSet(model, self.proposal, min(_CONFIRMING, allowed))
        if (like and like.smooth) or (plain and not (model.expensive or model.projection)):
            return first
        count = min(_EXPENSIVE if model.expensive else _CHEAP, allowed)
        return ValidationSet(model, self.proposal, count, first)

    def _fit(
        self, evidence: Evidence, like: Response | None, coarser: Response | None
    ) -> Surrogate | None:
        """Return the best stand-in that is worth making, usable or not."""
        start = like.interpolant.terms if like and like.interpolant and not coarser else []
        base = coarser.interpolant if coarser else None
        polynomial = fit_polynomial(evidence, base, start)
        if polynomial and is_usable(polynomial, self.validation):
            return polynomial
        if not self._model.expensive:
            return None
        if like and like.exact:
            return polynomial
        self._count_jitter()  # A model that must be refused should not cost thousands more solves.
        piecewise = fit_piecewise(evidence)
        if piecewise and is_usable(piecewise, self.validation):
            self._left_out.clear()  # The fit's errors hold the jitter.
            return piecewise
        return min(filter(None, (polynomial, piecewise)), key=lambda one: one.effect, default=None)

    def _cannot_project(self) -> bool:
        """Measure on new points what a long record's basis leaves out; say if it is too much."""
        model = self._model
        if not model.projection:
            return False
        x, weights = draw(self.proposal, _EXPENSIVE, self.run.settings.seed, "outside")
        distance = model.solve(x, learning=False).signals[:, -1]
        lost = float(weights @ np.minimum(distance**2, 2 * self.validation.worth(distance)))
        if lost > _AXES_SHARE * self.run.aim and model.outputs <= _MAX_WHOLE:
            return True
        self._left_out[_TOO_MANY_DIRECTIONS] = lost
        return False

    def _count_jitter(self) -> None:
        if not any(cause.startswith(_JITTER) for cause in self._left_out):
            variance = measure_jitter(self.validation)
            self._left_out[
                f"{_JITTER} of about {math.sqrt(variance):.2g} noise deviations can move the EIG "
                f"by {variance / 2:.2g} nats; fix its random seed, or tighten its solver"
            ] = variance / 2

    def _count_precision(self) -> None:
        """Count what rounding, failing tails and a full basis leave out."""
        validation, model = self.validation, self._model
        doubles = np.finfo(float).eps * validation.norm(validation.signals)
        # An output is at most half a step off, and the effect is of second order in that.
        self._left_out[
            f"the model's outputs are rounded in steps of "
            f"{max(math.sqrt(validation.rounding / model.outputs), doubles):.2g} noise deviations;"
            " return them in double precision, or subtract their constant part inside the model"
        ] = validation.rounding / 8 + validation.effect(doubles)
        self._left_out[
            f"the model fails on {model.failed_share:.1g} of the prior; mend it, or cut those tails"
        ] = model.failed_share * float(validation.worth())
        if model.projection and not self.exact:
            outside = validation.weights @ validation.signals[:, -1] ** 2
            self._left_out[_TOO_MANY_DIRECTIONS] = float(outside)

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
        sample, allowance = self.validation.sample, _AXES_SHARE * self.run.aim
        if self._surrogate:
            points = max(_FOR_AXES, next_power_of_two(4 * self.prior.dimension))
            count = max(len(sample.x), min(points, 16 * self._model.width))
            x, weights = draw(self.validation.proposal, count, self.run.settings.seed, "survey")
            sample = Sample(x, weights, self._surrogate.function(x))
        elif self._model.width <= self.prior.dimension + 1:
            allowance = 0.0  # Too few to be worth dropping any.
        axes = principal_axes(sample, allowance)
        if axes and like and like._axes:
            return aligned(axes, sample, like.validation_signals)
        return axes

    def _set_axes(self, axes: Axes | None) -> None:
        self._axes, self.width = axes, self._model.width
        # A rough model may leave the axes in a region that no check has met. Its distance from
        # them, as one more component, keeps that region visible.
        self._with_distance = bool(axes and self.exact and axes.directions.shape[1] < self.width)
        self._coefficients = None
        if axes:
            self.width = axes.directions.shape[1] + self._with_distance
            if self._surrogate:
                self._coefficients = self._surrogate.function.coefficients @ axes.directions

    def _as_guide(self, surrogate: Surrogate) -> Response:
        guide = copy.copy(self)
        guide._surrogate, guide.exact, guide.guide = surrogate, False, None
        return guide

    def _signals(self, x: Array) -> Array:
        if self._surrogate is None:
            return self._project(self._model(x))
        if self._coefficients is None:
            return self._project(self._surrogate.function(x))
        return self._surrogate.function(x, self._coefficients)

    def _project(self, signals: Array) -> Array:
        return self._axes.project(signals, self._with_distance) if self._axes else signals


_JITTER = "the model's jitter"
_TOO_MANY_DIRECTIONS = "the record varies in more directions than fit in memory; thin its readings"
