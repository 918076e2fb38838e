"""Decodes one experiment of Google Quantum AI's Sycamore data (Zenodo 6804040), beside its published predictions."""

import tempfile
from pathlib import Path

import cyclopts
import numpy as np
import stim

import qptorch
from qptorch.base.statistics import rate_text

MODELS = "pij_from_odd_for_even.dem", "pij_from_even_for_odd.dem"  # each was fitted on the other half of the shots


def main(
    folder: Path, /, *, only: str = "static,calibrated-static,calibrated-adaptive", threads: int | None = None
) -> None:
    """`static` and `adaptive` use Google's fitted models. With `calibrated-` they use our own, and `deep`.

    `learned` is trained on the other half of the shots, as the models are fitted on it.
    """

    def flips(path: Path) -> np.ndarray:
        return stim.read_shot_data_file(path=path, format="01", num_observables=1)

    actual, models = (
        flips(folder / "obs_flips_actual.01"),
        [stim.DetectorErrorModel.from_file(folder / m) for m in MODELS],
    )
    events = stim.read_shot_data_file(
        path=folder / "detection_events.b8", format="b8", num_detectors=models[0].num_detectors
    )
    predictions = {path.stem.partition("_by_")[2]: flips(path) for path in sorted(folder.glob("*predicted_by_*.01"))}
    circuit = stim.Circuit.from_file(folder / "circuit_noisy.stim")
    fitted: dict[int, stim.DetectorErrorModel] = {}
    for name in only.split(","):
        ours = predictions[f"qptorch {name}"] = np.zeros_like(actual)
        for half, model in enumerate(models):
            if name == "learned":
                with tempfile.TemporaryDirectory() as scratch:
                    path, others = f"{scratch}/chip.pt", slice(1 - half, None, 2)
                    print(qptorch.train(circuit, events[others], actual[others], out=path, threads=threads))
                    decoder = qptorch.Decoder(circuit, name, sensor={"checkpoint": path}, threads=threads)
                ours[half::2] = decoder.decode_batch(events[half::2]).numpy()
                continue
            is_calibrated = name.startswith("calibrated")
            if is_calibrated and half not in fitted:
                fitted[half] = qptorch.calibrate(circuit, events[1 - half :: 2])
            decoder = qptorch.Decoder(
                qptorch.FaultModel.from_stim_circuit(circuit, dem=fitted[half] if is_calibrated else model),
                name.removeprefix("calibrated-"),
                solver="deep" if is_calibrated else None,
                threads=threads,
            )
            ours[half::2] = decoder.decode_batch(events[half::2]).numpy()
    for name, predicted in predictions.items():
        failures = int((predicted != actual).sum())
        print(f"{name:28} {failures} of {len(actual)}  {rate_text(failures, len(actual))}")


if __name__ == "__main__":
    cyclopts.run(main)
