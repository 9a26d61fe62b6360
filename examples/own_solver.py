"""A cooling fin by finite differences: T_t = diffusivity T_xx - loss T, with T = 1 at its root."""

import numpy as np


def fin(theta: np.ndarray, design: dict, h: float) -> np.ndarray:
    """Return the temperature at the middle and the tip, for each row of theta, on cells of size h.

    Explicit Euler takes h^-2 steps on h^-1 cells: the error falls as h^2, the cost grows as h^-3.
    """
    diffusivity, loss = theta.T
    cells, steps = round(1 / h), round(4 / h**2)
    temperature = np.zeros((cells + 2, len(theta)))
    temperature[0], step = 1, design["time"] / steps
    for _ in range(steps):
        temperature[-1] = temperature[-3]  # The tip is insulated.
        curvature = np.diff(temperature, 2, axis=0) / h**2
        temperature[1:-1] += step * (diffusivity * curvature - loss * temperature[1:-1])
    return temperature[[cells // 2, cells]].T
