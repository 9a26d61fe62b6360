"""Run the commands and code that the README and the manual show.

A page runs from top to bottom in a fresh folder with ``examples`` and ``benchmarks``. Its ``sh``
blocks run under ``bash -e``, its ``python`` blocks share a namespace, and ``toml`` blocks must
parse. A comment on the line before a block changes that:

    <!-- not run: REASON -->    leaves the block out
    <!-- file: NAME -->         writes the block to that file
    <!-- output -->             each paragraph of the block is in what the page prints; its numbers
                                may be 2% off, and a bound after ± by a factor of three
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from textwrap import dedent

import pytest

from studies import editors, launch

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

BLOCK = re.compile(
    r"^(?: *<!-- (?P<marker>not run|file|output)(?:: (?P<argument>[^\n]+?))? -->\n+)?"
    r" *```(?P<language>\w*)\n(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)
INERT = {"text", "json", "csv", "geo", "math", "toml"}

# The real ./run would pick an environment of its own, and `./run test` would start this again.
RUN = """
if [ "$1" = -n ]; then launcher="mpirun -n $2"; shift 2; fi
case $1 in
  test) echo "Mark ./run test as not run." >&2; exit 1 ;;
  python) exec $launcher "$@" ;;
  '') exec $launcher oed demo ;;
  *) exec $launcher oed "$@" ;;
esac
"""


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return str(page.relative_to(ROOT))


def links(page):
    """Return the path and the fragment of each local link and picture."""
    return re.findall(r'(?:\]\(|src=")([^):#"]*)(?:#([^)]*))?[)"]', BLOCK.sub("", read(page)))


def steps(page):
    """Yield one Python statement for each block of the page that does something."""
    text = read(page)
    for block in BLOCK.finditer(text):
        marker, language, code = block["marker"], block["language"], dedent(block["code"])
        lines_before = text.count("\n", 0, block.start("code"))
        if language == "toml":
            tomllib.loads(code)
        if marker == "file":
            yield f"pathlib.Path({block['argument']!r}).write_text({code!r}, encoding='utf-8')"
        elif marker == "not run" or language in INERT:
            continue
        elif language == "sh":
            yield f"subprocess.run(['bash', '-exc', {code!r}], env=environment, check=True)"
        elif language == "python":
            source = "\n" * lines_before + code
            yield f"exec(compile({source!r}, {str(page)!r}, 'exec'), namespace)"
        else:
            pytest.fail(f"{page.name}:{lines_before}: mark the block as sh, python, toml or text")


def is_printed(paragraph, output):
    """Tell whether the words of a paragraph follow each other in the output, but for its rules."""

    def agrees(before, shown, printed):
        try:
            ratio = float(printed) / float(shown)
        except (ValueError, ZeroDivisionError):
            return shown == printed
        return 1 / 3 < ratio < 3 if before == "±" else abs(ratio - 1) < 0.02

    shown, printed = (re.findall(r"[\d.]*\d|\w+|[^\s─]", text) for text in (paragraph, output))
    return any(
        all(map(agrees, ["", *shown], shown, printed[start : start + len(shown)]))
        for start in range(len(printed) - len(shown) + 1)
    )


def run_page(page, folder):
    statements = list(steps(page))
    for name in ("examples", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name)
    (folder / ".bin").mkdir()
    scripts = {
        "run": RUN,
        ".bin/python": f'exec {shlex.quote(sys.executable)} "$@"',
        ".bin/oed": 'exec python -P -m studies "$@"',
        ".bin/mpirun": f'exec {shlex.join(launch.launch_command())} "$@"',
    }
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    preamble = "import os, pathlib, subprocess; environment = dict(os.environ)"
    return subprocess.run(
        [sys.executable, "-"],
        input="\n".join([preamble, "namespace = {'__name__': '__main__'}", *statements]),
        cwd=folder,
        env=os.environ | {"PATH": f"{folder / '.bin'}:{os.environ['PATH']}"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
    )


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_page_runs(page, tmp_path):
    result = run_page(page, tmp_path)
    assert result.returncode == 0, result.stdout[-4000:]
    for block in BLOCK.finditer(read(page)):
        for paragraph in block["code"].split("\n\n") if block["marker"] == "output" else ():
            assert is_printed(paragraph, result.stdout), f"{paragraph}\n\n{result.stdout}"


@pytest.mark.parametrize(
    ("printed", "passes"),
    [
        ("So:  k is\n───\n1.01 ± 0.2 K.", True),
        ("k is 1.03 ± 0.1 K", False),
        ("k is 1.00 ± 0.4 K", False),
        ("k is 1.00 ± 0.1 W", False),
        ("k is 1.00", False),
    ],
)
def test_output_that_has_changed_is_noticed(printed, passes):
    assert is_printed("k is 1.00 ± 0.1 K", printed) == passes


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_local_links_lead_somewhere(page, reference):
    def leads_somewhere(path, fragment):
        if not (target := page.parent / (path or page.name)).exists() or not fragment:
            return target.exists()
        headings = re.findall("^#+ (.*)", BLOCK.sub("", read(target)), re.MULTILINE)
        return fragment in map(reference["anchor"], headings)

    assert not [link for link in links(page) if not leads_somewhere(*link)]


def test_the_index_has_every_page_and_each_picture_is_shown():
    def targets(page):
        return {(page.parent / path).resolve() for path, _ in links(page)}

    index = ROOT / "docs" / "README.md"
    assert not {page.resolve() for page in PAGES[1:] if page != index} - targets(index)
    pictures = {path.resolve() for path in (ROOT / "docs").rglob("*.png")}
    assert not pictures.difference(*map(targets, PAGES))


@pytest.fixture(scope="module")
def reference():
    return runpy.run_path(str(ROOT / "scripts" / "write_reference.py"))


def test_the_reference_is_current(reference):
    pages = reference["pages"]()
    stale = [name_of(path) for path, text in pages.items() if read(path) != text]
    assert not stale, f"run {reference['COMMAND']}, and commit {stale}"


def test_the_reference_has_every_key_that_an_editor_offers():
    def keys(node):
        if isinstance(node, dict):
            yield from node.get("properties", ())
        if isinstance(node, dict | list):
            for entry in node.values() if isinstance(node, dict) else node:
                yield from keys(entry)

    pages = (ROOT / "docs" / "reference" / name for name in ("keys.md", "study-file.md"))
    named = re.findall(r"\w+", " ".join(re.findall("`[^`]+`", "".join(map(read, pages)))))
    assert set(keys(editors.study_schema())) - {"start"} <= set(named)  # It is written `from`.


@pytest.mark.parametrize(
    ("text", "passes"),
    [
        ("```sh\nfalse\ntrue\n```", False),
        ("```python\n1 / 0\n```", False),
        ("<!-- not run: it fails -->\n```sh\nfalse\n```", True),
        ("<!-- file: a.txt -->\n```text\nb\n```\n```sh\ngrep b a.txt\n```", True),
    ],
)
def test_a_broken_page_is_noticed(tmp_path, text, passes):
    page = tmp_path / "page.md"
    page.write_text(text)
    assert (run_page(page, tmp_path).returncode == 0) == passes
