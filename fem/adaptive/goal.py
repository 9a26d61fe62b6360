"""What the meshes of a solid are adapted to."""

from __future__ import annotations

import math
from typing import NamedTuple

from fem.accuracy.spots import shape_names
from fem.box import ParameterBox
from fem.design import Design
from fem.keys import TIME
from fem.sensors.sensor import Sensor
from fem.specimen import Specimen

#: The rates are powers of this, so that designs with similar times have the same goal.
_RATE_STEP = 4.0


class Goal(NamedTuple):
    """The readings of some sensors, and the fields as a whole.

    Attributes
    ----------
    box, end
        The values, of which the middle ones are taken, and the duration.
    rates
        The Laplace transform of the heat equation is solved at these arguments.
    """

    box: ParameterBox
    end: float
    rates: tuple[float, ...]
    sensors: tuple[Sensor, ...]

    @classmethod
    def of(
        cls, specimen: Specimen, design: Design, box: ParameterBox, delay: float, is_focus: bool
    ) -> Goal:
        """Return that of a design with this shortest delay. Only a focus gives it its sensors."""
        names = shape_names(specimen).union(*(x.names for _, x in specimen.coefficients))
        times = {one for one in (delay, design.end) if 0 < one < math.inf} or {1.0}
        rates = tuple(sorted({_RATE_STEP ** -round(math.log(one, _RATE_STEP)) for one in times}))
        end = design.end if TIME in names else 0.0
        if is_focus:
            return cls(box, end, rates, design.sensors)
        return cls(box.only(names), end, rates, ())
