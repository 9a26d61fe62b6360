"""``oed inspect``: what a study describes, and what it will cost, before anything is solved."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fem
from fem.formulas import read
from fem.loads.sites import Applied
from fem.model import EXACT, MAX_DOFS
from fem.specimen import applied_loads
from meshes import Mesh
from meshes.simplex import Indices, number_rows
from studies.analyses.curves import ordinary
from studies.analyses.details import locate_sensor
from studies.analyses.job import Out, Progress, start
from studies.analyses.predictive import Predictive
from studies.errors import StorageError, StudyError, warn
from studies.models.base import Design
from studies.models.sensors import to_fem
from studies.models.thermoelastic import ThermoelasticModel
from studies.records.record import Record, strict
from studies.records.wording import brief
from studies.study import Study

#: What a process takes before its first level.
_BASE_SECONDS, _BASE_BYTES = 1.2, 2.7e8

# Fitted to the templates and to `benchmarks/cell.py`. Sampling takes the first for each parameter
# in each term of the chain rule. The rows of a surrogate take the second times the cube of the
# parameters, and twice that on each next level. A limit on a share of the prior takes the third.
_SAMPLING_SECONDS, _ROW_SECONDS, _LIMIT_SECONDS = 0.1, 2e-3, 0.6

#: Beyond so many parameters, a subspace or a sparse polynomial keeps the cost from growing.
_MOST_PARAMETERS = 6

#: A bound needs two levels, and seldom more than three. Adapted ones start a level coarser.
_LEAST_LEVELS = 2

#: Measured data tell apart this many more levels than their EIG does.
_FOR_MEASUREMENTS = 2

#: On each level. They count only where no reduced basis serves all rows.
_SOLVES = 200


def inspect(study: Study, *, out: Out, comm: Any, progress: Progress | None) -> Record:
    """Describe the specimen and the measurements, and draw them in ``out`` or ``results``."""
    if not (study.model.meshed or study.experiments):
        raise StudyError(
            f"{study.path}: model.kind: only a specimen or measurements can be inspected. For a "
            "Python model, oed solve shows what it returns.",
            key="model.kind",
        )
    folder = Path(out or "results")

    def drawn(figure: Callable[[], Any], stem: str) -> str | None:
        from studies.report import canvas

        try:
            with canvas.styled():
                canvas.save(figure(), folder / stem)
        except StorageError as error:
            if out:
                raise
            warn(f"there is no picture: {error}")
            return None
        return str(folder / f"{stem}.png")

    def describe() -> Record:
        from studies.report import fits, sketch

        body: Record = {"title": study.resolved()["title"], "picture": None}
        if model := study.model.meshed:
            first, *others = study.campaign.runs(study.design())
            body |= _specimen(study, model, first)
            if others:
                body["notes"] = [
                    f"this is the first of {len(others) + 1} runs; oed solve shows all"
                ]
            mesh = model.rig(first).shape.coarse
            body["picture"] = drawn(partial(sketch.sketch, mesh, body, units), "inspect")
        for number, experiment in enumerate(study.experiments, start=1):
            found = Predictive(study, experiment).describe()
            plots = [
                one.pop("plot") | {"name": one["name"]}
                for one in (*found["columns"], *found["cameras"])
                if "plot" in one
            ]
            figure = partial(fits.beside_the_prior, experiment.name, strict(plots), units)
            found["picture"] = drawn(figure, f"inspect-measurement-{number}") if plots else None
            body.setdefault("measurements", []).append(found)
        return body

    with start(study, "inspect", None, None, comm, progress) as job:
        units = job.units
        return job.finish(job.team.on_root(describe))


def _specimen(study: Study, model: ThermoelasticModel, design: Design) -> Record:
    body, built = model.rig(design), to_fem(design)
    shape, values = body.shape, model.names.medians | dict(built.settings)
    for warning in model.singular_gauges(design):
        warn(f"{warning}.")
    more = 1 if body.body.family.is_adaptive else _FOR_MEASUREMENTS * bool(study.experiments)
    levels = list(_levels(model, body, built, study.options.get("h"), _LEAST_LEVELS + more + 1))
    used = levels[: _LEAST_LEVELS + more], levels
    return {
        "dimension": shape.dim,
        "bounds": shape.bounds,
        "size": np.ptp(shape.bounds, axis=0),
        "cells": len(shape.coarse.cells),
        "parts": [_extent(shape.coarse, shape.coarse.vertices[cells]) for cells in shape.bodies],
        "groups": list(_groups(model, body)),
        "loads": [_total(body, load, built, values) for load in applied_loads(body.specimen)],
        "sensors": [locate_sensor(body, sensor, values) for sensor in built.instruments],
        "observations": body.layout(built).size,
        "levels": levels,
        "seconds": [_seconds(study, some) for some in used],
        "bytes": [_BASE_BYTES + sum(level["bytes"] for level in some) for some in used],
    }


def _seconds(study: Study, levels: list[Record]) -> float:
    """Return the time of ``oed eig``, if it takes these levels."""
    count = min(len(ordinary(study.planned)), _MOST_PARAMETERS)
    terms = 3 if study.goal else 2 if study.options.get("interest") else 1
    limits = sum(one.probability is not None for one in study.rules.constraints)
    rows = _ROW_SECONDS * count**3 * (2 ** len(levels[: _LEAST_LEVELS + 1]) - 1)
    solves: float = sum(level["seconds"] for level in levels)
    return (
        _BASE_SECONDS + solves + rows + _SAMPLING_SECONDS * count * terms + _LIMIT_SECONDS * limits
    )


def _levels(
    model: ThermoelasticModel, body: fem.Model, design: fem.Design, h: float | None, count: int
) -> Iterator[Record]:
    solver = EXACT if h is None and model.function.faster else model.table.solver
    for level in [h] if h else body.ladder[:count]:
        cost = body.cost(design, level, solver)
        if level < body.ladder[1] and not h and cost.unknowns > MAX_DOFS[body.shape.dim]:
            return
        solves = _SOLVES if model.is_slow else 1
        yield {
            "h": level,
            "unknowns": cost.unknowns,
            "bytes": cost.bytes,
            "seconds": solves * cost.seconds,
        }


def _total(body: fem.Model, load: Applied, design: fem.Design, values: dict[str, float]) -> Record:
    """Return a load's integral over its group and up to the last reading, and its means."""
    measure = load.site.part(body.shape.coarse).measure(body.specimen.is_axisymmetric)
    measure *= read(body.specimen.thickness or 1.0)(values)
    total = body.diagnostics.total(load, design, values).value
    rate = total / (design.end or math.inf)
    return {
        "name": load.name,
        "measure": measure,
        "total": total,
        "rate": rate,
        "mean": rate / measure,
    }


def _groups(model: ThermoelasticModel, body: fem.Model) -> Iterator[Record]:
    """Yield each region and group, with the conditions that the study gives it."""
    mesh, specimen, tables = body.shape.coarse, body.specimen, model.resolved()
    conditions: dict[tuple[bool, str], list[str]] = {}
    contacts = [table for table in tables.get("interface", ()) if table["resistance"]]
    lists: list[tuple[bool, Any, Any]] = [
        (True, tables.get("region", ()), specimen.regions),
        (False, contacts, specimen.interfaces),
        (False, tables.get("boundary", ()), specimen.boundaries),
    ]
    for is_region, given, built in lists:
        for table, part in zip(given, built, strict=True):
            conditions.setdefault((is_region, part.group), []).extend(
                f"{key} = {brief(value)}"
                for key, value in table.items()
                if key not in ("group", "where") and value != []
            )
    regions = ((name, mesh.vertices[cells]) for name, cells in mesh.regions.items())
    for name, faces in (*regions, *mesh.groups.items()):
        yield {
            "name": name,
            "dimension": faces.shape[1] - 1,
            **_extent(mesh, faces),
            "conditions": conditions.get((faces.shape[1] > mesh.dim, name), []),
        }


def _extent(mesh: Mesh, faces: Indices) -> Record:
    """Return the bounds of some faces, and their length, area or volume; of points, the count."""
    if faces.shape[1] == 1:
        points, measure = mesh.points[faces[:, 0]], float(len(number_rows(faces)[0]))
    else:
        part = mesh.restrict(faces)
        points, measure = mesh.points[part.cells.ravel()], part.measure()
    return {"measure": measure, "bounds": [points.min(axis=0), points.max(axis=0)]}
