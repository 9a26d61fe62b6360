"""What follows from a pilot: its rates, the work for a tolerance, and whether the plans hold."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from statistics import NormalDist

import oed
from oed.nested.allocation import DiscretizationLaws, allocate
from oed.nested.pilot import FITTED_SIZES
from studies.records.record import Record

#: The paper's confidence constant, 1.96.
NORMAL = NormalDist().inv_cdf(0.975)
RUNS = 100


def describe(pilots: dict[str, oed.Pilot]) -> Record:
    """Return named pilots as plain data."""
    return {name: pilot.to_dict() for name, pilot in pilots.items()}


def rate(pilot: oed.Pilot, excess: str) -> str:
    """Return 1 + beta or 1 + delta, with its standard error."""
    return f"{1 + getattr(pilot, excess):.2f} ± {pilot.uncertainty[excess]:.2f}"


def bias_rate(pilot: oed.Pilot) -> str:
    """Return the rate of the bias by itself; the pilot gives it that of the inner variance."""
    return f"{-oed.fit_rate(pilot.n_inner[-FITTED_SIZES:], pilot.bias[-FITTED_SIZES:]).rate:.2f}"


def cubic_constants(pilots: Iterable[oed.Pilot]) -> Record:
    """Return C1, C2 and C3 of each pilot with both rates held at the theory's 3.

    Constants that were fitted with different rates have different units, and do not compare.
    """

    def constant(sizes: Sequence[int], curve: Sequence[float]) -> float:
        logs = [math.log(value * size**3) for size, value in zip(sizes, curve, strict=True)]
        return math.exp(sum(logs[-FITTED_SIZES:]) / len(logs[-FITTED_SIZES:]))

    listed = list(pilots)
    return {
        "C1": [constant(pilot.n_outer, pilot.outer_variance) for pilot in listed],
        "C2": [constant(pilot.n_inner, pilot.inner_variance) for pilot in listed],
        "C3": [constant(pilot.n_inner, pilot.bias) for pilot in listed],
    }


def work_exponent(beta: float, delta: float) -> float:
    """Return r in N M ~ TOL^-r for the cheapest plans, as TOL goes to zero.

    The outer variance sets N. Then M is set by the bias or by the inner variance, whichever
    asks for more.
    """
    outer = 2 / (1 + beta)
    return outer + max(1, 2 - outer) / (1 + delta)


def work_curve(
    pilot: oed.Pilot, tolerances: Sequence[float], discretization: DiscretizationLaws | None = None
) -> Record:
    """Return the paper's plan for each tolerance, and the exponent fitted to their work."""
    plans = [allocate(pilot.laws, tol, NORMAL, discretization) for tol in tolerances]
    return {
        "exponent": -oed.fit_rate(tolerances, [plan.work for plan in plans]).rate,
        "plans": [asdict(plan) | {"tol": tol} for tol, plan in zip(tolerances, plans, strict=True)],
    }


def check_plans(
    pilot: oed.Pilot,
    tolerances: Sequence[float],
    estimate: Callable[..., oed.Estimate],
    exact: float,
) -> list[Record]:
    """Run the paper's plan for each tolerance 100 times, and return the errors. Collective.

    A run has one randomization, so the runs are the replicates of one call of `estimate`.
    """
    checks = []
    for tol in tolerances:
        plan = allocate(pilot.laws, tol, NORMAL)
        with warnings.catch_warnings():
            # The verdict is on the mean of the runs, which is not what is being checked.
            warnings.simplefilter("ignore", oed.EstimateWarning)
            runs = estimate(n_outer=plan.n_outer, n_inner=plan.n_inner, replicates=RUNS)
        errors = [value - exact for value in runs.samples]
        outside = sum(abs(error) > tol for error in errors)
        checks.append(asdict(plan) | {"tol": tol, "outside": outside, "errors": errors})
    return checks


def listing(values: Iterable[float], form: str = "g") -> str:
    """Return numbers for one cell of the table."""
    return ", ".join(format(value, form) for value in values)
