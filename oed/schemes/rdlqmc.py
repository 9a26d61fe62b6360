"""The estimators of Bartuska, Carlon, Espath, Krumscheid and Tempone (arXiv:2302.14119)."""

from __future__ import annotations

import numpy as np

from oed.arrays import Array
from oed.nested.loop import Terms, Tile
from oed.sampling.normal import truncated_variance
from oed.sampling.points import uniform
from oed.schemes.evidence import Outer, Sums
from oed.schemes.fresh_prior import FreshPrior


class RDLQMC(FreshPrior):
    """The double-loop randomized quasi-Monte Carlo estimator, exactly as in the paper.

    That is  E[log p(y | theta)] - 1/N sum_n log(1/M sum_m p(y_n | theta_nm)),  with the first
    term in closed form, and a fresh scramble of the inner points for each n.
    """

    name = "rDLQMC"
    averaged = weighted = False
    gaps_removed = 0.0
    gaps_in_bias = 1.25

    def draw_outer(self, tile: Tile) -> Outer:
        """Simulate the experiments, and trade each own log likelihood for its mean."""
        outer, likelihood = self.simulate(tile), self.response.likelihood
        if not likelihood.is_whitened:
            return outer
        # The truncated variance, not one, is what keeps truncation from shifting the EIG.
        control = outer.own + self.response.width * truncated_variance(likelihood.cut) / 2
        return outer._replace(control=control)

    def draw_inner(self, tile: Tile, outer: Outer, start: int, stop: int) -> tuple[Array, Array]:
        """Return points from the prior."""
        x = self.free.sample(self.unit_points(tile, outer, start, stop, self.free.dimension))
        return x, np.zeros(x.shape[:2])

    def controls(self, tile: Tile, outer: Outer) -> list[Array]:
        """Return none: the paper uses no control variates."""
        return []

    def apply_outer(self, outer: Outer, sums: Array) -> Array:
        """Return the paper's integrand as it is, however far the inner points have missed."""
        return np.asarray(np.log(Sums(*sums).count) - Sums(*sums).log_total - outer.control)

    def assess(self, outer: Outer, first: Array, second: Array, whole: Array) -> Terms:
        """Return the terms, counting an overshoot of the integrand as unresolved."""
        terms = super().assess(outer, first, second, whole)
        value = self.apply_outer(outer, whole)
        return terms._replace(value=value, unresolved=terms.unresolved + abs(value - terms.value))


class DLMC(RDLQMC):
    """Double-loop Monte Carlo: the same with independent points in both loops."""

    name = "DLMC"
    outer_points = inner_points = staticmethod(uniform)
