"""The signal as the schemes see it: the model or its surrogate, and then a reduction."""

from __future__ import annotations

import copy
from functools import cached_property

from oed.arrays import Array
from oed.forward.model import Experiment
from oed.reduction.axes import principal_axes
from oed.reduction.outputs import Reduction
from oed.reduction.pooling import pool
from oed.response.fitting import FittedModel, fit_model
from oed.response.interface import AbstractResponse
from oed.surrogates.choice import rough_fit
from oed.surrogates.interpolant import Interpolant
from oed.surrogates.surrogate import Surrogate
from oed.validation.losses import Loss
from oed.validation.points import ValidationSet

#: An error above this share of the tolerance is explained to the user.
_NOTABLE = 0.25

UNFITTED = "the model itself is evaluated at every sample"


class Response(AbstractResponse):
    """The signal of the model at one design and resolution.

    Each of its stages bounds its own effect on the EIG. Creating one is collective; calling it
    is not.

    Parameters
    ----------
    like : Response, optional
        A neighbouring level, whose polynomial this one corrects; or another design in a search,
        whose terms are tried first. Its reduction guides this one, so both meet the same noise.
    plain : bool
        Keep the outputs as they are unless they are many, and replace only an expensive model.
    first : ValidationSet, optional
        A `preview` of this level, which is not solved again.
    slack : float
        How many times the usual error its polynomial may have.
    """

    def __init__(
        self,
        experiment: Experiment,
        h: float | None,
        like: Response | None = None,
        plain: bool = False,
        first: ValidationSet | None = None,
        slack: float = 1.0,
    ) -> None:
        super().__init__(experiment, h)
        self.fitted: FittedModel = fit_model(
            experiment, h, like.fitted if like else None, plain, first, slack
        )
        self.validation = self.fitted.validation
        self.proposal, self._model = self.validation.proposal, self.validation.model
        self.smooth = self.fitted.interpolant is not None
        self._compose(self.fitted.surrogate, self._reduce(self.fitted.surrogate, like, plain))

    def __call__(self, x: Array) -> Array:
        points = x.reshape(-1, x.shape[-1])
        if self._surrogate:
            self.run.charge(self.work * len(points))
            signals = self._surrogate.function(points, self._coefficients)
        else:
            signals = self._reduction.project_true(self._model(points))
        return signals.reshape(*x.shape[:-1], self.width)

    @property
    def work(self) -> float:
        return self._surrogate.function.work(self.width) if self._surrogate else self._model.work

    @property
    def interpolant(self) -> Interpolant | None:
        return self.fitted.interpolant

    @cached_property
    def validation_signals(self) -> Array:  # type: ignore[override]
        if self._surrogate:
            return self._surrogate.function(self.validation.x, self._coefficients)
        return self._reduction.project_true(self.validation.signals)

    @property
    def surrogate_error(self) -> float:
        return self._surrogate.effect.bound if self._surrogate else 0.0

    @property
    def truncation_error(self) -> float:
        """The bound on the effect of the reduction, rounding, jitter, failures and finite draws."""
        return sum(loss.nats for loss in self._losses) + self._reduction.lost

    @property
    def remedy(self) -> str | None:
        """The cause of the largest error here, if it is a real part of the tolerance."""
        largest = max(self._losses + ([self._surrogate.loss] if self._surrogate else []))
        return largest.remedy if largest.nats > _NOTABLE * self.run.aim else None

    @property
    def notes(self) -> list[str]:
        """The shortcuts taken, in words."""
        notes = [self._surrogate.note if self._surrogate else UNFITTED]
        notes += self._reduction.notes(self._model.outputs)
        if self.rare:
            notes.append("a small part of the prior gives unusual signals, and is sampled more")
        return notes + self._model.notes

    def fails(self, x: Array) -> Array:
        """Mark the points at which the model fails, or its surrogate says that it does."""
        if self._surrogate is None:
            return self._model.is_failure(self._model(x))
        self.run.charge(self.work * len(x))
        return self._model.is_failure(self._surrogate.function(x))

    def plain(self) -> Response:
        """Return this response with all outputs kept as they are, unless they are many."""
        return copy.copy(self)._compose(self._surrogate, self._reduce(self._surrogate, self, True))

    def with_rough_fit(self) -> Response | None:
        """Return it on a fit that misses the tolerance, but is near the model. Collective."""
        is_allowed = self.run.settings.surrogate and self.likelihood.is_regular
        fit = rough_fit(self.validation, self.fitted.choice.missed) if is_allowed else None
        return copy.copy(self)._compose(fit, self._reduction) if fit else None

    def without_surrogate(self) -> Response | None:
        """Return it on the model itself, if its surrogate is poor and solves can do better."""
        if self.exact or not (self.fitted.choice.missed and self.fitted.choice.jitter):
            return None
        return copy.copy(self)._compose(None, self._reduce(None, None, False))

    @property
    def _losses(self) -> list[Loss]:
        jitter = self.fitted.choice.jitter
        return [*self.fitted.losses, jitter] if jitter and self.exact else self.fitted.losses

    def _reduce(self, surrogate: Surrogate | None, like: Response | None, plain: bool) -> Reduction:
        """Return principal axes under whitened noise, or else pooled readings, if either serves."""
        likelihood, reduction = self._model.likelihood, None
        if self.prior.is_wide:
            return Reduction(likelihood)
        if not likelihood.is_whitened:
            return pool(self.validation, like._reduction if like else None) or Reduction(likelihood)
        if self._model.projection or not plain:
            function = surrogate.function if surrogate else None
            signs = like.validation_signals if like else None
            reduction = principal_axes(self.validation, function, self.smooth, signs)
        return reduction or Reduction(likelihood)

    def _compose(self, surrogate: Surrogate | None, reduction: Reduction) -> Response:
        """Set the two stages, and all that follows from them."""
        self._surrogate, self._reduction = surrogate, reduction
        self.exact, self.likelihood = surrogate is None, reduction.likelihood
        vars(self).pop("validation_signals", None)
        if surrogate:
            self._coefficients = reduction.project(surrogate.function.coefficients)
        self.width = (self._coefficients if surrogate else self.validation_signals).shape[1]
        return self
