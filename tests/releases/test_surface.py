"""The first promise: what a release offered to programs is still there."""

import dataclasses
import json
import re
from pathlib import Path

import pytest

import fem
import oed
from studies.records import origin
from studies.schema.file import Estimator
from tests.releases import surface

ROOT = Path(__file__).parents[2]
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


def facts(release):
    recorded = json.loads((release / "surface.json").read_text())
    return {name: arguments for name, arguments in recorded.items() if name != "version"}


@pytest.fixture(scope="module")
def current():
    return surface.describe()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_nothing_that_was_released_is_gone_or_changed(release, current):
    assert len(facts(release)) > 400
    assert surface.breaks(facts(release), current) == []


def test_the_version_is_above_that_of_every_release(oed):
    def numbers(version):
        return tuple(map(int, version.split(".")))

    released = [json.loads((one / "surface.json").read_text())["version"] for one in RELEASES]
    assert len(released) >= 2
    assert numbers(origin.version()) > max(map(numbers, released))
    assert oed("--version").out == f"thermo-oed {origin.version()}\n"
    assert f"\nversion: {origin.version()}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_whatever_the_manual_imports_is_pinned(current):
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").rglob("*.md"))
    imported = re.findall(r"^from ((?:oed|fem|meshes|studies)[\w.]*) import (.+)$", manual, re.M)
    names = {f"{module}.{name}" for module, names in imported for name in names.split(", ")}
    assert names and names <= current.keys()


def test_a_removed_member_is_noticed(monkeypatch):
    monkeypatch.delattr(fem.Sensor, "axes")
    first = facts(Path(__file__).with_name("bb534d8"))
    assert surface.breaks(first, surface.describe()) == ["fem.Sensor.axes is gone"]


def test_a_changed_default_is_noticed(monkeypatch, current):
    changed = dataclasses.make_dataclass("Settings", [("seed", int, 1)], kw_only=True)
    monkeypatch.setattr(oed, "Settings", changed)
    found = surface.breaks(current, surface.describe())
    assert "oed.Settings: the default of seed was 0, and is 1" in found


def test_a_renamed_study_key_is_noticed():
    schema = Estimator.model_json_schema()
    before = surface.study_keys(schema)
    schema["properties"]["tolerance"] = schema["properties"].pop("tol")
    assert surface.breaks(before, surface.study_keys(schema)) == ["study.tol is gone"]


@pytest.mark.parametrize(
    ("after", "is_break"),
    [
        (["positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=2"], False),
        (["positional_or_keyword a=0", "positional_or_keyword b=1", "var_keyword rest"], False),
        (["positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c"], True),
        (["positional_or_keyword b=1", "positional_or_keyword a=0"], True),
        (["positional_or_keyword a", "keyword_only b=1"], True),
        (["positional_only a", "positional_or_keyword b=1"], True),
        (["positional_or_keyword a", "positional_or_keyword b"], True),
        (None, True),
    ],
)
def test_which_changes_of_arguments_break_a_call(after, is_break):
    before = ["positional_or_keyword a", "positional_or_keyword b=1"]
    assert bool(surface.breaks({"f": before}, {"f": after})) == is_break


def test_the_axes_of_a_sensor_are_those_of_the_first_release():
    assert fem.Sensor("temperature", (0, 0)).axes() == ()
    assert fem.Sensor("strain", (0, 0), "xy").axes() == ((1, 0), (0, 1))
    assert fem.Sensor("strain", (0, 0), (3, 4)).axes() == ((0.6, 0.8), (0.6, 0.8))
    (axis,) = fem.Sensor("displacement", (0, 0, 0), 90).axes()
    assert axis == pytest.approx((0, 1, 0))
