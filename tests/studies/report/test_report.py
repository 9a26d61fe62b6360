"""The report, as a browser would parse it."""

import base64
import shutil
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import pytest

import studies

pytestmark = pytest.mark.slow

STORED = Path(__file__).parent / "format_1"


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.text, self.addresses, self.is_code = set(), "", [], False
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.plots = {path.stem.removeprefix("oed-") for path in folder.glob("plots/*.png")}

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.is_code = tag in ("script", "style")
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += "" if self.is_code else data

    def text_in_plots(self):
        images = (base64.b64decode(address.partition(",")[2]) for address in self.addresses)
        return "".join(text for svg in images for text in ElementTree.fromstring(svg).itertext())


def test_the_demo_ends_in_a_complete_report(oed, tmp_path):
    run = oed("demo", "--tol", "1e-2", "--out", tmp_path)
    assert run.status == 0 and "eta = " in run.out and "gamma = " in run.out
    page = Page(tmp_path)
    expected = {
        "ranking",
        "sweep-curves",
        "temperature",
        "shrinkage",
        "budget",
        "loads",
        "readings",
        "refinement",
    }
    assert page.plots == expected
    assert len(page.addresses) == len(expected)
    assert all(address.startswith("data:") for address in page.addresses)
    recommendation = next(line for line in run.out.splitlines() if line.startswith("Choose"))
    assert recommendation in page.text


def test_maps_and_searches_are_drawn(oed, example, tmp_path):
    more = """
        [sweep]
        temperature_sensors = { grid = [3, 2] }
        [optimize]
        temperature_sensors = { along = "sides" }
        [select]
        count = 2
        temperature_sensors = [[0.2, 0.1], [0.5, 0.1], [0.9, 0.1]]
    """
    for command in ("sweep", "optimize", "select"):
        line = (command, example("strip", more=more), "--h", "1/4", "--tol", "0.05")
        assert oed(*line, "--out", tmp_path).status == 0
    assert oed("report", tmp_path).status == 0
    assert {"sweep-map", "optimize-map", "search", "selection"} <= Page(tmp_path).plots


def test_names_stay_text_everywhere(oed, linear, tmp_path):
    names = ["<b>=1+1", "[red]$\\frac$ :smile:", "</td><script>"]
    more = "".join(f"[[designs]]\nname = '{n}'\ngain = {i + 1}\n" for i, n in enumerate(names))
    more += '[[designs]]\nname = "\\u001b[2J"'
    run = oed("sweep", linear(("[model]", "title = '<i>'\n[model]"), more=more), "--out", tmp_path)
    before = matplotlib.rcParams["svg.fonttype"]
    studies.write_report(tmp_path)
    page = Page(tmp_path)
    for text in (run.out, page.text, page.text_in_plots(), (tmp_path / "sweep.csv").read_text()):
        assert all(name in text for name in names)
    assert not page.tags & {"b", "i"} and "\x1b" not in run.out
    assert matplotlib.rcParams["svg.fonttype"] == before


def test_a_result_without_a_bound_is_flagged(oed, linear, tmp_path):
    sizes = ("--n-outer", "64", "--n-inner", "64", "--replicates", "1")
    oed("sweep", linear(more="[sweep]\ngain = [1, 2, 3]"), *sizes, "--out", tmp_path)
    assert oed("report", tmp_path).status == 0
    assert "not converged" in Page(tmp_path).text and "no bound" in Page(tmp_path).text


def test_results_of_format_1_stay_readable(oed, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "stored")
    assert oed("report", folder).status == 0
    assert "Choose high: it is expected to give 3.3" in Page(folder).text
    assert "shrinkage" in Page(folder).plots

    newer = (
        (folder / "sweep.json").read_text().replace('"format_version": 1', '"format_version": 2')
    )
    (folder / "sweep.json").write_text(newer)
    run = oed("report", folder)
    assert run.status == 2 and "Upgrade" in run.err
