"""The stress sensor against closed forms, and through a study."""

import numpy as np
import pytest

import fem
from fem import Boundary, Design, Material, Sensor
from fem.sensors import KINDS
from studies.bundled import copy_study

pytestmark = pytest.mark.slow


def test_a_warm_tube_under_pressure_has_lames_stresses(drawn, verify):
    script = """Rectangle(1) = {1, 0, 0, 1, 0.5};
        Physical Curve("ends") = {1, 3}; Physical Curve("bore") = {4};"""
    material = Material.of(youngs_modulus="e", poisson_ratio=0.3, expansion=1e-5)
    boundaries = Boundary("ends", fixed="y"), Boundary("bore", pressure=3e7)
    specimen = fem.Specimen(drawn(script), material, boundaries, "axisymmetric", (), (), 20.0)
    sensors = [Sensor("stress", (1.25, 0.2), axes) for axes in ("xx", "hoop", "yy")]
    exact = 1e7 * np.array([[1 - 4 / 1.25**2], [1 + 4 / 1.25**2], [2 * 0.3 - 4]])
    verify(specimen, Design(sensors, [1.0]), exact, bounds=[[1e11], [3e11]], e=2e11)


@pytest.mark.parametrize("hypothesis", ["plane_stress", "plane_strain"])
def test_a_pull_off_the_fibres_is_the_same_stress_whatever_their_angle(strip, verify, hypothesis):
    moduli = {"youngs_modulus": (14, 1, 1.2), "shear_modulus": (0.5, 0.4, 0.3)}
    material = Material.of(**moduli, poisson_ratio=(0.3, 0.25, 0.45), orientation="angle")
    boundaries = Boundary("near", fixed="x"), Boundary("origin", fixed="y")
    boundaries += (Boundary("far", traction=(0.01, 0)),)
    sensors = [Sensor("stress", (0.4, 0.1), way) for way in ("xx", 60.0)]
    sensors.append(Sensor("stress", direction=-30.0, over="far"))
    specimen, design = fem.Specimen(strip(), material, boundaries, hypothesis), Design(sensors, [1])
    verify(specimen, design, [[0.01], [0.0025], [0.0075]], bounds=[[-10], [60]], angle=25)


@pytest.mark.parametrize(("kind", "exact"), [("stress", 1.5), ("force", 0.3)])
def test_a_new_kind_gets_what_it_reads_from_a_body_that_yields(strip, monkeypatch, kind, exact):
    monkeypatch.setitem(KINDS, "new", type("New", (type(KINDS[kind]),), {"name": "new"})())
    steel = Material.of(youngs_modulus=100.0, poisson_ratio=0.3, yield_stress=1.5)
    boundaries = Boundary("near", fixed="x"), Boundary("origin", fixed="y")
    boundaries += (Boundary("far", displacement={"x": "0.03 * t"}),)
    model = fem.Model(fem.Specimen(strip(), steel, boundaries, "plane_stress"), [[], []], ())
    readings = model.observe(np.empty((1, 0)), Design([Sensor("new", over="far")], [1.0]), 1 / 4)
    assert readings.item() == pytest.approx(exact, rel=1e-4)


def test_a_study_has_its_key_and_its_noise(oed, tmp_path):
    path, out = copy_study("plate", tmp_path)[0], tmp_path / "out"
    text = path.read_text().replace("\n[design]", "\n[design]\nstress_sensors = [[0.5, 0.5]]")
    path.write_text(text.replace("sd = { ", "sd = { stress = 0.003, "))
    assert "stress xx at (0.5, 0.5)" in oed("solve", path, "--json").json()["labels"][-1]
    assert oed("eig", path, "--tol", 0.05, "--json", "--out", out).json()["value"] > 2.0
    assert oed("report", out).status == 0
    assert "stress_sensors" in oed("schema").out
