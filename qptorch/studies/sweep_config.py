"""A sweep's TOML file, expanded into tasks."""

import itertools
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import Field, PositiveInt

from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.circuits.codes import named_code
from qptorch.circuits.loading import read_circuit
from qptorch.decoding.config import decoder_options, read_decoder_config
from qptorch.decoding.presets import code_family, make_recipe
from qptorch.files.configs import read_config
from qptorch.files.versions import FORMAT_VERSIONS
from qptorch.sensors.burst_prior import BurstPrior
from qptorch.studies.ensembles import Code, Ensemble, StrikeSettings, digest_of


class SweepSettings(Settings):
    codes: list[str] = Field(min_length=1)
    cycles: list[PositiveInt] = Field([100], min_length=1)
    basis: Literal["X", "Z"] = "Z"
    strikes: list[StrikeSettings] = Field([StrikeSettings()], min_length=1)
    decoders: list[str | dict[str, Any]] = Field(min_length=1)
    max_shots: PositiveInt
    max_errors: PositiveInt | None = None
    chunk_shots: int = Field(256, ge=1, le=1 << 16)
    shots_per_strike: PositiveInt = 64
    seed: int = Field(0, ge=0)


class Task(NamedTuple):
    """One row of the statistics."""

    code: Code
    ensemble: Ensemble
    sampling: dict[str, int]
    label: str
    options: dict[str, Any]
    metadata: dict[str, Any]

    @property
    def strong_id(self) -> str:
        return digest_of([self.label, self.metadata])

    def shots_identity(self) -> list[Any]:
        """No decoder is in it, so all decoders see the same shots."""
        return [self.code.identity(), self.ensemble.identity(), self.sampling]


def read_sweep(path: Path) -> tuple[SweepSettings, list[Task]]:
    settings = SweepSettings.parse(read_config(path), str(path))
    decoders = [_decoder(entry, path) for entry in settings.decoders]
    sampling = settings.model_dump(include={"seed", "chunk_shots", "shots_per_strike"})
    ensembles: list[tuple[dict[str, Any], Ensemble]] = []
    for strike in settings.strikes:
        ensemble, name = Ensemble.load(strike, path.parent), {"strike": strike.name or strike.kind}
        members = [({**name, "strike_index": i}, ensemble.member(i)) for i in range(ensemble.size * strike.each)]
        ensembles += members or [(name, ensemble)]

    tasks = {}
    for code in _codes(settings, path.parent):
        # A few cycles cost nothing to build, and show the code's family and its layout.
        small = code if code.text else code._replace(cycles=min(code.cycles, 3))
        family = code_family(small.model())
        for (names, ensemble), (label, options) in itertools.product(ensembles, decoders):
            for field in ensemble.stored:
                field.at(code.model().t_us, code.model().xy_mm)
            resolved = make_recipe(family, **options).as_config()
            metadata = {"format_version": FORMAT_VERSIONS["statistics"], **code.identity(), **names, **sampling}
            metadata |= {"strikes": ensemble.identity(), "settings": _by_content(resolved)}
            task = Task(code, ensemble, sampling, label, resolved, metadata)
            tasks[task.strong_id] = task
    return settings, list(tasks.values())


def _codes(settings: SweepSettings, directory: Path) -> list[Code]:
    codes = []
    for name in settings.codes:
        if name.endswith(".stim"):
            code = Code(Path(name).name, 0, "", str(read_circuit(directory / name)))
            codes.append(code._replace(cycles=code.model().num_cycles))
        else:
            named_code(name, max(settings.cycles))  # refuses a typo or a size before any work
            codes += [Code(name, cycles, settings.basis) for cycles in settings.cycles]
    return codes


def _decoder(entry: str | dict[str, Any], path: Path) -> tuple[str, dict[str, Any]]:
    values: dict[str, Any] = {"decoder": entry} if isinstance(entry, str) else dict(entry)
    label, config = values.pop("label", None), values.pop("config", None)
    if not all(isinstance(text, str | None) for text in (label, config)):
        raise InputError(f"{path}: a decoder's label and config must be text")
    options = decoder_options({**(read_decoder_config(path.parent / config) if config else {}), **values}, path)
    label = label or (Path(config).stem if config else make_recipe("surface", **options).name)
    if not label[0].isalnum() or not label.isprintable():
        raise InputError(f"{path}: the label {label!r} must start with a letter or digit, or a spreadsheet may run it")
    return label, options


def _by_content(config: dict[str, Any]) -> dict[str, Any]:
    """Names the sensor's weights by their values, wherever the file lies."""
    if "checkpoint" not in config["sensor"]:
        return config
    weights = [values.tolist() for values in BurstPrior.load(config["sensor"]["checkpoint"]).parameters()]
    return {**config, "sensor": {**config["sensor"], "checkpoint": digest_of(weights)[:16]}}
