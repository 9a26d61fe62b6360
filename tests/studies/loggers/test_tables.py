"""Finding the table in an instrument's file, and naming its columns. All readings are invented."""

import warnings

import numpy as np
import pytest

from oed import InputError
from studies.errors import StudyWarning
from studies.loggers import column, read_sheet, segments

pytestmark = pytest.mark.filterwarnings("error::studies.errors.StudyWarning")

NAN = np.nan


def rows(start, stop, form="{t},{a},{b}"):
    return "".join(
        form.format(t=n / 2, a=20.5 + n, b=-0.25 * n, n=n) + "\n" for n in range(start, stop)
    )


def assert_rows(table, names="t a b", count=12):
    steps = np.arange(count)
    for name, expected in zip(names.split(), (steps / 2, 20.5 + steps, -steps / 4), strict=True):
        assert table.numbers(name.replace("~", " ")).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("name", "time", "blocks"),
    [
        ("epochms", "t", 1),
        ("graphtec_plus", "Date&Time", 1),
        ("hobo_events", "Date Time, GMT-05:00", 1),
        ("lvm_multix", "X_Value", 1),
        ("lvm_segments", "X_Value", 2),
        ("mts_blocks", "t", 2),
        ("restart", "t", 2),
        ("restart_clock", "t", 2),
    ],
)
def test_a_loggers_form_gives_the_clean_table(files, name, time, blocks):
    clean, table = read_sheet(files / "clean.csv"), read_sheet(files / f"{name}.csv")
    for channel in "ab":
        readings = column(table, channel)
        np.testing.assert_allclose(readings.numbers(), clean.numbers(channel), atol=0.0051)
        times = column(table, time, before=readings).times()
        assert times.values.tolist() == clean.seconds("t").tolist()
    assert segments(table) == blocks and bool(table.notes) == (blocks > 1)


@pytest.mark.parametrize(
    ("file", "name", "first", "step", "count"),
    [
        ("idle.lvm", "TC 3", 26, 0.1, 7),
        ("two_clocks.lvm", "rear", 20, 0.02, 6),
        ("shot.dat", "2", 0.1, 0.1, 6),
        ("shifted-names.asc", "s", 12, 0.5, 8),
        ("shifted-names.asc", "°C", 300, 5, 8),
        ("peak-block.dat", "Kraft", -1, -1, 8),
        ("peak-block.dat", "7001", -0.001, -0.001, 8),
        ("listed-signals.txt", "Time", 5, 0.1, 8),
        ("listed-signals.txt", "Length change", 2, 0.2, 8),
        ("grouped-specimens.csv", "Aged Force", 0, 30, 8),
        ("padded-names.asc", "Eps (T)", 0.001, 0.001, 8),
        ("quoted-names.xlsx", "U", 0, 0.01, 8),
        ("quoted-names.xlsx", "u", 0, 0.1, 8),
    ],
)
def test_an_instruments_file(files, file, name, first, step, count):
    np.testing.assert_allclose(
        read_sheet(files / file).numbers(name), first + step * np.arange(count)
    )


SPACED, TABS, PADDED = "{t} {a} {b}", "{t}\t{a}\t{b}", "{n:4}{t:12.3f}{a:12.3f}{b:12.3f}"
HEAD, TOP, REST, ALL = "t,a,b\n", rows(0, 5), rows(5, 12), rows(0, 12)
LISTED = "# Column 1: t (s)\n# Column 2: a (K)\n# Column 3: b\n"

COUSINS = {
    "swapped columns": HEAD + TOP + "t,b,a\n" + rows(5, 12, "{t},{b},{a}"),
    "a new first column": HEAD + TOP + "n,t,a,b\n" + rows(5, 12, "{n},{t},{a},{b}"),
    "a column gone": "t,c,a,b\n" + rows(0, 5, "{t},1,{a},{b}") + HEAD + REST,
    "a restart after one row": HEAD + rows(0, 1) + "t,a,b,c\n" + rows(1, 12, "{t},{a},{b},1"),
    "units that come later": HEAD + TOP + "t (s),a (K),b (K)\n" + REST,
    "a commented restart": f"# t a b\n{rows(0, 5, SPACED)}# t b a\n{rows(5, 12, '{t} {b} {a}')}",
    "settings at a restart": f"Gain,1,2\n\n{HEAD}{TOP}Gain,3,4\nRun,2\n\n{HEAD}{REST}",
    "a dated restart": f"{HEAD}{TOP}\n2026-01-31 10:00:00\n{HEAD}{REST}",
    "totals of each segment": f"{HEAD}{TOP}Mean,1,2\n{HEAD}{REST}Mean,1,2\n",
    "peaks of equal width": HEAD + ALL + "Peak,Height,Area\n1,9.5,3\n2,8.5,4\n",
    "peaks that go on in time": HEAD + ALL + "\nPeaks\nWhen,Height,Area\n6,9.5,3\n7,8.5,4\n",
    "peaks under a title alone": HEAD + ALL + "\n[Peaks]\n1,9.5,3\n2,8.5,4\n",
    "peaks between spaces": f"t a b\n{rows(0, 12, SPACED)}\nPeaks\nNo Top Area\n6 9.5 3\n",
    "statistics below the names": HEAD + "Min,1,2\nMax,3,4\n" + ALL,
    "settings beside a margin": "".join(
        f"Samples,6,6,6\n\nx,t,a,b\n{rows(n, n + 6, ',{t},{a},{b}')}\n" for n in (0, 6)
    ),
    "columns that touch": "     t    a     b\n" + rows(0, 12, "{n:2} {t:4.1f} {a} {b:5.2f}"),
    "Tecplot": 'VARIABLES = "t", "a", "b"\nZONE I=12, J=1,\n' + rows(0, 12, SPACED),
    "a mark before the first reading": LISTED + "-1 0 0\n" + rows(0, 12, SPACED),
    "wider peaks": HEAD + ALL + "\nNo,From,To,Height,Area\n1,2,3,9.5,3\n",
    "nameless peaks": HEAD + ALL + "\nPeaks\n1,9.5\n2,8.5\n",
    "peaks between segments": f"{HEAD}{TOP}\nMax,Min\n9,1\n\n{HEAD}{REST}\nMax,Min\n9,1\n",
    "labelled results": HEAD + ALL + "\nResult,Value,Error\nSlope,2,0.1\nOffset 1,3,0.2\n",
    "a remark between spaces": f"t a b\n{rows(0, 5, SPACED)}heater is on\n{rows(5, 12, SPACED)}",
    "a remark with a number": f"t a b\n{rows(0, 5, SPACED)}heater at 5 V\n{rows(5, 12, SPACED)}",
    "a remark in the second column": HEAD + TOP + ",door opened,\n" + REST,
    "a counted ending": "t a b\n" + rows(0, 12, SPACED) + "12 rows were written\n",
    "double spacing": (HEAD + "s,K,K\n" + ALL).replace("\n", "\n\n"),
    "a marker below the header": HEAD + "[Data]\n" + ALL,
    "a unit of one": HEAD + "1,K,1\n" + ALL,
    "a unit of percent": HEAD + "%,K,K\n" + ALL,
    "many settings": "Name,Value\n"
    + "".join(f"{'k' * n},{n}\n" for n in range(1, 90))
    + HEAD
    + ALL,
    "listed in comments": LISTED + rows(0, 12, SPACED),
    "listed from zero": "Col0=t\nCol1=a\nCol2=b\nRate=2\nDATA\n" + rows(0, 12, TABS),
    "listed with units": "Channel 1;t;s\nChannel 2;a;K\nChannel 3;b;K\n" + ALL.replace(",", ";"),
    "listed on one line": "# Columns: t, a, b\n" + rows(0, 12, SPACED),
    "names between spaces, over tabs": "t a b\n" + rows(0, 12, TABS),
    "a nameless first column": f"{'t':>16}{'a':>12}{'b':>12}\n" + rows(0, 12, PADDED),
    "a chance count": f"{'t':>16}{'a  (K)':>12}{'b':>12}\n" + rows(0, 12, PADDED),
    "names to the left": f"{'n':11}{'t':11}{'a':12}b\n" + rows(0, 12, PADDED),
    "units after slashes": "t / s  a / K  b / K\n" + rows(0, 12, SPACED),
    "a count below the names": "t a b\n12\n" + rows(0, 12, SPACED),
    "labels first": "state,t,a,b\n" + rows(0, 12, "run {n},{t},{a},{b}") + "Total,1,2,3\n",
    "a few labels first": "note,t,a,b\non,0,20.5,0\n"
    + rows(1, 11, ",{t},{a},{b}")
    + rows(11, 12, "off,{t},{a},{b}"),
    "segment marks": HEAD + "-1,0,0\n" + TOP + "-2,0,0\n" + REST,
}


@pytest.mark.parametrize("form", COUSINS)
def test_the_readings_are_found_and_named(sheet, form):
    assert_rows(sheet(COUSINS[form]))


@pytest.mark.parametrize(
    ("above", "form", "is_noted"),
    [
        ("512.5\n", SPACED, True),
        ("12\n\n", "{t},{a},{b}", True),
        ("12,,\n", "{t},{a},{b}", True),
        ("12\n3\n", SPACED, True),
        ("12 3\n", SPACED, True),
        ("Shot 7\n512.5\n", TABS, True),
        ("#1\ndouble tab1(12,3)   # readings\n", SPACED, False),
        ("#1\nfloat tab1(12, 3)\n", SPACED, False),
        ("Run of last Monday\n", SPACED, False),
        ("# taken on Monday\n", TABS, False),
        ("Interval: 0.5\nOperator: Ann\n", SPACED, False),
    ],
)
def test_a_table_without_names(sheet, above, form, is_noted):
    table = sheet(above + rows(0, 12, form))
    assert_rows(table, "1 2 3")
    assert bool(table.notes) == is_noted


def test_whatever_is_left_out_is_noted_with_its_line(sheet):
    table = sheet(f"Rig 3\n{HEAD}{TOP}heater on\n# aside\n\n{REST}Mean,1,2\n")
    assert table.notes == ("Line 8 was left out: `heater on`.", "Line 18 was left out: `Mean 1 2`.")


@pytest.mark.parametrize(
    "text",
    [
        HEAD + ALL + "\nx,y,z\n" + rows(0, 10),
        "x,y,z\n" + rows(0, 10) + HEAD + ALL,
        HEAD + ALL + "\nPeaks\n" + HEAD + rows(3, 5),
        HEAD + ALL + "\nt,peak\n1.5,9\n",
        "#1\ndouble a(6,3)\n" + rows(20, 26, SPACED) + "double b(12,3)\n" + rows(0, 12, SPACED),
    ],
)
def test_another_table_is_pointed_out(sheet, text):
    with pytest.warns(StudyWarning, match=r"the table on lines \d+ to \d+ was read, and not that"):
        assert_rows(sheet(text), "1 2 3" if "double" in text else "t a b")


def test_a_name_may_change_its_case_at_a_restart(sheet):
    assert_rows(sheet(f"Time,a,b\n{TOP}time,a,b\n{REST}"), "Time a b")


def test_a_column_that_comes_late_has_gaps_and_one_whose_unit_changes_is_refused(sheet):
    table = sheet(f"{HEAD}s,°C,V\n{TOP}t,a,b,c\ns,K,V,mm\n{rows(5, 7, '{t},{a},{b},{n}')}")
    np.testing.assert_array_equal(table.numbers("c"), [NAN] * 5 + [5, 6])
    assert column(table, "c").labels == ("c", "mm") and len(table.numbers("b")) == 7
    with pytest.raises(InputError, match="'a' changes from '°C' to 'K' at line 8"):
        table.numbers("a")


@pytest.mark.parametrize("row", ["when,left,right", "about 2,1,2", "t=2.5,1,2", "two,1,2"])
def test_a_row_that_is_neither_a_reading_nor_a_remark_is_refused(sheet, row):
    with pytest.raises(InputError, match=r"line 7, column 't'.*not a number"):
        sheet(f"{HEAD}{TOP}{row}\n{REST}").numbers("t")


def test_readings_that_are_cut_or_unreadable_are_pointed_out(sheet):
    with pytest.warns(StudyWarning, match="line 7 breaks off"):
        assert_rows(sheet(f"{HEAD}{TOP}2.5,2\n{HEAD}{REST}"))
    with pytest.warns(StudyWarning, match="Lines 14 to 16 were left out"):
        assert_rows(sheet(f"{HEAD}{ALL}t;a;b\n6;1;2\n7;1;2\n"))


def test_a_baseline_is_no_segment_mark(sheet):
    assert sheet("t,a\n-2,1\n-1,1\n0,1\n1,2\n").numbers("t").tolist() == [-2, -1, 0, 1]


def test_each_channel_takes_the_time_before_it(files):
    table = read_sheet(files / "grouped-specimens.csv")
    force = column(table, "Baked Force")
    assert force.labels == ("Baked", "Force", "N")
    assert column(table, "Time", before=force).index == 6
    with pytest.raises(InputError, match="fits the columns 1 "):
        column(table, "Time")


def test_words_that_fit_no_column_name_none(sheet):
    with pytest.raises(InputError, match="No header was found above line 2 that fits the 3"):
        sheet("t left probe b\n" + rows(0, 12, SPACED)).numbers("b")


@pytest.mark.parametrize(
    ("file", "name", "label", "first", "count"),
    [
        ("dic-commented.txt", "v", "v [mm]", -0.052, 11),
        ("dic-nameless.txt", "3", None, 1, 12),
        ("dic-pixels.txt", "SIGMA", "SIGMA", 0.01, 11),
        ("dic-stereo.csv", "x", "x", 40, 12),
        ("dic-stereo.csv", "Y", "Y", 2, 12),
    ],
)
def test_a_list_of_points(files, file, name, label, first, count):
    table = read_sheet(files / file)
    found = column(table, name)
    assert (found.numbers(lenient=True)[0], len(table), segments(table)) == (first, count, 1)
    assert found.labels == ((label,) if label else ())


@pytest.mark.parametrize("word", ["NaN", "Non un numero reale", "n. def.", "verloren", "-nan(ind)"])
@pytest.mark.parametrize("names", ["x;y;u;v\n", "x;y;u;v\nmm;mm;mm;mm\n", ""])
@pytest.mark.parametrize("lost", ["W;W;W;W\n", "1;2;W;W\n", "W;W;W;-1\n"])
def test_lost_points_keep_their_rows(sheet, word, names, lost):
    lost, kept = lost.replace("W", word), "1;2;9999;0,5\n"
    table = sheet(names + 50 * lost + kept + lost + kept + 2 * lost)
    expected = [NAN] * 50 + [9999, NAN, 9999, NAN, NAN]
    np.testing.assert_array_equal(
        column(table, "u" if names else "3").numbers(lenient=True), expected
    )


def test_stacked_frames_are_counted(files, sheet):
    assert segments(read_sheet(files / "dic-stacked.csv")) == 2
    assert segments(sheet(f"Frame 1\n{TOP}Frame 2\n{TOP}")) == 2
    assert segments(sheet(f"# frame 1\n{TOP}# frame 2\n{TOP}")) == 2


@pytest.mark.parametrize("seed", range(150))
def test_a_table_saved_in_a_random_way_gives_its_numbers(sheet, seed):
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    count, width = pick(3, 8, 60), pick(2, 3, 6)
    values = np.round(random.normal(size=(count, width)) * pick(1, 50), 2)
    values[:, 0] = np.arange(count) / 4
    names = ["time", *(pick("T{}", "Probe {}", "Kraft_{}").format(n) for n in range(1, width))]
    separator, form = pick(",", ";", "\t", "|", None), pick("{:.2f}", "{:+.4f}", "{:.5e}")
    mark, closing = pick(".", "." if separator == "," else ","), pick(0, 0, 1)

    def line(cells):
        if separator is None:
            return "".join(cell.rjust(15) for cell in cells)
        return separator.join([*cells, *[""] * closing])

    header = [line([pick("{}", '"{}"').format(name) for name in names])]
    header += pick([], [line(["s", *["°C"] * (width - 1)])])
    body = [line([form.format(x).replace(".", mark) for x in row]) for row in values]
    at = int(random.integers(1, count))
    body[at:at] = pick(
        [], [""], ["# aside"], ["heater switched on today"], header, ["", "Run 2", *header]
    )
    above = pick([], ["Rig 3"], ["Rig 3", ""], ["Date: 2026-01-05", "Rate: 4 Hz"], ["2026-01-05"])
    below = pick([], ["End of record"], ["", line(["Mean", *["1"] * (width - 1)])])
    text = pick("\n", "\r\n").join([*above, *header, *body, *below, ""])
    with warnings.catch_warnings(action="error"):
        table = sheet(text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")))
        found = np.column_stack([table.numbers(name) for name in names])
    np.testing.assert_allclose(found, values, rtol=1e-9)
