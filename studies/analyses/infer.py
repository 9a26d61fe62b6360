"""``oed infer``: what the study's measurements say of its parameters."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import oed
from oed.internal import even_indices, root_key, sobol
from studies.analyses.curves import ordinary, saved
from studies.analyses.job import Job, Out, Progress, start
from studies.analyses.pictures import fitted_frame
from studies.analyses.precision import SAMPLING
from studies.analyses.predictive import Predictive
from studies.errors import StudyError
from studies.files import to_csv, to_json, write_atomically
from studies.measurements.experiment import PastExperiment
from studies.records.folder import Folder
from studies.records.record import Record, strict
from studies.records.tables import posterior_rows
from studies.schema.prior import NamedPrior
from studies.study import Study

#: What a report shows at most: sensors of an experiment, their points, and means of residuals.
_MOST_SENSORS, _MOST_POINTS, _BLOCKS = 12, 1500, 30

_PRIOR_DRAWS, _BINS, _MOST_PARAMETERS = 4096, 36, 12

#: The information that was expected is set beside a random figure, so it need not be exact: it is
#: found to so many nats, or to this share of what was gained.
_EXPECTED_TOL, _EXPECTED_SHARE = 0.05, 0.02


def infer(
    study: Study, *, out: Out = None, comm: Any = None, progress: Progress | None = None
) -> Record:
    """Return the document of ``oed infer --json``. The arguments are those of `sweep`."""
    if not study.experiments:
        raise StudyError(
            f"{study.path}: measurements: there is no [[measurements]] table. Add one with file, "
            "time and columns; oed solve --simulate writes a record to try it on.",
            key="measurements",
        )
    with start(study, "infer", study.inference.tol, out, comm, progress) as job:
        posterior = job.posterior
        assert posterior is not None
        plain = ("log_evidence", "log_evidence_error", "information", "correlation", "budget")
        body = job.known | {
            key: getattr(posterior, key) for key in (*plain, "confidence", "evaluations", "h")
        }
        body["correlation"] = _correlation(posterior, ordinary(study.inferred))
        body |= {"mean_square": posterior.fit.mean_square, "notes": posterior.notes}
        unit = ["unit"] * bool(job.units)
        rows = [["parameter", "mean", "sd", "low", "high", *unit]] + [
            [name, one["mean"], one["sd"], *one["interval"], *map(one.get, unit)]
            for name, one in posterior_rows(strict(body) | job.header).items()
        ]
        job.with_folder(lambda folder: _save_samples(folder, posterior, study.inferred))
        record = job.finish(body, rows)
        if job.with_folder(lambda folder: folder.load_part("details") is None):
            details = strict(_details(job, posterior))
            job.with_folder(lambda folder: folder.save_part("details", details))
    return record


def _correlation(posterior: oed.Posterior, kept: list[int]) -> np.ndarray:
    """Return that of the `kept` parameters, and from the samples that of the derived ones."""
    draws = np.vstack([posterior.samples.T[kept], *(x.samples for x in posterior.derived.values())])
    with np.errstate(all="ignore"):
        whole = np.nan_to_num(np.corrcoef(draws)) if len(draws) > 1 else np.eye(len(draws))
    whole[: len(kept), : len(kept)] = posterior.correlation[np.ix_(kept, kept)]
    return whole


def _save_samples(folder: Folder, posterior: oed.Posterior, prior: NamedPrior) -> None:
    kept = saved(prior)
    names, samples = [prior.uncertain[index] for index in kept], posterior.samples[:, kept]
    folder.make_room()
    stem = folder.path / "infer" / "samples"
    write_atomically(stem.with_suffix(".csv"), to_csv([names, *samples.tolist()]))
    for_arviz = {"posterior": strict(dict(zip(names, samples.T[:, None], strict=True)))}
    write_atomically(stem.with_suffix(".json"), to_json(for_arviz))


def _details(job: Job, posterior: oed.Posterior) -> Record:
    """Return what a report shows, so that it needs neither the model nor the loggers' files."""
    study, fit = job.study, posterior.fit
    prior = study.stated.parameters.for_runs(len(study.experiments)).prior()
    u = sobol(root_key(0, "picture"), 0, _PRIOR_DRAWS, prior.dimension)[0]
    draws = prior.theta(prior.sample(u)).T, posterior.samples.T
    columns = list(zip(study.inferred.uncertain, *draws, strict=True))
    columns = [columns[index] for index in ordinary(study.inferred)]
    thetas = [fit.theta[study.model.prior.of_runs.of(run)] for run in range(len(fit.outputs))]
    return {
        "records": list(
            map(partial(_record, study), thetas, study.experiments, fit.outputs, fit.residuals)
        ),
        "marginals": [
            {"parameter": name, "prior": _histogram(before), "posterior": _histogram(after)}
            for name, before, after in columns[:_MOST_PARAMETERS]
        ],
        **_expectations(job, posterior),
    }


def _record(
    study: Study,
    theta: np.ndarray,
    experiment: PastExperiment,
    outputs: np.ndarray,
    residuals: np.ndarray,
) -> Record:
    """Return the first repeat of each sensor: its readings, its fitted curve and its residuals."""
    data, names = experiment.measurement.data, experiment.measurement.sensors or ("outputs",)
    runs, layout = experiment.measurement.runs(), study.model.layout(experiment.measurement.design)
    cameras = layout.cameras if layout else []
    kinds = [one.kind for one in layout.design.sensors] if layout else [None] * len(names)
    count, names = runs[0].stop, names[: len(names) - len(cameras)]
    times = np.arange(count) if experiment.times is None else experiment.times
    shown = even_indices(len(times), _MOST_POINTS)
    parts = (
        [values[run] for run in runs[: len(names)]] for values in (data[0], outputs, residuals[0])
    )
    sensors = []
    rows = list(zip(names, kinds, *parts, strict=True))
    for name, kind, readings, fitted, scores in rows[:_MOST_SENSORS]:
        read = np.flatnonzero(~np.isnan(scores))
        blocks = np.array_split(read, _BLOCKS) if len(read) >= 4 * _BLOCKS else []
        sums = [[times[b].mean(), scores[b].sum() / np.sqrt(len(b))] for b in blocks]
        sensors.append(
            {"name": name, "kind": kind, "readings": readings[shown], "fitted": fitted[shown]}
            | {"residuals": scores[shown], "sums": sums}
        )
    has_times = experiment.times is not None
    return {
        "name": experiment.name,
        "has_times": has_times,
        "times": times[shown],
        "sensors": sensors,
        "cameras": list(_frames(study, experiment, theta, residuals[0])),
    }


def _frames(
    study: Study, experiment: PastExperiment, theta: np.ndarray, residuals: np.ndarray
) -> Iterator[Record]:
    """Yield each camera's last frame. That of a projected film is whitened here."""
    measurement, layout = experiment.measurement, study.model.layout(experiment.measurement.design)
    films = [camera.film for camera in experiment.cameras] or (layout.cameras if layout else [])
    runs = measurement.runs()[::-1][: len(films)][::-1]
    for film, run, camera in itertools.zip_longest(films, runs, experiment.cameras):
        last, scores = (
            x[run].reshape(-1, len(film.times))[:, -1] for x in (measurement.data[0], residuals)
        )
        if camera and camera.rest:
            whole = study.model.prior.complete(theta[None])
            fitted = Predictive(study, experiment).frames(camera, whole)
            sd, picture, *_ = study.noise.of_frames(measurement.design, film)
            last, is_read = camera.last, ~np.isnan(camera.last)
            scores = np.full(last.shape, np.nan)
            scores[is_read] = picture.only(is_read).whiten((last - fitted)[:, is_read])[0] / sd
        yield fitted_frame(film, last, scores)


def _histogram(draws: np.ndarray) -> Record:
    low, high = np.quantile(draws, [0.001, 0.999])
    margin = 0.5 * (low == high) * (abs(low) or 1.0) / _BINS
    counts, edges = np.histogram(draws, _BINS, (low - margin, high + margin))
    return {"edges": edges, "heights": counts / counts.max()}


def _expectations(job: Job, posterior: oed.Posterior) -> Record:
    """Return what each experiment added to those before it, and what it was expected to.

    That is about the study's goal, as a plan has it. The last one's precision is `foretold` too.
    """
    study, rows, before, foretold = job.study, [], job.study.single, {}
    for experiment in study.experiments:
        measurement, step = experiment.measurement, posterior
        if len(study.experiments) > 1:
            try:
                step = job.fit(before, [experiment])
            except oed.ResolutionLimit:
                break  # The result stands without this table.
            job.spend(step.evaluations)
        if np.isinf(step.log_evidence_error):
            break
        rows.append({"name": experiment.name, "gained": step.information})
        planned = dataclasses.replace(before, repeats=len(measurement.data))
        options = job.only(*SAMPLING)
        tol = max(_EXPECTED_TOL, _EXPECTED_SHARE * step.information)
        try:
            expected = oed.eig(planned, measurement.design, tol=tol, **options | _goal(study))
            if np.isfinite(expected.error):
                rows[-1] |= {"expected": expected.value, "error": expected.error}
            job.spend(expected.evaluations)
        except oed.InputError:  # Some records are too long for an EIG, but not for a fit.
            job.spend(options.get("max_evaluations", 0))  # What it took is not known.
        if experiment is study.experiments[-1] and "expected" in rows[-1]:
            foretold = _foretell(job, planned, measurement.design)
        before = step.problem
    return {"information": rows, "foretold": foretold}


def _goal(study: Study) -> Record:
    """Return the options that state what one more run is to teach."""
    goal, columns = study.options.get("prediction"), study.model.prior.of_runs
    if goal and columns.own:
        raise oed.InputError("the prediction is about a run that one experiment's problem lacks")
    chosen = study.options.get("interest", ())
    interest = [k for k in chosen if isinstance(k, str) or k < columns.width(1)]
    return {"interest": interest or None, "prediction": goal}


def _foretell(job: Job, problem: oed.Problem, design: Any) -> Record:
    """Return the deviations to expect of a test, by name: not a process's, or one run's own."""
    prior, derived = job.study.model.prior, job.study.quantities.derived
    try:
        rows = oed.shrinkage(problem, design, tol=_EXPECTED_TOL, **job.only(*SAMPLING))
    except oed.InputError:
        return {}
    named = {prior.uncertain[k]: rows[k] for k in ordinary(prior)}
    named |= zip(derived, rows[len(rows) - len(derived) :], strict=True)
    return {name: one._asdict() for name, one in named.items() if name not in prior.per_run}
