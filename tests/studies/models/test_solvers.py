"""Other people's solvers, as programs and as servers, and the solves that ``--out`` keeps."""

import json
import math
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

import studies
from studies.errors import StudyWarning
from studies.models.decks import DecimalComma, fill, read_numbers

EIG = pytest.approx(math.log(5) / 2, abs=1e-2)
PYTHON = 'kind = "python"\nfunction = "model.py:forward"'
ONE_BY_ONE = (PYTHON, f"{PYTHON}\nvectorized = false")

LOGGING = """
import pathlib, time
def forward(theta, design):
    with pathlib.Path(__file__).with_name("log").open("a") as log:
        print(theta, file=log)
    time.sleep(0.005)
    return design["gain"] * theta
"""


def lines(path):
    return path.read_text().count("\n") if path.exists() else 0


def wait_for(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.slow
def test_killed_runs_give_the_same_number_and_repeat_only_what_was_under_way(
    linear, oed, process, command, tmp_path
):
    study, log = linear(ONE_BY_ONE, model=LOGGING), tmp_path / "log"
    expected = oed("eig", study, "--json", "--out", tmp_path / "whole").json()
    solves = lines(log)
    log.unlink()
    arguments = ("eig", str(study), "--json", "--out", str(tmp_path / "out"))
    for moment in sorted(random.Random(0).sample(range(1, solves - 30), 2)):
        with subprocess.Popen([*command, *arguments], stdout=subprocess.DEVNULL) as run:
            wait_for(lambda: lines(log) >= moment)  # noqa: B023
            run.kill()
    assert process(*arguments, ranks=2).json()["value"] == pytest.approx(
        expected["value"], abs=1e-10
    )
    assert solves <= lines(log) <= solves + 2
    log.unlink()
    assert oed(*arguments).json()["value"] == expected["value"]
    assert not log.exists()


@pytest.mark.slow
def test_only_what_decides_the_outputs_discards_solves(linear, oed, tmp_path, monkeypatch):
    def solves(*replacements, model=LOGGING):
        (tmp_path / "log").write_text("")
        study = linear(ONE_BY_ONE, *replacements, model=model)
        assert oed("eig", study, "--out", tmp_path / "out").status == 0
        return lines(tmp_path / "log")

    first = solves()
    monkeypatch.setattr("studies.models.base.own_source", lambda: "another release")
    assert solves(("sd = 0.5", "sd = 0.4"), ("1e-2", "5e-3")) == 0
    assert solves(("gain = 1.0", "gain = 1.1")) == first
    assert solves(model=LOGGING + "# edited") == first


SET_PATH = "sys.path.insert(0, str(LIB))"
BY_PATH = "(spec := importlib.util.spec_from_file_location('law', LIB / 'law.py'))"

#: The statements with which a model gets `law`: as it loads, and in a call.
IMPORTS = {
    "from an added folder": (f"{SET_PATH}; import law", "pass"),
    "in a call": ("", f"{SET_PATH}; import law"),
    "by a computed name": (SET_PATH, "law = importlib.import_module('wal'[::-1])"),
    "by path": (
        f"law = importlib.util.module_from_spec{BY_PATH}; spec.loader.exec_module(law)",
        "",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", IMPORTS)
def test_solves_and_results_follow_every_module_of_the_model(
    linear, oed, tmp_path, monkeypatch, way
):
    source = """
        import importlib.util, pathlib, sys
        LIB = pathlib.Path(__file__).parent / "lib"
        {}
        def forward(theta, design):
            {}
            with open(LIB.parent / "log", "a") as log:
                print(file=log)
            return law.respond(theta)
    """

    def run(folder):
        (folder / "log").unlink(missing_ok=True)
        sys.modules.pop("law", None)  # as in a new process
        monkeypatch.setattr(sys, "path", [*path])
        record = oed("sweep", folder / "study.toml", "--json", "--out", folder / "out").json()
        return record["designs"][0]["value"], lines(folder / "log")

    path, first = [*sys.path], tmp_path
    linear(ONE_BY_ONE, model=source.format(*IMPORTS[way]), more="[sweep]\ngain = [1.0]")
    (first / "lib").mkdir()
    (first / "lib" / "law.py").write_text("def respond(theta): return theta")
    value, solves = run(first)
    assert value == EIG and solves
    (first / "lib" / "unused.py").touch()
    moved = shutil.copytree(first, tmp_path / "elsewhere")
    shutil.rmtree(moved / "out" / "sweep")
    assert run(moved) == (value, 0)
    (moved / "lib" / "law.py").write_text("def respond(theta): return 2 * theta")
    assert run(moved)[0] == pytest.approx(math.log(17) / 2, abs=1e-2)
    assert run(moved)[1] == 0
    sys.modules.pop("law", None)


def test_one_process_sees_an_edit_behind_an_unchanged_helper(linear, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "outer_law.py").write_text("from inner_law import GAIN")
    study = linear(model="from outer_law import GAIN\nforward = lambda theta, design: GAIN * theta")
    for gain in (2, 30):
        (tmp_path / "inner_law.py").write_text(f"GAIN = {gain}")
        assert studies.load(study).problem.model(np.ones((1, 1)), {}) == gain


def test_a_python_model_has_a_time_limit(linear, oed):
    source = "import time\nforward = lambda theta, design: time.sleep(100)"
    result = oed("eig", linear((PYTHON, f"{ONE_BY_ONE[1]}\ntimeout = 0.05"), model=source))
    assert result.status == 1 and "timeout of 0.05 s for theta" in result.err


@pytest.mark.slow
def test_solves_that_fail_or_hang_are_excluded_and_not_made_again(linear, oed, process, tmp_path):
    source = LOGGING.replace("0.005", "100 if theta[0] > 0.998 else 0 / int(theta[0] < 0.8)")
    uniform = ("normal = { mean = 0.0, sd = 1.0 }", "uniform = [0.0, 1.0]")
    limit = (PYTHON, f"{ONE_BY_ONE[1]}\ntimeout = 0.5")
    study = linear(limit, uniform, model=source, more='failures = "exclude"')
    first = oed("eig", study, "--json", "--out", tmp_path / "out").json()
    assert first["excluded"] == pytest.approx(0.2, abs=1e-2) and first["converged"]
    (tmp_path / "log").unlink()
    second = process("eig", study, "--json", "--out", tmp_path / "out", ranks=2).json()
    assert second["value"] == pytest.approx(first["value"], abs=1e-10)
    assert second["evaluations"] == first["evaluations"] and not (tmp_path / "log").exists()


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


SERVER = """
import socket, sys, time
import umbridge
from aiohttp import web

class Line(umbridge.Model):
    active = 0
    def get_input_sizes(self, config): return [1, config.get("extra", 0)]
    def get_output_sizes(self, config): return [1, 2]
    def supports_evaluate(self): return True
    def __call__(self, inputs, config):
        self.active += 1
        with open(sys.argv[2], "a") as log:
            print(self.active, file=log)
        time.sleep(config.get("pause", 0.005))
        self.active -= 1
        return [[inputs[0][0] / (1 / config["gain"])], [0.0, config.get("h", 0.0)]]

# The library would listen on every address.
listener, run = socket.socket(fileno=int(sys.argv[1])), web.run_app
web.run_app = lambda app, port: run(app, sock=listener, print=lambda _: print(flush=True))
umbridge.serve_models([Line("line")], max_workers=4)
"""


class Server:
    """A real server on the loopback address. Its port stays reserved while it is down."""

    def __init__(self, log):
        self.log, self.reservation = log, self.bind(0)
        self.port = self.reservation.getsockname()[1]

    @staticmethod
    def bind(port):
        bound = socket.socket()
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        bound.bind(("127.0.0.1", port))
        return bound

    def start(self):
        with self.bind(self.port) as listener:
            self.process = subprocess.Popen(
                [sys.executable, "-c", SERVER, str(listener.fileno()), self.log],
                pass_fds=[listener.fileno()],
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        assert self.process.stdout.readline()

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def keys(self, more=""):
        url = f"http://127.0.0.1:{self.port}/"
        return PYTHON, f'kind = "umbridge"\nurl = "{url}"\nname = "line"\n{more}'


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    running = Server(tmp_path / "log")
    running.start()
    yield running
    running.process.kill()
    running.process.wait()
    running.reservation.close()


@pytest.mark.slow
def test_a_server_that_is_killed_midway_loses_no_solve(server, linear, oed, tmp_path):
    study = linear(server.keys("concurrent = 3\nretries = 1"))
    arguments = ("eig", study, "--json", "--out", tmp_path / "out")
    with ThreadPoolExecutor() as pool:
        pool.submit(lambda: (wait_for(lambda: lines(server.log) > 40), server.kill()))
        result = oed(*arguments)
    assert result.status == 1 and "no UM-Bridge server answers" in result.err
    server.start()
    record = oed(*arguments).json()
    assert record["value"] == EIG
    assert lines(server.log) <= record["evaluations"] + 3
    assert 1 < max(map(int, server.log.read_text().split())) <= 3
    server.kill()
    assert oed(*arguments).json()["value"] == record["value"]


@pytest.mark.slow
def test_a_server_that_comes_back_in_time_goes_unnoticed(server, linear, oed):
    with ThreadPoolExecutor() as pool:
        pool.submit(
            lambda: (wait_for(lambda: lines(server.log) > 9), server.kill(), server.start())
        )
        assert oed("eig", linear(server.keys("retries = 10")), "--json").json()["value"] == EIG


@pytest.mark.slow
def test_what_goes_wrong_with_a_server_is_told_apart(server, linear, oed):
    for keys, (old, new), status, words in [
        ("", ('"line"', '"lines"'), 2, "Did you mean 'line'"),
        ("", ("http://", ""), 2, "model.url"),
        ("", ("gain = 1.0", "gain = 1.0\nextra = 2"), 2, "takes 3 numbers"),
        ("", ("gain = 1.0", "gain = 0.0"), 1, "the server's model raised"),
        ("timeout = 0.1", ("gain = 1.0", "gain = 1.0\npause = 5"), 1, "timeout of 0.1 s"),
    ]:
        result = oed("solve", linear(server.keys(keys), (old, new)))
        assert (result.status, words in result.err) == (status, True), result.err
    study = linear(server.keys("discretization = {}"))
    result = oed("solve", study, "--theta", 2, "--h", 0.125, "--json")
    assert result.json()["observations"] == [2, 0, 0.125]


class Gateway(BaseHTTPRequestHandler):
    """Serves y = theta. The first requests for a path get that path's `faults` instead."""

    def do_GET(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}")
        reply = {"protocolVersion": 1.0, "models": ["line"], "support": {"Evaluate": True}}
        reply |= {"inputSizes": [1], "outputSizes": [1], "output": body.get("input")}
        status, text = 200, json.dumps(reply)
        if faults := self.server.faults.get(self.path):
            status, text = faults.pop()
        time.sleep(self.server.pauses.pop() if self.server.pauses else 0)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(text.encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def gateway(linear, oed, monkeypatch):
    """``gateway(faults)`` solves once at theta = 2, through a `Gateway` on the loopback address."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("studies.models.umbridge._FIRST_PAUSE", 1e-3)
    monkeypatch.setattr("studies.models.umbridge._PROMPT", 0.01)
    with ThreadingHTTPServer(("127.0.0.1", 0), Gateway) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()

        def solve(faults, keys="", pauses=()):
            server.faults, server.pauses = faults, list(pauses)
            keys += f'\nkind = "umbridge"\nurl = "http://127.0.0.1:{server.server_port}"'
            return oed("solve", linear((PYTHON, f'{keys}\nname = "line"')), "--theta", 2, "--json")

        yield solve
        server.shutdown()


@pytest.mark.parametrize("path", ["/Evaluate", "/InputSizes", "/Info"])
def test_a_fault_of_the_gateway_is_tried_again(gateway, path):
    faults = [(502, "<html>"), (503, '{"error": {"message": "busy"}}'), (200, '{"output": [[2')]
    assert gateway({path: faults}).json()["observations"] == [2] and not faults
    result = gateway({path: [(504, "")] * 4})
    assert (
        result.status == 1 and "no UM-Bridge server answers" in result.err and "504" in result.err
    )


@pytest.mark.parametrize(
    "fault", [(500, "Server got itself in trouble"), (200, '{"output": [[nan]] }')]
)
def test_a_fault_of_the_servers_model_is_not_tried_again(gateway, fault):
    assert "the server's model raised" in gateway({"/Evaluate": [fault]}).err


@pytest.mark.slow
def test_the_time_limit_decides_how_long_a_server_may_take_to_start(gateway):
    for keys in ("", "timeout = 60"):
        assert gateway({}, f"retries = 0\n{keys}", pauses=[0.3]).status == 0
    assert "no reply in 0.05 s" in gateway({}, "retries = 0\ntimeout = 0.05", pauses=[0.5]).err
    late = gateway({"/Info": [(503, "")] * 7}, "timeout = 60")
    assert late.status == 0 and "waiting up to 60 s" in late.err
