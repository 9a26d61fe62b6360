"""Whether the data show that the posterior is too confident.

If model, noise and prior are right, the residuals at a draw from the posterior are independent and
standard normal, and those at its top are if anything smaller. So is their sum over a block of
readings, divided by the root of its length. A slow error that no one reading shows adds up there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.inference.multistart import climb
from oed.inference.readings import Readings
from oed.inference.squares import Squares
from oed.inference.target import LogLikelihood
from oed.problem.noise.slow.estimation import estimate_sizes
from oed.sampling.points import root_key

#: The most that a sound problem is refused: for its residuals, and for its prior.
_FALSE_ALARMS, _FALSE_CONFLICTS = 0.01, 0.005

#: Noise that is understated by this factor is let pass, however many readings could prove it.
_ALLOWANCE = 1.1

#: Residuals get a note if they are surely below this share of what the noise says.
_SMALL, _SURELY = 0.9, 1e-3

#: An error is slow if sums over blocks show it this many times larger than single readings do.
_SLOW = 1.5

#: A slow noise is proposed from no fewer readings of a sensor than this.
_FEWEST_FOR_DRIFT = 8

#: The top is on an edge if the likelihood is zero this much beyond it, as seen from a draw.
_BEYOND = 0.05

_UNCHECKED = "the residuals have not been checked against the noise; give the CustomNoise a draw"


@dataclass(frozen=True)
class Fit:
    """The check of a posterior against its own data.

    Attributes
    ----------
    faults : tuple of str
        Where the posterior is shown to be too confident, each with a remedy. Empty if it fits.
    notes : tuple of str
        Where the noise errs on the safe side, or could not be checked.
    mean_square : float
        Of all the residuals. It is near 1 where the noise is as stated.
    theta : array of shape (d_theta,)
        The top of the posterior.
    outputs, residuals : tuple of arrays
        For each measurement: the model's outputs there, shape (d_y,), and the whitened residuals in
        the shape of the data.
    """

    faults: tuple[str, ...]
    notes: tuple[str, ...]
    mean_square: float
    theta: Array
    outputs: tuple[Array, ...]
    residuals: tuple[Array, ...]


class _Test(NamedTuple):
    """Sums over blocks of `length` readings: how many there are, and their mean square.

    Where the residuals depend on each other, `blocks` are the degrees of freedom of that.
    """

    length: int
    blocks: float
    mean_square: float

    @property
    def chance(self) -> float:
        """The p-value, under noise that is wider by the allowance."""
        return float(special.chdtrc(self.blocks, self.blocks * self.mean_square / _ALLOWANCE**2))


class _Sensor(NamedTuple):
    """One sensor's tests, and what a slow noise would be fitted to.

    Attributes
    ----------
    errors, times
        The readings of each repeat less the model's, and when they were taken, if that is known.
    size
        About how far its noise lets them scatter. Sensors of one size get one proposal.
    """

    name: str
    readings: Readings
    tests: list[_Test]
    errors: Array = np.empty((0, 0))
    times: Array | None = None
    size: str = ""


def check_fit(target: LogLikelihood, z: Array, names: Sequence[str]) -> Fit:
    """Return the check at the top of the posterior. `z` are draws, the best first. Collective."""
    summit = climb(target, Squares(target, z), z[:1])
    top = summit.point[0]
    # Under bounded noise the top puts some reading on its very bound, so a draw is judged instead.
    is_on_edge = np.isneginf(target.solve(top + _BEYOND * (top - z[1:2]))).any()
    theta = target.scores.theta(z[1:2] if is_on_edge else top[None])
    random = np.random.default_rng(root_key(target.run.settings.seed, "fit"))
    outputs, tables, series, wholes, notes = [], [], list[_Sensor](), [], []
    for readings in target.readings:
        (predicted,) = target.run.map("checking the fit", readings.call, [theta])
        data = readings.measurement.data
        with np.errstate(all="ignore"):
            scores = readings.density.scores(predicted, theta, random)
        stack = np.full((max(len(scores), 1), *data.shape), np.nan)
        stack[: len(scores), ~np.isnan(data)] = scores
        outputs.append(predicted[0])
        tables.append(stack[0].copy())
        series += _sensors(readings, stack, predicted[0], theta[0])
        if len(scores):
            wholes.append(_test(1, scores**2))
        else:
            notes = [_UNCHECKED]
        for rest in (one for one in readings.measurement.rests if one.readings):
            wholes.append(_Test(1, rest.readings, rest.squares / rest.readings))
            series.append(_Sensor(rest.name, readings, wholes[-1:]))

    blocks = sum(test.blocks for test in wholes)
    squares = sum(test.blocks * test.mean_square for test in wholes)
    whole = _Test(1, blocks, squares / blocks if wholes else math.nan)
    least = _FALSE_ALARMS / (1 + sum(len(one.tests) for one in series))
    faulty = [one for one in series if any(test.chance < least for test in one.tests)]
    if not faulty and whole.chance < least:
        faulty.append(_Sensor("all sensors", target.readings[0], [whole]))
    propose = cache(lambda size: _propose([one for one in faulty if one.size == size], least))
    faults = [_explain(one, least, propose) for one in faulty]
    pull = _pull(top, summit.gradient[0], summit.precision[0], target.readings)
    faults += _conflicts(target, top, np.hypot(top, pull), names)
    notes += [] if faults else _note_small_residuals(whole, target.dimension)
    return Fit(
        tuple(faults), tuple(notes), whole.mean_square, theta[0], tuple(outputs), tuple(tables)
    )


def _sensors(readings: Readings, table: Array, outputs: Array, theta: Array) -> Iterator[_Sensor]:
    """Yield each sensor, given a `table` of residuals. Without names, the noise parts them."""
    measurement, count = readings.measurement, table.shape[2]
    times = readings.noise.reading_times(count) if measurement.times is None else measurement.times
    errors = measurement.data - outputs
    sizes = readings.noise.deviations(outputs, theta) if readings.noise.is_gaussian else None
    starts = np.array([run.start for run in measurement.runs()])
    if not measurement.sensors:
        starts = readings.noise.sensor_starts(count)
    ends = [*starts[1:], count]
    for index, (start, end) in enumerate(zip(starts, ends, strict=True)):
        name = f"outputs {start} to {end - 1}" if end > start + 1 else f"output {start}"
        name = measurement.sensors[index] if measurement.sensors else name
        if not np.isnan(table[..., start:end]).all():
            label = f"{name} in {measurement.label}" if measurement.label else name
            own, tests = slice(start, end), list(_tests(table[..., start:end]))
            if times is not None and np.isnan(times[start]):
                yield _Sensor(label, readings, tests)
                continue
            clock = None if times is None else times[own]
            size = label if sizes is None else f"{np.median(sizes[own]):.2g}"
            yield _Sensor(label, readings, tests, errors[:, own], clock, size)


def _tests(tables: Array) -> Iterator[_Test]:
    """Yield the test of single readings, and then of ever longer blocks, across all repeats."""
    is_read = ~np.isnan(tables[0])
    counts = is_read.sum(axis=0)
    sums, counts = np.nansum(tables, axis=1)[:, counts > 0], counts[counts > 0]
    if counts.max() > 1:
        yield _test(1, tables[:, is_read] ** 2)
    while True:
        yield _test(round(counts.mean()), sums**2 / counts)
        if len(counts) == 1:
            return
        pairs = np.arange(0, len(counts), 2)
        sums, counts = np.add.reduceat(sums, pairs, axis=1), np.add.reduceat(counts, pairs)


def _test(length: int, squares: Array) -> _Test:
    """Return the test of the first row. Any others are simulated, and show what to expect of it."""
    found, simulated = float(squares[0].mean()), squares[1:].mean(axis=1)
    if not len(simulated):
        return _Test(length, squares.shape[1], found)
    # The scaled chi-square with the same mean and variance (Satterthwaite, 1946).
    return _Test(length, 2 * simulated.mean() ** 2 / simulated.var(), found / simulated.mean())


def _propose(sensors: list[_Sensor], least: float) -> tuple[str, bool]:
    """Return the keys of the best slow noise for all these `sensors`, and whether it would fail."""
    times, errors = [], []
    for one in sensors:
        for row in one.errors:
            read = np.flatnonzero(~np.isnan(row))
            clock = read if one.times is None else one.times[read]
            starts = np.flatnonzero(np.diff(clock) < 0) + 1  # Of sensors that have no names.
            if len(read):
                times += np.split(clock, starts)
                errors += np.split(row[read], starts)
    if max(map(len, times), default=0) < _FEWEST_FOR_DRIFT:
        return "a correlation_time", False
    sizes, residuals = estimate_sizes(times, errors)
    white, slow, memory = (f"{float(f'{size:.2g}'):g}" for size in sizes)
    unit = ", with times that count the readings" * (sensors[0].times is None)
    is_left = any(test.chance < least for own in residuals for test in _tests(own[None, None]))
    keys = f"sd = {white} and slow = {{ sd = {slow}, correlation_time = {memory} }}"
    return f"{keys} (in Python: SlowNoise{unit})", is_left


def _explain(sensor: _Sensor, least: float, propose: Callable[[str], tuple[str, bool]]) -> str:
    """Return a sensor's fault with its remedy. Tests with a chance below `least` have failed."""
    name, readings, tests = sensor[:3]
    failed = [test for test in tests if test.chance < least]
    single, worst = tests[0], max(failed, key=lambda test: test.mean_square)
    size, slow_size = math.sqrt(single.mean_square), math.sqrt(worst.mean_square)
    if single in failed and slow_size < _SLOW * size:
        remedy = readings.noise.widening_remedy
        return (
            f"the residuals of {name} are {size:.3g} times as large as the noise allows; {remedy}, "
            "or correct the model, or leave out readings that are faulty"
        )
    keys, is_left = propose(sensor.size)
    noise, own = readings.noise.drift_remedy.format(keys), "give the sensor an uncertain"
    own += " offset" if worst is tests[-1] else " gain or time_constant"
    if is_left:
        remedy = f"even the best slow noise, {keys}, explains only a part of it, so {own}"
    else:
        remedy = f"{own}, or {noise}" if worst is tests[-1] else f"{noise}, or {own}"
    return (
        f"the residuals of {name} hold a slow error: their means over {worst.length:,} readings "
        f"are {slow_size:.3g} times as large as the noise allows, and single ones {size:.2g} "
        f"times; {remedy}, or correct the model"
    )


def _pull(top: Array, gradient: Array, precision: Array, readings: list[Readings]) -> Array:
    """Return how many of their own deviations further the data would take each coordinate.

    At the end of a bounded prior this is large, though the top's own normal score is not.
    """
    if not all(one.noise.is_gaussian for one in readings):
        return np.zeros_like(top)  # Their residuals give the information only roughly.
    information = np.diag(precision) - 1
    slope = np.minimum(abs(gradient + top), abs(top))
    return slope / np.sqrt(information.clip(1e-8))


def _conflicts(
    target: LogLikelihood, top: Array, tension: Array, names: Sequence[str]
) -> list[str]:
    """Name the parameters that the data take further than their prior can account for."""
    limit = -special.ndtri(_FALSE_CONFLICTS / (4 * len(top)))
    axes = np.flatnonzero(tension > limit)
    if not len(axes) and special.chdtrc(len(top), top @ top) < _FALSE_CONFLICTS / 2:
        return ["the data conflict with the prior as a whole; widen it, or correct the model"]
    faults: dict[int, str] = {}
    theta = target.scores.theta
    for axis in axes:
        # A coordinate may move several parameters. The one that it moves most is named.
        steps = theta(np.vstack([np.eye(len(top)), -np.eye(len(top))]))
        moves = abs(steps[: len(top)] - steps[len(top) :])
        index = int(np.argmax(moves[axis] / (np.linalg.norm(moves, axis=0) + 1e-300)))
        faults[index] = (
            f"the data conflict with the prior of {names[index]}: they lie {tension[axis]:.3g} "
            f"deviations from what it predicts, and take it to {theta(top[None])[0, index]:.6g}; "
            "widen that prior, or check the units and the model"
        )
    return list(faults.values())


def _note_small_residuals(whole: _Test, fitted: int) -> list[str]:
    free, total = whole.blocks - fitted, whole.blocks * whole.mean_square
    if free < 1 or special.chdtr(free, total / _SMALL**2) > _SURELY:
        return []
    return [
        f"the residuals are only {math.sqrt(total / free):.2g} times as large as the noise allows; "
        "it errs on the safe side, and the posterior may be wider than it need be"
    ]
