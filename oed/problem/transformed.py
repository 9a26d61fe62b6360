"""Any prior, as the user's map from uniform numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from oed.arrays import Array
from oed.errors import InputError, InputTypeError
from oed.problem.prior import Chart
from oed.sampling.directions import MAX_DIMENSION
from oed.settings import whole

#: Each number is moved through these values, from several points, to see what depends on it.
_LINE = np.array([1e-7, 0.01, *np.linspace(0.05, 0.95, 15), 0.99, 1 - 1e-7])
_LINES, _FEW_LINES, _MANY_NUMBERS = 32, 2, 32

#: A map that moves more than this share of its way within the first or the last hundredth has a
#: tail there, and gets a Gaussian coordinate.
_TAILED = 0.04


class Transformed:
    """The prior of ``function(u)``, for independent numbers u that are uniform on (0, 1).

    Parameters
    ----------
    function : callable
        Maps shape (n, dimension) to theta, shape (n, d_theta). With `interest`, the parameters
        of interest must be drawn first, and the others given them.
    """

    def __init__(self, function: Callable[[Array], Any], dimension: int) -> None:
        if not callable(function):
            raise InputTypeError(f"Transformed needs a function of u, got {function!r}", "prior")
        self.function, self.dimension = function, whole("dimension", dimension, 1, MAX_DIMENSION)
        lines = _LINES if self.dimension <= _MANY_NUMBERS else _FEW_LINES
        self._starts = np.random.default_rng(0).uniform(0.001, 0.999, (lines, self.dimension))
        self.count = 0
        self.count = self._theta(np.vstack([self._starts] * 2)[: self.dimension % 2 + 3]).shape[1]
        moves = (abs(self._steps(axis)).sum(axis=0) for axis in range(self.dimension))
        self._gaussian = np.array([np.any(m[[0, -1]] > _TAILED * m.sum(axis=0)) for m in moves])
        self.n_gaussian = int(self._gaussian.sum())

    def __repr__(self) -> str:
        return f"Transformed({self.function!r}, dimension={self.dimension})"

    def chart(self, interest: Sequence[int]) -> Chart:
        """Return one coordinate for each number, beginning with those that decide `interest`."""
        everything = list(range(self.dimension))
        leading = everything if len(interest) == self.count else self._deciding(list(interest))
        order = leading + sorted(set(everything) - set(leading))
        gaussian, back = self._gaussian[order], np.argsort(order)

        def transform(x: Array) -> Array:
            u = np.where(gaussian, special.ndtr(x), (x + 1) / 2).clip(2**-53, 1 - 2**-53)
            theta = self._theta(u[..., back].reshape(-1, self.dimension))
            return theta.reshape(*x.shape[:-1], self.count)

        return Chart(gaussian, len(leading), transform)

    def _deciding(self, interest: list[int]) -> list[int]:
        """Return the numbers that `interest` depends on, if they tell no more than it does."""
        if not interest:
            return []
        steps = {axis: self._steps(axis) for axis in range(self.dimension)}
        steps = {axis: step for axis, step in steps.items() if step[..., interest].any()}
        # Numbers that no other parameter depends on reach the data through `interest` alone.
        shared = {axis for axis, step in steps.items() if np.delete(step, interest, 2).any()}
        unknown = set(steps)
        while shared & unknown:
            # A parameter reveals a number if it is monotone in it, and has no other unknown one.
            known = [
                axis
                for axis in unknown
                for index in interest
                if _reveals(steps[axis], index)
                and not any(steps[other][..., index].any() for other in unknown - {axis})
            ]
            if not known:
                raise InputError(
                    "with interest, a Transformed prior must draw the parameters of interest "
                    "first, each as a monotone function of one more uniform number, and the "
                    f"others given them; its parameters {interest} are not drawn so",
                    "interest",
                )
            unknown -= set(known)
        return list(steps)

    def _steps(self, axis: int) -> Array:
        """Return the changes of theta, shape (lines, steps, d_theta), as one number grows."""
        u = np.repeat(self._starts[:, None], len(_LINE), axis=1)
        u[:, :, axis] = _LINE
        theta = self._theta(u.reshape(-1, self.dimension)).reshape(*u.shape[:2], -1)
        steps = np.diff(theta, axis=1)
        return np.where(abs(steps) > 1e-13 * abs(theta).max(axis=1, keepdims=True), steps, 0)

    def _theta(self, u: Array) -> Array:
        wanted = f"must map u of shape {u.shape} to numbers of shape ({len(u)}, d_theta)"
        try:
            theta = np.array(self.function(u.copy()), float)
        except Exception as error:
            raise InputError(
                f"the function of a Transformed prior {wanted}, but: {type(error).__name__}: "
                f"{error}",
                "prior",
            ) from error
        theta = theta[:, None] if theta.ndim == 1 else theta
        if theta.ndim != 2 or theta.shape != (len(u), self.count or max(theta.shape[1], 1)):
            raise InputError(
                f"the function of a Transformed prior {wanted}, but returned shape {theta.shape}",
                "prior",
            )
        if not np.isfinite(theta).all():
            row = np.argmin(np.isfinite(theta).all(axis=1))
            raise InputError(
                f"the function of a Transformed prior returned {theta[row].tolist()} for u = "
                f"{u[row].tolist()}; it must be finite for all u between 0 and 1",
                "prior",
            )
        return theta


def _reveals(steps: Array, index: int) -> bool:
    """Whether parameter `index` is monotone along each line, and no other moves while it rests."""
    own = steps[..., index]
    turns = np.any(own > 0, axis=1) & np.any(own < 0, axis=1)
    return bool(own.any() and not turns.any() and not steps[own == 0].any())
