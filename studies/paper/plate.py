"""Example 3: the EIG of four sensors on a plate that is heated through its hole."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np

import oed
import studies
from oed.nested.allocation import DiscretizationLaws
from oed.nested.pilot import PilotSizes
from studies.analyses.refine import refine
from studies.bundled import FOLDER
from studies.models.thermoelastic import ThermoelasticModel
from studies.paper import figures, plans
from studies.paper.bench import Bench
from studies.records.record import Record
from studies.report import maps

_FIELD_TIMES = (1e3, 1e4)
_PAPER_FITS = {"beta": "2.119", "delta": "1.984", "c1": "2.6e5", "c2": "1.4e6", "c3": "6.9e5"}


class Sizes(NamedTuple):
    """The pilots (as in example 2, and of DLMC), their h, the levels of h, and the checks."""

    paper: PilotSizes
    true: PilotSizes
    h: float
    levels: int
    checked: tuple[float, ...]
    plain: PilotSizes = PilotSizes()


_PAPER = PilotSizes((2**5, 2**12, 1), (1, 2**4, 2**16))
DEFAULT = Sizes(
    _PAPER, PilotSizes((2**5, 2**12, 2**10), (2**8, 8, 2**13)), 1 / 16, 4, (0.04, 0.02, 0.01)
)
FULL = Sizes(
    _PAPER, PilotSizes((2**6, 2**15, 2**12), (2**9, 8, 2**16)), 1 / 32, 5, (0.03, 0.01, 3e-3, 1e-3)
)


def run(bench: Bench, sizes: Sizes) -> None:
    """Draw the fields, measure every rate, and plan and check as in the other examples."""
    options = bench.options
    study = studies.load(FOLDER / "plate.toml", seed=options["seed"])
    design = study.design()
    bench.figure("temperature", _field(study, sizes.h), lambda data: maps.temperature(data, design))

    at_h: dict[str, Any] = {"problem": study.problem, "design": design, "h": sizes.h} | options
    pilots = {
        "paper's pilot": oed.pilot(sizes=sizes.paper, replicates=1, **at_h),
        "true integrand": oed.pilot(sizes=sizes.true, replicates=1, **at_h),
    }
    plain = oed.pilot(method="dlmc", sizes=sizes.plain, replicates=1, **at_h)
    bench.figure("pilot", plans.describe(pilots | {"DLMC": plain}), figures.pilots)
    for key, paper in _PAPER_FITS.items():
        for name, pilot in pilots.items():
            bench.row(f"{key}, {name}", paper if "paper" in name else "", _fitted(pilot, key))

    found = refine(
        study, sizes.levels, out=None, comm=options["comm"], progress=options["progress"]
    )
    levels = {key: found[key] for key in ("levels", "limit", "constant", "eta", "gamma")}
    bench.figure("refinement", levels, figures.refinement)
    laws = DiscretizationLaws(found["constant"], found["eta"], found["gamma"])
    _plan_work(bench, pilots | {"DLMC": plain}, laws)

    # There is no closed form, so the runs are held against the default estimator at the same h.
    reference = oed.eig(tol=min(sizes.checked) / 20, **at_h)
    estimate = functools.partial(oed.eig, method="rdlqmc", **at_h)
    checks = {
        name: plans.check_plans(pilot, sizes.checked, estimate, reference.value)
        for name, pilot in pilots.items()
    }
    bench.figure("errors", checks, figures.errors)
    for name, rows in checks.items():
        quantity = f"runs of 100 outside TOL = {plans.listing(sizes.checked)}, {name}"
        bench.row(quantity, "", [row["outside"] for row in rows])


def _field(study: studies.Study, h: float) -> Record:
    model = cast(ThermoelasticModel, study.model)
    surface = model.body.temperature_field(model.prior.medians(), _FIELD_TIMES, h)
    arrays = {key: getattr(surface, key) for key in ("points", "triangles", "values")}
    return arrays | {"times": _FIELD_TIMES}


def _fitted(pilot: oed.Pilot, key: str) -> str:
    value, error = getattr(pilot, key), pilot.uncertainty[key]
    if key.startswith("c"):
        return f"{value:.1e} (within a factor {math.exp(error):.1f})"
    return f"{value:.2f} ± {error:.2f}"


def _plan_work(bench: Bench, pilots: dict[str, oed.Pilot], laws: DiscretizationLaws) -> None:
    mesh = laws.gamma / laws.eta
    bench.row("eta", "", f"{laws.eta:.2f}")
    bench.row("gamma, direct solver", "", f"{laws.gamma:.2f}")
    bench.row("gamma / eta", "1.078", f"{mesh:.2f}")
    for (name, pilot), paper in zip(
        pilots.items(), ("1.335 + 1.078", "", "3 + 1.078"), strict=True
    ):
        sampling = plans.work_exponent(pilot.beta, pilot.delta)
        bench.row(f"work exponent, {name}", paper, f"{sampling:.2f} + {mesh:.2f}")
    tolerances = np.logspace(-1, -5, 13).tolist()
    curves = {name: plans.work_curve(pilot, tolerances, laws) for name, pilot in pilots.items()}
    exponents = {"paper's pilot": "2.413", "DLMC": "4.078"}
    data = {"work": "work N M h^-gamma", "curves": curves, "paper": exponents}
    bench.figure("work", data, figures.work)
