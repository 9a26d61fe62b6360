"""Which schemes run when. The manual's table of schemes is this function in words."""

from __future__ import annotations

from typing import Any

from oed.nested.scheme import Scheme
from oed.schemes.fresh_prior import FreshPrior
from oed.schemes.hybrid import Hybrid
from oed.schemes.informed import Informed
from oed.schemes.laplace import Laplace
from oed.schemes.lattice import Lattice
from oed.schemes.linear import LinearGaussian
from oed.schemes.marginal import Marginalized
from oed.schemes.outcomes import Outcomes
from oed.schemes.rdlqmc import DLMC, RDLQMC
from oed.schemes.ridge import Ridge
from oed.schemes.shared_prior import SharedPrior
from oed.schemes.task import Task
from oed.schemes.weighted import with_weights

PAPER_SCHEMES = {"rdlqmc": RDLQMC, "dlmc": DLMC}

#: With more coordinates than this, shared points are no better than random ones, and cost more.
_FEW_COORDINATES = 8


def choose_schemes(task: Task, method: str, double_loop: bool) -> list[Scheme]:
    """Return the schemes that race for `task`.

    Parameters
    ----------
    double_loop : bool
        Whether experiments must be simulated: to honour given sample counts, or to be used again.
    """
    if not task.response.prior.ratio:
        return [one for make in _suitable(task, method, double_loop) if (one := make(task))]
    # Only a scheme that simulates experiments can weigh them.
    return [with_weights(loop)(task) for loop in _suitable(task, method, double_loop=True)]


def _suitable(task: Task, method: str, double_loop: bool) -> list[Any]:
    if method in PAPER_SCHEMES:
        return [PAPER_SCHEMES[method]]
    if Informed.suits(task):
        return [Informed]
    free = task.response.prior.dimension - task.given
    is_small = free <= _FEW_COORDINATES
    table = [
        (LinearGaussian, not double_loop and LinearGaussian.suits(task)),
        (Marginalized, Marginalized.suits(task)),
        (Outcomes, not double_loop and Outcomes.suits(task)),
        (Lattice.planned, not double_loop),
        (SharedPrior, not task.given),
        (FreshPrior, task.given > 0),
        (Laplace, True),
        (Hybrid, is_small and not task.given),
        (Ridge, free > 1 and (task.given > 0 or not is_small)),
    ]
    return [scheme for scheme, applies in table if applies]
