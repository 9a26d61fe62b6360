"""Layers, split faces and cracks keep the body and its groups, and leave no gap between cells."""

import numpy as np
import pytest

import meshes
from meshes.cutting import LAYER_RATIO, add_layers, crack, split_faces
from meshes.flipping import remove_caps
from meshes.simplex import distinct_rows

GEOMETRIES = {meshes.PLATE: ("hole", "left", "top"), meshes.FLANGE: ("bore", "gasket", "end")}


def assert_same_body(cut, whole):
    assert cut.distortion() > 0
    assert cut.measure() == pytest.approx(whole.measure(), rel=1e-8)
    # A gap between cells would add to the boundary.
    for faces in [
        (cut.boundary, whole.boundary),
        *((cut.groups[n], whole.groups[n]) for n in whole.groups),
    ]:
        ours, theirs = cut.restrict(faces[0]), whole.restrict(faces[1])
        assert ours.measure() == pytest.approx(theirs.measure(), rel=1e-6)
    assert all(len(cells) == len(cut.cells) for cells in cut.regions.values())


@pytest.mark.slow
@pytest.mark.parametrize("path", GEOMETRIES, ids=lambda path: path.stem)
@pytest.mark.parametrize("corners", [1, 2, 3])
def test_layers_towards_points_edges_and_facets(path, corners):
    mesh = meshes.Shape(path).coarse
    faces = np.vstack([mesh.groups[name] for name in GEOMETRIES[path]])[:, :corners]
    layered = add_layers(mesh, distinct_rows(faces), 2)
    assert_same_body(layered, mesh)
    vertex = faces[0, 0]
    reach = [
        np.linalg.norm(
            one.points[one.vertices[(one.vertices == vertex).any(axis=1)]] - one.points[vertex],
            axis=2,
        )
        for one in (mesh, layered)
    ]
    assert reach[1][reach[1] > 0].min() < 1.1 * LAYER_RATIO**2 * reach[0].max()


@pytest.mark.slow
@pytest.mark.parametrize("path", GEOMETRIES, ids=lambda path: path.stem)
def test_splitting_edges_that_share_cells(path):
    mesh, random = meshes.Shape(path).coarse, np.random.default_rng(0)
    edges = mesh.faces(1)
    edges = distinct_rows(edges)[::3]
    cut = split_faces(mesh, edges, random.dirichlet([5, 5], len(edges)))
    assert_same_body(cut, mesh)
    assert cut.face_counts[0] == mesh.face_counts[0] + len(edges)


def test_a_crack_that_ends_inside_the_body_stays_closed_at_its_tips():
    mesh = meshes.Shape(meshes.PLATE).mesh(1 / 8)
    facets = mesh.neighbours()[1]
    inner = facets[~np.isin(facets, mesh.boundary).any(axis=1)][:1]
    assert len(crack(mesh, inner).points) == len(mesh.points) + 1  # the middle of the edge


def largest_angle(mesh):
    corners = mesh.points[mesh.vertices] @ [1, 1j]
    turns = (np.roll(corners, 1, 1) - corners) / (np.roll(corners, 2, 1) - corners)
    return np.abs(np.angle(turns, deg=True)).max()


@pytest.mark.slow
@pytest.mark.parametrize("side", range(3))
def test_caps_on_free_edges_and_on_the_boundary_are_removed(side):
    whole = meshes.Shape(meshes.PLATE).coarse
    is_far = np.linalg.norm(whole.points[whole.vertices], axis=2).min(axis=1) > 0.2
    cells = np.sort(whole.vertices[is_far])[::2]
    cut = split_faces(whole, cells, np.tile(np.roll([0.001, 0.4, 0.599], side), (len(cells), 1)))
    better = remove_caps(cut)
    assert largest_angle(better) < 165 < 179 < largest_angle(cut)
    assert_same_body(better, whole)
