"""The decoder that users hold: a preset on a fault model, run in batches."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self, TypeAlias

import stim
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.bits import ShotBits, packed_bits
from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError, require_count
from qptorch.base.predictions import as_predictions
from qptorch.base.tensors import as_tensor, checked_device, checked_threads
from qptorch.circuits.model.fault_model import FaultModel, as_fault_model, faults_of, folded_of
from qptorch.circuits.parsing.records import RecordConverter, has_width_of_records
from qptorch.decoding.config import read_decoder_config
from qptorch.decoding.engine import Wanted
from qptorch.decoding.long_runs import automatic_windows
from qptorch.decoding.pipeline import Pipeline
from qptorch.decoding.recipe import (
    SolverChoice,
    WindowChoice,
    code_family,
    default_decoder,
    describe_solver,
    make_recipe,
)
from qptorch.decoding.result import Result, for_users
from qptorch.decoding.side_information import SideInformation
from qptorch.decoding.stored import named_weights, stored_model, stored_recipe
from qptorch.decoding.stream import Stream
from qptorch.files.atomic import PathLike
from qptorch.physics.diagnostics import Burst, describe_burst
from qptorch.physics.field import Field
from qptorch.sensors.interface import Sensor
from qptorch.sensors.learned.checkpoint import Checkpoint
from qptorch.solvers.interface import Hardware
from qptorch.solvers.kernels.selection import describe_backend, resolve_backend

Source: TypeAlias = FaultModel | stim.Circuit | stim.DetectorErrorModel


class Decoder:
    """Decodes a fault model, a Stim circuit or a detector error model with the named preset.

    The preset is `adaptive`, or `static` without qubit positions. `window` (cycles, or "all") and `stride` replace
    the preset's. `solver` is "tiered", "deep", "strong", "paper" or a mapping of settings, and `sensor` is a mapping
    of settings. Only `genie` takes a `field`. docs/decoders.md lists them all. A run that is too long for one window
    gets windows, with a warning that names them.

    `solver` may also be your own `WindowSolver`, and `sensor` your own `Sensor`. Or `sensor` is any torch module or
    function from detections, bool [shots, detectors], to priors [shots, mechanisms] or to log density [shots, cycles,
    qubits]. It runs on `device`, in evaluation mode and without gradients.

    Detections may be a tensor, any NumPy array or nested lists, of 0 and 1. Results are tensors on their device, and
    predictions compare elementwise with NumPy arrays too.

    >>> import qptorch
    >>> circuit = qptorch.surface_code(3, cycles=10)
    >>> shots = qptorch.sample(circuit, qptorch.muon_strike(1), shots=8, seed=1)
    >>> qptorch.Decoder(circuit).decode_detailed(shots.detections).density.shape
    torch.Size([8, 10, 17])
    """

    def __init__(
        self,
        source: Source,
        decoder: str | None = None,
        *,
        window: WindowChoice = None,
        stride: int | None = None,
        field: Field | None = None,
        solver: SolverChoice = None,
        sensor: Mapping[str, Any] | Sensor | Callable[[Tensor], Any] | None = None,
        device: str | torch.device = "cpu",
        threads: int | None = None,
        backend: str = "auto",
    ) -> None:
        device, threads, self.model = checked_device(device), checked_threads(threads), as_fault_model(source)
        weights = named_weights(sensor) if decoder is None else None
        if isinstance(weights, Checkpoint):
            decoder = "learned"
        elif decoder is None:
            decoder = default_decoder(self.model, warns=True) if isinstance(sensor, Mapping | None) else "static"
        recipe = make_recipe(code_family(self.model), decoder, window, stride, solver, sensor)
        recipe = stored_recipe(recipe, solver, weights)
        self.model = stored_model(recipe, self.model)
        if field is not None and not recipe.preset.needs_field:
            raise InputError(f"only `genie` may see the true field, and this decoder is `{decoder}`")
        if window is None and recipe.window is None and (windows := automatic_windows(self.model)):
            recipe = recipe._replace(window=windows[0], stride=windows[1])
        self._pipeline = Pipeline(
            self.model, recipe, field, Hardware(resolve_backend(backend, device), device, threads)
        )
        self._lease = native.MemoryLease(self.model.num_mechanisms)

    @classmethod
    def from_stim_circuit(cls, circuit: stim.Circuit, decoder: str | None = None, **options: Any) -> Self:
        """As in PyMatching. `options` are the constructor's. A circuit that cannot be sensed gets `static`."""
        model = FaultModel.from_stim_circuit(circuit)
        return cls(model, decoder or (None if folded_of(model).short.can_be_struck else "static"), **options)

    @classmethod
    def from_detector_error_model(
        cls, model: stim.DetectorErrorModel, decoder: str | None = None, **options: Any
    ) -> Self:
        """As in PyMatching, but the errors need not be decomposed. `options` are the constructor's."""
        return cls(FaultModel.from_detector_error_model(model), decoder, **options)

    @classmethod
    def from_config(cls, source: Source, path: PathLike, **options: Any) -> Self:
        """From a TOML file such as `qptorch tune` writes. `options` are the constructor's, and win over the file."""
        model = as_fault_model(source)
        return cls(model, **read_decoder_config(Path(path), options, default_decoder(model)))

    def __repr__(self) -> str:
        recipe, model = self._pipeline.recipe, self.model
        sizes = f"{model.num_detectors} detectors, {model.num_observables} observables"
        settings = f"solver {describe_solver(recipe.solver)}, window {recipe.window or 'all'}"
        return f"<qptorch.Decoder {recipe.name}: {settings}, {sizes}, on {self._pipeline.hardware.device}>"

    @property
    def config(self) -> dict[str, Any]:
        """Every setting that changes a result, defaults included, as the constructor's arguments."""
        config, changes = self._pipeline.recipe.as_config(), self._pipeline.sensor.settings_in_force()
        return config | {"sensor": config["sensor"] | changes} if changes else config

    @property
    def backend(self) -> str:
        """Which kernels run BP and OSD."""
        return describe_backend(*self._pipeline.hardware[:2])

    def decode(
        self,
        detections: Any,
        *,
        error_probabilities: Any = None,
        mechanism_probabilities: Any = None,
        measurement_errors: Any = None,
        erased: Any = None,
    ) -> Tensor:
        """Predicted observable flips, bool [observables], from one shot's detections [detectors].

        The keywords are those of `decode_batch`, without the axis of shots.
        """
        shot = as_tensor(detections, "detections")
        if shot.shape != (self.model.num_detectors,):
            shapes = f"[{self.model.num_detectors}], not {list(shot.shape)}"
            raise InputError(
                f"one shot must have shape {shapes}; {self._misfit_hint(shot) or '`decode_batch` takes many'}"
            )
        side_info = SideInformation(error_probabilities, mechanism_probabilities, measurement_errors, erased)
        bits, side_info = self._bits(shot[None]), side_info.of_one_shot() if side_info else side_info
        return as_predictions(self._pipeline.gather(bits, Wanted(), side_info).predictions[0])

    def decode_batch(
        self,
        detections: Any,
        *,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
        error_probabilities: Any = None,
        mechanism_probabilities: Any = None,
        measurement_errors: Any = None,
        erased: Any = None,
    ) -> Tensor:
        """Predicted observable flips, bool [shots, observables], from detections [shots, detectors].

        Either side may be bit-packed as Stim does it: uint8 [shots, bytes], with the lowest bit first.

        The other keywords are side information. They combine with each other, and with sensing.
        `error_probabilities`, [shots, errors], replaces those of the flattened error model, in its order; a sparse
        array gives only those that differ. `mechanism_probabilities`, [shots, mechanisms], does the same in the order
        of the `FaultModel`. `measurement_errors`, [shots, measurements], is the probability that each record is wrong,
        in place of the circuit's own, as in M(0.01). `erased`, bool [shots, cycles, qubits], marks a qubit that had
        leaked or was lost, which scrambles it and its gates' partners in that cycle.
        """
        side_info = SideInformation(error_probabilities, mechanism_probabilities, measurement_errors, erased)
        predictions = self._pipeline.gather(self._bits(detections, bit_packed_shots), Wanted(), side_info).predictions
        return as_predictions(packed_bits(predictions) if bit_packed_predictions else predictions)

    def decode_measurements(
        self,
        records: Any,
        sweep_bits: Any = None,
        *,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
        error_probabilities: Any = None,
        mechanism_probabilities: Any = None,
        measurement_errors: Any = None,
        erased: Any = None,
    ) -> Tensor:
        """Corrected observables, bool [shots, observables], from raw records [shots, measurements].

        Each is its recorded flip XOR our prediction, so in a memory experiment a one is a failure. `sweep_bits` is
        [shots, sweep bits]; it is packed if the records are. The keywords are those of `decode_batch`.
        """
        bits, recorded = self._converter.from_arrays(records, sweep_bits, bit_packed_shots)
        side_info = SideInformation(error_probabilities, mechanism_probabilities, measurement_errors, erased)
        corrected = self._pipeline.gather(bits, Wanted(), side_info).predictions ^ recorded
        return as_predictions(packed_bits(corrected) if bit_packed_predictions else corrected)

    def decode_detailed(
        self,
        detections: Any,
        *,
        corrections: bool = True,
        density: bool = True,
        observable_confidence: bool = False,
        error_probabilities: Any = None,
        mechanism_probabilities: Any = None,
        measurement_errors: Any = None,
        erased: Any = None,
    ) -> Result:
        """Corrections and estimates are large. Leave out what you do not need, or use `decode_chunks`.

        `observable_confidence` solves each shot once more for each observable.
        """
        side_info = SideInformation(error_probabilities, mechanism_probabilities, measurement_errors, erased)
        wanted = Wanted(corrections, density, True, observable_confidence=observable_confidence)
        return for_users(self._pipeline.gather(self._bits(detections), wanted, side_info))

    def decode_chunks(
        self,
        detections: Any,
        *,
        corrections: bool = False,
        density: bool = False,
        observable_confidence: bool = False,
        error_probabilities: Any = None,
        mechanism_probabilities: Any = None,
        measurement_errors: Any = None,
        erased: Any = None,
    ) -> Iterator[Result]:
        """The results of consecutive batches, so that memory does not grow with the number of shots."""
        side_info = SideInformation(error_probabilities, mechanism_probabilities, measurement_errors, erased)
        wanted = Wanted(corrections, density, True, observable_confidence=observable_confidence)
        return map(for_users, self._pipeline.chunks(self._bits(detections), wanted, side_info=side_info))

    @cached_property
    def _converter(self) -> RecordConverter:
        return RecordConverter(self._pipeline.side_map.circuit("decode_measurements"))

    def _bits(self, detections: Any, packed: bool = False) -> ShotBits:
        detections = as_tensor(detections, "detections")
        try:
            return ShotBits.checked(detections, self.model.num_detectors, "detections", packed)
        except InputError as error:
            raise InputError("; ".join(filter(None, [str(error), self._misfit_hint(detections, packed)]))) from None

    def _misfit_hint(self, shots: Tensor, packed: bool = False) -> str:
        circuit = folded_of(self.model).origin.circuit
        is_records = circuit is not None and shots.ndim and has_width_of_records(circuit, shots.shape[-1], packed)
        return "these look like measurement records, which `decode_measurements` takes" if is_records else ""

    def stream(self, shots: int = 1) -> Stream:
        """Decodes `shots` runs side by side, as the cycles come: `push` takes one or more of them at a time."""
        return self._pipeline.stream(require_count("shots", shots))

    def bursts(self, result: Result) -> list[Burst]:
        """For each shot: `struck`, `onset_us`, `x_mm`, `y_mm`, `peak_density` and `decay_us`, as a named tuple.

        Its attributes `kind` and `strength` name the strongest kind of noise, which the times and the place describe,
        and its mean while above half its height: the densest qubit's density, or else the core's error probability.
        """
        self._pipeline.require_alarm()
        if result.density is None:
            raise InputError("bursts are read from the density, so decode with density=True")
        model, expected_faults = (
            self.model,
            {kind: faults_of(self.model).expected_faults(kind) for kind in self._pipeline.sensor.kinds},
        )
        noise = {kind: values.cpu().numpy() for kind, values in result.noise.items()}
        return [
            describe_burst(
                density, model.t_us, model.xy_mm, {kind: noise[kind][shot] for kind in noise}, expected_faults
            )
            for shot, density in enumerate(result.density.cpu().numpy())
        ]


def pipeline_of(decoder: Decoder) -> Pipeline:
    """The package's own way in."""
    return decoder._pipeline
