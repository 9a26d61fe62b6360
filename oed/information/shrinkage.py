"""How much an experiment is expected to narrow each quantity.

The expected posterior variance is a nested integral over the same simulated experiments as the EIG.
Its sums are in `variances.py`; here they are grown, and the errors of the model are added.

The EIG of a Gaussian is the log of a ratio of deviations, so an error of e nats is a relative error
of e in a deviation, and tolerances and errors carry over.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from oed.agreement import require_one_problem
from oed.arrays import Array, previous_power_of_two
from oed.forward.model import Experiment
from oed.information.chain_rule import SampledEIG, sample_eig
from oed.information.preparation import DISCRETIZATION_SHARE, prepare
from oed.information.setup import set_up
from oed.information.variances import Quantities, mean_covariance, sum_variances
from oed.parallel import Team
from oed.problem.definition import Problem, is_expensive
from oed.problem.derived import Quantity, evaluate
from oed.problem.prior import Prior
from oed.problem.samples import Samples
from oed.response.response import Response
from oed.run import Cost, Progress, standard_error
from oed.sampling.points import child_keys, root_key, sobol
from oed.schemes.evidence import EvidenceLoop
from oed.settings import parse_options

OfTheta = Callable[[Array], Array]
"""From the parameters to some quantities, both along the last axis."""

#: Points for the prior's deviations, and the most numbers that they may hold.
_PRIOR_POINTS, _PRIOR_ENTRIES = 2**16, 2**23

#: Points for them where each costs an evaluation of an expensive model.
_FEW_POINTS = 2**11

#: They are so many independent scrambles, one after the other.
PRIOR_REPLICATES = 8

#: The scheme is chosen for an EIG of this many times the tolerance. It then has at least so many
#: inner points, and at most so many outer ones in a replicate.
_ROUGHLY, _FEWEST_INNER, _MOST_OUTER = 2.0, 32, 2**14

#: One step of sampling may take this share of the work limit.
_WORK_SHARE = 0.125

#: Of many quantities, such as a process's values, this share must meet the tolerance.
_MOST = 0.9


class Shrinkage(NamedTuple):
    """One quantity's standard deviation before the experiment and after it.

    `posterior_sd` is the root of the expected posterior variance, and `error` bounds its distance
    to that of the continuous problem. A prior without a variance gives figures of no meaning.
    """

    prior_sd: float
    posterior_sd: float
    error: float


def shrinkage(
    problem: Problem,
    design: Any = None,
    *,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> list[Shrinkage]:
    """Return the expected shrinkage of each parameter, and then of each derived quantity.

    With a `prediction`, the rows are those of its quantities instead.

    The arguments are those of `eig`. ``tol`` is the error to aim at, as a share of each deviation.
    """
    settings = parse_options(options | {"interest": None})
    settings.refuse_exclusion("shrinkage")
    with Team(comm) as team:
        require_one_problem(team, problem, design, settings)
        return Preposterior(set_up(problem, design, settings, team, progress)).shrinkage()


class Preposterior:
    """Simulated experiments with their posteriors (Raiffa and Schlaifer, 1961). Collective.

    Parameters
    ----------
    wanted : sequence of quantities, optional
        Those that the resolution is chosen for. Default: all, or those of the prediction.

    If the experiment has an interest, the posteriors are those of one who knows it beforehand.
    """

    def __init__(self, experiment: Experiment, wanted: Sequence[Quantity] | None = None) -> None:
        problem, self.run = experiment.problem, experiment.run
        wanted = wanted or [*range(problem.parameters.count), *problem.derived]
        self._experiment, self._of_theta = experiment, partial(evaluate, problem.derived, wanted)
        target = DISCRETIZATION_SHARE * self.run.aim
        self._ready = ready = prepare(experiment, target, measure=self._measure)
        self._prediction = ready.prediction and ready.prediction.plain()
        sampled = sample_eig(
            ready.response, _ROUGHLY * self.run.aim, "shrinkage", fixed=ready.rough
        )
        self._loop = loop = sampled.loops[-1]
        loop.stream += ("moments",)
        self._n_outer, self._n_inner = _first_sizes(loop)

    def shrinkage(
        self, function: OfTheta | None = None, tol: float | None = None
    ) -> list[Shrinkage]:
        """Sample until the errors are within the share `tol` of the deviations, or a limit.

        The rows are those of `function`, or else of the wanted quantities.
        """
        goal, tol = self.run.settings.prediction, tol or self.run.aim
        least_error: Array | float = 0.0
        if goal and (prediction := self._prediction) and not function:
            least_error = self._signal_error(prediction) * np.asarray(goal.sd)
            quantities: Quantities = lambda x, _: prediction(x) * goal.sd  # noqa: E731
            values, weights = self._sample(prediction.prior, lambda x: prediction(x) * goal.sd)
        else:
            quantities = self._composed(function or self._of_theta)
            values, weights = self.prior_sample(function or self._of_theta)
        prior_sd = np.sqrt(weights @ (values - weights @ values) ** 2)
        target, count = max(tol - self._model_error, tol / 2), len(prior_sd)
        sums, done = 0.0, 0
        while True:
            sizes = done, self._n_outer, self._n_inner
            sums = sums + sum_variances(self._loop, quantities, count, *sizes)
            variances, gaps, missed = (sums[:, :3] / sums[:, 3:]).transpose(1, 2, 0)
            parts = [
                [self.run.interval(one) for one in variances],
                [sum(abs(row.mean()) for row in pair) for pair in zip(gaps, missed, strict=True)],
                [sum(map(standard_error, pair)) for pair in zip(gaps, missed, strict=True)],
            ]
            statistical, bias, noise = parts / np.maximum(2 * variances.mean(axis=1), 1e-300)
            shares = statistical + bias + noise
            worst = np.argsort(shares)[math.ceil(_MOST * (count - 1))]
            lacks_inner = bias[worst] > statistical[worst] + 2 * noise[worst]
            done = 0 if lacks_inner else self._n_outer
            excess = shares[worst] / target
            if excess <= 1 or not self._grow(lacks_inner, excess, count):
                break
        sd = np.sqrt(variances.mean(axis=1))
        unit = np.maximum(sd, 1e-150)
        errors = shares * unit + np.maximum(
            np.expm1(min(self._model_error, 1e2)) * unit, least_error
        )
        errors[:] = errors if math.isfinite(self._model_error) else math.inf
        return list(map(Shrinkage, prior_sd.tolist(), sd.tolist(), errors.tolist()))

    def covariance(self, function: OfTheta, count: int) -> Array:
        """Return the expected posterior covariance of `count` quantities, without a bound.

        Its experiments are its own, so that what is chosen by it can be sampled without bias.
        """
        loop = copy.copy(self._loop)
        loop.stream += ("covariance",)
        n_outer = min(self._n_outer, loop.posterior_outer)
        return mean_covariance(loop, self._composed(function), count, n_outer, self._n_inner)

    def prior_sample(self, function: OfTheta) -> tuple[Array, Array]:
        """Return the quantities at points of the prior, and weights that sum to one."""
        prior = self._experiment.prior
        return self._sample(prior, lambda x: function(prior.theta(x)))

    def _sample(self, prior: Prior, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        def sample(seed: int) -> tuple[Array, Array]:
            keys = child_keys(root_key(seed, "prior moments"), 0, PRIOR_REPLICATES)
            count = min(_PRIOR_POINTS, previous_power_of_two(_PRIOR_ENTRIES // prior.n_parameters))
            count = _FEW_POINTS if prior.ratio and prior.ratio.evaluations else count
            x = prior.sample(np.vstack(sobol(keys, 0, count // len(keys), prior.dimension)))
            return function(x), special.softmax(prior.ratio.log(x) if prior.ratio else 0 * x[:, 0])

        return self.run.map("shrinkage", sample, [self.run.settings.seed])[0]

    def _composed(self, function: OfTheta) -> Quantities:
        subspace, prior = self._ready.subspace, self._loop.response.prior
        return lambda x, random: function(subspace.theta(x, random) if subspace else prior.theta(x))

    @cached_property
    def _model_error(self) -> float:
        """The share of a deviation that no sampling lowers.

        An error of the signal moves a log deviation no more than its bound for the EIG allows.
        """
        prior, blocks = self._experiment.prior, self._experiment.problem.parameters.blocks
        draws = min((one.effective for one in blocks if isinstance(one, Samples)), default=math.inf)
        of_chains = max(self.run.interval_constant / math.sqrt(2 * draws), prior.chain_error)
        of_posterior = prior.ratio.log_error if prior.ratio else 0.0
        errors = self._ready.errors  # The EIG has a chain's error in its truncation.
        errors["truncation"] = max(errors["truncation"], of_chains)
        # A correction from a finer level is added to the EIG, but no deviation gets one.
        return float(sum(errors.values()) + of_posterior + abs(self._ready.remainder.correction))

    def _signal_error(self, prediction: Response) -> float:
        """Return the error in the prediction's function that its bounds allow, in its `sd`.

        An error that is small beside that `sd` hardly moves the EIG, and yet counts in full in a
        deviation. It enters two terms of the chain rule.
        """
        nats = self._ready.of_prediction / 2 + prediction.surrogate_error
        return nats / max(prediction.validation.sensitivity, 1e-150)

    def _grow(self, inner: bool, excess: float, count: int) -> bool:
        """Raise the inner or the outer points, for an error of `excess` times its target."""
        loop, factor = self._loop, 4 if excess > 1.5 else 2
        n_outer, n_inner = self._n_outer, self._n_inner
        n_outer, n_inner = (n_outer, factor * n_inner) if inner else (factor * n_outer, n_inner)
        if loop.response.prior.is_wide or n_outer > _MOST_OUTER or n_inner > loop.max_inner:
            return False
        cost = loop.cost(n_outer, n_inner)
        # The moments are summed without the compiled kernels.
        each = 30 + 5 * (count + loop.response.prior.n_parameters) * (loop.posterior_points > 1)
        work = cost.work + each * self.run.settings.replicates * n_outer * n_inner
        if work > _WORK_SHARE * self.run.max_work:
            return False
        if self.run.limit_passed_by(Cost(work, cost.evaluations)):
            return False
        self._n_outer, self._n_inner = n_outer, n_inner
        return True

    def _measure(self, sampled: SampledEIG) -> Array:
        """Return the log deviations and the EIG of one level, by replicate."""
        loop, prediction = sampled.loops[-1], None
        if sampled.prediction:  # Either one may be the one that is refined.
            loop, other = sorted(sampled.loops[:2], key=lambda one: one.run is not self.run)
            prediction = cast(Response, other.response).plain()

        def quantities(x: Array, _: object) -> Array:
            return prediction(x) if prediction else self._of_theta(loop.response.prior.theta(x))

        origin = np.zeros((1, loop.response.prior.dimension))
        count = prediction.width if prediction else quantities(origin, None).shape[1]
        n_outer, n_inner = _first_sizes(loop)
        sums = sum_variances(loop, quantities, count, 0, min(n_outer, loop.n_outer), n_inner)
        variances = np.maximum(sums[:, 0] / sums[:, 3], 1e-300).T
        return np.vstack([np.log(variances) / 2, sampled.samples])


def _first_sizes(loop: EvidenceLoop) -> tuple[int, int]:
    """Return the outer and the inner points: no more than the EIG took, if each is a solve."""
    if loop.response.exact and is_expensive(loop.response.experiment.problem):
        return min(loop.posterior_outer, loop.n_outer), loop.n_inner
    return loop.posterior_outer, max(loop.n_inner, min(_FEWEST_INNER, loop.max_inner))
