"""Other people's solvers as UM-Bridge servers."""

import json
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.studies.models.solvers import EIG, PYTHON, lines, wait_for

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
