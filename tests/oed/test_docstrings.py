"""The examples in docstrings run."""

import doctest

import pytest

from oed.information import eig
from oed.nested import integral


@pytest.mark.parametrize("module", [eig, integral])
def test_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed
