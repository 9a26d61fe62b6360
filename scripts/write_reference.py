"""Write the generated pages of docs/reference from the declarations in the source.

./run python scripts/write_reference.py
"""

import dataclasses
import importlib
import inspect
import math
import re
import types
import typing
from collections import defaultdict
from pathlib import Path

import typer
from pydantic import BaseModel, PlainValidator
from pydantic.fields import FieldInfo

import oed
from fem.keys import KEYS, Form
from studies import editors
from studies.cli import app
from studies.models.kinds import MODELS
from studies.schema import base, formulas, loads, meanings, search
from studies.schema.chain import SamplesTable
from studies.schema.file import Estimator, StudyFile
from studies.schema.marginals import FAMILIES
from studies.schema.process import PROCESS, ProcessTable
from studies.schema.specimen import SENSOR_KEYS, SpecimenDesign

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
COMMAND = "./run python scripts/write_reference.py"

#: What the open tables of a study hold, with the steps from there to a sample of it.
OPEN = {
    "model": [(one.table_type, ()) for one in MODELS.values()],
    "prior": [
        *((table, ("p", family)) for family, table in FAMILIES.items()),
        (ProcessTable, ("p", PROCESS)),
        (SamplesTable, ("samples",)),
    ],
    "design": [(SpecimenDesign, ())],
    "sweep": [(search.Steps, ("p",)), (search.Places, ("strain_sensors",))],
    "optimize": [
        (search.Range, ("p",)),
        (search.Choices, ("p",)),
        (search.RegionTable, ("strain_sensors",)),
    ],
}

#: The units that depend on another key of the same table.
UNITS = {"offset": "a reading's", "length": "that of `over`", "resolution": "that of `over`"}

WORDS = {
    str: "text",
    bool: "true or false",
    int: "integer",
    float: "number",
    base.number: "number",
    base.integer: "integer",
    formulas.expression: "formula",
    loads.Load.__metadata__[0].func: "load",
    loads.Loads.__metadata__[0].func: "list of loads",
}

KEYS_INTRODUCTION = """\
[Writing a study](study-file.md) explains a [formula](study-file.md#formulas), a
[load](study-file.md#loads) and the forms of [a prior](study-file.md#priors). Any number may
be in [another unit](units.md) than the SI one here. "°" marks a temperature, not a difference.
Where a key takes a list of names or tables, one alone may stand for it."""


def table(header, rows):
    """Return a Markdown table, without the columns that are empty."""
    kept = [k for k in range(len(header)) if any(row[k] for row in rows)]
    lines = ([row[k].replace("|", r"\|") for k in kept] for row in (header, *rows))
    first, *rest = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([first, "|---" * len(kept) + "|", *rest])


def anchor(heading):
    """Return the fragment that GitHub gives a heading."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def markdown(text):
    return text.replace("``", "`")


def line(text):
    return markdown(" ".join(text.split()))


def sentence(text):
    return text[:1].upper() + text[1:]


def sections(item):
    """Return the prose of a NumPy-style docstring, and the text of each of its sections."""
    prose, *rest = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(item.__doc__), flags=re.MULTILINE)
    return prose.strip(), dict(zip(rest[::2], rest[1::2], strict=True))


def entries(section):
    """Return the names, the type and the meaning of each entry of such a section."""
    found = re.findall(r"^(\S.*?)(?: : (.*))?$((?:\n    .*)*)", section, re.MULTILINE)
    return [(names.split(", "), kind, line(text)) for names, kind, text in found]


# The keys of a study


def heading(cls):
    return line(sections(cls)[0]).partition(": ")[0].rstrip(".")


def link(cls):
    return f"[{heading(cls).replace('[', '').replace(']', '')}](#{anchor(heading(cls))})"


def forms(form, steps=()):
    """Yield each way to write a value: its words or its table, and the steps to that."""
    if isinstance(form, FieldInfo):
        form = form.rebuild_annotation()
    origin, arguments = typing.get_origin(form), typing.get_args(form)
    if origin is typing.Annotated:
        checks = [getattr(one, "func", None) for one in arguments[1:]]
        known = [one for one in checks if one in WORDS]
        if known:
            yield WORDS[known[0]] + " > 0" * (base.above_zero in checks), steps
        shapes = [one for check in checks if check for one in getattr(check, "forms", ())]
        is_plain = any(isinstance(one, PlainValidator) for one in arguments[1:])
        for one in shapes if is_plain and (shapes or known) else [arguments[0]]:
            found = forms(one, steps)
            yield from (x for x in found if not known or not isinstance(x[0], str))
    elif origin in (typing.Union, types.UnionType):
        for one in arguments:
            yield from forms(one, steps)
    elif origin in (list, dict):
        noun, step = ("list", 0) if origin is list else ("table", "strain")
        inner = list(forms(arguments[-1], (*steps, step)))
        plural = (re.sub(r"^(\w+)\b(?<!text)", r"\1s", one) for one, _ in inner if type(one) is str)
        words = [f"{noun} of {one}" for one in plural]
        yield from [(word, steps) for word in words[:1]] if inner else [(noun, steps)]
        yield from (one for one in inner if not isinstance(one[0], str))
    elif isinstance(form, dict):
        yield " or ".join(f'`"{word}"`' for word in form["enum"]), steps
    elif isinstance(form, type) and issubclass(form, BaseModel):
        yield form, steps
    elif form in WORDS:
        yield WORDS[form], steps


def inner_tables(cls, key):
    if cls is StudyFile and key in OPEN:
        return OPEN[key]
    return [one for one in forms(cls.model_fields[key]) if not isinstance(one[0], str)]


def bases(cls):
    """Return the tables whose keys it takes too."""
    return [one for one in cls.__bases__ if one is not base.TomlTable and one.__doc__]


def find_tables(cls, path, found):
    """Note each path of a study at which `cls` and the tables within it can stand."""
    for one in (cls, *bases(cls)):
        if one is cls or path not in found[one]:
            found[one].append(path)
    for parent in bases(cls):
        find_tables(parent, path, found)
    for key in own_keys(cls):
        for inner, steps in inner_tables(cls, key):
            find_tables(inner, (*path, spelled(cls, key), *steps), found)
    return found


def own_keys(cls):
    """Return the keys that no base describes."""
    inherited = {
        key: editors.descriptions(one).get(key) for one in bases(cls) for key in one.model_fields
    }
    own = editors.descriptions(cls)
    return [key for key in cls.model_fields if inherited.get(key, "") != own.get(key)]


def spelled(cls, key):
    return "from" if cls.synonyms.get("from") == key else key


def unit_at(path):
    """Return the unit in which a study's reader takes a number at this path."""
    value = [1.0]
    for step in reversed(path):
        value = [value] if step == 0 else {step: value}
    design = {"p": 1.0} if path[0] in ("sweep", "optimize") else {}
    design |= {key: [[0.0]] for key in SENSOR_KEYS}
    study = value | {
        "model": value.get("model", {}) | {"kind": "thermoelastic"},
        "design": design | value.get("design", {}),
    }
    seen = {}
    meanings.Walk(study).study(study, lambda _, at, meaning: seen.setdefault(at, meaning))
    meaning = seen.get((*path, 0))
    if meaning is None or not (meaning.dimensions or meaning.name):
        return ""
    if meaning.name:
        return "the name's"
    if meaning.dimensions[1:]:
        return "a reading's"
    return str(meaning.dimensions[0]) + " °" * meaning.is_temperature


def key_row(cls, key, paths, meaning):
    field, name = cls.model_fields[key], spelled(cls, key)
    words = [one for one, _ in forms(field) if isinstance(one, str)]
    is_numeric = re.search("number|formula|load", " ".join(words))
    if cls is StudyFile and key in OPEN:
        words = []
    if "load" not in " ".join(words):
        words += [link(one) for one, _ in inner_tables(cls, key)]
    kind = ", ".join(dict.fromkeys(words))
    declared = KEYS.get(key) if is_numeric else None
    if declared and declared.rule.words != "finite" and "formula" in words:
        kind += f"; {declared.rule.words.removeprefix('finite and ')}"
    if declared and declared.varies and declared.form is not Form.TABLE:
        kind += f"; in {', '.join(f'`{one}`' for one in declared.varies)}"
    units = {unit_at((*path, name)) for path in paths if is_numeric} - {""}
    default = field.default
    if cls is Estimator and default is None:
        default = getattr(oed.Settings, key)
    if field.is_required():
        default = "required"
    elif isinstance(default, bool | str):
        default = f"`{str(default).lower()}`" if isinstance(default, bool) else f'`"{default}"`'
    else:
        default = (
            f"{default:g}" if isinstance(default, int | float) and math.isfinite(default) else ""
        )
    unit = UNITS.get(key) or ("its key's" if len(units) > 1 else "".join(units))
    return f"`{name}`", kind, default, unit, markdown(meaning)


def keys_page():
    options = {
        name: text
        for names, _, text in entries(sections(oed.Settings)[1]["Parameters"])
        for name in names
    }
    found = find_tables(StudyFile, (), defaultdict(list))
    alike = defaultdict(list)  # Tables of one heading differ only in which keys they have.
    for cls in found:
        alike[heading(cls)].append(cls)
    blocks, top = ["# Keys of a study", KEYS_INTRODUCTION], None
    for title, classes in alike.items():
        paths, rows = [path for cls in classes for path in found[cls]], {}
        for cls in classes:
            described = (options if cls is Estimator else {}) | editors.descriptions(cls)
            if missing := [key for key in own_keys(cls) if key not in described]:
                raise ValueError(f"{cls.__module__}.{cls.__name__}: give {missing} a docstring")
            for key in own_keys(cls):
                own = [path for one in classes if key in one.model_fields for path in found[one]]
                rows[key] = key_row(cls, key, own, described[key])
        is_first, top = paths[0][:1] != top, paths[0][:1]
        is_top = is_first and (not top or title.startswith("`["))
        if is_first and not is_top:
            blocks.append(f"## `[{top[0]}]`")
        text = sentence(line(sections(cls)[0]).partition(": ")[2])
        if bases(cls):
            text += f" It also takes the keys of: {', '.join(map(link, bases(cls)))}."
        blocks += [f"{'##' if is_top else '###'} {title}", text.strip()]
        if rows:
            blocks.append(table(("key", "type", "default", "unit", "meaning"), [*rows.values()]))
    return blocks


# The command line


def commands_page():
    group = typer.main.get_command(app)
    commands, takers = [], defaultdict(list)
    for name, command in group.commands.items():
        arguments = [one for one in command.params if one.param_type_name == "argument"]
        usage = " ".join([name, *(one.metavar or one.name.upper() for one in arguments)])
        choices = [one.help for one in arguments if not one.required]
        commands.append((f"`oed {usage}`", " ".join([line(command.help), *choices])))
        for one in command.params:
            if one not in arguments:
                value = "" if one.is_flag else f" {one.metavar or 'INTEGER'}"
                takers[f"`{one.opts[0]}{value}`", one.help].append(name)
    flags = [
        (flag, text, "all" if len(names) == len(commands) else ", ".join(names))
        for (flag, text), names in sorted(takers.items())
    ]
    return [
        "# Commands",
        "`oed COMMAND --help` shows one of them, and `oed --version` the release. "
        "[Results](results.md) has their JSON, their files and their exit status.",
        table(("command", "does"), commands),
        "## Flags",
        "A number may be written `1/16` or `1e6`.",
        table(("flag", "meaning", "commands"), flags),
    ]


# The Python interface

#: Methods for users. The others that a public class has serve the estimators and the solvers.
METHODS = {
    "oed.Constraint": ("precision",),
    "oed.Estimate": ("to_dict", "from_dict"),
    "oed.Posterior": ("to_csv", "to_arviz"),
    "oed.Ranked": ("feasible",),
    "studies.Study": ("design", "designs", "positions"),
    "fem.Camera": ("label", "quantities", "substitute"),
    "fem.Material": ("of",),
    "fem.Model": ("observe", "layout", "write_fields", "around"),
}


def signature(item):
    """Return the arguments without their types, which print differently in each Python."""
    parts = []
    for one in inspect.signature(item).parameters.values():
        if one.kind is one.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        name = str(one.replace(annotation=one.empty, default=one.empty))
        is_plain = isinstance(one.default, str | int | float | None) or one.default == ()
        default = f"={one.default!r}" if is_plain else "=..."
        parts += [name + default * (one.default is not one.empty)] * (name != "self")
    return f"({', '.join(parts)})"


def describe(name, item):
    prose, parts = sections(item)
    is_error = isinstance(item, type) and issubclass(item, Exception)
    is_result = "Attributes" in parts and "Parameters" not in parts and name.startswith("oed.")
    blocks = [f"### {name}"]
    if is_error:
        blocks.append(f"Derives from `{item.__base__.__name__}`.")
    elif is_result and dataclasses.is_dataclass(item):
        fields = [one.name for one in dataclasses.fields(item) if one.name[0] != "_"]
        listed = {one for names, _, _ in entries(parts["Attributes"]) for one in names}
        if others := [f"`{one}`" for one in fields if one not in listed]:
            prose += f"\n\nIt has {', '.join(others)}, and these:"
    elif name != "studies.Study":
        blocks.append(f"`{name}{signature(item)}`")
    blocks.append(markdown(prose))
    for title, text in parts.items():
        listing, _, remark = text.strip().partition("\n\n")
        if title != "Examples":  # They are tests; the guides have examples.
            rows = [
                (", ".join(f"`{x}`" for x in xs), kind, text) for xs, kind, text in entries(listing)
            ]
            blocks += [table((title.lower(), "type", "meaning"), rows), markdown(remark)]
    members = [(key, getattr(item, key)) for key in METHODS.get(name, ())]
    rows = [
        (f"`{key}{signature(one) if callable(one) else ''}`", line(sections(one)[0]))
        for key, one in members
    ]
    return blocks + ([table(("member", "does"), rows)] if rows else [])


def python_page():
    blocks = [
        "# Python names",
        "These are the public names; submodules are private. "
        "[Work from Python](../guides/from-python.md) has examples.",
    ]
    for package in map(importlib.import_module, ("oed", "studies", "fem")):
        blocks += [f"## {package.__name__}", package.__doc__.splitlines()[0]]
        for name in sorted(package.__all__, key=lambda name: (name[0].isupper(), name)):
            if callable(item := getattr(package, name)):
                blocks += describe(f"{package.__name__}.{name}", item)
    return blocks


def pages():
    """Return the text of each page, by its path."""
    notice = f"<!-- Generated: change the source, and run {COMMAND} -->"
    made = {"keys": keys_page, "commands": commands_page, "api": python_page}
    return {
        FOLDER / f"{name}.md": "\n\n".join(filter(None, [notice, *blocks()])) + "\n"
        for name, blocks in made.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
