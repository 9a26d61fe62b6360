"""The user's draws, and the density that stands for them.

Each column is put on a scale without edges, and the rows there get a Gaussian mixture. Sampling
the draws themselves would give a discrete prior, whose EIG ends at the log of their number.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from oed.arrays import Array
from oed.errors import InputError, InputTypeError
from oed.problem.prior import Chart
from oed.problem.samples import diagnostics
from oed.problem.samples.margins import LineMap, fit_margin
from oed.problem.samples.mixture import GaussianMixture, bic_penalty, fit_mixture, refine

#: Fewer distinct draws than this, in all or for each parameter, do not outline a density.
_FEWEST, _FEWEST_EACH = 100, 20

#: A column with no more distinct values than this is not continuous.
_DISCRETE = 20

#: The mixture is chosen on this many draws, and then polished on all.
_CHOOSING, _POLISHING_STEPS, _MAX_COMPONENTS = 8192, 10, 16

#: A mixture with more components than this is imitating some other shape.
_PLAIN = 4

#: A chain that barely moves between its modes still shows their shapes, as so many draws would.
_SHAPING = 200


class Samples:
    """A continuous prior, known through draws of it such as an MCMC chain.

    Parameters
    ----------
    points : array of shape (n, d_theta)
        In the order in which they were drawn, which tells how correlated they are. An ensemble
        may be flattened either way. In a data frame or a structured array, the columns ``chain``
        and ``draw`` give that order, and are not parameters.
    weights : array of shape (n,), optional
        Not negative; they need not sum to one.

    Attributes
    ----------
    effective : float
        Their effective sample size.
    misfit : float
        A bound, in nats, on the divergence of the draws from the density that stands for them.
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike | None = None) -> None:
        points, weights, time = _read(points, weights)
        self.points, self.weights = points, weights
        self.count = self.n_gaussian = points.shape[1]
        weighted = 1 / float(weights @ weights)
        self.effective = max(weighted / time, 2.0)
        shaping = min(max(self.effective, _SHAPING), weighted)

        margins = [fit_margin(column, weights, shaping) for column in points.T]
        # Normal margins suit skewed columns, but would put edges between separate modes.
        choices = [[margin.scale for margin in margins]]
        if any(len(margin.mixture.share) > 1 for margin in margins):
            choices.append([margin.normalized() for margin in margins])
        fits = (self._fit(scales, shaping) for scales in choices)
        _, self._scales, self._mixture = max(fits, key=lambda fit: fit[0])

        scores = self._mixture.transport(self._on(self._scales), inverse=True)
        independent = max(weighted / (2 * time - 1), min(_SHAPING, weighted))
        size = self._mixture.size + sum(scale.size for scale in self._scales)
        may_be_exact = len(self._mixture.share) <= _PLAIN
        self.misfit = (
            diagnostics.misfit(scores, weights, independent, may_be_exact) + size / shaping
        )

    def __repr__(self) -> str:
        return f"Samples(<{len(self.points)} draws of {self.count} parameters>)"

    def chart(self, interest: Sequence[int]) -> Chart:
        """Return coordinates of which the leading ones alone decide the `interest`."""
        order = [*interest, *sorted(set(range(self.count)) - set(interest))]
        mixture, back = self._mixture.reordered(order), np.argsort(order)

        def transform(x: Array) -> Array:
            columns = mixture.transport(x.reshape(-1, self.count)).T[back]
            theta = [scale.back(one) for scale, one in zip(self._scales, columns, strict=True)]
            return np.transpose(theta).reshape(x.shape)

        return Chart(np.ones(self.count, bool), len(interest), transform)

    def _on(self, scales: list[LineMap]) -> Array:
        return np.transpose([s.forward(c) for s, c in zip(scales, self.points.T, strict=True)])

    def _fit(
        self, scales: list[LineMap], effective: float
    ) -> tuple[float, list[LineMap], GaussianMixture]:
        """Return Schwarz's criterion, the `scales`, and the mixture on them."""
        points, weights = self._on(scales), self.weights
        _check_independent(points)
        rows, shares = diagnostics.thin(weights, _CHOOSING)
        mixture = fit_mixture(points[rows], shares, min(effective, _CHOOSING), _MAX_COMPONENTS)
        owners = special.softmax(mixture.log_terms(points), axis=0)
        mixture, fit = refine(points, weights, owners, effective, _POLISHING_STEPS)
        fit += sum(weights @ s.log_slope(c) for s, c in zip(scales, self.points.T, strict=True))
        size = mixture.size + sum(scale.size for scale in scales)
        return fit - bic_penalty(size, effective), scales, mixture


def _read(given: Any, given_weights: Any) -> tuple[Array, Array, float]:
    """Return the draws that have weight, weights that sum to one, and the autocorrelation time."""
    given, order = _without_counters(given)
    points = _numbers("prior", "the samples", given)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size:
        raise InputError(
            f"the samples must have shape (draws, parameters), got {points.shape}; put several "
            "chains one after another",
            "prior",
        )
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise InputError(
            f"the samples hold {points[row, column]} in row {row}, column {column}; remove that "
            "draw",
            "prior",
        )
    chain, shares = points[order], _weights(given_weights, len(points))[order]
    points, weights = chain[shares > 0], shares[shares > 0]
    _, same = np.unique(points, axis=0, return_inverse=True)
    distinct = 1 / np.square(np.bincount(same.ravel(), weights)).sum()
    if distinct < (needed := max(_FEWEST, _FEWEST_EACH * points.shape[1])) - 0.5:
        raise InputError(
            f"too few samples: the {len(points)} rows are worth {distinct:.0f} distinct draws of "
            f"equal weight, and {points.shape[1]} parameters need {needed}; give more rows",
            "prior",
        )
    for index, column in enumerate(points.T):
        if (count := len(np.unique(column))) <= _DISCRETE:
            raise InputError(
                f"column {index} of the samples takes only {count} values, but samples stand for "
                "a continuous prior; leave it out, or give it a discrete distribution of its own",
                "prior",
            )
    _check_independent(points)
    # Rows without weight keep an ensemble's period, and so stay until that is found.
    rows, time = diagnostics.arrange(chain)
    if len(points) < len(chain):
        rows = rows[shares[rows] > 0]
        kept, time = diagnostics.arrange(chain[rows])
        rows = rows[kept]
    return chain[rows], shares[rows], time


def _without_counters(given: Any) -> tuple[Any, Array | slice]:
    """Return a table's columns of parameters, and the order that its other columns state."""
    names = getattr(getattr(given, "dtype", None), "names", None) or getattr(given, "columns", ())
    counters = {
        name: np.asarray(given[name])
        for name in names
        if diagnostics.CHAIN_NAME.fullmatch(str(name)) or diagnostics.DRAW_NAME.fullmatch(str(name))
        if np.asarray(given[name]).dtype.kind != "f" or not np.any(np.asarray(given[name]) % 1)
    }
    if counters or getattr(getattr(given, "dtype", None), "names", None):
        given = np.transpose([given[name] for name in names if name not in counters])
    return given, diagnostics.sampler_order(counters)


def _weights(given: Any, count: int) -> Array:
    weights = np.ones(count) if given is None else _numbers("weights", "weights", given)
    if weights.shape != (count,):
        raise InputError(
            f"weights must have shape ({count},), one for each draw, got {weights.shape}", "weights"
        )
    if not np.all(valid := np.isfinite(weights) & (weights >= 0)):
        row = int(np.argmin(valid))
        raise InputError(
            f"weights must be finite and not negative, but row {row} has {weights[row]}; if they "
            "are logarithms, take their exponential",
            "weights",
        )
    if not weights.any():
        raise InputError("weights are all zero; give some draws a positive one", "weights")
    weights = weights / weights.max()
    return weights / weights.sum()


def _numbers(key: str, what: str, given: Any) -> Array:
    try:
        values = np.ma.asarray(given)
        if values.dtype.kind not in "SUc":
            return np.array(values.astype(float).filled(np.nan))
    except (TypeError, ValueError):
        pass
    raise InputTypeError(f"{what} must be an array of real numbers", key)


def _check_independent(points: Array) -> None:
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(points.T)))
    if values[0] < 1e-11:
        raise InputError(
            f"columns {np.flatnonzero(abs(vectors[:, 0]) > 1e-3).tolist()} of the samples "
            "determine each other; leave one out, and compute it in the model",
            "prior",
        )
