"""Looking for thresholds where they live: in the prior's corners and tails.

Random points miss a regime on a thousandth of the prior, but a few points at its extremes land in
it. Such a *probe* has no weight. From one that shows something, the cross-entropy method
(Rubinstein, 1997) moves Gaussians to where that regime is likeliest, and so measures its share.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.forward.model import ForwardModel
from oed.problem.prior import Coordinates
from oed.problem.proposal import Components, Proposal
from oed.sampling.points import seeded_sobol
from oed.validation.points import ValidationSet
from oed.validation.sampling import Sample, draw, solve_sample
from oed.validation.spectrum import principal

#: Marks the points of a sample that belong to a regime.
Membership = Callable[[Sample], Array]

#: Normal scores of a probe: 3e-6 lies beyond the first. The second is 1e-3 of a uniform's range
#: from its end, where a model may be singular.
_TAIL, _EDGE = 4.5, 3.1

#: The deviation, in normal scores, by which each probe is moved.
_JITTER = 0.02

#: In many dimensions the best of some dozen random directions has a cosine of about 2 / sqrt(d)
#: with a given one, so probes must be this far out along each axis to reach a score of 4.
_SCORE_PER_AXIS = 2.0

#: The leading principal components of the signal, whose extremes are probed.
_LEADING = 3

#: A probe that shows something is tried again at these shares of its distance.
_INWARDS = np.array([0.4, 0.55, 0.7, 0.85])

_MAX_COMPONENTS, ROUNDS = 6, 3

#: A cluster of more points than this tells its spread along each axis, down to this spread.
_TELLING, _NARROWEST = 6, 1e-5

#: While a regime is tracked, the components get this share of the points.
_TRACKING_SHARE = 0.75


class RareRegime(NamedTuple):
    """Components, whose shares sum to one, that cover a regime; and a sample of it by round."""

    components: Components
    samples: list[Sample]

    @property
    def members(self) -> Sample:
        """Its points from all rounds, with weights that sum to its share of the prior."""
        joined = Sample.join(self.samples)
        return Sample(joined.x, joined.weights / len(self.samples), joined.signals)

    def proposal(self, coordinates: Coordinates, share: float) -> Proposal:
        """Return the density that gives the regime `share` of its points."""
        return Proposal(coordinates, self.components._replace(share=share * self.components.share))


def extremes(validation: ValidationSet, count: int) -> Array:
    """Return up to `count` extremes of the prior, to be probed."""
    model, prior = validation.model, validation.model.prior
    # A threshold is mostly on a quantity that rises and falls with the readings.
    steepest = _push(prior.gaussian, principal(validation.plane.slopes.T)[1][:_LEADING], _TAIL)
    fixed, jitter = _fixed_probes(tuple(prior.gaussian.tolist()), count, model.run.settings.seed)
    scores = _distinct(np.concatenate([steepest, -steepest, fixed]))[:count]
    # Off the diagonals and the centre, where a model is often singular.
    return prior.from_scores(scores + jitter[: len(scores)])


@functools.lru_cache(maxsize=4)
def _fixed_probes(kinds: tuple[bool, ...], count: int, seed: int) -> tuple[Array, Array]:
    """Return the scores of the probes that all designs and levels share, and a jitter for each."""
    gaussian = np.array(kinds)
    axes = np.eye(min(len(kinds), count // 4), len(kinds)) * np.where(gaussian, _TAIL, _EDGE)
    scattered = special.ndtri(seeded_sobol(count, len(kinds), seed, "probes"))
    far = max(_TAIL, _SCORE_PER_AXIS * math.sqrt(sum(kinds)))
    return np.concatenate([axes, -axes, _push(gaussian, scattered, far)]), _JITTER * scattered[::-1]


def _distinct(scores: Array) -> Array:
    """Return the rows without those that repeat an earlier one to a decimal place."""
    rounded = np.rint(10 * scores).astype(np.int32, order="C")
    rows = rounded.view(f"V{rounded.strides[0]}").ravel().tolist()
    first = dict(zip(reversed(rows), range(len(rows) - 1, -1, -1), strict=True))
    return scores[sorted(first.values())]


def _push(gaussian: Array, directions: Array, radius: float) -> Array:
    """Return the scores that lie furthest along `directions`: at a corner, and on a sphere."""
    scores = _EDGE * np.sign(directions)
    if gaussian.any():
        lengths = np.linalg.norm(directions[:, gaussian], axis=1, keepdims=True)
        scores[:, gaussian] = radius * directions[:, gaussian] / np.maximum(lengths, 1e-300)
    return scores


def track(
    model: ForwardModel,
    belongs: Membership,
    seeds: Sample,
    count: int,
    evaluate: Callable[[Array, Array], Sample] | None = None,
) -> RareRegime:
    """Follow a regime from its points `seeds`, with `count` points in a round. Collective.

    `evaluate` makes a sample from points and weights, in place of the model.
    """
    prior, seed = model.prior, model.run.settings.seed
    evaluate = evaluate or (lambda x, weights: solve_sample(model, x, weights))
    scores, weights = prior.scores(seeds.x), seeds.weights
    if not weights.any():
        scores = scores[_spread_out(scores, np.ones(len(scores)), _MAX_COMPONENTS)]
        rays = _INWARDS[:, None, None] * scores
        x = prior.from_scores(rays.reshape(-1, prior.dimension))
        inside = belongs(evaluate(x, np.zeros(len(x)))).reshape(rays.shape[:2])
        scores = scores * np.where(inside, _INWARDS[:, None], 1).min(axis=0)[:, None]
        components = Components(np.full(len(scores), 1 / len(scores)), scores, np.ones_like(scores))
    else:
        scores, weights = scores[weights > 0], weights[weights > 0]
        components = _cover(scores, weights)

    regime = RareRegime(components, [])
    for step in range(ROUNDS):
        proposal = regime.proposal(prior, _TRACKING_SHARE)
        sample = evaluate(*draw(proposal, count, seed, "regime", str(step)))
        regime.samples.append(sample.where(belongs(sample)))
        members = regime.members
        if not len(members.x):
            break
        regime = regime._replace(components=_cover(prior.scores(members.x), members.weights))
    return regime


def _cover(scores: Array, weights: Array) -> Components:
    """Return Gaussians for the clusters of these weighted points."""
    scores, dimension = np.asfortranarray(scores), scores.shape[1]
    # Weights that a few points dominate are flattened, or the fit would collapse on those.
    while _effective(weights) < min(len(weights) / 8, 4 * dimension):
        weights = weights**0.7
    count = int(np.clip(_effective(weights) / (dimension + 1), 2, _MAX_COMPONENTS))
    centres = scores[_spread_out(scores, weights, count)]
    labels = np.empty(0)
    for _ in range(5):
        nearest = np.argmin(np.square(centres).sum(axis=1) - scores @ (2 * centres.T), axis=1)
        if np.array_equal(nearest, labels):
            break
        labels = nearest
        clusters = labels == np.flatnonzero(np.bincount(labels))[:, None]
        masses = clusters * weights
        centres = masses @ scores / masses.sum(axis=1, keepdims=True)

    shares, means, sds = [], [], []
    for mass, centre in zip(masses, centres, strict=True):
        size, variance = _effective(mass), np.square(scores.T - centre[:, None]) @ mass / mass.sum()
        # Few points say little, so the centre shrinks to the prior's, and the spread widens.
        chance = max(dimension - 2, 0) * variance.mean() / size
        means.append(centre * max(1 - chance / max(centre @ centre, 1e-300), 0))
        widened = np.minimum(1.5 * variance, np.maximum(variance, 1))
        seen = variance if size > _TELLING else np.full(dimension, variance.mean())
        largest = np.minimum(seen * (1 + 64 / size) + (size < 1.5), 1) + _NARROWEST**2
        doubt = 1 + dimension / 4
        sds.append(np.sqrt((size * widened + doubt * largest) / (size + doubt)))
        shares.append(math.sqrt(mass.sum()))
    return Components(np.array(shares) / sum(shares), np.array(means), np.array(sds))


def _spread_out(scores: Array, weights: Array, count: int) -> list[int]:
    """Return up to `count` points that are heavy and far apart."""
    picks, gaps = [int(np.argmax(weights))], np.inf
    for _ in range(count - 1):
        gaps = np.minimum(gaps, np.square(scores - scores[picks[-1]]).sum(axis=1))
        if np.max(gaps * weights) > 0:
            picks.append(int(np.argmax(gaps * np.sqrt(weights))))
    return picks


def _effective(weights: Array) -> float:
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))
