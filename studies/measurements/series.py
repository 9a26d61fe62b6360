"""The sensors' readings in a logger's file, on one list of times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from oed import InputError
from studies import limits
from studies.errors import at
from studies.schema.logs import BaselineLevel, Log
from studies.schema.measurements import Recording
from studies.units.dimension import Dimension
from studies.units.registry import Unit

if TYPE_CHECKING:
    from studies.loggers import Column


class SensorReadings(NamedTuple):
    """One column in the study's units, less its `level`. `unit` is what it was converted from."""

    name: str
    unit: Unit | None
    level: BaselineLevel | None
    times: np.ndarray | None
    values: np.ndarray
    sd: np.ndarray | None


def read_traces(
    table: Recording, log: Log, dimensions: Sequence[Dimension | None], starts_at_zero: bool
) -> list[SensorReadings]:
    """Return the columns, with NaN in the gaps. A time is listed once for each of its repeats."""
    names, seen, traces = table.columns or (), set[int](), []
    for index, (name, dimension) in enumerate(zip(names, dimensions, strict=True)):
        with at("columns", index):
            if (column := log.column(name)).index in seen:
                raise InputError(f"{name!r} is named twice, but is one sensor. Keep one.")
            seen.add(column.index)
            column.numbers()
        values, unit = log.readings(column, table.unit_of(index, len(names)), dimension)
        sd = None
        if table.sd_columns:
            with at("sd_columns", index):
                sd = _deviations(log, table.sd_columns[index], values, unit, dimension)
        trace = SensorReadings(name, unit, None, None, values, sd)
        # Without times only their places tell the readings apart, so gaps must stay.
        traces.append(_timed(table, log, column, trace, starts_at_zero) if table.time else trace)
    if all(np.isnan(trace.values).all() for trace in traces):
        _refuse_empty(table, log)
    traces = _on_one_clock(traces) if table.time else traces
    if (rows := len(traces[0].values)) * len(traces) > limits.OBSERVATIONS:
        raise InputError(
            f"{rows:,} rows of {len(traces)} sensors are over the limit of "
            f"{limits.OBSERVATIONS:,} readings. Narrow the window with 'from' and 'until', or "
            "average neighbouring rows.",
            "file",
        )
    return traces


def choose_rows(
    table: Recording, log: Log | None, times: np.ndarray, has_start: bool
) -> np.ndarray:
    """Mark the times that are readings: in the window, and after the start and the baseline."""
    start = -np.inf if table.start is None else table.start
    is_kept = (times >= start) & (times <= (np.inf if table.until is None else table.until))
    if table.baseline:
        is_kept &= times > table.baseline.until
    if has_start or table.baseline or table.time_origin is not None:
        if log:
            log.note(int(np.sum(is_kept & (times < 0))), "before t = 0")
        is_kept &= times >= 0
    return np.asarray(is_kept)


def averaged(traces: Sequence[SensorReadings]) -> list[SensorReadings]:
    """Return the mean of the readings at each time."""
    times, slots = np.unique(traces[0].times, return_inverse=True)

    def mean(values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.bincount(slots, np.nan_to_num(values)) / np.bincount(slots, ~np.isnan(values))

    return [
        one._replace(
            times=times, values=mean(one.values), sd=None if one.sd is None else mean(one.sd)
        )
        for one in traces
    ]


def _deviations(
    log: Log, name: str, values: np.ndarray, unit: Unit | None, dimension: Dimension | None
) -> np.ndarray:
    """Return each reading's deviation. It is in the reading's unit, unless its header has one."""
    column = log.column(name)
    own = log.header_unit(column, dimension) or unit
    sd = column.numbers() * (own.factor if own else 1.0)
    for row in np.flatnonzero(~np.isnan(values) & ~(sd > 0))[:1]:
        raise InputError(
            f"{log.path}, line {log.sheet.line(row)}: a reading's deviation must be above 0, got "
            f"{sd[row]:g}. Correct it, or leave the reading blank."
        )
    return np.where(np.isnan(values), np.nan, sd)


def _timed(
    table: Recording, log: Log, column: Column, trace: SensorReadings, has_start: bool
) -> SensorReadings:
    times, is_read = log.times(table.time or "", column), ~np.isnan(trace.values)
    log.note(int(np.sum(is_read & np.isnan(times))), "without a time")
    level = log.level(column, times, trace.values)
    rows = np.flatnonzero(choose_rows(table, log, times, has_start) & is_read)
    log.require_rising(times, rows)
    values = trace.values[rows] - (level.mean if level else 0.0)
    sd = None if trace.sd is None else trace.sd[rows]
    return trace._replace(level=level, times=times[rows], values=values, sd=sd)


def _on_one_clock(traces: Sequence[SensorReadings]) -> list[SensorReadings]:
    """Give every trace the times of all, each as often as any trace repeats it."""
    times = np.unique(np.concatenate([one.times for one in traces]))
    places = [np.searchsorted(times, one.times) for one in traces]
    repeats = np.max([np.bincount(own, minlength=len(times)) for own in places], axis=0)
    starts, clock = np.cumsum(repeats) - repeats, times.repeat(repeats)

    def spread(values: np.ndarray | None, own: np.ndarray) -> np.ndarray | None:
        if values is None:
            return None
        full = np.full(len(clock), np.nan)
        full[starts[own] + np.arange(len(own)) - np.searchsorted(own, own)] = values
        return full

    return [
        one._replace(times=clock, values=spread(one.values, own), sd=spread(one.sd, own))
        for one, own in zip(traces, places, strict=True)
    ]


def _refuse_empty(table: Recording, log: Log) -> None:
    column = log.column((table.columns or [""])[0])
    times = log.times(table.time, column) if table.time else np.zeros(len(log.sheet))
    if np.isnan(column.numbers() + times).all():
        raise InputError(
            f"{log.path} has no readings in these columns, or none with a time.", "columns"
        )
    key = (
        "from" if table.start is not None else "until" if table.until is not None else "time_origin"
    )
    raise InputError(
        f"no reading lies in the window and after the start: {log.path} runs from "
        f"{np.nanmin(times):g} to {np.nanmax(times):g}.",
        key,
    )
