"""Does the error bound hold? Run many seeds on problems whose EIG is known.

    ./run -n 2 python -m benchmarks.bounds [--seconds 3] [--seeds 200] [--tol TOL] [NAME ...]

A run is covered if its distance from the true value is within its `error`, plus the
uncertainty of that value. Each problem gets the seeds from 0 on that fit in its processor time.
"""

from __future__ import annotations

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import stats

import oed
import studies
from oed.parallel import Team
from studies import launch
from tests.problems.hard import EXPENSIVE, HARD, THRESHOLDS
from tests.problems.likelihoods import LIKELIHOODS
from tests.problems.reference import HARDER, REFERENCE, Case
from tests.problems.series import EXPERIMENTS
from tests.problems.telescoped import TELESCOPED

#: The plate as h goes to 0, by final time, from an independent finite element code.
PLATE_VALUES = {1e3: 0.20691, 1e4: 1.61885, 1e5: 2.35865}


@functools.cache
def _plate_study() -> studies.Study:
    return studies.load(Path(__file__).parents[1] / "examples" / "plate.toml")


def plate(final_time: float) -> Case:
    """The paper's plate, discretization error included."""
    study = _plate_study()
    return Case(study.problem, PLATE_VALUES[final_time], 5e-5, study.design(final_time=final_time))


PLATES = {f"plate, final time {t:g}": functools.partial(plate, t) for t in PLATE_VALUES}

#: The groups of problems, each with its tolerance.
GROUPS: dict[str, tuple[dict[str, Callable[[], Case]], float]] = {
    "Thresholds": (THRESHOLDS, 1e-2),
    "Expensive models": (EXPENSIVE | EXPERIMENTS, 1e-2),
    "Telescoped estimates": (TELESCOPED, 1e-2),
    "Ridges and many parameters": (HARD, 1e-2),
    "Smooth and multimodal problems": (REFERENCE | PLATES | HARDER, 5e-3),
    "Other likelihoods and goals": (LIKELIHOODS, 5e-3),
}

#: Seeds that any problem gets; and one that is covered only by chance, where few may hide that.
_FEWEST_SEEDS, _CHANCY_SEEDS = 3, 20
_CHANCY = ("interior spike, 0.28%, expensive", "interior peak, 0.31%, expensive")
_COLUMNS = ["problem", "runs", "covered", "converged", "RMSE", "ratio", "evaluations", "seconds"]


def run_seed(case: Case, tol: float, seed: int) -> tuple[float, ...]:
    """Return the true error, the bound, whether the run converged, its evaluations and its time."""
    start = time.process_time()
    result = oed.eig(case.problem, case.design, tol=tol, seed=seed, **case.options)
    seconds = time.process_time() - start
    return result.value - case.value, result.error, result.converged, result.evaluations, seconds


def row(team: Team, case: Case, tol: float, seconds: float, seeds: tuple[int, int]) -> list[str]:
    """Return the figures of one problem, from the fewest to the most `seeds`."""
    run = functools.partial(run_seed, case, tol)
    runs = team.map(run, range(min(seeds)))
    affordable = int(seconds / np.median(runs, axis=0)[-1])
    runs += team.map(run, range(len(runs), min(affordable, seeds[1])))
    misses, bounds, converged, evaluations, times = np.transpose(runs)
    covered = int(np.sum(abs(misses) <= bounds + case.uncertainty))
    is_low = stats.binom.cdf(covered, len(runs), 0.95) < 0.025
    rmse = np.sqrt(np.mean(misses**2))
    # A true value that is no better known than this cannot show how tight the bound is.
    is_judged = case.uncertainty < rmse
    return [
        str(len(runs)),
        f"{covered}{' (too few)' * int(is_low)}",
        f"{converged.sum():.0f}",
        f"{rmse:.1e}",
        f"{np.median(bounds) / rmse:.1f}" if is_judged else "",
        f"{evaluations.max():,.0f}",
        f"{np.median(times):.2g}",
    ]


def summary(rows: list[list[str]]) -> str:
    """Return the totals of these rows."""
    counts = np.array([[int(cell.split()[0]) for cell in figures[:3]] for figures in rows])
    runs, covered, converged = counts.sum(axis=0)
    ratio = np.median([float(figures[4]) for figures in rows if figures[4]] or [np.nan])
    return (
        f"On {len(rows)} problems whose EIG is known, the bound held in {covered:,} of {runs:,} "
        f"runs ({covered / runs:.1%}), and {converged:,} runs ({converged / runs:.1%}) converged. "
        f"Counting each problem once, it held in {np.mean(counts[:, 1] / counts[:, 0]):.1%}. The "
        f"median problem's bound is {ratio:.1f} times its root mean square error (RMSE)."
    )


def main() -> None:
    """Print a table for each group, and the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run the problems or groups so named, in part")
    parser.add_argument("--seconds", type=float, default=3, help="for each problem")
    parser.add_argument("--seeds", type=int, default=200, help="at most")
    parser.add_argument("--tol", type=float, help="in place of each group's own")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", oed.EstimateWarning)

    rows: list[list[str]] = []
    with Team(launch.world()) as team:
        say = functools.partial(print, flush=True) if team.rank == 0 else lambda _: None
        for title, (cases, usual_tol) in GROUPS.items():
            tol, parts = arguments.tol or usual_tol, arguments.names or [""]
            names = [name for name in cases if any(part in f"{title}: {name}" for part in parts)]
            if names:
                say(f"\n{title}, at tol = {tol:g}\n")
                say(f"| {' | '.join(_COLUMNS)} |\n" + "|---" * len(_COLUMNS) + "|")
            for name in names:
                fewest = _CHANCY_SEEDS if name.startswith(_CHANCY) else _FEWEST_SEEDS
                figures = row(
                    team, cases[name](), tol, arguments.seconds, (fewest, arguments.seeds)
                )
                rows.append(figures)
                say(f"| {' | '.join([name, *figures])} |")
        if rows:
            say(f"\n{summary(rows)}")


if __name__ == "__main__":
    main()
