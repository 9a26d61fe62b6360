"""The signal as the samplers see it, with a bound on what each shortcut costs."""

from __future__ import annotations

import copy

import numpy as np

from oed.arrays import Array, next_power_of_two
from oed.problem.likelihood import ConstantNoise
from oed.problem.proposal import Proposal
from oed.response.forward import Experiment, Forward
from oed.response.interpolant import Interpolant
from oed.response.surrogate import fit_surrogate, term_work
from oed.response.survey import Survey
from oed.sampling.directions import check_dimension

#: Share of the tolerance that the dropped principal axes may carry.
_AXES_SHARE = 0.02

#: Survey sizes: for a cheap model, an expensive one, and further levels of one that passed.
_CHEAP, _EXPENSIVE, _CONFIRMING = 512, 128, 32

#: A tighter tolerance cares about smaller features, so a cheap model's survey grows up to this.
_THOROUGH = 8192


class Response:
    """The map from standard coordinates to the signal, at one design and resolution.

    Creating one is collective; calling it is not.

    Parameters
    ----------
    like : Response, optional
        The same experiment at another resolution. Its terms are tried first, and its axes set
        the signs of these, so that both meet the same noise.
    plain : bool
        Keep the outputs as they are, and interpolate only an expensive model.

    Attributes
    ----------
    width : int
        Components of the signal.
    surrogate_error, truncation_error : float
        Bounds on the effect on the EIG of the interpolant, and of the dropped axes.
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
        self._forward = forward = Forward(experiment, h)
        self.likelihood = forward.likelihood

        wanted = self.run.settings.surrogate and (forward.expensive or not plain)
        cheap = min(max(next_power_of_two(1 / self.run.aim), _CHEAP), _THOROUGH)
        count = _EXPENSIVE if forward.expensive else cheap if wanted else _CONFIRMING
        start = like.interpolant.terms if like and like.interpolant else []
        allowed = (self.run.settings.max_evaluations or 4 * count) // 4
        self.survey = Survey(forward, max(min(_CONFIRMING if start else count, allowed), 8))
        check_dimension(self.prior.dimension + forward.width + 1, "theta together with the noise")

        fitted = fit_surrogate(forward, self.survey, start) if wanted else None
        self.interpolant: Interpolant | None = fitted[0] if fitted else None
        self.surrogate_error = fitted[1] if fitted else 0.0
        if not fitted and not plain:
            self.survey.check_repeatable()

        self.proposal, self.rare = Proposal(self.prior), False
        self.exact, self.smooth = not fitted, bool(fitted)
        self.guide: Response | None = None
        self.remedy: str | None = None
        self.validation = self.survey
        self.unseen = min(3 * float(self.survey.weights.max()), 1.0)
        self._keep_outputs()
        if not plain and isinstance(self.likelihood, ConstantNoise):
            self._choose_axes(like)

    def __call__(self, x: Array) -> Array:
        """Return the signals, shape (..., width), at points of shape (..., dimension)."""
        points = x.reshape(-1, x.shape[-1])
        if self.interpolant:
            self.run.charge(self.work * len(points))
            signals = self.interpolant(points, self._coefficients)
        else:
            signals = self._project(self._forward(points))
        return signals.reshape(*x.shape[:-1], self.width)

    @property
    def work(self) -> float:
        """The work of one evaluation."""
        if self._coefficients is None:
            return self._forward.work
        return 20 + len(self._coefficients) * term_work(self.width)

    @property
    def surveyed(self) -> Array:
        """The signals at the survey's points, with no further evaluation of the model."""
        if self.interpolant:
            return self.interpolant(self.survey.x, self._coefficients)
        return self._project(self.survey.signals)

    validation_signals = surveyed

    def plain(self) -> Response:
        """Return this response with all outputs kept as they are."""
        other = copy.copy(self)
        other._keep_outputs()
        return other

    @property
    def notes(self) -> list[str]:
        """The shortcuts taken, in words."""
        notes = ["the model itself is evaluated at every sample"]
        if self.interpolant:
            notes = [
                f"an interpolant through {len(self.interpolant.terms)} evaluations stands in for "
                f"the model; it passed its check on {len(self.survey.x)} others"
            ]
        if self._axes is not None and self._axes.shape[1] < self._forward.width:
            notes.append(f"{self._axes.shape[1]} of {self._forward.width} principal axes are kept")
        return notes

    def _keep_outputs(self) -> None:
        self.width = self._forward.width
        self._axes: Array | None = None
        self._coefficients = self.interpolant.coefficients if self.interpolant else None
        rounding = np.finfo(float).eps * self.survey.norm(self.survey.signals)
        self.truncation_error = self.survey.effect(rounding)

    def _choose_axes(self, like: Response | None) -> None:
        """Rotate to the principal axes of the signal, and drop those that carry almost nothing.

        Axes with spreads s carry at most sum(log(1 + s^2)) / 2 nats, as Gaussian signals do.
        """
        survey = self.survey
        root_weights = np.sqrt(survey.weights)[:, None]
        scores, spreads, axes = np.linalg.svd((survey.signals - survey.mean) * root_weights, False)
        if not self.interpolant and self.width <= self.prior.dimension + 1:
            spreads = np.ones_like(spreads) * 1e3  # Too few to be worth dropping any.
        # The spreads come from a sample, hence the margin.
        lost = np.append(0.75 * np.cumsum(np.log1p(spreads**2)[::-1])[::-1], 0.0)
        kept = max(int(np.argmax(lost <= _AXES_SHARE * self.run.aim)), 1)
        if kept > len(survey.x) / 2:
            return  # The survey is too small to show that the other directions are empty.

        # A sign that depends on the signal's shape alone gives similar designs similar noise.
        pattern = (survey.x + 0.3 * survey.x**2) @ (1 / np.arange(1, self.prior.dimension + 1))
        signs = (root_weights[:, 0] * pattern) @ scores[:, :kept]
        if like is not None and like._axes is not None and len(like._axes) == self.width:
            common = min(kept, like._axes.shape[1])
            signs[:common] = np.einsum("ak,ka->a", axes[:common], like._axes[:, :common])
        self._axes = axes[:kept].T * np.where(signs < 0, -1, 1)
        self.truncation_error += float(lost[kept])
        if self.interpolant:
            self._coefficients = self.interpolant.coefficients @ self._axes
            self.width = kept
        else:
            self.width = min(kept + 1, self.width)

    def _project(self, signals: Array) -> Array:
        if self._axes is None:
            return signals
        centred = signals - self.survey.mean
        principal: Array = centred @ self._axes
        if self.width == self._axes.shape[1]:
            return principal
        # A rough model may leave the axes in a region that the survey missed. Its distance
        # from them, as one more component, keeps that region visible.
        distance = np.linalg.norm(centred - principal @ self._axes.T, axis=1)
        return np.column_stack([principal, distance])
