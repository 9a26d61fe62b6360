"""Blocks with named faces, and solves that are held to their own bounds."""

import numpy as np
import pytest

import fem
from fem import Boundary, convergence


@pytest.fixture(scope="session")
def block(drawn):
    """``block(hypothesis, material, *boundaries)`` is a unit square or cube from x = `start`."""

    def make(hypothesis, material, *boundaries, start=0.0, height=1.0, **more):
        solid = hypothesis == "solid"
        shape = (
            f"Box(1) = {{{start}, 0, 0, 1, {height}, 1}};"
            if solid
            else (f"Rectangle(1) = {{{start}, 0, 0, 1, {height}}};")
        )
        places = {"left": f"x == {start}", "right": f"x == {start + 1}", "bottom": "y == 0"}
        places |= {"top": f"y == {height}"} | ({"back": "z == 0"} if solid else {})
        material = fem.Material.of(**material)
        hypothesis = None if solid else hypothesis
        return fem.Specimen(drawn(shape), material, boundaries, hypothesis, places=places, **more)

    return make


@pytest.fixture(scope="session")
def bar(block):
    """The same with unit area, free to contract, and with these conditions on its top."""

    def make(hypothesis, material, *others, initial_temperature=0.0, **top):
        held = [Boundary("bottom", fixed="y"), Boundary("top", **top), *others]
        held += [Boundary("left", fixed="x")] * (hypothesis != "axisymmetric")
        held += [Boundary("back", fixed="z")] * (hypothesis == "solid")
        return block(hypothesis, material, *held, initial_temperature=initial_temperature)

    return make


@pytest.fixture(scope="session")
def level():
    """Return the readings on one level of the ladder, whose balance must hold."""

    def read(specimen, design, rung=0):
        model = fem.Model(specimen, [[0.0]] * 2, ["unused"])
        readings, balance = model.diagnostics.audit([0.0], design, model.ladder[rung], "exact")
        assert balance.doubt < 1e-4, balance.cause
        return readings

    return read


@pytest.fixture(scope="session")
def bounded():
    """Refine to a `tolerance`, and hold the readings to the `exact` ones within their bounds."""

    def check(specimen, design, exact, tolerance):
        model = fem.Model(specimen, [[0.0]] * 2, ["unused"])
        best = convergence.solve(
            model, np.zeros(1), design, lambda x: 0 * x + tolerance, None, "reduced"
        )
        assert np.all(np.abs(best.observations - np.ravel(exact)) <= best.errors)
        assert np.all(best.errors <= tolerance)

    return check
