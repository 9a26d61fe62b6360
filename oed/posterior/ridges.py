"""A density that follows a thin, curved posterior: drawing from it, and its weights.

At each mode, the principal axes of the Laplace approximation fall into three groups: those that
the data hardly inform, those along which the posterior bends, and the thin rest. Each group is
drawn from a Laplace approximation given the groups before it, whose top a few Gauss-Newton steps
find. The density is the product of these stages, so it is exact however poorly the steps have done.

Points are in coordinates in which the prior is standard normal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from oed.arrays import Array
from oed.posterior.modes import Posteriors
from oed.posterior.systems import solve
from oed.problem.prior import Coordinates
from oed.sampling.normal import normal_scores

#: The search stays within this many prior deviations along any axis.
FARTHEST = 10.0

#: An axis bends if, this many deviations to both sides, the posterior is this many nats away
#: from its Gaussian.
_PROBE, _BEND = 3.0, 1.0

#: Axes with more than this share of the prior's deviation are wide in any case: many small bends,
#: which no probe shows, add up along them.
_UNINFORMED = 0.5

#: Draws are a sinh(z / a) for standard normal z: as smooth as a Gaussian, but with heavy tails.
#: These are `a` for one wide and for one thin axis. It grows with the root of their number, since
#: each adds to the variance of the weights.
_WIDE_TAIL, _THIN_TAIL = 1.6, 2.6

#: A solve ends after this many steps, or when the next promises fewer nats than this.
_SOLVE_STEPS, _SOLVE_GAIN = 24, 0.5

#: A mode is on a heavier one's ridge if it is within this many deviations along the wide axes,
#: and the way there is no steeper than this towards the thin ones.
_SAME_RIDGE, _STEEPEST = 1.5, 0.5

#: It is kept all the same if its wide axes have turned by more than this squared sine, 20 degrees:
#: it can then follow the ridge beyond where the other frame sees it fold back.
_SAME_FRAME = 0.12

#: Modes with less than this share of the heaviest one's mass are dropped.
_TRIFLING_MASS = 1e-5

#: With a log density below this along its wide axes, a ridge adds nothing to another's draws.
_NEGLIGIBLE = -15.0


class Ridges(NamedTuple):
    """One ridge to a row, those of one owner together.

    Attributes
    ----------
    start, share : array
        The part of the unit interval that picks this ridge among its owner's.
    frame : array of shape (ridges, d, d)
        The principal axes as rows, widest first. `mean`, `sd` and `tail` are along them.
    cuts : int array of shape (ridges, 2)
        The axes from each cut on are solved for, given those before it. A cut at d is none.
    """

    owner: Array
    start: Array
    share: Array
    frame: Array
    mean: Array
    sd: Array
    tail: Array
    cuts: Array


def find(posteriors: Posteriors, owner: Array, starts: Array) -> Ridges:
    """Return the ridges that lie uphill from the `starts` of each owner."""
    summits = posteriors.climb(owner, starts)
    precisions, frame = np.linalg.eigh(summits.precision)
    sd, frame = precisions.clip(min=1) ** -0.5, frame.transpose(0, 2, 1)
    # LAPACK's signs are arbitrary, and replays of similar models should draw similar points.
    frame = frame * np.where(frame @ np.sqrt(1 + np.arange(sd.shape[1])) < 0, -1, 1)[..., None]
    log_mass = summits.log_height + np.log(sd).sum(axis=1)
    order = np.lexsort((-log_mass, owner))
    leader = order[np.searchsorted(owner, owner)]
    mass = np.exp(log_mass - log_mass[leader])
    order = order[mass[order] > _TRIFLING_MASS]
    owner, point, height, gradient = (part[order] for part in summits[:4])
    frame, sd, mass = frame[order], sd[order], mass[order]

    dimension = sd.shape[1]
    arms = _PROBE * sd[..., None] * frame
    sides = posteriors.log_heights(owner, point[:, None] + np.concatenate([arms, -arms], axis=1))
    drop = height[:, None] - (sides[:, :dimension] + sides[:, dimension:]) / 2
    axes = np.arange(dimension)
    bends = (abs(drop - _PROBE**2 / 2) > _BEND) & (axes < dimension - 1)
    uninformed = np.sum(sd > _UNINFORMED, axis=1)
    n_wide = np.maximum((bends * (axes + 1)).max(axis=1), uninformed)
    cuts = np.column_stack([uninformed, n_wide * (n_wide > uninformed)])
    cuts[cuts == 0] = dimension
    is_wide, count = axes < n_wide[:, None], n_wide[:, None]
    tail = np.where(is_wide, _WIDE_TAIL * count**0.5, _THIN_TAIL * (dimension - count) ** 0.5)
    mean = np.einsum("kij,kj->ki", frame, point) + np.einsum("kij,kj->ki", frame, gradient) * sd**2

    kept = _distinct(owner, point, frame, sd, is_wide)
    owner, mass = owner[kept], mass[kept]
    share = mass / np.bincount(owner, mass)[owner]
    start = np.cumsum(share) - share
    start -= start[np.searchsorted(owner, owner)]
    return Ridges(owner, start, share, *(part[kept] for part in (frame, mean, sd, tail, cuts)))


def draw(ridges: Ridges, posteriors: Posteriors, u: Array) -> tuple[Array, Array]:
    """Return points and their log weights, from `u` of shape (owners, m, d + 1)."""
    owner, tail = ridges.owner, ridges.tail[:, None]
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    passed = np.add.reduceat(u[owner, :, -1] >= ridges.start[:, None], first, dtype=int)
    picked = first[:, None] + passed - 1
    is_picked = picked[owner] == np.arange(len(owner))[:, None]

    offsets = tail * np.sinh(normal_scores(u[..., :-1])[owner] / tail)
    along = ridges.mean[:, None] + ridges.sd[:, None] * offsets
    log_sd = _follow(ridges, posteriors, along, offsets, is_picked, drawing=True)
    own = (_log_kernel(offsets, tail) - log_sd).sum(axis=2)
    points = (along @ ridges.frame)[picked, np.arange(u.shape[1])]
    others = _log_densities(ridges, posteriors, points, ~is_picked)
    return points, _mix(ridges, points, np.where(is_picked, own, others))


def log_weight(ridges: Ridges, posteriors: Posteriors, points: Array) -> Array:
    """Return the log of the prior's density over that of `draw`, at points (owners, m, d)."""
    wanted = np.ones((len(ridges.owner), points.shape[1]), bool)
    return _mix(ridges, points, _log_densities(ridges, posteriors, points, wanted))


def _follow(
    ridges: Ridges,
    posteriors: Posteriors,
    along: Array,
    offsets: Array,
    wanted: Array,
    drawing: bool,
) -> Array:
    """Take the `wanted` points through the stages, and return the log deviation along each axis.

    `along` are the points in the ridges' frames, (ridges, m, d), and `offsets` are the same in
    deviations from their stage's top. The former are overwritten if `drawing`, else the latter.
    """
    dimension = along.shape[2]
    top, log_sd = (part[:, None] + 0 * along for part in (ridges.mean, np.log(ridges.sd)))
    for cuts in ridges.cuts.T:
        bases = (along * (np.arange(dimension) < cuts[:, None, None])) @ ridges.frame
        for cut in np.unique(cuts[wanted.any(axis=1) & (cuts < dimension)]):
            row, column = np.nonzero(wanted & (cuts == cut)[:, None])
            place, axes = (row, column, slice(cut, None)), ridges.frame[row, cut:]
            section = _section(posteriors, ridges.owner[row], bases[row, column], axes)
            starts = top[place].clip(-FARTHEST / 2, FARTHEST / 2)
            fits = section.climb(np.arange(len(row)), starts, _SOLVE_STEPS, _SOLVE_GAIN).gaussians()
            # With a lower triangular root, no axis depends on those that a later stage redraws.
            root = np.linalg.cholesky(fits.precision[:, ::-1, ::-1]).swapaxes(1, 2)[:, ::-1, ::-1]
            top[place], log_sd[place] = fits.mean, -np.log(np.einsum("nii->ni", root))
            if drawing:
                along[place] = fits.mean + solve(root, offsets[place])
            else:
                offsets[place] = np.einsum("nij,nj->ni", root, along[place] - fits.mean)
    return log_sd


def _section(posteriors: Posteriors, owner: Array, base: Array, axes: Array) -> Posteriors:
    """Return the posteriors on the planes through each `base` along its `axes`."""

    def signals(row: Array, thin: Array) -> Array:
        return posteriors.signals(owner[row], base[row, None] + thin @ axes[row])

    free = Coordinates(np.ones(axes.shape[1], bool), FARTHEST)
    return Posteriors(signals, posteriors.likelihood, free, posteriors.data[owner])


def _log_densities(ridges: Ridges, posteriors: Posteriors, points: Array, wanted: Array) -> Array:
    """Return the log density of each ridge at its owner's points, where it is `wanted`."""
    if not wanted.any():
        return np.full(wanted.shape, -np.inf)
    tail, dimension = ridges.tail[:, None], points.shape[2]
    along = points[ridges.owner] @ ridges.frame.transpose(0, 2, 1)
    offsets = (along - ridges.mean[:, None]) / ridges.sd[:, None]
    is_first = np.arange(dimension) < ridges.cuts.min(axis=1)[:, None, None]
    is_near = (_log_kernel(offsets, tail) + 1).sum(axis=2, where=is_first) > _NEGLIGIBLE
    log_sd = _follow(ridges, posteriors, along, offsets, wanted & is_near, drawing=False)
    return (_log_kernel(offsets, tail) - log_sd).sum(axis=2)


def _log_kernel(offsets: Array, tail: Array) -> Array:
    """Return the log density of a sinh(z / a), without the normal density's constant."""
    ratio = offsets / tail
    return -((tail * np.arcsinh(ratio)) ** 2 + np.log1p(ratio**2)) / 2


def _mix(ridges: Ridges, points: Array, log_densities: Array) -> Array:
    first = np.flatnonzero(np.diff(ridges.owner, prepend=-1))
    mixed = np.logaddexp.reduceat(log_densities + np.log(ridges.share)[:, None], first)
    return -np.square(points).sum(axis=2) / 2 - mixed


def _distinct(owner: Array, point: Array, frame: Array, sd: Array, is_wide: Array) -> Array:
    """Mark the modes that are not on the ridge of a heavier one of the same owner."""
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    distinct = np.ones(len(owner), bool)
    for heavier_rank in range(rank.max()):
        later = np.flatnonzero((rank > heavier_rank) & distinct)
        heavier = later - rank[later] + heavier_rank
        offsets = np.einsum("kij,kj->ki", frame[heavier], point[later] - point[heavier])
        wide = offsets * is_wide[heavier]
        slack = sd[heavier] + _STEEPEST * np.linalg.norm(wide, axis=1, keepdims=True)
        is_along = np.linalg.norm(wide / sd[heavier], axis=1) < _SAME_RIDGE
        is_across = np.linalg.norm((offsets - wide) / slack, axis=1) < 1
        overlaps = (frame[later] @ frame[heavier].transpose(0, 2, 1)) ** 2
        turn = np.einsum("kij,ki,kj->k", overlaps, is_wide[heavier], ~is_wide[heavier])
        distinct[later] = ~(distinct[heavier] & is_along & is_across & (turn < _SAME_FRAME))
    return distinct
