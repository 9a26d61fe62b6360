"""Other people's solvers as programs, with their decks and their output."""

import math
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

import studies
from studies.errors import StudyWarning
from studies.models.decks import DecimalComma, fill, read_numbers
from tests.studies.models.solvers import EIG, PYTHON, lines, wait_for


@pytest.fixture
def program(linear, tmp_path, monkeypatch):
    """Write a study whose solver is this shell script, which finds its input in ``deck``."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def write(script, keys="", deck="{{gain}} {{slope:.17e}}\n"):
        (tmp_path / "solve.sh").write_text(script)
        (tmp_path / "deck").write_text(deck)
        return linear(
            (PYTHON, f'kind = "command"\ncommand = "sh solve.sh"\ntemplate = "deck"\n{keys}')
        )

    return write


@pytest.mark.slow
def test_a_program_is_a_model(program, oed, tmp_path):
    script = """awk '{ printf "step 1\\nT = %.17g\\n", $1 * $2 }' deck > out"""
    study = program(script, "output = 'out'\npattern = '^T = (.*)'\nconcurrent = 3")
    assert oed("eig", study, "--json").json()["value"] == EIG
    assert not list(tmp_path.glob("oed-*")) and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("script", "keys", "words"),
    [
        ("echo diverged >&2; exit 7", "", "status 7, after printing 'diverged' (its files are in"),
        ("echo 1 '*****'", "", "holds '*****' where a number should be"),
        ("echo nan", "", "returned nan"),
        ("true", "output = 'out'", "left no out"),
        ("echo 1", "pattern = 'T(.)'", "no match"),
        ("echo 1", "labels = ['a', 'b']", "1 numbers for 2 labels"),
        ("kill -TERM $$", "", "ended from outside by SIGTERM"),
    ],
)
def test_a_program_that_fails_is_explained(program, oed, script, keys, words):
    result = oed("eig", program(script, keys))
    assert result.status == 1 and words in result.err


KILLED = "sh -c 'kill -KILL $$'"


@pytest.mark.parametrize(
    "script",
    [
        f"{KILLED} || exit $?",
        f"{KILLED} || exit 1",
        f"{KILLED}; true",
        f"bash <<'END'\n{KILLED}\nexit 3\nEND",
        "sh -c 'kill -TERM $$'; exit $?",
        "exit 247",  # Python's sys.exit(child.returncode)
    ],
)
def test_a_killed_child_of_a_script_ends_the_run_and_is_not_excluded(program, oed, script):
    study = program(script)
    study.write_text(study.read_text() + 'failures = "exclude"')
    result = oed("eig", study)
    assert result.status == 1 and "was ended from outside" in result.err


def has_ended(pid_file):
    try:
        return ") Z" in Path("/proc", pid_file.read_text().strip(), "stat").read_text()
    except OSError:
        return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "number"), [("command", signal.SIGTERM), ("python", signal.SIGKILL)]
)
def test_solvers_end_with_a_run_that_is_killed(program, linear, command, tmp_path, kind, number):
    child = tmp_path / "child"
    script = f"sleep 300 & echo $! > {child}; wait"
    study = program(script)
    if kind == "python":
        study = linear(model=f"import os\nforward = lambda theta, design: os.system({script!r})")
    env = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([*command, "solve", study], env=env) as run:
        wait_for(lambda: lines(child))
        run.send_signal(number)
    assert run.returncode == -number
    wait_for(lambda: has_ended(child))


@pytest.mark.slow
def test_a_time_limit_ends_the_program_and_its_children(program, oed, tmp_path):
    result = oed("solve", program(f"sleep 100 & echo $! > {tmp_path}/child; wait", "timeout = 1"))
    assert "passed its timeout of 1 s" in result.err
    wait_for(lambda: has_ended(tmp_path / "child"))


@pytest.mark.parametrize(
    ("keys", "deck", "words"),
    [
        ("", "{{slop}}", "Did you mean 'slope'"),
        ("", "{{gain}}", "prior.slope: no template or argument holds {{slope}}"),
        ("", "{{slope:d}}", "cannot write"),
        ("pattern = '('", "{{slope}}", "no regular expression"),
        ("output = '../out'", "{{slope}}", "model.output"),
        ("discretization = {}", "{{slope}}", "holds {{h}}"),
    ],
)
def test_a_faulty_command_is_refused_as_it_loads(program, keys, deck, words):
    with pytest.raises(studies.StudyError, match=re.escape(words)):
        studies.load(program("true", keys, deck))


def test_text_reaches_a_program_as_it_is(linear, oed):
    command = (
        """kind = "command"\ncommand = ["sh", "-c", 'echo ${#1} $2', "", "{{gain}}", "{{slope}}"]"""
    )
    study = linear((PYTHON, command), ("gain = 1.0", "gain = '$HOME; *'"))
    assert oed("solve", study, "--theta", "0.1", "--json").json()["observations"] == [8, 0.1]


def test_decks_and_numbers():
    assert fill("{a} {{ a }} {{b:.1f}}", {"a": 0.1, "b": [1, 2]}) == "{a} 0.1 1.0, 2.0"
    text = "# T\n1.5D+02, -2.5-100;3e-100 .5\n"
    assert read_numbers(text, None) == [150, -2.5e-100, 3e-100, 0.5]


@pytest.mark.parametrize(
    ("text", "pattern", "count", "numbers"),
    [
        ("22,062", None, 1, [22.062]),
        ("22,062", None, 2, [22, 62]),
        ("-1,5e-3; 1.022,5, 7", None, 3, [-1.5e-3, 1022.5, 7]),
        ("22,062,23,100", None, 2, [22.062, 23.1]),
        ("0,20\n1,20.5", None, 0, [0, 20, 1, 20.5]),
        ("1, 2\n3,4,5", None, 0, [1, 2, 3, 4, 5]),
        ("5,0.3", r"^(\d+)", 0, [5]),
        ("22,062", None, 0, None),
        ("0.5 22,062", None, 0, None),
        ("T = 22,062 K", r"T = (\S+)", 0, None),
        ("T = 22,062 K", r"T = ([\d.]+)", 1, None),
    ],
)
def test_a_decimal_comma_gives_one_number_or_a_refusal(text, pattern, count, numbers):
    if numbers:
        assert read_numbers(text, pattern and re.compile(pattern), count) == numbers
    else:
        with pytest.raises(DecimalComma, match=r"'22,062'.*decimal comma"):
            read_numbers(text, pattern and re.compile(pattern), count)


def test_a_decimal_comma_is_no_failure_of_one_solve(program, oed):
    result = oed("solve", program("echo 22,062"))
    assert result.status == 2 and "decimal comma" in result.err
    assert oed("solve", program("echo 22,062", "labels = 'T'"), "--json").json()[
        "observations"
    ] == [22.062]


def test_a_number_fits_its_field_with_as_many_digits_as_it_can():
    assert fill("{{a}} {{b:.17e}}", {"a": 1.234567890123456e-05, "b": 0.5}, 20) == (
        "1.234567890123456e-5 0.5"
    )
    for value in (-1.2345678901234567e-105, 0.00012345678901234567, 1.2345678901234567e22):
        with pytest.warns(StudyWarning, match="{{a}} loses its last digits"):
            text = fill("{{a}}", {"a": value}, 20)
        assert len(text) <= 20 and float(text) == pytest.approx(value, rel=1e-12, abs=0)


def test_only_a_deck_for_calculix_has_its_numbers_shortened(program, oed, tmp_path):
    study = program("awk '{ print length($0) }' deck*", deck="{{slope}}")
    line = ("solve", study, "--theta", "1.2345678901234568e-05", "--json")
    assert oed(*line).json()["observations"] == [22]
    (tmp_path / "deck").rename(tmp_path / "deck.inp")
    study.write_text(study.read_text().replace('"deck"', '"deck.inp"'))
    result = oed(*line)
    assert result.json()["observations"] == [20] and "loses its last digits" in result.err


def test_the_calculix_example_matches_the_fin_equation(examples, oed):
    if not shutil.which("ccx"):
        pytest.skip("needs Debian's calculix-ccx")
    m = math.sqrt(4 * 20 / (150 * 0.005))
    tip = 8e4 / (150 * m * math.sinh(0.1 * m))
    readings = oed("solve", examples / "calculix" / "fin.toml", "--json").json()["observations"]
    assert readings == pytest.approx([tip * math.cosh(0.1 * m), tip], rel=2e-3)
