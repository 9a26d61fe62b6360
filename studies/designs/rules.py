"""From ``[constraints]`` and ``[cost]`` to the functions that `oed` holds designs against."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np

import oed
from fem.formulas import Formula, parse
from oed import InputError
from studies.designs.campaign import Campaign, Place
from studies.designs.specimen_limits import SpecimenLimits
from studies.errors import at, suggest, under
from studies.models.base import Design
from studies.models.derived import Quantities
from studies.records.wording import OFF_CORNERS
from studies.schema.constraints import Constraints, CostTable, read_share
from studies.schema.specimen import GAUGE_KEYS

Moving = Mapping[Place, Collection[int] | None]
"""For each list of sensors that a search moves, the indices that it does; None for all."""

_SPECIMEN_KEYS = ("max_temperature", "sensor_spacing", "corner_clearance")

#: The sides of a comparison that differ by less than this share of their size are equal.
_ROUNDING = 1e-12

#: A strict inequality must hold by this much, which is more than a verdict takes for rounding.
_STRICT = 4e-9


class Rules:
    """The constraints and the cost of one study. `example` is a design with all of its keys.

    Each run of a campaign must keep to every limit, and their costs add up.

    Attributes
    ----------
    constraints
        Those that the study states.
    cost
        The function of a design, or None.
    cheapest
        Whether a search seeks the least cost, and not the most information.
    precisions
        For the name of each limit on a precision, that of its quantity.
    """

    def __init__(
        self,
        table: Constraints | None,
        cost: CostTable | None,
        campaign: Campaign,
        example: Design,
        quantities: Quantities,
    ) -> None:
        self._campaign, self._table = campaign, table or Constraints()
        self._model = model = campaign.model
        self._limits = SpecimenLimits(model.meshed) if model.meshed else None
        self.cost = self._cost if cost else None
        self.cheapest, self.precisions = bool(cost and cost.minimize), dict[str, str]()
        self._known = list(self._quantities(example)[0])
        if cost:
            with at("cost", "formula"):
                self._price = self._read(cost.formula, self._known)
                self._cost(example)
        with under("constraints"):
            self.constraints = self._read_limits()
            for index, text in enumerate(self._table.require or ()):
                with at("require", index):
                    self.constraints.append(self._read_requirement(text))
            for word, limit in (self._table.precision or {}).items():
                with at("precision", word):
                    self.constraints.append(self._read_precision(word, limit, quantities))

    def for_search(self, moving: Moving) -> list[oed.Constraint]:
        """Return the constraints, with those that keep moving sensors off the corners.

        Gauges always keep off them, and all sensors do where their size matters enough to be
        stated as a spacing. A stated clearance replaces the latter.
        """
        table, limits = self._table, self._limits
        if not table.sensor_spacing or table.corner_clearance:
            moving = {place: free for place, free in moving.items() if place[1] in GAUGE_KEYS}
        if not (limits and moving):
            return self.constraints

        def clearances(design: Design) -> list[float]:
            return [
                clearance
                for number, run in enumerate(self._campaign.runs(design))
                for (own, key), free in moving.items()
                if own in (None, number)
                for clearance in limits.clearances(run, key, free)
            ]

        return [*self.constraints, oed.Constraint(clearances, at_least=1.0, name=OFF_CORNERS)]

    def _read_limits(self) -> list[oed.Constraint]:
        table, limits = self._table, self._limits
        given = {key: x for key in _SPECIMEN_KEYS if (x := getattr(table, key)) is not None}
        if not given:
            return []
        if limits is None:
            raise InputError(
                "only a thermoelastic study has temperatures and sensors. Use require, or "
                "oed.Constraint from Python.",
                key=next(iter(given)),
            )
        distances = {"sensor_spacing": limits.spacings, "corner_clearance": limits.corner_distances}
        constraints, hottest = [], given.pop(key := "max_temperature", {})
        for region, limit in hottest.items() if isinstance(hottest, dict) else [(None, hottest)]:
            with at(key, *filter(None, [region])):
                peak, name = limits.peak(region), f"{key} in {region}" if region else key
            constraints.append(
                oed.Constraint(
                    self._campaign.across(peak), limit, probability=table.probability, name=name
                )
            )
        return constraints + [
            oed.Constraint(self._campaign.each(distances[key]), at_least=limit, name=key)
            for key, limit in given.items()
        ]

    def _read_precision(self, word: str, limit: Any, quantities: Quantities) -> oed.Constraint:
        name, quantity = quantities.find(word)
        if name in self.precisions.values():
            raise InputError(f"{name!r} is given twice: keep one.")
        if (share := read_share(limit)) and not (limit := share * abs(quantities.median(name))):
            raise InputError(
                f"the prior's median of {name} is zero, and so is any share of it. Give the "
                "precision as a number."
            )
        constraint = oed.Constraint.precision(
            quantity, float(f"{limit:.12g}"), f"precision of {name}"
        )
        self.precisions[constraint.name] = name
        return constraint

    def _read_requirement(self, text: str) -> oed.Constraint:
        """Return a comparison as a limit on its excess; or on one side, if the other is fixed."""
        uncertain = self._model.prior.names
        formula = self._read(text, [*self._known, *uncertain, *(["cost"] if self.cost else [])])
        limit: dict[str, Any] = {"at_most": 0.0}
        quantity = partial(_excess, formula)
        quantity(dict.fromkeys(formula.names, 1.0))  # Refuses what is no comparison.
        if formula.head in ("<=", ">=") and not formula.operands[1].names:
            key, (side, fixed) = "at_most" if formula.head == "<=" else "at_least", formula.operands
            quantity, limit = partial(side), {key: float(fixed({}))}

        def of_design(design: Design) -> Any:
            found = [np.ravel(quantity(values)) for values in self._values(design, formula)]
            return np.nan_to_num(np.concatenate(found), nan=worst)

        def of_both(theta: np.ndarray, design: Design) -> Any:
            prior, found = self._model.prior, []
            for run, values in enumerate(self._values(design, formula)):
                own = prior.complete(theta[:, prior.of_runs.of(run)]).T[..., None]
                found.append(quantity(dict(zip(uncertain, own, strict=True)) | values))
            return np.nan_to_num(np.hstack(found), nan=worst)

        worst = 1e300 if "at_most" in limit else -1e300
        if formula.names <= {*self._known, "cost"}:
            return oed.Constraint(of_design, name=text, **limit)
        return oed.Constraint(of_both, name=text, probability=self._table.probability, **limit)

    def _read(self, text: str, known: list[str]) -> Formula:
        formula = parse(text)
        if unknown := sorted(formula.names - {*known}):
            raise InputError(
                f"{text!r} has the unknown name {unknown[0]!r}. {suggest(unknown[0], known)}"
            )
        return formula

    def _quantities(self, design: Design) -> list[dict[str, Any]]:
        runs = self._campaign.runs(design)
        count = {"n_runs": float(len(runs))} if self._campaign.tables else {}
        return [self._model.quantities(run) | count for run in runs]

    def _values(self, design: Design, formula: Formula) -> list[dict[str, Any]]:
        """Return those of each run."""
        runs = self._quantities(design)
        for values in runs:
            if self.cost and "cost" in formula.names - values.keys():
                values["cost"] = self._cost(design)
            for name in sorted((formula.names & {*self._known}) - values.keys()):
                message = f"{formula.text!r} needs {name}, which a design lacks."
                raise InputError(message, "constraints")
        return runs

    def _cost(self, design: Design) -> float:
        prices = list(map(self._price, self._values(design, self._price)))
        if any(map(np.ndim, prices)):
            raise InputError(
                f"{self._price.text!r} uses a list, but a cost is one number. n_KEY is the length "
                "of the list KEY.",
                key="cost",
            )
        return float(sum(prices))


def _excess(formula: Formula, values: Mapping[str, Any]) -> Any:
    """Return how far a condition is from holding. It holds at 0 and below."""
    if formula.head in ("and", "or") and formula.operands:
        combine = np.maximum if formula.head == "and" else np.minimum
        return combine(*(_excess(part, values) for part in formula.operands))
    if formula.head not in ("<", "<=", ">", ">=", "==", "!="):
        raise InputError(f'{formula} is not a comparison. Write one like "heating_time <= 400".')
    left, right = (side(values) for side in formula.operands)
    gap = np.subtract(left, right)
    gap = np.where(abs(gap) <= _ROUNDING * abs(left), 0.0, gap)
    if formula.head in ("==", "!="):
        return abs(gap) if formula.head == "==" else np.where(gap == 0, 1.0, -1.0)
    return (gap if "<" in formula.head else -gap) + _STRICT * ("=" not in formula.head)
