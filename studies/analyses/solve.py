"""``oed solve``: what the sensors would read for one parameter vector, without noise."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

import oed
from oed.errors import InputError
from oed.response.calls import ModelCall
from studies.analyses.job import Out, Progress, start
from studies.errors import at
from studies.models.sensors import to_fem
from studies.models.thermoelastic import ThermoelasticModel
from studies.records.files import storing
from studies.records.folder import Folder
from studies.records.record import Record
from studies.schema.base import match, number
from studies.schema.prior import Prior
from studies.study import Study


def solve(
    study: Study, theta: str | None, *, out: Out, comm: Any, progress: Progress | None
) -> Record:
    """Evaluate the model on ``[design]``. With ``out``, a specimen's fields are saved too."""
    design, model = study.design(), study.model
    with at("theta"):
        values = _read_theta(theta or "", model.prior)
    h: Any = study.options.get("h")
    if h is None and isinstance(model.function, oed.Discretized):
        h = model.function.levels[:3][-1]
    whole = oed.Problem(
        model.observe, study.problem.prior, study.problem.noise, 1, model.vectorized
    )

    with start(study, "solve", values.tolist(), out, comm, progress) as job:
        observations = job.team.on_root(lambda: ModelCall(whole, design, h)(values[None])[0])
        labels = model.labels(design, len(observations))
        body = {
            "observations": observations,
            "labels": labels,
            "theta": dict(zip(model.prior.names, values, strict=True)),
            "h": h,
            "design": design,
        }
        if isinstance(model, ThermoelasticModel):
            sensors, solver = to_fem(design), model.table.solver

            def write_fields(folder: Folder) -> list[str]:
                path = folder.path / "solve" / "fields"
                with storing(path):
                    path.parent.mkdir(exist_ok=True)
                    files = model.body.write_fields(path, values, sensors.times, h, solver=solver)
                return [f"solve/{file.name}" for file in files]

            body |= {"solver": solver, "fields": job.with_folder(write_fields) or []}
        rows = zip(labels, observations.tolist(), strict=True)
        return job.finish(body, [("label", "observation"), *rows])


def _read_theta(text: str, prior: Prior) -> np.ndarray:
    """Read values in the model's order, or ``name=value``. The rest stay at the prior's median."""
    values = prior.medians()
    text = re.sub(r"\s*=\s*", "=", text.strip().strip("[]()"))
    entries = [entry for entry in re.split(r"[,;\s]+", text) if entry]
    if all("=" in entry for entry in entries):
        for name, _, value in (entry.partition("=") for entry in entries):
            values[prior.names.index(match(name, prior.names, "parameter"))] = number(value)
        return values
    given = np.array([number(entry) for entry in entries])
    if len(given) == len(prior.names):
        return given
    if len(given) == len(prior.uncertain):
        return prior.complete(given)
    raise InputError(
        f"expected {len(prior.uncertain)} numbers ({', '.join(prior.uncertain)}), "
        f"got {len(given)}. Separate them by commas, and write decimals with a point."
    )
