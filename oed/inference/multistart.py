"""Finding every mode of one posterior: climbs from more and more points, until none is new.

The climbs are those of Levenberg and Marquardt, first from the local maxima of a pool of points.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np
from scipy import spatial, special

from oed.arrays import Array, next_power_of_two
from oed.errors import InputError
from oed.inference.squares import Squares, SumOfSquares
from oed.inference.target import FARTHEST, LogLikelihood, log_prior
from oed.posterior.modes import Posteriors, Summits, neighbour_graph, pick_starts
from oed.posterior.systems import add_diagonal, solve
from oed.problem.prior import MAX_SCORE, Coordinates
from oed.problem.samples.mixture import GaussianMixture
from oed.sampling.normal import normal_scores
from oed.sampling.points import seeded_sobol

#: Points of the pool, and starts at first and at most: for a cheap model, and an expensive one.
_POOL, _FIRST_STARTS, _MOST_STARTS = (4096, 256), (32, 8), (2048, 128)

#: The pool is this much wider than the prior, since data may lead into its tails.
_POOL_WIDTH = 1.3

#: A climb takes at most so many steps, usually needs so many, and ends when a step promises less.
_STEPS, _USUAL_STEPS, _SMALL_GAIN = 60, 10, 1e-3

#: Where a mode lies beyond this normal score, climbs may go as far as the prior is followed.
_FAR_OUT = 4.0

#: Modes with less than this share of the heaviest one's mass are dropped, and so are any beyond
#: this number.
_TRIFLING_MASS, _MOST_MODES = 1e-7, 512

#: Beyond this many deviations from the heaviest mode, a mass counts with its squared distance.
_LEVER = 10.0

#: The search goes on while it finds modes with this share of the heaviest one's mass.
_NOTABLE_MASS = 1e-3

#: It also goes on while this share of the climbs end on a mode that no other one finds.
_UNEXPLORED = 0.02

#: A climb has reached a mode if its next step promises less than this.
_ARRIVED = 0.05

#: The power at which the likelihood overrules the prior, and the climbs that are made on that.
_OVERRULING, _OVERRULED = 100.0, 4


class FoundModes(NamedTuple):
    """The modes of a posterior, as far as `starts` climbs have found them.

    Attributes
    ----------
    laplace : GaussianMixture
        A Gaussian at each mode that matters, heaviest first.
    log_height : array
        Log of likelihood times prior at their means.
    summits : array
        All distinct modes. Those that are trifling at one resolution may matter at the next.
    complete : bool
        Whether it is unlikely that any which matters is missing.
    """

    laplace: GaussianMixture
    log_height: Array
    summits: Array
    complete: bool
    starts: int

    @property
    def log_evidence(self) -> float:
        """The log evidence by Laplace's approximation."""
        volumes = np.linalg.slogdet(2 * np.pi * self.laplace.covariance)[1] / 2
        return float(special.logsumexp(self.log_height + volumes))


def find_modes(target: LogLikelihood) -> FoundModes:
    """Return the modes of the posterior. Collective."""
    expensive, dimension = target.expensive, target.dimension
    count = max(_POOL[expensive], next_power_of_two(2 * dimension + 2))
    while count > _FIRST_STARTS[True] and target.limit(4 * count):
        count //= 2
    u = seeded_sobol(count, dimension, target.run.settings.seed, "pool")
    pool = np.ascontiguousarray(_POOL_WIDTH * normal_scores(u, _FAR_OUT))
    heights = target.solve(pool).sum(axis=1) + log_prior(pool)
    if not np.isfinite(heights).any():
        raise InputError(
            f"the data are impossible under the noise for each of {count:,} theta from the prior; "
            "check their units, and that each is a value which the noise's distribution can take",
            "data",
        )
    peaks = pick_starts(heights[None], neighbour_graph(u), min(_MOST_STARTS[expensive], count))[1]
    # Points that are no local maxima follow in the pool's own order, which spreads them evenly.
    order = np.append(peaks, np.delete(np.arange(count), peaks))[: _MOST_STARTS[expensive]]
    starts = pool[order[np.isfinite(heights[order])]]

    squares, done = Squares(target, pool), min(_FIRST_STARTS[expensive], len(starts))
    while done > 1 and target.limit(4 * done * _USUAL_STEPS * (dimension + 1)):
        done //= 2
    first = climb(target, squares, starts[:done])
    best = first.point[np.argsort(-first.log_height, kind="stable")[:_OVERRULED]]
    if not (expensive and target.solves) and len(far := _beyond_prior(target, squares, best)):
        first = _together(first, climb(target, squares, far))
    found, ends = _distinct(first), first.point
    is_new = _matters(found, _NOTABLE_MASS).sum() > 1
    is_complete = _is_complete(target, found, ends)
    while (is_new or not is_complete or done < len(peaks)) and done < len(starts):
        if target.limit(4 * done * _USUAL_STEPS * (dimension + 1)):
            break
        # The best so far goes along, so that starts which cannot come near it are given up.
        more = climb(target, squares, np.vstack([found.point[:1], starts[done : 2 * done]]))
        before, done = _matters(found, _NOTABLE_MASS).sum(), min(2 * done, len(starts))
        found = _distinct(_together(found, more))
        is_new = _matters(found, _NOTABLE_MASS).sum() != before
        ends = np.vstack([ends, more.point[1:]])
        is_complete = _is_complete(target, found, ends)
    return _describe(found, is_complete, done)


def follow_modes(target: LogLikelihood, modes: FoundModes) -> FoundModes:
    """Return `modes` after they have moved to those of another resolution. Collective."""
    shape = max(64, 2 * target.dimension), target.dimension
    nearby = modes.summits[0] + np.random.default_rng(0).normal(size=shape) / 4
    found = _distinct(climb(target, Squares(target, nearby), modes.summits))
    return _describe(found, modes.complete, modes.starts)


def climb(target: LogLikelihood, squares: Squares, starts: Array, power: float = 1.0) -> Summits:
    """Return the mode uphill from each start, with the likelihood to a `power`. Collective."""
    scale = np.where(squares.is_constant, power, power**0.5)

    def signals(owner: Array, z: Array) -> Array:
        return scale * squares(z.reshape(-1, target.dimension)).reshape(*z.shape[:-1], -1)

    # An expensive solver is spared extreme values until the data lead there.
    is_open = target.scores.prior.gaussian & (not (target.expensive and target.solves))
    reach = np.where(is_open | np.any(abs(starts) > MAX_SCORE, axis=0), FARTHEST, MAX_SCORE)
    likelihood = cast(Any, SumOfSquares(squares.is_constant))
    while True:
        free = Coordinates(np.ones(target.dimension, bool), MAX_SCORE)
        free.bound = reach.copy()
        posterior = Posteriors(signals, likelihood, free, np.empty((1, 0)))
        starts = starts.clip(-0.999 * reach, 0.999 * reach)
        with np.errstate(all="ignore"):
            found = posterior.climb(np.zeros(len(starts), int), starts, _STEPS, power * _SMALL_GAIN)
        is_far = np.any(abs(found.point[_matters(found)]) > _FAR_OUT, axis=0)
        is_far |= np.any(abs(found.point) > 0.99 * MAX_SCORE, axis=0)
        if np.all(reach[is_far] == FARTHEST):
            return found
        reach[is_far], starts = FARTHEST, found.point


def _beyond_prior(target: LogLikelihood, squares: Squares, ends: Array) -> Array:
    """Return the tops of the likelihood alone, uphill from `ends`, that lie far out in the prior.

    No start is near them, and the prior can bar the way to a narrow mode there.
    """
    tops = climb(target, squares, ends, _OVERRULING).point
    return tops[np.any(abs(tops) > _FAR_OUT, axis=1)]


def _is_complete(target: LogLikelihood, found: Summits, ends: Array) -> bool:
    """Whether the climbs, which led to these `ends`, have probably met every mode that matters.

    What was met only once tells how much has not been met at all (Good, 1953): both the share of
    the starts that would lead to something new, and the mass of that.
    """
    shares = special.softmax(_log_masses(found))
    is_dropped = np.argsort(np.argsort(-shares, kind="stable")) >= _MOST_MODES
    precision = add_diagonal(found.precision, found.damping[:, None])
    gains = np.sum(found.gradient * solve(precision, found.gradient), axis=1) / 2
    modes = np.flatnonzero(_matters(found) & (gains < _ARRIVED))
    is_single = np.array([np.sum(_distances(found, k, ends) < 1) < 2 for k in modes], bool)
    modes = modes[is_single | is_dropped[modes]]
    if len(modes) and len(found.point) > 1 and not target.limit(len(modes)):
        # Climbs also end all over a ridge or a plateau, but no valley parts those from the next.
        others = spatial.KDTree(found.point).query(found.point[modes], 2)[1][:, 1]
        middle = (found.point[modes] + found.point[others]) / 2
        height = target.solve(middle).sum(axis=1) - np.square(middle).sum(axis=1) / 2
        modes = modes[height < (found.log_height[modes] + found.log_height[others]) / 2 - 1]
    return bool(len(modes) <= _UNEXPLORED * len(ends) and shares[modes].sum() < _NOTABLE_MASS)


def _distances(summits: Summits, index: int, points: Array) -> Array:
    """Return the squared distances of `points` from one summit, in its deviations."""
    offsets = points - summits.point[index]
    return np.sum(offsets @ summits.precision[index] * offsets, axis=1)


def _together(*parts: Summits) -> Summits:
    return Summits(*map(np.concatenate, zip(*parts, strict=True)))


def _log_masses(summits: Summits) -> Array:
    return summits.log_height - np.linalg.slogdet(summits.precision)[1] / 2


def _matters(summits: Summits, share: float = _TRIFLING_MASS) -> Array:
    log_mass = _log_masses(summits)
    return log_mass > log_mass.max() + np.log(share)


def _distinct(summits: Summits) -> Summits:
    """Return those that are a deviation or more from each higher one, highest first."""
    order = np.argsort(-summits.log_height, kind="stable")
    kept: list[int] = []
    while len(order):
        kept.append(order[0])
        order = order[_distances(summits, order[0], summits.point[order]) >= 1]
    return Summits(*(part[kept] for part in summits))


def _describe(found: Summits, complete: bool, starts: int) -> FoundModes:
    log_mass = _log_masses(found)
    order = np.argsort(-log_mass, kind="stable")
    # A light mode still moves a deviation if it is far enough from the heaviest.
    leverage = np.log1p(_distances(found, order[0], found.point) / _LEVER**2)
    is_kept = log_mass + leverage > log_mass.max() + np.log(_TRIFLING_MASS)
    kept = order[is_kept[order]][:_MOST_MODES]
    values, vectors = np.linalg.eigh(add_diagonal(found.precision[kept], np.zeros(1)))
    # Rounding must leave the covariance definite, however thin the posterior is.
    values = np.maximum(values, np.maximum(1e-14 * values[:, -1:], 1.0))
    covariance = (vectors / values[:, None]) @ vectors.transpose(0, 2, 1)
    laplace = GaussianMixture(special.softmax(log_mass[kept]), found.point[kept], covariance)
    log_height = found.log_height[kept] + log_prior(np.zeros(found.point.shape[1]))
    summits = found.point[np.append(kept, order[~is_kept[order]][: _FIRST_STARTS[True]])]
    return FoundModes(laplace, log_height, summits, complete, starts)
