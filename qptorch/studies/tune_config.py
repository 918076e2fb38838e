"""A tuning study's TOML file."""

import warnings
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import optuna
import pydantic
from pydantic import Field, PositiveInt

from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.decoding.compatibility import as_version_1
from qptorch.decoding.config import DecoderConfig, decoder_options
from qptorch.decoding.presets import preset_named
from qptorch.decoding.recipe import make_recipe
from qptorch.files.configs import read_versioned_config
from qptorch.plugins.plugin import Plugin
from qptorch.studies.codes import Code
from qptorch.studies.designs import DesignSettings, as_lists, codes_of
from qptorch.studies.ensembles import StrikeSettings
from qptorch.studies.sweep_config import decoder_entry

_PLURALS = {"code": "codes"}
_ONLY_IN_SWEEPS = {"method", "max_decodes", "spread", "max_errors", "chunk_shots", "observable_confidence"}


class Range(Settings):
    low: float | None = None
    high: float | None = None
    log: bool = False
    choices: list[Any] = Field([])

    @pydantic.model_validator(mode="after")
    def _require_one_form(self) -> Self:
        if self.choices and self.low is None and self.high is None:
            return self
        if (
            self.choices
            or self.low is None
            or self.high is None
            or self.low > self.high
            or (self.log and self.low <= 0)
        ):
            raise InputError("give choices, or low and high with low <= high (and above 0 if log)")
        return self

    def suggest(self, trial: optuna.Trial, name: str, whole: bool) -> Any:
        if self.low is None or self.high is None:
            return trial.suggest_categorical(name, self.choices)
        if whole:
            return trial.suggest_int(name, int(self.low), int(self.high), log=self.log)
        return trial.suggest_float(name, self.low, self.high, log=self.log)


PAPER_SPACE = {
    "kappa": Range(low=0.1, high=0.7),
    "trapping": Range(low=0, high=0.5),
    "process_variance": Range(low=0.01, high=10),
}


class TuneSettings(DecoderConfig):
    decoder: str = "em"
    strikes: list[StrikeSettings] = Field([StrikeSettings(count=10, seed=1000)], min_length=1)
    shots_per_strike: PositiveInt = 16
    max_shots: PositiveInt | None = None
    objective: Literal["max_mse", "mse", "floored_mse", "divergence", "failure_rate", "floor"] = "max_mse"
    space: dict[str, Range] = Field(PAPER_SPACE, min_length=1)
    trials: PositiveInt = 50
    random_trials: int = Field(15, ge=0)
    prune: bool = True
    seed: int = Field(0, ge=0)


class Tuning(NamedTuple):
    """`options` and `design` are the Decoder's arguments and the circuit's values that stay fixed."""

    settings: TuneSettings
    options: dict[str, Any]
    design: dict[str, Any]
    path: Path

    def is_design(self, name: str) -> bool:
        """A plug-in's own setting of that name comes first."""
        own = preset_named(self.options["decoder"]).settings
        is_own = isinstance(own, Plugin) and own.names_a_setting(name)
        return _PLURALS.get(name, name) in DesignSettings.model_fields and not is_own

    def with_values(self, options: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
        """The Decoder's arguments, with those of a trial's values that are its."""
        options = dict(options)
        for name, value in values.items():
            table, _, key = name.rpartition(".")
            if table == "solver":
                options["solver"] = {**_solver_table(options), key: value}
            elif name in ("window", "stride", "solver"):
                options[name] = value
            elif not self.is_design(name):
                options["sensor"] = {**options.get("sensor", {}), name.removeprefix("sensor."): value}
        return options

    def code(self, values: dict[str, Any]) -> Code:
        own = {_PLURALS.get(name, name): value for name, value in values.items() if self.is_design(name)}
        (code,) = codes_of(DesignSettings.parse(as_lists(self.design | own, self.path), str(self.path)), self.path)
        return code

    def corner(self) -> dict[str, Any]:
        return {name: (span.choices or [span.low])[0] for name, span in self.settings.space.items()}


def _solver_table(options: dict[str, Any]) -> dict[str, Any]:
    """With its base, so that a further key changes this very solver."""
    if isinstance(solver := options.get("solver") or {}, str):
        return {"base": solver}
    if preset_named(options["decoder"]).needs_checkpoint or "base" in solver:
        return solver
    if not solver:
        return {"base": preset_named(options["decoder"]).solver}
    return {"base": "paper", **make_recipe("surface", options["decoder"], solver=solver).as_config()["solver"]}


def read_tuning(path: Path) -> Tuning:
    """It takes a sweep's keys too. Every end of the space is checked first."""
    values, version = read_versioned_config(path)
    values = as_lists({_PLURALS.get(name, name): value for name, value in values.items()}, path)
    for name in sorted(values.keys() & _ONLY_IN_SWEEPS):
        warnings.warn(f"{path}: {name} does not apply to a study", stacklevel=2)
        del values[name]
    if len(decoders := values.pop("decoders", [])) > 1:
        raise InputError(f"{path}: a study tunes one decoder, and decoders has {len(decoders)}")
    values = (decoder_entry(decoders[0], path, version)[1] if decoders else {}) | values
    axes = {name: values.pop(name) for name in list(values) if name in DesignSettings.model_fields}
    space = {name: {"choices": each} for name, each in axes.items() if len(each) != 1}
    if isinstance(stated := values.get("space", {}), dict) and (space := space | _flattened(stated)):
        values["space"] = space
    settings = TuneSettings.parse(values, str(path))
    options = decoder_options(settings.model_dump(include=set(DecoderConfig.model_fields), exclude_none=True), path)
    options = as_version_1(options) if version == 1 else options
    tuning = Tuning(settings, options, {name: each[0] for name, each in axes.items() if len(each) == 1}, path)
    if "objective" not in values and any(map(tuning.is_design, settings.space)):  # a good estimate is no good chip
        is_weighted = any(each.importance for each in settings.strikes)
        settings = settings.model_copy(update={"objective": "floor" if is_weighted else "failure_rate"})
    if settings.objective == "floor":  # it draws quiet shots of its own
        settings = settings.model_copy(update={"strikes": [each for each in settings.strikes if each.kind != "none"]})
    tuning = tuning._replace(settings=settings)
    for name, span in settings.space.items():
        for value in span.choices or (span.low, span.high):
            try:
                make_recipe("surface", **tuning.with_values(options, {name: value}))
            except InputError as error:
                raise InputError(f"{path}: space: {error}") from None
            if tuning.is_design(name):
                tuning.code(tuning.corner() | {name: value}).model()
    return tuning


def _flattened(space: dict[str, Any]) -> dict[str, Any]:
    """TOML reads solver.doubt, without quotes, as a table within a table."""
    flat: dict[str, Any] = {}
    for name, span in space.items():
        is_table = name in ("solver", "sensor") and isinstance(span, dict) and not span.keys() & Range.model_fields
        flat |= {f"{name}.{key}": each for key, each in span.items()} if is_table else {name: span}
    return flat
