"""The library under MPI: the same numbers on any number of ranks, and shared failures."""

import json
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import json
from studies import launch
comm = launch.world()
import numpy as np, oed
from tests.problems.likelihoods import LIKELIHOODS
from tests.problems.reference import HARDER, REFERENCE
from tests.problems.telescoped import TELESCOPED
from oed.parallel import Team

numbers = []
for name in ("Feng-Marzouk, first parameter", "discontinuous"):
    case = (REFERENCE | HARDER)[name]()
    result = oed.eig(case.problem, case.design, comm=comm, **case.options)
    numbers += [result.value, result.error, result.evaluations]
tiny = oed.eig(case.problem, method="rdlqmc", n_outer=1, n_inner=1024, replicates=2, comm=comm)
peaked = oed.Problem(lambda t, d: t * np.sin(d[0]), case.problem.prior, case.problem.noise)
best = oed.optimize(peaked, [(0, 3)], comm=comm)
limit = oed.Constraint(lambda t, d: t[:, 0] * d.sum(), at_most=3, probability=0.9)
summed = oed.Problem(lambda t, d: t[:, :1] * d, case.problem.prior[:1], case.problem.noise)
limited = oed.optimize(summed, [(0, 3)] * 5, constraints=[limit], comm=comm, max_evaluations=4e5)
picks = oed.select(summed, np.arange(9) / 9, 2, combine=np.array, cost=sum, comm=comm)
numbers += [limited.value, *limited.design, *(offer.value for offer in picks.front)]
smooth = REFERENCE["linear"]().problem
numbers += [tiny.value, best.value, best.design[0], oed.eig(smooth, tol=1e-3, comm=comm).value]
levels = oed.eig(TELESCOPED["rippled, in levels"]().problem, tol=0.1, comm=comm)
numbers += [levels.value, levels.error, levels.evaluations]
for case in (LIKELIHOODS["two ranges"](), LIKELIHOODS["custom uniform"]()):
    numbers.append(oed.eig(case.problem, tol=0.05, comm=comm).value)

with Team(comm) as team:
    try:
        team.map(lambda item: 1 / (item - 5), range(9))
    except ZeroDivisionError:
        assert team.map(abs, range(-4, 0)) == [4, 3, 2, 1]
        assert team.gather(numbers) == [numbers] * team.size
        team.on_root(lambda: print(json.dumps(numbers)))
"""


def test_results_do_not_depend_on_the_number_of_ranks(mpirun):
    def numbers(prefix):
        done = subprocess.run(
            [*prefix, sys.executable, "-c", SCRIPT], capture_output=True, timeout=300
        )
        assert done.returncode == 0, done.stderr.decode()
        return json.loads(done.stdout)

    alone = numbers([])
    for ranks in (2, 3):
        assert numbers(mpirun(ranks)) == pytest.approx(alone, abs=1e-10, rel=0)
