"""Thousands of designs in one process do not use up its memory."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow

# Records the peak memory, in MiB, at each call.
MODEL = """
    import resource

    def forward(theta, design):
        with open("memory", "a") as file:
            print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, file=file)
        return design["gain"] * theta
"""


def test_three_thousand_designs(oed, python_study, tmp_path):
    study = python_study(MODEL)
    gains = np.linspace(0.01, 0.1, 3000).tolist()
    study.write_text(f"{study.read_text()}[sweep]\ngain = {gains}\n")
    sizes = ("--method", "dlmc", "--n-outer", 8, "--n-inner", 8, "--replicates", 2)
    designs = oed("sweep", study, *sizes, "--json").json["designs"]
    assert sorted(entry["design"]["gain"] for entry in designs) == gains
    peaks = np.loadtxt(tmp_path / "memory")
    assert peaks[-1] - peaks[len(peaks) // 10] < 20
