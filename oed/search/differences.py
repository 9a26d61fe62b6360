"""The bound on the difference between two designs' EIGs.

Designs share their random numbers, their levels of h and the draws of their prior, so much of their
error is common. Each part that was measured with its sign is bounded from the difference of those
measurements. The others count in full.
"""

from __future__ import annotations

import math

import numpy as np

from oed.arrays import Array
from oed.estimate import Estimate, Trace
from oed.information.remainders import UNSTEADY_RATIO, bound_series
from oed.nested.budget import paired_interval
from oed.nested.loop import bound_gaps
from oed.run import Run
from oed.schemes.difference import CANCELLING_BIAS, GAPS_IN_BIAS

#: A difference's steps bear out the outputs' ratio if their own is within this factor of it.
_SAME_RATIO = 1.3

#: The share of the two bounds that never cancels. Steps come from rough samples. And where loops
#: agree closely, rare inner points make their difference, which the replicates may all have missed.
_LEAST_SHARE = {"steps": 0.1, "gaps": 0.1, "draws": 0.0}


def difference_error(one: Estimate, other: Estimate, run: Run) -> float:
    """Bound the error of the value of `one` less that of `other`, which has the same seed."""
    parts = [(np.array(each.samples), each.budget["statistical"]) for each in (one, other)]
    bound = paired_interval(run, parts[0][0] - parts[1][0], parts)
    for estimate in (one, other):
        bound += sum(part for source, part in estimate.budget.items() if source != "statistical")
    partners = {(trace.kind, trace.basis): trace for trace in other.traces}
    for trace in one.traces:
        if partner := partners.get((trace.kind, trace.basis)):
            both = trace.bound + partner.bound
            bound -= both - min(max(_paired(trace, partner), _LEAST_SHARE[trace.kind] * both), both)
    return bound


def _paired(one: Trace, other: Trace) -> float:
    """Bound the difference of the two errors that these traces measure."""
    rows = np.subtract(one.rows, other.rows)
    if one.kind == "draws":
        return float(np.linalg.norm(rows, axis=1).max())
    if one.kind == "gaps":
        is_resolved = max(one.bound, other.bound) < CANCELLING_BIAS
        return GAPS_IN_BIAS * bound_gaps(rows) if is_resolved else math.inf
    return _remainder(rows, min(one.ratio, other.ratio)) + abs(one.correction - other.correction)


def _remainder(steps: Array, ratio: float) -> float:
    """Bound the steps of a difference that are still to come.

    Where the leading errors cancel, a slower one may be left, which the outputs' `ratio` does not
    show. So that ratio serves only if the difference's own steps bear it out.
    """
    earlier, latest = steps[-2:].mean(axis=1)
    if not (latest and 1 / _SAME_RATIO < earlier / latest / ratio < _SAME_RATIO):
        ratio = min(ratio, UNSTEADY_RATIO)
    return bound_series(steps, ratio)[0].bound if ratio > 1 else math.inf
