"""A model of your own: a body that cools towards the temperature of the room."""

import numpy as np


def forward(theta: np.ndarray, design: dict) -> np.ndarray:
    """Map parameters, shape (n, 2), to the readings without noise, shape (n, readings)."""
    excess, time_constant = theta[:, :1], theta[:, 1:]
    times = design["interval"] * np.arange(1, design["readings"] + 1)
    return excess * np.exp(-times / time_constant)
