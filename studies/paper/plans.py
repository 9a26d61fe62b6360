"""What an example makes of its pilots: rates and constants, the paper's plans, and their check."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from statistics import NormalDist

import oed
from oed.internal import FITTED_SIZES, DiscretizationLaws, allocate
from studies.analyses.pilot import plan_rows, run_plan
from studies.paper.bench import Bench
from studies.records.record import Record
from studies.report import pilots as charts

#: The paper's confidence constant, 1.96.
NORMAL = NormalDist().inv_cdf(0.975)
RUNS = 100

Pilots = Mapping[str, oed.Pilot]


def rate(pilot: oed.Pilot, excess: str) -> str:
    """Return 1 + beta or 1 + delta, with its standard error."""
    return f"{1 + getattr(pilot, excess):.2f} ± {pilot.uncertainty[excess]:.2f}"


def bias_rate(pilot: oed.Pilot) -> str:
    """Return the rate of the bias by itself; the pilot gives it that of the inner variance."""
    return f"{-oed.fit_rate(pilot.n_inner[-FITTED_SIZES:], pilot.bias[-FITTED_SIZES:]).rate:.2f}"


def show_laws(bench: Bench, name: str, pilots: Pilots) -> None:
    """Save the figure of these pilots."""
    data = {label: pilot.to_dict() for label, pilot in pilots.items()}
    bench.figure(name, data, charts.laws)


def show_constants(
    bench: Bench, name: str, against: str, pilots: Mapping[float, oed.Pilot], count: int = 3
) -> dict[str, list[float]]:
    """Save and return the first `count` of C1, C2 and C3, with both rates held at the theory's 3.

    Constants that were fitted with different rates have different units, and do not compare.
    """

    def constant(sizes: Sequence[int], curve: Sequence[float]) -> float:
        logs = [math.log(value * size**3) for size, value in zip(sizes, curve, strict=True)]
        return math.exp(sum(logs[-FITTED_SIZES:]) / len(logs[-FITTED_SIZES:]))

    curves = {
        "C1": [constant(pilot.n_outer, pilot.outer_variance) for pilot in pilots.values()],
        "C2": [constant(pilot.n_inner, pilot.inner_variance) for pilot in pilots.values()],
        "C3": [constant(pilot.n_inner, pilot.bias) for pilot in pilots.values()],
    }
    curves = dict(list(curves.items())[:count])
    data = {"against": against, "values": list(pilots), "constants": curves}
    bench.figure(name, data, lambda _: charts.constants(against, list(pilots), curves))
    return curves


def show_work(
    bench: Bench,
    pilots: Pilots,
    tolerances: Sequence[float],
    papers: Mapping[str, str],
    discretization: DiscretizationLaws | None = None,
) -> dict[str, float]:
    """Save the figures of the paper's plans; return the exponent that is fitted to their work."""
    curves = {
        name: plan_rows(
            {tol: allocate(one.laws, tol, NORMAL, discretization) for tol in tolerances}
        )
        for name, one in pilots.items()
    }
    exponents = {
        name: -oed.fit_rate(tolerances, [plan["work"] for plan in plans]).rate
        for name, plans in curves.items()
    }
    data = {name: {"exponent": exponents[name], "plans": plans} for name, plans in curves.items()}
    bench.figure("sizes", curves, charts.sizes)
    bench.figure(
        "work", {"curves": data, "paper": papers}, lambda _: charts.work(curves, exponents, papers)
    )
    return exponents


def show_errors(
    bench: Bench,
    pilots: Pilots,
    tolerances: Sequence[float],
    estimates: Mapping[str, Callable[..., oed.Estimate]],
    exact: float,
    paper: str = "",
) -> None:
    """Run the paper's plan for each tolerance 100 times; save the errors and count the misses."""
    checks: dict[str, list[Record]] = {name: [] for name in pilots}
    for name, pilot in pilots.items():
        for tol in tolerances:
            plan = allocate(pilot.laws, tol, NORMAL)
            run = partial(run_plan, estimates[name], plan, tol, exact, RUNS)
            found = bench.step(f"{RUNS} runs at TOL = {tol:g}, {name}", run, plan)
            checks[name].append(plan_rows({tol: plan})[0] | found | {"outside": found["misses"]})
        quantity = f"runs of {RUNS} outside TOL = {listing(tolerances)}"
        misses = [check["misses"] for check in checks[name]]
        bench.row(quantity + f", {name}" * (len(pilots) > 1), paper, misses)
    bench.figure("errors", checks, charts.errors)


def listing(values: Iterable[float], form: str = "g") -> str:
    """Return numbers for one cell of the table."""
    return ", ".join(format(value, form) for value in values)
