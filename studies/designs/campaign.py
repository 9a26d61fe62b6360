"""``[[runs]]``: designs of several runs, and the problem that takes them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import oed
from oed import InputError
from oed.internal import RUNS, list_runs, of_runs
from studies import limits
from studies.errors import join, root, under
from studies.models.base import Design, StudyModel
from studies.schema.base import Name, fold, listed, parse

Place = tuple[int | None, str]
"""A run, or None for all of them, and a key of its design."""


class Campaign:
    """Makes a study's designs. Without `tables` each is one run, and just as the model has it.

    Otherwise a design holds the keys that its runs share, and lists the others under ``runs``.

    Attributes
    ----------
    tables
        Those of ``[[runs]]``, as the model spells them.
    most
        The most runs of any design so far.
    """

    def __init__(self, model: StudyModel, tables: list[dict[str, Any]] | None = None) -> None:
        self.model, self.most, self._is_closed = model, 1, False
        if tables is not None and RUNS in model.base:
            raise InputError("beside [[runs]] this name is taken: rename it.", f"design.{RUNS}")
        self.tables = [] if tables is None else self._spell_runs(tables)

    def spell(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return changes as the model spells them. ``runs`` is left as it is."""
        key = next((key for key in changes if self.tables and fold(key) == RUNS), None)
        common = self.model.spell({name: x for name, x in changes.items() if name != key})
        return common | ({RUNS: changes[key]} if key else {})

    def design(self, changes: Mapping[str, Any]) -> Design:
        """Return the checked design with these `changes`, which may replace the runs."""
        if not self.tables:
            return self.model.design(changes)
        common = {key: value for key, value in changes.items() if key != RUNS}
        tables = self._spell_runs(changes[RUNS]) if RUNS in changes else self.tables
        for key in (key for key in common if all(key in table for table in tables)):
            raise InputError("every run sets this itself. Give other 'runs' instead.", key)
        if self._is_closed and len(tables) > self.most:
            raise InputError(
                f"with a per_run prior, a design has at most the {self.most} runs of the study's "
                "longest. List this one in [[designs]].",
                RUNS,
            )
        runs = [self._run(common, table, index) for index, table in enumerate(tables)]
        self.most, stated = max(self.most, len(runs)), set().union(*tables)
        shared = {
            key: value
            for key, value in runs[0].items()
            if key not in stated and all(run.get(key) == value for run in runs)
        }
        return shared | {RUNS: [{k: x for k, x in run.items() if k not in shared} for run in runs]}

    def runs(self, design: Design) -> list[Design]:
        """Return the design of each run, as the model takes it."""
        return list_runs(design) if self.tables else [design]

    def each(self, function: Callable[[Design], Any]) -> Callable[[Design], Any]:
        """Return the function of a design that lists what `function` gives for all its runs."""
        return lambda design: np.concatenate([np.ravel(function(x)) for x in self.runs(design)])

    def across(self, model: Any) -> Any:
        """Return a function of theta and one run's design as that of the study's problem."""
        if self.tables:
            return of_runs(model, self.model.prior.of_runs)
        return of_runs(model, self.model.prior.of_runs, 0) if self.model.prior.per_run else model

    def close(
        self, single: oed.Problem, options: dict[str, Any]
    ) -> tuple[oed.Problem, dict[str, Any], int]:
        """Return the problem for all designs so far, its options, and the runs that its theta has.

        A prediction is about yet another run.
        """
        columns, goal = self.model.prior.of_runs, options.get("prediction")
        self._is_closed, count = bool(columns.own), self.most + bool(goal and columns.own)
        if interest := options.get("interest"):
            runs = map(columns.of, range(self.most))
            copies = (k if isinstance(k, str) else int(own[k]) for own in runs for k in interest)
            options = options | {"interest": list(dict.fromkeys(copies))}
        if goal and columns.own:
            own, last = goal.function, columns.of(self.most)
            function: Any = lambda theta: own(theta[..., last])  # noqa: E731
            if isinstance(own, oed.Discretized):
                function = of_runs(own, columns, self.most)
            options = options | {"prediction": dataclasses.replace(goal, function=function)}
        return oed.campaign(single, count) if self.tables or count > 1 else single, options, count

    def _spell_runs(self, given: Any) -> list[dict[str, Any]]:
        if not (tables := parse(list[dict[str, Any]], listed(given), RUNS)):
            raise InputError("a campaign needs a run. Add one, or remove this.", RUNS)
        limits.require_at_most(limits.RUNS, len(tables), "runs", RUNS)
        spelled = []
        for index, table in enumerate(tables):
            name = next((key for key in table if fold(key) == "name"), None)
            with under(RUNS, index):
                own = self.model.spell({key: x for key, x in table.items() if key != name})
                spelled.append(({"name": parse(Name, table[name], name)} if name else {}) | own)
        return spelled

    def _run(self, common: Design, table: Design, index: int) -> Design:
        name = {key: table[key] for key in table.keys() & {"name"}}
        try:
            return name | self.model.design(common | {k: table[k] for k in table if k != "name"})
        except InputError as error:
            if root(error.key) in table or not error.key:
                raise InputError(str(error), join(RUNS, index, error.key)) from error
            raise InputError(f"in {join(RUNS, index)}, {error}", error.key) from error
