"""Gaussian processes with Matérn's correlation, by their values at points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from oed.arrays import Array
from oed.errors import InputError, InputTypeError
from oed.problem.multinormal import MultiNormal, pivoted_cholesky
from oed.problem.prior import Block, Chart
from oed.settings import positive

#: Beyond the first, Bessel's function overflows. The second keeps a covariance within 200 MB.
MAX_SMOOTHNESS, MAX_POINTS = 30.0, 5000

#: The spectrum is integrated with so many Gauss nodes for each radian of the longest lag.
_NODES, _RADIANS = 10, 8.0

#: An octave with a smaller share of the variance is lost in the rounding of the others.
_EMPTY = 1e-12


class Process:
    """A random function as an entry of a prior: theta has a column for its value at each point.

    Its correlation is Matérn's in ``s = sqrt(2 smoothness) distance / length``, which by default is
    ``(1 + s) exp(-s)``. The model sees nothing of it but these values, so the information about
    them is that about the whole function.

    Parameters
    ----------
    points : array of shape (count,) or (count, axes)
    mean, sd : float
        Of a Gaussian process.
    median, sigma : float
        In their place, of a process whose logarithm is Gaussian, with the deviation `sigma`.

    Examples
    --------
    >>> import math, oed
    >>> load = oed.Process([0.0, 1.0, 2.0], mean=5.0, sd=2.0, length=3.0)
    >>> problem = oed.Problem(lambda theta, at: theta[:, [at]], load, oed.GaussianNoise(sd=1.0))
    >>> abs(oed.eig(problem, 1).value - math.log(5) / 2) < 0.01
    True
    """

    def __init__(
        self,
        points: ArrayLike,
        *,
        length: float,
        mean: float | None = None,
        sd: float | None = None,
        median: float | None = None,
        sigma: float | None = None,
        smoothness: float = 1.5,
    ) -> None:
        self.points, self.length = _read_points(points), positive("length", length)
        self.smoothness = positive("smoothness", smoothness)
        if self.smoothness > MAX_SMOOTHNESS:
            raise InputError(
                f"smoothness is at most {MAX_SMOOTHNESS:g}, got {smoothness:g}; that much is "
                "already as good as infinitely smooth",
                "smoothness",
            )
        if median is not None and sigma is not None and mean is None and sd is None:
            centre, self._spread = math.log(positive("median", median)), positive("sigma", sigma)
        elif mean is not None and sd is not None and median is None and sigma is None:
            centre, self._spread = mean, positive("sd", sd)
        else:
            raise InputError("a process takes mean and sd, or else median and sigma", "prior")
        covariance = self._spread**2 * self._correlation()
        self._block = ProcessBlock(self, centre, covariance, is_log=median is not None)

    def __repr__(self) -> str:
        return f"<a process at {len(self.points)} points>"

    def _correlation(self) -> Array:
        squares = np.asarray(sum(np.square(axis[:, None] - axis) for axis in self.points.T))
        distinct, places = np.unique(np.sqrt(squares), return_inverse=True)
        nu, s = self.smoothness, math.sqrt(2 * self.smoothness) * distinct / self.length
        with np.errstate(all="ignore"):
            values = 2 * (s / 2) ** nu * special.kv(nu, s) / special.gamma(nu)
        values = np.where(np.isfinite(values) & ((values > 0) | (s > 1)), values, s < 1)
        return np.reshape(values[places], squares.shape)


class ProcessBlock(MultiNormal):
    """The values of a `process` as a block of the prior: normal, or lognormal if `is_log`."""

    def __init__(self, process: Process, centre: float, covariance: Array, is_log: bool) -> None:
        super().__init__("the process", np.full(len(covariance), centre), covariance)
        self.process, self._is_log = process, is_log

    @staticmethod
    def of(process: Process) -> ProcessBlock:
        """Return the one that all priors with this process share."""
        return process._block

    def chart(self, interest: Sequence[int]) -> Chart:
        """Return coordinates of which the leading ones alone decide the `interest`."""
        chart = super().chart(interest)
        if not self._is_log:
            return chart
        return chart._replace(transform=lambda x: np.exp(chart.transform(x)))


class Octave(NamedTuple):
    """Draws of a process's part in one band of frequencies, in the coordinates of its chart.

    `beyond` is the share of the variance from this band on that lies beyond it.
    """

    draws: Array
    beyond: float


class Truncated(Process):
    """A process without the waves whose half length is below `resolution`, on even `axes`.

    Unlike the process itself, it can be interpolated between the points. What it lacks is
    independent of it, by the spectral representation. `name` is what messages call it.
    """

    def __init__(self, name: str, axes: Sequence[Array], resolution: float, **keys: float) -> None:
        self.name, self.axes, self.resolution = name, axes, resolution
        grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        super().__init__(grid.reshape(-1, len(axes)), **keys)

    @property
    def left_out(self) -> float:
        """The deviation of what it lacks, at any one point."""
        return self._spread * math.sqrt(max(1 - self._correlation()[0, 0], 0.0))

    def octaves(self, count: int, random: np.random.Generator) -> list[Octave]:
        """Return the last two that are kept, or none if they hold nothing."""
        quarter, half, whole = (self._correlation(share) for share in (0.25, 0.5, 1.0))
        if whole[0, 0] - half[0, 0] < _EMPTY:
            return []
        factors = [pivoted_cholesky(one) for one in (half - quarter, whole - half)]
        draws = [random.normal(size=(count, one.shape[1])) @ one.T for one in factors]
        left = [max(1 - one[0, 0], 0.0) + _EMPTY / 100 for one in (quarter, half, whole)]
        return [
            Octave(self._block.coordinates(self._spread * one), left[k + 1] / left[k])
            for k, one in enumerate(draws)
        ]

    def _correlation(self, share: float = 1.0) -> Array:
        """Integrate the spectrum, which is Student's density, up to this share of the last wave."""
        nu, dim, cutoff = self.smoothness, len(self.axes), share * math.pi / self.resolution
        corner = math.sqrt(2 * nu) / self.length
        rules = [
            _spectral_rule(np.ptp(axis), min(corner, 1 / self.length), cutoff) for axis in self.axes
        ]
        squares = sum(np.square(one / corner) for one in np.ix_(*(nodes for nodes, _ in rules)))
        table = (1 + np.asarray(squares)) ** -(nu + dim / 2) * special.poch(nu, dim / 2)
        for axis, (nodes, weights) in zip(self.axes, rules, strict=True):
            waves = np.cos(np.outer(nodes, axis - axis[0])) * weights[:, None]
            table = np.tensordot(table, 2 * waves / (corner * math.sqrt(math.pi)), (0, 0))
        places = np.indices(table.shape).reshape(dim, -1)
        return np.asarray(table[tuple(abs(one[:, None] - one) for one in places)])


def _spectral_rule(span: float, corner: float, cutoff: float) -> tuple[Array, Array]:
    """Return Gauss nodes and weights up to `cutoff`, on panels that shrink towards the `corner`."""
    even = np.linspace(0, cutoff, math.ceil(cutoff * span / _RADIANS) + 1)
    edges = np.union1d(even, corner * 2.0 ** np.arange(-1, math.log2(cutoff / corner)))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _read_points(given: ArrayLike) -> Array:
    try:
        points = np.array(given, float)
    except (TypeError, ValueError):
        raise InputTypeError(
            f"points must be an array of numbers, got {given!r}", "points"
        ) from None
    if (
        points.ndim not in (1, 2)
        or not 0 < len(points) <= MAX_POINTS
        or not np.isfinite(points).all()
    ):
        raise InputError(
            f"points must be finite, with shape (count,) or (count, axes) and a count from 1 to "
            f"{MAX_POINTS:,}; got shape {points.shape}",
            "points",
        )
    return points.reshape(len(points), -1)


def truncated_process(block: Block) -> Truncated | None:
    """Return the process whose values `block` holds, if that is truncated."""
    process = block.process if isinstance(block, ProcessBlock) else None
    return process if isinstance(process, Truncated) else None


def process_columns(blocks: Sequence[Block]) -> Array:
    """Mark the columns of theta that are values of a process."""
    marks = [isinstance(block, ProcessBlock) for block in blocks]
    return np.repeat(marks, [block.count for block in blocks])
