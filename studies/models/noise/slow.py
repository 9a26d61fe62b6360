"""``slow`` of ``[noise]``: each of its sizes is a number, or a function of theta."""

from __future__ import annotations

from typing import Any

import numpy as np

import oed
from fem.formulas import Values
from oed import InputError
from studies.errors import at, under
from studies.models.noise.entries import Kinds, Traces, kinds_of, per_observation
from studies.schema.formulas import mentioned_names
from studies.schema.noise import NoiseKeys
from studies.schema.prior import NamedPrior


def slow_noise(
    table: NoiseKeys, runs: tuple[Traces, ...], own: Kinds, prior: NamedPrior, known: Values
) -> oed.SlowNoise:
    """Return the noise of those `runs` whose kind is among the `own`; of all, if there is none."""
    assert table.slow is not None
    sensors = tuple(run.kind for run in runs for _ in range(run.traces)) if own else ()
    is_uncertain = [name in prior.uncertain for name in prior.names]

    def size(given: Any, kinds: Kinds, *key: str) -> Any:
        """Return an entry for each of `kinds` that is `own`, or their function of theta."""
        is_own = np.isin(kinds, own)

        def values(theta: np.ndarray) -> np.ndarray:
            named = {**known, **dict(zip(prior.uncertain, theta.T, strict=True))}
            with under(*key):
                if isinstance(given, dict) and kinds:
                    return per_observation(given, tuple(np.array(kinds)[is_own]), None, named)
                found = per_observation(given, kinds, None, named)
            return found[..., is_own] if kinds and isinstance(given, list) else found

        rim = values(prior.outskirts()[:, is_uncertain])
        return rim if mentioned_names(given).isdisjoint(prior.uncertain) else values

    for key, given in table.slow.resolved().items():
        if isinstance(given, list) and sensors and len(given) != len(sensors):
            expected = f"expected one entry for each of the {len(sensors)} sensors"
            raise InputError(f"{expected}, got {len(given)}.", f"slow.{key}")
    if mentioned_names(table.sd).isdisjoint(prior.uncertain):
        white = size(table.sd, kinds_of(runs) if own else (), "sd")
    elif list in map(type, table.sd.values() if isinstance(table.sd, dict) else [table.sd]):
        raise InputError(
            "beside 'slow', one that depends on [prior] cannot be a list. Give one for all "
            "sensors, or a table by kind.",
            "sd",
        )
    else:
        white = size(table.sd, sensors, "sd")
    sizes = [size(given, sensors, "slow", key) for key, given in table.slow.resolved().items()]
    chosen = (run for run in runs if run.kind in own or not own)
    times = [np.frombuffer(run.times) for run in chosen for _ in range(run.traces)]
    with at("slow"):
        return oed.SlowNoise(white, sizes[0], sizes[1], times)
