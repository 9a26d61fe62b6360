"""``[select]``: candidates, of which the best few make a design."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from oed import InputError
from oed.internal import RUNS
from studies import limits
from studies.designs import places
from studies.designs.campaign import Campaign
from studies.designs.rules import Moving
from studies.designs.sweep import listed_values
from studies.errors import at, under
from studies.models.base import Design
from studies.models.sensors import instruments
from studies.schema.base import Count, fold, parse
from studies.schema.search import Places
from studies.schema.specimen import GAUGE_KEYS, SENSOR_KEYS

Candidate = tuple[str, Any]
"""A design key that holds a list, and one possible entry of that list."""


class Pool:
    """The candidates of ``[select]``, and the ``count`` of them to choose."""

    def __init__(self, campaign: Campaign, table: dict[str, Any]) -> None:
        self._campaign, model = campaign, campaign.model
        counts = [key for key in table if fold(key) in ("count", "k")]
        if len(counts) != 1:
            raise InputError("say once how many candidates to choose: count = 3.", "count")
        self.count: int = parse(Count, table[counts[0]], counts[0])
        lists = campaign.spell({key: entry for key, entry in table.items() if key not in counts})
        self._emptied: dict[str, list[Any]] = {key: [] for key in lists}
        self.candidates: list[Candidate] = []
        for key, entry in lists.items():
            specimen = places.holds_sensors(model, key)
            if key in model.instrument_keys:
                self._emptied |= {
                    one: [] for one in model.instrument_keys if instruments(model.base, one)
                }
            with under(key):
                if specimen and isinstance(entry, dict):
                    entry = places.points(specimen, parse(Places, entry), limits.CANDIDATES)
                self.candidates += [(key, one) for one in listed_values(entry, limits.CANDIDATES)]
            limits.require_at_most(limits.CANDIDATES, len(self.candidates), "candidates", key)
        if self.count > len(self.candidates):
            raise InputError(
                f"cannot choose {self.count} of {len(self.candidates)} candidates. List more, "
                "under a design key such as temperature_sensors.",
                key=counts[0],
            )
        for candidate in self.candidates:
            with at(candidate[0]):
                self.combine([candidate])
        if campaign.tables and RUNS in lists:
            campaign.most = max(campaign.most, self.count)

    @property
    def keys(self) -> list[str]:
        """The design keys that the candidates fill."""
        return list(dict.fromkeys(key for key, _ in self.candidates))

    @property
    def moving(self) -> Moving:
        """The sensors that a search must keep off corners. `screen` leaves out such gauges."""
        keys = (key for key in self.keys if key in SENSOR_KEYS and key not in GAUGE_KEYS)
        return {(None, key): None for key in keys}

    def screen(self) -> tuple[list[Candidate], list[str]]:
        """Return the candidates that can be built, and a note on each of the others."""
        kept, notes = [], []
        for candidate in self.candidates:
            runs = (
                self._campaign.runs(self.combine([candidate])) if candidate[0] in GAUGE_KEYS else ()
            )
            if objection := next(filter(None, map(self._campaign.model.objection, runs)), None):
                notes.append(f"a candidate is left out: {objection}")
            else:
                kept.append(candidate)
        if len(kept) < self.count:
            raise InputError(
                f"cannot choose {self.count} of the {len(kept)} candidates that are not gauges on "
                "corners. List more.",
                key="select.count",
            )
        return kept, notes

    def combine(self, chosen: Iterable[Candidate]) -> Design:
        """Return ``[design]`` with only these candidates in its lists."""
        changes: dict[str, list[Any]] = {key: [] for key in self._emptied}
        for key, entry in chosen:
            changes[key].append(entry)
        for key in changes.keys() & self._campaign.model.ordered_keys:
            changes[key].sort()
        return self._campaign.design(changes)
