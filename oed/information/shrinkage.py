"""How much an experiment is expected to narrow each parameter."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from oed.agreement import require_one_problem
from oed.arrays import Array, previous_power_of_two
from oed.information.chain_rule import sample_eig
from oed.information.eig import resolve
from oed.information.setup import set_up
from oed.information.subspace import Subspace, find_subspace
from oed.nested.loop import Tile
from oed.parallel import Team
from oed.problem.definition import Problem
from oed.problem.tilted import TiltedPrior
from oed.run import Progress
from oed.sampling.points import root_key, sobol
from oed.schemes.evidence import EvidenceLoop
from oed.settings import parse_options

#: Experiments per replicate. They give a posterior deviation to about a percent.
_OUTER = 256

#: Points for the prior's deviations, and the most numbers that they, and one tile, may hold.
_PRIOR_POINTS, _PRIOR_ENTRIES, _TILE_ENTRIES = 2**16, 2**23, 2**21

#: Points for them where each costs an evaluation of an expensive model.
_FEW_POINTS = 2**11


class Shrinkage(NamedTuple):
    """One parameter's standard deviation before the experiment and after it.

    `posterior_sd` is the root of the expected posterior variance, and `error` bounds its
    sampling error. A prior without a variance gives figures of no meaning.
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
    """Return the expected shrinkage of each parameter, in the model's order.

    The arguments are those of `eig`; `tol` sets how well the inner loop resolves the posterior.
    """
    settings = parse_options(options | {"interest": None})
    with Team(comm) as team:
        require_one_problem(team, problem, design, settings)
        experiment = set_up(problem, design, settings, team, progress)
        run, prior = experiment.run, experiment.prior
        subspace = find_subspace(experiment)
        response, _ = resolve(subspace.experiment if subspace else experiment, run.aim)
        loop = sample_eig(response, run.aim, "shrinkage").loops[0]
        loop.stream += ("moments",)
        points = min(
            _OUTER, max(_TILE_ENTRIES // (loop.n_inner * (loop.entries() + prior.n_parameters)), 1)
        )
        tiles = list(loop.cut(0, _OUTER, points))
        totals = np.zeros((settings.replicates, 3, prior.n_parameters))
        parts = run.map("shrinkage", lambda tile: _moments(loop, tile, subspace), tiles)
    for tile, part in zip(tiles, parts, strict=True):
        totals[tile.replicates.start] += part
    totals = totals[:, :2] / totals[:, 2:]

    count = min(_PRIOR_POINTS, previous_power_of_two(_PRIOR_ENTRIES // prior.n_parameters))
    u = sobol(root_key(settings.seed, "prior moments"), 0, count, prior.dimension)[0]
    x = prior.sample(u)
    theta, weights = prior.theta(x), None
    if isinstance(prior, TiltedPrior):
        x = x[: _FEW_POINTS if prior.tilt_evaluations else None]
        theta, weights = theta[: len(x)], special.softmax(prior.log_tilt(x))
    offsets = theta - np.average(theta, axis=0, weights=weights)
    prior_sd = np.sqrt(np.average(offsets**2, axis=0, weights=weights))
    # Too few inner points shrink the posterior variance, but enlarge the error of its mean.
    variance, square_error = totals.mean(axis=0)
    posterior_sd = np.sqrt(variance)
    errors = [
        (run.interval(totals[:, 0, j]) + abs(square_error[j] - variance[j]))
        / max(2 * posterior_sd[j], 1e-300)
        for j in range(prior.n_parameters)
    ]
    return list(map(Shrinkage, prior_sd.tolist(), posterior_sd.tolist(), map(float, errors)))


def _moments(loop: EvidenceLoop, tile: Tile, subspace: Subspace | None) -> Array:
    """Sum over `tile` the posterior variances, the square errors of the means, and the weights."""
    prior = loop.response.prior
    random = np.random.default_rng(loop.point_keys("dropped", tile))
    theta = functools.partial(subspace.theta, random=random) if subspace else prior.theta
    sums = np.zeros((3, prior.n_parameters))
    for outer, x, log_weight in loop.posterior_samples(tile, loop.draw_outer(tile), loop.n_inner):
        weights = special.softmax(log_weight, axis=1)[:, None]
        offsets = theta(x) - theta(outer.x)[:, None]
        square_error = (weights @ offsets)[:, 0] ** 2
        variance = np.maximum((weights @ offsets**2)[:, 0] - square_error, 0)
        sums += outer.weight @ np.array([variance, square_error, np.ones_like(variance)])
    return sums
