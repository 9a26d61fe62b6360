"""The kinds of model, by the word that ``kind`` of ``[model]`` has for each."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from oed import InputError
from studies.errors import at
from studies.models.base import StudyModel
from studies.models.command import CommandModel
from studies.models.python import PythonModel
from studies.models.thermoelastic import ThermoelasticModel
from studies.models.umbridge import UMBridgeModel
from studies.schema.base import fold, match
from studies.schema.file import StudyFile

MODELS: dict[str, type[StudyModel]] = {
    "thermoelastic": ThermoelasticModel,
    "python": PythonModel,
    "command": CommandModel,
    "umbridge": UMBridgeModel,
}


def build_model(file: StudyFile, folder: Path, **flags: Any) -> StudyModel:
    """Return a study's model. Each of the `flags` that is not None replaces its key."""
    kinds = [value for key, value in file.model.items() if fold(key) == "kind"]
    with at("model", "kind"):
        if not kinds:
            choices = " or ".join(f'kind = "{kind}"' for kind in MODELS)
            raise InputError(f"this is required: write {choices}.")
        model = MODELS[match(str(kinds[0]), MODELS, "kind")]
    given = {name: value for name, value in flags.items() if value is not None}
    for name in given:
        if name not in model.table_type.model_fields:
            flag = name.replace("_", "-")
            raise InputError(f"a model of this kind has no choice of {name}. Leave out --{flag}.")
    kept = {key: value for key, value in file.model.items() if fold(key) not in given}
    return model(file.model_copy(update={"model": kept | given}), folder)
