"""What a design will teach: the precision to expect of it, and what a report shows of it."""

from __future__ import annotations

from typing import Any

import oed
from studies.analyses.curves import expected_curves
from studies.analyses.details import describe_runs
from studies.analyses.job import Job
from studies.analyses.pictures import information_maps
from studies.analyses.precision import SAMPLING, by_name, expected_precision, of_prediction
from studies.models.base import Design
from studies.notebook import Result
from studies.records.record import Record, estimate_key, fingerprint, strict

#: The deviations are found to this share, and only beside an EIG that is good to so many nats.
_ROUGH_TOL = 2e-2


def recommend(job: Job, record: Record, design: Design, estimate: oed.Estimate) -> Record:
    """Return a finished record with the precision to expect of its design, and save it anew.

    That takes a while, so the result was saved without it first.
    """
    checks = (record.get("designs") or [record])[0].get("constraints", ())
    if not (rows := expected_precision(job, save_details(job, design, estimate), checks)):
        return record
    record = Result({"precision": strict(rows)} | record)
    job.with_folder(lambda folder: folder.amend(record))
    return record


def save_details(job: Job, design: Design, estimate: oed.Estimate) -> Record:
    """Return what a design will teach, and save all that a report shows of it."""
    # Where the estimator missed the posterior, its spread would be wrong as well.
    is_sound = (estimate.converged or estimate.error < _ROUGH_TOL) and estimate.excluded is None
    key = fingerprint(estimate_key(job.header, design), estimate.h, bool(is_sound))
    details: Record = job.with_folder(lambda folder: folder.load_part("details", key))
    if not details or details["fingerprint"] != job.header["fingerprint"]:
        details = details or _details(job, design, is_sound) | {"key": key}
        job.with_folder(
            lambda folder: folder.save_part("details", strict(details), not details["whole"])
        )
    return details


def _details(job: Job, design: Design, is_sound: bool) -> Record:
    study, model = job.study, job.study.model
    details, runs = dict[str, Any](whole=True), study.campaign.runs(design)
    if job.with_folder(bool) and (meshed := model.meshed):
        chosen = study.options.get("interest", ())
        interest = None if any(isinstance(one, str) for one in chosen) else chosen
        try:
            details |= job.team.on_root(lambda: describe_runs(meshed, runs, job.posterior))
            details["cameras"] = job.team.on_root(
                lambda: information_maps(meshed, runs[0], interest)
            )
        except oed.ResolutionLimit:  # The result stands without its pictures.
            details["whole"] = False
    if not is_sound:
        return details
    options = job.only(*SAMPLING)
    options["tol"] = max(job.options.get("tol") or 0, _ROUGH_TOL)
    if study.goal and (left := options.get("max_evaluations")):
        options["max_evaluations"] = max(left // 2, 1)
    try:
        spreads = oed.shrinkage(study.problem, design, **options)
        details["shrinkage"] = _listed(by_name(study, design, spreads))
        if curves := expected_curves(model.prior, spreads):
            details["processes"] = curves
        if predicted := of_prediction(study, design, options):
            details["prediction"] = _listed(predicted)
    except oed.ResolutionLimit:
        details["whole"] = False
    return details


def _listed(rows: dict[str, Record]) -> list[Record]:
    return [{"parameter": name, **row} for name, row in rows.items()]
