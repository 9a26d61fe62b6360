"""``[prediction]``: a quantity that will not be measured, and is the goal of the experiment."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import oed
from oed import InputError
from studies.errors import at
from studies.models.base import Design, StudyModel
from studies.models.code import load_function
from studies.models.films import require_whole
from studies.models.noise.entries import per_observation
from studies.models.sensors import instruments
from studies.schema.base import fold, parse
from studies.schema.noise import PerKind


class PredictionGoal(NamedTuple):
    """A prediction, with the design that it is the model's output at, or else its source files."""

    prediction: oed.Prediction
    design: Design | None
    files: tuple[Path, ...]

    def labels(self, model: StudyModel, count: int) -> list[str]:
        """Return a name for each of the ``count`` quantities."""
        if self.design is not None:
            return model.labels(self.design, count)
        return ["prediction"] if count == 1 else [f"prediction {i}" for i in range(count)]

    def units(self, model: StudyModel) -> dict[str, str | None]:
        """Return the unit of each quantity by its label, if they are a specimen's readings."""
        if self.design is None or not (layout := model.layout(self.design)):
            return {}
        units = list(map(model.reading_units().get, layout.kinds()))
        return dict(zip(self.labels(model, len(units)), units, strict=True))


def read_goal(table: dict[str, Any], model: StudyModel, folder: Path) -> PredictionGoal:
    """Return the prediction of a Python ``function``, or of the model at another design."""
    own = {fold(key): value for key, value in table.items() if fold(key) in ("sd", "function")}
    changes = {key: value for key, value in table.items() if fold(key) not in own}
    if "sd" not in own:
        raise InputError("say to what precision the prediction matters. Add it.", key="sd")
    if ("function" in own) == bool(changes):
        raise InputError("give either a 'function', or keys that change [design].")
    sd = parse(PerKind, own["sd"], "sd")
    if not changes:
        with at("function"):
            call, files, _ = load_function(parse(str, own["function"]), folder)
        with at("sd"):
            sd = per_observation(sd, (), None)
            return PredictionGoal(
                oed.Prediction(lambda theta: call(model.prior.complete(theta)), sd), None, files
            )

    changes, keys = model.spell(changes), model.instrument_keys
    if any(instruments(changes, key) == changes.get(key) for key in keys):
        # Sensors that are named here say what is predicted; the experiment's own are not.
        changes = {key: [] for key in keys if instruments(model.base, key)} | changes
    design, function = model.design(changes), model.function
    if not isinstance(function, oed.Discretized):
        function = lambda theta: model.function(theta, design)  # noqa: E731
    require_whole(layout := model.layout(design), "a prediction")
    with at("sd"):
        sd = per_observation(sd, tuple(layout.kinds() if layout else ()), None)
        prediction = oed.Prediction(function, sd, design, model.vectorized, model.expensive)
    return PredictionGoal(prediction, design, ())
