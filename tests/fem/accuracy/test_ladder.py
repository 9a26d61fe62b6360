"""Where the levels are graded, and how far an estimate of the error climbs them."""

import numpy as np
import pytest

import fem
from fem import Boundary, Design, Material, Region, Sensor, convergence

pytestmark = pytest.mark.slow

NOTHING = np.empty(0)


def conductor(conductivity):
    return Material.rigid(1, 1, conductivity)


def test_levels_converge_quickly_where_three_materials_meet(drawn):
    """The die is all but isothermal and the mould insulates, so the flux is that at a crack."""
    parts = drawn("""
        Rectangle(1) = {0, 0, 0, 2, 1}; Rectangle(2) = {0, 1, 0, 1, 1};
        Rectangle(3) = {1, 1, 0, 1, 1}; Coherence;
        Physical Surface("board") = {1}; Physical Surface("die") = {2};
        Physical Surface("mould") = {3};""")
    specimen = fem.Specimen(
        parts,
        conductor(1.0),
        (Boundary("foot", temperature=0.0),),
        places={"foot": "y == 0"},
        regions=(Region("die", conductor(1e3), heat_source=1.0), Region("mould", conductor(1e-3))),
    )
    model = fem.Model(specimen, np.empty((2, 0)), ())
    design = Design([Sensor("temperature", (0.5, 1.5))], [1e3])
    levels = [model.observe(NOTHING, design, h, "exact").item() for h in model.ladder[:4]]
    steps = np.abs(np.diff(levels))
    assert np.all(steps[:-1] > 4 * steps[1:])  # Halving every cell gains a factor of two.


def test_an_error_costs_no_more_than_the_solve_that_was_asked_for(strip, monkeypatch):
    specimen = fem.Specimen(strip(3), conductor(1.0), (Boundary("near", temperature=1.0),))
    model = fem.Model(specimen, np.empty((2, 0)), ())
    design, seconds, audit = (
        Design([Sensor("temperature", (0.1, 0.1, 0.1))], [0.01]),
        [],
        model.diagnostics.audit,
    )

    def counted(theta, design, h, solver):
        seconds.append(model.cost(design, h, solver).seconds)
        return audit(theta, design, h, solver)

    monkeypatch.setattr(model.diagnostics, "audit", counted)
    monkeypatch.setattr(convergence, "_UNFELT", 0.0)
    found = convergence.solve(model, NOTHING, design, np.zeros_like, 1 / 16, "reduced")
    assert sum(seconds[1:]) <= seconds[0]
    assert abs(found.observations - 0.4795001) <= found.errors  # erfc(1 / 2)
