"""Whether an offset, a unit or a clock would explain why a model does not fit.

Each is tried against a Gaussian with the mean and the covariance of the prior's predictions, plus
the noise. So the parameters are refitted, to first order, with no search.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

import fem
import oed
from fem.sensors import KINDS, are_absolute
from oed.internal import noise_at
from studies.analyses.predictive import Predictive
from studies.measurements.camera import CameraReadings
from studies.study import Study

_FACTORS = (1e-6, 1e-3, 1e-2, 1e3, 1e6)
_TIME_UNITS = {"min": 60.0, "ms": 1e-3, "h": 3600.0}

#: The predictions are coarse and few: they are good to this share of their range, and their
#: spread is taken as so many times larger.
_ROUGH, _WIDER = 3e-3, 1.5

#: An explanation must gain this much in chi-square, and so much more for each number that it fits.
_GAIN, _PRICE = 30.0, 9.0

#: It leaves at most this mean square, or else this share of the excess.
_LEFT, _SHARE = 1.5, 0.02

#: Readings in their right unit vary by at least this share of what the flattest prediction does.
_FLAT = 1 / 3

#: The factors by which the noise may have been understated.
_LOUDER = 2.0 ** np.arange(24)

_SHIFTS, _GRID = 41, 300

#: The solves that a diagnosis may take, in draws of the prior.
MOST_ENSEMBLES = 2 + len(_TIME_UNITS)


class _Suspect(NamedTuple):
    """An explanation. Scaled readings have scaled noise too, for which it has a `handicap`."""

    chi_square: float
    sentence: str
    handicap: float = 0.0


class _Comparison:
    """Readings of shape (instruments, any), with their noise and the prior's predictions.

    `free` are patterns, of that shape, whose amounts are unknown.
    """

    def __init__(
        self,
        values: np.ndarray,
        sd: np.ndarray,
        predicted: np.ndarray,
        free: Sequence[np.ndarray] = (),
    ) -> None:
        self.values, self.predicted, self._free = values, predicted, free
        self._is_read = ~np.isnan(values)
        self._sd = np.hypot(sd, _ROUGH * np.ptp(predicted.mean(axis=0), axis=1, keepdims=True))
        self.count = int(self._is_read.sum())

    def misfit(
        self, values: np.ndarray, predicted: np.ndarray, offsets: bool = False, noise: float = 1.0
    ) -> tuple[float, np.ndarray]:
        """Return the chi-square; if `offsets`, with the best one for each instrument."""
        evens = np.eye(len(values))[: len(values) * offsets, :, None] * np.ones(values.shape)
        mean = predicted.mean(axis=0)
        spread = _WIDER * (predicted - mean) / math.sqrt(len(predicted))
        rows = np.array([values - mean, *evens, *self._free, *spread])
        residuals, *patterns = (rows / (noise * self._sd))[:, self._is_read]
        flat = len(patterns) - len(spread)
        system = np.vstack([np.transpose(patterns), np.eye(len(patterns))[flat:]])
        lengths = np.linalg.norm(system, axis=0) + 1e-300
        wanted = np.append(residuals, np.zeros(len(spread)))
        amounts = np.linalg.lstsq(system / lengths, wanted, rcond=1e-12)[0] / lengths
        chi_square = np.square(wanted - system @ amounts).sum() + _PRICE * len(evens)
        return float(chi_square), amounts[: len(evens)]

    def is_flat(self, values: np.ndarray, is_own: np.ndarray) -> bool:
        """Tell whether some instruments' readings vary far less than any prediction does.

        The Gaussian may reach to no signal at all where the prior does not.
        """
        records = np.where(self._is_read & is_own, [values, *self.predicted], np.nan)
        spans = np.fmax.reduce(records, axis=2) - np.fmin.reduce(records, axis=2)
        read, *predicted = np.fmax.reduce(spans, axis=1)
        return bool(read < _FLAT * min(predicted))

    def verdict(self, suspects: Sequence[_Suspect], share: float = _SHARE) -> str | None:
        """Return the best explanation, if it is one."""
        plain = self.misfit(self.values, self.predicted)[0]
        # A smaller unit shrinks any misfit, so it must also do better than larger noise would.
        noisier = min(
            self.misfit(self.values, self.predicted, noise=k)[0] + 2 * self.count * math.log(k)
            for k in _LOUDER
        )
        rivals = (
            x for x in suspects if x.handicap <= 0 or x.chi_square + x.handicap < noisier - _GAIN
        )
        best = min(rivals, key=lambda one: one.chi_square + one.handicap)
        left = self.count + max((_LEFT - 1) * self.count + _GAIN, share * (plain - self.count))
        gains = best.chi_square + max(best.handicap, 0) < plain - _GAIN
        return best.sentence if gains and best.chi_square < left else None


def diagnose(study: Study, predictive: Predictive) -> Iterator[str]:
    """Yield a sentence, with its remedy, for each file that one of these would explain."""
    experiment = predictive.experiment
    with suppress(oed.InputError, oed.ModelError, fem.SolverError):  # The misfit stands without it.
        found = [_of_sensors(study, predictive)] if experiment.traces else []
        found += [_of_camera(study, predictive, camera) for camera in experiment.cameras]
        yield from filter(None, found)


def _of_sensors(study: Study, predictive: Predictive) -> str | None:
    one, rows = predictive.experiment, predictive.rows
    measurement, layout = one.measurement, study.model.layout(one.measurement.design)
    values = np.array([trace.values for trace in one.traces])
    noise = noise_at(measurement.problem, measurement.design)
    sd = noise.deviations(np.nan_to_num(measurement.data[0]), study.model.medians)[: values.size]
    own = _Comparison(values[:, rows], sd.reshape(values.shape)[:, rows], predictive.sensors)
    kinds = [sensor.kind for sensor in layout.design.sensors] if layout else [""] * len(values)
    suspects = list(_scalings(study, own, one.name, kinds, [x.name for x in one.traces]))
    if predictive.has_clock and one.times is not None and one.log:
        times = one.times[rows]
        suspects += [_shift(own, predictive, times)] if study.model.meshed else []
        for unit, size in _TIME_UNITS.items() if not own.verdict(suspects, 0.0) else ():
            with suppress(oed.InputError, oed.ModelError, fem.SolverError):
                chi_square = own.misfit(own.values, predictive.at(times * size))[0]
                sentence = (
                    f'the times of {one.name} may be in {unit}; if so, give time_unit = "{unit}"'
                )
                suspects.append(_Suspect(chi_square, sentence))
    return own.verdict(suspects)


def _of_camera(study: Study, predictive: Predictive, camera: CameraReadings) -> str | None:
    film, design = camera.film, predictive.experiment.measurement.design
    values = camera.last.reshape(len(film.pixels.components), -1)
    predicted = predictive.frames(camera).reshape(-1, *values.shape)
    sd, motions = study.noise.of_pixels(design, film)
    own = _Comparison(values, sd, predicted, [one.reshape(values.shape) for one in motions])
    names = [f"{film.instrument.kind} {name}".strip() for name in film.pixels.components]
    kinds = [film.instrument.kind] * len(names)
    return own.verdict(list(_scalings(study, own, camera.reader.files[0].name, kinds, names)))


def _scalings(
    study: Study, own: _Comparison, file: str, kinds: Sequence[str], names: Sequence[str]
) -> Iterator[_Suspect]:
    """Yield offsets, and for each kind of sensor other units and the other sign."""
    chi_square, offsets = own.misfit(own.values, own.predicted, True)
    pairs = [
        (x, name)
        for x, name, row in zip(offsets, names, own.values, strict=True)
        if not np.isnan(row).all()
    ]
    found = ", ".join(f"{offset:.3g} in {name}" for offset, name in pairs[:4])
    remedy = "give a baseline, or give the sensors an uncertain offset"
    if are_absolute(kinds).any():
        other = (
            "their unit" if study.file.units.scale else "temperature_scale, if they are absolute"
        )
        remedy = f"give a baseline, or {other}"
    yield _Suspect(
        chi_square, f"the readings of {file} may have an offset, of about {found}; {remedy}"
    )
    for kind in dict.fromkeys(kinds):
        is_own = np.equal(kinds, kind)[:, None]
        count = np.sum(is_own & ~np.isnan(own.values))
        for size, what in _sizes(kind).items():
            sentence = f"the {f'{kind} ' * bool(kind)}readings of {file} may {what}"
            scaled, jacobian = (
                np.where(is_own, size, 1) * own.values,
                -2 * count * math.log(abs(size)),
            )
            if abs(size) < 1 and own.is_flat(scaled, is_own):
                continue
            yield _Suspect(own.misfit(scaled, own.predicted)[0], sentence, jacobian)
            chi_square = own.misfit(scaled, own.predicted, True)[0] + _PRICE
            yield _Suspect(chi_square, f"{sentence}, and a baseline", jacobian)


def _sizes(kind: str) -> dict[float, str]:
    """Return the factors to try on such readings, each with what it would mean."""
    if not kind:
        return {size: f"need a factor of {size:g}; give their unit" for size in _FACTORS}
    logged = KINDS[kind].logged_units
    units = {size: f'be in {x}; if so, give unit = "{x}"' for x, size in logged.items()}
    return units | {-1.0: "have the opposite sign; check the axes, or give gain = -1"}


def _shift(own: _Comparison, predictive: Predictive, times: np.ndarray) -> _Suspect:
    """Return the best start of the clock, by ever finer scans."""
    from scipy.interpolate import interp1d

    span = float(np.ptp(times)) or float(times[-1]) or 1.0
    grid = (times[-1] + span / 2) * np.linspace(0, 1, _GRID) ** 2
    curves = interp1d(grid, predictive.at(grid), copy=False, assume_sorted=True)
    best, reach = (math.inf, float(times[0]) / 2), float(times[0] + span) / 2
    for _ in range(3):
        for shift in best[1] + reach * np.linspace(-1, 1, _SHIFTS):
            predicted = curves((times - shift).clip(0, grid[-1]))
            best = min(best, (own.misfit(own.values, predicted)[0] + _PRICE, shift))
        reach *= 3 / _SHIFTS
    name, when = predictive.experiment.name, "after" if best[1] > 0 else "before"
    sentence = f"the experiment may have begun about {abs(best[1]):.3g} s {when} t = 0 of {name}"
    return _Suspect(best[0], f"{sentence}; give its time_origin")
