"""The JSON Schema of a study, from which editors complete keys and mark unknown ones.

It is made from the tables that read a study. What only the model can tell, such as the names of
``[design]``, is left open.
"""

from __future__ import annotations

import ast
import functools
import inspect
import itertools
import math
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from studies.models.kinds import MODELS
from studies.schema.base import Count, Name, Number, TomlTable, listed
from studies.schema.chain import SamplesTable
from studies.schema.file import StudyFile
from studies.schema.formulas import Expression
from studies.schema.marginals import FAMILIES
from studies.schema.noise import PerKind
from studies.schema.prior_table import PER_RUN
from studies.schema.process import PROCESS, ProcessTable
from studies.schema.search import Choices, Places, Range, RegionTable, Steps
from studies.schema.specimen import SENSOR_KEYS, SpecimenDesign

Schema = dict[str, Any]

_LIST: Schema = {"type": "array"}


def study_schema() -> Schema:
    """Return the schema of a whole study file."""
    schema = _describe(StudyFile)
    specimen = _describe(SpecimenDesign)
    # A model of the user's own may give these names any other meaning.
    design = {key: _either(form, {}) for key, form in specimen["properties"].items()}
    changes = {"type": "object", "properties": design | {"name": _describe(Name)}}
    tables = schema["properties"]
    tables |= {
        "model": _either(*(one.table_type for one in MODELS.values())),
        "prior": _prior(),
        "design": {"type": "object", "properties": design}
        | {"patternProperties": specimen["patternProperties"]},
        "designs": _either({"type": "array", "items": changes}, changes),
        "runs": _either({"type": "array", "items": changes}, changes),
        "sweep": _by_key(design, (_LIST, Steps), (_LIST, Places)),
        "optimize": _by_key(design, (_LIST, Range, Choices), (_LIST, RegionTable, Choices)),
        "select": _by_key(design, (_LIST, Steps, Count), (_LIST, Places)),
        "prediction": {
            "type": "object",
            "properties": design | {"sd": _describe(PerKind), "function": _describe(str)},
        },
    }
    tables["optimize"]["properties"]["runs"] = _either(_LIST, {"type": "object"})
    tables["select"]["properties"]["count"] = _describe(Count)
    header = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A thermo-oed study"}
    return schema | header


@functools.cache
def descriptions(table: type[TomlTable]) -> dict[str, str]:
    """Return what each key means: its description, or the docstring below it.

    pydantic can read those docstrings too, but would do so whenever a command starts.
    """
    found = {key: one.description for key, one in table.model_fields.items() if one.description}
    for base in reversed(table.__mro__[: table.__mro__.index(TomlTable)]):
        try:
            body = ast.parse(inspect.getsource(base)).body[0].body  # type: ignore[attr-defined]
        except OSError:  # It was made by `create_model`.
            continue
        for pair in itertools.pairwise(body):
            match pair:
                case ast.AnnAssign(ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                    found[key] = " ".join(text.split())
    return found


def _prior() -> Schema:
    families = {name: _either(form, list[Number]) for name, form in FAMILIES.items()}
    families |= {"mixture": _LIST, PER_RUN: _describe(bool), PROCESS: _describe(ProcessTable)}
    entry = _either(Expression, {"type": "object", "properties": families})
    special = {"samples": _either(str, SamplesTable, entry), "correlation": _either(_LIST, entry)}
    return {"type": "object", "properties": special, "additionalProperties": entry}


def _by_key(design: Schema, forms: tuple[Any, ...], for_sensors: tuple[Any, ...]) -> Schema:
    """Return a table whose keys are those of a design, and whose values have these forms."""
    entry, sensors = _either(*forms), _either(*for_sensors, *forms)
    keys = {key: sensors if key in SENSOR_KEYS else entry for key in design}
    return {"type": "object", "properties": keys, "additionalProperties": entry}


def _either(*forms: Any) -> Schema:
    return {"anyOf": list(map(_describe, forms))} if forms[1:] else _describe(forms[0])


def _describe(form: Any) -> Schema:
    """Return the schema of a type, with no references. A schema stands for itself."""
    if isinstance(form, dict):
        return form
    schema = TypeAdapter(form).json_schema(schema_generator=_Generator)
    definitions = schema.pop("$defs", {})

    def inline(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(inline, node))
        if not isinstance(node, dict):
            return node
        if "$ref" in node:
            return inline(definitions[node["$ref"].rpartition("/")[2]])
        return {key: inline(entry) for key, entry in node.items()}

    return dict(inline(schema))


class _Generator(GenerateJsonSchema):
    """Follows our own validators, and leaves out what TOML lacks: null, and titles of keys."""

    def function_plain_schema(self, schema: Any) -> Schema:
        return dict(_either(*getattr(schema["function"]["function"], "forms", [{}])))

    def function_before_schema(self, schema: Any) -> Schema:
        inner = self.generate_inner(schema["schema"])
        if schema["function"]["function"] is listed:
            return {"anyOf": [inner, inner["items"]]}
        others = getattr(schema["function"]["function"], "forms", ())
        return {"anyOf": [inner, *map(_describe, others)]} if others else inner

    def nullable_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: Any) -> Schema:
        described, default = self.generate_inner(schema["schema"]), schema.get("default")
        is_shown = isinstance(default, str | int | float) and default not in (math.inf, -math.inf)
        return described | {"default": default} if is_shown else described

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: Any) -> Schema:
        described, table = super().model_schema(schema), schema["cls"]
        assert issubclass(table, TomlTable)
        described.pop("title", None)
        if "description" in described:
            described["description"] = described["description"].replace("``", "`")
        keys = described["properties"]
        for key, meaning in descriptions(table).items():
            keys[key] = keys[key] | {"description": meaning}
        if table.synonyms.get("from") in keys:  # No field can have that name.
            keys["from"] = keys[table.synonyms["from"]]
        # Other spellings are read too, but an editor should not offer them.
        others: Schema = {f"^{word}$": {} for word in table.synonyms if word not in keys}
        spelled = set(table.synonyms.values())
        described["required"] = [key for key in described.get("required", ()) if key not in spelled]
        return described | {"patternProperties": others}
