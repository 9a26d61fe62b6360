"""``oed pilot``: plans for the paper's estimator, their check, and their way to later commands."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import oed
from oed.internal import Forecast, forecast
from oed.settings import DEFAULT_TOL, MAX_REPLICATES, whole
from studies.analyses.job import Job, Out, Progress, start
from studies.analyses.refine import ROUGH_TOL, SLOW_LEVELS, time_direct_solver, yields_or_melts
from studies.models.base import Design
from studies.records import origin
from studies.records.record import Record
from studies.schema.base import Positive, parse
from studies.study import Study

_PLAN = tuple(field.name for field in fields(oed.Plan))
_COLUMNS = ("method", "tol", *_PLAN, "seconds", "limit", "runs", "misses")

#: The runs of a check are held against an estimate with this share of the tightest tolerance.
_REFERENCE_SHARE = 0.1


def pilot(
    study: Study,
    tol: str | None = None,
    check: int | None = None,
    *,
    out: Out,
    comm: Any,
    progress: Progress | None,
) -> Record:
    """Fit the laws of rDLQMC and DLMC, plan both for each tolerance, and run each `check` times."""
    design, method = study.design(), study.options.get("method", "auto")
    method = "rdlqmc" if method == "auto" else method
    is_rough = yields_or_melts(study)
    asked = [max(study.options.get("tol") or DEFAULT_TOL, ROUGH_TOL * is_rough)]
    if tol is not None:
        asked = sorted({parse(Positive, part.strip(), "tol") for part in tol.split(",")})
    if check is not None:
        most = MAX_REPLICATES // study.options.get("replicates", oed.Settings.replicates)
        whole("check", check, 1, most)
    with start(study, "pilot", (asked, check), out, comm, progress) as job:
        refined, start_up = job.earlier("refine") or {}, origin.seconds_running()
        first = study.campaign.runs(design)[0]
        outlook = forecast(
            study.problem,
            design,
            asked,
            eta=refined.get("eta"),
            gamma=(None if study.options.get("h") else study.model.counted_gamma(first)),
            levels=SLOW_LEVELS if is_rough else None,
            is_saved=out is not None,
            **job.options,
        )
        rows = [_row(one._replace(seconds=start_up + one.seconds)) for one in outlook.forecasts]
        own = next(row for row in reversed(rows) if row["method"] == method)
        body: Record = outlook.pilots[method].to_dict() | {
            "tol": own["tol"],
            "plan": {key: own[key] for key in _PLAN},
            "eta": outlook.eta,
            "gamma": refined.get("gamma", outlook.gamma),
            "work_gamma": outlook.work_gamma,
            "plans": rows,
            "exponents": outlook.exponents,
            "pilots": {name: one.to_dict() for name, one in outlook.pilots.items()},
            "curves": {name: plan_rows(plans) for name, plans in outlook.curves.items()},
            "check": None,
        }
        if refined:
            doubt = "" if refined["asymptotic"] else ", whose levels are not yet asymptotic"
            body["notes"] += (f"eta and gamma are those of oed refine in this folder{doubt}",)
        elif outlook.work_gamma is not None:
            advice = "run oed refine first, with the same --out, to use its rates"
            body["notes"] += (f"eta and gamma are from the pilot's own levels; {advice}",)
            if model := study.model.meshed:
                levels = model.function.levels[:3]
                body["gamma"] = time_direct_solver(job, model, design, levels)[1].rate
        if is_rough and tol is None:
            body["notes"] += (
                f"a body that yields or melts is planned for tol = {asked[0]:g}. A tighter --tol "
                "takes thousands of solves on every level; the method auto needs far fewer",
            )
        if check:
            body["check"] = _check(job, design, rows, outlook.forecasts, check)
        record = job.finish(body, [_COLUMNS, *([row[key] for key in _COLUMNS] for row in rows)])
        job.with_folder(lambda folder: _draw(record, folder.path))
    return record


def follow_pilot(job: Job) -> list[str]:
    """Give the job the plan that ``oed pilot`` left in its folder; return a note that says so."""
    saved, options = job.earlier("pilot"), job.options
    if not saved or options.get("n_outer") or options.get("n_inner"):
        return []
    if (method := options.get("method", "auto")) not in saved["pilots"]:
        return ["the plans of oed pilot in this folder are followed with --method rdlqmc or dlmc"]
    tol = options.get("tol") or DEFAULT_TOL
    rows = [row for row in saved["plans"] if (row["method"], row["tol"]) == (method, tol)]
    plan = {key: rows[0][key] for key in _PLAN} if rows else None
    known = saved["pilots"][method] | {"tol": tol, "plan": plan}
    job.add_option("pilot", oed.Pilot.from_dict(known), known)
    if plan:
        return [f"the run starts from the plan of oed pilot in this folder for tol = {tol:g}"]
    return [f"the plan for tol = {tol:g} is made from the laws of oed pilot in this folder"]


def plan_rows(plans: dict[float, oed.Plan]) -> list[Record]:
    """Return the plans for some tolerances as plain data."""
    return [{"tol": tol} | asdict(plan) for tol, plan in plans.items()]


def run_plan(
    estimate: Callable[..., oed.Estimate], plan: oed.Plan, tol: float, exact: float, runs: int
) -> Record:
    """Run a plan as it stands `runs` times; return the errors, and the misses. Collective.

    Replicates are independent, so one call of `estimate` draws those of all runs.
    """
    with warnings.catch_warnings():
        # The verdict is on the mean of all runs, which is not what is being checked.
        warnings.simplefilter("ignore", oed.EstimateWarning)
        sizes = {"n_outer": plan.n_outer, "n_inner": plan.n_inner}
        samples = estimate(**sizes, replicates=runs * plan.replicates).samples
    errors = np.reshape(samples, (runs, -1)).mean(axis=1) - exact
    return {"runs": runs, "misses": int((abs(errors) > tol).sum()), "errors": errors.tolist()}


def _row(one: Forecast) -> Record:
    limit = one.limit and (
        f"{one.limit} is too low, and {one.limit.spent + 2.1 * one.limit.needed:.2g} would leave "
        "room for one doubling"
    )
    return {"method": one.method, "tol": one.tol, **asdict(one.plan)} | {
        "seconds": one.seconds,
        "limit": limit,
        "runs": 0,
        "misses": None,
    }


def _check(
    job: Job, design: Design, rows: list[Record], forecasts: list[Forecast], runs: int
) -> Record:
    """Add its runs to each row whose plan fits the limits; return what they are held against."""
    options = {key: job.options[key] for key in job.options.keys() - {"n_outer", "n_inner"}}
    estimate = partial(oed.eig, job.study.problem, design, **options)
    fitting = [pair for pair in zip(rows, forecasts, strict=True) if not pair[1].limit]
    if not fitting:
        return {"runs": 0, "reference": None, "reference_error": None}
    tol = _REFERENCE_SHARE * min(one.tol for _, one in fitting)
    replicates = max(options.get("replicates", 1), oed.Settings.replicates)
    reference = estimate(method="auto", tol=tol, replicates=replicates, truncate=False)
    # The limits are those of one run.
    limits = {key: runs * options[key] for key in options.keys() & {"max_work", "max_evaluations"}}
    for row, (method, tol, plan, *_) in fitting:
        own = partial(estimate, method=method, tol=tol, h=plan.h, **limits)
        row |= run_plan(own, plan, tol, reference.value, runs)
    return {"runs": runs, "reference": reference.value, "reference_error": reference.error}


def _draw(record: Record, folder: Path) -> None:
    from studies.report import canvas, pilots

    with canvas.styled():
        for name, (chart, _) in pilots.charts(record).items():
            canvas.save(chart, folder / "pilot" / f"plot-{name}")
