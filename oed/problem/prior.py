"""The prior in standard coordinates, in which all sampling is done."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from oed.arrays import Array
from oed.errors import InputError
from oed.problem.marginals import MAX_SCORE, Marginal
from oed.sampling.normal import mass_outside, normal_scores


class Coordinates:
    """Independent coordinates x, each uniform on [-1, 1] or standard normal up to `cut`.

    Points have their coordinates on the last axis.

    Attributes
    ----------
    gaussian : bool array of shape (dimension,)
    bound : array of shape (dimension,)
        The support is ``abs(x) <= bound``.
    """

    def __init__(self, gaussian: Array, cut: float) -> None:
        self.gaussian = gaussian
        self.cut = cut
        self.dimension = len(gaussian)
        self.bound = np.where(gaussian, cut, 1.0)
        self.n_gaussian = int(gaussian.sum())
        # With small noise the inner bias is least when points follow the square root of the
        # prior. Each widened coordinate costs some efficiency, so many are widened less.
        self._widening = math.sqrt(1 + min(1, 4 / max(self.n_gaussian, 1)))

    def after(self, count: int) -> Coordinates:
        """Return the coordinates that follow the first `count`."""
        return Coordinates(self.gaussian[count:], self.cut)

    def sample(self, u: Array) -> Array:
        """Map uniform points to the prior."""
        return self._map(u, 1.0)

    def sample_wide(self, u: Array) -> Array:
        """Map uniform points to a density with wider tails than the prior's."""
        return self._map(u, self._widening)

    def wide_log_weight(self, x: Array) -> Array:
        """Return the log of the prior density over the density of `sample_wide`."""
        if not self.n_gaussian:
            return np.zeros(x.shape[:-1])
        scale = self._widening
        masses = (1 - mass_outside(self.cut / scale)) / (1 - mass_outside(self.cut))
        constant = self.n_gaussian * math.log(scale * masses)
        return constant + (1 - scale**-2) * self.log_shape(x)

    def log_shape(self, x: Array) -> Array:
        """Return the log density, less its value at the origin."""
        return np.asarray(np.square(x) @ (-0.5 * self.gaussian))

    @property
    def log_peak(self) -> float:
        """The log density at the origin."""
        normal = math.log(math.sqrt(2 * math.pi) * (1 - mass_outside(self.cut)))
        return -self.n_gaussian * normal - (self.dimension - self.n_gaussian) * math.log(2)

    def _map(self, u: Array, scale: float) -> Array:
        x = 2 * u - 1
        for axis in np.flatnonzero(self.gaussian):
            x[..., axis] = scale * normal_scores(u[..., axis], self.cut / scale)
        return x


class Prior(Coordinates):
    """Coordinates together with their map to the model's parameters theta.

    The parameters of interest come first and depend on the first `n_interest` coordinates
    alone, even when they are correlated with the others. So the order in which the user lists
    them does not matter, and conditioning on them is holding those coordinates fixed.
    """

    def __init__(
        self,
        marginals: Sequence[Marginal],
        correlation: Array,
        interest: Sequence[int] | None = None,
        cut: float = MAX_SCORE,
    ) -> None:
        everything = range(len(marginals))
        chosen = sorted(everything if interest is None else interest)
        if chosen[-1] not in everything:
            raise InputError(
                f"interest names parameter {chosen[-1]}, but the prior's indices run from 0 "
                f"to {everything[-1]}",
                "interest",
            )
        self.n_interest = len(chosen)
        self._order = chosen + sorted(set(everything) - set(chosen))
        self._marginals = [marginals[index] for index in self._order]
        correlated = np.count_nonzero(correlation) > len(marginals)
        ordered = np.ix_(self._order, self._order)
        self._mixing = np.linalg.cholesky(correlation[ordered]) if correlated else None
        super().__init__(np.array([marginal.gaussian for marginal in self._marginals]), cut)

    def theta(self, x: Array) -> Array:
        """Return the parameters at the points `x`, in the model's order."""
        scores = x if self._mixing is None else x @ self._mixing.T
        theta = np.empty(x.shape)
        for axis, (index, marginal) in enumerate(zip(self._order, self._marginals, strict=True)):
            theta[..., index] = marginal.transform(scores[..., axis])
        return theta
