"""A continuous prior from draws of it."""

from oed.problem.samples.chain import Samples

__all__ = ["Samples"]
