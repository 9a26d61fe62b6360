"""``[design]``, and the alternatives to it that the other tables of a study state."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

from oed import InputError
from oed.internal import RUNS
from studies import limits
from studies.designs.campaign import Campaign
from studies.designs.pool import Pool
from studies.designs.space import SearchSpace
from studies.designs.sweep import read_axes
from studies.errors import join, root, under
from studies.models.base import Design, StudyModel
from studies.models.noise.assembly import StudyNoise
from studies.schema.base import Name, fold, parse
from studies.schema.file import StudyFile


class Alternatives:
    """Reads the designs of a study, and checks each against the model and the noise.

    Attributes
    ----------
    base
        ``[design]``, which may lack a key that every alternative to it supplies.
    example
        A design that has every key.
    space, pool
        Those of ``[optimize]`` and ``[select]``, or None.
    """

    def __init__(self, file: StudyFile, model: StudyModel, noise: StudyNoise) -> None:
        self._model, self._noise = model, noise
        self.campaign = campaign = Campaign(model, file.runs)
        self.base = self._read_base(file)
        self._named = self._read_named(file.designs or [])
        with under("sweep"):
            self._axes = read_axes(campaign, file.sweep or {})
        first = {key: values[0] for key, values in self._axes.items()}
        for key, values in self._axes.items():
            for value in values:
                self.derive(first | {key: value}, "sweep")
        with under("optimize"):
            self.space = SearchSpace(campaign, file.optimize, self.base) if file.optimize else None
        with under("select"):
            self.pool = Pool(campaign, file.select) if file.select else None
        self.example = self._find_example(first)

    def derive(self, changes: Mapping[str, Any], *table: str | int) -> Design:
        """Return ``[design]`` with the `changes` of a `table`, checked."""
        return self._derive(self.campaign, changes, *table)

    def derive_run(self, changes: Mapping[str, Any], *table: str | int) -> Design:
        """Do the same for a single run, such as a measured one, whatever ``[[runs]]`` says."""
        return self._derive(Campaign(self._model), changes, *table)

    def listed(self) -> list[Design]:
        """Return ``[[designs]]`` and the product of ``[sweep]``, or else ``[design]`` alone."""
        if self._named and not self._axes:
            return list(self._named)
        rows = itertools.product(*self._axes.values())
        swept = (self.derive(dict(zip(self._axes, row, strict=True)), "sweep") for row in rows)
        return [*self._named, *swept]

    def farthest_runs(self) -> list[Design]:
        """Return the runs of all of a sweep, and of the lowest and highest corner of a search."""
        designs = self.listed() if self._axes else []
        if self.space:
            ends: list[Any] = [getattr(one, "values", one) for one in self.space.bounds]
            corners = (self.space.decode([one[side] for one in ends]) for side in (0, -1))
            designs += filter(None, corners)
        return [run for design in designs for run in self.campaign.runs(design)]

    def _derive(self, campaign: Campaign, changes: Mapping[str, Any], *table: str | int) -> Design:
        """Return a checked design, blaming each fault on the table that it came from."""
        name_key = next((key for key in changes if fold(key) == "name"), None)
        with under(*table):
            spelled = campaign.spell({k: v for k, v in changes.items() if k != name_key})
        try:
            design = campaign.design(spelled)
        except InputError as error:
            if (error.key or "").startswith("model.") and "model" not in self._model.base:
                raise
            if campaign.tables and root(error.key) == RUNS and RUNS not in spelled:
                raise
            is_inherited = root(error.key) in self._model.base.keys() - spelled.keys()
            blamed = ("design",) if is_inherited else table
            raise InputError(str(error), key=join(*blamed, error.key)) from error
        for run in campaign.runs(design):
            self._noise(run)
        name = parse(Name, changes[name_key], *table, "name") if name_key else ""
        return design | {"name": name} if name.strip() else design

    def _read_base(self, file: StudyFile) -> Design:
        try:
            return self.derive({}, "design")
        except InputError as error:
            table, _, key = (error.key or "").partition(".")
            has_alternatives = file.designs or file.sweep or file.select or file.measurements
            if has_alternatives and table == "design" and root(key) not in self._model.base:
                return self._model.base
            raise

    def _read_named(self, tables: list[dict[str, Any]]) -> list[Design]:
        limits.require_at_most(limits.DESIGNS, len(tables), "designs", "designs")
        designs = [self.derive(table, "designs", index) for index, table in enumerate(tables)]
        for name, count in Counter(d["name"] for d in designs if "name" in d).most_common(1):
            if count > 1:
                raise InputError(
                    f"{count} designs are named {name!r}. Rename all but one.", "designs"
                )
        return designs

    def _find_example(self, swept: Design) -> Design:
        if self.pool:
            return self.pool.combine(self.pool.candidates[:1])
        if self._named or swept:
            return self._named[0] if self._named else self.derive(swept, "sweep")
        return (self.space and self.space.decode(self.space.start)) or self.base
