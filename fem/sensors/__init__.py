"""The kinds of sensor. A new one is a file here, and an entry of `KINDS`."""

from collections.abc import Iterable

import numpy as np

from fem.sensors import displacement, force, heat_flux, kind, strain, stress, temperature

#: In the order of the observations.
KINDS: dict[str, kind.Kind] = {
    one.name: one
    for one in (
        strain.Strain(),
        temperature.Temperature(),
        displacement.Displacement(),
        force.LoadCell(),
        heat_flux.HeatFluxGauge(),
        stress.Stress(),
    )
}


def are_absolute(kinds: Iterable[str]) -> np.ndarray:
    """Tell which readings are temperatures, given their kinds."""
    return np.isin(list(kinds), [name for name, one in KINDS.items() if one.is_absolute])
