"""Example 1: f(z) = z^2 + z of the integral over x of g(y, x) = sum(y + x + y x)."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

import oed
from oed.internal import Array, PilotSizes
from studies.paper import plans
from studies.paper.bench import Bench

#: The dimension at which the paper plans and checks.
DIMENSION = 30


class PolynomialSizes(NamedTuple):
    """The pilots of rDLQMC and DLMC, the dimensions, and the tolerances that get 100 runs."""

    pilot: PilotSizes
    plain_pilot: PilotSizes
    checked: tuple[float, ...]
    dimensions: tuple[int, ...] = (2, 5, 10, 20, DIMENSION, 40)


DEFAULT = PolynomialSizes(
    PilotSizes((2**7, 2**15, 4), (4, 2**8, 2**12)),
    PilotSizes((2**10, 2**8, 4), (4, 2**8, 2**10)),
    checked=(1, 0.3, 0.1, 0.03, 0.01),
)
# The paper gives only the number of samples for DLMC; here they are split into replicates.
FULL = PolynomialSizes(
    PilotSizes((2**7, 2**15, 4), (4, 2**15, 2**12)),
    PilotSizes((2**12, 2**10, 4), (4, 2**10, 2**7)),
    checked=(1, 0.3, 0.1, 0.03, 0.01, 1e-3),
)


def f(z: Array) -> Array:
    """Return the outer integrand."""
    return z * z + z


def g(y: Array, x: Array) -> Array:
    """Return the inner integrand."""
    return y.sum(axis=-1) + np.einsum("...i,...i->...", 1 + y, x)


def exact(dimension: int) -> float:
    """Return the integral.

    The inner integral is z = sum(3 y + 1) / 2. Each of its independent terms has mean 5/4 and
    variance 3/16, and the mean of f(z) is the variance of z plus f of its mean.
    """
    mean, variance = 5 / 4 * dimension, 3 / 16 * dimension
    return variance + mean**2 + mean


def run(bench: Bench, sizes: PolynomialSizes) -> None:
    """Measure the rates in each dimension; plan and check in dimension 30."""
    pilots: dict[float, oed.Pilot] = {
        d: bench.pilot(f"d = {d}", partial(oed.nested_pilot, f, g, d, d), sizes=sizes.pilot)
        for d in sizes.dimensions
    }
    plans.show_laws(bench, "pilot", {f"d = {d}": pilot for d, pilot in pilots.items()})
    pilot = pilots[DIMENSION]
    bench.row("outer variance rate, d = 30", "near 3", plans.rate(pilot, "beta"))
    bench.row("inner variance rate, d = 30", "near 3", plans.rate(pilot, "delta"))
    bench.row("bias rate, d = 30", "near 3", plans.bias_rate(pilot))
    dimensions = plans.listing(sizes.dimensions)
    for name, key in (("outer", "beta"), ("inner", "delta")):
        rates = plans.listing((1 + getattr(one, key) for one in pilots.values()), ".2f")
        bench.row(f"{name} variance rate, d = {dimensions}", "near 3", rates)

    constants = plans.show_constants(bench, "constants", "dimension d", pilots)
    growth = [f"d^{oed.fit_rate(sizes.dimensions, c).rate:.1f}" for c in constants.values()]
    bench.row("growth of C1, C2, C3 with d", "exponential", growth)

    integral = f, g, DIMENSION, DIMENSION
    run_pilot = partial(oed.nested_pilot, *integral)
    plain = bench.pilot("DLMC", run_pilot, sizes=sizes.plain_pilot, method="dlmc")
    papers, tolerances = {"rDLQMC": "10/9", "DLMC": "3"}, np.logspace(-1, -7, 19).tolist()
    exponents = plans.show_work(bench, {"rDLQMC": pilot, "DLMC": plain}, tolerances, papers)
    for name, exponent in exponents.items():
        bench.row(f"work exponent, {name}", papers[name], f"{exponent:.2f}")

    name = f"rDLQMC in dimension {DIMENSION}"
    estimates = {name: partial(oed.nested_integral, *integral, **bench.options)}
    plans.show_errors(bench, {name: pilot}, sizes.checked, estimates, exact(DIMENSION), "under 5")
