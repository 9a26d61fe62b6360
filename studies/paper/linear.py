"""Example 2: the EIG of G = (xi theta_1, (1 - xi) theta_2), with Gaussian prior and noise."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import oed
from oed.arrays import Array
from oed.information.truncation import choose_cut, paper_cut
from oed.nested.pilot import PilotSizes
from studies.paper import figures, plans
from studies.paper.bench import Bench

DESIGN, NOISE = 0.5, 0.1

#: The paper cuts the tails for this tolerance, whatever the tolerance of the run.
_CUT: dict[str, Any] = {"truncate": True, "tol": 1e-3}
_VARIANTS = {"untruncated": {}, "truncated": _CUT}


class Sizes(NamedTuple):
    """The pilots, and the tolerances that get 100 runs.

    Attributes
    ----------
    paper : PilotSizes
        One inner point for the outer variance, and one outer point for the inner variance.
    true : PilotSizes
        Many of each: the integrand that the estimator meets. Its bias comes from the outer points
        that lie beyond all M inner ones, so the inner pilot needs N well above M.
    sweep : PilotSizes
        Like `paper`, for each of the tolerances of `cuts` and the noise levels of `noises`.
    """

    paper: PilotSizes
    true: PilotSizes
    sweep: PilotSizes
    checked: tuple[float, ...]
    cuts: tuple[float, ...] = (1e-1, 1e-2, 1e-3, 1e-4)
    noises: tuple[float, ...] = (1.0, 0.5, NOISE)


DEFAULT = Sizes(
    paper=PilotSizes((2**6, 2**19, 1), (1, 2**6, 2**18)),
    true=PilotSizes((2**5, 2**12, 2**10), (2**13, 4, 2**10)),
    sweep=PilotSizes((2**5, 2**17, 1), (1, 2**5, 2**17)),
    checked=(0.4, 0.2, 0.1),
)
_PAPER = PilotSizes((2**6, 2**19, 1), (1, 2**9, 2**21))
FULL = Sizes(
    paper=_PAPER,
    true=PilotSizes((2**6, 2**14, 2**12), (2**16, 4, 2**13)),
    sweep=_PAPER,
    checked=(0.4, 0.2, 0.1, 0.03, 0.01),
)


def model(theta: Array, design: float) -> Array:
    """Return the two outputs for each row of `theta`."""
    return theta * np.array([design, 1 - design])


def problem(noise: float = NOISE) -> oed.Problem:
    """Return the example with this noise deviation."""
    return oed.Problem(model, [stats.norm()] * 2, oed.GaussianNoise(sd=noise))


def exact(noise: float = NOISE) -> float:
    """Return the EIG at the design 1/2."""
    return math.log1p((DESIGN / noise) ** 2)


def run(bench: Bench, sizes: Sizes) -> None:
    """Measure the rates with and without truncation, plan from them, and check the plans."""
    pilots, options = {}, {}
    for kind, size in (("paper's pilot", sizes.paper), ("true integrand", sizes.true)):
        for variant, cut in _VARIANTS.items():
            name = f"{kind}, {variant}"
            pilots[name], options[name] = _pilot(bench, size, **cut), cut
    bench.figure("pilot", plans.describe(pilots), figures.pilots)
    for (name, pilot), paper in zip(pilots.items(), ("2.03", "3.07", "", ""), strict=True):
        bench.row(f"outer variance rate, {name}", paper, plans.rate(pilot, "beta"))
    for (name, pilot), paper in zip(pilots.items(), ("3.06", "3.06", "", ""), strict=True):
        rates = plans.rate(pilot, "delta"), plans.bias_rate(pilot)
        bench.row(f"inner variance and bias rates, {name}", paper, rates)

    _vary_cut(bench, sizes)
    _vary_noise(bench, sizes)

    tolerances = np.logspace(-1, -5, 13).tolist()
    curves = {name: plans.work_curve(pilot, tolerances) for name, pilot in pilots.items()}
    data = {"work": "work N M", "curves": curves, "paper": {next(iter(curves)): "4/3"}}
    bench.figure("work", data, figures.work)
    for (name, curve), paper in zip(curves.items(), ("4/3", "4/3", "", ""), strict=True):
        bench.row(f"work exponent, {name}", paper, f"{curve['exponent']:.2f}")

    estimate = functools.partial(oed.eig, problem(), DESIGN, method="rdlqmc", **bench.options)
    checks = {
        name: plans.check_plans(
            pilot, sizes.checked, functools.partial(estimate, **options[name]), exact()
        )
        for name, pilot in pilots.items()
    }
    bench.figure("errors", checks, figures.errors)
    for name, rows in checks.items():
        quantity = f"runs of 100 outside TOL = {plans.listing(sizes.checked)}, {name}"
        bench.row(quantity, "", [row["outside"] for row in rows])


def _pilot(bench: Bench, sizes: PilotSizes, noise: float = NOISE, **cut: Any) -> oed.Pilot:
    return oed.pilot(problem(noise), DESIGN, sizes=sizes, replicates=1, **cut, **bench.options)


def _vary_cut(bench: Bench, sizes: Sizes) -> None:
    pilots = {
        f"TOL = {tol:g}": _pilot(bench, sizes.sweep, truncate=True, tol=tol) for tol in sizes.cuts
    }
    bench.figure("pilot-by-tolerance", plans.describe(pilots), figures.pilots)
    c1 = plans.cubic_constants(pilots.values())["C1"]
    data = {"against": "TOL", "values": sizes.cuts, "constants": {"C1": c1}}
    bench.figure("constants-by-tolerance", data, figures.constants)
    bench.row(
        f"cut at TOL = {plans.listing(sizes.cuts)}",
        plans.listing(map(paper_cut, sizes.cuts), ".2f"),
        plans.listing((choose_cut(tol, 2, 2) for tol in sizes.cuts), ".2f"),
    )
    bench.row("growth of C1 with TOL", "TOL^-1", f"TOL^{oed.fit_rate(sizes.cuts, c1).rate:.2f}")


def _vary_noise(bench: Bench, sizes: Sizes) -> None:
    pilots = {f"noise {sd:g}": _pilot(bench, sizes.sweep, sd, **_CUT) for sd in sizes.noises}
    bench.figure("pilot-by-noise", plans.describe(pilots), figures.pilots)
    constants = plans.cubic_constants(pilots.values())
    data = {"against": "noise deviation", "values": sizes.noises, "constants": constants}
    bench.figure("constants-by-noise", data, figures.constants)
    for name, values in constants.items():
        quantity = f"{name} at noise {plans.listing(sizes.noises)}"
        bench.row(quantity, "rising", plans.listing(values, ".1e"))
