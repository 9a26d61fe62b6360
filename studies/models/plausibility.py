"""Notice a study whose numbers are plainly not in the units of a constant that it relies on."""

from __future__ import annotations

import fem
from fem.formulas import Values, read

#: Every solid lies well within these ranges in SI units, from an aerogel to diamond.
_SI_RANGES = {
    "density times heat_capacity": (5e2, 2e7),
    "conductivity": (1e-3, 5e3),
    "heat_capacity": (5.0, 2e7),
}


def doubt_si_units(specimen: fem.Specimen, values: Values) -> str | None:
    """Return a sentence on the first material property that no solid has in SI units."""
    for material in specimen.first_materials if specimen.conducts else ():
        found = {"density times heat_capacity": material.capacity(values)}
        found["conductivity"] = max(k(values) for k in material.conductivities(1))
        if (
            own := read(material.heat_capacity or 1)(values)
        ) != 1:  # A 1 leaves it all to the density.
            found["heat_capacity"] = own
        for name, value in found.items():
            if not _SI_RANGES[name][0] <= value <= _SI_RANGES[name][1]:
                return f"{name} is {value:.3g}, which no solid has in SI units"
    return None
