"""What the tests of users' functions, programs and servers share."""

import math
import time

import pytest

EIG = pytest.approx(math.log(5) / 2, abs=1e-2)
PYTHON = 'kind = "python"\nfunction = "model.py:forward"'


def lines(path):
    return path.read_text().count("\n") if path.exists() else 0


def wait_for(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)
