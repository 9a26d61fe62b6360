"""What a report shows of a specimen's experiment, saved so that the report needs no model."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

import fem
import oed
from fem.formulas import Values, read
from fem.keys import AXES, TIME
from fem.loads.schedules import Schedule
from fem.model import EXACT, motion_field
from fem.sensors.sensor import point_terms
from oed.internal import even_indices
from studies.models.base import Design
from studies.models.films import rough_h
from studies.models.sensors import to_fem
from studies.models.specimen import NamedLoad
from studies.models.thermoelastic import ThermoelasticModel
from studies.records.record import Record
from studies.units.dimension import declared

_CURVE_POINTS = 400
_DRAWS, _SLOW_DRAWS = 200, 40
_BAND = (0.05, 0.5, 0.95)

#: The field is searched for its peak at so many readings, switches of loads, and even steps.
_READINGS, _SWITCHES, _STEPS = 24, 8, 20

#: So many frames of it are saved beside the peak's, and fewer if they would hold more values.
_FRAMES, _FRAME_VALUES = 30, 200_000

#: A sensor lies on a face if it is within this share of the specimen's size.
_ON = 1e-6

_MOST_SENSORS, _MOST_RUNS = 24, 6


def describe_runs(
    model: ThermoelasticModel, runs: list[Design], posterior: oed.Posterior | None
) -> Record:
    """Return the first run's experiment, with the loads and the readings of the next few too."""
    first, *others = (describe_experiment(model, run, posterior) for run in runs[:_MOST_RUNS])
    for key, label in (("loads", "group"), ("readings", "label")) if others else ():
        first[key] = [
            row | {label: f"{row[label]}, run {number}"}
            for number, run in enumerate([first, *others], start=1)
            for row in run[key]
        ]
    return first


def describe_experiment(
    model: ThermoelasticModel, design: Design, posterior: oed.Posterior | None = None
) -> Record:
    """Return the field, the loads against time, and the readings to expect."""
    body, loads = model.rig(design), model.loads
    built, medians = to_fem(design), model.prior.medians()
    count = _DRAWS if body.specimen.is_linear else _SLOW_DRAWS
    draws = model.prior.sample(count)
    if posterior:
        medians, draws = map(model.prior.renewed, (posterior.fit.theta, posterior.samples[:count]))
    values = model.names.medians | dict(zip(model.prior.names, medians, strict=True))
    values |= dict(built.settings)
    h, reference = rough_h(body), model.scale.reference(values)
    times = _field_times(built, [load.schedule for load in loads if load.schedule], values)
    quantity, field = "temperature" + " rise" * (not model.scale.name), body.temperature_field
    if not body.specimen.conducts:
        quantity, field = "displacement", partial(motion_field, body)
    surface = field(medians, times, h, EXACT, built.settings)
    peak = int(np.abs(surface.values).max(axis=1).argmax())
    count = np.clip(_FRAME_VALUES // len(surface.points), 3, _FRAMES)
    shown = sorted({peak, *even_indices(len(times), count).tolist()})
    drawn = surface.values[shown] + reference * body.specimen.conducts
    traces = [(load, _trace(body, load, built.end, values)) for load in loads if load.schedule]
    for load, trace in traces:
        key = load.declared
        trace["unit"] = model.units.label(declared(key.unit), key.is_absolute)
        trace["start"] = reference * key.is_absolute
        trace["values"] = trace["values"] + trace["start"]
    sensors = [locate_sensor(body, one, values) for one in built.instruments]
    return {
        "field": {"quantity": quantity, **dataclasses.asdict(surface)}
        | {"times": [times[index] for index in shown], "values": drawn},
        "sensors": [
            one | {"on": _faces(body, one["point"]) if index < _MOST_SENSORS else []}
            for index, one in enumerate(sensors)
        ],
        "loads": [trace for _, trace in traces],
        "readings": _readings(body, model.scale.design(built), draws, h),
        "balance": body.diagnostics.balance(medians, built, h).to_dict(),
    }


def _field_times(design: fem.Design, loads: list[Schedule], values: Values) -> list[float]:
    """Return times that show the field's course. It peaks where a load ends, read or not."""
    end = design.end
    times = spread_evenly([time for time in design.all_times.tolist() if time] or [end], _READINGS)
    breaks = np.concatenate([[], *(one for load in loads for one in load.breaks(end, values))])
    switches = np.unique(breaks[(breaks > 0) & (breaks < end)]).tolist()
    times += switches and [*spread_evenly(switches, _SWITCHES), *switches[-2:]]
    steps = np.linspace(0, end, _STEPS + 1)[1:-1].tolist()
    steps = [time for time in steps if np.abs(np.subtract(times, time)).min() > end / _STEPS / 2]
    return sorted({*times, *steps})


def _faces(body: fem.Model, point: Sequence[float]) -> list[str]:
    """Return the named faces on which a point lies."""
    shape = body.shape
    return [
        name
        for name in (shape.boundaries if len(point) else ())
        if math.dist(shape.nearest(point, name), point) <= _ON * shape.size
    ]


def spread_evenly(times: Sequence[float], most: int) -> list[float]:
    """Return at most so many of `times`, the first and the last among them."""
    return [times[index] for index in even_indices(len(times), most)]


def locate_sensor(body: fem.Model, sensor: fem.Sensor | fem.Camera, values: Values) -> Record:
    """Return a sensor's kind and its point, which for a mean is in the middle of its group.

    A camera and an extensometer have an `outline` in place of a point.
    """
    named, shape = {"kind": sensor.kind, "label": sensor.label, "point": []}, body.shape
    if isinstance(sensor, fem.Camera):
        pixels = body.body.pixels(sensor)
        ends = np.array([pixels.points.min(axis=0), pixels.points.max(axis=0)])
        corners = np.tile(pixels.points.mean(axis=0), (5, 1))
        for axis, picks in zip(pixels.axes, ([0, 1, 1, 0, 0], [0, 0, 1, 1, 0]), strict=True):
            corners[:, axis] = ends[picks, axis]
        return named | {"outline": corners, "name": f"{sensor.kind} camera"}
    points = [[coordinate(values) for coordinate in end.location] for _, end in point_terms(sensor)]
    if sensor.between:
        return named | {"outline": points, "name": "extensometer"}
    if sensor.over in shape.boundaries:
        points = [shape.nearest(shape.extent(sensor.over).mean(axis=0), sensor.over)]
    elif sensor.over is not None:
        mesh = shape.coarse
        middles = mesh.points[mesh.vertices[mesh.regions[sensor.over]]].mean(axis=1)
        points = [middles[np.square(middles - middles.mean(axis=0)).sum(axis=1).argmin()]]
    return named | {"point": points[0]}


def _trace(body: fem.Model, load: NamedLoad, end: float, values: Values) -> Record:
    """Return a load against time, at whichever point of its group it is strongest just then."""
    breaks = np.concatenate(load.schedule.breaks(end, values))
    breaks = breaks[(breaks > 0) & (breaks < end)][:: 1 + len(breaks) // (10 * _CURVE_POINTS)]
    times = np.linspace(1e-9 * end, (1 - 1e-9) * end, _CURVE_POINTS)
    times = np.union1d(times, np.outer(breaks, [1 - 1e-9, 1 + 1e-9]))
    points = load.points(body.shape.coarse)
    formula = read(load.schedule.value)

    def tabulate(times: np.ndarray, points: np.ndarray) -> np.ndarray:
        at = {**values, TIME: times[:, None], **dict(zip(AXES, points.T, strict=False))}
        return np.broadcast_to(formula(at), (len(times), len(points)))

    # An even choice of points alone could miss a narrow beam.
    chosen = np.abs(tabulate(np.array(spread_evenly(list(times), _STEPS)), points)).argmax(axis=1)
    table = tabulate(
        times, np.vstack([points[chosen], points[:: 1 + len(points) // _CURVE_POINTS]])
    )
    strongest = table[np.arange(len(times)), np.abs(table).argmax(axis=1)]
    name = load.key.partition(".")[2] + " (peak)" * (not formula.names.isdisjoint(AXES))
    curve = strongest * load.schedule.factor(times, values)
    trace = {"name": name, "group": load.group, "times": times, "values": curve}
    if isinstance(load.schedule, fem.Pulse):
        trace["pulse"] = {key: float(time(values)) for key, time in load.schedule.timing()}
    return trace | ({"formula": formula.text} if formula.names and formula.text else {})


def _readings(body: fem.Model, design: fem.Design, draws: np.ndarray, h: float) -> list[Record]:
    """Return each sensor's median reading over the prior, and the band that holds 90%."""
    times, sensors = spread_evenly(design.times, _CURVE_POINTS), design.sensors[:_MOST_SENSORS]
    if not sensors:
        return []
    fewer = fem.Design(sensors, tuple(times), design.settings)
    bands = np.quantile(body.observe(draws, fewer, h, EXACT), _BAND, axis=0)
    return [
        {"number": index + 1, "label": sensor.label, "kind": sensor.kind}
        | {"times": times, "band": band}
        for index, (sensor, band) in enumerate(
            zip(sensors, np.hsplit(bands, len(sensors)), strict=True)
        )
    ]
