"""Results that have an entry for each value of a process, as that process's curve or map."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

import oed
from oed.internal import Truncated, even_indices
from studies.records.record import Record
from studies.schema.prior import NamedPrior

#: Files of samples keep at most about so many values of each process.
_MOST_SAVED = 64


def ordinary(prior: NamedPrior) -> list[int]:
    """Return the columns of theta that belong to no process."""
    return [index for index, name in enumerate(prior.stated) if name not in prior.grids]


def saved(prior: NamedPrior) -> list[int]:
    """Return those, and evenly many of each process's."""
    kept = ordinary(prior)
    for name, grid in prior.grids.items():
        most = round(_MOST_SAVED ** (1 / len(grid.axes))) + 1
        picks = [even_indices(len(axis), most) for axis in grid.axes]
        columns = np.reshape(_columns(prior, name), list(map(len, grid.axes)))
        kept += columns[np.ix_(*picks)].ravel().tolist()
    return sorted(kept)


def posterior_curves(prior: NamedPrior, posterior: oed.Posterior) -> Record:
    """Return each process's posterior, with the prior's band of the same share beside it."""
    curves, share = {}, (1 + posterior.confidence) / 2
    for name, own, curve, left_out in _each(prior):
        mean, sd = posterior.mean[own], posterior.sd[own]
        marginal = prior.processes[name].marginal()
        unseen = left_out * (mean if prior.grids[name].is_log else 1.0)
        below, above = (
            np.hypot(end - mean, special.ndtri(share) * unseen) for end in posterior.interval[own].T
        )
        curves[name] = curve | {
            "mean": mean,
            "sd": np.hypot(sd, unseen),
            "low": mean - below,
            "high": mean + above,
            "mean_error": posterior.mean_error[own],
            "prior_sd": float(marginal.frozen.std()),
            "prior_interval": [float(marginal.ppf(1 - share)), float(marginal.ppf(share))],
        }
    return curves


def expected_curves(prior: NamedPrior, spreads: Sequence[oed.Shrinkage]) -> Record:
    """Return each process's deviation before an experiment, and that to expect after it."""
    curves, table = {}, np.array(spreads)
    for name, own, curve, left_out in _each(prior):
        unseen = left_out * (prior.processes[name].median or 1.0)
        before, after = np.hypot(table[own, :2].T, unseen)
        curves[name] = curve | {"prior_sd": before, "sd": after, "error": table[own, 2]}
    return curves


def _columns(prior: NamedPrior, name: str) -> list[int]:
    return [index for index, owner in enumerate(prior.stated) if owner == name]


def _each(prior: NamedPrior) -> Iterator[tuple[str, list[int], Record, float]]:
    """Yield each process's name, columns and grid, and the deviation that its truncation lacks."""
    entries = prior.distribution if prior.grids else ()
    for entry in (one for one in entries if isinstance(one, Truncated)):
        grid = prior.grids[entry.name]
        curve = {"over": grid.over, "axes": grid.axes}
        yield grid.name, _columns(prior, grid.name), curve, entry.left_out
