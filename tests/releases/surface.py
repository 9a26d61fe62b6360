"""What a release offers to programs, as plain facts, and which of them a later one has broken.

It reads only what every release has, so that `record.py` can run it on an old checkout.
"""

import ast
import importlib
import inspect
import textwrap

import typer

PACKAGES = ("oed", "fem", "meshes", "studies")

#: What the manual documents without a top-level export. Early releases lack some.
DOCUMENTED = (
    "meshes.geometry.Geometry",
    "meshes.reader.read_geometry",
    "studies.loggers.Sheet",
    "studies.loggers.read_sheet",
)


def python_names():
    """Return each public name and member, with its arguments if it can be called."""
    exported = [f"{p}.{name}" for p in PACKAGES for name in importlib.import_module(p).__all__]
    facts = {}
    for name in (*exported, *DOCUMENTED):
        module, _, attribute = name.rpartition(".")
        try:
            value = getattr(importlib.import_module(module), attribute)
        except (ImportError, AttributeError):
            continue
        facts[name] = _arguments(value)
        if inspect.isclass(value):
            facts |= {f"{name}.{member}": found for member, found in _members(value).items()}
            bases = (base.__name__ for base in value.__mro__[1:-1] if issubclass(base, Exception))
            facts |= {f"{name} is a {base}": None for base in bases}
    return facts


def _members(kind):
    members = {}
    for owner in reversed(kind.__mro__):
        if owner.__module__.partition(".")[0] not in PACKAGES:
            continue
        members |= dict.fromkeys([*inspect.get_annotations(owner), *_documented_attributes(owner)])
        for name in vars(owner):
            value = getattr(kind, name, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            if not name.startswith("_") or (is_method and name in ("__call__", "__getitem__")):
                members[name] = _arguments(value) if is_method else None
    return {k: v for k, v in members.items() if not k.startswith("_") or k.endswith("__")}


def _documented_attributes(kind):
    """Return the attributes that its methods set and its docstring lists."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(kind)))
    stored = (node for node in ast.walk(tree) if isinstance(getattr(node, "ctx", 0), ast.Store))
    lines = (inspect.getdoc(kind) or "").partition("Attributes\n")[2].splitlines()
    listed = {name for line in lines for name in line.partition(" :")[0].split(", ")}
    return [node.attr for node in stored if getattr(node, "attr", None) in listed]


def _arguments(value):
    """Return each argument as "KIND NAME", with "=DEFAULT" if it has one, or None."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(parameter):
        if parameter.default is parameter.empty:
            return ""
        is_plain = isinstance(parameter.default, str | int | float | None)
        return f"={parameter.default!r}" if is_plain else "=..."

    return [f"{one.kind.name.lower()} {one.name}{default(one)}" for one in parameters]


def flags():
    """Return each command, and each of its arguments and flags with what it takes."""
    from studies import cli

    program = typer.main.get_command(cli.app)
    facts = {}
    for name, command in {"": program, **program.commands}.items():
        call = f"oed {name}".strip()
        facts[call] = [
            f"positional_only {one.name}" + "=..." * (not one.required)
            for one in command.params
            if one.param_type_name == "argument"
        ]
        for one in (one for one in command.params if one.param_type_name == "option"):
            facts |= {f"{call} {flag}" + " VALUE" * (not one.is_flag): None for flag in one.opts}
    return facts


def study_keys(schema, path="study"):
    """Return the path of each key in a JSON Schema, with other spellings and listed values."""
    facts = {f"{path} = {value}": None for value in schema.get("enum", ())}
    spellings = {pattern.strip("^$"): {} for pattern in schema.get("patternProperties", ())}
    for key, inner in (spellings | schema.get("properties", {})).items():
        facts |= {f"{path}.{key}": None} | study_keys(inner, f"{path}.{key}")
    for inner in (*schema.get("anyOf", ()), schema.get("items")):
        facts |= study_keys(inner, path) if isinstance(inner, dict) else {}
    if isinstance(others := schema.get("additionalProperties"), dict):
        facts |= study_keys(others, f"{path}.*")
    return facts


def describe():
    """Return all facts about the code that is imported."""
    facts = python_names() | flags()
    if "oed schema" in facts:
        facts |= study_keys(importlib.import_module("studies.editors").study_schema())
    return facts


def json_keys(value, path=""):
    """Return the path of each key in a JSON document. Which libraries are listed may vary."""
    if isinstance(value, list):
        return set().union(*(json_keys(entry, path) for entry in value))
    if not isinstance(value, dict) or path.endswith((".versions", ".missing")):
        return set()
    below = (json_keys(entry, f"{path}.{key}") for key, entry in value.items())
    return {f"{path}.{key}" for key in value}.union(*below)


def breaks(released, current):
    """Return a sentence for each released fact that a program can no longer rely on."""
    found = [f"{name} is gone" for name in released if name not in current]
    for name in (name for name in released if name in current and released[name] is not None):
        if current[name] is None:
            found.append(f"{name} can no longer be called")
        else:
            found += [f"{name}: {fault}" for fault in _changes(released[name], current[name])]
    return found


def _changes(before, after):
    old, new = ([_parts(argument) for argument in side] for side in (before, after))
    kinds, kept = {kind for kind, _, _ in new}, set()
    by_name = {one[1]: one for one in new if "keyword" in one[0] and not one[0].startswith("var")}
    by_place = dict(enumerate(one for one in new if one[0].startswith("positional")))
    for place, (kind, name, default) in enumerate(old):
        if kind.startswith("var"):
            yield from [f"it no longer takes any {name}"] * (kind not in kinds)
            continue
        now = by_name.get(name) if kind == "keyword_only" else by_place.get(place)
        if now is None or (kind == "positional_or_keyword" and now != by_name.get(name)):
            yield f"{name} is gone, or has moved"
        elif default and now[2] != default and not (now[2] and "..." in (default, now[2])):
            yield f"the default of {name} was {default}, and is {now[2] or 'gone'}"
        kept.add(now)
    for kind, name, default in set(new) - kept:
        yield from [f"{name} is new, and required"] * (not default and not kind.startswith("var"))


def _parts(argument):
    kind, _, rest = argument.partition(" ")
    name, _, default = rest.partition("=")
    return kind, name, default
