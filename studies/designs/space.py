"""``[optimize]``: a box of coordinates, and the design that each point of it stands for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import oed
from oed import InputError
from oed.internal import RUNS
from studies import limits
from studies.designs.campaign import Campaign, Place
from studies.designs.rules import Moving
from studies.designs.variables import FreeKey, read_free_key
from studies.errors import join, under
from studies.models.base import Design
from studies.schema.base import parse
from studies.schema.formulas import KeyPath


class SearchSpace:
    """The designs that ``[optimize]`` allows.

    Attributes
    ----------
    keys
        The design keys that are free.
    bounds
        The ends of each coordinate.
    start
        The allowed point nearest to ``[design]``.
    """

    def __init__(self, campaign: Campaign, table: dict[str, Any], base: Design) -> None:
        self._campaign = campaign
        self._parts: dict[Place, FreeKey] = {}
        for place, (path, entry) in _free_places(campaign, table).items():
            run, key = place
            current = base if run is None else campaign.model.base | base | campaign.tables[run]
            with under(*path):
                self._parts[place], trials = read_free_key(campaign.model, key, entry, current)
            for value in trials:
                campaign.design(self._changes({place: value}))
        self.keys = list(dict.fromkeys(key if run is None else RUNS for run, key in self._parts))
        self.bounds = [row for part in self._parts.values() for row in part.bounds]
        if not self.bounds:
            raise InputError(
                "nothing is free. Add a key such as final_time = { min = 1, max = 9 }."
            )
        limits.require_at_most(limits.SEARCH_COORDINATES, len(self.bounds), "free coordinates")
        self.start = np.concatenate([part.start for part in self._parts.values()])

    def decode(self, point: Sequence[float] | np.ndarray) -> Design | None:
        """Return the design at a point of the box, or None if there is none."""
        values = {key: self._parts[key].decode(piece) for key, piece in self._split(point).items()}
        try:
            return None if None in values.values() else self._campaign.design(self._changes(values))
        except InputError:
            return None  # Two observation times coincide, or the shape has left a sensor behind.

    @property
    def moving(self) -> Moving:
        """The sensors that the search moves."""
        return {place: part.moving for place, part in self._parts.items() if part.moving}

    def describe(self, point: np.ndarray, leeway: Sequence[oed.Leeway]) -> list[dict[str, Any]]:
        """Return each coordinate's leeway around `point`, in the values of the design."""
        rows, ranges = [], iter(leeway)
        for (run, name), piece in self._split(point).items():
            part, key = self._parts[run, name], name if run is None else join(RUNS, run, name)
            for axis, own in zip(range(len(piece)), ranges, strict=False):
                ends = (
                    np.where(np.arange(len(piece)) == axis, x, piece) for x in (own.low, own.high)
                )
                low, high = (part.variable(axis, end)[1] for end in ends)
                suffix, value = part.variable(axis, piece)
                row = {"variable": key + suffix, "value": value, "low": low, "high": high}
                rows.append(row | {"below": own.below, "above": own.above})
        return rows

    def _changes(self, values: dict[Place, Any]) -> dict[str, Any]:
        """Return the changes to ``[design]`` that put these values in their places."""
        changes = {key: value for (run, key), value in values.items() if run is None}
        if len(changes) < len(values):
            changes[RUNS] = [
                table | {key: value for (run, key), value in values.items() if run == index}
                for index, table in enumerate(self._campaign.tables)
            ]
        return changes

    def _split(self, point: Sequence[float] | np.ndarray) -> dict[Place, np.ndarray]:
        cuts = np.cumsum([len(part.bounds) for part in self._parts.values()])[:-1]
        return dict(zip(self._parts, np.split(np.asarray(point, float), cuts), strict=True))


def _free_places(campaign: Campaign, table: dict[str, Any]) -> dict[Place, tuple[KeyPath, Any]]:
    """Return the entry that frees each place, with the path to its table.

    A key that any run sets is free in each run by itself, and so are those under ``runs``.
    """
    entries, runs = campaign.spell(table), range(len(campaign.tables))
    own = entries.pop(RUNS, {}) if runs else {}
    free: dict[Place, tuple[KeyPath, Any]] = {}
    for key, entry in entries.items():
        is_own = any(key in one for one in campaign.tables)
        free |= {(run, key): ((), entry) for run in (runs if is_own else [None])}
    if isinstance(own, list) and len(own) != len(runs):
        raise InputError(f"give one table for all {len(runs)} runs, or one for each.", RUNS)
    for run in runs:
        path: KeyPath = (RUNS, run) if isinstance(own, list) else (RUNS,)
        with under(*path):
            given = parse(dict[str, Any], own[run] if isinstance(own, list) else own)
            for key, entry in campaign.model.spell(given).items():
                if (None, key) in free:
                    raise InputError("this is free in all runs together too: keep one.", key)
                free[run, key] = path, entry
    return free
