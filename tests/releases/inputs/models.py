"""The models of the recorded results. Never edit this: the stored solves hold its digest."""

import numpy as np


def line(theta, design):
    return design["gain"] * theta


def decay(theta, design, h):
    return (1 - theta * h) ** round(1 / h)


def readings(theta, design):
    return theta * np.array(design["times"])


def costly(theta, design):
    with open("calls", "a") as log:
        print(theta, file=log)
    return np.exp(theta)
