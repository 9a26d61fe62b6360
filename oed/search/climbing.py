"""Local searches. Each takes a trial, and returns one that is at least as good.

They are the simplex of Nelder and Mead (1965), sequential quadratic programming (Kraft, 1988) and
coordinate exchange (Meyer and Nachtsheim, 1995).
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.optimize

from oed.arrays import Array
from oed.search.constraints import ROUNDING
from oed.search.trials import Trial, Trials, best

#: Up to this many continuous variables, a simplex is as quick as gradients, and needs no slopes.
FEW = 4

#: Values that an exchange tries for one variable, and how often it goes over all of them.
_VALUES, _SWEEPS = 16, 4

#: Blocks this close, in sides of the cube, share a place. So many moves between places are tried.
_CLUSTER, _REGROUPINGS = 0.1, 4

#: Gradient steps aim this far inside a constraint, in sides of the cube, and so end feasible.
_INSIDE = 1e-7

#: A violation below this is that of a climb which has ended just outside.
_NEAR_MISS = 1e-3

#: Gradient steps end once they have been shortened so many more times than they were taken.
_BACKTRACKS = 12

#: The guide's error is smooth, so its slopes take a long step, beyond the criterion's jitter.
_LONG_STEP = 0.01

#: Shares of the way to the corrected guide's top that are tried, until one gains.
_SHORTENED = 1.0, 0.4, 0.15

_Evaluate = Callable[[Sequence[Array]], list[Trial]]


class _NoGradient(Exception):
    """Finite differences have no value here, or give no direction of descent."""


class Climber:
    """The local searches, for a criterion that is good to `noise` nats.

    Parameters
    ----------
    step : float
        Of the differences, in sides of the cube.
    iterations : int
        The most gradient steps in one go.
    """

    def __init__(self, noise: float, step: float, iterations: int, central: bool) -> None:
        self._noise, self._step, self._iterations, self._central = noise, step, iterations, central

    def local_search(self, trials: Trials, start: Trial) -> Trial:
        """Alternate climbs with coordinate exchanges, until those gain nothing."""
        box, top = trials.box, start
        axes = [*box.discrete, *(box.continuous if len(box.continuous) > FEW else ())]
        for sweep in range(_SWEEPS):
            moved = self._try_neighbours(trials, self._exchange(trials, top, axes))
            moved = self._regroup(trials, moved) if sweep else moved
            if sweep and moved.merit <= top.merit + self._noise:
                return moved
            top = self.climb(trials, moved)
            if not axes:
                break
        return top

    def climb(self, trials: Trials, start: Trial, is_near: bool = False) -> Trial:
        """Move the continuous variables to the nearest top. If that `is_near`, slopes will do."""
        count, first, top = len(trials.box.continuous), len(trials.tried), start
        if not count:
            return start
        if has_gradients := is_near or count > FEW or bool(trials.feasibility.constraints):
            top = self._ascend(trials, start)
        is_rough = any(_has_no_slope(trial) for trial in trials.tried[first:])
        if (count <= FEW and not is_near) or is_rough:
            top = self._simplex(trials, top, 0.01 if count == 1 or has_gradients else 0.05)
        return top

    def polish(self, trials: Trials, start: Trial) -> Trial:
        """Climb from the top of a similar criterion, and try the values next to each choice."""
        return self._try_neighbours(trials, self.climb(trials, start, is_near=True))

    def repair(self, trials: Trials, start: Trial) -> Trial:
        """Return the nearest feasible design, if slopes lead to one. Only that one is scored."""
        nearest = nearest_feasible(trials, start)
        return start if nearest is start else best([start, *trials([nearest.u])])

    def _ascend(self, trials: Trials, start: Trial) -> Trial:
        """Climb by gradient steps, from a feasible point to a feasible point."""
        first = len(trials.tried)
        if (start := self.repair(trials, start)).violation or not len(trials.box.continuous):
            return start
        last = self._sqp_path(lambda points: trials(points, beyond=True), trials, start.u)[-1]
        return best([start, self.repair(trials, last), *trials.tried[first:]])

    def _sqp_path(self, evaluate: _Evaluate, trials: Trials, start: Array) -> list[Trial]:
        """Return the path of sequential quadratic programming, with differences for slopes."""
        axes, path = trials.box.continuous, evaluate([start])
        known, slopes = {start[axes].tobytes(): path[0]}, dict[bytes, Array]()
        shape = [len(part) for part in path[0].excess or ()]

        def row(trial: Trial) -> Array:
            """Return the loss and the excesses, which are NaN where there is no design."""
            if trial.excess is None or [len(part) for part in trial.excess] != shape:
                return np.full(1 + sum(shape), np.nan)
            return np.concatenate([[-trial.value], *trial.excess])

        def at(x: Array) -> Trial:
            if x.tobytes() not in known:
                if len(known) > len(slopes) * 2 + _BACKTRACKS:
                    raise _NoGradient
                known[x.tobytes()] = evaluate([_moved(start, axes, x)])[0]
            return known[x.tobytes()]

        def values(x: Array) -> Array:
            return np.where(np.isnan(found := row(at(x))), row(path[-1]) + 1, found)

        def jacobian(x: Array) -> Array:
            if x.tobytes() not in slopes:
                if np.isnan(row(at(x))).any():
                    raise _NoGradient
                path.append(at(x))
                slopes[x.tobytes()] = self._differences(evaluate, row, at(x), axes)
            return slopes[x.tobytes()]

        with suppress(_NoGradient), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            lengths = np.linalg.norm(jacobian(start[axes])[1:], axis=1)
            if np.any((lengths == 0) & (row(path[0])[1:] > ROUNDING)):
                raise _NoGradient  # No continuous variable has a say in a broken constraint.
            scales, inside = np.where(lengths > 0, lengths, 1), _INSIDE * (lengths > 0)
            margins = {
                "type": "ineq",
                "fun": lambda x: -values(x)[1:] / scales - inside,
                "jac": lambda x: -jacobian(x)[1:] / scales[:, None],
            }
            end = scipy.optimize.minimize(
                lambda x: values(x)[0],
                start[axes],
                jac=lambda x: np.array(jacobian(x)[0]),
                method="SLSQP",
                bounds=[(0, 1)] * len(axes),
                constraints=[margins] if len(scales) else [],
                options={"maxiter": self._iterations, "ftol": self._noise / 10},
            )
            path.append(at(end.x))
        return path

    def _differences(
        self, evaluate: _Evaluate, row: Callable[[Trial], Array], here: Trial, axes: Array
    ) -> Array:
        """Return the slopes of `row`, shape (entries, axes), from whichever sides have values."""
        steps = np.where(here.u[axes] < 0.5, self._step, -self._step)
        rises, runs = np.zeros((len(axes), len(row(here)))), np.zeros(len(axes))
        for side in (1, -1):
            ends = (here.u[axes] + side * steps).clip(0, 1)
            wanted = np.flatnonzero((ends != here.u[axes]) & (self._central | (runs == 0)))
            probes = evaluate([_moved(here.u, axes[index], ends[index]) for index in wanted])
            for index, probe in zip(wanted, probes, strict=True):
                if not np.isnan(rise := row(probe) - row(here)).any():
                    rises[index] += side * rise
                    runs[index] += side * (ends[index] - here.u[axes[index]])
        return np.ascontiguousarray((rises / np.where(runs, runs, 1)[:, None]).T)

    def _simplex(self, trials: Trials, start: Trial, size: float) -> Trial:
        axes, first = trials.box.continuous, len(trials.tried)
        x = start.u[axes]
        options = {
            "initial_simplex": np.vstack([x, x + np.diag(np.where(x < 0.5, size, -size))]),
            "xatol": 1e-3,
            "fatol": self._noise,
            "maxfev": 40 * len(axes) + 20,
            "adaptive": len(axes) > 2,
        }
        scipy.optimize.minimize(
            lambda x: -trials([_moved(start.u, axes, x)])[0].merit,
            x,
            method="Nelder-Mead",
            bounds=[(0, 1)] * len(axes),
            options=options,
        )
        return best([start, *trials.tried[first:]])

    def _exchange(self, trials: Trials, top: Trial, axes: Sequence[int]) -> Trial:
        """Give each variable in turn its best value."""
        box = trials.box
        for axis in axes:
            count, spread = box.counts[axis], (np.arange(_VALUES) + 0.5) / _VALUES
            if count:
                near = 2.0 ** np.arange(int(count).bit_length()) / count
                values = np.concatenate([spread, top.u[axis] - near, top.u[axis] + near])
                moves = [_moved(top.u, axis, value) for value in values]
            else:
                moves = [_moved(top.u, axis, value) for value in (0, *spread, 1)]
            distinct = {box.snap(u).round(2 if not count else 15).tobytes(): u for u in moves}
            top = best([top, *trials(list(distinct.values()))])
        return top

    def _regroup(self, trials: Trials, top: Trial) -> Trial:
        """Send one of some exchangeable blocks to join others, and let all make room for it.

        Good designs repeat a few places, and slopes cannot change how many each of those gets.
        """
        moves = {}
        for group in trials.box.groups:
            places = (top.u[group] / _CLUSTER).round()
            for own, other in itertools.permutations(range(len(group)), 2):
                if abs(top.u[group[own]] - top.u[group[other]]).max() > _CLUSTER:
                    beside = top.u[group[other]] + 10 * self._step
                    key = group[0, 0], places[own].tobytes(), places[other].tobytes()
                    moves[key] = _moved(top.u, group[own], beside)
        scored = [one for one in trials(list(moves.values()), beyond=True) if one.value >= 0]
        starts = sorted(scored, key=lambda trial: -trial.value)[:_REGROUPINGS]
        return best([top, *(self._ascend(trials, start) for start in starts)])

    def _try_neighbours(self, trials: Trials, top: Trial) -> Trial:
        """Try each choice's neighbours with the rest adjusted, since a limit may couple them."""
        box = trials.box
        for axis in box.discrete:
            for step in np.array([1, -1]) / box.counts[axis]:
                while 0 < top.u[axis] + step < 1:
                    start = trials([_moved(top.u, axis, top.u[axis] + step)])[0]
                    if (moved := self._ascend(trials, start)).merit <= top.merit + self._noise:
                        break
                    top = moved
        return top


def on_guide(noise: float) -> Climber:
    """Return the searches for a smooth and cheap criterion, whose top is wanted to `noise` nats."""
    return Climber(noise, step=1e-4, iterations=100, central=False)


#: It climbs to the very top.
ON_GUIDE = on_guide(1e-4)


class GuidedClimber(Climber):
    """Climbs a costly criterion on a cheap `guide` that is corrected to have the same slopes.

    This is the first-order correction of Alexandrov, Dennis, Lewis and Torczon (1998). The guide
    knows the curvature and the constraints, so one set of slopes tells whether a move will gain.
    """

    def __init__(self, noise: float, guide: Trials) -> None:
        super().__init__(noise, _LONG_STEP, iterations=12, central=False)
        self._guide = guide

    def climb(self, trials: Trials, start: Trial, is_near: bool = False) -> Trial:
        """Move the continuous variables to the nearest top."""
        return self._ascend(trials, start)

    def _ascend(self, trials: Trials, start: Trial) -> Trial:
        if (top := self.repair(trials, start)).violation or not len(trials.box.continuous):
            return top
        for _ in range(self._iterations):
            way, gain = self._corrected_step(trials, here := top)
            for share in _SHORTENED:
                if top is here and share * gain > self._noise:
                    top = best([here, self.repair(trials, trials([here.u + share * way])[0])])
            if top.merit <= here.merit + self._noise:
                break
        return top

    def _corrected_step(self, trials: Trials, here: Trial) -> tuple[Array, float]:
        """Return the way to the top of the guide as it is corrected `here`, and the gain."""
        guide, axes = replace(self._guide, effort=trials.effort, tried=[]), trials.box.continuous

        def errors(found: Sequence[Trial]) -> list[Trial]:
            guessed = guide([one.u for one in found], beyond=True)
            return [
                x._replace(value=x.value - y.value) for x, y in zip(found, guessed, strict=True)
            ]

        (correction,) = self._differences(
            lambda points: errors(trials(points, beyond=True)),
            lambda one: np.array([one.value]),
            errors([here])[0],
            axes,
        )

        def corrected(points: Sequence[Array]) -> list[Trial]:
            found = guide(points, beyond=True)
            return [one._replace(value=one.value + correction @ one.u[axes]) for one in found]

        path = on_guide(self._noise)._sqp_path(corrected, guide, here.u)
        path += corrected([nearest_feasible(guide, path[-1]).u])
        top = best(path)
        return top.u - here.u, top.value - path[0].value


def nearest_feasible(trials: Trials, start: Trial) -> Trial:
    """Project `start` on the feasible set, as far as slopes lead. No design is scored."""

    def project(start: Trial, central: bool) -> Trial:
        def nearness(points: Sequence[Array]) -> list[Trial]:
            measured = trials.measure(points)
            return [one._replace(value=-np.square(one.u - start.u).sum() / 2) for one in measured]

        path = Climber(1e-12, 1e-5, 20, central)._sqp_path(nearness, trials, start.u)
        return min(path, key=lambda trial: (trial.violation, -trial.value))

    if not (0 < start.violation < np.inf and len(trials.box.continuous)):
        return start
    end = project(start, central=False) if start.violation >= _NEAR_MISS else start
    # The bias of one-sided differences outweighs a short distance, and stalls the last steps.
    return project(end, central=True) if 0 < end.violation < _NEAR_MISS else end


def _has_no_slope(trial: Trial) -> bool:
    """Whether a point is refused with no measure of how far it is from being allowed."""
    return trial.excess is None or any(np.any(part == 1) for part in trial.excess)


def _moved(u: Array, axes: Array | int, values: Array | float) -> Array:
    u = u.copy()
    u[axes] = values
    return u
