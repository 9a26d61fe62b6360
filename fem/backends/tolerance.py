"""How closely a reduced basis has to follow the full system."""

from __future__ import annotations

from typing import NamedTuple

TIGHTEST = 5e-7


class Tolerance(NamedTuple):
    """For the largest error of a frequency response, relative to the response's largest value.

    A small basis costs nothing, and is held to `TIGHTEST`. One that grows past `size` fields is
    mostly learning the mesh's own error, at a cost that is cubic in its size. So from there the
    tolerance relaxes steeply, as far as `loosest`; and at the corners of the parameters' box, which
    take most of a large basis and have the least of a prior, `in_corners` times as far.

    Newton's method ends at a correction that is the share `newton` of the field's largest value.
    """

    size: float = 80.0
    loosest: float = 5e-5
    in_corners: float = 1.0
    newton: float = 1e-8

    @classmethod
    def on_level(cls, number: int, is_adaptive: bool) -> Tolerance:
        """Return one that tightens from level to level, so that their differences show it too.

        An adapted solid's own error is far larger, and each of its fields is costly.
        """
        return cls(35 * 2 ** (number / 3), 1e-3 / (2.5 if is_adaptive else 4) ** number, 16.0)

    def when_large(self) -> Tolerance:
        """Return that for a mesh on which no field is cheap: one tolerance, whatever the size."""
        return self._replace(size=1e-3)

    def at(self, size: int, distance: float) -> float:
        """Return that for a basis of this size, at one of the `Regime.distances`."""
        loosest = self.loosest * self.in_corners**distance
        return max(min(TIGHTEST * (size / self.size) ** 6, loosest), TIGHTEST)
