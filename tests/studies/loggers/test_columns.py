"""A column's text as numbers and as times. All readings are invented."""

import datetime

import numpy as np
import openpyxl
import pytest

from oed import InputError
from studies.errors import StudyWarning
from studies.loggers import column, read_sheet

pytestmark = pytest.mark.filterwarnings("error::studies.errors.StudyWarning")


@pytest.fixture
def cells(sheet):
    def read(text, name="x", separator=";", **options):
        lines = "".join(f"{n}{separator}{cell}\n" for n, cell in enumerate(text.split("|")))
        return column(sheet(f"n{separator}{name}\n{lines}"), name, **options)

    return read


@pytest.mark.parametrize(
    "mark", ["-7999", "6999", "9999", "-888.88", "-999.99", "32767", "-32768", "3.4e38", "-1e308"]
)
@pytest.mark.parametrize("around", ["20|21|M|22", "1000|1000|M|1000|0|0", "M|M|0|500|1000", "M|M"])
def test_a_mark_for_a_missing_reading(cells, mark, around):
    with pytest.warns(StudyWarning, match="marks a failed reading"):
        values = cells(around.replace("M", mark)).numbers()
    assert np.isnan(values).tolist() == [cell == "M" for cell in around.split("|")]


def test_a_mark_within_the_range_is_known_by_its_jump(cells):
    ramp = list(range(0, 20_000, 100))
    ramp[5] = 9999
    with pytest.warns(StudyWarning, match="line 7.*'9999'.*has 1 of them"):
        assert np.isnan(cells("|".join(map(str, ramp))).numbers()[5])


@pytest.mark.parametrize(
    "text",
    [
        "9997|9998|9999|10000",
        "990|995|999.9",
        "0|999|999|0",
        "1e31|2e31|5e30",
        "0|0|9999|12000|12000",
    ],
)
def test_a_reading_that_only_looks_like_a_mark(cells, text):
    assert cells(text).numbers().tolist() == list(map(float, text.split("|")))


def test_a_last_time_of_9999_is_a_time(cells):
    assert cells("0|10|11|9999").times().values[-1] == 9999


@pytest.mark.parametrize(
    ("text", "separator"), [("1.050|0", ";"), ("950|1.025", ";"), ("950|1.050", "\t")]
)
def test_thousands_that_may_be_decimals_are_settled_by_a_key(cells, text, separator):
    with pytest.raises(InputError, match=r"may mean 1\.0\d\d or 10\d\d\. Set 'decimal'"):
        cells(text, separator=separator).numbers()
    assert cells(text, separator=separator, decimal=",").numbers().max() > 1000
    assert 1 < np.sort(cells(text, separator=separator, decimal=".").numbers() % 950)[-1] < 2


def test_between_semicolons_such_a_number_is_pointed_out(cells):
    with pytest.warns(StudyWarning, match="may mean 1.050 or 1050"):
        assert cells("1.050|1.050").numbers()[0] == 1.05
    assert cells("1.050|1.050", separator="\t").numbers()[0] == 1.05
    assert cells("1.050|0.500").numbers()[0] == 1.05
    with pytest.raises(InputError, match="'0,5' does not have the decimal mark"):
        cells("1|0,5", decimal=".").numbers()


@pytest.mark.parametrize("ticks", [1, 10**3, 10**6, 10**9])
def test_a_computers_clock_in_any_unit(cells, ticks):
    times = cells("|".join(str((1_770_000_000 + n) * ticks) for n in (0, 10, 30))).times()
    assert times.is_clock and times.values.tolist() == pytest.approx([0, 10, 30], abs=1e-6)
    for moment in (1_770_000_020 * ticks, "2026-02-02T03:40:20+01:00", "02:40:20"):
        assert times.locate(moment) == pytest.approx(20, abs=1e-6)


def test_numbers_that_only_look_like_a_clock(cells):
    assert not cells("1500000000|1500000100", "t (us)").times().is_clock
    assert cells("40000|40001").times(has_unit=True).values[0] == 40000


def test_columns_beside_a_clock_complete_it(files, sheet):
    steps = np.diff(read_sheet(files / "graphtec_ms.csv").seconds("Date&Time"))
    np.testing.assert_allclose(steps, 0.2)
    table = sheet("day t half a\n1/30/26 11:59:59 AM 1\n1/31/26 12:00:01 PM 1\n")
    assert table.seconds("t")[1] == table.seconds("day")[1] == 86402
    assert sheet("t,delay\n,ms\n10:00:00,5\n10:00:01,900\n").seconds("t")[1] == 1


@pytest.mark.parametrize(
    ("text", "moment", "expected"),
    [
        ("630|640", 630.7, 630.7),
        ("630|640", "630.7", 630.7),
        ("23:59:50|00:00:30", "00:00:10", 20),
        ("23:59:50|00:00:30", "23:59", -50),
        ("23:59:50|00:00:30", "2026-01-31 23:59:55.5", 5.5),
        ("23:59:50|00:00:30", 7, 7),
        ("06:00:00|14:00:00|22:00:00", "21:00:00", 54000),
        ("00:00:00|40:00:00", "30:00:00", 108000),
        ("05:09.5|06:00.0", "05:30", 20.5),
        ("03/04/2026 14:00:00|03/04/2026 14:10:00", "2026-03-04T14:00:20", 20),
        ("03/04/2026 14:00:00|03/04/2026 14:10:00", "2026-04-03T14:00:20", 20),
        ("03/04/2026 2:00:00 PM|03/04/2026 2:10:00 PM", "03/04/2026 2:01:00 PM", 60),
        ("31.01.2026 14:00:00|31.01.2026 14:10:00", "14:00:20", 20),
        ("2026-01-31T14:00:00+01:00|2026-01-31T15:00:00+01:00", "2026-01-31T13:30:00Z", 1800),
        ("2026-01-31T14:00:00+01:00|2026-01-31T15:00:00+01:00", "14:30:00", 1800),
    ],
)
def test_a_moment_is_located(cells, text, moment, expected):
    assert cells(text).times().locate(moment) == expected


@pytest.mark.parametrize(
    ("text", "moment", "words"),
    [
        ("0|1", "14:00:00", "elapsed times. Give the number"),
        ("14:00:00|14:00:01", "noon", "Write a time like"),
        ("14:00:00|14:00:01", "14:70:00", "not a time of day"),
        ("2026-01-01 06:00|2026-01-04 06:00", "12:00", "more than once"),
    ],
)
def test_a_moment_that_cannot_be_located(cells, text, moment, words):
    with pytest.raises(InputError, match=words):
        cells(text).times().locate(moment)


def test_an_assumed_time_zone_is_pointed_out(cells):
    with pytest.warns(StudyWarning, match="time zone"):
        assert cells("1770000000|1770000010").times().locate("2026-02-02 03:40:00") == 3600


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("2026-01-31 14:00:00", "2026-02-01 14:00:20.5", 86420.5),
        ("23:59:50", "2026-02-01 00:00:10", 20),
        ("03/04/2026 14:00:20", "2026-03-04 14:00:00", -20),
        ("2026-02-02T03:40:00+01:00", "1770000020", 20),
        ("14:00:00", "5", None),
    ],
)
def test_the_offset_between_two_clocks(cells, first, second, expected):
    earlier = cells(first).times()
    assert cells(second).times().offset_from(earlier) == expected


def test_durations_and_calendars_of_workbooks(files, tmp_path):
    assert (read_sheet(files / "long.xlsx").seconds("t") / 86400).tolist() == [0, 20, 40, 60, 80]
    np.testing.assert_allclose(np.diff(read_sheet(files / "d1904.xlsx").seconds("t")), 34560)
    for year, is_iso in ((1899, False), (1904, False), (1899, True)):
        book = openpyxl.Workbook(iso_dates=is_iso)
        book.epoch = datetime.datetime(1904, 1, 1) if year == 1904 else book.epoch
        for row in (["t", "T"], [datetime.datetime(2026, 1, 31, 14), 1]):
            book.active.append(row)
        book.save(tmp_path / "book.xlsx")
        times = column(read_sheet(tmp_path / "book.xlsx"), "t").times()
        assert times.locate("2026-01-31 14:00:05") == 5


def test_formulas_that_were_never_calculated(files, tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["t", "C", "K"],
        [0, 21, "=B2+273"],
        ["=A2+1", 22, "=B3+273"],
        ["=A3+1", 23, "=B4+273"],
    ):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    for path in (files / "formula0.xlsx", tmp_path / "book.xlsx"):
        assert read_sheet(path).numbers("C")[:3].tolist() == [21, 22, 23]
        with pytest.raises(InputError, match=r"line 2, column 'K'.*never calculated"):
            read_sheet(path).numbers("K")


def test_the_key_for_another_worksheet_is_named(files):
    with pytest.warns(StudyWarning, match="not 'Readings'.*'sheet'"):
        read_sheet(files / "second-worksheet.xlsx")
    assert read_sheet(files / "second-worksheet.xlsx", "Readings").numbers("Force")[1] == -2
