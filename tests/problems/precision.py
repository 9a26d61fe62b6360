"""Problems whose expected posterior deviations, or EIG about a derived quantity, are known."""

from functools import cache

import numpy as np
from scipy import stats

import oed

MATRIX = np.array([[3, 1.5, 0.6], [0.9, 3, 2.1], [0.6, 0.3, 3], [3, 3, 3]])
NOISE, SIGMA = oed.GaussianNoise(sd=0.5), 0.3
AFTER = np.linalg.inv(np.eye(3) + MATRIX.T @ MATRIX / 0.25)


def linear(model=lambda theta, _: theta @ MATRIX.T):
    """Return three standard normal parameters with their sum, and the deviations of all four."""
    problem = oed.Problem(model, [stats.norm()] * 3, NOISE, derived={"sum": lambda t: t.sum(1)})
    return problem, np.sqrt([*np.diag(AFTER), AFTER.sum()])


def discretized():
    """Its levels err in opposite ways for two parameters, so that the EIG hardly shows it."""

    def model(theta, _, h):
        return theta @ (MATRIX * np.exp(np.array([3, -3, 0]) * h**2)).T

    return linear(oed.Discretized(model, order=2))


def updated():
    """A second experiment, under the posterior of a first."""
    first = oed.infer(linear()[0], None, [1.0, -2.0, 0.5, 0.0]).problem
    after = np.linalg.inv(np.eye(3) + 2 * MATRIX.T @ MATRIX / 0.25)
    return first, np.sqrt([*np.diag(after), after.sum()])


def on_a_line(function, sd):
    """Return one uniform parameter seen through `function`, and its deviation by quadrature."""
    theta = (np.arange(3000) + 0.5) / 3000
    signal = function(theta)
    data = np.linspace(signal.min() - 6 * sd, signal.max() + 6 * sd, 2001)
    joint = stats.norm.pdf(data[:, None], signal, sd)
    means = joint @ theta / (joint.sum(axis=1) + 1e-300)
    variance = np.sum(joint * (theta - means[:, None]) ** 2) / joint.sum()
    problem = oed.Problem(lambda t, _: function(t), [stats.uniform()], oed.GaussianNoise(sd=sd))
    return problem, np.sqrt([variance])


DEVIATIONS = {
    "linear": linear,
    "discretized": discretized,
    "under a posterior": updated,
    "cubic": lambda: on_a_line(lambda t: t**3, 0.01),
    "two modes": lambda: on_a_line(lambda t: (t - 0.3) ** 2, 0.005),
    "many modes": lambda: on_a_line(lambda t: np.sin(14 * t) + t, 0.05),
    "threshold": lambda: on_a_line(lambda t: 1.0 * (t > 0.4), 0.1),
}

#: Linear in the logarithms of its parameters.
LOGNORMAL = oed.Problem(
    lambda theta, _: np.log(theta) / SIGMA @ MATRIX.T,
    [stats.lognorm(SIGMA)] * 3,
    NOISE,
    derived={
        "ratio": lambda t: t[:, 0] / t[:, 1],
        "other": lambda t: t[:, 0] / t[:, 2],
        "sum": lambda t: t[:, 0] + t[:, 1],
        "folded": lambda t: np.log(t[:, 0]) ** 2,
    },
)


def about(*rows):
    """Return the EIG about these combinations of the normal scores."""
    rows = np.array(rows, float)
    return np.log(np.linalg.det(rows @ rows.T) / np.linalg.det(rows @ AFTER @ rows.T)) / 2


@cache
def about_the_sum():
    """Return the EIG about the sum, whose log is normal given the difference of the two scores."""
    turn, steps = np.array([[0.5, 0.5], [0.5, -0.5]]), np.linspace(-6, 6, 201)
    weights = stats.norm.pdf(steps) / stats.norm.pdf(steps).sum()

    def entropy(mean, covariance):
        mean, ((own, cross), (_, other)) = turn @ mean, turn @ covariance @ turn.T
        centres = cross / other**0.5 * steps
        centres += np.log(np.cosh(SIGMA * (mean[1] + other**0.5 * steps))) / SIGMA
        sd = np.sqrt(own - cross**2 / other)
        grid = np.linspace(centres.min() - 7 * sd, centres.max() + 7 * sd, 600)
        density = weights @ stats.norm.pdf(grid, centres[:, None], sd)
        return -np.sum(density * np.log(density + 1e-300)) * (grid[1] - grid[0])

    nodes, shares = np.polynomial.hermite_e.hermegauss(15)
    spread = np.sqrt(turn[1] @ (np.eye(3) - AFTER)[:2, :2] @ turn[1])
    after = [entropy(np.array([1, -1]) * spread * node, AFTER[:2, :2]) for node in nodes]
    return entropy(np.zeros(2), np.eye(2)) - shares @ after / shares.sum()


def uniform_ratio():
    """The data see only the ratio of two uniform parameters, whose density is a closed form."""
    ratio = np.linspace(2 / 3, 1.5, 4001)
    density = np.minimum(1.2, 1.2 / ratio) ** 2 - np.maximum(0.8, 0.8 / ratio) ** 2
    data = np.linspace(0.5, 1.7, 1201)
    evidence = stats.norm.pdf(data[:, None], ratio, 0.02) @ density / density.sum()
    value = -np.sum(evidence * np.log(evidence + 1e-300)) * 1e-3 - stats.norm(0, 0.02).entropy()
    problem = oed.Problem(
        lambda t, _: t[:, :1] / t[:, 1:],
        [stats.uniform(0.8, 0.4)] * 2,
        oed.GaussianNoise(sd=0.02),
        derived={"ratio": lambda t: t[:, 0] / t[:, 1]},
    )
    return problem, ["ratio"], value


def updated_ratio():
    """The ratio again, in a second experiment."""
    first = oed.infer(LOGNORMAL, None, [1.0, -2.0, 0.5, 0.0]).problem
    after, row = np.linalg.inv(np.eye(3) + 2 * MATRIX.T @ MATRIX / 0.25), np.array([1, -1, 0])
    return first, ["ratio"], np.log((row @ AFTER @ row) / (row @ after @ row)) / 2


INFORMATIONS = {
    "a ratio": lambda: (LOGNORMAL, ["ratio"], about([1, -1, 0])),
    "beside a parameter": lambda: (LOGNORMAL, ["ratio", 2], about([1, -1, 0], [0, 0, 1])),
    "beside its own parameter": lambda: (LOGNORMAL, [0, "ratio"], about([1, 0, 0], [0, 1, 0])),
    "two ratios": lambda: (LOGNORMAL, ["ratio", "other"], about([1, -1, 0], [1, 0, -1])),
    "two that fix two parameters": lambda: (
        LOGNORMAL,
        ["ratio", "sum"],
        about([1, 0, 0], [0, 1, 0]),
    ),
    "a sum of lognormals": lambda: (LOGNORMAL, ["sum"], about_the_sum()),
    "a ratio of uniforms": uniform_ratio,
    "under a posterior": updated_ratio,
}
