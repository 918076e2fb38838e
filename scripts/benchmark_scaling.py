"""How time and memory grow with cycles and code size. Each figure of memory comes from a fresh process (Linux)."""

import concurrent.futures
import multiprocessing
import resource
import time
from collections.abc import Callable
from typing import Any

import cyclopts
import numpy as np
import stim

import qptorch
from qptorch.circuits.codes.named import named_code
from qptorch.circuits.shots.sampling import noisy_circuit
from qptorch.studies.ensembles import showcase_strike

Usage = tuple[float, float, float]  # ms a shot; peak GB of the process; the GB that decoding added to it
_CYCLES_IN_ALL = 256_000


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def decode(code: str, cycles: int, name: str, shots: int, struck: bool = True) -> Usage:
    """The same strike comes again every 100 cycles, so that a long run is as hard throughout as a short one."""
    model = qptorch.FaultModel.from_stim_circuit(named_code(code, cycles))
    once = showcase_strike(model).at(model.t_us[:100], model.xy_mm)
    field = qptorch.Field(np.resize(once, (cycles, once.shape[1])), t_us=model.t_us, xy_mm=model.xy_mm)
    detections = qptorch.sample(model, field if struck else None, shots=shots, seed=0).detections
    decoder = qptorch.Decoder(model, name, field=field if name == "genie" else None, threads=1)
    before = peak_gb()
    first = seconds(lambda: decoder.decode_batch(detections))  # this one also builds the graphs
    later = seconds(lambda: decoder.decode_batch(detections), 2 if first < 5 else 1)
    return 1e3 * later / shots, peak_gb(), peak_gb() - before


def memory_circuit(distance: int, noise: float, cycles: int) -> stim.Circuit:
    return stim.Circuit.generated(
        "surface_code:rotated_memory_x",
        distance=distance,
        rounds=cycles,
        after_clifford_depolarization=noise,
        before_round_data_depolarization=noise,
        before_measure_flip_probability=noise,
        after_reset_flip_probability=noise,
    )


def compare_lengths(noise: float, lengths: tuple[int, ...] = (100, 1000, 2000, 4000)) -> None:
    """The CPU time of `static` at distance 7, for the same number of cycles in all. Past 2,500 a run gets windows."""
    base = None
    for cycles in lengths:
        circuit, shots = memory_circuit(7, noise, cycles), _CYCLES_IN_ALL // cycles
        detections, flips = circuit.compile_detector_sampler(seed=0).sample(
            shots, bit_packed=True, separate_observables=True
        )
        decoder, times = qptorch.Decoder(circuit, "static", threads=1), []
        for _ in range(4):  # the first also builds the graphs
            started = time.process_time()
            predictions = decoder.decode_batch(detections, bit_packed_shots=True, bit_packed_predictions=True)
            times.append(1e3 * (time.process_time() - started) / shots)
        base, failures = base or min(times), (predictions.numpy() != flips).any(1).sum()
        result = f"{min(times):.3g} ms a shot, ratio {min(times) / base:.1f}; {failures} of {shots} shots fail"
        print(f"static at noise {noise}, {cycles:,} cycles: {result}", flush=True)


def fresh(*arguments: Any) -> Usage:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(decode, *arguments).result()


def compare(title: str, base: Usage, other: Usage) -> None:
    memory = f"peak {base[1]:.2f} and {other[1]:.2f} GB, of which decoding {base[2]:.2f} and {other[2]:.2f}"
    print(f"{title}: {base[0]:.3g} and {other[0]:.3g} ms a shot, ratio {other[0] / base[0]:.2f}; {memory}", flush=True)


def main(
    *, only: str = "quiet,cycles,length,size,model,bandwidth", decoders: str = "uniform,ekf,genie,static,adaptive"
) -> None:
    parts = only.split(",")
    if "quiet" in parts:
        compare(
            "static and adaptive, no strike",
            *(fresh("surface7", 100, x, 256, False) for x in ("static", "adaptive")),
        )
    for name in decoders.split(",") * ("cycles" in parts):
        compare(f"{name}, 100 and 1,000 cycles", *(fresh("surface7", cycles, name, 32) for cycles in (100, 1000)))
    for noise in (0.001, 0.002, 0.003) * ("length" in parts):
        compare_lengths(noise)
    for code in ("surface15", "bb144") * ("size" in parts):
        compare(f"{code} at 100 cycles, genie and adaptive", *(fresh(code, 100, x, 32) for x in ("genie", "adaptive")))
    if "model" in parts:
        circuit = named_code("bb144", 100)
        model = qptorch.FaultModel.from_stim_circuit(circuit)
        noisy = noisy_circuit(model, showcase_strike(model))
        ours = seconds(lambda: qptorch.FaultModel.from_stim_circuit(circuit), 2)
        stims = seconds(lambda: noisy.detector_error_model(approximate_disjoint_errors=True), 2)
        print(f"the fault model of bb144 at 100 cycles: {ours:.2f} s, Stim {stims:.2f} s, ratio {ours / stims:.2f}")
    if "bandwidth" in parts:
        values = np.ones(1 << 26, np.float32)
        rate = 2e-9 * values.nbytes / seconds(lambda: np.negative(values, values), 5)
        print(f"one core reads and writes {rate:.1f} GB/s")


if __name__ == "__main__":
    cyclopts.run(main)
