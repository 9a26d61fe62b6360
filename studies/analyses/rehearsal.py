"""``oed solve --simulate``: a record with noise, written as its instruments would write it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from fem.layout import Layout
from oed import InputError
from oed.internal import noise_model, root_key
from studies.files import to_csv, write_atomically
from studies.measurements.stacks import to_stack
from studies.models.base import Design
from studies.records.record import Record
from studies.study import Study

_TEXT, _STACK = (".csv", ".txt"), ".npy"


def require_new(study: Study, runs: list[Design], path: Path) -> None:
    """Refuse to write simulated readings over a file, which might hold real ones."""
    for run, own in zip(runs, _paths(path, len(runs)), strict=True):
        _require_new(own, study.model.layout(run))


def write_records(
    study: Study, runs: list[Design], theta: np.ndarray, observations: list[Any], path: Path
) -> Record:
    """Write each run at the uncertain parameters `theta`, and say how to read them."""
    random, tables = np.random.default_rng(root_key(study.options["seed"], "rehearsal")), []
    stated = study.campaign.tables or [{}]
    for run, clean, file, own in zip(
        runs, observations, _paths(path, len(runs)), stated, strict=True
    ):
        readings = noise_model(study.noise(run)).simulate(np.asarray(clean), theta, random)
        changes = {key: value for key, value in own.items() if key != "name"}
        tables.append(
            _write_run(study, run, readings, file) | ({"design": changes} if changes else {})
        )
    texts = (
        "\n".join(
            ["[[measurements]]", *(f"{key} = {_toml(value)}" for key, value in table.items())]
        )
        for table in tables
    )
    return ({"runs": tables} if tables[1:] else tables[0]) | {"toml": "\n\n".join(texts)}


def _paths(path: Path, runs: int) -> list[Path]:
    return [path.with_stem(f"{path.stem}-run{k + 1}") for k in range(runs)] if runs > 1 else [path]


def _require_new(path: Path, layout: Layout | None) -> None:
    log, stacks = _files(path, layout)
    for taken in (one for one in (path, log, *stacks) if one and one.exists()):
        raise InputError(f"{taken} exists. Remove it, or choose another name.", key="simulate")
    if path.suffix.lower() not in (*_TEXT, *[_STACK] * bool(stacks)):
        form, suffix = ("a NumPy stack", _STACK) if stacks else ("CSV", _TEXT[0])
        raise InputError(f"the record is {form}, so name it {path.stem}{suffix}.", key="simulate")


def _write_run(study: Study, design: Design, readings: np.ndarray, path: Path) -> Record:
    """Write one run's files, and return the table that reads them."""
    log, stacks = _files(path, layout := study.model.layout(design))

    def name(file: Path) -> str:
        is_beside = file.absolute().is_relative_to(study.folder)
        return (
            file.absolute().relative_to(study.folder) if is_beside else file.absolute()
        ).as_posix()

    table: Record = {"file": name(log)} | _write_log(log, design, layout, readings) if log else {}
    for file, channel in zip(stacks, layout.cameras if layout else (), strict=True):
        write_atomically(file, to_stack(channel.of(readings), channel.pixels))
        table.setdefault("cameras", []).append({"frames": name(file)})
    return dict(table["cameras"][0]) if not log and len(stacks) == 1 else table


def _files(path: Path, layout: Layout | None) -> tuple[Path | None, list[Path]]:
    """Return the file of the sensors, if there are any, and that of each camera."""
    count = len(layout.cameras) if layout else 0
    stems = [path.stem] if count == 1 else [f"{path.stem}-{i + 1}" for i in range(count)]
    log = path if path.suffix.lower() in _TEXT or not count else path.with_suffix(_TEXT[0])
    has_log = not layout or bool(layout.design.sensors)
    return log if has_log else None, [path.with_name(stem + _STACK) for stem in stems]


def _write_log(path: Path, design: Design, layout: Layout | None, readings: np.ndarray) -> Record:
    times = design.get("times")
    if layout:
        kinds, times = [sensor.kind for sensor in layout.design.sensors], list(layout.design.times)
        names = [f"{kind}_{kinds[: index + 1].count(kind)}" for index, kind in enumerate(kinds)]
        readings = readings[: len(names) * len(times)]
    elif isinstance(times, list) and times and len(readings) % len(times) == 0:
        names = [f"sensor_{index + 1}" for index in range(len(readings) // len(times))]
    else:
        names, times = ["reading"], None
    columns = {"time (s)": times} if times else {}
    columns |= dict(zip(names, readings.reshape(len(names), -1).tolist(), strict=True))
    write_atomically(path, to_csv([list(columns), *zip(*columns.values(), strict=True)]))
    return {**({"time": "time (s)"} if times else {}), "columns": names}


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _toml(name)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_key(key)} = {_toml(entry)}" for key, entry in value.items()) + " }"
        )
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
