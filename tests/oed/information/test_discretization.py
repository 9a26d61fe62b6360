"""Models with a resolution, whose EIG is known at every h."""

import math

import numpy as np
import pytest
from scipy import stats

import oed


def family(error, **declared):
    model = oed.Discretized(lambda theta, _, h: theta * (1 + error(h)), **declared)
    return oed.Problem(model, [stats.norm()], oed.GaussianNoise(sd=0.3))


def exact(error=0.0):
    return math.log1p(((1 + error) / 0.3) ** 2) / 2


@pytest.mark.parametrize(
    ("error", "order"),
    [
        (lambda h: 3 * h**2 + 5 * h**3, 2),
        (lambda h: 3 * h**2 + 5 * h**3, None),
        (lambda h: h / 2, 1),
        (lambda h: h / 2, 2),
        (lambda h: 2 * h**1.33, 2),
        (lambda h: 2 * h**2 - 16 * h**3, 2),
        (lambda h: h**2 * math.cos(math.pi * math.log2(h)), 2),
        (lambda h: 0.0, None),
    ],
    ids=["second", "undeclared", "first", "overstated", "corner", "cancelling", "wavy", "exact"],
)
def test_the_bound_reaches_the_continuous_problem(error, order):
    result = oed.eig(family(error, order=order), tol=3e-3)
    assert result.converged and "continuous" in result.target
    assert abs(result.value - exact()) <= result.error <= 3e-3


def test_a_fixed_h_is_the_target():
    result = oed.eig(family(lambda h: h), tol=2e-3, h=0.3)
    assert abs(result.value - exact(0.3)) <= 2e-3
    assert result.budget["discretization"] == 0 and "h = 0.3" in result.target


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (family(lambda h: h, finest=1 / 16), "allow a finer h"),
        (family(lambda h: -math.log(h)), "do not show convergence"),
        (family(lambda h: h**2, finest=1 / 8), "three or more levels"),
    ],
)
def test_too_few_levels_or_divergence_are_reported(problem, cause):
    with pytest.warns(oed.EstimateWarning, match=cause):
        result = oed.eig(problem, tol=1e-3)
    assert not result.converged and result.error >= abs(result.value - exact())


def test_refine_finds_the_rate_and_its_constant():
    study = oed.refine(family(lambda h: 0.5 * h**1.5), levels=5, h=1 / 8)
    assert study.asymptotic and study.r_squared > 0.999
    assert study.eta == pytest.approx(1.5, abs=0.02)
    assert study.constant == pytest.approx(0.5 / (1 + 0.3**2), rel=0.08)
    assert abs(study.limit - exact()) <= study.error


@pytest.mark.parametrize("order", [0.5, 1, 2])
@pytest.mark.parametrize(("second", "gap"), [(0, 1), (2, 1), (2, 0.5), (-1.5, 1)])
def test_the_rate_and_the_limit_are_within_their_bounds(order, second, gap):
    study = oed.refine(family(lambda h: (1 + second * h**gap) * h**order / 2), levels=5)
    assert abs(study.eta - order) <= study.eta_error
    assert math.isinf(study.limit_error) or abs(study.limit - exact()) <= study.limit_error
    assert second or (study.asymptotic and study.limit_error < 0.1)


def test_refine_warns_before_the_asymptotic_range():
    study = oed.refine(family(lambda h: h**2 - 8 * h**3))
    assert not study.asymptotic and "not yet asymptotic" in study.notes[0]


def recorded(error, seen, smallest=0.0, **declared):
    def function(theta, _, h):
        if h < smallest:
            raise oed.ResolutionLimit(f"h = {h} needs 90 GB")
        seen.add(h)
        return theta * (1 + error(h))

    return oed.Discretized(function, **declared)


def problem_of(model):
    return oed.Problem(model, [stats.norm()], oed.GaussianNoise(sd=0.3))


@pytest.mark.parametrize(
    ("call", "is_faster"),
    [
        (lambda p: oed.eig(p), True),
        (lambda p: oed.compare(p, [1]), True),
        (lambda p: oed.select(p, [1, 2], 1), True),
        (lambda p: oed.shrinkage(p), True),
        (lambda p: oed.eig(p, h=0.1), False),
        (lambda p: oed.refine(p, tol=1e-2), False),
        (lambda p: oed.select(p, [1, 2], 1, method="rdlqmc", n_outer=32, n_inner=256), False),
    ],
)
def test_the_faster_family_serves_only_where_h_is_free(call, is_faster):
    slow, fast = set(), set()
    faster = recorded(lambda h: h**8, fast, halves_error=True)
    call(problem_of(recorded(lambda h: h**2, slow, faster=faster)))
    assert (bool(fast), bool(slow)) == (is_faster, not is_faster)


@pytest.mark.parametrize(
    ("errors", "levels"),
    [([1e-4, 2e-5, 0], 2), ([0.1, -1e-3, 2e-4, 0], 3), ([0.3, 0.06, 1e-3, -2e-4, 0], 4)],
)
def test_a_family_that_halves_its_error_builds_only_the_levels_it_needs(errors, levels):
    seen = set()
    model = recorded(lambda h: errors[round(-math.log2(h))], seen, coarsest=1, halves_error=True)
    result = oed.eig(problem_of(model))
    assert len(seen) == levels and result.converged
    assert abs(exact(errors[levels - 1]) - exact()) <= result.budget["discretization"]


@pytest.mark.parametrize(("smallest", "is_bounded"), [(1 / 4, False), (1 / 16, True)])
def test_a_level_that_does_not_fit_ends_the_refinement(smallest, is_bounded):
    with pytest.warns(oed.EstimateWarning, match="needs 90 GB"):
        result = oed.eig(problem_of(recorded(lambda h: h, set(), smallest)), tol=1e-3)
    assert not result.converged and result.h == smallest
    assert math.isfinite(result.error) == is_bounded and abs(result.value - exact()) <= result.error


def test_a_first_level_that_does_not_fit_is_refused():
    with pytest.raises(oed.ResolutionLimit, match="needs 90 GB"):
        oed.eig(problem_of(recorded(lambda h: h, set(), smallest=1)))


def test_an_error_that_no_level_reveals_counts_where_h_is_free():
    problem = family(lambda h: h**2, floor=lambda design: (design, "the hole is a polygon"))
    small = oed.eig(problem, 4e-3)
    assert small.converged and small.budget["discretization"] > 4e-3
    with pytest.warns(oed.EstimateWarning, match="the hole is a polygon"):
        assert oed.eig(problem, 0.02).error > 0.02
    assert oed.eig(problem, 0.02, h=0.1).converged


def test_a_plain_models_own_attributes_declare_nothing():
    class Model:
        gamma, floor, levels = np.array([1.0, 2.0]), 0.1, object()

        def __call__(self, theta, design):
            return theta * self.gamma + self.floor

    problem = oed.Problem(Model(), [stats.norm()] * 2, oed.GaussianNoise(sd=0.5), expensive=True)
    found = oed.eig(problem, tol=0.05)
    assert abs(found.value - math.log(5 * 17) / 2) <= found.error
