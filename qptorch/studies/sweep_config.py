"""A sweep's TOML file, expanded into tasks."""

import warnings
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import pydantic
import sinter
from pydantic import Field, PositiveInt

from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import FaultModel, faults_of, folded_of
from qptorch.decoding.compatibility import as_version_1, as_version_2, as_version_3
from qptorch.decoding.config import decoder_options, read_decoder_config
from qptorch.decoding.presets import DEFAULT_DECODER, PRESETS
from qptorch.decoding.recipe import code_family, make_recipe
from qptorch.decoding.stored import stored_recipe
from qptorch.files.configs import read_versioned_config
from qptorch.rare.oracle import Predict
from qptorch.rare.predictors import decoder_name, sinter_decoders_by_name, sinter_predictor
from qptorch.sensors.choice import sensor_weights
from qptorch.sensors.learned.checkpoint import Checkpoint, checkpoint_digest
from qptorch.sensors.version_1.burst_prior import BurstPrior
from qptorch.solvers.settings import SOLVERS
from qptorch.studies.codes import Code
from qptorch.studies.designs import DesignSettings, as_lists, codes_of
from qptorch.studies.ensembles import Ensemble, StrikeSettings, digest_of
from qptorch.studies.plugins import PluginModule, load_plugins
from qptorch.studies.row_versions import row_version
from qptorch.studies.weights import plugin_weights


class SweepSettings(DesignSettings):
    strikes: list[StrikeSettings] = Field([StrikeSettings()], min_length=1)
    decoders: list[str | dict[str, Any]] = Field(min_length=1)
    method: Literal["sampling", "splitting"] = "sampling"
    max_decodes: PositiveInt | None = None
    spread: float = Field(2.0, gt=1)
    max_shots: PositiveInt | None = None
    max_errors: PositiveInt | None = None
    chunk_shots: int = Field(256, ge=1, le=1 << 16)
    shots_per_strike: PositiveInt = 64
    seed: int = Field(0, ge=0)
    observable_confidence: bool = False

    @pydantic.model_validator(mode="after")
    def _keep_strikes_whole(self) -> Self:
        run, shots = self.shots_per_strike, self.max_shots or 0
        if any(strike.importance for strike in self.strikes) and (self.chunk_shots % run or shots % run):
            raise InputError(
                f"with importance, chunk_shots and max_shots must be multiples of shots_per_strike ({run})"
            )
        return self


class Task(NamedTuple):
    """One row of the statistics."""

    code: Code
    ensemble: Ensemble
    sampling: dict[str, int]
    label: str
    options: dict[str, Any]
    metadata: dict[str, Any]
    earlier: tuple[Any, ...] = ()  # the tasks that earlier versions may have made of the same config
    plugins: tuple[PluginModule, ...] = ()
    observable_confidence: bool = False  # it adds counts, and changes none

    @property
    def strong_id(self) -> str:
        return digest_of([self.label, self.metadata])

    def row(self, counts: sinter.AnonTaskStats) -> sinter.TaskStats:
        names = "shots", "errors", "seconds", "custom_counts"
        own = {name: getattr(counts, name) for name in names}
        return sinter.TaskStats(strong_id=self.strong_id, decoder=self.label, json_metadata=self.metadata, **own)

    def prepared_baseline(self) -> Predict | None:
        """Loads the plug-ins, as a worker must before it builds the decoder. Compiles that if it is sinter's."""
        load_plugins(self.plugins)
        if "weights" in (settings := self.metadata["settings"]) and settings["weights"] != plugin_weights(
            self.code.model(), self.options
        ):
            raise InputError(
                f"the plug-in of {self.label} has other weights each time or on each worker; load them from one file, "
                "or give it a `state_dict` method that returns those which count"
            )
        decoder = sinter_decoders_by_name.get(self.options["decoder"])
        return decoder and sinter_predictor(decoder, self.code.model())

    def shots_identity(self) -> list[Any]:
        """No decoder is in it, so all decoders see the same shots."""
        return [self.code.identity(), self.ensemble.identity(), self.sampling]


def read_sweep(path: Path, plugins: tuple[PluginModule, ...] = ()) -> tuple[SweepSettings, list[Task]]:
    load_plugins(plugins)
    values, version = read_versioned_config(path)
    settings = SweepSettings.parse(as_lists(values, path), str(path))
    decoders = [decoder_entry(entry, path, version) for entry in settings.decoders]
    sampling = settings.model_dump(include={"seed", "chunk_shots", "shots_per_strike"})
    ensembles: list[tuple[dict[str, Any], Ensemble]] = []
    for strike in settings.strikes:
        ensemble, name = Ensemble.load(strike, path.parent), {"strike": strike.name or strike.kind}
        members = [({**name, "strike_index": i}, ensemble.member(i)) for i in range(ensemble.size * strike.each)]
        ensembles += members or [(name, ensemble)]
    splits = [_splits(settings, names["strike"], ensemble, path) for names, ensemble in ensembles]
    tasks = {}
    for code in codes_of(settings, path):
        # A few cycles cost nothing to build, and show the code's family and its layout.
        small = (code if code.text else code._replace(cycles=min(code.cycles, 3))).model()
        for field in (field for _, ensemble in ensembles for field in ensemble.stored if field):
            field.at(code.model().t_us, code.model().xy_mm)
        for label, options in decoders:
            resolved = _readings(options, small, version)
            named = [_by_content(each, code) for each in resolved]
            for (names, ensemble), is_split in zip(ensembles, splits, strict=True):
                about = {**code.identity(), **names, **sampling, "strikes": ensemble.identity()}
                task, *earlier = (
                    Task(code, ensemble, sampling, label, config, {"format_version": 1, **about, "settings": content})
                    for config, content in zip(resolved, named, strict=True)
                )
                if is_split:
                    task.metadata.update(method="splitting")
                for each in (task, *earlier[:2]):
                    each.metadata.update(_sizes(code, small), format_version=row_version(task.metadata, small))
                resumable = [each for each in earlier if not is_split and row_version(each.metadata, small) < 4]
                tasks[task.strong_id] = task._replace(
                    earlier=tuple(resumable), plugins=plugins, observable_confidence=settings.observable_confidence
                )
    return settings, list(tasks.values())


def _readings(options: dict[str, Any], small: FaultModel, version: int | None) -> list[dict[str, Any]]:
    """Today's settings, and then those that earlier versions made of the same options."""
    if (name := options.get("decoder")) in sinter_decoders_by_name:
        return [{"decoder": name, "window": "all", "solver": {"base": name}, "sensor": {}}]
    readings = [
        options,
        as_version_3(options),
        as_version_2(options),
        options,
        *[as_version_1(options)] * (version is None),
    ]
    return [stored_recipe(make_recipe(code_family(small), **x), x.get("solver")).as_config() for x in readings]


def _splits(settings: SweepSettings, name: str, ensemble: Ensemble, path: Path) -> bool:
    """Splitting follows the failures of one model, so it takes one strike or none."""
    if settings.method == "splitting" and ensemble.size == 1:
        return True
    if settings.method == "splitting" and not ensemble.settings.importance:
        warnings.warn(
            f"{path}: {name} has several strikes, so it is sampled; to split each, set each = true", stacklevel=2
        )
    if settings.max_shots is None:
        raise InputError(f"{path}: max_shots is required, as the rows of {name} are sampled")
    return False


def _sizes(code: Code, small: FaultModel) -> dict[str, Any]:
    """What plots need to know of the circuit."""
    sizes: dict[str, Any] = {"observables": small.num_observables}
    sizes["detectors"] = small.num_detectors * code.cycles // small.num_cycles
    if (faults := faults_of(small)).can_be_struck:
        run_us = float(faults.timed_schedule().cycle_us.mean()) * code.cycles
        sizes |= {"run_us": round(run_us, 6), "chip_mm": round(folded_of(small).chip.side_mm, 6)}
    return sizes


def decoder_entry(entry: str | dict[str, Any], path: Path, version: int | None) -> tuple[str, dict[str, Any]]:
    values: dict[str, Any] = {"decoder": entry} if isinstance(entry, str) else dict(entry)
    label, config = values.pop("label", None), values.pop("config", None)
    if not all(isinstance(text, str | None) for text in (label, config)):
        raise InputError(f"{path}: a decoder's label and config must be text")
    if (name := _decoder_name(values, path)) in sinter_decoders_by_name:
        if others := values.keys() - {"decoder"} | ({"config"} if config else set()):
            raise InputError(f"{path}: {min(others)} does not apply to `{name}`, which is one of sinter's decoders")
        options = {"decoder": name}
    else:
        options = decoder_options(read_decoder_config(path.parent / config, values) if config else values, path)
        options = as_version_1(options) if version == 1 else options
    label = label or (Path(config).stem if config else name)
    if not label[0].isalnum() or not label.isprintable():
        raise InputError(f"{path}: the label {label!r} must start with a letter or digit, or a spreadsheet may run it")
    return label, options


def _decoder_name(values: dict[str, Any], path: Path) -> str:
    try:
        return decoder_name(values.get("decoder", DEFAULT_DECODER))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _by_content(config: dict[str, Any], code: Code) -> dict[str, Any]:
    """Names weights by their values, wherever their file lies, and the sensor's check only where that runs."""
    sensor, is_built_in = dict(config["sensor"]), config["decoder"] in PRESETS
    if not (is_built_in and config["solver"].get("base", "paper") in SOLVERS):
        config = config | ({"weights": named} if (named := plugin_weights(code.model(), config)) else {})
    if "checkpoint" not in sensor:
        return config
    if not is_built_in:
        return {**config, "sensor": {**sensor, "checkpoint": Path(sensor["checkpoint"]).name}}
    if PRESETS[config["decoder"]].needs_checkpoint:
        return {**config, "sensor": {**sensor, "checkpoint": checkpoint_digest(sensor["checkpoint"])}}
    weights = sensor_weights(sensor["checkpoint"])
    if not (sensor["check"] and sensor["refine"]) or isinstance(weights, BurstPrior):
        del sensor["check"]
    network = weights.networks[0] if isinstance(weights, Checkpoint) else weights
    digest = digest_of([values.tolist() for values in network.parameters()])
    return {**config, "sensor": {**sensor, "checkpoint": digest[:16]}}
