"""The global search for the best design in a box."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from oed.agreement import require_one_problem
from oed.arrays import Array, next_power_of_two
from oed.errors import InputError
from oed.estimate import Estimate
from oed.information.eig import estimate_eig
from oed.information.setup import set_up
from oed.nested.budget import warn_about
from oed.parallel import Team
from oed.problem.definition import Problem
from oed.run import Progress, Run
from oed.sampling.points import root_key, sobol
from oed.search.comparison import rank
from oed.search.objective import Objective, Score
from oed.settings import parse_options

_PEAKS = 4
_GENERATIONS = 25
_CALIBRATIONS = 3
_INFEASIBLE = Score(-1.0, 0.0)


@dataclass(frozen=True)
class Optimum:
    """The best design found, with its EIG from samples that had no part in the search.

    Attributes
    ----------
    point : array
        Its place in the box, which is the design itself unless `decode` was given.
    history : list of (array, float)
        The feasible points tried, with their EIG on the search's samples, which has no bound.
    """

    design: Any
    point: Array
    value: float
    error: float
    converged: bool
    estimate: Estimate = field(repr=False)
    history: list[tuple[Array, float]] = field(repr=False)


def optimize(
    problem: Problem,
    bounds: ArrayLike,
    *,
    decode: Callable[[Array], Any] | None = None,
    starts: Iterable[ArrayLike] = (),
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Optimum:
    """Search the box `bounds` for the design with the largest EIG.

    The box is screened on Sobol' points, and in three or more dimensions searched by
    differential evolution. The highest peaks are climbed, then compared at `tol`. `error` bounds
    the winner's value; no search can prove that there is no better design.

    Parameters
    ----------
    bounds : sequence of (low, high)
    decode : callable, optional
        Turns a point of the box into a design, or into None where it is infeasible. By default
        the model gets the point, a 1-d array.
    starts : iterable of points
        Points worth trying, such as the present design.
    comm, progress, **options
        As for `eig`.
    """
    settings = parse_options(options)
    box, starts, decode = _read_bounds(bounds), list(starts), decode or np.copy
    with Team(comm) as team:
        centre = decode(box.mean(axis=1)) if team.size > 1 else None
        require_one_problem(team, problem, centre, settings, bounds=box, starts=starts)
        search = _Search(problem, box, decode, Run(settings, team, progress))
        points = search.find_peaks(starts)
        designs = [search.decode(point) for point in points]
        best = 0
        if len(designs) > 1:
            best = rank(problem, designs, settings, team, progress, stream="finalists")[0].index
        estimate = estimate_eig(set_up(problem, designs[best], settings, team, progress))
    warn_about(settings, [estimate])
    return Optimum(
        design=designs[best],
        point=points[best],
        value=estimate.value,
        error=estimate.error,
        converged=estimate.converged,
        estimate=estimate,
        history=[(search.place(u), score.value) for u, score in search.tried],
    )


@dataclass
class _Search:
    """One search, in coordinates u that map the box to the unit cube. Collective."""

    problem: Problem
    box: Array
    decode: Callable[[Array], Any]
    run: Run
    tried: list[tuple[Array, Score]] = field(default_factory=list)

    def place(self, u: Array) -> Array:
        low, high = self.box.T
        return np.asarray(np.clip(low + (high - low) * u, low, high))

    def find_peaks(self, starts: Iterable[ArrayLike]) -> list[Array]:
        """Return the tops of the peaks that may be the highest."""
        screen = self._screening_points(starts)
        incumbent = screen[0]
        for remaining in reversed(range(_CALIBRATIONS)):
            # Samples that suit a weak design can be too few for a strong one, and flatten its peak.
            design = self.decode(self.place(incumbent))
            self._objective = Objective(self.problem, design, self.run.settings, self.run.team)
            self.tried.clear()
            self._evaluate("screening designs", screen)
            if self._is_resolved() or not remaining:
                if len(self.box) > 2:
                    self._evolve()
                peaks = self._climb()
                if self._is_resolved():
                    break
            incumbent = self._ranked()[0][0]
            screen = [*screen, *(u for u, _ in self._separate(self._ranked(), 0.1))]
        close = peaks[0][1].value - 3 * self._objective.tol
        return [self.place(u) for u, score in self._separate(peaks, 0.02) if score.value >= close]

    def _screening_points(self, starts: Iterable[ArrayLike]) -> list[Array]:
        dimension, (low, high) = len(self.box), self.box.T
        given = [np.asarray(start, float).ravel() for start in starts]
        if any(len(start) != dimension for start in given):
            raise InputError(f"each of starts must have {dimension} entries, like bounds", "starts")
        count = next_power_of_two(max(128 * min(dimension, 2), 8 * dimension))
        spread = sobol(root_key(self.run.settings.seed, "screen"), 0, 64 * count, dimension)[0]
        points = [
            np.clip((start - low) / np.where(high > low, high - low, 1), 0, 1) for start in given
        ]
        feasible = []
        for u in [*points, *spread]:
            if self.decode(self.place(u)) is not None:
                feasible.append(np.array(u))
            if len(feasible) == len(points) + count:
                break
        if not feasible:
            raise InputError(
                f"none of {len(spread)} points within bounds is feasible; narrow them", "bounds"
            )
        return feasible

    def _score(self, u: Array) -> Score:
        design = self.decode(self.place(u))
        return _INFEASIBLE if design is None else self._objective(design)

    def _evaluate(self, stage: str, points: Sequence[Array]) -> Array:
        scores = self.run.map(stage, self._score, points)
        self._record(zip(points, scores, strict=True))
        return np.array([score.value for score in scores])

    def _record(self, trials: Iterable[tuple[Array, Score]]) -> None:
        self.tried += [(u.copy(), score) for u, score in trials if score != _INFEASIBLE]

    def _ranked(self) -> list[tuple[Array, Score]]:
        return sorted(self.tried, key=lambda trial: -trial[1].value)

    def _is_resolved(self) -> bool:
        return self._ranked()[0][1].bias <= 2 * self._objective.tol

    def _evolve(self) -> None:
        dimension = len(self.box)
        population = [u for u, _ in self._ranked()[: max(4 * dimension, 20)]]
        if len(population) < 5:
            return
        scipy.optimize.differential_evolution(
            lambda columns: -self._evaluate("searching", list(columns.T)),
            [(0, 1)] * dimension,
            init=np.array(population),
            maxiter=_GENERATIONS,
            tol=0,
            atol=self._objective.tol / 10,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=int(root_key(self.run.settings.seed, "evolution")[0]) % 2**32,
        )

    def _climb(self) -> list[tuple[Array, Score]]:
        """Climb from the best points that stand apart, and return the tops, highest first."""
        dimension = len(self.box)
        radius = min(2.5 * len(self.tried) ** (-1 / dimension), 0.25)
        bases = self._separate(self._ranked(), radius, hills_only=True)
        trails = self.run.map("climbing", self._ascend, [u for u, _ in bases])
        for trail in trails:
            self._record(trail)
        tops = [max(trail, key=lambda trial: trial[1].value) for trail in trails]
        return sorted(tops, key=lambda trial: -trial[1].value)

    def _ascend(self, start: Array) -> list[tuple[Array, Score]]:
        """Return the trials of one local search, which needs no derivatives. Local to a rank."""
        trail: list[tuple[Array, Score]] = []

        def loss(u: Array) -> float:
            trail.append((u.copy(), self._score(u)))
            return -trail[-1][1].value

        dimension = len(start)
        steps = np.diag(np.where(start < 0.5, 1, -1)) * (0.01 if dimension == 1 else 0.05)
        options = {
            "initial_simplex": np.vstack([start, start + steps]),
            "xatol": 1e-3,
            "fatol": self.run.aim / 20,
            "maxfev": 40 * dimension + 20,
            "adaptive": dimension > 2,
        }
        unit_box = [(0, 1)] * dimension
        scipy.optimize.minimize(loss, start, method="Nelder-Mead", bounds=unit_box, options=options)
        return trail

    @staticmethod
    def _separate(
        ranked: list[tuple[Array, Score]], radius: float, hills_only: bool = False
    ) -> list[tuple[Array, Score]]:
        """Return the first few trials with no chosen (or no higher) one within `radius`."""
        points = np.array([u for u, _ in ranked])
        chosen: list[int] = []
        for index, u in enumerate(points):
            rivals = points[:index] if hills_only else points[chosen]
            if abs(rivals - u).max(axis=1).min(initial=math.inf) > radius:
                chosen.append(index)
            if len(chosen) == _PEAKS:
                break
        return [ranked[index] for index in chosen]


def _read_bounds(bounds: ArrayLike) -> Array:
    try:
        box = np.array(bounds, float)
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise InputError(f"bounds must be like [(0, 2), (1, 5)], got {bounds!r}", "bounds")
    if not (np.isfinite(box).all() and np.all(box[:, 0] <= box[:, 1])):
        raise InputError(f"bounds must be finite, each low end first; got {bounds!r}", "bounds")
    return box
