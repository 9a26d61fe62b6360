"""The JSON Schema accepts what the reader does, and knows the keys that an editor should offer."""

import json
import tomllib
from pathlib import Path

import jsonschema
import pytest

from studies import cli
from studies.editors import study_schema

ROOT = Path(__file__).parents[2]
STUDIES = sorted([*(ROOT / "studies/bundled").glob("*.toml"), *(ROOT / "examples").rglob("*.toml")])


@pytest.fixture(scope="module")
def validator():
    jsonschema.Draft7Validator.check_schema(schema := study_schema())
    return jsonschema.Draft7Validator(schema)


@pytest.mark.slow
@pytest.mark.parametrize("path", STUDIES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_shipped_study_is_valid(validator, path):
    validator.validate(tomllib.loads(path.read_text()))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("density =", "densty ="),
        ("until = ", "untill = "),
        ('sd = "0.1 K"', "sd = true"),
        ('"thermoelastic"', '"thermal"'),
        ("count = 6", "cont = 6"),
        ("sigma = 0.15", "sgima = 0.15"),
        ("[estimator]", "[constraints]\nmax_temp = 3\n[estimator]"),
    ],
)
def test_a_slip_is_marked(validator, right, wrong):
    text = (ROOT / "studies/bundled/slab.toml").read_text()
    assert right in text and not validator.is_valid(tomllib.loads(text.replace(right, wrong)))


@pytest.mark.slow
def test_init_points_the_editor_to_the_schema_that_it_writes(tmp_path):
    for kind in ("slab", "model"):
        assert cli.run(["init", kind, "--out", str(tmp_path)]) == 0
        directive, name = (tmp_path / f"{kind}.toml").read_text().splitlines()[0].split()
        assert directive == "#:schema"
        assert json.loads((tmp_path / name).read_text()) == study_schema()
