"""Observation noise: one kind to a file, behind the interface `NoiseModel`."""

from oed.problem.noise.distribution import Noise
from oed.problem.noise.gaussian import GaussianNoise
from oed.problem.noise.interface import NoiseModel

__all__ = ["GaussianNoise", "Noise", "NoiseModel"]
