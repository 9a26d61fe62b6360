"""Observation noise: one kind to a file, each a public class and its private `NoiseModel`."""

from oed.problem.noise.distribution import Noise
from oed.problem.noise.gaussian import GaussianNoise

__all__ = ["GaussianNoise", "Noise"]
