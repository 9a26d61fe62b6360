"""How closely a reduced basis has to follow the full system."""

from __future__ import annotations

from typing import NamedTuple

TIGHTEST = 5e-7


class Tolerance(NamedTuple):
    """For the largest error of a frequency response, relative to the response's largest value.

    A small basis costs nothing, and is held to `TIGHTEST`. One that grows past `size` fields is
    mostly learning the mesh's own error, at a cost that is cubic in its size. So from there the
    tolerance relaxes steeply, as far as `loosest`.
    """

    size: float = 80.0
    loosest: float = 5e-5

    @classmethod
    def on_rung(cls, rung: int) -> Tolerance:
        """Return one that tightens from level to level, so that their differences show it too."""
        return cls(35 * 2 ** (rung / 3), 1e-3 / 4**rung)

    def at(self, size: int) -> float:
        """Return the tolerance for a basis of this size."""
        return max(min(TIGHTEST * (size / self.size) ** 6, self.loosest), TIGHTEST)
