"""The report in Chromium, as its reader uses it."""

import itertools
import json
import math
import re

import numpy as np
import pytest

import studies
from studies.bundled import copy_study
from studies.report import explorers, maps
from studies.report.document import Page
from tests.studies.report.browser import CHROMIUM, LAPTOP, PHONE, chromium, opened

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")]

NAMES = ["<b>x</b>&lt;", "</script><!--", "%{x}$y$", "<a href=//a>z</a>"]


@pytest.fixture(scope="module")
def browser():
    with chromium() as one:
        yield one


def hover(page, mark):
    """Return what the page says when the pointer is on a mark of a plot."""
    mark.scroll_into_view_if_needed()
    box = mark.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=3)
    return page.locator(".hovertext").first.text_content()


def test_a_plan_is_followed_through_time_on_a_phone_and_printed(browser, tmp_path):
    study = studies.load(copy_study("slab", tmp_path)[0], tol=0.1, h=0.25)
    studies.sweep(study, [{"heating_time": 95}, {"heating_time": 45}], out=tmp_path / "out")
    with opened(browser, studies.write_report(tmp_path / "out"), PHONE) as (page, faults):
        text = " ".join(page.inner_text("body").split())
        assert text.index("conductivity within") < text.index("W/(m K)") < text.index("nats")
        assert "x = 10 mm, y = 1 mm, on back" in text
        assert "1 kW/m^2 from t = 0 to 95 s, then 0" in text
        assert "every 10 s, from t = 10 s to 600 s" in text
        assert page.locator("#temperature .annotation-text").all_text_contents() == ["1", "2"]

        # The heater goes off between two readings. Until then the slab is as good as endless.
        moment, _, peak = page.inner_text("output").rpartition(" to ")
        assert moment.startswith("t = 95 s")
        assert float(peak) == pytest.approx(2e3 * math.sqrt(95 / math.pi / 327845), rel=0.02)
        image = page.locator("#temperature .hm image")
        before = image.get_attribute("href")
        page.get_by_role("slider").fill("0")
        assert page.inner_text("output").startswith("t = 10 s")
        assert image.get_attribute("href") != before

        page.set_viewport_size(LAPTOP)
        page.wait_for_function("() => document.querySelector('.main-svg')?.clientWidth > 800")
        page.locator("body.drawn").wait_for()
        page.emulate_media(media="print")
        assert page.locator("#temperature > img").is_visible() and not image.is_visible()
        assert page.pdf().startswith(b"%PDF")
    assert not faults


def test_names_stay_text_and_two_designs_are_compared(browser, linear, tmp_path):
    study = studies.load(linear(("[model]", "title = '</title><i>'\n[model]")))
    designs = [{"name": name, "gain": 4.0 - k} for k, name in enumerate(NAMES)]
    studies.sweep(study, designs, out=tmp_path / "out")
    with opened(browser, studies.write_report(tmp_path / "out"), LAPTOP) as (page, faults):
        assert page.title() == "</title><i>"
        ranking = page.locator("#ranking .js-plotly-plot").first
        assert [one.strip() for one in ranking.locator(".ytick").all_text_contents()] == NAMES
        assert page.get_by_role("option").all_text_contents() == NAMES * 2
        for place in 0, 2:
            said = hover(page, ranking.locator(".point").nth(place))
            assert said.startswith(NAMES[place])
            value, bound = map(float, re.search(r"([\d.]+) ± ([\d.]+) nats", said).groups())
            assert value == pytest.approx(math.log(1 + 4 * (4 - place) ** 2) / 2, abs=2 * bound)
            page.mouse.move(0, 0)
            page.locator(".hovertext").wait_for(state="detached")

        page.get_by_role("combobox").first.select_option(index=3)
        found = re.fullmatch(r"B teaches more, by (.*) ± (.*) nats.", page.inner_text(".gap"))
        assert float(found[1]) == pytest.approx(math.log(37 / 5) / 2, abs=2 * float(found[2]))
        assert page.locator(".unlike").first.inner_text().split() == ["gain", "1", "3"]
        _, a, b = (one.bounding_box()["width"] for one in page.locator(".comparison th").all())
        assert a == pytest.approx(b, abs=1) and b > 300
        assert not page.locator("body b, body i, .live svg a").count()
    assert not faults


def test_a_solid_is_turned_and_stays_so_in_time(browser, tmp_path):
    field = {
        "points": np.eye(4, 3),
        "triangles": list(itertools.combinations(range(4), 3)),
        "times": [1.0, 2.0],
        "values": [[0.0, 0.0, 1.0, 0.0], [1.0, 2.0, 3.0, 0.0]],
    }
    sensors = [{"kind": "temperature", "label": "temperature", "point": [1.0, 0.0, 0.0]}]
    document, report = Page("", tmp_path), tmp_path / "report.html"
    figure = maps.temperature(field, {}, sensors, {})
    document.plot("solid", figure, "", explorers.film(field, sensors, {}))
    report.write_text(str(document), "utf-8")
    with opened(browser, report) as (page, faults):
        plot = page.locator(".js-plotly-plot")

        def read(path):
            return json.dumps(plot.evaluate(f"(plot) => plot.{path}"))

        box, start = plot.bounding_box(), read("layout.scene.camera.eye")
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + 150, y, steps=2)
        page.mouse.up()
        assert (turned := read("layout.scene.camera.eye")) != start
        page.get_by_role("slider").fill("0")
        assert json.loads(read("data[0].intensity")) == pytest.approx(field["values"][0], abs=1e-3)
        assert read("layout.scene.camera.eye") == turned
    assert not faults
