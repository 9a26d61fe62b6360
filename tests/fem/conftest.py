"""Specimens shared by the tests of the model."""

import numpy as np
import pytest

import fem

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
