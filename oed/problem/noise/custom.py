"""Noise that the user states by its log density, and by a function that draws from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from oed.arrays import Array, even_indices
from oed.errors import InputError, InputTypeError, ModelError
from oed.problem.likelihood import MAX_NOISE_DIMENSION, Likelihood, spread_numbers
from oed.problem.noise.arguments import call_user
from oed.problem.noise.generic import IMPOSSIBLE, STEP, spreads
from oed.problem.noise.interface import Density, Encoding, NoiseModel, StatedNoise, Typical

#: One call of a user's function gets about this many readings at most.
_ENTRIES = 2**18

#: A longer record is probed at this many outputs, whose neighbours are taken to be alike.
_PROBED = 24

#: Draws that give the Fisher information, the same for a Newton step, and a reading's rank.
_FOR_METRIC, _FOR_CURVATURE, _FOR_RANKS = 32, 4, 1000

#: Draws that test `draw`: at most, and at least however long the record is.
_MOST_TESTED, _FEWEST_TESTED = 2**17, 2**10


@dataclass(frozen=True)
class CustomNoise(StatedNoise):
    """Any noise with a density, whose readings may depend on each other.

    Parameters
    ----------
    log_density : callable
        ``log_density(data, outputs, theta)`` gets shapes (n, d_y), (n, d_y) and (n, d_theta), and
        returns shape (n,): for each row the log of its density or mass, or -inf if it is
        impossible. In measured data, NaN is a missing reading.
    draw : callable, optional
        ``draw(u, outputs, theta)`` returns data, given uniform numbers shaped like `outputs`. The
        EIG needs it, and so does the check of a posterior's residuals.
    """

    log_density: Callable[[Array, Array, Array], ArrayLike]
    draw: Callable[[Array, Array, Array], ArrayLike] | None = None

    def __post_init__(self) -> None:
        for key, function in (("log_density", self.log_density), ("draw", self.draw)):
            if not (callable(function) or (key == "draw" and function is None)):
                raise InputTypeError(
                    f"{key} must be a function of three arrays, got {function!r}", key
                )
        object.__setattr__(self, "_model", _CustomModel(self))


class _CustomModel(NoiseModel):
    """Calls the user's two functions. A signal is a row of outputs followed by its theta."""

    drift_remedy = "let the noise's log_density correlate the readings"

    def __init__(self, stated: CustomNoise) -> None:
        self.log_density, self.draw = stated.log_density, stated.draw
        self._tested: set[tuple[int, bytes]] = set()

    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        """Return the outputs beside theta, once `draw` has been tested against the density."""
        outputs, theta = typical()
        encoding = _CustomLikelihood(self, repeats, outputs, theta)
        if self.draw and (key := (outputs.shape[1], theta.tobytes())) not in self._tested:
            signals = encoding(outputs, theta)
            _test_draw(self, signals[np.isfinite(signals[:, 0])], outputs.shape[1])
            self._tested.add(key)  # The designs of a search share one test.
        return encoding

    def density(self, data: Array, typical: Typical) -> Density:
        return _CustomDensity(self, data, *typical())

    def simulate(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        return self.records(outputs, theta, random, 1)[0]

    def deviations(self, outputs: Array, theta: Array) -> Array:
        """Return half the central 68% of simulated readings."""
        records = self.records(outputs, theta, np.random.default_rng(0), _FOR_RANKS)
        return np.ptp(np.quantile(records, special.ndtr([-1, 1]), axis=0), axis=0) / 2

    def logs(self, data: Array, signals: Array) -> Array:
        """Return the user's log density for data and signals whose leading axes broadcast."""
        shape, count = np.broadcast_shapes(data.shape[:-1], signals.shape[:-1]), data.shape[-1]
        parts = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (data, signals)]
        contract = (
            "the noise's log_density(data, outputs, theta) must return one number for each row"
        )
        logs, step = np.empty(shape), max(_ENTRIES // (math.prod(shape[1:]) * count), 1)
        for start in range(0, shape[0], step):
            y, rows = (part[start : start + step].reshape(-1, part.shape[-1]) for part in parts)
            found = call_user(self.log_density, contract, y, rows[:, :count], rows[:, count:])
            logs[start : start + step] = _shaped(found, (len(y),), contract).reshape(-1, *shape[1:])
        return logs

    def draws(self, u: Array, signals: Array) -> Array:
        """Return a row of data for each row of uniform numbers and its signal."""
        if self.draw is None:
            raise InputError(
                "the EIG simulates experiments, so this CustomNoise needs draw(u, outputs, theta); "
                "only infer can do without it",
                "draw",
            )
        contract = "the noise's draw(u, outputs, theta) must return data shaped like the outputs"
        found = call_user(self.draw, contract, u, *np.split(signals, [u.shape[1]], axis=1))
        return _shaped(found, u.shape, contract)

    def records(
        self, outputs: Array, theta: Array, random: np.random.Generator, count: int
    ) -> Array:
        """Return so many records for one row of `outputs` and its theta."""
        u = random.uniform(2**-53, 1, (count, len(outputs)))
        return self.draws(u, np.tile(np.append(outputs, theta), (count, 1)))


def _shaped(found: ArrayLike, shape: tuple[int, ...], contract: str) -> Array:
    values = np.asarray(found)
    if values.shape != shape or values.dtype.kind not in "biuf":
        raise ModelError(
            f"{contract}: expected real numbers of shape {shape}, got "
            f"{values.dtype} of shape {values.shape}"
        )
    return values.astype(float, copy=False)


def _require_finite(logs: Array, data: Array, signals: Array, is_own: bool) -> Array:
    """Return `logs`, unless one is NaN or infinite. Only data drawn elsewhere may be impossible."""
    for index in map(tuple, np.argwhere(~(np.isfinite(logs) if is_own else logs < np.inf))[:1]):
        y, signal = (np.broadcast_to(a, (*logs.shape, a.shape[-1]))[index] for a in (data, signals))
        outputs, theta = np.split(signal, [len(y)])
        raise ModelError(_not_finite(logs[index], y, outputs, f"theta = {theta.tolist()}"))
    return logs


def _not_finite(log: float, data: Array, outputs: Array, place: str) -> str:
    y, g = (np.array2string(part, threshold=8) for part in (data, outputs))
    remedy = "it must be finite, or -inf for impossible data"
    if log == -np.inf or not np.isfinite(data).all():
        remedy = "draw gave these data, so draw and log_density disagree"
    return f"the noise's log_density is {log} for data {y} and outputs {g} at {place}; {remedy}"


class _CustomLikelihood(Likelihood):
    """The encoding and its likelihood. The signal is the outputs, then theta.

    The data are the readings of each repeat, and last their log density where they were drawn.
    Relative to that, impossible data have the same low density whatever the user's units are.
    """

    is_regular = False

    def __init__(self, noise: _CustomModel, repeats: int, outputs: Array, theta: Array) -> None:
        self.likelihood = self
        self._noise, self.repeats, self._count = noise, repeats, outputs.shape[1]
        self._spreads = spreads(outputs, theta)
        width = len(self._spreads)
        self._probed = np.append(even_indices(self._count, _PROBED), np.arange(self._count, width))
        self._axes = self._directions = 1.0 * (self._probed[:, None] == np.arange(width))
        if self._count > _PROBED:
            # The gradient matters only along the directions that signals take.
            offsets = np.hstack([outputs, theta]) - np.append(outputs[0], theta[0])
            self._directions = np.linalg.svd(offsets / self._spreads, full_matrices=False)[2]

    def __call__(self, outputs: Array, theta: Array) -> Array:
        signals = np.hstack([outputs, theta])
        if self._noise.draw:
            signals[~np.isfinite(self._at_median(signals)[1])] = math.nan
        return signals

    def diagnose(self, outputs: Array, theta: Array, place: str) -> str:
        (data,), (log,) = self._at_median(np.append(outputs, theta)[None])
        return _not_finite(log, data, outputs, place)

    def noise_dimension(self, width: int) -> int:
        return min(self.data_width(width) - 1, MAX_NOISE_DIMENSION)

    def data_width(self, width: int) -> int:
        return int(self._count * self.repeats + 1)

    def term_work(self, width: int) -> float:
        return 20.0 * width * float(self.repeats)

    def simulate(self, signal: Array, u: Array) -> Array:
        u = spread_numbers(u, self._count * self.repeats).reshape(-1, self._count)
        signals = np.repeat(signal, self.repeats, axis=0)
        readings = self._noise.draws(u, signals)
        own = _require_finite(self._noise.logs(readings, signals), readings, signals, is_own=True)
        totals = own.reshape(len(signal), -1).sum(axis=1)
        return np.column_stack([readings.reshape(len(signal), -1), totals])

    def log_density(self, data: Array, signals: Array) -> Array:
        pairs = self._readings(data)[:, :, None], signals[:, None]
        logs = _require_finite(self._noise.logs(*pairs), *pairs, is_own=False).sum(axis=1)
        return np.where(logs > -np.inf, logs - data[:, -1:], IMPOSSIBLE)

    def score(self, data: Array, signal: Array) -> Array:
        slopes = self._slopes(self._readings(data), signal, self._directions).sum(axis=1)
        return slopes @ self._directions / self._spreads

    def metric(self, signal: Array) -> Array:
        return self._fisher(signal, _FOR_METRIC if self._count <= _PROBED else _FOR_CURVATURE)

    def curvature(self, data: Array, signal: Array) -> Array:
        return self._fisher(signal, _FOR_CURVATURE)

    def _fisher(self, signal: Array, draws: int) -> Array:
        """Return the mean square of the score over some stratified draws."""
        shape, width = (len(signal), draws, self._count), signal.shape[1]
        strata = np.random.default_rng(0).random(shape[1:]).argsort(axis=0)
        u, rows = np.tile((strata + 0.5) / draws, (len(signal), 1)), signal.repeat(draws, axis=0)
        readings = self._noise.draws(u, rows).reshape(shape)
        squares = np.mean(self._slopes(readings, signal, self._axes) ** 2, axis=1)
        squares = squares[:, np.searchsorted(self._probed, np.arange(width))]
        if not (own := squares[:, : self._count]).all():
            # A flat density has no score. Its readings still move, and that is measured instead.
            step = STEP * self._spreads * (np.arange(width) < self._count)
            moves = abs(self._noise.draws(u, rows + step).reshape(shape) - readings) / STEP
            shift = np.median(moves, axis=1) / readings.std(axis=1).clip(1e-100)
            np.copyto(own, shift**2, where=own == 0)
        return self.repeats * squares / self._spreads**2

    def _readings(self, data: Array) -> Array:
        return data[:, :-1].reshape(len(data), self.repeats, self._count)

    def _at_median(self, signals: Array) -> tuple[Array, Array]:
        data = self._noise.draws(np.full((len(signals), self._count), 0.5), signals)
        return data, self._noise.logs(data, signals)

    def _slopes(self, readings: Array, signal: Array, directions: Array) -> Array:
        """Return each record's slopes, per spread. A step across the support's end is no slope."""
        steps = STEP * self._spreads * np.vstack([0 * signal[:1], directions])
        logs = self._noise.logs(readings[:, :, None], (signal[:, None] + steps)[:, None])
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((logs[..., 1:] - logs[..., :1]) / STEP, posinf=0, neginf=0)


def _test_draw(noise: _CustomModel, signals: Array, count: int) -> None:
    """Refuse a `draw` whose data do not follow the density, at pairs of nearby `signals`."""
    if len(signals) < 2:
        return
    random = np.random.default_rng(0)
    size = min(max(4 * _ENTRIES // count, _FEWEST_TESTED), _MOST_TESTED)
    first, others = signals[random.integers(len(signals), size=(2, size))]
    u = random.uniform(2**-53, 1, (size, count))
    data = noise.draws(u, first)
    own = _require_finite(noise.logs(data, first), data, first, is_own=True)
    is_output = np.arange(signals.shape[1]) < count
    for step in ((others - first) * is_output, (others - first) * ~is_output):
        # The test sees most where the data tell the two apart by about a nat.
        for _ in range(60):
            drop = own[:256] - noise.logs(data[:256], first[:256] + step[:256])
            if np.mean(abs(drop) < 2) > 0.6:
                break
            step /= 2
        second = first + step
        beside = noise.draws(u, second)
        under_first = np.array([own, noise.logs(beside, first)])
        under_second = np.array([noise.logs(y, second) for y in (data, beside)])
        with np.errstate(invalid="ignore"):
            odds = under_first - under_second
        is_sound = ~np.isnan(odds).any(axis=0)
        if is_sound.any() and not _is_calibrated(odds[:, is_sound], np.sign(step.sum(1))[is_sound]):
            raise ModelError(
                f"the noise's draw and log_density disagree: {size:,} drawn records do not follow "
                "the density; check that both have the same centre and scale, that draw turns "
                "uniform numbers into data, and that log_density keeps every term that depends on "
                "the outputs or on theta"
            )


def _is_calibrated(odds: Array, direction: Array) -> bool:
    """Test the log odds on the first of two signals, for data from each: shape (2, pairs).

    Whether data came from the first, less the chance that the odds give, has mean zero times any
    function of the data and the pair. That is the identity of bridge sampling (Meng and Wong,
    1996). It holds for masses too, and needs no normalizing constant.
    """
    surprise = np.array([[1], [0]]) - special.expit(odds)
    leaning = np.tanh(odds / (np.median(np.minimum(abs(odds), 2)) + 1e-9))
    terms = np.array([np.sum(surprise * leaning**power, axis=0) for power in range(3)])
    terms, count = np.vstack([terms, terms * direction]), len(direction)
    # Six standard errors, and room for jumps of discrete data that are too rare to be seen.
    return bool(np.all(abs(terms.mean(1)) < 6 * terms.std(1) / math.sqrt(count) + 20 / count))


class _CustomDensity(Density):
    """Its residuals are distances from a centre, in widths over which the density falls."""

    def __init__(self, noise: _CustomModel, data: Array, outputs: Array, theta: Array) -> None:
        self._noise, self._data = noise, data[~np.isnan(data).all(axis=1)]
        self._is_read, count = ~np.isnan(self._data), data.shape[1]
        signals = np.hstack([outputs, theta])
        logs = self._total(signals[:, None])
        if np.isnan(logs).all() and not self._is_read.all():
            raise InputError(
                "the data have missing readings, for which the noise's log_density returns NaN; "
                "let it leave them out, as np.nansum does",
                "data",
            )
        best = signals[np.argmax(np.nan_to_num(logs, nan=-np.inf))]
        # If the outputs are where the readings are centred, the density is highest at the data.
        tops = np.tile(best, (len(self._data), 1))
        tops[:, :count] = np.where(self._is_read, self._data, best[:count])
        self._is_centred = bool(self._total(tops[None])[0] > self._total(best[None, None])[0])
        tops = tops if self._is_centred else np.tile(best, (len(tops), 1))
        self._centre = tops[:, :count]
        self._widths = self._find_widths(tops, spreads(outputs, theta))

    def log_density(self, outputs: Array, theta: Array) -> Array:
        return self._total(np.hstack([outputs, theta])[:, None])

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        logs = self.log_density(outputs, theta)
        residuals = ((self._centre - outputs[:, None]) / self._widths)[:, self._is_read]
        if self._is_centred:  # Their squares then add up to the deviance, for any scale in theta.
            centres = np.broadcast_to(self._centre, (len(theta), *self._centre.shape))
            tops = np.dstack([centres, theta[:, None].repeat(len(self._centre), axis=1)])
            ratio = 2 * (self._total(tops) - logs) / np.square(residuals).sum(axis=1)
            residuals *= np.sqrt(np.nan_to_num(ratio, nan=1).clip(1e-6, 1e6))[:, None]
        return logs, residuals

    def scores(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        """Return the normal scores of the readings' ranks among simulated ones, ties at random."""
        if self._noise.draw is None:
            return np.empty((0, self._is_read.sum()))
        size = min(max(16 * _ENTRIES // self._data.size, 100), _FOR_RANKS)
        records = self._noise.records(outputs[0], theta[0], random, size * len(self._data))
        tables = np.vstack([self._data, records]).reshape(-1, *self._data.shape)
        tables[:, ~self._is_read] = np.nan
        readings = tables[:, self._is_read]
        ranks = np.lexsort([random.random(readings.shape), readings], axis=0).argsort(axis=0)
        scores = special.ndtri((ranks + 0.5) / (size + 1))
        # A rank cannot show how gross an outlier is. The deviance beyond all simulated ones does.
        logs = self._noise.logs(tables, np.append(outputs, theta)).sum(axis=1)
        is_worst = abs(scores[0]) > abs(scores[0]).max() - 1e-9
        excess = 2 * np.fmax(logs[1:].min() - logs[0], 0) / is_worst.sum()
        scores[0, is_worst] *= np.sqrt(1 + excess / scores[0, is_worst] ** 2) if excess else 1
        return scores

    def _total(self, signals: Array) -> Array:
        """Return the log density of all repeats, for signals of shape (n, 1 or repeats, width)."""
        with np.errstate(invalid="ignore"):
            return self._noise.logs(self._data, signals).sum(axis=1)

    def _find_widths(self, tops: Array, spread: Array) -> Array:
        """Bisect for the step in each output that gives a second difference of one."""
        count = self._data.shape[1]
        probed, top = even_indices(count, _PROBED), self._total(tops[None])
        axes = (probed[:, None] == np.arange(len(spread))) * spread
        exponents = np.full(len(probed), -8.0)
        for change in 16 / 2 ** np.arange(8):
            steps = (2 ** exponents[:, None] * axes)[:, None]
            with np.errstate(invalid="ignore"):
                fall = 2 * top - self._total(tops + steps) - self._total(tops - steps)
            exponents += np.where(fall < len(tops), change, -change)
        nearest = np.searchsorted(probed, np.arange(count))
        return 2 ** exponents[nearest] * spread[:count]
