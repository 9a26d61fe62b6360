"""The store of solves: what hits, what must not, and what a bad disk costs."""

import errno
import functools
import importlib
import os
import sys
import time
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import oed
from oed.solves.identity import design_digest, model_digest
from oed.solves.journal import Journal

PRIOR = [stats.uniform(), stats.norm()]


class Counting:
    """Takes one theta or many, with or without h."""

    def __init__(self, dtype=float):
        self.batches, self.dtype = [], dtype

    def __call__(self, theta, design, h=0.0):
        self.batches.append(len(np.atleast_2d(theta)))
        return (design * np.exp(theta / 3) * (1 + h**2)).astype(self.dtype)

    def run(self, design=1.0, sd=0.1, vectorized=False, discretized=False, **options):
        """Return the estimate and the solves that it took."""
        self.batches.clear()
        model = oed.Discretized(self, order=2) if discretized else self
        noise = oed.GaussianNoise(sd=sd)
        problem = oed.Problem(model, PRIOR, noise, vectorized=vectorized, expensive=True)
        return oed.eig(problem, design, **options), sum(self.batches)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("form", [{}, {"vectorized": True}, {"discretized": True}])
def test_a_second_run_makes_no_solve_and_the_store_changes_nothing(tmp_path, form, dtype):
    model = Counting(dtype)
    plain, count = model.run(**form)
    assert model.run(store=tmp_path, **form) == (plain, count)
    assert model.run(store=tmp_path, **form) == (plain, 0)


def test_a_tighter_tolerance_and_another_noise_reuse_it_and_another_design_does_not(tmp_path):
    model = Counting()
    _, first = model.run(store=tmp_path)
    assert model.run(store=tmp_path, tol=2e-3)[1] < first / 5
    assert model.run(store=tmp_path, sd=0.05)[1] < first / 5
    assert model.run(1 + 1e-15, store=tmp_path)[1] == first


@pytest.mark.slow
def test_inference_uses_it_too(tmp_path):
    model = Counting()
    problem = oed.Problem(model, PRIOR, oed.GaussianNoise(sd=0.1), vectorized=False)
    first = oed.infer(problem, 1.0, [1.2, 1.1], store=tmp_path)
    model.batches.clear()
    assert oed.infer(problem, 1.0, [1.2, 1.1], store=tmp_path).log_evidence == first.log_evidence
    assert not model.batches


def test_a_slow_model_that_takes_batches_loses_few_solves_when_it_is_interrupted(tmp_path):
    solved, stops = [], [30]

    def model(theta, design):
        for row in theta:
            if len(solved) in stops:
                raise KeyboardInterrupt
            solved.append(row.tobytes())
            time.sleep(0.003 * len(stops))
        return np.exp(theta / 3)

    problem = oed.Problem(model, PRIOR, oed.GaussianNoise(sd=0.1), expensive=True)
    with pytest.raises(KeyboardInterrupt):
        oed.eig(problem, tol=0.1, store=tmp_path)
    stops.clear()
    oed.eig(problem, tol=0.1, store=tmp_path)
    assert set(solved[:8]).isdisjoint(solved[30:])


def test_an_interrupted_run_repeats_only_the_solve_under_way(tmp_path):
    calls = []

    def model(theta, design):
        calls.append(theta)
        if len(calls) in (5, 60):
            raise KeyboardInterrupt
        return np.exp(theta / 3)

    problem = oed.Problem(model, PRIOR, oed.GaussianNoise(sd=0.1), vectorized=False)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            oed.eig(problem, store=tmp_path)
    resumed = oed.eig(problem, store=tmp_path)
    assert len(calls) == resumed.evaluations + 2
    assert resumed == oed.eig(problem)


@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: [np.nan] * 2])
def test_a_failure_that_stopped_a_run_is_tried_again(tmp_path, failure):
    broken = [True]

    def model(theta, design):
        return failure() if broken and theta[0] > 0.5 else theta

    problem = oed.Problem(model, PRIOR, oed.GaussianNoise(sd=0.5), vectorized=False)
    with pytest.raises(oed.ModelError, match=r"theta = \["):
        oed.eig(problem, store=tmp_path)
    broken.clear()
    assert oed.eig(problem, store=tmp_path).converged


@pytest.mark.parametrize("model", [lambda t, d: t.T, lambda t, d: t[0], lambda t, d: "text"])
def test_a_malformed_model_gets_the_same_message_and_stores_nothing(tmp_path, model):
    problem, messages = oed.Problem(model, PRIOR, oed.GaussianNoise(sd=1), expensive=True), set()
    for store in (None, tmp_path):
        with pytest.raises(oed.ModelError) as caught:
            oed.eig(problem, store=store)
        messages.add(str(caught.value))
    assert len(messages) == 1 and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_edit_to_a_module_behind_a_function_voids_its_solves(tmp_path, monkeypatch):
    sources = {
        "stored_model": "from stored_law import law\ncalls = []\n"
        "def model(theta, design): return calls.append(0) or law(theta)",
        "stored_law": "from stored_gain import GAIN\ndef law(theta): return GAIN * theta",
        "stored_gain": "",
        "stored_plots": "",
    }

    def run(**changes):
        for name, source in (sources | changes).items():
            (tmp_path / f"{name}.py").write_text(source)
            monkeypatch.delitem(sys.modules, name, raising=False)
        module, *_ = map(importlib.import_module, sources)
        noise = oed.GaussianNoise(sd=1)
        problem = oed.Problem(module.model, [stats.norm()], noise, vectorized=False)
        return oed.eig(problem, store=tmp_path / "store").value, bool(module.calls)

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    low, high = (pytest.approx(np.log(1 + gain**2) / 2, abs=0.01) for gain in (1, 3))
    assert run(stored_gain="GAIN = 1") == (low, True)
    assert run(stored_gain="GAIN = 1", stored_plots="# edited") == (low, False)
    assert run(stored_gain="GAIN = 3") == (high, True)
    assert run(stored_gain="GAIN = 1") == (low, False)
    for listing in tmp_path.rglob("*.modules"):
        listing.write_text("damaged")
    assert run(stored_gain="GAIN = 1") == (low, True)


def test_damage_costs_only_the_records_that_it_touches(tmp_path):
    model = Counting()
    first, count = model.run(store=tmp_path)
    (file,) = tmp_path.rglob("*.solves")
    data = bytearray(file.read_bytes())
    record = len(data) // count
    for index, offset in enumerate((0, 5, 9, 14, 25, record - 1)):  # Every field of a record.
        data[10 * index * record + offset] ^= 0xFF
    file.write_bytes(data[:-3])
    with pytest.warns(oed.StoreWarning, match="damaged"):
        assert model.run(store=tmp_path) == (first, 7)


def test_a_full_disk_loses_no_result(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    model = Counting()
    expected = model.run()
    with monkeypatch.context() as patch, pytest.warns(oed.StoreWarning, match="No space") as said:
        patch.setattr(os, "fsync", full)
        assert model.run(store=tmp_path) == expected
    assert len(said) == 1
    assert [file.stat().st_size for file in tmp_path.rglob("*.solves")] == [0]


def test_writers_do_not_meet(tmp_path):
    one, other = Journal(tmp_path, ".x"), Journal(tmp_path, ".x")
    one.add({b"a": b"\x89OED"})
    other.add({b"b": b"2", b"c": b""})
    assert list(map(Journal(tmp_path, ".x").get, (b"a", b"b", b"c", b"d"))) == [
        *(b"\x89OED", b"2", b"", None)
    ]


def test_the_format_stays_readable(tmp_path):
    """If this fails, users' stores are lost: the format needs a new number."""
    Journal(tmp_path, ".x").add({b"k": b"v"})
    assert (
        next(tmp_path.iterdir()).read_bytes().hex()
        == "894f4544ea95199c0100000001000000000000006b76"
    )
    assert (
        design_digest({"a": [1, 2.5, None], "b": np.ones(2)}) == "bd859cd08ccbe458ae5535b712d38e71"
    )


def test_a_model_is_known_by_its_name_code_and_file(tmp_path):
    def load(source):
        path = tmp_path / "model.py"
        path.write_text(source)
        scope = {}
        exec(compile(source, path, "exec"), scope)
        return model_digest(scope["f"])

    def in_notebook(source):
        scope = {}
        exec(source, scope)
        return model_digest(scope["f"])

    source = "K = 1\ndef g(t): return K * t\ndef f(t, d): return g(t)\n"
    assert load(source) == load(source) != load(source.replace("1", "2"))
    assert in_notebook(source) == in_notebook(source) != in_notebook(source.replace("*", "+"))
    models = [lambda t, d: t, lambda t, d: -t, *(lambda t, d, k=k: k * t for k in (1, 2))]
    models += [functools.partial(Counting(), h=h) for h in (0.1, 0.2)]
    assert len(set(map(model_digest, models))) == len(models)


@dataclass
class Rig:
    gain: float


def test_designs_that_differ_have_other_digests():
    designs = [None, 1, 1.0, True, "1", [1], (1,), {"a": 1}, {"a": 2}, Rig(1), Rig(2), {1}]
    designs += [np.zeros(shape) for shape in (2000, (2000, 1))] + [np.eye(1, 2000, 999)[0]]
    assert len(set(map(design_digest, designs))) == len(designs)


def test_what_cannot_be_stored_is_said(tmp_path):
    with pytest.raises(oed.InputError, match="cannot tell this design"):
        Counting().run({"load": lambda t: t}, store=tmp_path)
    with pytest.raises(oed.InputError, match="is a file"):
        Counting().run(store=__file__)
    with pytest.warns(oed.StoreWarning, match="counts as cheap"):
        oed.eig(oed.Problem(lambda t, d: t, PRIOR, oed.GaussianNoise(sd=1)), store=tmp_path)
