"""Tables as loggers, samplers and spreadsheets save them. All readings are simulated."""

import contextlib
import datetime
import re
import sys
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oed import InputError
from studies.errors import StudyWarning
from studies.loggers import read_sheet

pytestmark = pytest.mark.filterwarnings("error::studies.errors.StudyWarning")

TIMES = np.arange(30) / 4
HEAT = np.round(20 + 5 * np.sin(TIMES), 3)
STRAIN = np.round(-1e-3 * np.cos(TIMES), 7)
HEADER = "time,temperature,strain\n"
ROWS = [f"{t:.2f},{h:.3f},{s:.7f}\n" for t, h, s in zip(TIMES, HEAT, STRAIN, strict=True)]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SETTINGS = "".join(f"Setting {name},{n}\n" for n, name in enumerate("abcdefghijklmnopqrstuvwxyz"))


def between(text):
    return HEADER + "".join(ROWS[:7]) + text + "".join(ROWS[7:])


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "padded by a memory card": CLEAN + "\0" * 100,
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "Excel's hint": "sep=;\n" + GERMAN,
    "aligned": "  time (s)   temperature (K)   strain\n" + BODY.replace(",", "     "),
    "Markdown": re.sub(r"(?m)^.+$", r"| \g<0> |", HEADER + "--,--,--\n" + BODY).replace(",", " | "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n",
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "Fortran": re.sub(r"\d$", r"\g<0>D+00", CLEAN, flags=re.M),
    "titles": 'Rig 3,,\nDate: 2026-01-05 10:00:00,,\n"A stray quote\n' + CLEAN,
    "settings": "Operator,Ann\n" + SETTINGS + CLEAN,
    "a table of channels": "Channel,Gain,Offset\n1,10,0\n2,20,0\n\n" + CLEAN,
    "units": HEADER + "s,°C,m/m\n" + BODY,
    "units in Windows-1252": (HEADER + "[s],[°C],[µm/m]\n" + BODY).encode("cp1252"),
    "dashes for units": HEADER + "-,-,-\n" + BODY,
    "groups": ",Sensors,\n" + CLEAN,
    "a name over two lines": 'time,"temperature\n(°C)",strain\n' + BODY,
    "names in a comment": "# simulated\n# " + CLEAN.replace(",", " "),
    "names in a comment, and commas": "# " + CLEAN,
    "row numbers": "#," + HEADER + "".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "a nameless index": "," + HEADER + "".join(f"{n},{row}" for n, row in enumerate(ROWS)),
    "a column of text": "note," + HEADER + "".join(f'"on, at 5 V",{row}' for row in ROWS),
    "a sampler's comments": "# seed = 1\n" + HEADER + "# Step size\n# 1, 2, 3\n" + BODY + "# 1 s\n",
    "gaps and remarks": between("\n,,\n  \nheater on\n"),
    "a restart": "Rig,3\n" + between("Rig,3\n" + HEADER),
    "a note beside a row": CLEAN.replace(ROWS[3], ROWS[3].rstrip() + ",door opened\n"),
    "totals": CLEAN + "\nMean,21.5,0\nEnd of record\n",
    "code fence": f"```csv\n{CLEAN}```\n",
}


def assert_clean(table):
    assert table.seconds("time").tolist() == TIMES.tolist()
    assert table.numbers("temperature").tolist() == HEAT.tolist()
    assert table.numbers("strain").tolist() == STRAIN.tolist()


@pytest.mark.parametrize("form", SAVED_AS)
def test_any_way_of_saving_gives_the_same_readings(sheet, form):
    table = sheet(SAVED_AS[form])
    assert_clean(table)
    assert "strain" in table.names


def test_rows_know_their_lines(sheet):
    table = sheet('Title\n\nt,"T\n(K)"\n0,1\n# note\n\n1,2\n')
    assert (table.names, len(table), table.line(0), table.line(1)) == (("t", "T (K)"), 2, 5, 8)


def test_names_are_matched_strictly_first_and_then_forgivingly(sheet):
    table = sheet("t,T,Probe_1/°C,Probe 2,Probe 2\n,,,top,bottom\n1,2,3,4,5\n")
    names = ["t", "T", "probe 1 (°C)", "PROBE1", "Probe 2 top", "bottom"]
    assert [table.numbers(name)[0] for name in names] == [1, 2, 3, 3, 4, 5]
    with pytest.raises(InputError, match=r"fits the columns 4 .* and 5"):
        table.numbers("Probe 2")
    with pytest.raises(InputError, match=r"log\.csv: .* Did you mean 'Probe_1/°C'"):
        table.numbers("Prob_1/°C")


@pytest.mark.parametrize(
    ("name", "codec"),
    [("温度", "cp932"), ("温度", "gbk"), ("Нагрев", "cp1251"), ("Wärme", "cp850")],
)
def test_the_name_that_is_asked_for_settles_the_code_page(sheet, name, codec):
    assert sheet(f"t,{name}\n0,1.5\n".encode(codec)).numbers(name) == [1.5]


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("0,1.5\n1,2.5\n", "2", [1.5, 2.5]),
        ("Rig 3\nTime,101,102\n0,1,2\n1,3,4\n", "102", [2, 4]),
        ("T\n20,5\n21,5\n", "T", [20.5, 21.5]),
        ("t,T\n20,5\n21,5\n", "T", [5, 5]),
        ("t;T\n0.5;1.234\n", "T", [1.234]),
        ("t;T\n0.5;1.234\n", "T", [1.234]),
        ("t;T\n0;1.234\n1;1.234,5\n2;1 234,5\n", "T", [1234, 1234.5, 1234.5]),
        ('t,T\n0,"1,234"\n1,1\'234.5\n', "T", [1234, 1234.5]),
        ("t,T\n0,\n1,NaN\n2,#N/A\n3,-\n4\n5,1\n", "T", [*[np.nan] * 5, 1]),
        ("t,T\n0,-999\n1,-950\n", "T", [-999, -950]),
    ],
)
def test_numbers(sheet, text, column, expected):
    np.testing.assert_array_equal(sheet(text).numbers(column), expected)


@pytest.mark.parametrize("mark", ["inf", "OVER", "#DIV/0!", "-9999", "+9.9E+37"])
def test_a_failed_reading_is_missing_and_said_to_be(sheet, mark):
    with pytest.warns(StudyWarning, match=f"line 3, column 'T': '{re.escape(mark)}'"):
        np.testing.assert_array_equal(sheet(f"t,T\n0,20\n1,{mark}\n").numbers("T"), [20, np.nan])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("23:59:58.5|23:59:59|00:00:01.25", [0, 0.5, 2.75]),
        ("23:59:58,5||00:00:01:250", [0, np.nan, 2.75]),
        ("11:59:59 AM|12:00:01 PM|11:00:01 PM|12:00:01 AM", [0, 2, 39602, 43202]),
        ("23:00:00|25:00:00|100:00:00", [0, 7200, 277200]),
        ("59:59.5|00:00.5", [0, 1]),
        ("2026-02-28T23:59:59.000001|2026-03-01 00:00:00", [0, 0.999999]),
        ("2026-10-25T02:59:00+02:00|2026-10-25T02:01:00+01:00|2026-10-25T01:02:00Z", [0, 120, 180]),
        ("01/03/2026 23:59|02/03/2026 00:01", [0, 120]),
        ("3/1/2026 11:59 PM|3/2/2026|3/2/2026 12:01 AM", [0, 60, 120]),
        ("12/01/26|13/01/26", [0, 86400]),
        ("01.02.2026|01.03.2026", [0, 28 * 86400]),
        ("31 Jan 2026 23:59:59|Feb 1, 2026 00:00:00", [0, 1]),
        ("1770000000.25|1770000001.75", [0, 1.5]),
        ("60|61", [60, 61]),
    ],
)
def test_times(sheet, cells, expected):
    text = "when;T\n" + "".join(f"{cell};1\n" for cell in cells.split("|"))
    np.testing.assert_allclose(sheet(text).seconds("when"), expected, rtol=0, atol=1e-9)


def test_the_heading_and_a_column_of_dates_complete_a_clock(sheet):
    assert sheet("t (mm:ss),T\n10:00,1\n10:30,1\n").seconds("t")[1] == 30
    assert sheet("t,T\nhh:mm,K\n10:00,1\n10:30,1\n").seconds("t")[1] == 1800
    assert (
        sheet("day t T\n2026-01-01 10:00:00 1\n2026-01-03 10:00:01 1\n").seconds("t")[1] == 172801
    )
    assert sheet("t (s),T\n46000.5,1\n46001.5,1\n").seconds("t")[1] == 46001.5
    with pytest.warns(StudyWarning, match="as they are, in ms"):
        assert sheet("t/ms,T\n0,1\n500,1\n").seconds("t")[1] == 500


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,T\n0,1\nabout 1,2\n2,3\n", "line 3, column 't': 'about 1' is not a number"),
        ("t,T\n10⁴,1\n1,2\n", "line 2, column 't': '10⁴' is not a number"),
        ("t,T\n0,1\n1_0,2\n", "'1_0' is not a number"),
        ("t;T\n0,5;1\n1.5;2\n", "line 3, column 't': '1.5' has another decimal mark"),
        ("t\tT\n1,234\t1\n", "'1,234' may mean 1.234 or 1234"),
        ("t;T\n1.234;0,5\n", "'1.234' may mean 1.234 or 1234"),
        ("t,T\n0,5,20,5\n1,0,21,5\n", "line 2 has 4 cells, but the table has 2 columns"),
        ("t,T\n0,999.5\n1,1,000.5\n2,3\n", "line 3 has 3 cells"),
        ("t T U\n0 1 2\n1 2\n2 3 4\n", "line 3 has 2 cells.*write NaN"),
        ("t,T\n10:00,1\n10:30,1\n", "hours and minutes, or minutes and seconds"),
        ("t,T\n01/02/2026,1\n01/03/2026,1\n", "line 3.*the day or the month first"),
        ("t,T\n2026-02-28,1\n2026-02-30,1\n", "line 3.*is not a date"),
        ("t,T\n02:59:59,1\n02:00:00,1\n", "line 3.*is earlier than '02:59:59'"),
        ("t,T\n10:00:00,1\n5,1\n", "line 3.*is not a date or a time"),
        ("t,T\n46000.5,1\n46000.6,1\n", "spreadsheet's count of days"),
        ("0,1\n", "No header was found"),
        ("t,T\n0,1.5\n1,2.5\n2;3\n3,4\n", "line 4, column 't': '2;3' is not a number"),
        ("t,T\n0,1\n1\0\0\n2,3\n", "line 3 holds a zero byte"),
        ("t,T\n", "no row of numbers"),
        ("", "empty"),
        (b"\x89PNG\0\0\1", "not a text file"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "Save it again as .xlsx"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_place(sheet, text, words):
    with pytest.raises(InputError, match=rf"log\.csv: .*{words}"):
        sheet(text).seconds("t")


@pytest.mark.parametrize("separator", ", ")
def test_a_last_line_that_is_cut_anywhere_is_left_out(sheet, separator):
    last = "7.50,24.690,-0.0003466"
    for length in range(1, len(last)):
        with pytest.warns(StudyWarning, match="line 32 breaks off"):
            assert_clean(sheet((CLEAN + last[:length]).replace(",", separator)))


def test_a_long_file_is_read_to_its_end_or_refused_at_the_limit(sheet, monkeypatch):
    text = "t,T\n" + "".join(f"{n},{n}.500000000000000000000\n" for n in range(45_000))
    table = sheet(text)
    assert np.array_equal(table.numbers("T"), np.arange(45_000) + 0.5) and table.line(-1) == 45_001
    monkeypatch.setattr("studies.loggers.scan.MAX_ROWS", 15_000)
    with pytest.raises(InputError, match="limit of 15,000 rows"):
        sheet(text)
    monkeypatch.setattr("studies.loggers.reader.MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        sheet(text)


def test_a_missing_file_is_named_with_its_likeliest_neighbour(sheet, tmp_path):
    sheet(CLEAN)
    with pytest.raises(InputError, match=r"Did you mean 'log\.csv'"):
        read_sheet(tmp_path / "logg.csv")


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Interval", 0.25])
    page = book.create_sheet("Readings")
    page.append(["Rig 3"])
    page.append([])
    page.append([None, "time", "temperature", "strain", "stamp", "clock", "lasted"])
    for row in zip(TIMES.tolist(), HEAT.tolist(), STRAIN.tolist(), strict=True):
        lasted = datetime.timedelta(hours=23, minutes=59, seconds=58 + row[0])
        stamp = datetime.datetime(2026, 1, 31) + lasted
        page.append([None, *row, stamp, stamp.time(), lasted])
    page.append([None, "Mean", 21.5])
    book.save(tmp_path / "book.xlsx")
    return book, tmp_path / "book.xlsx"


def test_a_workbook_gives_the_same_readings_and_times(workbook):
    table = read_sheet(workbook[1])
    assert_clean(table)
    assert table.line(0) == 4
    for column in ("stamp", "clock", "lasted"):
        assert table.seconds(column).tolist() == TIMES.tolist()


def test_a_second_table_in_a_workbook_is_pointed_out(workbook):
    book, path = workbook
    book.copy_worksheet(book["Readings"])["C4"] = 99
    book.save(path)
    with pytest.warns(StudyWarning, match="'Readings' was read, and not 'Readings Copy'"):
        assert_clean(read_sheet(path))
    assert read_sheet(path, "Readings Copy").numbers("temperature")[0] == 99


def test_a_workbook_says_to_install_its_library(workbook, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"thermo-oed\[spreadsheets\]"):
        read_sheet(workbook[1])


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from([*'\n\n\n,,;\t |"#-.:T', "1", "2,5", "t", "10:00:00", "1/2/26"])))
def test_any_text_is_read_or_refused_cleanly(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(pieces))
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
        table = read_sheet(path)
        for name in table.names:
            with contextlib.suppress(InputError):
                assert len(table.seconds(name)) == len(table)
