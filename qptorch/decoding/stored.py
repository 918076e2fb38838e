"""What a checkpoint decides: the weights, and for `learned` also the solver and a recorded chip's error model."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import FaultModel, folded_of, with_error_model
from qptorch.decoding.recipe import Recipe, SolverChoice, solver_settings
from qptorch.sensors.alarms.alarmed_sensor import AdaptiveSettings
from qptorch.sensors.choice import Weights, sensor_weights
from qptorch.sensors.learned.background import background_for
from qptorch.sensors.learned.checkpoint import Checkpoint


def named_weights(sensor: Any) -> Weights | None:
    path = sensor.get("checkpoint") if isinstance(sensor, Mapping) else None
    return sensor_weights(os.fspath(path)) if path and isinstance(path, str | os.PathLike) else None


def with_checkpoint(options: dict[str, Any], path: str | None) -> dict[str, Any]:
    """A decoder's arguments, and a flag that wins over them."""
    return options if path is None else {**options, "sensor": {**(options.get("sensor") or {}), "checkpoint": path}}


def stored_recipe(recipe: Recipe, solver: SolverChoice, weights: Weights | None = None) -> Recipe:
    """`solver` is what the user gave. A table without a base changes the checkpoint's solver."""
    if isinstance(recipe.sensor, AdaptiveSettings):
        return recipe._replace(weights=weights or sensor_weights(recipe.sensor.checkpoint))
    if not recipe.preset.needs_checkpoint:
        return recipe
    if not (path := recipe.sensor.checkpoint):
        ways = '--checkpoint FILE, or sensor={"checkpoint": FILE}'
        raise InputError(f"`learned` needs a file from `qptorch train`: {ways}")
    if not isinstance(checkpoint := weights or sensor_weights(path), Checkpoint):
        raise InputError(f"{path} is not from `qptorch train`; weights of the adaptive sensor go with `adaptive`")
    if solver is None or (isinstance(solver, Mapping) and "base" not in solver):
        recipe = recipe._replace(solver=solver_settings({**checkpoint.solver, **(solver or {})}, "tiered"))
    # The map is of that solver's confidence, and would mislead with another's.
    is_its_solver = getattr(recipe.solver, "base", None) == checkpoint.solver.get("base")
    return recipe._replace(weights=checkpoint, confidence_map=checkpoint.confidence if is_its_solver else None)


def stored_model(recipe: Recipe, model: FaultModel) -> FaultModel:
    if not recipe.preset.needs_checkpoint:
        return model
    checkpoint, name, folded = recipe.weights, recipe.sensor.checkpoint, folded_of(model)
    if checkpoint.layout and (misfit := checkpoint.layout.misfit(folded.short)):
        raise InputError(f"{name} was trained on another chip or code: {misfit}")
    if not checkpoint.experiments:
        return model
    if folded.origin.error_model is not None:
        warnings.warn(f"the error model is ignored, as {name} holds the chip's own", stacklevel=3)
    return with_error_model(model, background_for(folded, checkpoint.experiments))
