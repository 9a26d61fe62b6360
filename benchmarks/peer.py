"""Time at equal RMSE against pyapprox 2.0, in processor seconds on one core.

    ./run python -m benchmarks.peer [--seeds 8] [--out results/peer.png] [NAME ...]

It needs the extra ``benchmark``. pyapprox gets its compiled kernel, Sobol' points in both loops,
outer points in blocks that fit the cache, and at each cost the best of several balances N:M,
chosen with hindsight. Both sides get the plate as the same ready polynomial. "oed, tol" is
`oed.eig` with default settings, error bound included; "oed, fixed" has two replicates of given
sizes, chosen as for pyapprox. The settings that decide the result are then timed in turns, since
a shared machine's speed drifts.
"""

# mypy: disable-error-code="import-not-found, import-untyped"
from __future__ import annotations

import argparse
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from matplotlib.figure import Figure
from scipy import special, stats
from threadpoolctl import threadpool_limits

import oed
import studies
from oed.arrays import Array
from tests.problems.reference import REFERENCE, Case

try:
    from pyapprox.expdesign.objective.factory import create_kl_oed_objective_from_data
    from pyapprox.expdesign.quadrature import SobolSampler
    from pyapprox.surrogates.affine.univariate import globalpoly
    from pyapprox.util.backends.numpy import NumpyBkd
except ImportError as error:
    raise SystemExit(f'{error}. Install it: ./run python -m pip install ".[benchmark]"') from None

ROOT = Path(__file__).parents[1]
BACKEND = NumpyBkd()
BLOCK_TERMS, LEAST_BLOCK = 2**18, 32
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)

#: Beyond this factor in RMSE, a ladder is not extrapolated.
REACH = 3.0

#: In its turn, a setting is repeated for at least this many seconds.
TURN = 0.2

#: From a seed to an estimate and its processor time.
Trial = Callable[[int], tuple[float, float]]


class Rung(NamedTuple):
    """One setting of one method, averaged over seeds. `run` takes a seed, and runs it anew."""

    rmse: float
    seconds: float
    setting: str
    run: Trial


class Contest(NamedTuple):
    """A problem and the RMSE to reach. The ranges hold log2 of N x M and of N / M."""

    build: Callable[[], Case]
    target: float
    peer: tuple[range, range]
    fixed: tuple[range, range]


def polynomial_plate(degree: int = 4) -> Case:
    """The plate at h = 1/32 as a polynomial on [-1, 1]^3, in units of the noise."""
    study = studies.load(ROOT / "examples" / "plate.toml")
    problem, design = study.problem, study.design()
    exponents = np.array([e for e in np.ndindex(3 * (degree + 1,)) if sum(e) <= degree]).T

    def monomials(x: Array) -> Array:
        powers = np.ones((degree + 1, 3, len(x)))
        for k in range(degree):
            powers[k + 1] = powers[k] * x.T
        return (powers[exponents[0], 0] * powers[exponents[1], 1] * powers[exponents[2], 2]).T

    u = stats.qmc.Sobol(3, seed=0).random(256)
    assert callable(problem.noise)
    outputs = problem.model(quantiles(problem, u.T), design, 1 / 32) / problem.noise(design).sd
    coefficients = np.linalg.lstsq(monomials(2 * u - 1), outputs, rcond=None)[0]
    prior, noise = [stats.uniform(-1, 2)] * 3, oed.GaussianNoise(sd=1.0)
    ready = oed.Problem(lambda x, _: monomials(x) @ coefficients, prior, noise)
    truth = oed.eig(ready, tol=3e-5, seed=2**20)
    return Case(ready, truth.value, truth.error)


def quantiles(problem: oed.Problem, u: Array) -> Array:
    """Map unit points, one per column, to parameters, one per row."""
    return np.column_stack([prior.ppf(row) for prior, row in zip(problem.prior, u, strict=False)])


def signals(case: Case, u: Array) -> Array:
    """Return the model's outputs at unit points, laid out as pyapprox wants them."""
    outputs = case.problem.model(quantiles(case.problem, u), case.design)
    return np.ascontiguousarray(outputs.T)


def peer_sum(
    case: Case, outer: Array, noise: Array, inner: Array, weights: Array, prior: Array | None = None
) -> float:
    """Return pyapprox's weighted sum of information gains, fed in blocks of outer points."""
    assert isinstance(case.problem.noise, oed.GaussianNoise)
    ones = np.ones((len(outer), 1))
    variances = np.square(case.problem.noise.sd) * ones[:, 0]
    size, total = max(BLOCK_TERMS // inner.shape[1], LEAST_BLOCK), 0.0
    for start in range(0, len(weights), size):
        block = slice(start, start + size)
        objective = create_kl_oed_objective_from_data(
            variances, outer[:, block], inner, noise[:, block], BACKEND, weights[block], prior
        )
        with np.errstate(divide="ignore"):  # An evidence that underflows gives an infinite EIG.
            total += objective.expected_information_gain(ones)
    return total


def peer_sobol(case: Case, seed: int, n_inner: int) -> Iterator[tuple[int, float, float]]:
    """Yield N, pyapprox's estimate and its cost so far, as N doubles."""

    def sampler(dimension: int, stream: int) -> Callable[[int], Array]:
        points = SobolSampler(dimension, BACKEND, seed=2 * seed + stream)
        return lambda count: points.sample(count)[0] + 2.0**-31  # Keeps them off zero.

    start, parameters = time.process_time(), len(case.problem.prior)
    inner = signals(case, sampler(parameters, 0)(n_inner))
    draw = sampler(parameters + len(inner), 1)
    n_outer, total, seconds = 0, 0.0, 0.0
    while True:
        u = draw(min(n_outer or LEAST_BLOCK, 2**13))
        noise, count = special.ndtri(u[parameters:]), u.shape[1]
        total += peer_sum(case, signals(case, u), noise, inner, np.ones(count))
        n_outer += count
        if n_outer.bit_count() == 1:
            seconds += time.process_time() - start
            yield n_outer, total / n_outer, seconds
            start = time.process_time()


@functools.cache
def gauss_rule(family: str, count: int) -> tuple[Array, Array]:
    """Return one of pyapprox's Gauss rules. They are kept, so making them is not timed."""
    nodes, weights = globalpoly.GaussQuadratureRule(getattr(globalpoly, family)(BACKEND))(count)
    return nodes.reshape(1, -1), weights.ravel() / weights.sum()


def peer_gauss(case: Case, n_theta: int, n_noise: int, n_inner: int) -> float:
    """Return pyapprox's estimate by Gauss rules, for one parameter and one output."""
    x, weights = gauss_rule("LegendrePolynomial1D", n_theta)
    z, noise_weights = gauss_rule("HermitePolynomial1D", n_noise)
    inner, prior = gauss_rule("LegendrePolynomial1D", n_inner)
    outer = np.repeat(signals(case, (x + 1) / 2), n_noise, axis=1)
    both = np.outer(weights, noise_weights).ravel()
    return peer_sum(case, outer, np.tile(z, n_theta), signals(case, (inner + 1) / 2), both, prior)


def timed(function: Callable[..., float], *arguments: Any, **options: Any) -> tuple[float, float]:
    """Return a function's value and its processor time."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def ours(case: Case, **options: Any) -> float:
    """Return our estimate."""
    return oed.eig(case.problem, case.design, **options).value


def score(case: Case, runs: Iterable[tuple[float, float]], setting: str, run: Trial) -> Rung:
    """Summarize pairs of a value and its cost."""
    values, seconds = np.array(list(runs)).T
    rmse = math.sqrt(np.mean((values - case.value) ** 2))
    return Rung(rmse, float(seconds.mean()), setting, run)


def balanced(rung: Callable[[int, int], Rung], works: range, ratios: range) -> Iterator[Rung]:
    """Yield, for each product N x M, the most accurate of the balances."""
    for work in works:
        counts = [2 ** ((work + r) // 2) for r in ratios if (work + r) % 2 == 0]
        yield min((rung(n, 2**work // n) for n in counts if n >= LEAST_BLOCK), key=lambda r: r[:2])


def ladders(contest: Contest, case: Case, seeds: int) -> dict[str, Iterable[Rung]]:
    """Return each method's rungs, cheapest first. They are computed as they are read."""
    resumed = functools.cache(functools.partial(peer_sobol, case))

    def sobol(n: int, m: int) -> Rung:
        def reach(steps: Iterator[tuple[int, float, float]]) -> tuple[float, float]:
            return next(step[1:] for step in steps if step[0] >= n)

        runs = (reach(resumed(seed, m)) for seed in range(seeds))
        return score(case, runs, f"N = {n}, M = {m}", lambda seed: reach(peer_sobol(case, seed, m)))

    def eig(setting: str, **options: Any) -> Rung:
        def run(seed: int) -> tuple[float, float]:
            return timed(ours, case, seed=seed, **options)

        # Our runs are short, so more seeds are affordable.
        return score(case, map(run, range(3 * seeds)), setting, run)

    def fixed(n: int, m: int) -> Rung:
        return eig(f"N = {n}, M = {m}", n_outer=n, n_inner=m, replicates=2)

    def gauss(n_inner: int) -> Rung:
        sizes = n_inner // 4, n_inner.bit_length(), n_inner

        def run(_: int) -> tuple[float, float]:
            return timed(peer_gauss, case, *sizes)

        run(0)
        return score(case, map(run, range(seeds)), "N = {} x {}, M = {}".format(*sizes), run)

    for warm_up in (case, REFERENCE["drug"]()):  # Loads the compiled code of every scheme.
        ours(warm_up, tol=1e-2)
    ours(REFERENCE["linear"](), tol=1e-3)
    next(peer_sobol(case, 0, 2))
    methods: dict[str, Iterable[Rung]] = {
        "oed, tol": (eig(f"tol = {tol:g}", tol=tol) for tol in TOLERANCES),
        "oed, fixed": balanced(fixed, *contest.fixed),
        "pyapprox, Sobol'": balanced(sobol, *contest.peer),
    }
    if len(case.problem.prior) == 1:
        methods["pyapprox, Gauss"] = map(gauss, (32, 48, 64, 96, 128, 192, 256, 384, 512))
    return methods


def climb(ladder: Iterable[Rung], target: float) -> list[Rung]:
    """Return the finite rungs up to the first that reaches `target`."""
    rungs = []
    for rung in ladder:
        if math.isfinite(rung.rmse):
            rungs.append(rung)
        if rung.rmse <= target:
            break
    return rungs


def time_in_turns(lines: dict[str, list[Rung]], rounds: int) -> None:
    """Time the last two rungs of each line anew, in turns, each run on a seed of its own."""
    seeds = itertools.count(2**10)
    places = [(rungs, k) for rungs in lines.values() for k in range(len(rungs))[-2:]]
    means = np.empty((rounds, len(places)))
    for turn in np.ndindex(means.shape):
        rungs, k = places[turn[1]]
        times: list[float] = []
        while sum(times) < TURN:
            times.append(rungs[k].run(next(seeds))[1])
        means[turn] = np.mean(times)
    for (rungs, k), seconds in zip(places, means.mean(axis=0).tolist(), strict=True):
        rungs[k] = rungs[k]._replace(seconds=seconds)


def time_to(rungs: list[Rung], target: float) -> tuple[float, str]:
    """Return the time at which the RMSE is `target`, and how it was found."""
    last = rungs[-1]
    if last.rmse > REACH * target:
        return last.seconds, "not reached"
    if len(rungs) == 1:
        return last.seconds, "first rung"
    reached = last.rmse <= target
    if reached and last.seconds < rungs[-2].seconds:
        return last.seconds, "last rung"
    errors, seconds = np.log([rung[:2] for rung in rungs[-2 if reached else -5 :]]).T
    line = np.polyfit(errors, seconds, 1)
    found = math.exp(np.polyval(line, math.log(target)))
    return (found, "interpolated") if reached else (max(found, last.seconds), "extrapolated")


def report(lines: dict[str, list[Rung]], target: float) -> None:
    """Print each method's time at `target`, and the peer's time over ours."""
    times = {name: time_to(rungs, target) for name, rungs in lines.items()}
    for name, (seconds, how) in times.items():
        last = lines[name][-1]
        print(
            f"  {name:17}{seconds:9.4f} s  {how:13} last rung: RMSE {last.rmse:.1e} "
            f"in {last.seconds:.4f} s, {last.setting}"
        )
    for peer, own in itertools.product(list(times)[2:], list(times)[:2]):
        if times[own][1] != "not reached":
            bound = "more than " if times[peer][1] == "not reached" else ""
            print(f"  {peer} / {own}: {bound}{times[peer][0] / times[own][0]:.3g} times the time")
        if times[own][1] == "first rung":  # Even the cheapest setting is more accurate than asked.
            error, seconds = lines[own][0][:2]
            theirs, how = time_to(lines[peer], error)
            print(f"    at its own RMSE of {error:.1e}: {theirs / seconds:.3g} times, {how}")


CONTESTS = {
    "plate": Contest(
        polynomial_plate, 1e-4, (range(20, 29), range(6, 11)), (range(16, 27), range(4))
    ),
    "drug": Contest(
        REFERENCE["drug"], 1e-2, (range(20, 25), range(-14, -8)), (range(9, 16), range(1, 5))
    ),
    "Huan-Marzouk": Contest(
        REFERENCE["Huan-Marzouk, d = 1"],
        1e-4,
        (range(16, 27), range(6)),
        (range(18, 27), range(-2, 4)),
    ),
}


def main() -> None:
    """Print a table per problem, and draw error against time."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(CONTESTS)}")
    parser.add_argument("--seeds", type=int, default=8, help="for pyapprox; oed gets three times")
    parser.add_argument("--out", type=Path, default=ROOT / "results" / "peer.png")
    arguments = parser.parse_args()
    names = arguments.names or list(CONTESTS)
    if set(names) - set(CONTESTS) or arguments.seeds < 2:
        parser.error(f"choose names from {', '.join(CONTESTS)}, and two or more seeds")
    threadpool_limits(1)
    numba.set_num_threads(1)

    figure = Figure(figsize=(4.2 * len(names), 3.8), layout="constrained")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        contest = CONTESTS[name]
        case, target = contest.build(), contest.target
        print(f"{name} at RMSE {target:.0e} (EIG {case.value:.6f} +/- {case.uncertainty:.1e})")
        methods = ladders(contest, case, arguments.seeds)
        lines = {method: climb(ladder, target) for method, ladder in methods.items()}
        time_in_turns(lines, arguments.seeds)
        report(lines, target)
        for (method, rungs), marker in zip(lines.items(), "os^v", strict=False):
            errors, seconds, *_ = zip(*rungs, strict=True)
            axes.loglog(seconds, errors, marker=marker, markersize=4, label=method)
        axes.axhline(target, color="0.5", linestyle=":")
        axes.set(title=name, xlabel="processor time (s)", ylabel="RMSE (nats)")
        axes.legend(frameon=False, fontsize="small")
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out, dpi=150)
    print(f"figure: {arguments.out}")


if __name__ == "__main__":
    main()
