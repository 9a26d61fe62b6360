"""Groups of outputs that are independent of each other, each with a noise of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oed.arrays import Array
from oed.problem.noise.covariance import Blocks
from oed.problem.noise.gaussian import ConstantGaussian
from oed.problem.noise.interface import (
    AnyNoise,
    Density,
    Encoding,
    NoiseModel,
    Typical,
    noise_model,
)
from oed.problem.noise.product import Product


@dataclass(frozen=True, eq=False)
class Grouped(NoiseModel):
    """Each of `groups` is the indices of some outputs, and their noise. Each output is in one."""

    groups: Sequence[tuple[Array, NoiseModel]]

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_gaussian", all(one.is_gaussian for _, one in self.groups))

    def encoding(self, repeats: int, cut: float, typical: Typical) -> Encoding:
        """Return the groups' signals side by side."""
        outputs, theta = typical()
        parts = [
            (own, noise.encoding(repeats, cut, _some(outputs[:, own], theta)))
            for own, noise in self.groups
        ]
        return _SideBySide(parts, outputs, theta)

    def density(self, data: Array, typical: Typical) -> Density:
        """Return the product of the groups' densities."""
        outputs, theta = typical()
        parts = [
            (own, noise.density(data[:, own], _some(outputs[:, own], theta)))
            for own, noise in self.groups
            if not np.isnan(data[:, own]).all()
        ]
        return _ProductDensity(parts, ~np.isnan(data))

    def simulate(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        return self._merge(
            [noise.simulate(outputs[own], theta, random) for own, noise in self.groups]
        )

    def deviations(self, outputs: Array, theta: Array) -> Array:
        return self._merge([noise.deviations(outputs[own], theta) for own, noise in self.groups])

    def _merge(self, parts: list[Array]) -> Array:
        return np.concatenate(parts).take(np.concatenate([own for own, _ in self.groups]).argsort())


def join(groups: Sequence[tuple[Array, AnyNoise]]) -> AnyNoise:
    """Return the noise of independent groups, as a constant Gaussian one if each is."""
    if len(groups) == 1:
        return groups[0][1]
    models = [(own, noise_model(noise)) for own, noise in groups]
    blocks = [(own, noise.covariance) for own, noise in models if noise.covariance]
    return ConstantGaussian(Blocks(blocks)) if len(blocks) == len(groups) else Grouped(models)


def _some(outputs: Array, theta: Array) -> Typical:
    return lambda: (outputs, theta)


class _SideBySide:
    def __init__(self, parts: list[tuple[Array, Encoding]], outputs: Array, theta: Array) -> None:
        self._parts = parts
        self.likelihood = Product(
            [(encode.likelihood, encode(outputs[:, own], theta).shape[1]) for own, encode in parts]
        )

    def __call__(self, outputs: Array, theta: Array) -> Array:
        return np.hstack([encode(outputs[:, own], theta) for own, encode in self._parts])

    def diagnose(self, outputs: Array, theta: Array, place: str) -> str:
        for own, encode in self._parts:
            if not np.isfinite(encode(outputs[None, own], theta[None])).all():
                break
        return f"{encode.diagnose(outputs[own], theta, place)} (counting from output {own[0]})"


class _ProductDensity(Density):
    def __init__(self, parts: list[tuple[Array, Density]], is_read: Array) -> None:
        self._parts, places = parts, np.arange(is_read.size).reshape(is_read.shape)
        self._order = np.concatenate(
            [places[:, own][is_read[:, own]] for own, _ in parts]
        ).argsort()

    def log_density(self, outputs: Array, theta: Array) -> Array:
        return sum(part.log_density(outputs[:, own], theta) for own, part in self._parts)

    def with_residuals(self, outputs: Array, theta: Array) -> tuple[Array, Array]:
        found = [part.with_residuals(outputs[:, own], theta) for own, part in self._parts]
        logs, residuals = zip(*found, strict=True)
        return np.sum(logs, axis=0), np.hstack(residuals)[:, self._order]

    def scores(self, outputs: Array, theta: Array, random: np.random.Generator) -> Array:
        found = [part.scores(outputs[:, own], theta, random) for own, part in self._parts]
        return np.hstack(found)[:, self._order]
