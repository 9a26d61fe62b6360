"""Polynomials that stand in for an expensive model: on the whole prior, or on each mode.

Fitting them where the posterior lies follows Li and Marzouk (2014).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.sparse import csgraph

from oed.arrays import Array
from oed.inference import importance
from oed.inference.discrepancy import Discrepancy, compare
from oed.inference.importance import Draws
from oed.inference.outputs import SLOW_DENSITY, Outputs
from oed.inference.pieces import Pieces
from oed.inference.regions import FitRegion
from oed.inference.squares import Squares
from oed.inference.target import LONG_RECORD, LogLikelihood, Target
from oed.problem.samples.mixture import GaussianMixture
from oed.surrogates.interpolant import Interpolant
from oed.surrogates.piecewise.active import MAX_DIMENSION

#: Components share a polynomial if they are within this many of their joint deviations.
_TOUCHING = 4.0

#: A mode's polynomial gives no likelihood beyond this `FitRegion.distance`.
_RIM = 1.6

_MOST_REGIONS, _MOST_NODES = 32, 3000

#: On the whole prior it may take so many nodes, and so many more for each coordinate: about half
#: of what the climbs would cost without it.
_GLOBAL_NODES = (128, 40)

#: Up to so many nodes, a polynomial gets the full aim.
_FEW_NODES = 24

#: The points of a check are few, hence a margin on the result.
_MARGIN = 1.5

#: Growth ends if the error has not halved since the nodes were this many times fewer, once there
#: are so many for each coordinate and region.
_STALLED, _PATIENCE = 3, 20

#: An uncertain noise may turn out far smaller than is typical, so a guide then aims at this share.
_FOR_UNCERTAIN_NOISE = 0.01


class SurrogateLikelihood(LogLikelihood):
    """A likelihood by one polynomial for each of the `regions`. Its methods are collective.

    Parameters
    ----------
    columns : Squares or Outputs
        What the polynomials give.
    rim : float
        The likelihood is zero further out in a region than this.

    Attributes
    ----------
    error : Discrepancy
        From the truth, on `checked` points of the posterior to which nothing was fitted.
    """

    name = "an interpolant"

    #: The aim is relaxed in proportion to the nodes beyond `_FEW_NODES`, by up to this factor.
    relaxation = 8
    _kind: type[Interpolant | Pieces] = Interpolant

    def __init__(
        self, target: Target, columns: Squares | Outputs, regions: list[FitRegion], rim: float
    ) -> None:
        super().__init__(target.readings, target.scores, target.run)
        self._columns, self._regions, self._rim = columns, regions, rim
        self._homes = importance.join(*((1.0, region.gaussian) for region in regions))
        self._polynomials = [self._kind(one.coordinates, columns.scale) for one in regions]
        self.error, self.checked = Discrepancy(), 0
        self._batch = int(min(self._batch, columns.batch))

    @property
    def nodes(self) -> int:
        """The evaluations that the polynomials were fitted to."""
        return sum(one.n_nodes for one in self._polynomials)

    def evaluate(self, z: Array, residuals: bool = True) -> list[tuple[Array, Array]]:
        columns, distance = self.predict(z)
        results = self._columns.decode(columns, z, residuals)
        return [(np.where(distance > self._rim, -np.inf, one), rest) for one, rest in results]

    def is_remote(self, z: Array) -> Array:
        return np.concatenate([self.predict(batch)[1] > 1 for batch in self._batches(z)])

    def predict(self, z: Array) -> tuple[Array, Array]:
        """Return the columns, and how far out in its region each point is. Local."""
        homes = self._home(z)
        columns = np.empty((len(z), self._coefficients[0].shape[1]))
        distance = np.empty(len(z))
        for home in np.unique(homes):
            region, rows = self._regions[home], homes == home if homes.any() else slice(None)
            x = region.locate(z[rows])
            columns[rows] = self._polynomials[home](x, self._coefficients[home])
            distance[rows] = region.distance(x)
        return columns, distance

    def check(self, drawn: Draws) -> Array:
        """Set `error` from true `drawn` of the posterior, and return each point's part of it."""
        own, weights, theta = self(drawn.z), drawn.weights(), self.scores.theta(drawn.z)
        # Tails and light modes count for a deviation with their squared distance.
        squares = np.square((theta - theta[np.argmax(weights)]).clip(-1e70, 1e70))
        leverage = np.log1p((squares / (weights @ squares + 1e-300)).max(axis=1))
        error, parts = compare(drawn, own)
        far, more = compare(drawn._replace(log_proposal=drawn.log_proposal - leverage), own)
        self.error = error._replace(sd=max(error.sd, far.sd)).scaled(_MARGIN)
        self.checked = len(drawn.z)
        return parts + more

    def grow(
        self,
        target: Target,
        z: Array,
        excess: Callable[[], Array],
        most: int,
        accepted: Discrepancy | None = None,
    ) -> bool:
        """Add terms until the `excess` at the points `z` sums to one or less; False if none fit.

        An `accepted` error is enough once it no longer halves as the nodes double.
        """
        if target.limit(len(self._regions) * (self.dimension + 1)):
            return False
        for home, polynomial in enumerate(self._polynomials):
            self._add(home, polynomial.first_terms())
        if not all(one.n_nodes for one in self._polynomials):
            return False
        history: list[tuple[int, float]] = []
        shares: dict[int, float] = {}
        while True:
            self._coefficients = [one.coefficients for one in self._polynomials]
            blame = np.bincount(self._home(z), excess(), len(self._regions))
            history.append((self.nodes, min([blame.sum(), *(best for _, best in history[-1:])])))
            earlier = [best for nodes, best in history if nodes * _STALLED <= self.nodes]
            is_late = self.nodes > _PATIENCE * self.dimension * len(self._regions)
            is_stalled = is_late and bool(earlier) and not history[-1][1] < earlier[-1] / 4
            if accepted and self.nodes > _PATIENCE * self.dimension * len(self._regions) / 2:
                before = [share for nodes, share in shares.items() if 2 * nodes <= self.nodes]
                is_stalled |= min(before, default=math.inf) / 2 < self.error.share_of(accepted) <= 1
            shares[self.nodes] = self.error.share_of(accepted) if accepted else math.inf
            worst = [(k, self._polynomials[k]) for k in np.flatnonzero(blame >= blame.max() / 4)]
            terms = {home: one.propose(one.next_count) for home, one in worst}
            count = sum(map(len, terms.values()))
            is_over = not count or self.nodes > most or target.limit(count)
            if blame.sum() <= 1 or is_stalled or is_over:
                break
            for home in filter(terms.get, terms):
                self._add(home, terms[home])
        self._columns, stacked = self._columns.compress(np.vstack(self._coefficients))
        self._coefficients = np.split(stacked, np.cumsum(list(map(len, self._coefficients)))[:-1])
        self.counts, self.expensive = self._columns.counts, self._columns.is_slow
        self.work = (
            50 + 4 * sum(self.counts) + max(one.work(stacked.shape[1]) for one in self._polynomials)
        )
        return True

    def _add(self, home: int, terms: list[Any]) -> None:
        polynomial = self._polynomials[home]
        z = self._regions[home].place(polynomial.nodes(terms))
        polynomial.add(terms, self._columns.sample(z))

    def _home(self, z: Array) -> Array:
        if len(self._regions) == 1:
            return np.zeros(len(z), int)
        return np.argmax(self._homes.log_terms(z), axis=0)


class _PiecewiseLikelihood(SurrogateLikelihood):
    name, relaxation, _kind = "a piecewise polynomial", 1, Pieces

    def check(self, drawn: Draws) -> Array:
        """Also count how far the last points have moved the fit, which few draws would miss."""
        parts = super().check(drawn)
        change = max(cast(Pieces, one).change for one in self._polynomials)
        self.error = self.error.at_least(Discrepancy.of(change, change / 2))
        return parts


def fit_globally(target: Target, z: Array) -> SurrogateLikelihood | None:
    """Return a surrogate within a noise deviation on the prior's points `z`, if one is cheap."""
    columns = _columns(target, z, LONG_RECORD)
    truth = columns.sample(z)
    works = np.isfinite(truth[:, 0])
    if works.mean() < 0.9:
        return None
    region = FitRegion(importance.standard(target.dimension), ~target.scores.prior.gaussian)
    surrogate = SurrogateLikelihood(target, columns, [region], math.inf)
    z, squares, aim = (
        z[works],
        np.ones(1),
        _FOR_UNCERTAIN_NOISE if target.has_uncertain_noise else 1.0,
    )

    def excess() -> Array:
        nonlocal squares
        squares = columns.distance(truth[works], surrogate.predict(z)[0], z) ** 2 / len(z)
        return squares / aim**2

    most = _GLOBAL_NODES[0] + _GLOBAL_NODES[1] * target.dimension
    return surrogate if surrogate.grow(target, z, excess, most) and squares.sum() <= 1 else None


def fit_locally(
    target: Target, core: GaussianMixture, drawn: Draws, aim: Discrepancy, accepted: Discrepancy
) -> SurrogateLikelihood | None:
    """Return a surrogate for a posterior like `core`, checked on `drawn`. It may miss the `aim`.

    If an interpolant is not even `accepted`, a piecewise fit is tried.
    """
    offsets = core.mean[:, None] - core.mean
    distances = [
        np.einsum("kd,kd->k", row, np.linalg.solve(own + core.covariance, row[..., None])[..., 0])
        for row, own in zip(offsets, core.covariance, strict=True)
    ]
    count, labels = csgraph.connected_components(np.array(distances) < _TOUCHING**2)
    if count > _MOST_REGIONS:
        return None
    groups = (importance.merge(importance.select(core, labels == k)) for k in range(count))
    regions = [FitRegion(group, ~target.scores.prior.gaussian) for group in groups]
    columns, weights = _columns(target, drawn.z, SLOW_DENSITY), drawn.weights()
    # So few likelihoods cannot show where bounded noise has its edge, but the outputs can.
    has_edge = columns.shows_edges and np.isneginf(drawn.log_likelihoods).any()
    truth = np.nan_to_num(columns.sample(drawn.z)[weights > 0]) if has_edge else None

    def fit(kind: type[SurrogateLikelihood], aim: Discrepancy) -> SurrogateLikelihood | None:
        surrogate = kind(target, columns, regions, _RIM)

        def excess() -> Array:
            parts = surrogate.check(drawn) + 1e-300
            if truth is not None and len(truth) > 1:
                errors = (surrogate.predict(drawn.z[weights > 0])[0] - truth) * columns.scale
                spread = (truth * columns.scale).std(axis=0).max() + 1e-300
                shift = _MARGIN * np.abs(errors).max() / spread
                surrogate.error = Discrepancy(*(part + shift for part in surrogate.error))
            relaxed = np.clip(surrogate.nodes / _FEW_NODES, 1, kind.relaxation)
            return parts / parts.sum() * min(surrogate.error.share_of(aim) / relaxed, 1e100) ** 2

        return surrogate if surrogate.grow(target, drawn.z, excess, _MOST_NODES, accepted) else None

    smooth = fit(SurrogateLikelihood, aim)
    if not smooth or smooth.error.share_of(accepted) <= 1 or target.dimension > MAX_DIMENSION:
        return smooth
    rough = fit(_PiecewiseLikelihood, accepted) or smooth
    return min(smooth, rough, key=lambda one: one.error.share_of(accepted))


def _columns(target: Target, z: Array, most: int) -> Squares | Outputs:
    """Return the outputs if residuals may be rougher, and there are fewer than `most` readings.

    They are far rougher under an uncertain correlation, whose density is quick at any length.
    """
    is_long = sum(one.measurement.data.size for one in target.readings) >= most
    return (
        Squares(target, z)
        if target.is_quadratic or (is_long and not target.has_uncertain_noise)
        else Outputs(target, z)
    )
