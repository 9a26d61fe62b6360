"""The report, as a browser would parse it."""

import base64
import itertools
import json
import math
import shutil
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

import studies
from studies.bundled import copy_study
from studies.report import canvas, document, maps, plan, plots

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
    page = Page(tmp_path)
    assert {"sweep-map", "optimize-map", "search", "selection"} <= page.plots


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


def test_a_limit_that_a_search_adds_is_told_once_and_in_words(oed, example, tmp_path):
    more = """
        [select]
        count = 1
        temperature_sensors = [[0.2, 0.1], [0.9, 0.1]]
        [constraints]
        sensor_spacing = 0.05
    """
    run = oed("select", example("strip", more=more), "--h", "1/4", "--tol", 0.1, "--out", tmp_path)
    record = json.loads((tmp_path / "select.json").read_text())
    assert record["constraints"][-1]["name"] == "room beside corners"
    record |= {"binding": ["room beside corners"], "scheme": "rDLQMC; rDLQMC"}
    (tmp_path / "select.json").write_text(json.dumps(record))
    studies.write_report(tmp_path)
    text = Page(tmp_path).text
    assert "room beside" not in run.out + text and "Scheme: rDLQMC; 16 replicates" in text
    assert text.count("held back by the need to keep sensors off corners") == 1


def test_after_the_test_the_value_of_interest_leads_beside_what_was_foretold(oed, linear, tmp_path):
    model = "forward = lambda theta, d: theta * [d['gain'], 9]"
    edits = [
        ("[noise]", "other = { normal = { mean = 0.0, sd = 1.0 } }\n[noise]"),
        ("tol = 1e-2", "tol = 1e-2\ninterest = ['slope']"),
    ]
    plan = linear(*edits, more="[sweep]\ngain = [1.0, 2.0]", model=model)
    out = tmp_path / "out"
    assert oed("sweep", plan, "--out", out).status == 0
    test = linear(*edits, more="[[measurements]]\nvalues = [1.5, 2.0]", model=model)
    assert oed("infer", test, "--out", out).status == 0
    studies.write_report(out)
    words = Page(out).text.split()
    assert words[words.index("Measured:") :][1:4] == ["slope", "=", "1.2"]
    assert words.index("Measured:") < words.index("nats") < words.index("other")
    row = words[words.index("plan") + 1 :][:11]
    assert row[0] == "slope"
    deviations = list(map(float, row[2::3]))
    assert deviations == pytest.approx([5**-0.5, 5**-0.5, 17**-0.5], rel=0.03)
    (gain,) = json.loads((out / "infer/details.json").read_text())["information"]
    assert gain["expected"] == pytest.approx(math.log(5) / 2, abs=gain["error"])


def test_the_plan_gives_a_camera_its_own_noise(tmp_path):
    study = studies.load(copy_study("spot", tmp_path)[0])
    (camera,) = study.base["cameras"]
    own = [{"sd": 0.3}, {"sd": 0.2, "correlation_length": 0.002}]
    design = study.design(cameras=[camera, *(camera | {"noise": noise} for noise in own)])
    page = document.Page("", tmp_path)
    record = {"command": "eig", "study": study.resolved(), "design": design, "units": study.units()}
    plan.add_plan(page, record, {})
    cells = page.root.findall(".//td[@data-heading='noise assumed (sd)']")
    assert [x.text for x in cells] == ["0.05 K", "0.3 K", "sd = 0.2, correlation_length = 0.002"]


def test_a_notebook_shows_a_result_that_stays_a_dict(linear):
    study = studies.load(linear(more="[[measurements]]\nvalues = [1.5]"))
    ranking = studies.sweep(study, [{"name": "<b>", "gain": 2.0}, {"name": "low"}])
    assert json.loads(json.dumps(ranking)) == ranking
    shown, inferred = ranking._repr_html_(), studies.infer(study)._repr_html_()
    assert "Choose &lt;b&gt;" in shown and "<b>" not in shown and ">1.2<" in inferred
    assert all("<table>" in html and '<img src="data:' in html for html in (shown, inferred))


@pytest.mark.parametrize("corner", [(0.0105, 0.07), (0.15, 0.002), (1.0, 1.0)])
def test_the_field_is_drawn_at_its_peak_with_numbers_and_ticks_apart(corner):
    field = {
        "points": np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * corner,
        "triangles": [[0, 1, 2], [1, 2, 3]],
        "times": [1, 2, 3, 4, 5],
        "values": np.outer([1, 9, 5, 4, 3], [1, 2, 3, 4]),
    }
    sensors = [{"kind": "temperature", "point": point} for point in (corner, (0, 0), corner)]
    with canvas.styled():
        figure = maps.temperature(field, {}, sensors, {})
        figure.draw_without_rendering()
    assert [axes.get_title() for axes in figure.axes[:3]] == ["t = 1", "t = 2", "t = 5"]
    assert [text.get_text() for text in figure.axes[0].texts] == ["1, 3", "2"]
    boxes = [
        label.get_window_extent()
        for axes in figure.axes[:3]
        for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim()))
        for at, label in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=False)
        if low <= at <= high
    ]
    assert boxes and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_page_that_is_full_points_to_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr(document, "_PICTURES", 50_000)
    monkeypatch.setattr(document, "_NUMBERS", 500)
    page = document.Page("", tmp_path)
    plot = plots.Plot([plots.Panel([plots.PlotSeries("line", [0, 1], [0, 1])])])
    for name in "abcd":
        page.plot(name, plot, "")
    body = str(page).partition("<body>")[2]
    assert body.count("<script") == 1 < body.count("<img") < 4 and "see plots/oed-d.png" in body
    assert (tmp_path / "oed-d.png").exists()
