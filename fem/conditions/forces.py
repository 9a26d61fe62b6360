"""Forces on a face: per unit area, or by their total."""

from __future__ import annotations

from collections.abc import Iterator

from fem.conditions.condition import Condition
from fem.keys import TIME, Form, declare_load
from fem.loads.sites import Applied
from fem.materials.law import MOTION
from oed.errors import InputError


class Pressure(Condition):
    """Force per unit area along the inward normal."""

    role, is_outer = MOTION, True
    key = declare_load("pressure", "Pa", meaning="Along the inward normal.")

    def loads(self) -> Iterator[Applied]:
        """Yield a force without an axis."""
        yield Applied.of("force", self.key, self.value, self.site)


class Traction(Condition):
    """Force per unit area, with one entry for each axis."""

    role, is_outer = MOTION, True
    key = declare_load("traction", "Pa", Form.LOADS, meaning="Force per area, by axis.")

    def loads(self) -> Iterator[Applied]:
        """Yield the force along each axis."""
        for axis, load in enumerate(self.value):
            yield Applied.of("force", self.key, load, self.site, axis)

    def check(self, dim: int) -> None:
        """Count the entries."""
        if len(self.value) != dim:
            raise InputError(
                f"the {self.key.name} on group {self.site.name!r} needs {dim} components, "
                f"got {len(self.value)}",
                key=self.key.name,
            )


class Force(Traction):
    """A total force, spread evenly."""

    key = declare_load(
        "force",
        "N",
        Form.LOADS,
        varies=(TIME,),
        meaning="A total by axis, spread evenly; about an axis, that of the whole ring.",
    )
