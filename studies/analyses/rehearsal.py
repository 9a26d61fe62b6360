"""``oed solve --simulate``: a record with noise, written as a logger would write it."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from oed.errors import InputError
from oed.sampling.points import root_key
from studies.models.base import Design
from studies.models.sensors import to_fem
from studies.models.thermoelastic import ThermoelasticModel
from studies.records.files import to_csv, write_atomically
from studies.records.record import Record
from studies.study import Study


def require_new(path: Path) -> None:
    """Refuse to write simulated readings over a file, which might hold real ones."""
    if path.exists():
        raise InputError(f"{path} exists. Remove it, or choose another name.", key="simulate")
    if path.suffix.lower() not in (".csv", ".txt"):
        raise InputError(f"the record is CSV, so name it {path.stem}.csv.", key="simulate")


def write_record(
    study: Study, design: Design, theta: np.ndarray, observations: np.ndarray, path: Path
) -> Record:
    """Write one run of ``design`` at the uncertain parameters `theta`, and say how to read it."""
    random = np.random.default_rng(root_key(study.options["seed"], "rehearsal"))
    readings = study.noise(design).simulate(np.asarray(observations), theta, random)
    times = design.get("times")
    if isinstance(study.model, ThermoelasticModel):
        built = to_fem(design)
        kinds, times = [sensor.kind for sensor in built.sensors], list(built.times)
        names = [f"{kind}_{kinds[: index + 1].count(kind)}" for index, kind in enumerate(kinds)]
    elif isinstance(times, list) and times and len(readings) % len(times) == 0:
        names = [f"sensor_{index + 1}" for index in range(len(readings) // len(times))]
    else:
        names, times = ["reading"], None
    columns = {"time (s)": times} if times else {}
    columns |= dict(zip(names, readings.reshape(len(names), -1).tolist(), strict=True))
    write_atomically(path, to_csv([list(columns), *zip(*columns.values(), strict=True)]))

    is_beside = path.absolute().is_relative_to(study.folder)
    name = path.absolute().relative_to(study.folder) if is_beside else path.absolute()
    table = {"file": name.as_posix(), **({"time": "time (s)"} if times else {}), "columns": names}
    lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())
    return table | {"toml": "\n".join(["[[measurements]]", *lines])}
