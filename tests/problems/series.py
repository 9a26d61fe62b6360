"""Heat conduction experiments as exact series: many outputs, and nuisance parameters.

They are declared expensive, as the finite element models that they stand for are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

import oed
from oed.arrays import Array
from tests.problems.hard import lognormals
from tests.problems.reference import Case


def _case(model: Any, prior: list[Any], sd: float, known: tuple[float, float], count: int) -> Case:
    problem = oed.Problem(model, prior, oed.GaussianNoise(sd=sd), expensive=True)
    return Case(problem, *known, options={"interest": list(range(count))})


def _heated(depth: Any, times: Array, length: float, conductivity: Array, capacity: Array) -> Array:
    """Return the rise in a wall under a unit flux, as a sum of images."""
    reach = 2 * np.sqrt(conductivity / capacity * np.maximum(times, 1e-30))
    total = 0.0
    for image in range(-4, 6):
        z = abs(depth - 2 * image * length) / reach
        total = total + np.exp(-(z**2)) / math.sqrt(math.pi) - z * special.erfc(z)
    return np.asarray(total * reach / conductivity)


def slab() -> Case:
    """Conductivity and heat capacity of a slab, with a heater of uncertain efficiency."""
    times, depths = np.tile(np.arange(10.0, 601, 10), 2), np.repeat([0, 0.01], 60)

    def model(theta: Array, _: None) -> Array:
        conductivity, capacity, efficiency = theta.T[:, :, None]
        on, off = (
            _heated(depths, times - t, 0.01, conductivity, 1190 * capacity) for t in (0, 300)
        )
        return np.asarray(1000 * efficiency * (on - off))

    return _case(model, lognormals([0.19, 1450, 1], [0.15, 0.1, 0.03]), 0.1, (5.8362, 1.1e-3), 2)


def composite() -> Case:
    """Two conductivities and a heat capacity, from three thermocouples of uncertain position."""
    times, places = np.arange(2.0, 61, 2), np.array([[0.004, 0.03], [0.03, 0.008], [0.008, 0.004]])

    def model(theta: Array, _: None) -> Array:
        depths = (places + theta[:, 3:].reshape(-1, 3, 2))[..., None]
        conductivities, capacity = theta[:, None, :2, None], 1700 * theta[:, 2, None, None, None]
        rises = _heated(depths, times, 0.05, conductivities, capacity).sum(axis=2)
        return np.asarray(2500 * rises.reshape(len(theta), -1))

    prior = [*lognormals([0.6, 4.7, 1000], 0.1), *[stats.norm(0, 2e-4)] * 6]
    return _case(model, prior, 0.1, (3.8339, 0.0178), 3)


def flash() -> Case:
    """The conductivity of a disc from a laser pulse of uncertain energy, with uncertain losses."""
    times, orders = np.arange(1, 101) / 100 - 5e-4, np.arange(24)
    thickness, radius = 0.002, 0.006

    def model(theta: Array, _: None) -> Array:
        conductivity, loss, energy = theta.T[:, :, None]
        axial, radial = loss * thickness / conductivity, loss * radius / conductivity
        z = np.where(orders, orders * np.pi, np.sqrt(2 * axial))
        r = np.where(orders, np.append(0, special.jn_zeros(1, 23)), np.sqrt(2 * radial))
        for _step in range(8):  # Newton's method for the eigenvalues.
            z -= (z - orders * np.pi - 2 * np.arctan(axial / z)) / (
                1 + 2 * axial / (z**2 + axial**2)
            )
            j0, j1 = special.j0(r), special.j1(r)
            r -= (r * j1 - radial * j0) / (r * j0 + radial * j1)
        through = (-1) ** orders * 2 * z**2 / (z**2 + axial**2 + 2 * axial)
        across = 6 * special.j1(r / 2) * special.j1(r / 3) / r**2 / (j0**2 + j1**2)
        elapsed = (conductivity / 3.95e6 * times)[:, None]
        rise = energy / 3.95e6 / thickness
        for weights, wavenumbers in ((through, z / thickness), (across, r / radius)):
            decays = np.exp(-(wavenumbers[..., None] ** 2) * elapsed)
            rise = rise * np.einsum("nk,nkt->nt", weights, decays)
        return np.asarray(rise)

    return _case(model, lognormals([16, 100, 4e4], [0.15, 0.5, 0.2]), 0.05, (3.2703, 0.0162), 1)


EXPERIMENTS: dict[str, Callable[[], Case]] = {"slab": slab, "flash": flash, "composite": composite}
