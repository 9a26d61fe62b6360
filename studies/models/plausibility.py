"""Notice a study whose numbers are plainly not in the units that it is taken to be in."""

from __future__ import annotations

from collections.abc import Iterator

import fem
from fem.formulas import Values, read
from fem.loads.schedules import schedule
from studies.errors import join
from studies.schema.specimen import SpecimenModel
from studies.units.system import Units

#: Every solid lies well within these ranges in SI units, from an aerogel to diamond.
_SI_RANGES = {
    "density times heat_capacity": (5e2, 2e7),
    "conductivity": (1e-3, 5e3),
    "heat_capacity": (5.0, 2e7),
}

#: A plain reference temperature below so many kelvin is more likely in Celsius or Fahrenheit.
_COLD = 200.0

_ADD_SCALE = 'To give temperatures as they are, add temperature_scale = "{}" to [model].'


def doubt_units(
    table: SpecimenModel, specimen: fem.Specimen, values: Values, units: Units
) -> Iterator[str]:
    """Yield a sentence on each sign of numbers in other units than they are taken in."""
    doubt = _doubt_si_units(specimen, values)
    radiating = [(i, one.radiation) for i, one in enumerate(table.boundary or ()) if one.radiation]
    if doubt and units.is_used:
        yield f"{doubt}, and a study that uses units takes plain numbers as SI. Give it its unit."
    elif doubt:
        for index, radiation in radiating:
            if "stefan_boltzmann" not in radiation.model_fields_set:
                key = join("model", "boundary", index, "radiation", "stefan_boltzmann")
                yield (
                    f"{doubt}, and radiation uses the SI constant. Give {key} in your units: "
                    "5.670374419e-11 in mm, t and s, or 5.670374419e-14 in W and mm."
                )
                break
    if units.scale or not specimen.conducts:
        return
    reference = read(specimen.materials[0].reference_temperature or 0.0)(values)
    matters = bool(radiating) or (specimen.deforms and not doubt)
    if 0 < reference < _COLD and matters and not units.is_used:
        yield (
            f"reference_temperature = {reference:g} is taken in kelvin, and all other temperatures "
            f"as rises above it. {_ADD_SCALE.format('degC')} If it is that cold, write "
            f'"{reference:g} K".'
        )
    elif reference:
        surroundings = (one.ambient for side in specimen.boundaries for one in side.exchanges)
        rises = (read(schedule(x).value) for x in (specimen.initial_temperature, *surroundings))
        if any(not rise.names and abs(rise({}) / reference - 1) < 1e-3 for rise in rises):
            remedy = _ADD_SCALE.format("K" if reference >= _COLD else "degC")
            yield (
                f"an ambient or the initial temperature equals reference_temperature, and is taken "
                f"as a rise of {reference:g} above it. {remedy}"
            )


def _doubt_si_units(specimen: fem.Specimen, values: Values) -> str | None:
    """Return a sentence on the first material property that no solid has in SI units."""
    for material in specimen.first_materials if specimen.conducts else ():
        found = {"density times heat_capacity": material.capacity(values)}
        found["conductivity"] = max(k(values) for k in material.conductivities(1))
        own = read(material.heat_capacity or 1)(values)
        if own != 1:  # A 1 leaves it all to the density.
            found["heat_capacity"] = own
        for name, value in found.items():
            if not _SI_RANGES[name][0] <= value <= _SI_RANGES[name][1]:
                return f"{name} is {value:.3g}, which no solid has in SI units"
    return None
