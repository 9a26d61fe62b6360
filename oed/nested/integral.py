"""Nested integrals of any f and g: the integral over y of f(the integral over x of g(y, x))."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from oed.arrays import Array
from oed.errors import InputError, InputTypeError, ModelError
from oed.estimate import Estimate
from oed.nested.budget import conclude, fixed_sizes, sampling_target, unsampled, warn_about
from oed.nested.growth import grow
from oed.nested.loop import DoubleLoop, Tile, blocks
from oed.nested.pilot import Pilot, PilotSizes, plan_run, run_pilot
from oed.parallel import Team
from oed.run import Cost, EvaluationLimit, Progress, Run
from oed.sampling.directions import check_dimension
from oed.sampling.points import child_keys, root_key, sobol, uniform
from oed.settings import DEFAULT_TOL, MAX_REPLICATES, Settings, parse_options, whole

_SAMPLERS = {"qmc": sobol, "mc": uniform}

#: Fewer outer points than this give replicates that are far from normal.
_RAREST = 64

#: How far out, in deviations of the integrand, a value that no point has met is taken to lie.
_EVENT_DEVIATIONS = 4

_TARGET = "the nested integral"
_EIG_OPTIONS = ("interest", "prediction", "h", "truncate", "surrogate", "pilot")
_LAST_AXIS = "index and sum coordinates on the last axis, as in (y * x).sum(axis=-1)"


def nested_integral(
    f: Callable[[Array], Array],
    g: Callable[[Array, Array], Array],
    d_outer: int,
    d_inner: int,
    *,
    outer: str | None = None,
    inner: str | None = None,
    inner_replicates: int = 1,
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the integral over y of f(the integral over x of g(y, x)), both on unit cubes.

    This is the rDLQMC estimator, with a fresh inner scramble for every outer point. It costs
    ``replicates * n_outer * inner_replicates * n_inner`` values of g.

    Parameters
    ----------
    f : callable
        Acts on each entry of an array.
    g : callable
        ``g(y, x)`` for arrays that broadcast, with coordinates on the last axis.
    outer, inner : {"qmc", "mc"}
        The points of each loop: scrambled Sobol' (the default, unless method is "dlmc") or plain.
    inner_replicates : int
        The paper's R: inner randomizations that are averaged before f. Its S is `replicates`.
    comm, progress, **options
        As for `eig`.

    Examples
    --------
    >>> import oed
    >>> result = oed.nested_integral(lambda z: z**2, lambda y, x: (y + x).sum(-1), 1, 1, tol=1e-4)
    >>> abs(result.value - 13 / 12) <= result.error <= 1e-4
    True
    """
    settings = _parse(options)
    integral = Integral(
        f, g, d_outer, d_inner, *_samplers(settings, outer, inner), inner_replicates
    )
    with Team(comm) as team:
        run = Run(settings, team, progress)
        try:
            loops, target = [IntegralLoop(run, integral)], sampling_target(settings, 0)
            result = grow(loops, target, fixed_sizes(settings), rarest=_RAREST)
            samples = result.statistics.samples
            rounding = {"truncation": 1e-14 * float(abs(samples).max())}
            estimate = conclude(run, [result], samples, target=_TARGET, errors=rounding)
        except EvaluationLimit as limit:
            estimate = unsampled(run, _TARGET, str(limit))
    warn_about(settings, [estimate])
    return estimate


def nested_pilot(
    f: Callable[[Array], Array],
    g: Callable[[Array, Array], Array],
    d_outer: int,
    d_inner: int,
    *,
    outer: str | None = None,
    inner: str | None = None,
    sizes: tuple[tuple[int, int, int], tuple[int, int, int]] = PilotSizes(),
    comm: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Pilot:
    """Measure the rates and constants of `nested_integral`, and plan for `tol`.

    Parameters
    ----------
    sizes : ((S, N, M), (N, R, M))
        The run for the outer variance, and that for the inner variance and the bias.
    f, g, d_outer, d_inner, outer, inner, comm, progress, **options
        As for `nested_integral`. With ``replicates=1`` the plan is the paper's.
    """
    settings = _parse(options)
    integral = Integral(f, g, d_outer, d_inner, *_samplers(settings, outer, inner))
    with Team(comm) as team:
        loop = IntegralLoop(Run(settings, team, progress), integral, "pilot")
        independent = integral.outer == "mc", integral.inner == "mc"
        pilot = run_pilot(loop, PilotSizes.parse(sizes), independent)
    return dataclasses.replace(pilot, plan=plan_run(loop, pilot, settings.tol or DEFAULT_TOL))


@dataclass(frozen=True)
class Integral:
    """A nested integral, and the kind of points for each loop."""

    f: Callable[[Array], Array]
    g: Callable[[Array, Array], Array]
    d_outer: int
    d_inner: int
    outer: str = "qmc"
    inner: str = "qmc"
    inner_replicates: int = 1

    def __post_init__(self) -> None:
        for key in ("f", "g"):
            if not callable(getattr(self, key)):
                raise InputTypeError(f"{key} must be callable, got {getattr(self, key)!r}", key)
        for key in ("outer", "inner"):
            if getattr(self, key) not in tuple(_SAMPLERS):
                raise InputError(f"{key} must be 'qmc' or 'mc', got {getattr(self, key)!r}", key)
            dimension = whole(f"d_{key}", getattr(self, f"d_{key}"), 1)
            object.__setattr__(self, f"d_{key}", dimension)
            if getattr(self, key) == "qmc":
                check_dimension(dimension, f"the {key} integral")
        count = whole("inner_replicates", self.inner_replicates, 1, MAX_REPLICATES)
        object.__setattr__(self, "inner_replicates", count)

    def check_broadcasting(self, run: Run) -> None:
        """Raise unless g gives a point the same value alone as in a batch. Collective.

        Indexing or summing the wrong axis can leave a shape that fits, and a wrong integral.
        """
        y = uniform(root_key(0, "trial y"), 0, 2, self.d_outer).reshape(2, 1, -1)
        x = uniform(root_key(0, "trial x"), 0, 6, self.d_inner).reshape(2, 3, -1)
        if run.settings.max_evaluations:  # Otherwise the count is that of the sample alone.
            run.count(x[..., 0].size + 1)
        together = run.team.on_root(lambda: _call("g", self.g, (2, 3), y.copy(), x.copy()))
        alone = run.team.on_root(lambda: _call("g", self.g, (1, 1), y[1:], x[1:, 2:]))
        if abs(alone[0, 0] - together[1, 2]) > 1e-5 * abs(together).max():
            raise ModelError(f"g gives a point another value alone than in a batch; {_LAST_AXIS}")


class IntegralLoop(DoubleLoop):
    """The double loop of an `Integral`. Its inner sums are rows of totals and of counts."""

    first_inner = 8

    def __init__(self, run: Run, integral: Integral, stream: str = "integral") -> None:
        super().__init__(run, (stream,), integral.d_outer + integral.d_inner)
        self._integral, dimensions = integral, [integral.d_outer, integral.d_inner]
        functions = [integral.f, integral.g]
        run.team.require_same(integrand=functions, dimensions=dimensions, options=run.settings)
        integral.check_broadcasting(run)
        self.name = f"{integral.outer} outer points, {integral.inner} inner points"
        if integral.inner == "mc":
            self.gaps_in_bias = 2.5  # A kink in f can slow the bias to 1 / sqrt(M).

    def cost(self, n_outer: int, n_inner: int) -> Cost:
        """Predict the effort; an evaluation is one value of g."""
        values = self.run.settings.replicates * n_outer * self._integral.inner_replicates * n_inner
        return Cost(values * self._value_work, values)

    def draw_outer(self, tile: Tile) -> Array:
        """Return the outer points, shape (n, 1, d_outer)."""
        integral, keys = self._integral, self.keys("outer", tile.replicates)
        y = _SAMPLERS[integral.outer](keys, tile.start, tile.stop, integral.d_outer)
        y = y.reshape(-1, 1, integral.d_outer)
        y.flags.writeable = False
        return y

    def sum_inner(self, tile: Tile, outer: Array, start: int, stop: int) -> Array:
        """Return the total of g and the number of its terms."""
        integral, point_keys = self._integral, self.inner_keys(tile)
        sums = np.zeros((2, len(outer)))
        for replicate in range(integral.inner_replicates):
            keys = child_keys(point_keys, replicate, replicate + 1)
            for first, last in blocks(start, stop, len(outer) * integral.d_inner):
                x = _SAMPLERS[integral.inner](keys, first, last, integral.d_inner)
                shape = len(outer), last - first
                self.run.charge(math.prod(shape) * self._value_work, math.prod(shape))
                sums[0] += _call("g", integral.g, shape, outer, x).sum(axis=1)
                sums[1] += last - first
        return sums

    def merge(self, first: Array, second: Array) -> Array:
        """Add totals and counts."""
        return np.asarray(first + second)

    def apply_outer(self, outer: Array, sums: Array) -> Array:
        """Return f of the inner means."""
        return _call("f", self._integral.f, (len(outer),), sums[0] / sums[1])

    def event_size(self, probability: float) -> float:
        """Put the event a few deviations out. An integrand that has not varied gives no scale."""
        return probability * _EVENT_DEVIATIONS * self.spread or math.inf

    @property
    def _value_work(self) -> int:
        return 15 + 8 * self._integral.d_inner


def _call(name: str, function: Callable[..., Any], shape: tuple[int, ...], *points: Array) -> Array:
    """Return the finite values of f or g, in `shape`."""
    try:
        values = np.asarray(function(*points)).astype(float, casting="same_kind", copy=False)
    except Exception as error:
        shapes = " and ".join(str(argument.shape) for argument in points)
        raise ModelError(
            f"{name} raised {type(error).__name__}: {error}, for arrays of shape {shapes}"
        ) from error
    if values.shape == (*shape, 1):
        values = values[..., 0]
    fits = all(size in (1, wanted) for size, wanted in zip(values.shape, shape, strict=False))
    if values.ndim != len(shape) or not fits:
        remedy = _LAST_AXIS if name == "g" else "it must act on each entry, as numpy.log does"
        raise ModelError(
            f"{name} must return shape {shape}, but it returned {values.shape}; {remedy}"
        )
    values = np.broadcast_to(values, shape)
    if not np.isfinite(values).all():
        where = tuple(np.argwhere(~np.isfinite(values))[0])
        culprits = [
            np.broadcast_to(p, shape + p.shape[len(shape) :])[where].tolist() for p in points
        ]
        raise ModelError(
            f"{name} returned {values[where]} at {', '.join(map(str, culprits))}; it must be "
            "finite wherever it is sampled"
        )
    return values


def _parse(options: dict[str, Any]) -> Settings:
    for key in _EIG_OPTIONS:
        if key in options:
            raise InputTypeError(f"{key} is an option of eig, not of a nested integral", key)
    return parse_options(options)


def _samplers(settings: Settings, outer: str | None, inner: str | None) -> tuple[str, str]:
    default = "mc" if settings.method == "dlmc" else "qmc"
    return outer or default, inner or default
