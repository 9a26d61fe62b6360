"""The meshes that a solid's levels adapt to its sensors."""

import numpy as np
import pytest

import fem
import studies
from fem import Boundary, Design, Interface, Material, Region, Sensor
from fem.accuracy import family
from meshes.cutting import largest_sines
from meshes.untangle import quality
from studies.bundled import FOLDER
from studies.models.sensors import to_fem
from tests.problems.coverage.readings import ANGLE, SINGULAR, singular

pytestmark = pytest.mark.slow

POST = """Cylinder(1) = {0, 0, 0, 0, 0, 2, 1};
    Physical Surface("mantle") = {1}; Physical Surface("top") = {2};"""


def held(geometry, design, **temperatures):
    boundaries = [Boundary(name, temperature=value) for name, value in temperatures.items()]
    model = fem.Model(fem.Specimen(geometry, Material.rigid(1, 1, 1), boundaries), [[], []], ())
    model.focus = design
    return model


def test_each_level_gains_more_at_a_reentrant_edge_than_halving_every_cell_does(drawn):
    points = [(-0.1, 0.15, 0.4), (-0.5, -0.4, 1.0), (0.4, 0.3, 0.1)]
    design = Design([Sensor("temperature", point) for point in points], [100.0])
    model, exact = held(drawn(ANGLE), design, hot=SINGULAR), singular(*np.transpose(points)[:2])
    errors = [np.abs(model.observe([], design, h, "exact") - exact).max() for h in model.ladder[:3]]
    assert np.all(np.divide(errors[:-1], errors[1:]) > 2 ** (4 / 3))
    mesh = model.diagnostics.mesh(design, model.ladder[2])
    distances = np.hypot(*mesh.points[mesh.vertices].mean(axis=1).T[:2])
    assert np.mean(distances < 0.25) > 0.25  # That is a twentieth of the body.


def test_cells_stay_curved_and_in_shape_where_the_temperature_jumps(drawn):
    design = Design([Sensor("temperature", (0.5, 0, 1.5))], [100.0])
    model = held(drawn(POST), design, mantle=0.0, top=1.0)
    mesh = model.diagnostics.mesh(design, model.ladder[2])
    assert len(mesh.cells) > 4 * len(model.shape.coarse.cells)
    assert mesh.measure() == pytest.approx(2 * np.pi, rel=1e-4)  # Straight cells lack 7%.
    assert quality(mesh).min() > 0.5
    assert largest_sines(mesh).min() > 1e-3


def test_the_levels_differ_where_a_spot_makes_the_mesh_too_large_to_adapt(drawn, monkeypatch):
    spot = Boundary("top", heat_flux="exp(-20 * ((x - 0.2)^2 + y^2))")
    model = fem.Model(fem.Specimen(drawn(POST), Material.rigid(1, 1, 1), [spot]), [[], []], ())
    monkeypatch.setattr(family, "_ADAPTED_CELLS", len(model.shape.coarse.cells))
    design = Design([Sensor("temperature", (0.2, 0, 1.9))], [0.1])
    first, second = (model.diagnostics.mesh(design, h) for h in model.ladder[:2])
    assert len(second.cells) > len(first.cells) > len(model.shape.coarse.cells)


def test_a_chip_on_a_board_nears_what_graded_hexahedra_give():
    """Tricubic ones, on 75,000 nodes and inverted from Laplace's transform, give 17.125 K."""
    study = studies.load(FOLDER / "package.toml")
    model, design = study.model, study.design(heating=0.125 / 4.5e-9)
    built, theta = to_fem(design), model.prior.medians()
    body, at = model.rig(design).around(theta), built.times.index(120.0)
    coarse, fine = (body.observe(theta, built, h, "exact")[0, at] for h in body.ladder[1:3])
    assert 0 < 17.125 - fine < (fine - coarse) / 3 < 0.1


def test_a_curved_body_turns_without_strain_on_the_coarsest_level(drawn):
    turned = {"x": "-z / 100", "y": 0.0, "z": "x / 100"}
    steel = Material.of(youngs_modulus=1.0, poisson_ratio=0.3)
    specimen = fem.Specimen(drawn(POST), steel, [Boundary("top", displacement=turned)])
    design = Design([Sensor("strain", (0.9, 0.1, 0.5), "zz")], [1.0])
    model = fem.Model(specimen, [[], []], ())
    assert abs(model.observe([], design, model.ladder[0], "exact")) < 1e-9


def test_layers_follow_the_field_where_a_contact_ends_among_three_materials(drawn):
    """The solid is a prism, so the plane's levels, which cost little, give its true reading."""

    def read(dim, rungs):
        shape, kind, depth = ("Box", "Volume", ", 1") if dim == 3 else ("Rectangle", "Surface", "")
        parts = drawn(f"""
            {shape}(1) = {{0, 0, 0, 2, 1{depth}}}; {shape}(2) = {{0, 1, 0, 1, 1{depth}}};
            {shape}(3) = {{1, 1, 0, 1, 1{depth}}}; Coherence; Physical {kind}("board") = {{1}};
            Physical {kind}("die") = {{2}}; Physical {kind}("mould") = {{3}};""")
        specimen = fem.Specimen(
            parts,
            Material.rigid(1, 1, 1.0),
            (Boundary("foot", temperature=0.0),),
            places={"foot": "y == 0", "glue": "y == 1 and x < 1"},
            regions=(
                Region("die", Material.rigid(1, 1, 100.0), heat_source=1.0),
                Region("mould", Material.rigid(1, 1, 0.2)),
            ),
            interfaces=(Interface("glue", 2.0),),
        )
        model = fem.Model(specimen, [[], []], ())
        model.focus = design = Design([Sensor("temperature", (0.5, 1.5, 0.5)[:dim])], [1e3])
        return [model.observe([], design, model.ladder[one], "exact").item() for one in rungs]

    (first, second), (rough, plane) = read(3, [0, 1]), read(2, [0, 4])
    assert abs(second - plane) < min(abs(second - first), abs(rough - plane) / 5)


def test_a_dent_counts_in_full_only_near_it(drawn):
    """Where the post touches the edge, cells must leave the true boundary to stay valid."""
    boss = drawn("""Box(1) = {0, 0, 0, 10, 6, 1}; Cylinder(2) = {5, 1, 1, 0, 0, 3, 1};
        BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};""")
    geometry = fem.Model(
        fem.Specimen(boss, Material.rigid(1, 1, 1), ()), [[], []], ()
    ).shape.geometry
    gaps = geometry.facet_gaps
    assert gaps.equivalent_gap(gaps.middles) == pytest.approx(geometry.gap)
    assert gaps.equivalent_gap(np.array([[0.0, 6.0, 0.0]])) < geometry.gap / 3
