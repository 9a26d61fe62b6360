"""``oed reproduce``, at sizes far below its default."""

import json
from pathlib import Path

import numpy as np
import pytest

from oed.nested.allocation import SamplingLaws, allocate, work_exponent
from oed.nested.pilot import PilotSizes
from oed.rates import fit_rate
from studies.paper import linear, plate, polynomial

ONE_POINT = PilotSizes((16, 512, 1), (1, 16, 2048))
MANY_POINTS = PilotSizes((8, 128, 256), (64, 4, 512))


@pytest.fixture
def reproduce(oed, tmp_path, monkeypatch):
    """Run an example with some sizes changed; return its table and its data."""

    def run(number, module, **sizes):
        monkeypatch.setattr(module, "DEFAULT", module.DEFAULT._replace(**sizes))
        done = oed("reproduce", number, "--out", tmp_path, "--json")
        assert done.status == 0, done.err
        summary, data = done.json(), json.loads((tmp_path / "data.json").read_text())
        assert sorted(map(Path, summary["files"])) == sorted(tmp_path.iterdir())
        assert all(figure.stem in data for figure in tmp_path.glob("*.png"))
        return {quantity: ours for quantity, _, ours in summary["table"]}, data

    return run


def test_the_closed_form_of_example_1_agrees_with_quadrature():
    """Two Gauss points on each axis are exact for it."""
    nodes = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    points = np.stack(np.meshgrid(*[nodes] * 3), axis=-1).reshape(-1, 3)
    inner = polynomial.g(points[:, None], points[None]).mean(axis=1)
    assert polynomial.exact(3) == pytest.approx(polynomial.f(inner).mean())
    assert polynomial.exact(30) == 1449.375


@pytest.mark.parametrize(("beta", "delta"), [(2, 2), (1, 2), (0.5, 1), (0, 0)])
def test_the_work_exponent_is_that_of_the_plans(beta, delta):
    tolerances = np.logspace(-2, -9, 40)
    work = [allocate(SamplingLaws(beta, delta, 1, 1, 1), tol, 1.96).work for tol in tolerances]
    fitted = -fit_rate(tolerances, work).rate
    assert work_exponent(beta, delta) == pytest.approx(fitted, abs=0.03)


@pytest.mark.slow
def test_example_1(reproduce):
    pilot = PilotSizes((64, 1024, 4), (4, 64, 256))
    _, data = reproduce(
        1, polynomial, pilot=pilot, plain_pilot=pilot, dimensions=(2, 30), checked=(1, 0.3)
    )
    assert data["pilot"]["d = 30"]["delta"] == pytest.approx(2, abs=0.15)
    # The inner mean has the variance sum((1 + y)^2) / (12 M^3), which is also the bias.
    assert data["constants"]["constants"]["C3"] == pytest.approx([2 * 7 / 36, 30 * 7 / 36], rel=0.3)
    curves = data["work"]["curves"]
    assert curves["rDLQMC"]["exponent"] == pytest.approx(10 / 9, abs=0.15)
    assert curves["DLMC"]["exponent"] == pytest.approx(3, abs=0.05)
    for check in data["errors"]["rDLQMC in dimension 30"]:
        assert len(set(check["errors"])) == 100
        assert check["outside"] == sum(abs(e) > check["tol"] for e in check["errors"]) <= 10


@pytest.mark.slow
def test_an_example_that_was_cut_short_resumes(reproduce, monkeypatch, tmp_path):
    pilot = PilotSizes((8, 64, 4), (4, 8, 64))
    sizes = {"pilot": pilot, "plain_pilot": pilot, "dimensions": (2, 30), "checked": (1,)}
    whole = reproduce(1, polynomial, **sizes)
    steps = json.loads((tmp_path / "steps.json").read_text())
    (tmp_path / "steps.json").write_text(json.dumps(dict(list(steps.items())[:3])))
    monkeypatch.setattr("oed.nested_pilot", lambda *_, **__: pytest.fail("a pilot ran again"))
    assert reproduce(1, polynomial, **sizes) == whole
    assert (tmp_path / "progress.log").read_text().count("done earlier") == 3


@pytest.mark.slow
def test_example_2(reproduce):
    sizes = {"paper": ONE_POINT, "true": MANY_POINTS, "sweep": ONE_POINT}
    table, data = reproduce(2, linear, **sizes, checked=(1.0,), cuts=(0.1, 1e-3), noises=(1.0, 0.1))
    assert table["cut at TOL = 0.1, 0.001"].endswith("4.55")
    assert data["pilot"]["paper's pilot, untruncated"]["beta"] == pytest.approx(1, abs=0.5)
    assert all(low < high for low, high in data["constants-by-noise"]["constants"].values())
    assert data["errors"]["true integrand, truncated"][0]["outside"] <= 10


@pytest.mark.slow
def test_example_3(reproduce):
    sizes = {"paper": ONE_POINT, "true": MANY_POINTS, "plain": MANY_POINTS}
    table, data = reproduce(3, plate, **sizes, h=0.25, levels=3, checked=(0.1,))
    assert float(table["eta"]) == pytest.approx(2, abs=0.3)
    assert data["refinement"]["limit"] == pytest.approx(1.61885, abs=5e-3)
    assert np.max(data["temperature"]["values"]) == pytest.approx(10)
    assert data["errors"]["true integrand"][0]["outside"] <= 10


def test_a_folder_that_cannot_be_written_is_refused(oed, tmp_path):
    (tmp_path / "file").touch()
    done = oed("reproduce", 1, "--out", tmp_path / "file" / "results")
    assert done.status != 0
    assert "cannot write" in done.err
