"""The part of the prior on which a polynomial is fitted, and its coordinates there."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from oed.arrays import Array, next_power_of_two
from oed.problem.prior import LAST_SCORE, MAX_SCORE, Coordinates
from oed.problem.samples.mixture import GaussianMixture
from oed.sampling.normal import normal_scores
from oed.sampling.points import seeded_sobol

#: A bounded parameter is nearly linear in its normal score z while sd (1 + |z|) is below this.
_NARROW = 0.3

#: Deviations of its Gaussian that a region spans: along a side of the box, and per unit otherwise.
_SIDE, _UNIT = 6.0, 1.2

#: Beyond these coordinates, in the box and otherwise, a polynomial is only extrapolated.
_REMOTE = (1.0, _SIDE / _UNIT)

#: Points of the Gaussian, for each coordinate, from which a region's axes are found.
_POINTS = 64


class FitRegion:
    """Coordinates x that suit a `gaussian` in the normal scores z.

    A model is smooth in a bounded parameter, but flattens out in its score. So those that the
    Gaussian leaves wide open span a box, in their own scale. The others follow the principal axes
    of the Gaussian, given the first.
    """

    def __init__(self, gaussian: GaussianMixture, is_bounded: Array) -> None:
        self.gaussian, mean, covariance = gaussian, gaussian.mean[0], gaussian.covariance[0]
        sd = np.sqrt(np.diag(covariance))
        self._box = box = is_bounded & (sd * (1 + abs(mean)) > _NARROW)
        self.coordinates = Coordinates(~box, MAX_SCORE)
        centre = mean[box].clip(-MAX_SCORE, MAX_SCORE)
        low, high = (_bounded(centre + side * sd[box]) for side in (-_SIDE, _SIDE))
        self._middle, self._half = (low + high) / 2, np.maximum(high - low, 1e-14) / 2
        u = seeded_sobol(next_power_of_two(_POINTS * len(sd)), len(sd), 0, "region")
        z = gaussian.transport(normal_scores(u))
        inside, rest = self._in_box(z[:, box]), z[:, ~box] - mean[~box]
        self._origin, self._mean = inside.mean(axis=0), mean[~box]
        self._slopes = np.linalg.lstsq(inside - self._origin, rest, rcond=None)[0]
        rest -= (inside - self._origin) @ self._slopes
        variances, axes = np.linalg.eigh(rest.T @ rest / len(rest))
        if np.array_equal(covariance, np.eye(len(sd))):  # A model is simplest along its own axes.
            variances, axes, self._slopes = np.ones(len(axes)), np.eye(len(axes)), 0 * self._slopes
        units = _UNIT * np.sqrt(variances.clip(1e-15 * np.max(sd) ** 2))
        self._out, self._in = (axes * units).T, axes / units

    def place(self, x: Array) -> Array:
        """Return the normal scores at these coordinates."""
        z, inside = np.empty(x.shape), x[:, self._box]
        z[:, self._box] = math.sqrt(2) * special.erfinv(self._middle + self._half * inside)
        z[:, ~self._box] = self._given(inside) + x[:, ~self._box] @ self._out
        return z

    def locate(self, z: Array) -> Array:
        """Return the coordinates of these normal scores."""
        x = np.empty(z.shape)
        x[:, self._box] = inside = self._in_box(z[:, self._box])
        x[:, ~self._box] = (z[:, ~self._box] - self._given(inside)) @ self._in
        return x

    def distance(self, x: Array) -> Array:
        """Return how far out the points are. Above 1, a polynomial is only extrapolated."""
        return (abs(x) / np.where(self._box, *_REMOTE)).max(axis=1) - 1e-6

    def _in_box(self, z: Array) -> Array:
        return (_bounded(z) - self._middle) / self._half

    def _given(self, inside: Array) -> Array:
        return self._mean + (inside - self._origin) @ self._slopes


def _bounded(z: Array) -> Array:
    """Return the uniform coordinate on [-1, 1] that has the normal score `z`."""
    return special.erf(z.clip(-LAST_SCORE, LAST_SCORE) / math.sqrt(2))
