"""Does the error bound hold? Run many seeds on problems whose EIG is known.

    ./run -n 2 python -m benchmarks.bounds [--seeds 200] [--tol 5e-3] [NAME ...]

A run is covered if its distance from the true value is within its `error`, plus the
uncertainty of that value. Seeds are spread over the ranks.
"""

from __future__ import annotations

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import oed
import studies
from benchmarks.problems import HARDER, REFERENCE, Case
from oed.parallel import Team
from studies import launch

#: The plate as h goes to 0, by final time, from an independent finite element code.
PLATE_VALUES = {1e3: 0.20691, 1e4: 1.61885, 1e5: 2.35865}


@functools.cache
def _plate_study() -> studies.Study:
    return studies.load(Path(__file__).parents[1] / "examples" / "plate.toml")


def plate(final_time: float) -> Case:
    """The paper's plate, discretization error included."""
    study = _plate_study()
    return Case(study.problem, PLATE_VALUES[final_time], 5e-5, study.design(final_time=final_time))


def run_seed(case: Case, tol: float, seed: int) -> tuple[float, float, bool]:
    """Return the true error, the bound, and whether the run converged."""
    result = oed.eig(case.problem, case.design, tol=tol, seed=seed, **case.options)
    return result.value - case.value, result.error, result.converged


def main() -> None:
    """Print one row per problem."""
    plates = {f"plate, final time {t:g}": functools.partial(plate, t) for t in PLATE_VALUES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run the problems whose names hold one of these")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--tol", type=float, default=5e-3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", oed.EstimateWarning)

    with Team(launch.world()) as team:
        say = functools.partial(print, flush=True) if team.rank == 0 else lambda _: None
        say("| problem | covered | converged | RMSE | median error | ratio |\n" + "|---" * 6 + "|")
        for name, make in (REFERENCE | plates | HARDER).items():
            if arguments.names and not any(part in name for part in arguments.names):
                continue
            case = make()
            runs = team.map(
                functools.partial(run_seed, case, arguments.tol), range(arguments.seeds)
            )
            misses, bounds, converged = np.transpose(runs)
            covered = int(np.sum(abs(misses) <= bounds + case.uncertainty))
            is_low = stats.binom.cdf(covered, len(runs), 0.95) < 0.025
            rmse, median = np.sqrt(np.mean(misses**2)), np.median(bounds)
            say(
                f"| {name} | {covered / len(runs):.1%}{' (too low)' * int(is_low)} | "
                f"{converged.mean():.0%} | {rmse:.1e} | {median:.1e} | {median / rmse:.1f} |"
            )


if __name__ == "__main__":
    main()
