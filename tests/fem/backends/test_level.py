"""A level whose mesh moves with the parameters."""

import numpy as np
import pytest

import fem
from fem import Boundary, Design, Material, Sensor
from fem.accuracy.family import Recipe
from fem.backends.case import Case
from fem.backends.level import Level
from fem.backends.timegrid import Euler
from fem.backends.tolerance import Tolerance
from fem.box import Box

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("solver", ["reduced", "direct", "general"])
def test_each_row_may_have_a_shape_of_its_own(request, strip, solver):
    if solver == "general":
        request.getfixturevalue("general_backend")
    held = Boundary("near", fixed="x"), Boundary("origin", fixed="y")
    pulled = Boundary("far", displacement={"x": 0.01})
    material = Material.of(youngs_modulus=3.0, poisson_ratio=0.3)
    specimen = fem.Specimen(strip(), material, (*held, pulled), "plane_stress")
    model, lengths = fem.Model(specimen, [[0.8], [2.0]], ["length"]), np.array([0.8, 1.3, 2.0])
    design = Design([Sensor("displacement", (0.5, 0.1), "x"), Sensor("force", over="far")], [1.0])
    box, steps = Box(("length",), (0.8,), (2.0,)), [(Euler(0.5, model.coarsest), 1.0)]
    case = Case({"length": lengths}, 3, box, model.layout(design), 1.0, steps, solver, Tolerance())
    stretched = case._replace(morph=lambda points, values: points * [values["length"], 1])
    readings = Level(model.body.family.mesh(Recipe(2, 1)), model.body.specimen, 2, 0).observe(
        stretched
    )
    assert readings == pytest.approx(np.outer(0.01 / lengths, [0.5, 3.0 * 0.2]), rel=1e-6)
