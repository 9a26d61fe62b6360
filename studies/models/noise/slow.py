"""``slow`` of ``[noise]``: its deviations and correlation times, which may depend on theta."""

from __future__ import annotations

from typing import Any

import numpy as np

import oed
from fem.formulas import Values
from oed import InputError
from studies.errors import at, under
from studies.models.noise.entries import Kinds, Traces, for_some, kinds_of
from studies.schema.formulas import mentioned_names
from studies.schema.noise import NoiseKeys
from studies.schema.prior import NamedPrior


def slow_noise(
    table: NoiseKeys, instruments: tuple[Traces, ...], own: Kinds, prior: NamedPrior, known: Values
) -> oed.SlowNoise:
    """Return the noise of those `instruments` whose kind is among the `own`, or of all."""
    assert table.slow is not None
    sensors = tuple(one.kind for one in instruments for _ in range(one.traces)) if own else ()

    def size(given: Any, kinds: Kinds, *key: str) -> Any:
        """Return an entry for each of `kinds` that is `own`, or their function of theta."""
        indices = np.flatnonzero(np.isin(kinds, own))

        def values(theta: np.ndarray) -> np.ndarray:
            named = {**known, **dict(zip(prior.uncertain, theta.T, strict=True))}
            with under(*key):
                return for_some(indices, given, kinds, None, named)

        rim = values(prior.without_fixed(prior.outskirts()))
        return rim if mentioned_names(given).isdisjoint(prior.uncertain) else values

    for key, given in table.slow.resolved().items():
        if isinstance(given, list) and sensors and len(given) != len(sensors):
            expected = f"expected one entry for each of the {len(sensors)} sensors"
            raise InputError(f"{expected}, got {len(given)}.", f"slow.{key}")
    if mentioned_names(table.sd).isdisjoint(prior.uncertain):
        white = size(table.sd, kinds_of(instruments) if own else (), "sd")
    elif list in map(type, table.sd.values() if isinstance(table.sd, dict) else [table.sd]):
        raise InputError(
            "beside 'slow', one that depends on [prior] cannot be a list. Give one for all "
            "sensors, or a table by kind.",
            "sd",
        )
    else:
        white = size(table.sd, sensors, "sd")
    sizes = [size(given, sensors, "slow", key) for key, given in table.slow.resolved().items()]
    chosen = (one for one in instruments if one.kind in own or not own)
    times = [np.frombuffer(one.times) for one in chosen for _ in range(one.traces)]
    with at("slow"):
        return oed.SlowNoise(white, sizes[0], sizes[1], times)
