"""The pilot: variances and bias of a double loop against N and M, and their power laws."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array, previous_power_of_two
from oed.errors import InputError, InputTypeError
from oed.nested.allocation import LevelBounds, Plan, SamplingLaws, allocate
from oed.nested.loop import DoubleLoop, Tile
from oed.run import Cost
from oed.sampling.points import root_key
from oed.settings import MAX_POINTS, whole

#: The laws are fitted to this many of the largest sizes.
FITTED_SIZES = 5

_STEEPEST_RATE = 8.0
_RESAMPLES = 200
_RESAMPLED_POINTS = 16
_TILE_POINTS = 4096

#: The work of a likelihood term whose inner signal is known.
_SHARED_TERM_WORK = 50

#: Fewer outer points give no normal mean, and one inner point gives no bound on the bias.
_LEAST_OUTER, _LEAST_INNER = 64, 2

#: The smallest runs that still give laws.
_LEAST_SIZES = (8, 16, 4), (16, 2, 16)

#: A run shows its tolerance at the first attempt with this probability, if the laws hold.
_FIRST_ATTEMPT = 0.9

#: Another run's bound on its bias may be this many times the trial's. It is foreseen for this many
#: doublings of M.
_BIAS_MARGIN, _FORESEEN_SIZES = 1.5, 48

_FEW_POINTS = (
    "the inner pilot has very few outer points: delta, c2, c3 and their uncertainty describe "
    "those points alone, and the plan can miss its tolerance"
)


class PilotSizes(NamedTuple):
    """The two runs of a pilot, as (S, N, M) for the outer and (N, R, M) for the inner one."""

    outer: tuple[int, int, int] = (32, 1024, 256)
    inner: tuple[int, int, int] = (256, 8, 2048)

    @classmethod
    def parse(cls, sizes: Any) -> PilotSizes:
        """Return the user's `sizes`, or raise."""
        try:
            (s, n_outer, m_outer), (n_inner, r, m_inner) = sizes
        except (TypeError, ValueError):
            message = f"sizes must be ((S, N, M), (N, R, M)), got {sizes!r}"
            raise InputTypeError(message, "sizes") from None
        return cls(
            (whole("the pilot's S", s, 2), _points("N", n_outer, 4), _points("M", m_outer, 1)),
            (_points("N", n_inner, 1), whole("the pilot's R", r, 2), _points("M", m_inner, 4)),
        )

    def halved(self) -> PilotSizes | None:
        """Return sizes with half the points in the larger run, unless both are the least."""
        runs = [list(self.outer), list(self.inner)]
        larger_first = sorted(zip(runs, _LEAST_SIZES, strict=True), key=lambda x: -math.prod(x[0]))
        for run, least in larger_first:
            if (room := np.divide(run, least)).max() > 1:
                run[room.argmax()] //= 2
                return PilotSizes.parse(runs)
        return None


@dataclass(frozen=True)
class Pilot:
    """The laws of `SamplingLaws` as fitted, and the measurements behind them.

    Attributes
    ----------
    uncertainty : dict
        Bootstrap standard errors of beta and delta, and of the natural logs of c1, c2 and c3.
    n_outer, outer_variance : tuple
        The variance of one replicate against N, with the inner points held fixed.
    n_inner, inner_variance, bias : tuple
        The variance that the inner loop adds to one outer point, and its bias, against M.
    plan : Plan or None
        The cheapest way to `tol` by `method`.
    bias_bound : tuple
        The bound that a run of several replicates gave on its own bias, at M = 2, 4, 8, ...
    """

    beta: float
    delta: float
    c1: float
    c2: float
    c3: float
    uncertainty: dict[str, float]
    n_outer: tuple[int, ...]
    outer_variance: tuple[float, ...]
    n_inner: tuple[int, ...]
    inner_variance: tuple[float, ...]
    bias: tuple[float, ...]
    plan: Plan | None = None
    notes: tuple[str, ...] = ()
    method: str | None = None
    tol: float | None = None
    bias_bound: tuple[float, ...] = ()

    @property
    def laws(self) -> SamplingLaws:
        """The fitted laws, and the measurements at the sizes below those of the fit."""
        fitted = self.beta, self.delta, self.c1, self.c2, self.c3
        curves = self.outer_variance, self.inner_variance, self.bias
        outer, inner, bias = (curve[:-FITTED_SIZES] for curve in curves)
        return SamplingLaws(*fitted, _LEAST_OUTER, _LEAST_INNER, outer, inner, bias)

    def to_dict(self) -> dict[str, Any]:
        """Return the record as plain data."""
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Pilot:
        """Rebuild the pilot that `to_dict` gave."""
        plan: dict[str, Any] = {"plan": record["plan"] and Plan(**record["plan"])}
        return cls(**record | plan)


def run_pilot(loop: DoubleLoop, sizes: PilotSizes, independent: tuple[bool, bool]) -> Pilot:
    """Measure and fit the laws of `loop`, which is used up. Collective.

    Parameters
    ----------
    independent : (bool, bool)
        Whether the outer and the inner points are plain Monte Carlo ones, for which beta and
        delta are known to be zero.
    """
    n, m = _trial_sizes(loop, sizes)
    bias_bound = tuple(min(float(loop.resize(n, size).bias), 1e30) for size in _doublings(m)[1:])
    n_outer, means = _outer_run(loop, *sizes.outer)
    n_inner, variances, biases = _inner_run(loop, *sizes.inner)

    def fit(replicates: Array, points: Array) -> Array:
        beta, (c1,) = _fit_law(n_outer, [means[replicates].var(axis=0, ddof=1)], independent[0])
        curves = [variances[points].mean(axis=0), abs(biases[points].mean(axis=0))]
        delta, (c2, c3) = _fit_law(n_inner, curves, independent[1])
        return np.array([beta, delta, c1, c2, c3])

    rng = np.random.default_rng(root_key(loop.run.settings.seed, "bootstrap"))
    counts = len(means), len(variances)
    beta, delta, *logs = fit(*map(np.arange, counts)).tolist()
    resampled = [fit(*(rng.integers(n, size=n) for n in counts)) for _ in range(_RESAMPLES)]
    spreads = np.std(resampled, axis=0).tolist()
    c1, c2, c3 = map(math.exp, logs)
    return Pilot(
        beta=beta,
        delta=delta,
        c1=c1,
        c2=c2,
        c3=c3,
        uncertainty=dict(zip(("beta", "delta", "c1", "c2", "c3"), spreads, strict=True)),
        n_outer=tuple(n_outer),
        outer_variance=tuple(means.var(axis=0, ddof=1).tolist()),
        n_inner=tuple(n_inner),
        inner_variance=tuple(variances.mean(axis=0).tolist()),
        bias=tuple(abs(biases.mean(axis=0)).tolist()),
        notes=(_FEW_POINTS,) if sizes.inner[0] < _RESAMPLED_POINTS else (),
        bias_bound=bias_bound,
    )


def pilot_cost(loop: DoubleLoop, sizes: PilotSizes) -> Cost:
    """Predict the effort of a pilot. In its outer run, a tile's points share their inner ones."""
    (s, n_outer, m_outer), (n_inner, r, m_inner) = sizes
    tiles = s * n_outer // _outer_tile(n_outer, m_outer)
    points = s * n_outer + tiles * m_outer + n_inner * r * (m_inner + 2)
    n, m = _trial_sizes(loop, sizes)
    points += loop.run.settings.replicates * n * (m + 1) * (m > 1)
    work, evaluations = (part / loop.run.settings.replicates for part in loop.cost(1, 0))
    terms = s * n_outer * m_outer * min(work, _SHARED_TERM_WORK)
    return Cost(int(points * work + terms), int(points * evaluations))


def plan_run(
    loop: DoubleLoop, pilot: Pilot, tol: float, levels: LevelBounds | None = None, least: int = 1
) -> Plan:
    """Return the cheapest plan for a run of `loop`, with the replicates of its settings.

    One replicate, as in the paper, has to be within `tol`. Several also have to show it: they need
    `least` outer points, their spread is itself a sample, and the bound that they give on the
    bias is a multiple of the gap b(M/2) - b(M), or what the trial run gave if that is more.
    """
    laws, replicates = pilot.laws, loop.run.settings.replicates
    constant = loop.run.interval_constant
    if replicates > 1:
        factor = max(loop.gaps_in_bias * (2 ** (1 + laws.delta) - 1), 1)
        bias = itertools.zip_longest(factor * np.array(laws.bias), _bias_bounds(pilot), fillvalue=0)
        laws = laws._replace(c3=factor * laws.c3, bias=[max(pair) for pair in bias])
        laws = laws._replace(least_outer=max(laws.least_outer, least))
        constant *= math.sqrt(special.chdtri(replicates - 1, 1 - _FIRST_ATTEMPT) / (replicates - 1))
    return allocate(laws, tol, constant, levels, replicates)


def _trial_sizes(loop: DoubleLoop, sizes: PilotSizes) -> tuple[int, int]:
    """Return N and M of a trial run with as many points as the inner pilot, if there is one.

    It has far more outer points. Under an unbounded prior, the few in the tails make the bias.
    """
    (n, count, m), replicates = sizes.inner, loop.run.settings.replicates
    n_outer = previous_power_of_two(2 * n * count // replicates)
    return n_outer, m // 2 if replicates > 1 else 1


def _bias_bounds(pilot: Pilot) -> Array:
    """Return the bound to expect of a run at M = 1, 2, 4, ...: as tried, and by a law beyond."""
    if len(tried := np.maximum.accumulate(pilot.bias_bound[::-1] or [0.0])[::-1]) < 2:
        return np.zeros(0)
    last = np.log2(np.maximum(tried[-FITTED_SIZES:], 1e-250))
    slope = -np.polyfit(np.arange(len(last)), last, 1)[0]
    rate = np.clip(slope, 1, max(1 + pilot.delta, 1))
    end = max(tried[-1], 2 ** np.mean(last - rate * np.arange(len(last))[::-1]))
    beyond = end * 2 ** (-rate * np.arange(1, _FORESEEN_SIZES))
    return _BIAS_MARGIN * np.concatenate([tried[:1], tried, beyond])


def _outer_tile(n: int, m: int) -> int:
    return min(n, _TILE_POINTS, previous_power_of_two(2**22 // m))


def _outer_run(loop: DoubleLoop, count: int, n: int, m: int) -> tuple[list[int], Array]:
    """Return the sizes N, and each replicate's mean over its first N points.

    All outer points meet the same inner points, which leaves a deterministic integrand of the
    outer point alone. With fresh ones, their noise would hide the outer rate.
    """
    loop.hold_inner = True
    length = _outer_tile(n, m)
    tiles = [
        Tile(range(replicate, replicate + 1), start, start + length)
        for replicate in range(count)
        for start in range(0, n, length)
    ]

    def running_sums(tile: Tile) -> Array:
        outer = loop.draw_outer(tile)
        values = loop.apply_outer(outer, loop.sum_inner(tile, outer, 0, m))
        return np.array([values[:size].sum() for size in _doublings(length)])

    sums = np.reshape(loop.run.map("outer pilot", running_sums, tiles), (count, n // length, -1))
    by_tiles = np.cumsum(sums[:, :, -1], axis=1)[:, np.array(_doublings(n // length)[1:], int) - 1]
    loop.hold_inner = False
    return _doublings(n), np.hstack([sums[:, 0], by_tiles]) / _doublings(n)


def _inner_run(loop: DoubleLoop, n: int, count: int, m: int) -> tuple[list[int], Array, Array]:
    """Return the sizes M, and variance and bias terms of shape (groups, sizes) for them.

    The bias is the mean of `count` estimates less the one that pools their points, which needs
    no derivative of f and agrees with the paper's f'' Var / 2 to leading order.
    """
    sizes, stream = _doublings(m), loop.stream
    length = min(n, previous_power_of_two(2**20 // m))
    tiles = [Tile(range(1), start, start + length) for start in range(0, n, length)]

    def sums_by_size(task: tuple[Tile, int]) -> Array:
        tile, loop.inner_draw = task
        outer = loop.draw_outer(tile)
        parts = (loop.sum_inner(tile, outer, size // 2, size) for size in sizes)
        return np.array(list(itertools.accumulate(parts, loop.merge)))

    def spread(task: tuple[Tile, list[Array]]) -> Array:
        tile, draws = task
        outer = loop.draw_outer(tile)
        terms = np.empty((2, len(sizes), length, count))
        for column, sums in enumerate(zip(*draws, strict=True)):
            values = np.transpose([loop.apply_outer(outer, one) for one in sums])
            pooled = loop.apply_outer(outer, functools.reduce(loop.merge, sums))
            terms[0, column] = (values - values.mean(axis=1, keepdims=True)) ** 2
            terms[1, column] = values - pooled[:, None]
        return terms * count / (count - 1)

    loop.stream = (*stream, "inner pilot")
    sums = loop.run.map("inner pilot", sums_by_size, list(itertools.product(tiles, range(count))))
    grouped = [(tile, sums[row * count : (row + 1) * count]) for row, tile in enumerate(tiles)]
    terms = np.concatenate(loop.run.map("inner pilot", spread, grouped), axis=2)
    variances, biases = terms.mean(axis=3).transpose(0, 2, 1)
    if n < _RESAMPLED_POINTS:
        # Too few outer points to resample: resample the draws, for the variance alone.
        variances = terms[0].mean(axis=1).T
        biases = variances * biases.mean(axis=0) / np.maximum(variances.mean(axis=0), 1e-300)
    return sizes, variances, biases


def _fit_law(sizes: list[int], curves: list[Array], independent: bool) -> tuple[float, Array]:
    """Fit the largest sizes with one rate, 1 + excess; return the excess and the log constants."""
    x = np.log(sizes[-FITTED_SIZES:])
    y = np.log(np.maximum(np.array(curves)[:, -FITTED_SIZES:], 1e-250))
    # A variance that is nothing but rounding has any slope at all.
    rate = 1.0 if independent else np.clip(-np.polyfit(x, y[0], 1)[0], 0, _STEEPEST_RATE)
    return rate - 1, (y + rate * x).mean(axis=1)


def _doublings(size: int) -> list[int]:
    return [2**exponent for exponent in range(size.bit_length())]


def _points(name: str, value: Any, least: int) -> int:
    count = whole(f"the pilot's {name}", value, least, MAX_POINTS)
    if count & (count - 1):
        raise InputError(f"the pilot's {name} must be a power of two, got {count}", "sizes")
    return count
