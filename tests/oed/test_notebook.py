"""What a notebook shows of each result."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import oed

NAME = "<b>&"


@pytest.fixture
def problem():
    return oed.Problem(
        lambda theta, design: len(design) * theta, [stats.norm()], oed.GaussianNoise(sd=1.0)
    )


def rows(result):
    root = ElementTree.fromstring(f"<div>{result._repr_html_()}</div>")
    return [[cell.text or "" for cell in row] for row in root.iter("tr")]


def number(text):
    return float(re.match(r"[-\d.e]+", text)[0])


@pytest.mark.slow
def test_each_result_is_a_table_of_its_own_numbers(problem):
    ranking = oed.compare(problem, ["a", NAME], tol=0.05)
    _, best, second = rows(ranking)
    assert isinstance(ranking, list) and best[0] == repr(NAME)
    assert number(best[1]) == pytest.approx(np.log(17) / 2, abs=0.05)
    assert number(second[2]) == pytest.approx(np.log(17 / 2) / 2, abs=0.05)
    assert rows(ranking[0].estimate)[0][0] == str(ranking[0].estimate)

    _, (_, mean, sd, _) = rows(oed.infer(problem, "a", [2.0]))
    assert (float(mean), float(sd)) == pytest.approx((1, 0.5**0.5), abs=0.01)
    _, (added, value, *_) = rows(oed.select(problem, [NAME], 1, tol=0.05))
    assert added == repr(NAME) and number(value) == pytest.approx(np.log(2) / 2, abs=0.05)
    _, (_, value) = rows(oed.optimize(problem, [(0, 1)], tol=0.05))
    assert number(value) == pytest.approx(np.log(2) / 2, abs=0.05)
