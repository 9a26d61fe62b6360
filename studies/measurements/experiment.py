"""From a ``[[measurements]]`` table to the design that was run and the data that it gave."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import oed
from fem.layout import Channel, Layout
from fem.sensors import KINDS
from oed import InputError
from oed.internal import Measurement, NoiseModel, View, WithOffsets, noise_model
from studies.errors import under, warn
from studies.measurements.camera import CameraReadings, FrameTimes
from studies.measurements.series import SensorReadings, averaged, read_traces
from studies.models.base import Design, StudyModel
from studies.models.films import require_whole
from studies.models.noise.assembly import StudyNoise
from studies.models.sensors import instruments
from studies.schema.logs import BaselineLevel, Log, warn_of_clocks
from studies.schema.measurements import MeasurementTable
from studies.schema.specimen import CAMERAS, INSTRUMENT_KEYS, SENSOR_KEYS
from studies.units.dimension import declared

#: The keys of a specimen's design that a file's times replace.
_TIME_KEYS = ("times", "final_time", "time_fractions")


class PastExperiment(NamedTuple):
    """A measurement, with what a report says of it.

    Attributes
    ----------
    times
        Those of each sensor's readings, if they are known.
    log, traces
        The sensors' file, and its columns.
    cameras
        The frames of each camera.
    """

    name: str
    measurement: Measurement
    times: np.ndarray | None
    log: Log | None = None
    traces: Sequence[SensorReadings] = ()
    cameras: Sequence[CameraReadings] = ()
    files: Sequence[Path] = ()
    notes: Sequence[str] = ()

    @property
    def readings(self) -> int:
        """How many there are, before any frame is projected."""
        projected = (one.readings - np.sum(~np.isnan(one.values)) for one in self.cameras)
        return int(np.sum(~np.isnan(self.measurement.data)) + sum(projected))


class _Part(NamedTuple):
    """The data of one instrument, shape (traces, readings), and the model's outputs for them.

    A model of the user's own has no `channel`, and a camera has no `column`.
    """

    column: str
    channel: Channel | None
    values: np.ndarray
    times: np.ndarray | None
    sd: np.ndarray | None
    level: BaselineLevel | None
    mappings: dict[int, np.ndarray]

    @property
    def name(self) -> str:
        label = self.channel.instrument.label if self.channel else ""
        return f"{self.column} ({label})" if self.column and label else self.column or label

    def matrix(self, has_times: bool) -> sparse.csr_matrix:
        """Return the matrix from the model's outputs to the data."""
        (traces, count), channel = self.values.shape, self.channel
        if self.times is None or not (channel or has_times):
            return sparse.identity(count, format="csr")
        solved = channel.times if channel else np.unique(self.times)
        every = sparse.identity(len(solved), format="csr")
        picks = every[np.searchsorted(solved, self.times)]
        if self.level and channel:
            picks = picks - every[np.zeros(count, int)]
        matrix = sparse.kron(sparse.identity(traces), picks, "csr")
        if not self.mappings:
            return matrix
        frames = [self.mappings.get(index, sparse.identity(traces)) for index in range(count)]
        order = np.arange(traces * count).reshape(count, traces).T.ravel()
        return sparse.block_diag(frames, "csr")[order][:, order] @ matrix


class Reader:
    """Reads the experiments of a study. `derive` gives the checked design for changes."""

    def __init__(
        self,
        problem: oed.Problem,
        model: StudyModel,
        noise: StudyNoise,
        derive: Callable[[dict[str, Any], str], Design],
        folder: Path,
    ) -> None:
        self._problem, self._model, self._noise = problem, model, noise
        self._derive, self._folder = derive, folder

    def read(self, table: MeasurementTable, name: str, label: str) -> PastExperiment:
        """Return the experiment that messages call `label`, if it is one of several."""
        model = self._model
        with under("design"):
            changes = model.spell(table.design)
        schedules = self._schedule(table, changes)
        if table.values is not None:
            return self._typed(table, self._derive(changes, "design"), name, label)
        log = Log(table.file or "", table, self._folder, model.units) if table.has_log else None
        traces = self._traces(table, log, changes) if log else []
        design = self._derive(changes, "design")
        layout, cameras = model.layout(design), []
        if layout and model.meshed:
            _require_one_each(design, layout, len(traces), len(schedules))
            for (key, own), film in zip(table.footage().items(), layout.cameras, strict=True):
                with under(*key):
                    parts = own, schedules[film.index], film, design, self._noise
                    cameras.append(CameraReadings(*parts, model.meshed, self._folder))
        logs = [one for one in (log, *(schedule.log for schedule in schedules)) if one]
        warn_of_clocks([*(model.meshed.records if model.meshed else ()), *logs])
        files = [one.path for one in logs] + [x for one in cameras for x in one.reader.files]
        notes = [x for one in logs for x in one.notes] + [x for one in cameras for x in one.notes]
        times = traces[0].times if traces else layout and layout.design.clock
        measurement = self._assemble(design, traces, cameras, label)
        return PastExperiment(name, measurement, times, log, traces, cameras, files, notes)

    def _typed(
        self, table: MeasurementTable, design: Design, name: str, label: str
    ) -> PastExperiment:
        """Return the experiment whose ``values`` stand in the study."""
        data, layout = np.array(table.values, float), self._model.layout(design)
        if not layout:
            return PastExperiment(name, _of_outputs(self._problem, design, data, label), None)
        with under("design"):
            require_whole(layout, "a measurement")
        if data.shape[1] != layout.size:
            raise InputError(
                f"expected {layout.size} values in one list: the {len(layout.design.times)} times "
                f"of each of the {len(layout.channels)} sensors in turn ({_order(design)}); got "
                f"{data.shape[1]}. Write nan in the gaps.",
                "values",
            )
        names, starts = zip(*((x.instrument.label, x.start) for x in layout.channels), strict=True)
        clock, sensors = layout.design.clock, layout.channels[: len(layout.design.sensors)]
        times = _times([clock] * len(sensors), layout.size)
        measurement = Measurement(self._problem, design, data, names, label, starts, times=times)
        traces = [
            SensorReadings(x.instrument.label, None, None, clock, data[0, x.span], None)
            for x in sensors
        ]
        return PastExperiment(name, measurement, clock, None, traces)

    def _schedule(self, table: MeasurementTable, changes: dict[str, Any]) -> list[FrameTimes]:
        """Give each camera in `changes` the times of its frames, which a logger's leave alone."""
        if not (footage := table.footage()):
            return []
        design, schedules = self._derive(changes, "design"), []
        layout = self._model.layout(design)
        if not layout or len(layout.cameras) != len(footage):
            raise InputError(
                f"the design has {len(layout.cameras) if layout else 0} cameras, and this table "
                f"has frames for {len(footage)}. List those that were used in this table's design.",
                key="frames" if table.frames else "cameras",
            )
        changes[CAMERAS] = []
        for (key, own), film in zip(footage.items(), layout.cameras, strict=True):
            with under(*key):
                schedules.append(one := FrameTimes(own, film, self._model.meshed, self._folder))
            times = _solved_at(one.times[one.is_kept], bool(own.baseline))
            changes[CAMERAS].append(design[CAMERAS][film.index] | {"times": times})
        return schedules

    def _traces(
        self, table: MeasurementTable, log: Log, changes: dict[str, Any]
    ) -> list[SensorReadings]:
        """Read the sensors' file, and put its times into `changes`."""
        model, count = self._model, len(table.columns or ())
        merged = model.base | changes if model.meshed else {}
        kinds = [kind for key, kind in SENSOR_KEYS.items() for _ in instruments(merged, key)]
        if model.meshed and table.time is None:
            raise InputError("name the file's column of times.", "time")
        dimensions = [declared(KINDS[kind].unit) for kind in kinds] if len(kinds) == count else []
        traces = read_traces(table, log, dimensions or [None] * count, bool(model.meshed))
        if (times := traces[0].times) is None:
            return traces
        if not np.diff(times).all() and any(map(self._noise.memory, kinds)):
            log.notes.append(
                f"{log.path.name}: rows with one time are averaged, since a correlation_time gives "
                "them one error"
            )
            traces = averaged(traces)
        if model.meshed or "times" in model.base or not model.base:
            for key in _TIME_KEYS if model.meshed else ():
                changes.pop(key, None)
            changes["times"] = _solved_at(times, bool(table.baseline and model.meshed))
        else:
            warn(
                f"[design] has no key 'times', so the model does not get those of {log.path.name}."
            )
        return traces

    def _assemble(
        self,
        design: Design,
        traces: list[SensorReadings],
        cameras: list[CameraReadings],
        label: str,
    ) -> Measurement:
        """Return the data, with the model, its view and the noise that go with them."""
        model = self._model
        if cameras:
            used = tuple(one.instrument for one in cameras)
            model = model.meshed.filmed_by(used, [one.identity for one in cameras])
        layout = model.layout(design)
        parts = list(_parts(traces, cameras, iter(layout.channels if layout else ())))
        sizes = [part.values.size for part in parts]
        kinds = np.repeat([x.channel.instrument.kind if x.channel else "" for x in parts], sizes)
        # A sensor's changes from its baseline are put where the model's thermometers start.
        is_change = np.repeat([bool(x.level and x.column) for x in parts], sizes)
        zeros = model.zeros(design, kinds) * is_change
        data = np.concatenate([part.values.ravel() for part in parts]) + zeros
        channels = [dataclasses.replace(x.channel, times=x.times) for x in parts if x.channel]
        with under("sd_columns"):
            sds = [part.sd for part in parts]
            noise = self._noise.of_readings(design, channels, sds, parts[0].times)
        if any(part.level for part in parts):
            noise = self._with_offsets(noise_model(noise), design, data, parts)
        matrix = sparse.block_diag([part.matrix("times" in design) for part in parts], "csr")
        is_identity = {*matrix.shape} == {matrix.nnz} and (matrix.diagonal() == 1).all()
        prior = self._problem.parameters
        return Measurement(
            dataclasses.replace(self._problem, model=model.function, prior=prior, noise=noise),
            design,
            data[None],
            tuple(part.name for part in parts),
            label,
            tuple(np.cumsum([0, *sizes[:-1]]).tolist()),
            None if is_identity else View(matrix, zeros),
            tuple(one.rest for one in cameras if one.rest),
            _times([one.times for one in traces], len(data)),
        )

    def _with_offsets(
        self, noise: NoiseModel, design: Design, data: np.ndarray, parts: list[_Part]
    ) -> WithOffsets:
        """Return the noise with the error of each baseline, which all readings of a trace share."""
        stated = noise.deviations(np.nan_to_num(data), self._model.medians)
        ends, sizes, lengths = np.cumsum([part.values.size for part in parts]), [], []
        for part, own in zip(parts, np.split(stated, ends[:-1]), strict=True):
            error = np.zeros(len(part.values))
            if level := part.level:
                with under("baseline"):
                    memory = self._noise.require_additive(design, part.channel)
                # The effective number of readings, under a correlation time.
                count = min(level.readings, 1 + level.span / (2 * memory) if memory else np.inf)
                least = own.reshape(part.values.shape).min(axis=1)
                error = np.maximum(least, level.scatter) / np.sqrt(count)
            sizes.append(error)
            lengths += [part.values.shape[1]] * len(part.values)
        return WithOffsets(noise, np.concatenate(sizes), np.array(lengths))


def _parts(
    traces: list[SensorReadings], cameras: list[CameraReadings], channels: Iterator[Channel]
) -> Iterator[_Part]:
    for x in traces:
        sd = None if x.sd is None else x.sd[None]
        yield _Part(x.name, next(channels, None), x.values[None], x.times, sd, x.level, {})
    for one, channel in zip(cameras, channels, strict=True):
        yield _Part("", channel, one.values, one.film.times, one.sd, one.level, one.mappings)


def _of_outputs(problem: oed.Problem, design: Design, data: np.ndarray, label: str) -> Measurement:
    """Return that of a model of the user's own, whose sensors are read at the design's times."""
    clock, times = design.get("times"), None
    if isinstance(clock, list) and clock and all(isinstance(x, int | float) for x in clock):
        is_clock = data.shape[1] % len(clock) == 0 and clock == sorted(clock)
        times = np.resize(clock, data.shape[1]) if is_clock else None
    return Measurement(problem, design, data, label=label, times=times)


def _times(clocks: Sequence[np.ndarray | None], count: int) -> np.ndarray | None:
    """Return the times of `count` readings: those of the sensors, and then NaN for cameras."""
    if any(one is None for one in clocks):
        return None
    known = np.concatenate([[], *clocks])
    return np.pad(known, (0, count - len(known)), constant_values=np.nan)


def _solved_at(times: np.ndarray, needs_start: bool) -> list[float]:
    return list(np.union1d(times, [0.0] * needs_start).tolist())


def _order(design: Design) -> str:
    return ", then ".join(key for key in INSTRUMENT_KEYS if instruments(design, key))


def _require_one_each(design: Design, layout: Layout, columns: int, films: int) -> None:
    if columns != (sensors := len(layout.design.sensors)):
        raise InputError(
            f"expected one column for each of the {sensors} sensors ({_order(design)}), got "
            f"{columns}. To use only some sensors, list those in this table's design.",
            "columns",
        )
    if films != len(layout.cameras):
        raise InputError(
            "the design has cameras. Add cameras = [{ frames = ... }], or write cameras = [] in "
            "this table's design.",
            "cameras",
        )
