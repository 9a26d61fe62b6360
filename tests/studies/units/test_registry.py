"""Units as engineers and instruments write them, against sizes from their definitions."""

import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem.keys import KEYS
from oed import InputError
from studies.errors import StudyWarning
from studies.units.dimension import KELVIN, USUAL, declared
from studies.units.headers import choose_unit
from studies.units.registry import read_unit, split_quantity
from studies.units.system import Units

INCH, POUND, BTU = 0.0254, 0.45359237 * 9.80665, 1055.056
SEEDED = settings(max_examples=200, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize(
    ("si", "size", "spellings"),
    [
        ("W/(m K)", 1, "W/(m K)|W/m/K|W/m K|W/mK|W/(m·K)|W/m.K|W m-1 K-1|W/(m*degC)|W/(m °C)"),
        ("W/(m^2 K)", 1, "W/m2K|W/(m²·K)|W m⁻² K⁻¹|W/(m**2 K)|W/m^2/℃"),
        ("J/(kg K)", 1e3, "kJ/kgK|J/(g K)|kJ/(kg deg C)"),
        ("W/(m K)", BTU / 3600 / (12 * INCH) * 1.8, "Btu/(h ft degF)|BTU/hr-ft-F"),
        ("1/K", 1.8, "1/degF|/°F|degF^-1|in/in/F"),
        ("Pa", 1e6, "MPa|N/mm^2|N/mm2|N/mm²"),
        ("Pa", 1e3 * POUND / INCH**2, "ksi|kip/in^2"),
        ("m", 1e-6, "um|µm|μm|micron"),
        ("m", INCH / 1000, "mil|thou"),
        ("1", 1e-6, "microstrain|µε|ue|um/m|ppm"),
        ("1", 1e-2, "%|percent"),
        ("K", 1, "degrees Celsius|deg. C|°c|°K|degree Kelvin"),
        ("s", 60, "min|Min|minutes"),
        ("1/s", 1e-2 / 3600, "%/h"),
    ],
)
def test_every_spelling_has_its_size(si, size, spellings):
    for text in spellings.split("|"):
        assert read_unit(text).size(declared(si)) == pytest.approx(size, rel=1e-9), text


@pytest.mark.parametrize("text", ["12e-6/K", "1.2*10^-5 /K", "12 x 10**-6/K", "12\xd710⁻⁶ /K"])
def test_a_power_of_ten_belongs_to_the_number(text):
    assert split_quantity(text) == (1.2e-5, "/K")


def test_what_the_parts_declare_is_what_pint_reads():
    for text in {key.unit for key in KEYS.values()} | {*USUAL.values()} - {"degree"}:
        assert read_unit(text).size(declared(text)) == pytest.approx(1), text
    assert all(str(declared(text)) == text for text in ("W/(m K^2)", "Pa/K", "s^2"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mmm", "nearest names are: mm"),
        ("Gpa", "GPa"),
        ("secnd", "second"),
        ("m^9^9^9", "is no unit"),
        ("__import__('os')", "is no unit"),
        ("m" * 100, "is no unit"),
        ("W/(m K", "is no unit"),
        ("dB", "no multiple of an SI unit"),
        ("lb", "lbf or kgf"),
    ],
)
def test_what_is_no_unit_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        read_unit(text).size(declared("N"))


@SEEDED
@given(st.lists(st.sampled_from([*"()/*^ -.29%°", "m", "K", "degC", "F", "**", "1", "_", "nan"])))
def test_any_text_is_a_unit_or_is_refused(pieces):
    with contextlib.suppress(InputError):
        assert 0 < read_unit("".join(pieces)).factor < math.inf


SIZES = {"mm": 1e-3, "in": INCH, "h": 3600, "kN": 1e3, "degF": 1 / 1.8, "MPa": 1e6, "g": 1e-3}


@SEEDED
@given(
    st.floats(-1e9, 1e9),
    st.dictionaries(st.sampled_from([*SIZES]), st.sampled_from([-2, -1, 1, 2]), min_size=2),
)
def test_a_product_has_the_product_of_the_sizes(number, powers):
    found, unit = split_quantity(f"{number!r} {' '.join(f'{x}^{p}' for x, p in powers.items())}")
    assert found == number
    assert read_unit(unit).factor == pytest.approx(
        math.prod(SIZES[x] ** p for x, p in powers.items())
    )


@SEEDED
@given(st.floats(-270, 3000))
def test_a_temperature_is_the_same_on_every_scale_and_a_difference_has_no_zero(celsius):
    written = {"degC": celsius, "degF": 32 + 1.8 * celsius, "K": celsius + 273.15}
    for text, number in written.items():
        for scale in "degC", "K":
            found = Units(True, scale).convert(number, read_unit(text), KELVIN, True)
            assert found == pytest.approx(written[scale], abs=1e-8)
        assert Units(True, "K").convert(0.0, read_unit(text), KELVIN, False) == 0


@pytest.mark.parametrize(
    ("si", "size", "headers"),
    [
        ("s", 60, ["Time (min.)", "t [min]", "Zeit/min", "time_min", "Time, MIN", "minutes"]),
        ("s", 3600, ["Elapsed|t|h", "Time|(hrs)", "Zeit [Std]"]),
        ("N", 1e3, ["Force|kN", "Load (cell 2) [kN]", "Aged|Force|(kN)"]),
        ("1", 1e-2, ["epsx [%]", "Strain %", "Extension|ef|%"]),
        ("m", INCH, ["Stroke (in)"]),
    ],
)
def test_a_headers_unit_is_used_with_units_and_pointed_out_without(si, size, headers):
    for labels in (header.split("|") for header in headers):
        unit = choose_unit(None, labels, declared(si), Units(True), "it", "unit")
        assert unit.factor == pytest.approx(size), labels
        with pytest.warns(StudyWarning, match="Give unit ="):
            assert choose_unit(None, labels, declared(si), Units(), "it", "unit") is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["TC 1", "Probe F", "front|top", "T|-", "T (K)", "heat in"])
def test_a_name_is_not_taken_for_a_unit(header):
    unit = choose_unit(None, header.split("|"), KELVIN, Units(True), "it", "unit")
    assert unit is None or (unit.factor, unit.zero) == (1, 0)


def test_a_header_of_another_dimension_is_pointed_out():
    with pytest.warns(StudyWarning, match="'mV' for a unit, which is not one of K"):
        choose_unit(None, ["TC (mV)"], KELVIN, Units(True), "it", "unit")


@pytest.mark.parametrize(
    ("header", "zero"),
    [("temp_K", 0), ("T in K", 0), ("T (Grad C)", 273.15)]
    + [(one, 255.372) for one in ("TempF", "Temp deg F", "T <degF>", "Temp, °F (LGR S/N: 7)")],
)
def test_a_scale_is_found_at_the_end_of_a_name(header, zero):
    unit = choose_unit(None, [header], KELVIN, Units(True), "it", "unit")
    assert unit.zero == pytest.approx(zero, abs=1e-3)


def test_a_reading_of_unknown_dimension_takes_only_a_unit_in_brackets():
    assert choose_unit(None, ["T_min"], None, Units(True), "it", "unit") is None
    assert choose_unit(None, ["gap (mm)"], None, Units(True), "it", "unit").factor == 1e-3
