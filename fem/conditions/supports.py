"""Supports, at rest or in a prescribed motion."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from fem.conditions.condition import Condition
from fem.keys import AXES, Form, declare, declare_load
from fem.loads.sites import Applied, Site
from fem.materials.law import MOTION
from oed.errors import InputError


class Fixed(Condition):
    """Components of the displacement that stay zero."""

    key, role = declare("fixed", form=Form.LETTERS, meaning="Components held at zero."), MOTION

    def __init__(self, value: Any, site: Site) -> None:
        super().__init__(value, site)
        self.holds = tuple(value)
        if not set(self.holds) <= set(AXES):
            raise InputError(
                f"{self.key.name} on group {site.name!r} takes 'x', 'y' and 'z', got {[*value]}",
                key=self.key.name,
            )


class PrescribedDisplacement(Fixed):
    """Components that follow a load each."""

    key = declare_load("displacement", "m", Form.SOME_LOADS, meaning="Prescribed components.")

    def __init__(self, value: Any, site: Site) -> None:
        super().__init__(dict(value), site)

    def loads(self) -> Iterator[Applied]:
        """Yield the motion along each axis."""
        for axis, load in self.value.items():
            yield Applied.of("displacement", self.key, load, self.site, AXES.index(axis))
