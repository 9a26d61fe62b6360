"""Do the bounds hold in every feature? Run many seeds on problems whose answers are known.

    ./run -n 2 python -m benchmarks.coverage [--seeds 20] [NAME ...]

A name selects the modules of `tests/problems/coverage`, or the problems, that contain it.
`benchmarks.bounds` does the same for the EIG of one design.
"""

from __future__ import annotations

import argparse
import functools
import importlib
import math
import pkgutil
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

import oed
import studies
from oed.parallel import Team
from tests.problems import coverage
from tests.problems.coverage import Outcome

Case = Callable[[int], list[Outcome]]

#: A bound of more than this many times the RMSE is named.
_LOOSE = 10


class Row(NamedTuple):
    """The counts of one feature on one problem, and its median bound over its RMSE."""

    name: str
    values: int
    covered: int
    converged: int
    ratio: float
    seconds: float

    def __str__(self) -> str:
        is_low = stats.binom.cdf(self.covered, self.values, 0.95) < 0.025
        ratio = "" if math.isnan(self.ratio) else f"{self.ratio:.1f}"
        counts = f"{self.values} | {self.covered}{' (too few)' * int(is_low)} | {self.converged}"
        return f"| {self.name} | {counts} | {ratio} | {self.seconds:.2g} |"


def cases(names: list[str]) -> Iterator[tuple[str, Case]]:
    """Yield the problems that `names` select."""
    for module in pkgutil.iter_modules(coverage.__path__):
        listed = importlib.import_module(f"{coverage.__name__}.{module.name}").CASES
        for name, case in listed.items():
            if any(part in f"{module.name}: {name}" for part in names or [""]):
                yield name, case


def timed(case: Case, seed: int) -> tuple[list[Outcome], float]:
    """Return the outcomes of one run, and its processor time."""
    start = time.process_time()
    return case(seed), time.process_time() - start


def count(name: str, outcomes: list[Outcome], seconds: float) -> Row:
    """Return the row of one feature. Its ratio is the median over the parts that can show one."""
    ratios = []
    for part in {one.part for one in outcomes}:
        own = [one for one in outcomes if one.part == part and math.isfinite(one.truth)]
        rmse = math.sqrt(np.mean([(one.value - one.truth) ** 2 for one in own] or [0]))
        if own and rmse > max(one.uncertainty for one in own):
            ratios.append(np.median([one.error for one in own]) / rmse)
    covered = sum(one.is_covered or math.isinf(one.error) for one in outcomes)
    converged = sum(one.converged for one in outcomes)
    return Row(name, len(outcomes), covered, converged, np.median(ratios or [np.nan]), seconds)


def summary(feature: str, rows: list[Row], seeds: int) -> str:
    """Return a feature's line in the table of totals. Each problem counts once in its shares."""
    covered, converged = np.mean([[r.covered / r.values, r.converged / r.values] for r in rows], 0)
    loose = "; ".join(f"{row.name} ({row.ratio:.0f})" for row in rows if row.ratio > _LOOSE)
    values, misses = np.sum([[row.values, row.values - row.covered] for row in rows], 0)
    return (
        f"| {feature} | {len(rows)} | {len(rows) * seeds} | {values} | {misses} | {covered:.1%} | "
        f"{converged:.1%} | {np.nanmedian([row.ratio for row in rows]):.1f} | {loose} |"
    )


def main() -> None:
    """Print a table for each feature, and the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    warnings.simplefilter("ignore", oed.EstimateWarning)
    tables: dict[str, list[Row]] = defaultdict(list)
    with Team(studies.world()) as team:
        for name, case in cases(given.names):
            runs, seconds = zip(
                *team.map(functools.partial(timed, case), range(given.seeds)), strict=True
            )
            outcomes = [one for run in runs for one in run]
            for feature in dict.fromkeys(one.feature for one in outcomes):
                own = [one for one in outcomes if one.feature == feature]
                tables[feature].append(count(name, own, np.median(seconds)))
    if team.rank:
        return
    for feature, rows in tables.items():
        print(f"\n| {feature} | values | covered | converged | ratio | seconds |")
        print("|---" * 6 + "|", *rows, sep="\n")
    counts = "problems | runs | values | misses"
    print(f"\n| feature | {counts} | covered | converged | ratio | above {_LOOSE} |")
    print("|---" * 9 + "|", *(summary(*table, given.seeds) for table in tables.items()), sep="\n")


if __name__ == "__main__":
    main()
