"""A study file, read and checked: its problem, its designs and its options."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import oed
from oed import InputError
from oed.internal import digest
from studies import limits
from studies.designs import places
from studies.designs.alternatives import Alternatives
from studies.designs.rules import Rules
from studies.errors import StudyWarning, at, in_file, under
from studies.inputs import Inputs, file_digest, study_folder
from studies.measurements.experiment import PastExperiment, Reader
from studies.models.base import Design, StudyModel
from studies.models.derived import Quantities
from studies.models.kinds import build_model
from studies.models.noise.assembly import StudyNoise
from studies.models.prediction import read_goal
from studies.schema.base import Positive, match, parse
from studies.schema.conversion import Conversion
from studies.schema.file import Estimator, StudyFile
from studies.schema.search import Places
from studies.schema.text import read_bytes, read_toml


def load(
    path: str | os.PathLike[str],
    *,
    solver: str | None = None,
    max_memory: float | str | None = None,
    inference_tol: float | str | None = None,
    **options: Any,
) -> Study:
    """Read and check a study file. This runs its Python file or ``.geo`` script.

    Parameters
    ----------
    path
        The TOML file.
    solver : {"reduced", "direct"}, optional
        Replaces the solver of a thermoelastic model.
    max_memory : float, optional
        Replaces its limit on the memory of one process, in GB.
    inference_tol : float, optional
        The ``tol`` of `oed.infer`, for a study with measurements.
    **options
        Replace keys of ``[estimator]``, such as ``tol`` and ``seed``.

    Raises
    ------
    StudyError
        For a fault in any table of the file.
    oed.InputError
        For a fault in ``options``.
    """
    path = Path(path)
    absolute = path.absolute()  # A model's file may change the directory as it loads.
    if isinstance(options.get("store"), str | os.PathLike):
        options["store"] = os.path.abspath(os.path.expanduser(options["store"]))
    given = parse(Estimator, {key: value for key, value in options.items() if value is not None})
    changes = {key: getattr(given, key) for key in given.model_fields_set}
    if max_memory is not None:
        max_memory = parse(Positive, max_memory, "max_memory")
    if inference_tol is not None:
        inference_tol = parse(Positive, inference_tol, "tol")
    with in_file(path):
        text, folder = read_bytes(path), study_folder(absolute)
        conversion = Conversion(read_toml(path, text))
        file = parse(StudyFile, conversion.tables).in_units(conversion.units)
        file = file.model_copy(update={"estimator": file.estimator.model_copy(update=changes)})
        model = build_model(file, folder, solver=solver, max_memory=max_memory)

    def with_model(model: StudyModel) -> Study:
        try:
            options = _options(file, model, folder)
        except InputError as error:
            if error.key in changes:
                raise
            with in_file(path), under("estimator"):
                raise
        with in_file(path):
            return Study(path, file, model, options, folder, inference_tol, text, conversion)

    study = with_model(model)
    if not model.prior.processes:
        return study
    # The first reading has shown how far the designs reach, and so where a process needs values.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)  # The first reading has given them.
        with in_file(path):
            model = model.on_grids(study.alternatives.farthest_runs())
        return with_model(model)


class Study:
    """A checked study file, as `load` returns it.

    Attributes
    ----------
    path : Path
    problem : oed.Problem
        Takes the designs that `design` returns. After ``[[measurements]]``, its prior is their
        posterior, which is computed when it is first needed.
    stated : oed.Problem
        The same with the prior of ``[prior]``.
    options : dict
        ``[estimator]``, as keyword arguments of `oed.eig` and its relatives.
    parameters : list of str
        The names of the uncertain parameters, in the order of the columns of theta. In a
        campaign, each further run's ``per_run`` ones follow.

    Other attributes serve the commands, and may change between releases.
    """

    def __init__(
        self,
        path: Path,
        file: StudyFile,
        model: StudyModel,
        options: dict[str, Any],
        folder: Path | None = None,
        inference_tol: Any = None,
        text: bytes | None = None,
        conversion: Conversion | None = None,
    ) -> None:
        folder = folder or path.absolute().parent
        self.path, self.options, self.parameters = path, options, model.prior.uncertain
        self.file, self.model, self.folder = file, model, folder
        self.conversion = conversion or Conversion({})
        self.quantities = Quantities(file, model)
        self.noise = StudyNoise(file.noise, model, folder)
        model.whitening = self.noise.whitening
        with under("prediction"):
            self.goal = (
                None if file.prediction is None else read_goal(file.prediction, model, folder)
            )
        sources = [*model.files, *model.prior.files, *self.noise.files]
        if self.goal:
            self.options = options | {"prediction": self.goal.prediction}
            sources += self.goal.files
        # Taken now: a file that is edited during a long run is not the one that is running.
        self.digests = list(map(file_digest, sources))
        parameters = [*model.prior.names, model.prior.fixed]
        model.identity = digest([model.depends_on(), parameters, self.digests[: len(model.files)]])
        self.alternatives = designs = Alternatives(file, model, self.noise)
        self.campaign = campaign = designs.campaign
        self.base, self.space, self.pool = designs.base, designs.space, designs.pool
        chosen = options.get("interest", ())
        names = (x if isinstance(x, str) else model.prior.stated[x] for x in chosen)
        self.interest = list(dict.fromkeys(names))
        self.rules = Rules(file.constraints, file.cost, campaign, designs.example, self.quantities)
        with at("prior"):
            self.single = oed.Problem(
                model.function,
                model.prior.distribution,
                self.noise,
                repeats=file.noise.repeats,
                vectorized=model.vectorized,
                expensive=model.expensive,
                derived=self.quantities.functions,
            )
        self.stated, self.options, runs = campaign.close(self.single, self.options)
        self.problem, self.experiments = self.stated, self._read_experiments()
        self.planned = model.prior.for_runs(runs)
        self.inferred = model.prior.for_runs(len(self.experiments) or 1)
        self.notes = [*model.notes, *(note for one in self.experiments for note in one.notes)]
        records = [path for one in self.experiments for path in one.files]
        self.digests += map(file_digest, records)
        read = dict(zip([*sources, *records], self.digests, strict=True))
        self.inputs = Inputs(path.name, text or read_bytes(path), folder, read, model.installed)
        measured = [one.measurement for one in self.experiments]
        # What the problem of every design takes from [design], for the results' fingerprints.
        self.inherited = [
            model.levels(),
            [one.design for one in measured],
            self.goal and self.goal.design,
        ]
        if measured:
            # These load the compiled kernels, which a study that is only read does without.
            from oed.internal import inference_settings, update

            with under("estimator"):
                self.inference = inference_settings(self.stated, options | {"tol": inference_tol})
            self.problem = update(self.stated, measured, self.inference)

    def design(self, /, **changes: Any) -> Design:
        """Return ``[design]`` with some keys changed, checked. ``name`` names it."""
        with in_file(self.path):
            return self.alternatives.derive(self.conversion.design(changes), "design")

    def designs(self) -> list[Design]:
        """Return ``[[designs]]`` and the product of ``[sweep]``, or else ``[design]`` alone."""
        with in_file(self.path):
            return self.alternatives.listed()

    def positions(
        self,
        *,
        along: str | list[str] | None = None,
        count: int | None = None,
        grid: int | list[int] | None = None,
    ) -> list[list[float]]:
        """Return ``count`` points ``along`` boundary groups, or a ``grid`` over the specimen."""
        if not (model := self.model.meshed):
            raise InputError("only a thermoelastic study has a geometry to place sensors on.")
        given = {"along": along, "count": count, "grid": grid}
        where = parse(Places, {key: value for key, value in given.items() if value is not None})
        return places.points(model, where, limits.DESIGNS)

    def resolved(self) -> dict[str, Any]:
        """Return the study as plain data, with defaults and replaced options filled in."""
        return self.file.resolved() | {
            "title": self.file.title or self.path.stem,
            "model": self.model.resolved(),
            "design": self.base,
        }

    def units(self) -> dict[str, Any]:
        """Return the units of its results, or nothing if it uses none. Unknown ones are None."""
        units, model = self.file.units, self.model
        if not units.is_used:
            return {}
        implied = model.implied_units()
        stated = [*model.prior.stated_names, *self.quantities.derived]
        names = {name: units.of_name(name) or implied.get(name) for name in stated}
        for name in model.prior.per_run:
            runs = range(max(self.campaign.most + 1, len(self.experiments)))
            names |= {f"{name}[{run}]": names[name] for run in runs}
        designs = [self.campaign.runs(one)[0] for one in (self.base, self.alternatives.example)]
        return {
            "length": "m",
            "time": "s",
            "temperature": units.scale or "K",
            "parameters": (self.goal.units(model) if self.goal else {}) | names,
            "design": self.conversion.unit_at(designs[0] | designs[1]),
            "readings": model.reading_units(),
            "cost": self.file.cost and self.conversion.unit_of(self.file.cost.formula),
        }

    def _read_experiments(self) -> list[PastExperiment]:
        tables, experiments = self.file.measurements or [], []
        derive = self.alternatives.derive_run
        reader = Reader(self.single, self.model, self.noise, derive, self.folder)
        for index, table in enumerate(tables):
            films = table.frames or next((one.frames for one in table.cameras or ()), None)
            name = table.name or table.file or (films[0] if films else "the values")
            if len(tables) > 1 and not table.name:
                name = f"experiment {index + 1}, {name}"
            with under("measurements", index):
                experiments.append(reader.read(table, name, name * (len(tables) > 1)))
        return experiments


def _options(file: StudyFile, model: StudyModel, folder: Path) -> dict[str, Any]:
    """Return ``[estimator]`` as `oed` takes it, with the columns of theta that are of interest."""
    table, derived = file.estimator, list(file.derived or ())
    options, uncertain = table.resolved(), list(dict.fromkeys(model.prior.stated))
    if table.interest:
        with at("interest"):
            by_index = {str(index): name for index, name in enumerate(uncertain)}
            names = (by_index.get(name, name) for name in table.interest)
            chosen = [match(name, uncertain + derived, "uncertain parameter") for name in names]
            owners = list(enumerate(model.prior.stated))
            options["interest"] = [k for name in chosen for k, owner in owners if owner == name]
            options["interest"] += [name for name in chosen if name in derived]
    if table.h and not isinstance(model.function, oed.Discretized):
        raise InputError(
            "this model has no h. To give it one, let it take (theta, design, h).", "h"
        )
    if table.store:
        options["store"] = str(folder / os.path.expanduser(table.store))
    oed.Settings(**options)
    return options
