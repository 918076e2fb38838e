"""qptorch inside `sinter collect`."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable

import numpy as np
import sinter
import stim

from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import FaultModel
from qptorch.circuits.shots.sampling import compile_sampler
from qptorch.decoding.decoder import Decoder
from qptorch.decoding.presets import PRESETS, READY_PRESETS
from qptorch.physics.field import Field
from qptorch.physics.muon import muon_strike
from qptorch.studies.ensembles import quiet_field
from qptorch.studies.scoring import decoder_for

_LARGEST_BATCH = 1024


def sinter_decoders(*, device: str = "cpu") -> dict[str, sinter.Decoder]:
    """`qptorch-static` and `qptorch-bposd` (the paper's solver), for any detector error model.

    >>> sorted(sinter_decoders())
    ['qptorch-bposd', 'qptorch-static']
    """
    return {"qptorch-static": _Decoder("tiered", device), "qptorch-bposd": _Decoder("paper", device)}


def sinter_samplers(*, device: str = "cpu") -> dict[str, sinter.Sampler]:
    """`qptorch-strike-NAME` for every decoder but `learned`. These need the circuit, so they sample their own shots.

    A task's metadata gives the strike: `field`, a file, or `strike_seed`, a surrogate muon. With neither there is none.
    Add `field_digest`, which is `Field.digest()`, so that a changed file cannot resume into the old counts.
    Shots come from the circuit. A task's own `detector_error_model` is the decoder's background noise.

    >>> "qptorch-strike-adaptive" in sinter_samplers()
    True
    """
    return {f"qptorch-strike-{name}": _Sampler(name, device) for name in READY_PRESETS}


@dataclasses.dataclass
class _Decoder(sinter.Decoder):
    solver: str
    device: str

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        return _CompiledDecoder(Decoder(dem, "static", solver=self.solver, device=self.device, threads=1))


@dataclasses.dataclass
class _CompiledDecoder(sinter.CompiledDecoder):
    decoder: Decoder

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: np.ndarray) -> np.ndarray:
        shots = bit_packed_detection_event_data
        return self.decoder.decode_batch(shots, bit_packed_shots=True, bit_packed_predictions=True).numpy()


@dataclasses.dataclass
class _Sampler(sinter.Sampler):
    name: str
    device: str

    def compiled_sampler_for_task(self, task: sinter.Task) -> sinter.CompiledSampler:
        if task.postselection_mask is not None or task.postselected_observables_mask is not None:
            raise InputError("qptorch's samplers do not postselect; use qptorch-static for this task")
        model, field = FaultModel.from_stim_circuit(task.circuit), None
        metadata = task.json_metadata if isinstance(task.json_metadata, dict) else {}
        if "field" in metadata:
            field = _field_of(metadata)
        elif "strike_seed" in metadata:
            field = muon_strike(metadata["strike_seed"], duration_us=model.t_us[-1] + 1, chip=model.chip)
        truth = field or (quiet_field(model) if PRESETS[self.name].needs_field else None)
        dem = _own_error_model(task)
        assumed = model if dem is None else FaultModel.from_stim_circuit(task.circuit, dem=dem)
        decoder = decoder_for(assumed, {"decoder": self.name}, truth, device=self.device, threads=1)
        return _CompiledSampler(decoder, compile_sampler(model, field, None))


def _own_error_model(task: sinter.Task) -> stim.DetectorErrorModel | None:
    """Where the user gives none, sinter fills in the circuit's, which lacks a noiseless circuit's baseline T1."""
    if (dem := task.detector_error_model) is None:
        return None
    for options in ({"decompose_errors": True}, {}, {"flatten_loops": True}):  # in sinter's order
        with contextlib.suppress(ValueError):
            derived = task.circuit.detector_error_model(approximate_disjoint_errors=True, **options)
            return None if dem == derived or dem.num_errors == derived.num_errors == 0 else dem
    return dem


def _field_of(metadata: dict) -> Field:
    """sinter's id of a task covers the metadata, and so a file's content only if its digest is in there."""
    field, path = Field.load(metadata["field"]), metadata["field"]
    if (stated := metadata.get("field_digest")) is None:
        cure = f"add field_digest={field.digest()!r} to the metadata"
        warnings.warn(f"sinter would resume into the old counts if {path} changed; {cure}", stacklevel=2)
    elif stated != field.digest():
        raise InputError(f"{path} has changed: its digest is {field.digest()}, and the task's field_digest is {stated}")
    return field


@dataclasses.dataclass
class _CompiledSampler(sinter.CompiledSampler):
    decoder: Decoder
    draw: Callable[[int], tuple[np.ndarray, np.ndarray]]

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        started, shots = time.monotonic(), min(max(suggested_shots, 1), _LARGEST_BATCH)
        detections, observables = self.draw(shots)
        errors = int((self.decoder.decode_batch(detections).numpy() != observables).any(1).sum())
        return sinter.AnonTaskStats(shots=shots, errors=errors, seconds=time.monotonic() - started)
