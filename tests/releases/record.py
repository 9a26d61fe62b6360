"""Record what a release offers and what it writes, once, for the tests of every later one.

    RELEASED_CHECKOUT/run python tests/releases/record.py tests/releases/COMMIT

Nothing in such a folder is written again. It holds:

    surface.json      the facts of `surface.py`
    templates/        what `oed init` wrote, with readings and EIGs in answers.json
    commands.json     the keys that each of `COMMANDS` printed
    results/          their folders, with a store of solves in results/stored
"""

import json
import shutil
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

INPUTS = Path(__file__).with_name("inputs")

#: They run in a copy of `INPUTS`. The fixed sample sizes make "stored" ask for known points.
COMMANDS = {
    "solve": "solve bar.toml --h 1/4 --out results/solve",
    "refine": "refine levels.toml --levels 3 --out results/refine",
    "eig": "eig bar.toml --h 1/4 --tol 0.1 --out results/eig",
    "sweep": "sweep line.toml --out results/sweep",
    "optimize": "optimize line.toml --out results/optimize",
    "select": "select choice.toml --out results/select",
    "pilot": "pilot line.toml --out results/pilot",
    "infer": "infer measured.toml --out results/infer",
    "constrained": "sweep constrained.toml --out results/constrained",
    "stored": "eig costly.toml --method rdlqmc --n-outer 4 --n-inner 4 --replicates 2 "
    "--out results/stored",
    "inspect": "inspect bar.toml --out pictures",
    "init": "init model --out new",
    "demo": "demo --tol 0.1 --out demo",
    "doctor": "doctor",
}


def oed(line, folder):
    """Return the JSON of a command, or None if this release refuses it."""
    words = [sys.executable, "-P", "-m", "studies", *line.split(), "--json"]
    done = subprocess.run(words, cwd=folder, stdout=subprocess.PIPE)
    return None if done.returncode == 2 else json.loads(done.stdout)


def save(path, document):
    """Write JSON with one entry to a line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_templates(folder):
    from studies.bundled import STUDIES, copy_study

    answers = {}
    for name in STUDIES:
        copy_study(name, folder)
        solved, gain = oed(f"solve {name}.toml", folder), oed(f"eig {name}.toml --tol 1e-2", folder)
        answers[name] = {key: solved.get(key) for key in ("labels", "observations", "errors")}
        answers[name] |= {key: gain[key] for key in ("value", "error", "converged")}
    save(folder / "answers.json", answers)


def main(target):
    import surface

    target.mkdir()
    version = {"version": metadata.version("thermo-oed")}
    save(target / "surface.json", version | surface.describe())
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(INPUTS, scratch, dirs_exist_ok=True)
        printed = {name: oed(line, scratch) for name, line in COMMANDS.items()}
        printed["report"] = oed("report demo", scratch)
        keys = {name: sorted(surface.json_keys(one)) for name, one in printed.items() if one}
        save(target / "commands.json", keys)
        shutil.copytree(Path(scratch, "results"), target / "results")
    record_templates(target / "templates")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
