"""Specimens shared by the tests of the model."""

import numpy as np
import pytest

import fem
from fem import convergence

STRIPS = {
    2: """Rectangle(1) = {0, 0, 0, L, L / 5};
        Physical Curve("near") = {4}; Physical Curve("far") = {2};
        Physical Curve("sides") = {1, 3};
        Physical Point("origin") = {1}; Physical Point("tip") = {2};""",
    3: """Box(1) = {0, 0, 0, L, L / 5, L / 5};
        Physical Surface("near") = {1}; Physical Surface("far") = {2};
        Physical Surface("sides") = {3, 4}; Physical Surface("faces") = {5, 6};
        Physical Curve("edge") = {1};""",
}


@pytest.fixture(scope="session")
def strip(tmp_path_factory):
    """``strip(dim, length)`` is the file of a strip along x, a fifth as wide as it is long."""
    folder = tmp_path_factory.mktemp("strips")

    def write(dim=2, length=1.0):
        path = folder / f"strip{dim}-{length}.geo"
        path.write_text(f'SetFactory("OpenCASCADE"); L = {length};\n{STRIPS[dim]}\n')
        return path

    return write


@pytest.fixture(scope="session")
def bounds():
    return np.array([[1.81e-5, 8.6e-4, 1.87e-4], [2.81e-5, 9.6e-4, 2.87e-4]])


@pytest.fixture(scope="session")
def plate(bounds):
    return fem.Model(fem.Specimen(), bounds)


@pytest.fixture(scope="session")
def design():
    """The paper's design."""
    strains = [fem.Sensor("strain", (x, 1)) for x in (0.2, 0.8)]
    temperatures = [fem.Sensor("temperature", (x, 1)) for x in (0.4, 0.6)]
    return fem.Design(strains + temperatures, (1e2, 1e3, 1e4))


@pytest.fixture(scope="session")
def drawn(tmp_path_factory):
    """``drawn(script)`` is the file of a geometry."""
    folder = tmp_path_factory.mktemp("drawn")

    def write(script):
        path = folder / f"{abs(hash(script))}.geo"
        path.write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        return path

    return write


@pytest.fixture(scope="session")
def verify():
    """Hold a specimen to a closed form, and return its model.

    The refined solution must be within `share` of the largest reading of each sensor, and within
    its own estimate. The two solvers must agree, and time steps must lead to the same limit.
    """

    def check(specimen, design, exact, share=1e-3, bounds=None, **theta):
        values = np.array(list(theta.values()), dtype=float)
        model = fem.Model(specimen, bounds or [values, values], list(theta))
        exact = np.broadcast_to(exact, (len(design.sensors), len(design.times)))
        peaks = np.abs(exact).max(axis=1).repeat(len(design.times))
        best = convergence.solve(model, values, design, lambda _: share * peaks, None, "reduced")
        misses = np.abs(best.observations - exact.ravel())
        assert np.all(misses <= best.errors), (misses / peaks, best.errors / peaks)
        assert np.all(best.errors <= share * peaks)

        reduced, direct = (model.observe(values, design, 1 / 4, s)[0] for s in fem.model.SOLVERS)
        assert np.abs((reduced - direct) / peaks).max() < 1e-4
        finer = model.observe(values, design, 1 / 16 if model.shape.dim == 2 else 1 / 8)[0]
        coarse, fine = (np.abs((one - exact.ravel()) / peaks).max() for one in (reduced, finer))
        assert fine < max(coarse / 2, 1e-4)
        return model

    return check
