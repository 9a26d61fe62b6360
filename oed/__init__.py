"""Expected information gain, and other nested integrals, with error bounds that hold.

Names load on first use, so that importing the package costs nothing.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from oed.errors import (
    EstimateWarning,
    InputError,
    ModelError,
    ResolutionLimit,
    SolverUnavailable,
    StoreWarning,
)
from oed.estimate import Estimate
from oed.lazy import on_first_use
from oed.settings import Prediction, Settings

if TYPE_CHECKING:
    from oed.inference.fit import Fit
    from oed.inference.posterior import Posterior, infer
    from oed.information.convergence import Refinement, refine
    from oed.information.eig import eig
    from oed.information.planning import pilot
    from oed.information.shrinkage import Shrinkage, shrinkage
    from oed.nested.allocation import Plan
    from oed.nested.integral import nested_integral, nested_pilot
    from oed.nested.pilot import Pilot
    from oed.problem.campaign import campaign
    from oed.problem.definition import Discretized, Problem
    from oed.problem.noise import GaussianNoise, Noise
    from oed.problem.noise.censored import Censored
    from oed.problem.noise.custom import CustomNoise
    from oed.problem.noise.slow.noise import SlowNoise
    from oed.problem.process import Process
    from oed.problem.runs import PerRun
    from oed.problem.samples import Samples
    from oed.problem.transformed import Transformed
    from oed.rates import fit_rate
    from oed.search.box import Choice
    from oed.search.comparison import Ranked, compare
    from oed.search.constraints import Check, Constraint, Infeasible
    from oed.search.feasibility import check
    from oed.search.front import Offer
    from oed.search.leeway import Leeway
    from oed.search.optimization import Optimum, optimize
    from oed.search.selection import Pick, select

__all__ = [
    "Censored",
    "Check",
    "Choice",
    "Constraint",
    "CustomNoise",
    "Discretized",
    "Estimate",
    "EstimateWarning",
    "Fit",
    "GaussianNoise",
    "Infeasible",
    "InputError",
    "Leeway",
    "ModelError",
    "Noise",
    "Offer",
    "Optimum",
    "PerRun",
    "Pick",
    "Pilot",
    "Plan",
    "Posterior",
    "Prediction",
    "Problem",
    "Process",
    "Ranked",
    "Refinement",
    "ResolutionLimit",
    "Samples",
    "Settings",
    "Shrinkage",
    "SlowNoise",
    "SolverUnavailable",
    "StoreWarning",
    "Transformed",
    "campaign",
    "check",
    "compare",
    "eig",
    "fit_rate",
    "infer",
    "nested_integral",
    "nested_pilot",
    "optimize",
    "pilot",
    "refine",
    "select",
    "shrinkage",
]

if not TYPE_CHECKING:
    __getattr__ = on_first_use(__name__)

    def __dir__() -> list[str]:
        return __all__
