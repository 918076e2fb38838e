"""What a checkpoint of `learned` decides beside the sensor: the solver and, for a recorded chip, the error model."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import FaultModel, folded_of, with_error_model
from qptorch.decoding.recipe import Recipe, SolverChoice, solver_settings
from qptorch.sensors.adaptive.choice import VERSION_1_WEIGHTS
from qptorch.sensors.learned.background import background_for
from qptorch.sensors.learned.checkpoint import SHARED_WEIGHTS, Checkpoint, is_learned
from qptorch.sensors.learned.sensor import LearnedSettings

SHIPPED_NAMES = VERSION_1_WEIGHTS, SHARED_WEIGHTS  # as checkpoints, they are no paths


def names_a_learned_checkpoint(sensor: Any) -> bool:
    path = sensor.get("checkpoint") if isinstance(sensor, Mapping) else None
    return isinstance(path, str | os.PathLike) and path not in ("", VERSION_1_WEIGHTS) and is_learned(path)


def with_checkpoint(options: dict[str, Any], path: str | None) -> dict[str, Any]:
    """A decoder's arguments, and a flag that wins over them."""
    return options if path is None else {**options, "sensor": {**(options.get("sensor") or {}), "checkpoint": path}}


def stored_recipe(recipe: Recipe, solver: SolverChoice) -> Recipe:
    """`solver` is what the user gave. A table without a base changes the checkpoint's solver."""
    if not isinstance(recipe.sensor, LearnedSettings):
        return recipe
    checkpoint = Checkpoint.load(recipe.sensor.checkpoint)
    if solver is None or (isinstance(solver, Mapping) and "base" not in solver):
        recipe = recipe._replace(solver=solver_settings({**checkpoint.solver, **(solver or {})}, "tiered"))
    # The map is of that solver's confidence, and would mislead with another's.
    is_its_solver = getattr(recipe.solver, "base", None) == checkpoint.solver.get("base")
    return recipe._replace(confidence_map=checkpoint.confidence if is_its_solver else None)


def stored_model(recipe: Recipe, model: FaultModel) -> FaultModel:
    if not isinstance(recipe.sensor, LearnedSettings):
        return model
    checkpoint = Checkpoint.load(name := recipe.sensor.checkpoint)
    folded = folded_of(model)
    if checkpoint.layout and (misfit := checkpoint.layout.misfit(folded.short)):
        raise InputError(f"{name} was trained on another chip or code: {misfit}")
    if not checkpoint.experiments:
        return model
    if folded.origin.error_model is not None:
        warnings.warn(f"the error model is ignored, as {name} holds the chip's own", stacklevel=3)
    return with_error_model(model, background_for(folded, checkpoint.experiments))
