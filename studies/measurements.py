"""From a ``[[measurements]]`` table to the design that was run and the data that it gave."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import oed
from fem.layout import Layout
from fem.sensors.sensor import check_times
from oed import InputError
from oed.internal import Measurement
from studies import limits
from studies.errors import StudyWarning, at, under
from studies.frames import read_stacks
from studies.models.base import Design, Model
from studies.models.films import require_whole
from studies.models.sensors import instruments
from studies.schema.base import parse
from studies.schema.measurements import Footage, MeasurementTable
from studies.schema.specimen import CAMERAS, INSTRUMENT_KEYS
from studies.schema.text import locate

#: The keys of a specimen's design that a file's times replace.
_TIME_KEYS = ("times", "final_time", "time_fractions")


class Experiment(NamedTuple):
    """A measurement, with what a report says of it.

    Attributes
    ----------
    times
        Those of each sensor's readings, if they are known.
    """

    name: str
    measurement: Measurement
    times: np.ndarray | None
    files: tuple[Path, ...]


def read_experiment(
    table: MeasurementTable,
    name: str,
    is_one_of_many: bool,
    problem: oed.Problem,
    model: Model,
    derive: Callable[[dict[str, Any], str], Design],
    folder: Path,
) -> Experiment:
    """Return the experiment. `derive` gives the checked design for changes to ``[design]``."""
    is_specimen, files, times = bool(model.instrument_keys), list[Path](), None
    with under("design"):
        changes = model.spell(table.design)
    films = {("cameras", index): one for index, one in enumerate(table.cameras or ())}
    if table.frames:
        films[()] = parse(Footage, {key: getattr(table, key) for key in Footage.model_fields})  # type: ignore[index]
    if films:
        changes |= _time_frames(films, model, derive(changes, "design"), folder, files)
    data, sensors = np.array(table.values or [[]], float), list(table.columns or ())
    if sensors:
        with at("file"):
            files.append(path := locate(table.file or "", folder))
        if is_specimen and table.time is None:
            raise InputError("name the file's column of times.", "time")
        times, columns = _read_file(table, path, is_specimen)
        data = columns.reshape(1, -1)
        if times is not None and (is_specimen or "times" in model.base or not model.base):
            replaced = _TIME_KEYS if is_specimen else ()
            changes = {key: value for key, value in changes.items() if key not in replaced}
            changes["times"] = times.tolist()
        elif times is not None:
            warnings.warn(
                f"[design] has no key 'times', so the model does not get those of {path.name}.",
                StudyWarning,
                stacklevel=1,
            )
    design, starts = derive(changes, "design"), tuple[int, ...]()
    if layout := model.layout(design):
        with under("design"):
            require_whole(layout, "a measurement")
        _require_one_each(design, layout, table, data.shape[1], len(films))
        for (key, film), channel in zip(films.items(), layout.cameras, strict=False):
            with at(*key, "frames"):
                files += (paths := [locate(one, folder) for one in film.frames])
                frames = read_stacks(paths, channel.pixels, len(channel.times))
            data = np.hstack([data, frames.reshape(1, -1)])
        labels, times = [one.instrument.label for one in layout.channels], layout.design.clock
        named = [f"{column} ({label})" for column, label in zip(sensors, labels, strict=False)]
        sensors = named + labels[len(named) :]
        starts = tuple(one.start for one in layout.channels)
    measurement = Measurement(problem, design, data, tuple(sensors), name * is_one_of_many, starts)
    return Experiment(name, measurement, times, tuple(files))


def _time_frames(
    films: dict[Any, Footage], model: Model, design: Design, folder: Path, files: list[Path]
) -> dict[str, Any]:
    """Return the cameras, each with times that a logger's leave as they are. Add to `files`."""
    from studies.loggers import read_sheet

    layout = model.layout(design)
    if not layout or len(layout.cameras) != len(films):
        raise InputError(
            f"the design has {len(layout.cameras) if layout else 0} cameras, and this table has "
            f"frames for {len(films)}. List those that were used in this table's design.",
            key="frames" if () in films else "cameras",
        )
    cameras = []
    for (key, film), table, channel in zip(
        films.items(), design[CAMERAS], layout.cameras, strict=True
    ):
        times = channel.times
        if film.file and film.time:
            with at(*key, "file"):
                files.append(locate(film.file, folder))
                sheet = read_sheet(files[-1])
            with at(*key, "time"):
                times = np.array(check_times(sheet.seconds(film.time)))
        cameras.append(table | {"times": times.tolist()})
    return {CAMERAS: cameras}


def _read_file(
    table: MeasurementTable, path: Path, starts_at_zero: bool
) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the times and the readings, shape (columns, times), of the rows that count."""
    from studies.loggers import read_sheet

    with at("file"):
        sheet = read_sheet(path)
    columns: list[np.ndarray] = []
    for index, column in enumerate(table.columns or ()):
        with at("columns", index):
            columns.append(sheet.numbers(column))
            if column in (table.columns or ())[:index]:
                raise InputError(f"{column!r} is named twice, but is one sensor. Keep one.")
    readings = np.array(columns)
    is_read = ~np.isnan(readings).all(axis=0)
    if not is_read.any():
        raise InputError(f"{path} has no readings in these columns.", "columns")
    if table.time is None:
        return None, readings  # Only their places tell the readings apart, so gaps must stay.

    with at("time"):
        times = sheet.seconds(table.time)
    rows = np.flatnonzero(is_read & ~np.isnan(times))
    if not len(rows):
        raise InputError(f"no row of {path} has both a time and a reading.", "time")
    span = f"{path} runs from {times[rows].min():g} to {times[rows].max():g}"
    start = -np.inf if table.start is None else table.start
    until = np.inf if table.until is None else table.until
    rows = rows[(times[rows] >= start) & (times[rows] <= until)]
    if not len(rows):
        key = "until" if table.start is None else "from"
        raise InputError(f"no reading lies in the window: {span}.", key)
    for row in rows[1:][np.diff(times[rows]) <= 0][:1]:
        raise InputError(
            f"{path}, line {sheet.line(row)}: the time {times[row]:g} is not after that of the row "
            "before. Keep one run to a file, and write its times with enough digits to differ.",
            "time",
        )
    if starts_at_zero and times[rows[0]] < 0:
        raise InputError(f"{span}, but the experiment starts at 0. Add from = 0.", "from")
    if len(rows) * len(readings) > limits.OBSERVATIONS:
        raise InputError(
            f"{len(rows):,} rows of {len(readings)} sensors are over the limit of "
            f"{limits.OBSERVATIONS:,} readings. Narrow the window with 'from' and 'until', or "
            "average neighbouring rows.",
            "file",
        )
    return times[rows], readings[:, rows]


def _require_one_each(
    design: Design, layout: Layout, table: MeasurementTable, n_values: int, films: int
) -> None:
    order = ", then ".join(key for key in INSTRUMENT_KEYS if instruments(design, key))
    sensors, columns = len(layout.design.sensors), len(table.columns or ())
    if table.values is None and columns != sensors:
        raise InputError(
            f"expected one column for each of the {sensors} sensors ({order}), got "
            f"{columns}. To use only some sensors, list those in this table's design.",
            "columns",
        )
    if table.values is None and films != len(layout.cameras):
        raise InputError(
            "the design has cameras. Add cameras = [{ frames = ... }], or write cameras = [] in "
            "this table's design.",
            "cameras",
        )
    if table.values is not None and n_values != layout.size:
        raise InputError(
            f"expected {layout.size} values in one list: the {len(layout.design.times)} times of "
            f"each of the {len(layout.channels)} sensors in turn ({order}); got {n_values}. Write "
            "nan in the gaps.",
            "values",
        )
