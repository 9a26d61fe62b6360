"""``oed solve``: what the sensors would read for one parameter vector."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import oed
from fem import convergence
from fem.sensors import are_absolute
from oed.internal import ModelCall
from studies.analyses.details import spread_evenly
from studies.analyses.job import Job, Out, Progress, start
from studies.analyses.predictive import single_h
from studies.analyses.rehearsal import require_new, write_records
from studies.analyses.theta import read_theta
from studies.errors import at, in_file, under, warn
from studies.files import storing
from studies.models.base import Design
from studies.models.films import require_whole
from studies.models.sensors import to_fem
from studies.models.thermoelastic import ThermoelasticModel
from studies.models.validity import StrainSurvey
from studies.records.folder import Folder
from studies.records.record import Record
from studies.schema.prior import NamedPrior
from studies.study import Study

#: What a specimen's errors are refined to, in noise deviations.
ACCURACY = 0.05

#: A long record's fields are saved at this many of its times.
_MOST_FIELDS = 200


def solve(
    study: Study,
    theta: str | None,
    simulate: Path | None = None,
    *,
    out: Out,
    comm: Any,
    progress: Progress | None,
) -> Record:
    """Evaluate the model on ``[design]``. With ``out``, a specimen's fields are saved too.

    ``simulate`` is a file for a record of these observations with noise.
    """
    design, model = study.design(), study.model
    runs = study.campaign.runs(design)
    with in_file(study.path), under("design"):
        for run in runs:
            require_whole(model.layout(run), "oed solve")
    with at("theta"):
        values = read_theta(theta or "", study, model.prior.medians())
    with start(study, "solve", values.tolist(), out, comm, progress) as job:
        if simulate:
            job.team.on_root(lambda: require_new(study, runs, simulate))
        if job.posterior:
            values = read_theta(theta or "", study, model.prior.renewed(job.posterior.fit.theta))
        stems = [f"fields-{k + 1}" for k in range(len(runs))] if runs[1:] else ["fields"]
        bodies = [_solve_run(job, run, values, stem) for run, stem in zip(runs, stems, strict=True)]
        theta_by_name = dict(zip(model.prior.names, values, strict=True))
        body = _joined(bodies) if runs[1:] else bodies[0]
        body |= {"theta": _by_process(model.prior, theta_by_name), "design": design}
        if simulate:
            uncertain = np.array([theta_by_name[name] for name in study.parameters])
            clean = [one["observations"] for one in bodies]
            body["simulated"] = job.team.on_root(
                lambda: write_records(study, runs, uncertain, clean, simulate)
            )
        columns = {
            "label": body["labels"],
            "observation": body["observations"],
            "error": body["errors"],
        }
        columns["unit"] = body.get("observation_units")
        given = {name: column for name, column in columns.items() if column is not None}
        return job.finish(body, [list(given), *zip(*given.values(), strict=True)])


def _solve_run(job: Job, design: Design, values: np.ndarray, stem: str) -> Record:
    if model := job.study.model.meshed:
        body = _solve_specimen(job, model, design, values, stem)
    else:
        body = job.team.on_root(lambda: _call_once(job.study, design, values))
    return body | {"labels": job.study.model.labels(design, len(body["observations"]))}


def _joined(runs: list[Record]) -> Record:
    """Return the runs' lists one after the other. Each keeps its resolution and its balance."""
    lists = ("observations", "errors", "observation_units", "fields")
    body = next((run for run in runs if "cause" in run), runs[0]) | {
        key: [entry for run in runs for entry in run[key]]
        for key in lists
        if runs[0].get(key) is not None
    }
    body["labels"] = [f"run {k + 1}, {x}" for k, run in enumerate(runs) for x in run["labels"]]
    body["runs"] = [{key: run.get(key) for key in ("h", "balance")} for run in runs]
    return body | {"h": body["h"] and min(run["h"] for run in runs), "balance": None}


def _by_process(prior: NamedPrior, values: dict[str, Any]) -> dict[str, Any]:
    """Return the values with each process's as one list, or as one number if they are all equal."""
    values = dict(values)
    for name in prior.grids:
        own = [values.pop(column) for column in prior.columns(name)]
        values[name] = own if np.ptp(own) else own[0]
    return values


def _call_once(study: Study, design: Design, values: np.ndarray) -> Record:
    model, h = study.model, single_h(study)
    whole = oed.Problem(model.observe, study.single.prior, study.noise, 1, model.vectorized)
    return {"observations": ModelCall(whole, design, h)(values[None])[0], "errors": None, "h": h}


def _solve_specimen(
    job: Job, model: ThermoelasticModel, design: Design, values: np.ndarray, stem: str
) -> Record:
    body, sensors, h = model.rig(design), to_fem(design), job.study.options.get("h")
    # A given h stands for the very level that the other commands use.
    body = body if h else body.around(values)

    named = dict(zip(model.prior.names, values, strict=True)) | dict(sensors.settings)
    reference, kinds = model.scale.reference(named), body.layout(sensors).kinds()
    zeros = reference * are_absolute(kinds)

    def tolerances(rises: np.ndarray) -> np.ndarray:
        return ACCURACY * job.study.noise.deviations(design, rises + zeros)

    solution = job.team.on_root(
        lambda: convergence.solve(body, values, sensors, tolerances, h, model.table.solver)
    )
    for warning in model.singular_gauges(design):
        warn(f"{warning}.")
    if body.specimen.has_history:
        strains = job.team.on_root(lambda: body.diagnostics.strains(values, sensors))
        for doubt in StrainSurvey(*strains).doubt_strains():
            warn(doubt)
    with np.errstate(all="ignore"):
        excess = solution.errors / tolerances(solution.observations)
    excess[np.isnan(excess) | (np.isinf(solution.errors) & (solution.limit is None))] = 0
    cause = None
    if excess.max() > 1:
        size = f"{ACCURACY * excess.max():.2g} noise deviations"
        remedy = "Leave h free to refine it." if h else "The solver can refine it no further."
        cause = (
            f"the discretization error of {body.layout(sensors).labels()[excess.argmax()]} is "
            f"{size if np.isfinite(excess.max()) else 'not known to be small'}, and {ACCURACY} "
            f"is the aim. {solution.limit or remedy}"
        )
    if solution.doubt:
        warn(f"{solution.doubt}.")

    def write_fields(folder: Folder) -> list[str]:
        path = folder.path / "solve" / stem
        times = spread_evenly(sensors.all_times.tolist(), _MOST_FIELDS)
        folder.make_room()
        with storing(path):
            path.parent.mkdir(exist_ok=True)
            level = solution.h, solution.solver, sensors.settings, reference
            return [f"solve/{file.name}" for file in body.write_fields(path, values, times, *level)]

    record = {"observations": solution.observations + zeros, "errors": solution.errors}
    record["h"] = solution.h
    if units := job.units:
        record["observation_units"] = [units["readings"][kind] for kind in kinds]
    record["balance"] = solution.balance and solution.balance.to_dict()
    record |= {"solver": model.table.solver, "fields": job.with_folder(write_fields) or []}
    if cause and solution.limit and solution.limit.key == "max_memory":
        return record | {"converged": False, "cause": cause}
    if cause:
        warn(cause)
    return record
