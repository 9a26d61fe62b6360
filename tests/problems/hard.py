"""Problems that are rough, rare, curved or large, with EIGs from independent calculations."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special, stats

import oed
from oed.arrays import Array
from tests.problems.reference import Case, scalar, scalar_eig


def lognormals(medians: list[float], sigma: float | list[float]) -> list[Any]:
    """Return independent lognormal priors."""
    sigmas = np.broadcast_to(sigma, len(medians))
    return [stats.lognorm(one, scale=median) for median, one in zip(medians, sigmas, strict=True)]


def expensive(case: Case) -> Case:
    """The same problem, declared to be one whose evaluations must be saved."""
    return dataclasses.replace(case, problem=dataclasses.replace(case.problem, expensive=True))


def yielding_bar(load: float, value: float) -> Case:
    """The strain of a bar whose modulus, yield stress and area are uncertain."""

    def strain(theta: Array, _: None) -> Array:
        modulus, limit, area = theta.T
        return np.asarray(load / area / modulus + np.maximum(load / area - limit, 0) / 2)

    prior = [stats.uniform(190, 30), stats.uniform(250, 100), stats.uniform(0.9, 0.2)]
    return Case(oed.Problem(strain, prior, oed.GaussianNoise(sd=0.02)), value, 2e-4)


def corner_jump(share: float) -> Case:
    """A reading that jumps clear of its range in one corner of two other parameters."""

    def model(theta: Array, _: None) -> Array:
        return np.asarray(theta[:, 0] + 3 * (theta[:, 1] + theta[:, 2] > 2 - math.sqrt(2 * share)))

    smooth = scalar(lambda t: t, stats.uniform(), 0.05)
    problem = oed.Problem(model, [stats.uniform()] * 3, smooth.problem.noise)
    return Case(problem, smooth.value + special.entr([share, 1 - share]).sum(), 2e-5)


def tail_kink(share: float) -> Case:
    """A second reading that stays at zero until a normal combination passes a threshold."""

    def excess(score: Array) -> Array:
        return np.asarray(10 * np.maximum(score + special.ndtri(share), 0))

    def model(theta: Array, _: None) -> Array:
        return np.column_stack([theta @ [0.6, -0.8], excess(theta @ [0.8, 0.6])])

    kinked = scalar(excess, stats.norm(), 0.2)
    problem = oed.Problem(model, [stats.norm()] * 2, kinked.problem.noise)
    return Case(problem, math.log(26) / 2 + kinked.value, 2e-5)


def oblique_jump(share: float) -> Case:
    """A jump among nine parameters, across a direction along which the reading is flat."""
    along, across = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 2)))[0].T

    def model(theta: Array, _: None) -> Array:
        return np.asarray(theta @ along + 40 * (theta @ across > -special.ndtri(share)))

    problem = oed.Problem(model, [stats.norm()] * 9, oed.GaussianNoise(sd=0.2))
    return Case(problem, math.log(26) / 2 + special.entr([share, 1 - share]).sum())


def spike() -> Case:
    """A jump on a small disc inside the prior, which no search of the extremes can find."""

    def model(theta: Array, _: None) -> Array:
        return np.asarray(theta[:, 0] + 3 * (np.hypot(*(theta - [0.4, 0.6]).T) < 0.03))

    return _on_square(model)


def peak() -> Case:
    """A smooth, narrow peak inside the prior, of which a check point may touch the foot."""

    def model(theta: Array, _: None) -> Array:
        smooth = np.exp(theta[:, 0] * (1 + theta[:, 1] / 3)) / 2
        return np.asarray(smooth + 3 * np.exp(-np.square(theta - [0.4, 0.6]).sum(axis=1) / 2e-4))

    return _on_square(model)


def _on_square(model: Callable[[Array, None], Array]) -> Case:
    grid = np.stack(np.meshgrid(*[(np.arange(1500) + 0.5) / 1500] * 2), axis=2).reshape(-1, 2)
    problem = oed.Problem(model, [stats.uniform()] * 2, oed.GaussianNoise(sd=0.02))
    return Case(problem, scalar_eig(model(grid, None), 0.02), 1e-4)


def sharp_laplace(scale: float = 3e-4) -> Case:
    """Two uniform parameters, each read under Laplace noise of a thousandth of its deviation."""
    noise = stats.laplace(scale=scale)
    edge = integrate.quad(lambda y: special.entr(stats.laplace.cdf(y)), -40, 40, points=[0])[0]
    likelihood = oed.Noise(lambda y, _: stats.laplace(y, scale))
    problem = oed.Problem(lambda theta, _: theta, [stats.uniform()] * 2, likelihood)
    return Case(problem, 2 * float(2 * scale * edge - noise.entropy()))


def banana() -> Case:
    """A posterior along a parabola, 1,000 times longer than wide, and one further reading."""

    def model(theta: Array, _: None) -> Array:
        return np.column_stack([theta[:, 0] + theta[:, 1] ** 2 / 2, theta[:, 2] / 10])

    y, z = np.linspace(-8, 42, 1001), np.linspace(-9, 9, 901)
    density = stats.norm.pdf(y[:, None] - z**2 / 2) @ stats.norm.pdf(z) * (z[1] - z[0])
    first = special.entr(density).sum() * (y[1] - y[0]) - stats.norm(scale=1e-3).entropy()
    problem = oed.Problem(model, [stats.norm()] * 3, oed.GaussianNoise(sd=1e-3))
    return Case(problem, float(first) + math.log1p(1e4) / 2, 1e-5)


def bolus() -> Case:
    """A drug whose data tell only two ratios of its three parameters: a thin, curved ridge."""

    def model(theta: Array, _: None) -> Array:
        share, volume, clearance = theta.T[:, :, None]
        return np.asarray(100 * share / volume * np.exp(-clearance / volume * [0.5, 2, 6, 12]))

    prior = [stats.beta(8, 2), *lognormals([20, 3], 0.3)]
    return Case(oed.Problem(model, prior, oed.GaussianNoise(sd=0.01)), 9.0499, 1e-3)


def curved_ridges(sd: float) -> Case:
    """Two products of four uniform parameters, each posterior a sheet of two hyperbolas."""
    # The product of two uniforms on (0, 1) is exp(-gamma(2)).
    one = scalar(lambda g: np.exp(-g), stats.gamma(2), sd)
    problem = oed.Problem(
        lambda t, _: t[:, :2] * t[:, 2:], [stats.uniform()] * 4, one.problem.noise
    )
    return Case(problem, 2 * one.value, 4e-5)


def epidemic() -> Case:
    """The infected of an SIR model, by 200 Runge-Kutta steps."""

    def model(theta: Array, _: None) -> Array:
        contact, recovery = theta.T

        def rates(state: Array) -> Array:  # Of log S and log I, which are never stiff.
            susceptible, infected = np.exp(state) * contact / 500
            return np.array([-infected, susceptible - recovery])

        state, step, readings = np.log([[499.0], [1.0]]), 0.2, []
        for count in range(1, 201):
            a = rates(state)
            b = rates(state + step / 2 * a)
            c = rates(state + step / 2 * b)
            state = state + step / 6 * (a + 2 * b + 2 * c + rates(state + step * c))
            state = np.minimum(state, math.log(500))
            if count in (25, 50, 100, 150, 200):
                readings.append(np.exp(state[1]))
        return np.transpose(readings)

    return Case(
        oed.Problem(model, lognormals([0.5, 0.1], 0.5), oed.GaussianNoise(sd=5)), 6.41, 0.05
    )


def reactor(adaptive: bool = False) -> Case:
    """A -> B -> C over eight intervals: exactly, or by `solve_ivp` at its default tolerances."""

    def constants(theta: Array, interval: int) -> Array:
        return np.asarray(
            theta[:2] * np.exp(-1000 * theta[2:] / 8.314 / (300 if interval else 500))
        )

    def exact(theta: Array, _: None) -> Array:
        a, b, readings = 5.0, 0.0, []
        for interval in range(8):
            first, second = constants(theta.T, interval) / 8
            made = a * first * np.exp(-first) * special.exprel(first - second)
            a, b = a * np.exp(-first), b * np.exp(-second) + made
            readings += [a, b, 5 - a - b]
        return np.transpose(readings)

    def rates(_: float, c: Array, first: float, second: float) -> list[float]:
        return [-first * c[0], first * c[0] - second * c[1], second * c[1]]

    def solved(theta: Array, _: None) -> Array:
        states = [np.array([5.0, 0, 0])]
        for interval in range(8):
            k = constants(theta, interval)
            states.append(integrate.solve_ivp(rates, (0, 1 / 8), states[-1], args=k).y[:, -1])
        return np.concatenate(states[1:])

    prior, noise = lognormals([84.79, 371.72, 7.78, 15.05], 0.1), oed.GaussianNoise(sd=0.01)
    problem = oed.Problem(solved if adaptive else exact, prior, noise, vectorized=not adaptive)
    return Case(problem, 12.749, 6e-3)


def mossbauer() -> Case:
    """An absorption peak read at three velocities, after Feng and Marzouk (2019)."""

    def model(theta: Array, _: None) -> Array:
        centre, width, height, offset = theta.T[:, :, None]
        return np.asarray(offset - height / (1 + (([-1.3, 0, 1.3] - centre) / width) ** 2))

    prior = [stats.norm(), *lognormals([1, 1, math.e], [0.3, 0.3, 0.2])]
    return Case(oed.Problem(model, prior, oed.GaussianNoise(sd=0.1)), 4.52, 4e-3)


def field(points: int, sensors: int, smooth: bool = False) -> Case:
    """A Gaussian field on a line, read at some of its points."""
    distances = abs(np.subtract.outer(*[np.linspace(0, 1, points)] * 2)) / 0.3
    covariance = np.exp(-(distances**2) / 2 if smooth else -distances)
    read = np.linspace(0, points - 1, sensors).astype(int)
    prior = stats.multivariate_normal(np.zeros(points), covariance, allow_singular=smooth)
    value = np.linalg.slogdet(np.eye(sensors) + covariance[np.ix_(read, read)] / 0.05**2)[1] / 2
    return Case(oed.Problem(lambda t, _: t[:, read], prior, oed.GaussianNoise(sd=0.05)), value)


def few_combinations(count: int, uniform: bool = False) -> Case:
    """Many parameters, of which three independent sums are read through a nonlinear gauge."""
    if uniform:
        size = count // 3
        # The mean of uniforms, from its characteristic function on a period that holds it all.
        grid = np.linspace(-1, 1, 2**16, endpoint=False)
        density = np.fft.fftshift(np.fft.irfft(np.sinc(np.arange(2**15 + 1) / size) ** size))
        edges = np.append(grid, 1) - 2.0**-16
        mean = stats.rv_histogram((np.maximum(density, 0), edges * math.sqrt(3 * size)))
        sums, marginal = (
            np.repeat(np.eye(3), size, axis=0) * math.sqrt(3 / size),
            stats.uniform(-1, 2),
        )
    else:
        sums = np.linalg.qr(np.cos(np.outer(np.arange(count), [0.1, 0.5, 1.3])))[0]
        mean = marginal = stats.norm()
    one = scalar(lambda s: np.exp(s / 3), mean, 0.01)
    noise = one.problem.noise
    problem = oed.Problem(lambda t, _: np.exp(t @ sums / 3), [marginal] * len(sums), noise)
    return Case(problem, 3 * one.value, 1e-4)


THRESHOLDS: dict[str, Callable[[], Case]] = {
    "yielding bar, 1.1%": lambda: yielding_bar(235, 1.51002),
    "yielding bar, 0.18%": lambda: yielding_bar(229, 1.41971),
    **{
        f"{name}, {100 * share:g}%": functools.partial(make, share)
        for name, make in (("corner jump", corner_jump), ("tail kink", tail_kink))
        for share in (0.1, 0.01, 1e-3, 1e-4)
    },
    "oblique jump, 0.05%": lambda: oblique_jump(5e-4),
    "interior spike, 0.28%": spike,
    "interior peak, 0.31%": peak,
}

EXPENSIVE: dict[str, Callable[[], Case]] = {
    **{
        f"{name}, expensive": functools.partial(lambda make: expensive(make()), make)
        for name, make in (THRESHOLDS | {"epidemic": epidemic, "bolus": bolus}).items()
    },
    "interior spike, 0.28%, expensive, max_unseen = 2e-3": lambda: dataclasses.replace(
        expensive(spike()), options={"max_unseen": 2e-3}
    ),
    "reactor, adaptive solver": lambda: reactor(adaptive=True),
}

HARD: dict[str, Callable[[], Case]] = {
    "bolus": bolus,
    "curved ridges": lambda: curved_ridges(1e-3),
    "banana": banana,
    "sharp Laplace noise": sharp_laplace,
    "epidemic": epidemic,
    "reactor": reactor,
    "Mossbauer": mossbauer,
    "field of 100": lambda: field(100, 10),
    "field of 1,000": lambda: field(1000, 25),
    "field of 100, read everywhere": lambda: field(100, 100),
    "smooth field of 100": lambda: field(100, 10, smooth=True),
    "3 sums of 300 normals": lambda: few_combinations(300),
    "3 sums of 60 uniforms": lambda: few_combinations(60, uniform=True),
}
