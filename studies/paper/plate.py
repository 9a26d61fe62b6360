"""Example 3: the EIG of four sensors on a plate that is heated through its hole."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import NamedTuple, cast

import numpy as np

import oed
import studies
from oed.internal import DiscretizationLaws, PilotSizes, work_exponent
from studies.analyses.refine import refine
from studies.bundled import FOLDER
from studies.models.thermoelastic import ThermoelasticModel
from studies.paper import plans
from studies.paper.bench import Bench
from studies.records.record import Record
from studies.report import charts, maps

_FIELD_TIMES = (1e3, 1e4)
_PAPER_FITS = {"beta": "2.119", "delta": "1.984", "c1": "2.6e5", "c2": "1.4e6", "c3": "6.9e5"}

#: The paper gives neither its three times nor the strain component. Its pictures at 1e3 and 1e4 may
#: be the last two times, which is our default, or the first two, or the first and the last.
_TIMES = ((1e2, 1e3, 1e4), (1e3, 1e4, 1e5), (1e3, 10**3.5, 1e4))
_COMPONENTS = ("xx", "yy", "xy")


class PlateSizes(NamedTuple):
    """The pilots (as in example 2, and of DLMC), their h, the levels of h, and the checks.

    With `has_variants`, the paper's pilot is also run on each design that its text allows.
    """

    paper: PilotSizes
    true: PilotSizes
    h: float
    levels: int
    checked: tuple[float, ...]
    plain: PilotSizes = PilotSizes()
    has_variants: bool = False


_PAPER = PilotSizes((2**5, 2**12, 1), (1, 2**4, 2**16))
DEFAULT = PlateSizes(
    _PAPER, PilotSizes((2**5, 2**12, 2**10), (2**8, 8, 2**13)), 1 / 16, 4, (0.04, 0.02, 0.01)
)
FULL = PlateSizes(
    _PAPER,
    PilotSizes((2**6, 2**13, 2**11), (2**9, 8, 2**15)),
    h=1 / 32,
    levels=5,
    checked=(0.04, 0.02, 0.01, 5e-3, 2e-3),
    has_variants=True,
)


def run(bench: Bench, sizes: PlateSizes) -> None:
    """Draw the fields, measure every rate, and plan and check as in the other examples."""
    options = bench.options
    study = studies.load(FOLDER / "plate.toml", seed=options["seed"])
    design = study.design()
    bench.figure(
        "temperature", _field(study, sizes.h), lambda data: maps.temperature(data, design, (), {})
    )

    run_pilot = partial(oed.pilot, study.problem, design)
    pilots = {
        name: bench.pilot(name, run_pilot, sizes=size, h=sizes.h)
        for name, size in (("paper's pilot", sizes.paper), ("true integrand", sizes.true))
    }
    plain = bench.pilot("DLMC", run_pilot, method="dlmc", sizes=sizes.plain, h=sizes.h)
    plans.show_laws(bench, "pilot", pilots | {"DLMC": plain})
    for key, paper in _PAPER_FITS.items():
        for name, pilot in pilots.items():
            bench.row(f"{key}, {name}", paper if "paper" in name else "", _fitted(pilot, key))

    if sizes.has_variants:
        _try_variants(bench, study, sizes)

    context: Record = {"out": None, "comm": options["comm"], "progress": options["progress"]}
    found = bench.step("refinement", partial(refine, study, sizes.levels, **context), sizes.levels)
    keys = ("levels", "limit", "constant", "eta", "gamma", "reduced_gamma")
    bench.figure("refinement", {key: found[key] for key in keys}, charts.refinement)
    laws = DiscretizationLaws(found["constant"], found["eta"], found["gamma"])
    _plan_work(bench, pilots | {"DLMC": plain}, laws)

    # There is no closed form, so the runs are held against the default estimator at the same h.
    estimate = partial(oed.eig, study.problem, design, h=sizes.h, **options)
    exact = estimate(tol=min(sizes.checked) / 20).value
    estimates = dict.fromkeys(pilots, partial(estimate, method="rdlqmc"))
    plans.show_errors(bench, pilots, sizes.checked, estimates, exact)


def _try_variants(bench: Bench, study: studies.Study, sizes: PlateSizes) -> None:
    for times, component in itertools.product(_TIMES, _COMPONENTS):
        fractions = [time / times[-1] for time in times]
        design = study.design(
            final_time=times[-1], time_fractions=fractions, strain_component=component
        )
        name = f"times {plans.listing(times, '.0f')}, strain {component}"
        run_pilot = partial(oed.pilot, study.problem, design)
        pilot = bench.pilot(name, run_pilot, sizes=sizes.paper, h=sizes.h)
        fits = (_fitted(pilot, key).partition(" (")[0] for key in _PAPER_FITS)
        bench.row(f"{', '.join(_PAPER_FITS)}: {name}", ", ".join(_PAPER_FITS.values()), fits)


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
        sampling = work_exponent(pilot.beta, pilot.delta)
        bench.row(f"work exponent, {name}", paper, f"{sampling:.2f} + {mesh:.2f}")
    papers = {"paper's pilot": "2.413", "DLMC": "4.078"}
    plans.show_work(bench, pilots, np.logspace(-1, -5, 13).tolist(), papers, laws)
