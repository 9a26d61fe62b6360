"""From an experiment to the responses that are sampled, with the errors of that step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from oed.errors import ModelError
from oed.estimate import SOURCES, Trace
from oed.forward.model import Experiment, ForwardModel
from oed.information.bands import bound_truncation
from oed.information.chain_rule import Measure
from oed.information.levels import Levels
from oed.information.setup import predicting
from oed.information.telescope import Telescope
from oed.information.truncation import shortcut_error
from oed.information.wide import FIRST, WideLevels
from oed.nested.scheme import FREE, Sizes
from oed.problem.definition import levels_of
from oed.problem.prior import Prior
from oed.reduction.linearity import mark_linear
from oed.reduction.subspace import Subspace, find_subspace
from oed.refinement import Remainder
from oed.response.response import Response
from oed.validation.effect import SignalMap
from oed.validation.losses import Loss

#: The share of the tolerance that the resolution is chosen for.
DISCRETIZATION_SHARE = 0.4

#: Errors beyond this share of the tolerance leave too little for sampling.
_CROWDED = 0.9

#: The kernel's single-precision sums are good to this.
_ROUNDING = 1e-6

_TOO_MANY_COMBINATIONS = (
    "the model depends on more combinations of the parameters than can be sampled; give the prior "
    "fewer parameters, such as the leading terms of a field's expansion"
)
_CURVED = (
    "the model is not linear in a process, so each sample takes tens of solves, and too few were "
    "affordable; state max_evaluations and max_work to allow more"
)


@dataclass(frozen=True)
class Preparation:
    """What sampling starts from.

    Attributes
    ----------
    prediction : Response or None
        The quantity to learn about, if that is not theta.
    start : Sizes
        What a pilot has planned, and `plan` says so in words.
    telescope : Telescope or None
        The cheaper levels of the response, if its samples are solves that are worth saving.
    cheaper : tuple of Response
        The coarser levels, finest first, if the model declares that they cost less.
    of_prediction : float
        The part of the remainder's bound that is the prediction's.
    waves : Loss
        The error from truncating the expansions of the prior's processes.
    """

    response: Response
    remainder: Remainder
    prediction: Response | None = None
    subspace: Subspace | None = None
    start: Sizes = FREE
    plan: tuple[str, ...] = ()
    telescope: Telescope | None = None
    cheaper: tuple[Response, ...] = ()
    of_prediction: float = 0.0
    waves: Loss = field(default_factory=Loss)

    @property
    def responses(self) -> list[Response]:
        """That of the data, and that of the prediction if there is one."""
        return [self.response, self.prediction] if self.prediction else [self.response]

    @property
    def rough(self) -> Sizes:
        """Sizes for a value that needs no bound: free, unless each sample takes tens of solves."""
        return FIRST if self.response.prior.is_wide else FREE

    @property
    def errors(self) -> dict[str, float]:
        """The parts of the budget that no sampling lowers."""
        # With a prediction, each response enters two terms of the chain rule.
        uses, dropped = len(self.responses), self.subspace.error if self.subspace else 0.0
        truncation = (
            _ROUNDING + dropped + self.waves.nats + sum(map(shortcut_error, self.responses))
        )
        return {
            "discretization": self.remainder.bound,
            "surrogate": uses * sum(response.surrogate_error for response in self.responses),
            "truncation": uses * truncation,
        }

    @property
    def traces(self) -> list[Trace]:
        """The signed measurements behind `errors`."""
        # A chain's trace is of the information about theta, at points that no subspace has moved.
        losses = [] if self.prediction or self.subspace else self.response.fitted.losses
        return [one for one in (self.remainder.trace, *(loss.trace for loss in losses)) if one]

    @property
    def causes(self) -> dict[str, str | None]:
        """By source: why that part of the budget could not be smaller, where that is known."""
        causes = {"discretization": self.remainder.cause}
        if self.subspace and self.subspace.error > shortcut_error(self.response):
            causes["truncation"] = _TOO_MANY_COMBINATIONS
        if self.response.prior.is_wide:
            causes |= dict.fromkeys(("statistical", "inner_bias"), _CURVED)
        if 2 * self.waves.nats > self.errors["truncation"]:
            causes["truncation"] = self.waves.remedy
        for response in self.responses:
            # Where the model itself is sampled, its roughness is also what makes sampling slow.
            for source in SOURCES if response.exact else ("surrogate", "truncation"):
                if response.remedy:
                    causes.setdefault(source, response.remedy)
        return causes

    @property
    def notes(self) -> list[str]:
        """The shortcuts taken, in words."""
        notes = [*self.plan, *([self.subspace.note] if self.subspace else []), *self.response.notes]
        if self.prediction:
            notes += [f"for the prediction, {note}" for note in self.prediction.notes]
        if self.remainder.correction:
            what = "a finer level" if self.response.prior.is_wide else "extrapolation to h = 0"
            notes.append(f"{what} added {self.remainder.correction:+.2g} nats")
        return notes

    def telescoped(self) -> Preparation:
        """Return this with a poor surrogate as the lower level of a telescope, if that can help."""
        has_room = sum(self.errors.values()) < _CROWDED * self.response.run.aim
        exact = None if has_room else self.response.without_surrogate()
        if not (exact and Telescope.suits(exact)):
            return self
        return replace(self, response=exact, telescope=Telescope([exact], self.prediction))


def prepare(
    experiment: Experiment, target: float, thorough: bool = True, measure: Measure | None = None
) -> Preparation:
    """Return responses at the coarsest resolutions whose error is within `target`. Collective.

    That error is the EIG's, or that of the figures of `measure`.
    """
    full = [experiment]
    if experiment.run.settings.prediction:
        full.append(predicting(experiment))
    full = mark_linear(full)
    subspace = find_subspace(full, thorough)
    data, *goal = map(subspace.reduce, full) if subspace else full
    levels, prediction, of_prediction = start_levels(data, measure=measure), None, 0.0
    if goal:
        # The two are refined in turn, since their mutual information is symmetric.
        goal_levels = _start_prediction(goal[0], measure)
        share = target / max(sum(not one.law.is_exact for one in (levels, goal_levels)), 1)
        response, first = _resolve(levels, share, goal_levels.finest)
        prediction, second = _resolve(goal_levels, share, response)
        correction, of_prediction = first.correction + second.correction, second.bound
        remainder = Remainder(correction, first.bound + second.bound, first.cause or second.cause)
    else:
        response, remainder = _resolve(levels, target)
    telescope: Telescope | None
    if levels.is_telescoped:
        is_reused = levels.partner is prediction
        telescope = levels.telescope if is_reused else Telescope(levels.responses, prediction)
    else:
        telescope = Telescope([response], prediction) if Telescope.suits(response) else None
    resolutions = [response.h, prediction.h] if prediction else [response.h]
    if subspace:
        subspace.check(resolutions, thorough)
    return Preparation(
        response,
        remainder,
        prediction,
        subspace,
        telescope=telescope,
        cheaper=tuple(levels.responses[-2::-1]) if levels.law.gamma else (),
        of_prediction=of_prediction,
        waves=Loss.total(list(map(_short_waves, full, resolutions))) if thorough else Loss(),
    )


def _short_waves(experiment: Experiment, h: float | None) -> Loss:
    def signals(prior: Prior) -> SignalMap:
        model = ForwardModel(replace(experiment, prior=prior, memo={}), h, whole=True)
        scale = np.sqrt(
            model.likelihood.metric(model.solve(np.zeros((1, prior.dimension))).signals)
        )
        return lambda x: model.solve(x).signals * scale

    return bound_truncation(experiment.problem.parameters, signals, experiment.run.aim)


def prepare_prediction(experiment: Experiment) -> Response:
    """Return the prediction's response alone, at a resolution that suits it. Collective."""
    return _resolve(_start_prediction(predicting(experiment)), experiment.run.aim)[0]


def start_levels(
    experiment: Experiment,
    resolutions: Sequence[float | None] | None = None,
    measure: Measure | None = None,
) -> Levels:
    """Solve the first of these `resolutions`, by default of the model's own. Collective."""
    resolutions = resolutions or levels_of(experiment.problem, experiment.run.settings.h)
    return (WideLevels if experiment.prior.is_wide else Levels)(experiment, resolutions, measure)


def _resolve(
    levels: Levels, target: float, partner: Response | None = None
) -> tuple[Response, Remainder]:
    levels.partner = partner
    remainder = levels.converge(target)
    return levels.sampled, remainder


def _start_prediction(goal: Experiment, measure: Measure | None = None) -> Levels:
    try:
        return start_levels(goal, measure=measure)
    except ModelError as error:
        raise ModelError(f"in the prediction's function: {error}") from error
