"""The user's prior, read into independent blocks of parameters."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from oed.errors import InputError
from oed.problem.marginals import EXAMPLE, read_marginal
from oed.problem.multinormal import MultiNormal
from oed.problem.prior import MAX_SCORE, Block, Chart, Prior
from oed.problem.process import Process, ProcessBlock
from oed.problem.runs import Columns, PerRun
from oed.problem.samples import Samples
from oed.problem.transformed import Transformed
from oed.run import Run
from oed.sampling.directions import check_dimension
from oed.settings import interest_columns


class Parameters:
    """The prior as stated, before any choice of the parameters of interest.

    Attributes
    ----------
    count : int
        Columns of theta.
    n_gaussian : int
        Coordinates with Gaussian tails, at most.
    measurements : tuple
        Those that have updated the `blocks`, if this is a posterior.
    columns : Columns
        Where each run finds its parameters, if theta is that of several.
    """

    measurements: tuple[Any, ...] = ()

    def __init__(self, prior: Any) -> None:
        entries = prior if isinstance(prior, Sequence) and not isinstance(prior, str) else [prior]
        if not entries:
            raise InputError(f"prior is empty; give one distribution each, {EXAMPLE}", "prior")
        check_dimension(len(entries), "the prior")
        self.blocks: list[Block] = []
        self.count = 0
        # Reading a distribution is slow, and a long prior mostly repeats one.
        known: dict[int, Block] = {}
        own, self._own = list[int](), list[Block]()
        for given in entries:
            entry = given.prior if isinstance(given, PerRun) else given
            if id(entry) not in known:
                known[id(entry)] = _read(f"prior[{self.count}]", entry)
            self.blocks.append(known[id(entry)])
            if isinstance(given, PerRun):
                own += range(self.count, self.count + self.blocks[-1].count)
                self._own.append(self.blocks[-1])
            self.count += self.blocks[-1].count
        self.n_gaussian = sum(block.n_gaussian for block in self.blocks)
        self.columns, self._first = Columns(self.count, tuple(own)), self.blocks

    def for_runs(self, runs: int) -> Parameters:
        """Return the parameters of so many runs."""
        if not self.columns.own:
            return self
        other = copy.copy(self)
        other.blocks, other.count = self._first + self._own * (runs - 1), self.columns.width(runs)
        spread = other.count if self.measurements else sum(x.n_gaussian for x in other.blocks)
        other.n_gaussian = spread  # A posterior's coordinates are all Gaussian.
        return other

    def prepare(self, run: Run, cut: float) -> Prior:
        """Return the prior that `run` is to work under: for a posterior, not the stated one."""
        return self.prior(interest_columns(run.settings), cut)

    def prior(self, interest: Sequence[int] | None = None, cut: float = MAX_SCORE) -> Prior:
        """Return the prior in coordinates that suit `interest`, with tails that end at `cut`."""
        return Prior(self.charts(interest), self.count, cut)

    def charts(self, interest: Sequence[int] | None) -> list[Chart]:
        """Return the coordinates of each block."""
        chosen = set(range(self.count) if interest is None else interest)
        if max(chosen) >= self.count:
            raise InputError(
                f"interest names parameter {max(chosen)}, but the prior's indices run from 0 "
                f"to {self.count - 1}",
                "interest",
            )
        charts, start = [], 0
        for block in self.blocks:
            charts.append(block.chart([j for j in range(block.count) if start + j in chosen]))
            start += block.count
        if not any(chart.n_interest for chart in charts):
            raise InputError(
                "the parameters of interest have no variance, so there is nothing to learn; "
                "widen their prior",
                "prior" if interest is None else "interest",
            )
        return charts


def _read(name: str, entry: Any) -> Block:
    if isinstance(entry, Parameters):
        raise InputError(
            f"{name} is a posterior, which must be the whole prior, not in a list", "prior"
        )
    if isinstance(entry, Samples | Transformed):
        return entry
    if isinstance(entry, Process):
        return ProcessBlock.of(entry)
    if type(entry).__name__ == "multivariate_normal_frozen":
        return MultiNormal(name, entry.mean, entry.cov)
    return read_marginal(name, entry)
