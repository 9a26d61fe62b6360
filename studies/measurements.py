"""From a ``[[measurements]]`` table to the design that was run and the data that it gave."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import oed
from oed.errors import InputError
from oed.inference.measurement import Measurement
from studies import limits
from studies.errors import StudyWarning, at, under
from studies.models.base import Design, Model
from studies.models.sensors import to_fem
from studies.models.thermoelastic import ThermoelasticModel
from studies.schema.measurements import MeasurementTable
from studies.schema.specimen import SENSOR_KEYS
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
    file: Path | None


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
    is_specimen, path, times = isinstance(model, ThermoelasticModel), None, None
    with under("design"):
        changes = model.spell(table.design)
    if table.file is None:
        data, sensors = np.array(table.values, float), []
    else:
        with at("file"):
            path = locate(table.file, folder)
        if is_specimen and table.time is None:
            raise InputError("name the file's column of times.", "time")
        times, columns = _read_file(table, path, is_specimen)
        data, sensors = columns.reshape(1, -1), list(table.columns or ())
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
    design = derive(changes, "design")
    if is_specimen:
        built = to_fem(design)
        labels, times = [sensor.label for sensor in built.sensors], built.clock
        _require_one_each(design, labels, len(times), sensors, data.shape[1])
        named = zip(sensors, labels, strict=False)
        sensors = [f"{column} ({label})" for column, label in named] or labels
    label = name if is_one_of_many else ""
    return Experiment(name, Measurement(problem, design, data, tuple(sensors), label), times, path)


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
    design: Design, labels: list[str], n_times: int, columns: list[str], n_values: int
) -> None:
    order = ", then ".join(key for key in SENSOR_KEYS if design.get(key))
    if columns and len(columns) != len(labels):
        raise InputError(
            f"expected one column for each of the {len(labels)} sensors ({order}), got "
            f"{len(columns)}. To use only some sensors, list those in this table's design.",
            "columns",
        )
    if n_values != len(labels) * n_times:
        raise InputError(
            f"expected {len(labels) * n_times} values in one list: the {n_times} times of each of "
            f"the {len(labels)} sensors in turn ({order}); got {n_values}. Write nan in the gaps.",
            "values",
        )
