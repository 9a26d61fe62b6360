"""Many points at once, in straight and curved cells."""

import numpy as np
import pytest

import meshes
from meshes.locating import find_cells
from meshes.simplex import basis


@pytest.mark.slow
@pytest.mark.parametrize("geometry", [meshes.PLATE, meshes.FLANGE])
def test_each_point_of_the_body_is_found_and_no_other(geometry):
    shape, random = meshes.Shape(geometry), np.random.default_rng(0)
    mesh = shape.coarse
    points = random.uniform(*shape.bounds, (60, shape.dim)) * random.uniform(0, 1.2, (60, 1))
    hits = find_cells(mesh, points, 1e-12).best()
    assert hits.points.tolist() == [i for i, point in enumerate(points) if shape.contains(point)]
    mapped = basis(mesh.degree, hits.where)[:, None] @ mesh.points[mesh.cells[hits.cells]]
    assert mapped[:, 0] == pytest.approx(points[hits.points], abs=1e-11)
    assert 3 < len(mapped) < 60
    assert hits.where.min() >= 0
