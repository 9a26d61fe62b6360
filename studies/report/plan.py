"""A design as a test plan: the steps that a technician follows."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

import fem
from fem.sensors import KINDS
from studies.models.sensors import instruments, to_fem
from studies.records import buildability
from studies.records.outcomes import best_of
from studies.records.record import Record
from studies.records.tables import TextTable, in_units
from studies.records.wording import brief, spelled, with_unit
from studies.report import explorers, histories, maps
from studies.report.document import Page
from studies.schema.specimen import CAMERAS, is_setting

_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}

#: A load that is straight between so many points is given by them.
_CORNERS = 8

_MOST_TIMES = 60


def add_plan(page: Page, record: Record, details: Record) -> None:
    """Add the steps for the leading design of a result."""
    design, units = best_of(record)["design"], record.get("units", {})
    runs = maps.runs_of(record, design)
    is_specimen = maps.has_specimen(record)

    @contextmanager
    def step(title: str, text: str = "") -> Iterator[None]:
        with page.inside("li"):
            page.add("h3", title)
            if text:
                page.add("p", text)
            yield

    for sentence in in_units(record):
        page.note(sentence.replace("Numbers", "Numbers without a unit"))
    if runs[1:]:
        page.add("p", f"Make {len(runs)} runs, each from the same initial state.")
    with page.inside("ol", "steps"):
        settings = _by_run([_settings(run, units, is_specimen) for run in runs])
        if settings.rows:
            with step("Use these settings"):
                page.table(settings)
        if is_specimen:
            with step("Mount the specimen", _start(record["study"]["model"], units)):
                if (conditions := _conditions(record["study"]["model"], details)).rows:
                    page.table(conditions)
            with step("Place the sensors"):
                page.table(_by_run([_sensors(run, record, details) for run in runs]))
                _add_field(page, runs, details, units)
        if loads := details.get("loads"):
            with step("Apply the loads, from t = 0"):
                page.table(_loads(loads, units))
                page.plot("loads", histories.loads(loads, units), "The loads against time")
        if is_specimen:
            with step("Record", _repeats(record["study"]["noise"])):
                page.table(_by_run([_times(to_fem(run), units) for run in runs]))
        if limits := [*buildability.constraints(record), *buildability.leeway(record)]:
            with step("Keep to these limits"):
                page.table(*limits)


def _amount(value: float, unit: str | None) -> str:
    """Return a number with its unit, and with the prefix that an engineer would give it."""
    if not value and unit not in ("degC", "K"):
        return "0"
    if not (unit and re.match(r"(m|Pa|N|W|J)(/|$)", unit)):
        return with_unit(brief(value + 0.0), unit)
    power = min(max(3 * math.floor(math.log10(abs(value)) / 3 + 1e-9), -9), 9)
    return f"{brief(value / 10**power)} {_PREFIXES[power]}{unit}"


def _by_run(tables: Sequence[TextTable]) -> TextTable:
    """Return one table for all runs. A row that they all have stands once."""
    first = tables[0]
    common = [row for row in first.rows if all(row in table.rows for table in tables)]
    if all(table.rows == common for table in tables):
        return first
    rows = [["all", *row] for row in common] + [
        [str(number), *row]
        for number, table in enumerate(tables, start=1)
        for row in table.rows
        if row not in common
    ]
    return _text(["run", *first.headings], rows, first.caption)


def _text(headings: list[str], rows: list[list[str]], caption: str = "") -> TextTable:
    return TextTable(headings, rows, range(len(headings)), caption)


def _settings(design: Record, units: Record, is_specimen: bool) -> TextTable:
    own = units.get("design", {})
    rows = [
        [key, _amount(x, own.get(key)) if isinstance(x, float) else spelled(key, x, units)]
        for key, x in design.items()
        if key != "name" and (not is_specimen or is_setting(key, x))
    ]
    return _text(["setting", "value"], rows)


def _start(model: Record, units: Record) -> str:
    start = model.get("initial_temperature")
    if not model.get("temperature_scale") or start is None:
        level = "Temperatures are rises above that."
    else:
        level = f"That is {with_unit(_words(start), units.get('temperature'))}."
    about = " It is a body of revolution: x is the radius, and y runs along the axis."
    about *= model.get("hypothesis") == "axisymmetric"
    return (
        f"Its geometry is {model.get('geometry', 'plate')}.{about} Let it settle at an even "
        f"temperature. {level} The model takes any face without a condition or a load as "
        "free and insulated."
    )


def _conditions(model: Record, details: Record) -> TextTable:
    """Return the supports and the surroundings: all that is stated of a face, but its loads."""
    loads = {
        (one["group"].split(", run ")[0], re.split(r"[ \[]|\.[xyz]\b", one["name"])[0])
        for one in details.get("loads", ())
    }
    rows = [
        [face, key.replace("_", " "), _words(value)]
        for table in model.get("boundary", ())
        for face in [table.get("group") or table["where"]]
        for key, value in table.items()
        if key not in ("group", "where") and value != [] and (face, key) not in loads
    ]
    return _text(["face", "condition", "as the study states it"], rows)


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_words(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        return ", ".join(map(_words, value))
    return value if isinstance(value, str) else brief(value)


def _sensors(run: Record, record: Record, details: Record) -> TextTable:
    units, shared, design = record.get("units", {}), record["study"]["noise"], to_fem(run)
    drawn = {
        one["label"]: [face for face in one.get("on", ()) if not re.search("[=<>]", face)]
        for one in details.get("sensors", ())
    }
    noises = [None] * len(design.sensors) + [one.get("noise") for one in instruments(run, CAMERAS)]
    rows = []
    for number, (one, own) in enumerate(zip(design.instruments, noises, strict=True), start=1):
        place = _place(one, units.get("length"))
        if (faces := drawn.get(one.label)) and not one.over:
            place += f", on {' and '.join(faces)}"
        reads = re.split(r" (?:at|over|between|from) ", one.label)[0].replace("_", " ")
        scatter = _scatter(own or shared, one.kind, units) or _noise(own or {})
        rows.append([str(number), reads, place, scatter])
    caption = f"The plan assumes this noise: {_noise(shared)}." * (not all(row[-1] for row in rows))
    return _text(["no.", "reads", "where", "noise assumed (sd)"], rows, caption)


def _scatter(noise: Record, kind: str, units: Record) -> str:
    """Return the deviation of such readings, if one number says all about their noise."""
    sd = noise.get("sd")
    sd = sd.get(kind) if isinstance(sd, dict) else sd
    if not isinstance(sd, float) or noise.keys() - {"sd", "repeats"}:
        return ""
    unit = units.get("readings", {}).get(kind)
    return _amount(sd, "K" if unit and KINDS[kind].is_absolute else unit)


def _noise(noise: Record) -> str:
    return _words({key: value for key, value in noise.items() if key != "repeats"})


def _place(one: fem.Sensor | fem.Camera, unit: str | None) -> str:
    def length(value: Any) -> str:
        return _amount(value, unit) if isinstance(value, float) else str(value)

    def point(at: Sequence[Any]) -> str:
        parts = (f"{axis} = {length(x)}" for axis, x in zip("xyz", at, strict=False))
        return ", ".join(part.replace(" ", "\N{NO-BREAK SPACE}") for part in parts)

    if isinstance(one, fem.Camera):
        return (
            f"from ({point(one.min)}) to ({point(one.max)}), with pixels {length(one.pitch)} apart"
        )
    if one.between:
        return "between ({}) and ({})".format(*map(point, one.between))
    return f"over all of {one.over}" if one.over else point(one.position)


def _add_field(page: Page, runs: list[Record], details: Record, units: Record) -> None:
    if not (field := details.get("field")):
        return
    sensors = details.get("sensors") or maps.placed(runs[0])
    page.plot(
        "temperature",
        maps.temperature(field, runs[0], sensors, units),
        f"The sensors on the {field.get('quantity', 'temperature')} field",
        explorers.film(field, sensors, units),
    )
    note = "The field is one solve at the prior's medians, on a coarse mesh, and carries no bound."
    page.note(note + " It is the first run's." * bool(runs[1:]))


def _loads(traces: Sequence[Record], units: Record) -> TextTable:
    rows = [
        [
            histories.in_words(one["name"].removesuffix(" (peak)")),
            one["group"],
            _course(one, units.get("time")),
            one.get("formula", ""),
        ]
        for one in traces
    ]
    caption = "Where a load depends on something uncertain, it is given at the prior's medians."
    return _text(["load", "on", "course", "stated as"], rows, caption * any(x[-1] for x in rows))


def _course(trace: Record, clock: str | None) -> str:
    """Put a load's curve into words."""
    times, values, rest = np.array(trace["times"]), np.array(trace["values"]), trace.get("start", 0)
    peak = values[np.abs(values - rest).argmax()]

    def level(value: float) -> str:
        if is_local and value != rest:
            return "as stated"
        value = float(f"{value:.5g}") if abs(value) > 1e-6 * abs(peak) else 0
        return _amount(value, trace.get("unit"))

    def at(time: float) -> str:
        return _amount(time if time > 1e-8 * times[-1] else 0, clock)

    is_local = trace["name"].endswith("(peak)")  # Its curve is only the largest at some nodes.
    if np.ptp(values) <= 1e-6 * abs(peak):
        return f"{level(peak)} throughout"
    if (pulse := trace.get("pulse")) and set(values) == {peak, rest}:
        course = f"{level(peak)} from t = {at(pulse['from'])}"
        course += f" to {at(pulse['until'])}, then {level(rest)}" if "until" in pulse else ""
        return course + (f"; repeat every {at(pulse['period'])}" if "period" in pulse else "")
    if is_local:
        return "as stated, in place and in time"
    corners = [0, len(times) - 1]  # The method of Ramer, Douglas and Peucker.
    while len(corners) <= _CORNERS:
        gaps = np.abs(values - np.interp(times, times[corners], values[corners]))
        if gaps.max() <= 1e-6 * np.ptp(values):
            points = (f"{level(values[k])} at t = {at(times[k])}" for k in corners)
            return f"in straight lines through {', '.join(points)}"
        corners = sorted([*corners, int(gaps.argmax())])
    return f"as plotted, between {level(values.min())} and {level(values.max())}"


def _repeats(noise: Record) -> str:
    repeats = noise.get("repeats", 1)
    return f"Repeat the whole test until there are {repeats} records." * (repeats > 1)


def _times(design: fem.Design, units: Record) -> TextTable:
    count, rows = len(design.sensors), []
    if count:
        rows.append(["1" + f" to {count}" * (count > 1), *_schedule(design.times, units)])
    for number, camera in enumerate(design.cameras, start=count + 1):
        rows.append([str(number), *_schedule(camera.times or design.times, units)])
    return _text(["no.", "when", "readings each"], rows)


def _schedule(times: Sequence[float], units: Record) -> list[str]:
    steps, clock = np.diff(times), units.get("time")
    if len(times) > 3 and np.ptp(steps) <= 1e-6 * steps.max():
        first, step, last = (_amount(x, clock) for x in (times[0], steps.mean(), times[-1]))
        return [f"every {step}, from t = {first} to {last}", f"{len(times):,}"]
    listed = ", ".join(map(brief, times[:_MOST_TIMES]))
    listed += f", and on to {brief(times[-1])} as the study lists them" * (len(times) > _MOST_TIMES)
    return [f"at t = {with_unit(listed, clock)}", f"{len(times):,}"]
