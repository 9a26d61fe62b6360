"""What the prior predicts for an experiment that has been done, to set its readings beside."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

import oed
from fem.model import EXACT
from fem.sensors import KINDS
from oed.internal import ModelCall, even_indices
from studies.analyses.pictures import picture
from studies.measurements.camera import CameraReadings
from studies.measurements.experiment import PastExperiment
from studies.models.films import rough_h
from studies.records.record import Record
from studies.schema.logs import BaselineLevel
from studies.schema.specimen import CAMERAS
from studies.study import Study
from studies.units.dimension import declared
from studies.units.registry import Unit

_DRAWS, _SLOW_DRAWS, _MOST_TIMES = 48, 20, 150
_BAND = (0.05, 0.5, 0.95)

#: What a picture shows at most: sensors, and the readings of each.
_MOST_SENSORS, _MOST_POINTS = 12, 1500

#: The keys of a specimen's design that are dropped to read its sensors at other times.
_REPLACED = ("time_fractions", CAMERAS)


class Predictive:
    """The readings at some `draws` of the prior, on a coarse level, and without noise.

    Attributes
    ----------
    rows
        Those of the sensors' readings that are compared. A long record is thinned.
    evaluations
        The solves so far.
    """

    def __init__(self, study: Study, experiment: PastExperiment) -> None:
        self._study, self._model, self.experiment = study, study.model, experiment
        self.draws = study.model.prior.sample(_SLOW_DRAWS if study.model.is_slow else _DRAWS)
        self._design, self.evaluations = experiment.measurement.design, 0
        count = len(experiment.traces[0].values) if experiment.traces else 0
        self.rows = even_indices(count, _MOST_TIMES)

    @property
    def has_clock(self) -> bool:
        """Whether the model can be read at other times."""
        return self.experiment.times is not None and bool(
            self._model.meshed or "times" in self._design
        )

    @cached_property
    def sensors(self) -> np.ndarray:
        """Shape (draws, sensors, rows)."""
        if self.has_clock and self.experiment.times is not None:
            return self.at(self.experiment.times[self.rows])
        outputs = self._call(self._design)
        return outputs.reshape(len(self.draws), len(self.experiment.traces), -1)[..., self.rows]

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the same at other times. Under a baseline, they are changes from the start."""
        traces, model = self.experiment.traces, self._model.meshed
        is_change = bool(model and traces[0].level)
        solved = np.union1d(times, [0.0] * is_change)
        design = {key: x for key, x in self._design.items() if not model or key not in _REPLACED}
        outputs = self._call(design | {"times": solved.tolist()})
        outputs = outputs.reshape(len(self.draws), len(traces), len(solved))
        return outputs[..., np.searchsorted(solved, times)] - is_change * outputs[..., :1]

    def frames(self, camera: CameraReadings, theta: np.ndarray | None = None) -> np.ndarray:
        """Return a camera's last frame for each draw, or each row of `theta`."""
        theta = self.draws if theta is None else theta
        times = np.union1d(camera.film.times[-1:], [0.0] * bool(camera.level))
        self.evaluations += len(theta)
        frames = self._model.meshed.films.frames(self._design, camera.film, times, theta)
        return frames[:, -1] - bool(camera.level) * frames[:, 0]

    def describe(self) -> Record:
        """Return the experiment as it was understood, with the band that holds 90% of the prior."""
        one, times = self.experiment, self.experiment.times
        spans = [times if one.traces else None, *(camera.film.times for camera in one.cameras)]
        known = np.concatenate([[], *(span for span in spans if span is not None)])
        return {
            "name": one.name,
            "readings": one.readings,
            "span": [known.min(), known.max()] if len(known) else None,
            "time_unit": _text(one.log.time_unit if one.log else None),
            "columns": list(self._columns()),
            "cameras": list(map(self._camera, one.cameras)),
            "notes": one.notes,
        }

    def _columns(self) -> Iterator[Record]:
        one, layout = self.experiment, self._model.layout(self._design)
        for index, (trace, label) in enumerate(
            zip(one.traces, one.measurement.sensors, strict=False)
        ):
            count, missing = len(trace.values), int(np.isnan(trace.values).sum())
            kind = layout.channels[index].instrument.kind if layout else None
            column = _summary(label, trace.unit, trace.values, trace.level)
            column |= {"range_unit": self._unit(kind, trace.level)}
            column |= {"readings": count - missing, "missing": missing}
            if index < _MOST_SENSORS:
                times = np.arange(count) if one.times is None else one.times
                shown = slice(None, None, 1 + count // _MOST_POINTS)
                band = np.quantile(self.sensors[:, index], _BAND, axis=0)
                column["plot"] = {"times": times[shown], "values": trace.values[shown]}
                column["plot"] |= {"band_times": times[self.rows], "band": band}
                column["plot"] |= {"kind": kind, "has_times": one.times is not None}
            yield column

    def _camera(self, camera: CameraReadings) -> Record:
        pixels, names = camera.film.pixels, list(camera.reader.units)
        frames = camera.last.reshape(len(pixels.components), -1)
        first = int(np.argmin(np.isnan(frames).all(axis=1)))
        predicted = self.frames(camera).reshape(len(self.draws), *frames.shape)[:, first]
        fields = {"readings": frames[first], "median": np.median(predicted, axis=0)}
        files, unit = camera.reader.files, camera.reader.units[names[0]]
        summary = _summary(camera.film.instrument.label, unit, camera.last, None)
        return summary | {
            "range_unit": self._unit(camera.film.instrument.kind, camera.level),
            "readings": camera.readings,
            "missing": camera.lost,
            "frames": len(camera.film.times),
            "points": len(pixels.points),
            "files": [path.name for path in (*files[:1], *files[1:][-1:])],
            "plot": {
                "kind": camera.film.instrument.kind,
                "label": f"{names[0]} at t = {camera.film.times[-1]:g}",
                **picture(pixels, fields),
            },
        }

    def _unit(self, kind: str | None, level: BaselineLevel | None) -> str | None:
        """Return that of the data. Changes from a baseline are differences."""
        dimension = declared(KINDS[kind].unit) if kind else None
        is_absolute = bool(kind and KINDS[kind].is_absolute and not level)
        return self._model.units.label(dimension, is_absolute)

    def _call(self, design: Record) -> np.ndarray:
        self.evaluations += len(self.draws)
        if model := self._model.meshed:
            return np.asarray(model.observe(self.draws, design, rough_h(model.rig(design)), EXACT))
        study = self._study
        theta = self.draws[:, [name in study.parameters for name in self._model.prior.names]]
        return ModelCall(study.single, design, single_h(study))(theta)


def single_h(study: Study) -> float | None:
    """Return the h of a model that is called without refinement: the stated one, or its third."""
    function = study.model.function
    h = function.levels[:3][-1] if isinstance(function, oed.Discretized) else None
    return study.options.get("h") or h


def _summary(
    name: str, unit: Unit | None, values: np.ndarray, level: BaselineLevel | None
) -> Record:
    read = values[~np.isnan(values)]
    return {
        "name": name,
        "unit": _text(unit),
        "range": [read.min(), read.max()] if len(read) else None,
        "baseline": level and level._asdict(),
    }


def _text(unit: Unit | None) -> str | None:
    return unit.text if unit else None
