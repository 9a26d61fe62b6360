"""Example 2: the EIG of G = (xi theta_1, (1 - xi) theta_2), with Gaussian prior and noise."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import oed
from oed.internal import Array, PilotSizes, choose_cut, paper_cut
from studies.paper import plans
from studies.paper.bench import Bench

DESIGN, NOISE = 0.5, 0.1

#: The paper cuts the tails for this tolerance, whatever the tolerance of the run.
_CUT: dict[str, Any] = {"truncate": True, "tol": 1e-3}
_VARIANTS = {"untruncated": {}, "truncated": _CUT}


class LinearSizes(NamedTuple):
    """The pilots, and the tolerances that get 100 runs.

    Attributes
    ----------
    paper : PilotSizes
        One inner point for the outer variance, and one outer point for the inner variance.
    true : PilotSizes
        Many of each: the integrand that the estimator meets. Its bias comes from the outer points
        that lie beyond all M inner ones, so the inner pilot needs N well above M.
    sweep : PilotSizes
        Like `paper`, for each of the noise levels of `noises`; and its outer run for each of the
        tolerances of `cuts`.
    """

    paper: PilotSizes
    true: PilotSizes
    sweep: PilotSizes
    checked: tuple[float, ...]
    cuts: tuple[float, ...] = (1e-1, 1e-2, 1e-3, 1e-4)
    noises: tuple[float, ...] = (1.0, 0.5, NOISE)


DEFAULT = LinearSizes(
    paper=PilotSizes((2**6, 2**19, 1), (1, 2**6, 2**18)),
    true=PilotSizes((2**5, 2**12, 2**10), (2**13, 4, 2**10)),
    sweep=PilotSizes((2**5, 2**17, 1), (1, 2**5, 2**17)),
    checked=(0.4, 0.2, 0.1),
)
_PAPER = PilotSizes((2**6, 2**19, 1), (1, 2**9, 2**21))
FULL = LinearSizes(
    paper=_PAPER,
    true=PilotSizes((2**6, 2**13, 2**11), (2**15, 4, 2**12)),
    sweep=_PAPER,
    checked=(0.4, 0.2, 0.1, 0.05),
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


def run(bench: Bench, sizes: LinearSizes) -> None:
    """Measure the rates with and without truncation, plan from them, and check the plans."""
    pilots, estimates = {}, {}
    estimate = partial(oed.eig, problem(), DESIGN, method="rdlqmc", **bench.options)
    for kind, size in (("paper's pilot", sizes.paper), ("true integrand", sizes.true)):
        for variant, cut in _VARIANTS.items():
            name = f"{kind}, {variant}"
            pilots[name], estimates[name] = _pilot(bench, size, **cut), partial(estimate, **cut)
    plans.show_laws(bench, "pilot", pilots)
    for (name, pilot), paper in zip(pilots.items(), ("2.03", "3.07", "", ""), strict=True):
        bench.row(f"outer variance rate, {name}", paper, plans.rate(pilot, "beta"))
    for (name, pilot), paper in zip(pilots.items(), ("3.06", "3.06", "", ""), strict=True):
        rates = plans.rate(pilot, "delta"), plans.bias_rate(pilot)
        bench.row(f"inner variance and bias rates, {name}", paper, rates)

    _vary_cut(bench, sizes)
    _vary_noise(bench, sizes)

    tolerances, papers = np.logspace(-1, -5, 13).tolist(), {next(iter(pilots)): "4/3"}
    exponents = plans.show_work(bench, pilots, tolerances, papers)
    for (name, exponent), paper in zip(exponents.items(), ("4/3", "4/3", "", ""), strict=True):
        bench.row(f"work exponent, {name}", paper, f"{exponent:.2f}")
    plans.show_errors(bench, pilots, sizes.checked, estimates, exact())


def _pilot(bench: Bench, sizes: PilotSizes, noise: float = NOISE, **cut: Any) -> oed.Pilot:
    name = f"noise {noise:g}, sizes {tuple(sizes)}" + (f", cut for {cut['tol']:g}" if cut else "")
    return bench.pilot(name, partial(oed.pilot, problem(noise), DESIGN), sizes=sizes, **cut)


def _vary_cut(bench: Bench, sizes: LinearSizes) -> None:
    # The cut leaves the inner run as it is.
    own = sizes.sweep._replace(inner=DEFAULT.sweep.inner)
    pilots = {tol: _pilot(bench, own, truncate=True, tol=tol) for tol in sizes.cuts}
    plans.show_laws(bench, "pilot-by-tolerance", {f"TOL = {t:g}": one for t, one in pilots.items()})
    c1 = plans.show_constants(bench, "constants-by-tolerance", "TOL", pilots, count=1)["C1"]
    bench.row(
        f"cut at TOL = {plans.listing(sizes.cuts)}",
        plans.listing(map(paper_cut, sizes.cuts), ".2f"),
        plans.listing((choose_cut(tol, 2, 2) for tol in sizes.cuts), ".2f"),
    )
    bench.row(f"C1 at TOL = {plans.listing(sizes.cuts)}", "", plans.listing(c1, ".1e"))
    bench.row("growth of C1 with TOL", "TOL^-1", f"TOL^{oed.fit_rate(sizes.cuts, c1).rate:.2f}")


def _vary_noise(bench: Bench, sizes: LinearSizes) -> None:
    pilots = {sd: _pilot(bench, sizes.sweep, sd, **_CUT) for sd in sizes.noises}
    plans.show_laws(bench, "pilot-by-noise", {f"noise {sd:g}": one for sd, one in pilots.items()})
    constants = plans.show_constants(bench, "constants-by-noise", "noise deviation", pilots)
    for name, values in constants.items():
        quantity = f"{name} at noise {plans.listing(sizes.noises)}"
        bench.row(quantity, "rising", plans.listing(values, ".1e"))
