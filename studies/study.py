"""A study file, read and checked: its problem, its designs and its options."""

from __future__ import annotations

import itertools
import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import fem
import oed
from fem.keys import KEYS
from fem.sensors import KINDS
from oed import InputError
from oed.internal import RUNS, digest
from studies import limits
from studies.designs import places
from studies.designs.campaign import Campaign
from studies.designs.pool import Pool
from studies.designs.rules import Rules
from studies.designs.space import SearchSpace
from studies.designs.sweep import read_axes
from studies.errors import StudyWarning, at, in_file, join, root, under
from studies.inputs import Inputs, file_digest, study_folder
from studies.measurements.experiment import PastExperiment, Reader
from studies.models.base import Design, StudyModel
from studies.models.command import CommandModel
from studies.models.derived import Quantities
from studies.models.noise.assembly import StudyNoise
from studies.models.prediction import read_goal
from studies.models.python import PythonModel
from studies.models.reach import lay_out_all
from studies.models.thermoelastic import ThermoelasticModel
from studies.models.umbridge import UMBridgeModel
from studies.schema.base import Name, Positive, fold, match, parse
from studies.schema.file import Estimator, StudyFile
from studies.schema.prior import NamedPrior
from studies.schema.quantities import Conversion
from studies.schema.search import Places
from studies.schema.text import read_bytes, read_toml
from studies.units.dimension import declared

_KINDS: dict[str, Callable[[StudyFile, Path], StudyModel]] = {
    "thermoelastic": ThermoelasticModel,
    "python": PythonModel,
    "command": CommandModel,
    "umbridge": UMBridgeModel,
}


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
        model = _build_model(file, folder, {"solver": solver, "max_memory": max_memory})

    def with_model(model: StudyModel) -> Study:
        with in_file(path):
            derived = list(Quantities(file, model).derived)
        try:
            options = _options(file.estimator, model, derived, folder)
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)  # The first reading has given them.
        with in_file(path):
            model = model.meshed.laid(lay_out_all(model.meshed, study.reached()))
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
        folder, text = folder or path.absolute().parent, text or read_bytes(path)
        self.path, self.options, self.parameters = path, options, model.prior.uncertain
        self.file, self.model, self.folder = file, model, folder
        self.conversion = conversion or Conversion({})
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
        self.campaign = campaign = Campaign(model, file.runs)
        self.base = self._read_base()
        self._named = self._read_named()
        with under("sweep"):
            self._axes = read_axes(campaign, file.sweep or {})
        first = {key: values[0] for key, values in self._axes.items()}
        for key, values in self._axes.items():
            for value in values:
                self._derive(first | {key: value}, "sweep")
        with under("optimize"):
            self.space = SearchSpace(campaign, file.optimize, self.base) if file.optimize else None
        with under("select"):
            self.pool = Pool(campaign, file.select) if file.select else None
        self.quantities = Quantities(file, model)
        chosen = options.get("interest", ())
        names = (x if isinstance(x, str) else model.prior.stated[x] for x in chosen)
        self.interest = list(dict.fromkeys(names))
        self.rules = Rules(
            file.constraints, file.cost, campaign, self._example(first), self.quantities
        )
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
        self.inputs = Inputs(path.name, text, folder, read, model.installed)
        if self.experiments:
            # These load the compiled kernels, which a study that is only read does without.
            from oed.internal import inference_settings, update

            with under("estimator"):
                self.inference = inference_settings(self.stated, options | {"tol": inference_tol})
            measured = [one.measurement for one in self.experiments]
            self.problem = update(self.stated, measured, self.inference)

    def design(self, /, **changes: Any) -> Design:
        """Return ``[design]`` with some keys changed, checked. ``name`` names it."""
        with in_file(self.path):
            return self._derive(self.conversion.design(changes), "design")

    def designs(self) -> list[Design]:
        """Return ``[[designs]]`` and the product of ``[sweep]``, or else ``[design]`` alone."""
        if self._named and not self._axes:
            return list(self._named)
        rows = (
            dict(zip(self._axes, row, strict=True))
            for row in itertools.product(*self._axes.values())
        )
        with in_file(self.path):
            return [*self._named, *(self._derive(row, "sweep") for row in rows)]

    def reached(self) -> list[Design]:
        """Return the designs that a model with a process has met, and the corners of a search."""
        if self.space:
            ends: list[Any] = [getattr(one, "values", one) for one in self.space.bounds]
            for side in 0, -1:
                self.space.decode([one[side] for one in ends])
        measured = [one.measurement.design for one in self.experiments]
        swept = map(self.campaign.runs, self.designs() if self._axes else ())
        return [*itertools.chain(*swept), *self.model.meshed.met, *measured]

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
        names = {
            name: units.of_name(name) for name in (*_stated(model).names, *self.quantities.derived)
        }
        filled = {*model.meshed.names.defaults, *fem.PARAMETERS} if model.meshed else set()
        for key in map(KEYS.__getitem__, filled & names.keys()):
            names[key.name] = names[key.name] or units.label(declared(key.unit), key.is_absolute)
        for name in model.prior.per_run:
            runs = range(max(self.campaign.most + 1, len(self.experiments)))
            names |= {f"{name}[{run}]": names[name] for run in runs}
        readings = {
            name: units.label(declared(kind.unit), name == "temperature")
            for name, kind in (KINDS.items() if model.meshed else ())
        }
        example = self._example({key: all[0] for key, all in self._axes.items()})
        designs = [self.campaign.runs(one)[0] for one in (self.base, example)]
        return {
            "length": "m",
            "time": "s",
            "temperature": units.scale or "K",
            "parameters": names,
            "design": self.conversion.unit_at(designs[0] | designs[1]),
            "readings": readings,
            "cost": self.file.cost and self.conversion.unit_of(self.file.cost.formula),
        }

    def inherited(self) -> Any:
        """Return what the problem of every design takes from ``[design]``, as plain data."""
        families = self.model.function, getattr(self.model.function, "faster", None)
        levels = [one.levels for one in families if isinstance(one, oed.Discretized)]
        measured = [one.measurement.design for one in self.experiments]
        return [levels, measured, self.goal and self.goal.design]

    def _derive(
        self, changes: Mapping[str, Any], *where: str | int, is_run: bool = False
    ) -> Design:
        """Return a checked design, blaming each fault on the table that it came from."""
        campaign = Campaign(self.model) if is_run else self.campaign
        name_key = next((key for key in changes if fold(key) == "name"), None)
        with under(*where):
            spelled = campaign.spell({k: v for k, v in changes.items() if k != name_key})
        try:
            design = campaign.design(spelled)
        except InputError as error:
            if (error.key or "").startswith("model.") and "model" not in self.model.base:
                raise
            if campaign.tables and root(error.key) == RUNS and RUNS not in spelled:
                raise
            is_inherited = root(error.key) in self.model.base.keys() - spelled.keys()
            table = ("design",) if is_inherited else where
            raise InputError(str(error), key=join(*table, error.key)) from error
        for run in campaign.runs(design):
            self.noise(run)
        name = parse(Name, changes[name_key], *where, "name") if name_key else ""
        return design | {"name": name} if name.strip() else design

    def _read_base(self) -> Design:
        """Return ``[design]``, which may lack what every alternative to it supplies."""
        try:
            return self._derive({}, "design")
        except InputError as error:
            table, _, key = (error.key or "").partition(".")
            file = self.file
            has_alternatives = file.designs or file.sweep or file.select or file.measurements
            if has_alternatives and table == "design" and root(key) not in self.model.base:
                return self.model.base
            raise

    def _example(self, swept: Design) -> Design:
        """Return a design that has every key, which ``[design]`` itself need not."""
        if self.pool:
            return self.pool.combine(self.pool.candidates[:1])
        if self._named or swept:
            return self._named[0] if self._named else self._derive(swept, "sweep")
        return (self.space and self.space.decode(self.space.start)) or self.base

    def _read_experiments(self) -> list[PastExperiment]:
        tables, experiments = self.file.measurements or [], []
        reader = Reader(
            self.single, self.model, self.noise, partial(self._derive, is_run=True), self.folder
        )
        for index, table in enumerate(tables):
            films = table.frames or next((one.frames for one in table.cameras or ()), None)
            name = table.name or table.file or (films[0] if films else "the values")
            if len(tables) > 1 and not table.name:
                name = f"experiment {index + 1}, {name}"
            with under("measurements", index):
                experiments.append(reader.read(table, name, name * (len(tables) > 1)))
        return experiments

    def _read_named(self) -> list[Design]:
        tables = self.file.designs or []
        limits.require_at_most(limits.DESIGNS, len(tables), "designs", "designs")
        designs = [self._derive(table, "designs", index) for index, table in enumerate(tables)]
        for name, count in Counter(d["name"] for d in designs if "name" in d).most_common(1):
            if count > 1:
                raise InputError(
                    f"{count} designs are named {name!r}. Rename all but one.", "designs"
                )
        return designs


def _build_model(file: StudyFile, folder: Path, replaced: dict[str, Any]) -> StudyModel:
    kinds = [value for key, value in file.model.items() if fold(key) == "kind"]
    with at("model", "kind"):
        if not kinds:
            choices = " or ".join(f'kind = "{kind}"' for kind in _KINDS)
            raise InputError(f"this is required: write {choices}.")
        kind = match(str(kinds[0]), _KINDS, "kind")
    for name in (name for name, value in replaced.items() if value is not None):
        if kind != "thermoelastic":
            flag = name.replace("_", "-")
            raise InputError(f"a model of this kind has no choice of {name}. Leave out --{flag}.")
        table = {key: value for key, value in file.model.items() if fold(key) != name}
        file = file.model_copy(update={"model": table | {name: replaced[name]}})
    return _KINDS[kind](file, folder)


def _options(
    table: Estimator, model: StudyModel, derived: list[str], folder: Path
) -> dict[str, Any]:
    options, uncertain = table.resolved(), _stated(model).uncertain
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


def _stated(model: StudyModel) -> NamedPrior:
    """Return the prior with the names of ``[prior]``, in which a process is one."""
    return model.meshed.names.prior if model.prior.grids else model.prior
