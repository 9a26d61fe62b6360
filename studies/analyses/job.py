"""What every analysis does around its own work: ranks, provenance and saving."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import oed
from oed.parallel import Team
from studies.analyses.curves import posterior_curves
from studies.analyses.diagnosis import MOST_ENSEMBLES, diagnose
from studies.analyses.predictive import Predictive
from studies.errors import StorageError, StudyError
from studies.measurements.experiment import PastExperiment
from studies.notebook import Result
from studies.records.folder import Folder
from studies.records.record import Record, extend, limits_of, provenance, strict
from studies.study import Study

Progress = Callable[[str, float, float], None]
Out = str | os.PathLike[str] | None

#: The options that every call of `oed` gets: its seed, its limits, and how the model is evaluated.
_COMMON = ("seed", "max_work", "max_evaluations", "store", "surrogate", "comm", "progress")

#: The share of a stated `max_evaluations` that another command's posterior may take.
_POSTERIOR_SHARE = 0.75

_INDICES = re.compile(r"\bparameters \[([\d, ]+)\]")


class Job:
    """One run of one command on a study.

    Attributes
    ----------
    options
        The study's options with the communicator and the progress callback, for `oed`.
    units
        Those of the results, as `Study.units` gives them.
    folder
        Where results go; None without ``out``. Use it through `with_folder`.
    posterior
        What the study's measurements say, if it has any. The job works under it.
    """

    def __init__(self, study: Study, header: Record, team: Team, options: dict[str, Any]) -> None:
        self.study, self.header, self.team, self.options = study, header, team, options
        self.units: Record = header.get("units", {})
        self.folder: Folder | None = None
        self.posterior: oed.Posterior | None = None
        self._suspicions: list[str] = []

    @property
    def known(self) -> Record:
        """The posterior as plain data."""
        posterior, experiments = self.posterior, self.study.experiments
        assert posterior is not None
        keys = ("mean", "sd", "interval", "mean_error", "sd_error")
        prior, units = self.study.inferred, self.units.get("parameters")
        curves = posterior_curves(prior, posterior)
        rows = {
            name: {key: getattr(posterior, key)[index] for key in keys}
            for index, name in enumerate(prior.uncertain)
            if prior.stated[index] not in curves
        }
        for name, summarized in posterior.derived.items():
            rows[name] = {key: getattr(summarized, key) for key in keys}
        return {
            **({"processes": curves} if curves else {}),
            "parameters": {
                name: row | ({"unit": units[name]} if units else {}) for name, row in rows.items()
            },
            **{key: getattr(posterior, key) for key in ("converged", "cause", "fits")},
            "faults": [*self._suspicions, *posterior.fit.faults],
            "measurements": [{"name": one.name, "readings": one.readings} for one in experiments],
        }

    def infer(self) -> None:
        """Find the posterior, and leave the rest of a stated limit to the command. Collective."""
        study = self.study
        share = 1.0 if self.header["command"] == "infer" else _POSTERIOR_SHARE
        self.posterior = self.fit(study.stated, study.experiments, share)
        study.problem = self.posterior.problem
        self.spend(self.posterior.evaluations)
        for experiment in () if self.posterior.fits else study.experiments:
            self._suspicions += self._diagnose(Predictive(study, experiment))
        if self.options.get("h") and not self.posterior.fits:
            self._suspicions.append(
                "h is fixed, and may be too coarse for these data; leave it free"
            )
        # A posterior that a limit held back is another prior once that limit is raised.
        limits = None if self.posterior.converged else limits_of(self.header)
        extend(self.header, ("estimates", "run"), study.inference.tol, limits)

    def _diagnose(self, predictive: Predictive) -> list[str]:
        """Return what may explain a misfit, if a stated limit leaves the solves for that."""
        needed = len(predictive.draws) * (MOST_ENSEMBLES + len(predictive.experiment.cameras))
        if self.options.get("max_evaluations", math.inf) <= 2 * needed:
            return []
        found, evaluations = self.team.on_root(
            lambda: (list(diagnose(self.study, predictive)), predictive.evaluations)
        )
        self.spend(evaluations)
        return list(found)

    def fit(
        self, problem: oed.Problem, experiments: list[PastExperiment], share: float = 1.0
    ) -> oed.Posterior:
        """Return the posterior after `experiments`, within a `share` of the evaluations left."""
        study = self.study
        options = self.only("h", "confidence", "replicates", "interest")
        if stated := self.options.get("max_evaluations"):
            options["max_evaluations"] = max(int(share * stated), 1)
        measured = [one.measurement for one in experiments]
        with _blaming_measurements(study), warnings.catch_warnings():
            warnings.simplefilter("ignore", oed.EstimateWarning)  # The record holds them.
            return oed.infer(
                problem, None, measured, names=study.parameters, tol=study.inference.tol, **options
            )

    def spend(self, evaluations: int) -> None:
        """Take these off a stated `max_evaluations`. With one left, no estimate can begin."""
        if stated := self.options.get("max_evaluations"):
            self.options["max_evaluations"] = max(stated - evaluations, 1)

    def earlier(self, command: str) -> Record | None:
        """Return what `command` saved in the folder for the same problem, if anything. Collective.

        The problem is the model, the prior with any measurements, the noise, ``[design]`` and the
        goal. The other options and the limits may have differed.
        """
        record: Record | None = self.with_folder(lambda folder: folder.earlier(command))
        return record

    def add_option(self, key: str, value: Any, identity: Any) -> None:
        """Give the estimator an option that the study lacks, before anything is estimated.

        ``identity`` is plain data that stands for all in ``value`` that can change a result.
        """
        self.options[key] = value
        extend(self.header, ("estimates", "run"), key, strict(identity))

    def finish(
        self,
        body: Record,
        table: Iterable[Iterable[Any]] | None = None,
        outdated: list[Path] | None = None,
    ) -> Record:
        """Return the record of the run, after saving it as `Folder.save` does."""
        record = Result(_with_names(strict(body), self.study.planned.stated) | self.header)
        if self.posterior and record["command"] != "infer":
            record["posterior"] = strict(self.known)
        if notes := self.study.notes:
            record["notes"] = [*notes, *record.get("notes", ())]
        rows = table and map(strict, table)
        try:
            self.with_folder(lambda folder: folder.save(record, rows, outdated))
        except StorageError as error:
            error.record = record
            raise
        return record

    def with_folder(self, action: Callable[[Folder], Any]) -> Any:
        """Act on the folder, if there is one. Every rank gets the outcome."""
        folder, modules = self.folder, self.study.model.modules
        if folder and modules:
            listings = self.team.gather(modules.listing())
            self.team.on_root(lambda: folder.save_modules(*listings))
        return self.team.on_root(lambda: action(folder) if folder else None)

    def only(self, *keys: str) -> dict[str, Any]:
        """Return those of these options that are set, with those that every call gets."""
        return {key: self.options[key] for key in (*keys, *_COMMON) if key in self.options}


@contextmanager
def start(
    study: Study, command: str, inputs: Any, out: Out, comm: Any, progress: Progress | None
) -> Iterator[Job]:
    """Begin a run. ``inputs`` is all that its result depends on, besides the study's options."""
    # Only the user's Python code may write to the working folder.
    with Team(comm, own_folders=study.model.modules is not None) as team:
        header = provenance(study, command, inputs)
        team.require_same(study=[command, header["fingerprint"]])
        job = Job(study, header, team, study.options | {"comm": comm, "progress": progress})
        job.folder = None if out is None else Folder(Path(out), header)
        try:
            if folder := job.folder:
                modules = study.model.modules
                header["fingerprint"] = team.on_root(
                    lambda: folder.open(study.inputs, comm is not None, modules)
                )
            if job.folder and study.model.stored:
                job.options.setdefault("store", job.with_folder(lambda out: out.path / "solves"))
            if study.experiments and command != "inspect":
                job.infer()
            yield job
        finally:
            if job.folder:
                job.folder.close()


def _with_names(value: Any, names: list[str]) -> Any:
    """Return a result whose targets give the parameters of interest by name, and not by index."""
    if isinstance(value, list):
        return [_with_names(item, names) for item in value]
    if not isinstance(value, dict):
        return value
    named = {key: _with_names(item, names) for key, item in value.items()}
    target = named.get("target")
    if isinstance(target, str) and (found := _INDICES.search(target)):
        *others, last = dict.fromkeys(names[int(index)] for index in found[1].split(","))
        listed = f"{', '.join(others)} and {last}" if others else last
        named["target"] = target.replace(found[0], listed)
    return named


@contextmanager
def _blaming_measurements(study: Study) -> Iterator[None]:
    try:
        yield
    except oed.InputError as error:
        if error.key != "data":
            raise
        raise StudyError(f"{study.path}: measurements: {error}", "measurements") from error
