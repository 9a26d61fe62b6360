"""The refinement study: how fast the EIG converges in h, and how fast the cost grows."""

from __future__ import annotations

import itertools
import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from oed.agreement import require_one_problem
from oed.arrays import Array
from oed.errors import InputError
from oed.forward.calls import ModelCall
from oed.forward.model import Experiment
from oed.information.preparation import prepare_prediction, start_levels
from oed.information.resolutions import SLOWEST_RATE
from oed.information.setup import choose_family, set_up
from oed.information.truncation import shortcut_error
from oed.parallel import Team
from oed.problem.definition import Problem, family_of
from oed.rates import fit_rate
from oed.reduction.linearity import mark_linear
from oed.refinement import MARGIN
from oed.run import Progress, Run, standard_error
from oed.settings import parse_options, positive, whole

#: In the asymptotic range successive rates differ by at most the first of these, and the rate is
#: known to the second, as a share of itself.
_RATE_DRIFT, _KNOWN_TO = 0.35, 0.5

#: The drift still to come, in units of the last. A second term that is half an order higher leaves
#: 1 / (2^0.5 - 1), and the margin is that of any geometric series.
_DRIFT_TO_COME = MARGIN / (2**0.5 - 1)

#: A drift that falls faster than by this factor may be passing through zero.
_FASTEST_FALL = 4

#: Solves that time a level. The first only warms up.
TIMED_SOLVES = 5

#: The sampling noise in the last step, as its share: what to aim for, and what hides the step.
_SHARP, _LOST = 0.01, 0.2

#: Each round of sharpening costs eight times the last. After this much work, about a second's,
#: only a hidden step gets another; `eta_error` counts the noise that is left.
_QUICK_WORK = 5e8


class Level(NamedTuple):
    """The EIG at one resolution, and the seconds that one evaluation of the model takes."""

    h: float
    value: float
    seconds: float


@dataclass(frozen=True)
class Refinement:
    """The laws ``|EIG(h) - limit| = constant * h**eta`` and ``seconds ~ h**-gamma``.

    The values share their random numbers, so their differences are far more accurate than
    they are themselves.

    Attributes
    ----------
    error : float
        Bound on the error of sampling and of the surrogate, which the values and `limit` share.
    eta_error, r_squared : float
        A bound on the distance from `eta` to the rate as h goes to 0, which counts its drift from
        level to level and sampling; and the quality of the fit.
    limit_error : float
        A bound on the distance from `limit` to the EIG at h = 0, for any rate within `eta_error`.
    asymptotic : bool
        Whether the levels follow one power law. If not, `notes` say why.
    """

    levels: tuple[Level, ...]
    error: float
    eta: float
    eta_error: float
    constant: float
    limit: float
    r_squared: float
    gamma: float
    asymptotic: bool
    notes: tuple[str, ...]
    limit_error: float = math.inf


def refine(
    problem: Problem,
    design: Any = None,
    levels: int = 4,
    *,
    h: float | None = None,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Refinement:
    """Measure the rates of a `Discretized` model on `levels` resolutions, each half the last.

    Parameters
    ----------
    h : float, optional
        The coarsest resolution; by default the model's own.
    comm, progress, **options
        As for `eig`.
    """
    settings = parse_options({"tol": 1e-3} | options)
    with Team(comm) as team:
        require_one_problem(team, problem, design, settings, h=h, levels=levels)
        family = choose_family(problem, faster=False)
        experiment = set_up(family, design, settings, team, progress)
        resolutions = _resolutions(problem, h, whole("levels", levels, 3, 20))
        experiment.run.count(TIMED_SOLVES * levels)  # First, so that a stated limit leaves room.
        (experiment,) = mark_linear([experiment])
        hierarchy = start_levels(experiment, resolutions)
        if settings.prediction:
            hierarchy.partner = prepare_prediction(experiment)
        while hierarchy.extend():
            pass
        if len(hierarchy.responses) < 3:
            raise InputError(f"a rate needs three levels, but {hierarchy.obstacle}", "h")
        for _ in range(3):
            last_step = hierarchy.samples[-1] - hierarchy.samples[-2]
            share = _SHARP if experiment.run.spent().work < _QUICK_WORK else _LOST
            if (
                standard_error(last_step) < share * abs(last_step.mean())
                or not hierarchy.sample_more()
            ):
                break
        resolutions = resolutions[: len(hierarchy.samples)]
        unstored = replace(experiment, problem=family)
        seconds = experiment.run.map("timing", lambda h: time_solve(unstored, h), resolutions)
        finest = hierarchy.finest
        error = hierarchy.sampling_error + finest.surrogate_error + shortcut_error(finest)
        checks = [response.validation for response in hierarchy.responses]
        moves = [fine.distance(coarse) for coarse, fine in itertools.pairwise(checks)]
        h_values, samples = np.array(resolutions), hierarchy.samples
        study = _fit(experiment.run, h_values, samples, np.array(moves), seconds, error)
    if len(resolutions) == levels:
        return study
    return replace(study, notes=(*study.notes, f"the levels end early: {hierarchy.obstacle}"))


def _resolutions(problem: Problem, coarsest: float | None, count: int) -> list[float]:
    if (model := family_of(problem)) is None:
        raise InputError("only a model with a resolution h can be refined; declare it discretized")
    first = model.coarsest if coarsest is None else positive("h", coarsest)
    resolutions = [first / 2**level for level in range(count)]
    if model.finest is not None and resolutions[-1] < model.finest * (1 - 1e-9):
        raise InputError(
            f"{count} levels from h = {first:g} pass the model's finest, h = {model.finest:g}; "
            "ask for fewer levels, or start coarser",
            "levels",
        )
    return resolutions


def time_solve(experiment: Experiment, h: float | None) -> float:
    """Return the seconds per evaluation at new points, after one call to warm up."""
    prior, call = experiment.prior, ModelCall(experiment.problem, experiment.design, h)
    along = np.linspace(-0.5, 0.5, TIMED_SOLVES)
    theta = prior.theta(np.outer(along, np.ones(prior.dimension)))
    call(theta[:1])
    start = time.perf_counter()
    call(theta[1:])
    return (time.perf_counter() - start) / (TIMED_SOLVES - 1)


def _drift(sizes: Array) -> float:
    """Return by how much the rate of these steps has last changed."""
    *earlier, latest = abs(np.diff(np.log2(np.maximum(sizes[-4:], 1e-300)), 2))
    return float(max([latest, *(one / _FASTEST_FALL for one in earlier)]))


def _fit(
    run: Run, h: Array, samples: Array, moves: Array, seconds: list[float], error: float
) -> Refinement:
    """Fit the steps between levels, which follow the law without involving the limit.

    `moves` are the steps of the model's outputs. Their drift counts too, since the EIG's curvature
    can hide it in the EIG's own steps.
    """
    values = samples.mean(axis=1)
    steps = np.diff(values)
    sizes = np.maximum(abs(steps), 1e-300)
    law = fit_rate(h[1:], sizes)
    shrink = 2**law.rate - 1
    rates = np.log2(sizes[:-1] / sizes[1:])
    # To first order, each replicate moves a rate by the change in its steps' relative deviations.
    relative = np.diff(samples, axis=0) / np.copysign(np.maximum(sizes, 1e-100), steps)[:, None]
    swings = np.diff(relative, axis=0) / math.log(2)
    eta_error = abs(law.rate - rates[-1]) + run.interval(swings[-1])
    if len(rates) < 2 or np.any(steps[-3:] * steps[-1] <= 0):
        eta_error = math.inf
    else:
        drift = _drift(sizes) + standard_error(swings[-1] - swings[-2])
        # Two powers of h, however near, leave at most the second while the slower one leads.
        eta_error += max(_DRIFT_TO_COME * drift, math.sqrt(max(drift, _drift(moves)) / math.log(2)))
    limit_error = math.inf
    if (slowest := law.rate - eta_error) > 0:
        # The slowest rate moves the limit further than the fastest does.
        tail, last = 1 / (2**slowest - 1), run.interval(samples[-1] - samples[-2])
        limit_error = error + sizes[-1] * (tail - 1 / shrink) + last * tail

    doubts = []
    if law.rate < SLOWEST_RATE:
        doubts.append("the steps between levels do not shrink")
    if np.any(steps * steps[-1] <= 0):
        doubts.append("the EIG does not move in one direction")
    is_unknown = _KNOWN_TO * law.rate < eta_error < math.inf
    if np.ptp(rates[-2:]) > _RATE_DRIFT or is_unknown:
        doubts.append(f"the rate drifts from {rates[-2]:.2f} to {rates[-1]:.2f}")
    if len(rates) < 2:
        doubts.append("three levels give one rate, and nothing to check it against")
    if standard_error(samples[-1] - samples[-2]) > _LOST * sizes[-1]:
        doubts.append("the last step is lost in sampling noise")
    warning = f"the levels are not yet asymptotic: {'; '.join(doubts)}. Try more or finer levels"
    return Refinement(
        levels=tuple(map(Level, h.tolist(), values.tolist(), seconds)),
        error=float(error),
        eta=law.rate,
        eta_error=float(eta_error),
        constant=law.constant / shrink if shrink > 0 else math.inf,
        limit=float(values[-1] + steps[-1] / shrink) if shrink > 0 else math.nan,
        r_squared=law.r_squared,
        gamma=-fit_rate(h, seconds).rate,
        asymptotic=not doubts,
        notes=(warning,) if doubts else (),
        limit_error=float(limit_error),
    )
