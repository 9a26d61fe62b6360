"""Named parameters, each with a distribution or fixed at a value."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from fem.formulas.tabulated import KnotGrid
from oed.internal import MAX_SCORE, Columns, Parameters
from studies.schema.process import GriddedProcess, ProcessTable

_TAIL = 5e-10  # A little less than what lies beyond the estimators' last normal score.
_OUTSKIRTS = 512
_MEDIAN_DRAWS = 40_001


@dataclass(frozen=True)
class NamedPrior:
    """The parameters of a model, in the model's order.

    Attributes
    ----------
    names
        All parameters, fixed ones included.
    marginals
        The frozen distribution of each uncertain parameter that does not come from samples.
    fixed
        The value of each known parameter.
    distribution
        The prior of the uncertain parameters, as `oed.Problem` takes it.
    files
        Those that it was read from.
    processes
        The tables of those names that are processes. Each is one number until `on_grids`.
    grids
        The grid of each, after that. Its values then stand in its place among the `names`.
    per_run
        The names of those that are drawn anew for each run.
    """

    names: tuple[str, ...]
    marginals: dict[str, Any]
    fixed: dict[str, float]
    distribution: Any
    files: tuple[Path, ...] = ()
    processes: dict[str, ProcessTable] = field(default_factory=dict)
    grids: dict[str, KnotGrid] = field(default_factory=dict)
    per_run: tuple[str, ...] = ()

    @cached_property
    def of_runs(self) -> Columns:
        """Where each run finds its uncertain parameters, in the theta of several."""
        own = (k for k, name in enumerate(self.uncertain) if name in self.per_run)
        return Columns(len(self.uncertain), tuple(own))

    def for_runs(self, runs: int) -> NamedPrior:
        """Return the prior of the uncertain parameters of so many runs together."""
        if not self.per_run or runs == 1:
            return self
        own = [self.marginals[self.uncertain[k]] for k in self.of_runs.own]
        names = self.of_runs.names(self.uncertain, runs)
        entries = self.distribution + own * (runs - 1)
        return NamedPrior(tuple(names), {}, {}, entries, self.files, self.processes, self.grids)

    def renewed(self, theta: np.ndarray) -> np.ndarray:
        """Return all parameters of a new run, given the `theta` of past ones.

        The ``per_run`` ones are at their medians for a single theta, and are drawn for many.
        """
        fresh = self.medians() if theta.ndim == 1 else self.sample(len(theta))
        known = self.complete(theta[..., : len(self.uncertain)])
        return np.where(np.isin(self.names, self.per_run), fresh, known)

    def on_grids(self, processes: Mapping[str, GriddedProcess]) -> NamedPrior:
        """Return it with the values of each of these processes in place of its name."""
        if not processes:
            return self
        grids = {name: one.grid for name, one in processes.items()}
        entries = {id(self.marginals[name]): one.entry for name, one in processes.items()}
        other = replace(self, grids=grids)
        return replace(
            other,
            names=tuple(column for name in self.names for column in other.columns(name)),
            marginals={x: one for name, one in self.marginals.items() for x in other.columns(name)},
            distribution=[entries.get(id(one), one) for one in self.distribution],
        )

    def columns(self, name: str) -> tuple[str, ...]:
        """Return the names of a process's values, or else the name itself."""
        return self.grids[name].columns if name in self.grids else (name,)

    @cached_property
    def stated(self) -> list[str]:
        """For each of the `uncertain` names, the one that ``[prior]`` has it under."""
        return [self._processes_of.get(name, name) for name in self.uncertain]

    @property
    def stated_names(self) -> list[str]:
        """The `names`, with each process once, as ``[prior]`` has it."""
        return list(dict.fromkeys(self._processes_of.get(name, name) for name in self.names))

    @cached_property
    def _processes_of(self) -> dict[str, str]:
        return {column: name for name in self.grids for column in self.columns(name)}

    @cached_property
    def uncertain(self) -> list[str]:
        """The names of the columns that the estimator samples."""
        return [name for name in self.names if name not in self.fixed]

    @property
    def dimension(self) -> int:
        """The number of independent normal scores that a draw takes."""
        return int(self._chart.dimension)

    def complete(self, theta: np.ndarray) -> np.ndarray:
        """Insert the fixed parameters among the uncertain ones, along the last axis."""
        if not self.fixed:
            return theta
        full = np.empty((*theta.shape[:-1], len(self.names)))
        full[...] = [self.fixed.get(name, 0.0) for name in self.names]
        full[..., self._is_uncertain] = theta
        return full

    def without_fixed(self, theta: np.ndarray) -> np.ndarray:
        """Undo `complete`."""
        return theta[..., self._is_uncertain]

    @cached_property
    def _is_uncertain(self) -> list[bool]:
        return [name not in self.fixed for name in self.names]

    def extremes(self) -> np.ndarray:
        """Return the lowest and the highest theta that an estimator can ask for."""
        ends = np.quantile(self.outskirts(), [0, 1], axis=0)
        for name, one in self.marginals.items():
            tails = np.array([one.ppf(_TAIL), one.isf(_TAIL)])
            support = np.array([one.ppf(0), one.isf(0)])
            is_reached = np.abs(support - tails) <= 1e-2 * np.abs(tails)
            ends[:, self.names.index(name)] = np.where(is_reached, support, tails)
        return ends

    def medians(self) -> np.ndarray:
        """Return the median of every parameter."""
        medians = np.empty(len(self.names))
        known = self.fixed | {name: one.ppf(0.5) for name, one in self.marginals.items()}
        if len(known) < len(self.names):
            medians = np.median(self.sample(_MEDIAN_DRAWS), axis=0)
        medians[[self.names.index(name) for name in known]] = list(known.values())
        return medians

    def sample(self, count: int) -> np.ndarray:
        """Return draws of every parameter, which are always the same."""
        return self.at(np.random.default_rng(0).normal(size=(count, self.dimension)))

    def outskirts(self, score: float = MAX_SCORE) -> np.ndarray:
        """Return points on the rim of the prior, `score` normal deviations out, and within it.

        Bounded parameters reach their ends together. Unbounded ones lie on a sphere, since the
        corners of their box are far less likely than its faces.
        """
        is_open, random = self._chart.gaussian, np.random.default_rng(0)
        signs, axes = random.integers(-1, 2, (_OUTSKIRTS, len(is_open))), np.eye(len(is_open))
        ways = np.vstack([axes, -axes, signs, random.normal(size=signs.shape)])
        lengths = np.linalg.norm(ways * is_open, axis=1, keepdims=True).clip(1e-9)
        rim = score * np.where(is_open, ways / lengths, np.sign(ways))
        return self.at(np.vstack([rim, rim * random.random((len(rim), 1))]))

    @cached_property
    def _chart(self) -> Any:
        """The map from the coordinates that estimators sample."""
        return Parameters(self.distribution).prior()

    def at(self, scores: np.ndarray) -> np.ndarray:
        """Return all parameters at these normal scores."""
        x = np.where(self._chart.gaussian, scores, special.erf(scores / math.sqrt(2)))
        return self.complete(self._chart.theta(x))
