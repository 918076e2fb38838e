"""What a chip's reports gain and cost, on Stim's rotated memories. Times are CPU times on one thread."""

import functools
import time
import timeit

import numpy as np
import scipy.sparse

import qptorch
from qptorch.bench.memories import stim_memory
from qptorch.bench.reporting import gaussian_readout, with_flips, with_heralds
from qptorch.studies.ensembles import showcase_strike

TASK = "surface_code:rotated_memory_x"


def soft_readout(shots: int = 100_000) -> None:
    circuit = stim_memory(TASK, 5, 0.001)
    records, errors = gaussian_readout(with_flips(circuit, 0), 0.04, shots, seed=2026)
    decoder = qptorch.Decoder(with_flips(circuit, 0.04), "static")
    hard, soft = (int(decoder.decode_measurements(records, measurement_errors=each).sum()) for each in (None, errors))
    print(f"soft readout: {soft} failures for {hard} with hard decisions, in {shots} shots")


def erasures(distance: int, shots: int = 40_000) -> None:
    plain = stim_memory(TASK, distance, 0.002).flattened()
    heralded, heralds, data = with_heralds(plain, 0.05)
    detections, flips = heralded.compile_detector_sampler(seed=2026).sample(shots, separate_observables=True)
    erased = np.zeros((shots, distance, plain.num_qubits), bool)
    erased[:, :, data] = detections[:, heralds].reshape(shots, distance, -1)
    decoder, others = qptorch.Decoder(plain, "static"), np.delete(detections, heralds, axis=1)
    predictions = {
        "untold": decoder.decode_batch(others),
        "erased": decoder.decode_batch(others, erased=erased),
        "heralds": qptorch.Decoder(heralded, "static").decode_batch(detections),
    }
    print(f"distance {distance}, {shots} shots:", {name: int((x != flips).sum()) for name, x in predictions.items()})


def costs(name: str, shots: int = 512) -> None:
    """The reports say little, so that the shots stay as hard."""
    circuit, rng = qptorch.surface_code(7, cycles=40, noise=0.001), np.random.default_rng(0)
    model, dem = qptorch.FaultModel.from_stim_circuit(circuit), circuit.detector_error_model().flattened()
    detections = qptorch.sample(model, showcase_strike(model), shots=shots, seed=0).detections
    usual = np.array([error.args_copy()[0] for error in dem if error.type == "error"], np.float32)
    some = scipy.sparse.random_array((shots, len(usual)), density=1e-3, format="csr", rng=rng) / 100
    reports: dict[str, dict] = {
        "none": {},
        "dense": {"error_probabilities": usual * rng.uniform(0.9, 1.1, some.shape).astype(np.float32)},
        "sparse": {"error_probabilities": some},
        "soft": {"measurement_errors": rng.uniform(0, 0.002, (shots, circuit.num_measurements)).astype(np.float32)},
        "erased": {"erased": rng.random((shots, model.num_cycles, circuit.num_qubits)) < 2e-4},
    }
    decoder = qptorch.Decoder(model, name, threads=1)
    calls = [functools.partial(decoder.decode_batch, detections, **each) for each in reports.values()]
    seconds = np.min([[timeit.timeit(call, timer=time.process_time, number=1) for call in calls] for _ in range(4)], 0)
    print(name, {label: round(float(each / seconds[0]), 2) for label, each in zip(reports, seconds, strict=True)})


if __name__ == "__main__":
    soft_readout()
    for distance in (3, 5):
        erasures(distance)
    for name in ("static", "adaptive"):
        costs(name)
