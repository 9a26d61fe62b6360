"""What `studies` needs of `oed` beyond its public interface. Any release may change it.

Names load on first use, so that reading a study loads no estimator.
"""

# ruff: noqa: F401

from typing import TYPE_CHECKING

from oed.lazy import on_first_use

if TYPE_CHECKING:
    from oed.arrays import Array, even_indices
    from oed.forward.calls import ModelCall
    from oed.inference.measurement import Measurement, Rest, View
    from oed.inference.posterior import inference_settings
    from oed.inference.renewed import update
    from oed.information.explanation import explain, find_confounders
    from oed.information.forecast import Forecast, forecast
    from oed.information.truncation import choose_cut, paper_cut
    from oed.nested.allocation import DiscretizationLaws, allocate, work_exponent
    from oed.nested.pilot import FITTED_SIZES, PilotSizes
    from oed.notebook import round_up
    from oed.parallel.group import grouped, led
    from oed.parallel.termination import heeding_termination
    from oed.problem.campaign import RUNS, list_runs, of_runs
    from oed.problem.definition import noise_at
    from oed.problem.noise.frames import Frames, Picture
    from oed.problem.noise.gaussian import ConstantGaussian
    from oed.problem.noise.grouped import join
    from oed.problem.noise.interface import AnyNoise, NoiseModel, noise_model
    from oed.problem.noise.offsets import WithOffsets
    from oed.problem.parameters import Parameters
    from oed.problem.prior import MAX_SCORE
    from oed.problem.process import MAX_SMOOTHNESS, Truncated
    from oed.problem.runs import Columns
    from oed.problem.samples.diagnostics import CHAIN_NAME, DRAW_NAME, sampler_order
    from oed.rates import Rate
    from oed.run import EvaluationLimit, Progress, Run
    from oed.sampling.points import root_key, sobol
    from oed.search.comparison import is_finished, order_by_gain
    from oed.search.constraints import require_probability
    from oed.search.front import make_front
    from oed.solves.identity import Solver, digest
    from oed.solves.modules import Listing, Modules

if not TYPE_CHECKING:
    __getattr__ = on_first_use(__name__)
