"""What a checkpoint of `learned` decides beside the sensor: the solver and, for a recorded chip, the error model."""

import warnings
from collections.abc import Mapping
from typing import Any

from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import FaultModel, folded_of, with_error_model
from qptorch.decoding.recipe import Recipe, SolverChoice, solver_settings
from qptorch.sensors.adaptive.choice import VERSION_1_WEIGHTS
from qptorch.sensors.learned.background import background_for
from qptorch.sensors.learned.checkpoint import SHARED_WEIGHTS, Checkpoint, is_learned

SHIPPED_NAMES = VERSION_1_WEIGHTS, SHARED_WEIGHTS  # as checkpoints, they are no paths


def names_a_learned_checkpoint(sensor: Any) -> bool:
    path = sensor.get("checkpoint") if isinstance(sensor, Mapping) else None
    return bool(path) and path != VERSION_1_WEIGHTS and is_learned(path)


def with_checkpoint(options: dict[str, Any], path: str | None) -> dict[str, Any]:
    """A decoder's arguments, and a flag that wins over them."""
    return options if path is None else {**options, "sensor": {**(options.get("sensor") or {}), "checkpoint": path}}


def as_stored(model: FaultModel, recipe: Recipe, solver: SolverChoice) -> tuple[FaultModel, Recipe]:
    """`solver` is what the user gave. A table without a base changes the checkpoint's solver."""
    checkpoint = Checkpoint.load(name := recipe.sensor.checkpoint)
    if solver is None or (isinstance(solver, Mapping) and "base" not in solver):
        recipe = recipe._replace(solver=solver_settings({**checkpoint.solver, **(solver or {})}, "tiered"))
    if getattr(recipe.solver, "base", None) == checkpoint.solver.get("base"):  # the map is of that solver's confidence
        recipe = recipe._replace(confidence_map=checkpoint.confidence)
    return _model_for(checkpoint, model, name), recipe


def _model_for(checkpoint: Checkpoint, model: FaultModel, name: str) -> FaultModel:
    folded = folded_of(model)
    if checkpoint.layout and (misfit := checkpoint.layout.misfit(folded.short)):
        raise InputError(f"{name} was trained on another chip or code than this circuit's: {misfit}")
    if not checkpoint.experiments:
        return model
    if folded.origin.error_model is not None:
        warnings.warn(f"the error model is ignored, as {name} holds the chip's own", stacklevel=3)
    return with_error_model(model, background_for(folded, checkpoint.experiments))
