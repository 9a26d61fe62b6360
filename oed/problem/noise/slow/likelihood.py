"""The likelihood of a signal under slow noise whose sizes depend on theta."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from oed.arrays import Array, compiled
from oed.problem.likelihood import Likelihood, spread_numbers
from oed.problem.noise.slow.kalman import Series, innovate, write_gains
from oed.sampling.normal import normal_scores

#: Stands for a size of zero, so that it can be divided by.
_TINY = 1e-100

#: The work of a likelihood; of a reading, for its gains and in each repeat; and of a new gap.
_TERM_WORK, _GAIN_WORK, _READING_WORK, _GAP_WORK = 100, 2, 1, 8


class SlowLikelihood(Likelihood):
    """An encoding and its likelihood. The signal is the outputs, then the sizes of each sensor.

    The data are the readings of each repeat, in a row. A size enters as it is or by its logarithm,
    whichever is less skewed at the `typical` theta. Under a uniform or a lognormal prior it is then
    linear in the coordinates, and costs a surrogate one term.
    """

    def __init__(
        self, series: Series, sizes: Callable[[Array], Array], repeats: int, typical: Array
    ) -> None:
        self.likelihood, self.repeats = self, repeats
        self._series, self._sizes, self._count = series, sizes, len(series.gaps)
        self._new_gaps = np.count_nonzero(series.gaps[1:] != series.gaps[:-1]) / series.sensors
        with np.errstate(all="ignore"):
            self._is_log = _skewness(np.log(sizes(typical))) < _skewness(sizes(typical))

    def __call__(self, outputs: Array, theta: Array) -> Array:
        sizes = self._sizes(theta)
        sizes = np.where(self._is_log, np.log(sizes.clip(_TINY)), sizes)
        return np.hstack([outputs, sizes.reshape(len(theta), -1)])

    def diagnose(self, outputs: Array, theta: Array, place: str) -> str:
        """Name the first size that is impossible."""
        sensor, which = np.argwhere(np.isnan(self._sizes(theta[None])[0]))[0]
        name = ("sd", "slow_sd", "correlation_time")[which]
        return (
            f"the noise's {name} is not positive for sensor {sensor} at {place}; narrow the prior"
        )

    def data_width(self, width: int) -> int:
        return self._count * self.repeats

    def term_work(self, width: int) -> float:
        readings = self._count * (_GAIN_WORK + _READING_WORK * self.repeats)
        return _TERM_WORK + readings + _GAP_WORK * self._new_gaps

    def simulate(self, signal: Array, u: Array) -> Array:
        scores = normal_scores(spread_numbers(u, self._count * self.repeats))
        errors = self._series.colour(
            np.vstack(np.hsplit(scores, self.repeats)), self._decode(signal)
        )
        return np.hstack([signal[:, : self._count] + x for x in np.split(errors, self.repeats)])

    def log_density(self, data: Array, signals: Array) -> Array:
        density, gains = np.empty((len(data), signals.shape[1])), np.empty((self._count, 3))
        data, signals = np.ascontiguousarray(data), np.ascontiguousarray(signals)
        _write_log_density(*self._series, data, signals, self._decode(signals), gains, density)
        return density

    def score(self, data: Array, signal: Array) -> Array:
        errors = np.vstack([x - signal[:, : self._count] for x in np.hsplit(data, self.repeats)])
        scores = np.hstack([errors, self._differentiate(signal, errors)[0]])
        return np.sum(np.split(scores, self.repeats), axis=0)

    def metric(self, signal: Array) -> Array:
        """Return a diagonal bound: the white noise's precision, and the sizes' by Gershgorin."""
        white = self._decode(signal)[:, self._series.sensor, 0] * self._series.sd
        information = self._information(signal)
        roots = np.sqrt(np.einsum("nsii->nsi", information)) + _TINY
        sizes = roots * (abs(information) / roots[:, :, None]).sum(axis=3)
        return self.repeats * np.hstack([white**-2, sizes.reshape(len(signal), -1)])

    def information(self, signal: Array) -> Array:
        """Return ones, since `pull_back` has no use for a diagonal."""
        return np.ones_like(signal)

    def curvature(self, data: Array, signal: Array) -> Array:
        """Return ones likewise."""
        return np.ones_like(signal)

    def pull_back(self, signal: Array, metric: Array, changes: Array, others: Array) -> Array:
        """Go by the Fisher information itself, which is far from diagonal."""
        sizes, count = self._decode(signal), self._count

        def parts(rows: Array) -> tuple[Array, Array]:
            flat = rows[..., :count].swapaxes(0, 1).reshape(-1, count)
            means = self._series.whiten(flat, sizes)[0].reshape(-1, len(rows), count)
            return means.swapaxes(0, 1), rows[..., count:].reshape(*rows.shape[:2], -1, 3)

        means, own = parts(changes)
        other_means, other = (means, own) if others is changes else parts(others)
        weighted = np.einsum("nasi,nsij->nasj", own, self._information(signal))
        products = means @ other_means.swapaxes(1, 2) + np.einsum("nasj,nbsj->nab", weighted, other)
        return self.repeats * products

    def _decode(self, signal: Array) -> Array:
        """Return the sizes. A surrogate may take one below zero, where its sign means nothing."""
        own = signal[..., self._count :].reshape(*signal.shape[:-1], -1, 3)
        return np.where(self._is_log, np.exp(own.clip(-230, 230)), abs(own) + _TINY)

    def _information(self, signal: Array) -> Array:
        return self._differentiate(signal, np.zeros((len(signal), self._count)))[1]

    def _differentiate(self, signal: Array, errors: Array) -> tuple[Array, Array]:
        """Return the score and the information of the sizes; make `errors` the outputs' score."""
        sizes = np.resize(self._decode(signal), (len(errors), *self._is_log.shape))
        scores, information = np.zeros(sizes.shape), np.zeros((*sizes.shape, 3))
        work = np.empty((self._count, 3)), np.zeros((8, 3))
        _write_derivatives(*self._series, sizes, errors, scores, information, *work)
        own = np.resize(signal[:, self._count :], sizes.shape)
        slopes = np.where(self._is_log, 1.0, np.copysign(1 / sizes, own))
        information *= slopes[..., None] * slopes[..., None, :]
        return (scores * slopes).reshape(len(errors), -1), information


def _skewness(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    return abs((centred**3).mean(axis=0)) / centred.std(axis=0) ** 3


@compiled
def _write_log_density(
    gaps: Array,
    sensor: Array,
    sd: Array,
    data: Array,
    signals: Array,
    sizes: Array,
    gains: Array,
    density: Array,
) -> None:
    count = len(gaps)
    for row in range(len(signals)):
        for m in range(signals.shape[1]):
            log_determinant = write_gains(gaps, sensor, sd, sizes[row, m], gains)
            outputs = signals[row, m]
            for n in range(row, len(data), len(signals)):
                total = state = 0.0
                for start in range(0, data.shape[1], count):
                    readings = data[n, start : start + count]
                    for k in range(count):
                        score, state = innovate(gains, k, state, readings[k] - outputs[k])
                        total += score * score
                    total += log_determinant
                density[n, m] = -0.5 * total


@compiled
def _write_derivatives(
    gaps: Array,
    sensor: Array,
    sd: Array,
    sizes: Array,
    errors: Array,
    scores: Array,
    information: Array,
    gains: Array,
    work: Array,
) -> None:
    """Differentiate the filter in the logarithms of the sizes (Harvey, 1989, section 3.4.5).

    Names in d_ are such derivatives. The information needs the second moments of the state and
    of its derivatives: `square`, `cross` and `outer`. The outputs' score takes a pass backwards.
    """
    d_left, d_state, d_gain, d_total = work[0], work[1], work[2], work[3]
    cross, outer = work[4], work[5:]
    for n in range(len(errors)):
        write_gains(gaps, sensor, sd, sizes[n], gains)
        state = left = square = 0.0
        for k in range(len(gaps)):
            own, rho, gain, precision = sensor[k], gains[k, 0], gains[k, 1], gains[k, 2] ** 2
            white, slow = (sizes[n, own, 0] * sd[k]) ** 2, sizes[n, own, 1] ** 2
            d_rho = rho * gaps[k] / sizes[n, own, 2] if rho > 0 else 0.0  # By the last size alone.
            innovation = errors[n, k] - rho * state
            for i in range(3):
                d_white = 2 * white * (i == 0)
                d_predicted = rho * rho * d_left[i] + 2 * slow * (1 - rho * rho) * (i == 1)
                d_predicted += 2 * rho * d_rho * (left - slow) * (i == 2)
                d_total[i] = (d_predicted + d_white) * precision
                d_gain[i] = d_predicted * precision - gain * d_total[i]
                d_left[i] = d_gain[i] * white + gain * d_white
                d_mean = rho * d_state[i] + d_rho * state * (i == 2)
                scores[n, own, i] += (innovation**2 * precision - 1) * d_total[i] / 2
                scores[n, own, i] += innovation * precision * d_mean
                d_state[i] = (1 - gain) * d_mean + d_gain[i] * innovation
            variance = 1 / precision
            for i in range(3):
                for j in range(3):
                    moment = rho * rho * outer[i, j] + square * d_rho**2 * (i == 2) * (j == 2)
                    moment += rho * d_rho * (cross[j] * (i == 2) + cross[i] * (j == 2))
                    information[n, own, i, j] += d_total[i] * d_total[j] / 2 + moment * precision
                    outer[i, j] = (1 - gain) ** 2 * moment + d_gain[i] * d_gain[j] * variance
            for i in range(3):
                moment = rho * (rho * cross[i] + d_rho * square * (i == 2))
                cross[i] = (1 - gain) * moment + gain * d_gain[i] * variance
            square = rho * rho * square + gain * gain * variance
            state, left = rho * state + gain * innovation, gain * white
            errors[n, k] = innovation * precision
        pull = 0.0
        for k in range(len(gaps) - 1, -1, -1):
            errors[n, k] += gains[k, 1] * pull
            pull = gains[k, 0] * (pull - errors[n, k])
        work[:] = 0.0
