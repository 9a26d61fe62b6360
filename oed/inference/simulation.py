"""Data as a real experiment would give them, for rehearsals and for calibration."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from oed.arrays import Array
from oed.problem.marginals import quantile_functions
from oed.problem.noise import GaussianNoise, Noise


def add_noise(
    noise: GaussianNoise | Noise, outputs: Array, theta: Array, random: np.random.Generator
) -> Array:
    """Return one record of readings, given the `outputs`, shape (d_y,), of the model at `theta`."""
    if isinstance(noise, Noise):
        distribution = noise.function(outputs[None].copy(), theta[None].copy())
        shares = random.uniform(2**-53, 1, (1, len(outputs)))
        return np.asarray(quantile_functions(distribution)[0](shares), float)[0]
    errors = random.normal(size=len(outputs))
    if noise.cov is not None:
        return np.asarray(outputs + np.linalg.cholesky(noise.cov) @ errors)
    if noise.correlation is not None:
        rho = np.append(0.0, np.broadcast_to(noise.correlation, len(outputs))[1:])
        bands = np.array([np.ones_like(rho), -np.roll(rho, -1)])
        errors = linalg.solve_banded((1, 0), bands, np.sqrt((1 - rho) * (1 + rho)) * errors)
    sd = np.asarray(noise.sd(outputs[None].copy()) if callable(noise.sd) else noise.sd)
    return np.asarray(outputs + np.broadcast_to(sd, (1, len(outputs)))[0] * errors)
