"""The prior in standard coordinates, in which all sampling is done."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.sampling.normal import mass_outside, normal_scores, truncated_variance

#: Normal scores end here. The mass beyond, 2e-9, is in the truncation budget.
MAX_SCORE = 6.0

#: What a bound charges, in nats per unit of prior mass, for a region that is treated wrongly. An
#: event of probability p adds up to p (1 + log(1 / p)) to the EIG. This is that factor for 3e-4,
#: about the largest share that a tolerance of 1e-2 lets a surrogate get wrong.
SURPRISAL = 9.0

#: Up to this normal score, a point and the end of its support differ by more than rounding.
LAST_SCORE = 7.0
_LAST_TAIL = float(special.ndtr(-LAST_SCORE))

#: Nearer the middle than this score, cutting the tails at `MAX_SCORE` moves a point by under 1e-6.
_UNMOVED = 3.0


class Coordinates:
    """Independent coordinates x, each uniform on [-1, 1] or standard normal up to `cut`.

    Points have their coordinates on the last axis.

    Attributes
    ----------
    gaussian : bool array of shape (dimension,)
    breaks : dict
        For each axis along which the parameters jump, the places where they do.
    linear : bool array of shape (dimension,)
        Gaussian coordinates in which the signal has been found affine, given the others.
    """

    def __init__(self, gaussian: Array, cut: float) -> None:
        self.gaussian = gaussian
        self.cut = cut
        self.dimension = len(gaussian)
        self.breaks: dict[int, Array] = {}
        self.linear: Array = np.zeros(self.dimension, bool)
        self.n_gaussian = np.count_nonzero(gaussian)
        # With small noise the inner bias is least when points follow the square root of the
        # prior. Each widened coordinate costs some efficiency, so many are widened less.
        self._widening = math.sqrt(1 + min(1, 4 / max(self.n_gaussian, 1)))

    @cached_property
    def bound(self) -> Array:
        """The support is ``abs(x) <= bound``."""
        return np.where(self.gaussian, self.cut, 1.0)

    @cached_property
    def variance(self) -> Array:
        """That of each coordinate."""
        return np.where(self.gaussian, truncated_variance(self.cut), 1 / 3)

    @cached_property
    def precision(self) -> Array:
        """One over the variance, were the tails not cut."""
        return np.where(self.gaussian, 1.0, 3.0)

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

    def scores(self, x: Array) -> Array:
        """Return the normal scores of `x`, which are standard normal under the prior."""
        scores, outside = np.array(x), mass_outside(self.cut)
        tail = (1 - abs(x[..., ~self.gaussian])) / 2
        scores[..., ~self.gaussian] = special.ndtri(tail.clip(_LAST_TAIL))
        tail = (special.ndtr(-abs(x[..., self.gaussian])) - outside / 2) / (1 - outside)
        scores[..., self.gaussian] = special.ndtri(tail.clip(_LAST_TAIL))
        return np.copysign(scores, x)

    def from_scores(self, scores: Array) -> Array:
        """Return the points that have these normal `scores`."""
        x, outside = np.array(scores.clip(-LAST_SCORE, LAST_SCORE)), mass_outside(self.cut)
        if self.n_gaussian < self.dimension:
            x[..., ~self.gaussian] = special.erf(x[..., ~self.gaussian] * math.sqrt(0.5))
        if self.n_gaussian:
            moved = self.gaussian & (abs(x) > (_UNMOVED if self.cut >= MAX_SCORE else 0.0))
            tail = outside / 2 + (1 - outside) * special.ndtr(-abs(x[moved]))
            x[moved] = np.copysign(special.ndtri(tail), x[moved])
        return x

    def log_shape(self, x: Array) -> Array:
        """Return the log density, less its value at the origin."""
        return np.square(x) @ (-0.5 * self.gaussian)

    @property
    def log_peak(self) -> float:
        """The log density at the origin."""
        normal = math.log(math.sqrt(2 * math.pi) * (1 - mass_outside(self.cut)))
        return -self.n_gaussian * normal - (self.dimension - self.n_gaussian) * math.log(2)

    def _map(self, u: Array, scale: float) -> Array:
        if self.n_gaussian == self.dimension:
            return scale * normal_scores(u, self.cut / scale)
        x = 2 * u
        x -= 1
        for axis in self.gaussian.nonzero()[0]:
            x[..., axis] = scale * normal_scores(u[..., axis], self.cut / scale)
        return x


class Chart(NamedTuple):
    """The coordinates of one block of parameters, and their map to it.

    Attributes
    ----------
    n_interest : int
        The block's parameters of interest and its first so many coordinates decide each other.
    transform : callable
        From shape (..., coordinates) to (..., parameters).
    breaks : mapping
        For each coordinate along which the map jumps, the places where it does.
    entrywise : bool
        Whether `transform` maps each entry by itself, whatever their number.
    """

    gaussian: Array
    n_interest: int
    transform: Callable[[Array], Array]
    breaks: Mapping[int, Array] = MappingProxyType({})
    entrywise: bool = False


class Block(Protocol):
    """Parameters that are independent of all others."""

    @property
    def count(self) -> int:
        """How many they are."""

    @property
    def n_gaussian(self) -> int:
        """How many of their coordinates are Gaussian."""

    def chart(self, interest: Sequence[int]) -> Chart:
        """Return their coordinates, given which of them are of interest."""


class DensityRatio(NamedTuple):
    """The density of a prior over that of its coordinates, where the two differ.

    A transport map makes a posterior only nearly standard normal. This ratio, whose mean is one,
    is the importance weight that corrects for the rest.

    Attributes
    ----------
    log : callable
        Its logarithm, from shape (..., dimension) to (...). Local to a rank.
    work, evaluations
        What it costs at each point. Only an expensive model's evaluations are counted.
    mean_square : float
        Under the coordinates.
    log_error : float
        The deviation of the error in its logarithm.
    nats : float
        What errors in its tails and its normalization can change an EIG by.
    remedy : str
        What to do if those errors are too large.
    """

    log: Callable[[Array], Array]
    work: float
    evaluations: int
    mean_square: float
    log_error: float
    nats: float
    remedy: str


class Prior(Coordinates):
    """Coordinates together with their map to the model's `n_parameters` parameters theta.

    The parameters of interest depend on the first `n_interest` coordinates alone, even when
    they are correlated with the others. So the order in which the user lists them does not
    matter, and conditioning on them is holding those coordinates fixed.

    Sampling and interpolation go by the coordinates alone. Whoever takes a mean over the prior
    must weigh the points by `ratio`, if there is one. For the posterior of a chain, `chain_error`
    bounds how far the draws leave the mean of a function open, in deviations of that function.
    """

    #: Whether it has a process of many coordinates that the signal has been found curved in.
    is_wide = False

    def __init__(
        self,
        charts: Sequence[Chart],
        n_parameters: int,
        cut: float,
        ratio: DensityRatio | None = None,
        chain_error: float = 0.0,
    ) -> None:
        self.n_parameters, self.ratio, self.chain_error = n_parameters, ratio, chain_error
        self.n_interest = sum(chart.n_interest for chart in charts)
        wanted, others = itertools.count(), itertools.count(self.n_interest)
        axes = [
            [next(wanted if k < chart.n_interest else others) for k in range(len(chart.gaussian))]
            for chart in charts
        ]
        gaussian = np.empty(next(others), bool)
        for chart, own in zip(charts, axes, strict=True):
            gaussian[own] = chart.gaussian
        super().__init__(gaussian, cut)
        self.breaks = {
            own[axis]: places
            for chart, own in zip(charts, axes, strict=True)
            for axis, places in chart.breaks.items()
        }
        # The map of a single parameter acts on each entry, so one call serves a run of them.
        self._maps: list[tuple[Callable[[Array], Array], list[int]]] = []
        for chart, own in zip(charts, axes, strict=True):
            if chart.entrywise and self._maps and self._maps[-1][0] is chart.transform:
                self._maps[-1][1].extend(own)
            else:
                self._maps.append((chart.transform, list(own)))

    def theta(self, x: Array) -> Array:
        """Return the parameters at the points `x`, in the model's order."""
        parts = [transform(x[..., axes]) for transform, axes in self._maps]
        return np.ascontiguousarray(
            np.concatenate(parts, axis=-1) if parts[1:] else parts[0], float
        )
