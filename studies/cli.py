"""The ``oed`` command. Each command imports what it needs once it runs, to keep start-up short."""

import gc
import importlib
import io
import itertools
import sys
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from studies import launch
from studies.commands import failure, startup, streams
from studies.commands import options as o
from studies.commands.session import require_one_command, session
from studies.records import origin

app = typer.Typer(
    help="Choose the experiment that is expected to teach the most, with error bounds that hold.",
    epilog="Exit status: 0 done; 1 failure; 2 bad input; 3 the tolerance was not reached, or "
    "the model does not fit the data.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"thermo-oed {origin.version()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Print the version.", callback=_print_version),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line of this process, and exit."""
    failure.end_quietly_on_interrupt()
    startup.collect_garbage_late()
    status = run(sys.argv[1:])
    gc.freeze()  # Searching for garbage once more on exit would only take time.
    streams.give_up_stdout()
    sys.exit(status)


def run(arguments: list[str]) -> int:
    """Run a command line, and return its exit status."""
    command = typer.main.get_command(app)
    try:
        require_one_command(arguments)
        if launch.placement()[0] > 0:
            _leave_usage_to_first_rank(command, arguments)
        with origin.called_as(["oed", *_without_out(arguments)]):
            command.main(arguments, prog_name="oed")
    except SystemExit as end:
        return int(end.code or 0)
    return failure.DONE


def _without_out(arguments: list[str]) -> Iterator[str]:
    """Leave out the folder, so that a result is the same wherever it is saved."""
    for before, word in itertools.pairwise(["", *arguments]):
        if "--out" not in (before, word.partition("=")[0]):
            yield word


def _leave_usage_to_first_rank(command: Any, arguments: list[str]) -> None:
    """Exit quietly if the arguments only lead to help or to a usage error."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        try:
            command.commands[arguments[0]].make_context("oed", arguments[1:])
        except Exception:
            raise SystemExit(0) from None


def _analyse(name: str, context: typer.Context, *own: str, **replaced: Any) -> None:
    """Load a study with the flags that were given, and show one analysis of it.

    ``name`` is a module of `studies.analyses` and a function in it, which takes the flags that are
    its ``own``. The others go to `load`. Those that are ``replaced`` first get these values.
    """
    # A command's arguments only declare its flags. Their values are these, with paths as text.
    flags = context.params | replaced
    path, out, as_json = Path(flags.pop("study")), flags.pop("out"), flags.pop("json")
    ranks_per_solve = flags.pop("ranks_per_solve", 1)
    inputs = {key: flags.pop(key) for key in own}
    given = {key: value for key, value in flags.items() if value not in (None, False)}
    if "interest" in given:
        given["interest"] = [part.strip() for part in given["interest"].split(",")]
    named = [key.removeprefix("inference_") for key in given]
    with (
        session(as_json, path, (*named, *own, "out", "ranks_per_solve")) as current,
        current.grouped(ranks_per_solve) as is_leader,
    ):
        if not is_leader:
            return
        from studies.study import load

        module, _, function = name.partition(".")
        analysis = getattr(importlib.import_module(f"studies.analyses.{module}"), function)
        current.show(analysis(load(path, **given), **inputs, **current.context(out and Path(out))))


@app.command()
def init(
    kind: Annotated[
        str,
        typer.Argument(
            help="The templates are slab, flash, joint, composite, bimetal, furnace, service, "
            "coupon, spot, tube, relaxation, wax, buried, corroded, campaign, package, plate, "
            "specimen (a bar), flange (3-D) and model (Python)."
        ),
    ] = "plate",
    out: Annotated[Path, typer.Option(help="The folder to write to.", metavar="DIR")] = Path(),
    json: o.Json = False,
) -> None:
    """Write a commented, working study to start from."""
    with session(json, computes=False) as current:
        from studies.bundled import add_schema, copy_study

        if current.is_first:
            written = copy_study(kind, out)
            files = list(map(str, [*written, *add_schema(written[0])]))
            current.show({"command": "init", "files": files, "next": f"Next: oed sweep {files[0]}"})


@app.command()
def schema(json: o.Json = False) -> None:
    """Print the JSON Schema of study files, for an editor."""
    with session(as_json=True, computes=False) as current:
        from studies.editors import study_schema

        current.show(study_schema())


@app.command()
def inspect(
    context: typer.Context,
    study: o.StudyPath,
    h: o.H = None,
    out: Annotated[
        Path | None, typer.Option(help="Where to draw it. Default: results.", metavar="DIR")
    ] = None,
    json: o.Json = False,
) -> None:
    """Describe and draw a specimen and its measurements, with the time and memory to expect."""
    _analyse("inspect.inspect", context)


@app.command()
def solve(
    context: typer.Context,
    study: o.StudyPath,
    theta: o.Theta = None,
    simulate: Annotated[
        Path | None,
        typer.Option(help="Write a record with noise, to rehearse on.", metavar="FILE.csv"),
    ] = None,
    seed: o.Seed = None,
    solver: o.Solver = None,
    h: o.H = None,
    max_memory: o.MaxMemory = None,
    ranks_per_solve: o.RanksPerSolve = 1,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Print what the sensors would read; with --out, also save fields for ParaView."""
    _analyse("solve.solve", context, "theta", "simulate", simulate=simulate and simulate.absolute())


@app.command()
def infer(
    context: typer.Context,
    study: o.StudyPath,
    tol: Annotated[
        str | None,
        typer.Option(help="The error of the log evidence. Default: 0.01.", metavar="NUMBER"),
    ] = None,
    seed: o.Seed = None,
    h: o.H = None,
    solver: o.Solver = None,
    confidence: o.Confidence = None,
    out: o.Out = None,
    json: o.Json = False,
    max_work: o.MaxWork = None,
    max_evaluations: o.MaxEvaluations = None,
    max_memory: o.MaxMemory = None,
    ranks_per_solve: o.RanksPerSolve = 1,
) -> None:
    """Infer the parameters from the study's measurements, and check that the model fits them."""
    _analyse("infer.infer", context, tol=None, inference_tol=tol)


@app.command()
def refine(
    context: typer.Context,
    study: o.StudyPath,
    levels: Annotated[
        int | None,
        typer.Option(help="How many; each halves h. Default: 4, or 3 where solves are slow."),
    ] = None,
    h: o.CoarsestH = None,
    seed: o.Seed = None,
    solver: o.Solver = None,
    interest: o.Interest = None,
    max_memory: o.MaxMemory = None,
    ranks_per_solve: o.RanksPerSolve = 1,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Measure how the error falls (eta) and the cost grows (gamma) as h shrinks."""
    _analyse("refine.refine", context, "levels", "h")


def _add_estimating_command(name: str, summary: str) -> None:
    @app.command(name.partition(".")[2], help=summary)
    def command(
        context: typer.Context,
        study: o.StudyPath,
        tol: o.Tol = None,
        seed: o.Seed = None,
        method: o.Method = None,
        h: o.H = None,
        solver: o.Solver = None,
        interest: o.Interest = None,
        confidence: o.Confidence = None,
        out: o.Out = None,
        json: o.Json = False,
        n_outer: o.NOuter = None,
        n_inner: o.NInner = None,
        replicates: o.Replicates = None,
        max_work: o.MaxWork = None,
        max_evaluations: o.MaxEvaluations = None,
        max_memory: o.MaxMemory = None,
        ranks_per_solve: o.RanksPerSolve = 1,
        truncate: o.Truncate = None,
        chebyshev: o.Chebyshev = None,
    ) -> None:
        _analyse(name, context)


_add_estimating_command("eig.eig", "Estimate the expected information gain (EIG) of one design.")
_add_estimating_command("explain.explain", "Tell what one design will teach, and what it cannot.")
_add_estimating_command("sweep.sweep", "Rank the study's alternative designs by their EIG.")
_add_estimating_command("search.optimize", "Search the study's ranges for the best design.")
_add_estimating_command("search.select", "Choose the best k of n candidate sensors.")


@app.command()
def pilot(
    context: typer.Context,
    study: o.StudyPath,
    tol: o.Tolerances = None,
    check: o.Check = None,
    seed: o.Seed = None,
    method: o.Method = None,
    h: o.H = None,
    solver: o.Solver = None,
    interest: o.Interest = None,
    confidence: o.Confidence = None,
    out: o.Out = None,
    json: o.Json = False,
    n_outer: o.NOuter = None,
    n_inner: o.NInner = None,
    replicates: o.Replicates = None,
    max_work: o.MaxWork = None,
    max_evaluations: o.MaxEvaluations = None,
    max_memory: o.MaxMemory = None,
    ranks_per_solve: o.RanksPerSolve = 1,
    truncate: o.Truncate = None,
    chebyshev: o.Chebyshev = None,
) -> None:
    """Plan runs of the paper's estimator and of DLMC, and predict their work and their time."""
    _analyse("pilot.pilot", context, "tol", "check")


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder that --out wrote.")],
    json: o.Json = False,
) -> None:
    """Write one self-contained HTML report, and its plots, from saved results."""
    with session(json) as current:
        from studies.report.page import write_report

        if current.is_first:
            current.show({"command": "report", "report": str(write_report(folder))})


@app.command()
def demo(out: o.Out = None, tol: o.Tol = None, seed: o.Seed = None, json: o.Json = False) -> None:
    """Refine the paper's plate, rank designs for it, and write a report to results/demo."""
    with session(json) as current:
        import studies
        from studies.analyses.refine import refine
        from studies.bundled import FOLDER

        out = out or Path("results", "demo")
        study = studies.load(FOLDER / "plate.toml", tol=tol, seed=seed)
        current.show(levels := refine(study, **current.context(out)), final=False)
        current.show(ranking := studies.sweep(study, **current.context(out)), final=False)
        if current.is_first:
            page = str(studies.write_report(out))
            current.show({"command": "demo", "refine": levels, "sweep": ranking, "report": page})


@app.command()
def reproduce(
    example: Annotated[int, typer.Argument(min=1, max=3, metavar="1|2|3", help="Which example.")],
    full: Annotated[bool, typer.Option("--full", help="Use the paper's own sizes.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="Determines the results.")] = 0,
    out: o.Out = None,
    json: o.Json = False,
) -> None:
    """Write the data and figures of one of the paper's examples to results/example-N."""
    with session(json) as current:
        from studies.paper import reproduce
        from studies.records.record import strict

        out = out or Path("results", f"example-{example}")
        say = current.say if full else None
        summary = reproduce(example, out, full, seed, current.comm, current.progress, say)
        current.show(strict(summary) | {"command": "reproduce"})


@app.command()
def doctor(json: o.Json = False) -> None:
    """Report versions, the MPI launcher, the compiler, and whatever is missing."""
    with session(json, computes=False) as current:
        from studies.doctor import diagnose

        current.show(diagnose() | {"command": "doctor"})
