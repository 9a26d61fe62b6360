"""What a certified EIG of the plate costs on one core, against three yardsticks.

The yardsticks are one textbook solve, the other reference problems, and the tolerance.
Run it as ``./run python -m benchmarks.plate``.
"""

from __future__ import annotations

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import oed
import studies
from benchmarks.processes import Measurement, measure
from tests.problems.reference import REFERENCE

PLATE = Path(__file__).parents[1] / "examples" / "plate.toml"

#: The EIG as h goes to 0, from an independent finite element code, good to 5e-5.
LIMIT = 1.61885
TOLERANCES = (1e-2, 1e-3, 1e-4)


def tolerances() -> dict[float, Measurement]:
    """Print and return a whole ``oed eig`` process for each tolerance."""
    print(f"whole process   value    error   to {LIMIT}      h")
    runs = {}
    for tol in TOLERANCES:
        runs[tol] = run = measure("eig", PLATE, "--tol", tol)
        value, error, h = (run.result[key] for key in ("value", "error", "h"))
        print(
            f"  tol = {tol:.0e}  {value:.5f}  {error or math.inf:.1e}    {value - LIMIT:+.1e}  "
            f"{f'1/{1 / h:g}':>5} {run}{'' if run.result['converged'] else '  NOT CONVERGED'}"
        )
    seconds = [run.seconds for run in runs.values()]
    rate = oed.fit_rate([1 / tol for tol in TOLERANCES], seconds).rate
    steps = " and ".join(f"{ratio:.1f}" for ratio in np.divide(seconds[1:], seconds[:-1]))
    print(f"  the time grows as tol^-{rate:.2f}: {steps} times per decade")
    return runs


def textbook(process: Measurement, h: float = 1 / 16) -> None:
    """Compare `process` with the time steps of one direct solve, mesh and assembly left out.

    The direct solver factorizes the coupled matrix at every step. It does so by LDL' and keeps
    the ordering, which is quicker than a general LU.
    """
    study = studies.load(PLATE, solver="direct")
    model, design = study.problem.model, study.design()
    theta = np.array([[marginal.ppf(0.5) for marginal in study.problem.prior]])
    model(theta[:0], design, h)  # Builds the mesh and the matrices.
    start, cpu_start = time.perf_counter(), time.process_time()
    model(theta, design, h)
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    print(
        f"one time-stepped solve at h = 1/{1 / h:g}: {seconds:.2f} s; "
        f"the whole process at tol = 1e-3 takes {process.seconds / seconds:.2f} times that "
        f"({process.cpu_seconds / cpu_seconds:.2f} in CPU time)"
    )


def timed(problem: oed.Problem, design: Any, **options: Any) -> tuple[oed.Estimate, float]:
    """Return an estimate and its processor time."""
    start = time.process_time()
    return oed.eig(problem, design, **options), time.process_time() - start


def references() -> None:
    """Print each reference problem at tol = 5e-3 against the plate at 1e-3, in this process."""
    for tol in (1e-1, 1e-3):  # The first round loads the compiled code.
        study = studies.load(PLATE)
        _, plate = timed(study.problem, study.design(), tol=tol)
    print(f"{'in this process':33}     time  / plate    error  to true")
    print(f"  {'plate, tol = 1e-3':31}{plate:7.2f} s")
    for name, build in REFERENCE.items():
        case = build()
        timed(case.problem, case.design, tol=1e-1, **case.options)
        result, seconds = timed(case.problem, case.design, tol=5e-3, **case.options)
        print(
            f"  {name:31}{seconds:7.2f} s {seconds / plate:8.3f}  {result.error:.1e} "
            f"{result.value - case.value:+.1e}{'' if result.converged else '  NOT CONVERGED'}"
        )


def main() -> None:
    """Print the three tables."""
    threadpool_limits(1)
    measure("eig", PLATE, "--tol", min(TOLERANCES))  # Fills the caches of code and geometry.
    # These come first because a child's peak memory is never less than its parent's at the start.
    runs = tolerances()
    textbook(runs[1e-3])
    references()


if __name__ == "__main__":
    main()
