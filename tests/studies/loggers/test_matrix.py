"""Cameras' matrices. All readings are invented."""

import numpy as np
import openpyxl
import pytest

from oed import InputError
from studies.loggers import read_matrix

pytestmark = pytest.mark.filterwarnings("error")

HEAT = 30 + np.arange(3)[:, None] + np.arange(4) / 10
LINES = [";".join(f"{x:.1f}" for x in row) + "\n" for row in HEAT]
TEXT = "".join(LINES)


@pytest.mark.parametrize(
    ("name", "last"), [("bare", []), ("keyed", ["Preset = 0"]), ("sections", ["[Data]"])]
)
def test_a_thermal_cameras_file(files, name, last):
    matrix = read_matrix(files / f"ir-{name}.csv")
    np.testing.assert_allclose(matrix.values, HEAT)
    assert matrix.above[-1:] == last


def test_words_for_lost_points(files):
    values = read_matrix(files / "dic-matrix.csv").values
    assert np.argwhere(np.isnan(values)).tolist() == [[0, 0], [0, 3]] and values.shape == (3, 4)


FORMS = {
    "a footer": TEXT + "Mean;31.15\nEnd of frame 2\n",
    "totals": TEXT + "Max;32;32.1;32.2;32.3\n",
    "a footer of settings": TEXT + "\nEmissivity;0.95\nDistance;1.5\n",
    "a dated footer": TEXT + "2026-01-31 10:00:00\n",
    "a table above": "Area;Low;High;Mean\n1;2;3;4\n5;6;7;8\n\n" + TEXT,
    "settings directly above": "Width;4\nHeight;3\n" + TEXT,
    "padded titles": "Camera;;;;;\nEmissivity;0.95;;;;\n;;;;;\n" + TEXT.replace("\n", ";;\n"),
    "its size above": "4;3\n" + TEXT,
    "an earlier frame": TEXT.replace("3", "1") + "\n" + TEXT,
    "an empty line": LINES[0] + "\n" + LINES[1] + LINES[2],
    "empty rows below": TEXT + ";;;\n" * 2,
    "double spacing": TEXT.replace("\n", "\n\n"),
    "names of columns": "A;B;C;D\n" + TEXT,
    "numbered": ";0;1;2;3\n" + "".join(f"{n};{line}" for n, line in enumerate(LINES)),
    "the frame's name first": "Frame 1;" + ";".join(LINES),
    "commas between spaces": TEXT.replace(".", ",").replace(";", " "),
    "commas in quotes": "".join(f'"{ln[:-1]}"\n' for ln in LINES)
    .replace(";", '";"')
    .replace(".", ",")
    .replace(";", ","),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_last_matrix_is_found(saved, form):
    np.testing.assert_allclose(read_matrix(saved(FORMS[form])).values, HEAT)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LINES[0] + "1;2;3\n" + LINES[2], "line 2 has 3 cells, but the matrix has 4"),
        ("1;2;3\n" + TEXT, "line 1 has 3 cells"),
        (TEXT + "1;2\n", "line 4 has 2 cells"),
        (TEXT + "1;2;3;4;5\n", "line 4 has 5 cells"),
        (TEXT.replace("31.1", "31.1.1"), "line 2, column 2: '31.1.1'"),
        ("Camera\nno frame\n", "no matrix"),
    ],
)
def test_a_damaged_matrix_is_refused(saved, text, words):
    with pytest.raises(InputError, match=rf"log\.csv: .*{words}"):
        read_matrix(saved(text))


def test_a_matrix_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["No frame here"])
    page = book.create_sheet("Frame")
    for row in (["Camera 1"], [], *HEAT.tolist()):
        page.append(row)
    book.save(tmp_path / "book.xlsx")
    matrix = read_matrix(tmp_path / "book.xlsx")
    assert matrix.values.tolist() == HEAT.tolist() and matrix.above == ["Camera 1"]


@pytest.mark.parametrize("seed", range(150))
def test_a_matrix_saved_in_a_random_way_gives_its_numbers(saved, seed):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    values = np.round(random.normal(size=(pick(3, 9), pick(3, 4, 12))), 2)
    is_lost = random.random(values.shape) < pick(0, 0.1, 0.5)
    is_lost[pick(0, -1, [])] = True
    is_lost[1] = False
    values[is_lost] = np.nan
    separator = pick(",", ";", "\t", " ")
    mark = "." if separator == "," else pick(".", ",")
    word = pick(
        "NaN", "Non un numero reale", "n. def.", "ungültig", "nan" if separator == " " else ""
    )
    closing = pick("", separator)
    lines = [
        separator.join(word if np.isnan(x) else f"{x:.2f}".replace(".", mark) for x in row)
        + closing
        for row in values
    ]
    above = pick(
        [], ["Units = C", "Frame = 3", ""], ["[Stats]", "A1=1,5;2,5", "[Data]"], ["Take 2"]
    )
    text = "\r\n".join([*above, *lines, *pick([], ["", "End of frame"]), ""])
    found = read_matrix(saved(text.encode(pick("utf-8", "utf-16", "cp1252"))))
    np.testing.assert_array_equal(found.values, values)
