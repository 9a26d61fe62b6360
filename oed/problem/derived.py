"""Functions of the parameters, and coordinates in which they are the quantities of interest.

The chain rule needs the interest to be decided by leading coordinates alone. So the normal scores
that a derived quantity g depends on are rotated into t, along its gradient at the medians, and the
rest, w. That is all for a product of lognormal parameters or a sum of normal ones. Otherwise t is
replaced by the u with g(u, 0) = g(t, w), and the density of that change of variables is a weight.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, special

from oed.arrays import Array
from oed.errors import InputError, InputTypeError, ModelError
from oed.problem.prior import MAX_SCORE, SURPRISAL, Chart, DensityRatio, Prior
from oed.sampling.points import seeded_sobol

Derived = Mapping[str, Callable[[Array], Any]]
Quantity = int | str
"""A parameter's index, or the name of a derived quantity."""

#: Points that show which coordinates matter, and those that check the change of variables.
_PROBES, _CHECKS = 32, 2**13

#: The step of the differences, and a distance that counts as none; both in normal scores.
_STEP, _NEGLIGIBLE = 1e-4, 1e-6
_NEWTON_STEPS = 20

#: The change of variables may fail on this share of the prior, and its weights may have this mean
#: square.
_MOST_LOST, _MOST_UNEVEN = 2e-3, 8.0

_REMEDY = "name the parameters in its formula as the interest, or make it a prediction"


def require_derived(derived: Any) -> None:
    """Refuse what is no table of functions by name."""
    if not isinstance(derived, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in derived.items()
    ):
        raise InputTypeError(
            f'derived must be like {{"ratio": lambda theta: theta[:, 0] / theta[:, 1]}}, got '
            f"{derived!r}",
            "derived",
        )


def require_quantities(derived: Derived, count: int, wanted: Sequence[Quantity], key: str) -> None:
    """Refuse a quantity that a problem of `count` parameters does not have."""
    for one in wanted:
        if one not in (derived if isinstance(one, str) else range(count)):
            names = f", or a name of the problem's derived, {list(derived)}" * bool(derived)
            raise InputTypeError(
                f"{key} names {one!r}; give parameter indices from 0 to {count - 1}{names}", key
            )


def evaluate(derived: Derived, wanted: Sequence[Quantity], theta: Array) -> Array:
    """Return these quantities along the last axis, in place of the parameters."""
    rows = theta.reshape(-1, theta.shape[-1])

    def column(one: Quantity) -> Array:
        if not isinstance(one, str):
            return rows[:, one]
        try:
            with np.errstate(all="ignore"):
                return np.asarray(derived[one](rows), float).reshape(len(rows))
        except Exception as error:
            raise ModelError(
                f"derived[{one!r}] must map theta of shape {rows.shape} to one number for each "
                f"row, but: {type(error).__name__}: {error}"
            ) from error

    return np.stack(list(map(column, wanted)), axis=-1).reshape(*theta.shape[:-1], len(wanted))


def lead_with(prior: Prior, given: int, derived: Derived, names: Sequence[str]) -> Prior:
    """Return `prior` in coordinates whose first ones and these quantities decide each other.

    The first `given` coordinates, which decide parameters of interest, stay as they are.
    """
    function = partial(evaluate, derived, names)
    u = seeded_sobol(_CHECKS, prior.dimension, 0, "derived")
    involved = _involved(prior, given, function, prior.sample(u[: 2 * _PROBES]))
    if not (given or len(involved)):
        raise InputError(f"{names[0]} is the same all over the prior; choose another", "interest")
    change = _ChangeOfVariables(prior, given, involved, function)
    ratio = change.check(prior.sample(u)) if len(involved) else None
    if ratio and (ratio.nats > _MOST_LOST * SURPRISAL or ratio.mean_square > _MOST_UNEVEN):
        raise InputError(
            f"{' and '.join(names)} must rise or fall steadily with each parameter, nearly all "
            f"over the prior, to be the interest; {_REMEDY}",
            "interest",
        )
    return change.as_prior(ratio)


def _involved(prior: Prior, given: int, function: Callable[[Array], Array], x: Array) -> Array:
    """Return the coordinates after the first `given` that `function` depends on."""
    (here, other), axes = np.split(x, 2), np.arange(prior.dimension)
    values = function(prior.theta(here))

    def matters(axis: int) -> bool:
        moved = function(prior.theta(np.where(axes == axis, other, here)))
        return bool(np.any(abs(moved - values) > 1e-12 * abs(values)))

    return np.array([axis for axis in axes[given:] if matters(axis)], int)


class _ChangeOfVariables:
    """Its points have t or u, and then w, on the `involved` axes."""

    def __init__(
        self, prior: Prior, given: int, involved: Array, function: Callable[[Array], Array]
    ) -> None:
        self._prior, self._given, self._involved, self._function = prior, given, involved, function
        self._rotation: Array | None = None
        self._is_curved = False
        self._t, self._w, self._chosen = involved, involved[:0], slice(None)
        if not len(involved):
            return
        slopes = self._slopes(np.zeros((1, prior.dimension)), is_central=True)[1][0]
        slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300))
        rotation, triangle, order = linalg.qr(slopes.T, pivoting=True)
        rank = int(np.sum(abs(np.diag(triangle)) > _NEGLIGIBLE))
        self._t, self._w, self._chosen = involved[:rank], involved[rank:], order[:rank]
        self._rotation = rotation if len(self._w) else None

    def check(self, x: Array) -> DensityRatio | None:
        """Try the change on points `x` of the prior, and return the weight that it needs."""
        if self._rotation is not None:
            z = x[:, self._involved]
            z = np.where(self._is_gaussian, z, special.ndtri((1 + z.clip(-1, 1)) / 2))
            x[:, self._involved] = z @ self._rotation
        else:
            x *= 1 - 2 * _STEP  # The differences must stay within a bounded prior.
        values = self._values(x)
        central = self._solve(self._central(x), values[:, self._chosen])
        low, high = np.nanquantile(values, [0.25, 0.75], axis=0)
        is_kept = abs(self._values(central) - values) <= 1e3 * _NEGLIGIBLE * (high - low)
        log_ratio = self._log_ratio(x, central)
        is_kept = is_kept.all(axis=1) & np.isfinite(log_ratio)
        self._is_curved = bool(np.any(abs(central - x)[is_kept][:, self._t] > 10 * _NEGLIGIBLE))
        if is_kept.all() and not self._is_curved:
            return None
        work = 60.0 * self._prior.dimension * (len(self._t) + 1) * _NEWTON_STEPS / 4
        mean_square = float(np.exp(log_ratio[is_kept].clip(max=50)).sum() / len(x))
        lost = 1 - float(is_kept.mean())
        return DensityRatio(np.zeros_like, work, 0, mean_square, 0.0, lost * SURPRISAL, _REMEDY)

    def as_prior(self, own: DensityRatio | None) -> Prior:
        """Return the prior in the new coordinates, with its `own` weight beside any earlier one."""
        prior, given = self._prior, self._given
        leading = [*range(given), *self._t]
        order = np.array(leading + [k for k in range(prior.dimension) if k not in leading])
        back, gaussian, breaks = np.argsort(order), prior.gaussian.copy(), dict(prior.breaks)
        if self._rotation is not None:
            gaussian[self._involved] = True
            breaks = {axis: at for axis, at in breaks.items() if axis not in self._involved}

        def restored(x: Array) -> tuple[Array, Array]:
            """Return the point with t in place of u; and the one with u, where w is zero."""
            central = self._central(x := x.reshape(-1, prior.dimension)[:, back])
            if self._is_curved:
                x = self._solve(x, self._values(central)[:, self._chosen])
            return x, central

        def theta(x: Array) -> Array:
            return prior.theta(self._original(restored(x)[0])).reshape(*x.shape[:-1], -1)

        def log(x: Array) -> Array:
            point, central = restored(x)
            total = self._log_ratio(point, central) if self._is_curved else np.zeros(len(point))
            total += prior.ratio.log(self._original(point)) if prior.ratio else 0.0
            return total.reshape(x.shape[:-1])

        ratio = prior.ratio or own
        if own and prior.ratio:
            ratio = prior.ratio._replace(
                work=prior.ratio.work + own.work,
                mean_square=prior.ratio.mean_square * own.mean_square,
                nats=prior.ratio.nats + own.nats,
            )
        moved = {int(back[axis]): at for axis, at in breaks.items()}
        chart = Chart(gaussian[order], len(leading), theta, moved)
        ratio = ratio and ratio._replace(log=log)
        return Prior([chart], prior.n_parameters, prior.cut, ratio, prior.chain_error)

    @property
    def _is_gaussian(self) -> Array:
        return self._prior.gaussian[self._involved]

    def _original(self, x: Array) -> Array:
        """Return the prior's own coordinates of points (t, w)."""
        if self._rotation is None:
            return x
        x, z = x.copy(), (x[:, self._involved] @ self._rotation.T).clip(-MAX_SCORE, MAX_SCORE)
        x[:, self._involved] = np.where(self._is_gaussian, z, special.erf(z / np.sqrt(2)))
        return x

    def _central(self, x: Array) -> Array:
        x = x.copy()
        x[:, self._w] = 0
        return x

    def _values(self, x: Array) -> Array:
        return self._function(self._prior.theta(self._original(x)))

    def _slopes(self, x: Array, is_central: bool = False) -> tuple[Array, Array]:
        """Return the values, and their slopes of shape (n, quantities, t), by finite differences.

        With central ones, the values are those at a step before `x`.
        """
        steps = _STEP * np.eye(x.shape[1])[self._t]
        before = [self._values(x - step) for step in steps] if is_central else [self._values(x)]
        after = [self._values(x + step) for step in steps]
        if not len(steps):
            values = before[0][:, self._chosen]
            return values, np.empty((*values.shape, 0))
        slopes = (np.array(after) - before).transpose(1, 2, 0) / (_STEP * (1 + is_central))
        if self._rotation is None:  # In normal scores, as the rotation is.
            slopes = slopes * np.where(self._prior.gaussian[self._t], 1.0, np.sqrt(2 / np.pi))
        return before[0][:, self._chosen], slopes[:, self._chosen]

    def _solve(self, x: Array, wanted: Array) -> Array:
        """Move the t of each point until it has the `wanted` values, by damped Newton steps."""
        x, rows = x.copy(), np.arange(len(x))
        if self._rotation is None or not len(self._t):
            return x
        for _ in range(_NEWTON_STEPS):
            if not len(rows):
                break
            values, slopes = self._slopes(x[rows])
            misfit = wanted[rows] - values
            is_regular = np.isfinite(misfit.sum(axis=1) + np.linalg.slogdet(slopes)[1])
            rows, slopes, misfit = rows[is_regular], slopes[is_regular], misfit[is_regular]
            step = np.linalg.solve(slopes, misfit[..., None])[..., 0]
            length = abs(step).max(axis=1)
            x[np.ix_(rows, self._t)] += step / np.maximum(length, 1)[:, None]
            rows = rows[length > _STEP]
        return x

    def _log_ratio(self, x: Array, central: Array) -> Array:
        """Return the log density of t over that of u, or -inf where the two do not correspond."""
        origin = np.zeros((1, x.shape[1]))
        found = [self._slopes(one) for one in (x, central, origin)]
        with np.errstate(invalid="ignore"):
            signs, sizes = zip(*(np.linalg.slogdet(slopes) for _, slopes in found), strict=True)
            gap = abs(found[0][0] - found[1][0]) <= _STEP * abs(found[0][1]).sum(axis=2)
            squares = np.square(central[:, self._t]) - np.square(x[:, self._t])
            log = squares.sum(axis=1) / 2 + sizes[1] - sizes[0]
        is_sound = gap.all(axis=1) & (signs[0] == signs[2]) & (signs[1] == signs[2])
        return np.where(is_sound & np.isfinite(log), log, -np.inf)
