"""The decoder whose rate is estimated: one of ours, or any of sinter's."""

import functools
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import sinter
import stim

from qptorch.base.errors import InputError, choose, first_line
from qptorch.circuits.model.fault_model import FaultModel, faults_of
from qptorch.circuits.shots.sampling import error_model_of
from qptorch.decoding.decoder import Decoder
from qptorch.decoding.presets import all_presets, preset_named
from qptorch.physics.field import Field
from qptorch.rare.oracle import Predict

sinter_decoders_by_name: dict[str, Any] = {
    name: each for name, each in sinter.BUILT_IN_DECODERS.items() if isinstance(each, sinter.Decoder)
}


def decoder_name(given: str) -> str:
    """One of ours, or of sinter's."""
    return choose("decoder", given, [*all_presets(), *sinter_decoders_by_name])


def predictor_for(model: FaultModel, decoder: Any, field: Field | None, options: dict[str, Any]) -> Predict:
    """Only `genie` is shown the field."""
    if isinstance(decoder, str):
        decoder = sinter_decoders_by_name.get(name := decoder_name(decoder), name)
    if decoder is None or isinstance(decoder, str):
        return predictor(Decoder(model, decoder, field=field if preset_named(decoder).needs_field else None, **options))
    if not isinstance(decoder, Decoder | sinter.Decoder) and not hasattr(decoder, "compile_decoder_for_dem"):
        raise InputError(f"decoder must be a name, a qptorch.Decoder or a sinter.Decoder, not {type(decoder).__name__}")
    if options:
        raise InputError(f"{min(options)} applies only to one of qptorch's decoders that is given by its name")
    if not isinstance(decoder, Decoder):
        return sinter_predictor(decoder, model)
    if (decoder.model.num_detectors, decoder.model.num_observables) != (model.num_detectors, model.num_observables):
        raise InputError(f"the decoder is for {decoder.model!r}, which does not fit {model!r}")
    return predictor(decoder)


def predictor(decoder: Decoder) -> Predict:
    return lambda shots: decoder.decode_batch(shots, bit_packed_shots=True, bit_packed_predictions=True).numpy()


def sinter_predictor(decoder: sinter.Decoder, model: FaultModel) -> Predict:
    """It gets the background's errors, decomposed if Stim can do that, as in `sinter collect`."""
    faults_of(model)  # refuses a run past the limits, which Stim would unroll
    try:
        dem = error_model_of(model, None, decompose=True)
    except ValueError:
        dem = error_model_of(model, None, decompose=False)
    try:
        compiled = decoder.compile_decoder_for_dem(dem=dem)
    except NotImplementedError:
        return functools.partial(_through_files, decoder, dem)
    except (ImportError, ValueError) as error:
        raise InputError(f"{type(decoder).__name__} cannot decode this model: {first_line(error)}") from None
    return lambda shots: compiled.decode_shots_bit_packed(bit_packed_detection_event_data=shots)


def _through_files(decoder: sinter.Decoder, dem: stim.DetectorErrorModel, shots: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as name:
        model, detections, flips = (Path(name, file) for file in ("model.dem", "detections.b8", "flips.b8"))
        dem.to_file(model)
        shots.tofile(detections)
        decoder.decode_via_files(
            num_shots=len(shots), num_dets=dem.num_detectors, num_obs=dem.num_observables, dem_path=model,
            dets_b8_in_path=detections, obs_predictions_b8_out_path=flips, tmp_dir=Path(name),
        )  # fmt: skip
        return np.fromfile(flips, np.uint8).reshape(len(shots), -1)
