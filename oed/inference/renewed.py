"""What is known before the next run, where some parameters are drawn anew for each."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from oed.inference.measurement import Measurement
from oed.inference.updated import Updated
from oed.problem.campaign import as_run
from oed.problem.definition import Problem
from oed.problem.parameters import Parameters
from oed.problem.prior import Chart, Prior
from oed.run import Run
from oed.settings import Settings, interest_columns


class Renewed(Parameters):
    """The posterior of the shared parameters, beside the stated prior of each new run's own.

    Attributes
    ----------
    posterior : Updated
        That of the shared parameters and of each measurement's own.
    """

    def __init__(
        self, before: Parameters, measurements: Sequence[Measurement], settings: Settings
    ) -> None:
        vars(self).update(vars(before))
        done = len(before.measurements)
        runs = [
            dataclasses.replace(one, problem=as_run(one.problem, one.design, self.columns, run))
            for run, one in enumerate(measurements, start=done)
        ]
        measured = before.for_runs(done + len(runs))
        posterior = Updated(
            before.posterior if isinstance(before, Renewed) else measured, runs, settings
        )
        posterior.blocks, posterior.count = measured.blocks, measured.count  # It may have grown.
        self.posterior: Updated = posterior
        self.measurements, self.n_gaussian = posterior.measurements, self.count

    def __repr__(self) -> str:
        return repr(self.posterior)

    def prepare(self, run: Run, cut: float) -> Prior:
        """Return the prior of the runs to come. The past runs' values keep their coordinates."""
        interest, columns = interest_columns(run.settings), self.columns
        stated, shared = self.charts(interest), columns.shared(interest)
        known = self.posterior.as_prior(run, shared)
        leading = known.n_interest if shared or not interest else 0
        is_new = ~np.isin(range(self.count), columns.shared(range(self.count)) or [])
        starts = np.cumsum([0, *(block.count for block in self.blocks[:-1])])
        charts = [x for x, k in zip(stated, starts, strict=True) if is_new[k]]
        both = Prior([Chart(known.gaussian, leading, known.theta), *charts], 0, known.cut)
        picks = np.where(is_new, known.n_parameters + np.cumsum(is_new) - 1, range(self.count))
        axes = np.r_[:leading, both.n_interest : both.n_interest + known.dimension - leading]
        if ratio := known.ratio:
            log = ratio.log
            ratio = ratio._replace(log=lambda x: log(x[..., axes]))
        chart = Chart(
            both.gaussian, both.n_interest, lambda x: both.theta(x)[..., picks], both.breaks
        )
        return Prior([chart], self.count, known.cut, ratio, known.chain_error)


def update(problem: Problem, measurements: Sequence[Measurement], settings: Settings) -> Problem:
    """Return `problem` with its prior given the `measurements`, each of which is one run."""
    kind = Renewed if problem.parameters.columns.own else Updated
    return dataclasses.replace(problem, prior=kind(problem.parameters, measurements, settings))
