"""A tuning study's TOML file."""

from pathlib import Path
from typing import Any, Literal, Self

import optuna
import pydantic
from pydantic import Field, PositiveInt

from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.decoding.compatibility import as_version_1
from qptorch.decoding.config import DecoderConfig, decoder_options
from qptorch.decoding.recipe import make_recipe
from qptorch.files.configs import read_versioned_config
from qptorch.studies.ensembles import StrikeSettings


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
    code: str
    cycles: PositiveInt = 100
    basis: Literal["X", "Z"] = "Z"
    strikes: StrikeSettings = StrikeSettings(count=10, seed=1000)
    shots_per_strike: PositiveInt = 16
    objective: Literal["max_mse", "mse", "floored_mse", "divergence", "failure_rate"] = "max_mse"
    space: dict[str, Range] = Field(PAPER_SPACE, min_length=1)
    trials: PositiveInt = 50
    random_trials: int = Field(15, ge=0)
    prune: bool = True
    seed: int = Field(0, ge=0)


def read_tuning(path: Path) -> tuple[TuneSettings, dict[str, Any]]:
    """The settings, and the Decoder's arguments that stay fixed. Every end of the space is checked first."""
    values, version = read_versioned_config(path)
    settings = TuneSettings.parse(values, str(path))
    options = decoder_options(settings.model_dump(include=set(DecoderConfig.model_fields), exclude_none=True), path)
    options = as_version_1(options) if version == 1 else options
    for name, span in settings.space.items():
        for value in span.choices or (span.low, span.high):
            try:
                make_recipe("surface", **with_sensor(options, {name: value}))
            except InputError as error:
                raise InputError(f"{path}: space: {error}") from None
    return settings, options


def with_sensor(options: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    return {**options, "sensor": {**options.get("sensor", {}), **values}}
