"""Calibrates simulated chips with uneven rates, and decodes fresh shots with the start, the fit and the truth."""

import time

import cyclopts
import numpy as np
import stim
from benchmark_solvers import ours, timed

import qptorch


def uneven(circuit: stim.Circuit, spread: float, seed: int) -> stim.Circuit:
    """Each channel on each qubit, or pair of them, gets a log-normal factor that is the same in every cycle."""
    rng, chip = np.random.default_rng(seed), stim.Circuit()
    factors: dict[tuple[str, str], float] = {}
    for item in circuit.flattened():
        if not (stim.gate_data(item.name).is_noisy_gate and item.gate_args_copy()):
            chip.append(item)
            continue
        for group in item.target_groups():
            factor = factors.setdefault((item.name, str(group)), rng.lognormal(-(spread**2) / 2, spread))
            chip.append(item.name, group, min(item.gate_args_copy()[0] * factor, 0.3))
    return chip


def fitted(circuit: stim.Circuit, detections: np.ndarray) -> tuple[stim.DetectorErrorModel, float]:
    started = time.process_time()
    return qptorch.calibrate(circuit, detections), time.process_time() - started


def main(*, shots: int = 100_000, test_shots: int = 50_000) -> None:
    for name, circuit in {
        "surface": qptorch.surface_code(5, cycles=10, noise=0.004),
        "bicycle": qptorch.bicycle_code(cycles=6, noise=0.004),
    }.items():
        chip = uneven(circuit, 0.9, 1)
        sampler = chip.compile_detector_sampler(seed=1)
        dem, seconds = fitted(circuit, sampler.sample(shots))
        fresh = sampler.sample(test_shots, separate_observables=True)
        models = {"start": circuit.detector_error_model(), "truth": chip.detector_error_model(), "fit": dem}
        times = [timed(f"{name}, {label}", ours(model, "static"), fresh)[1] for label, model in models.items()]
        print(f"{name}: fitting took {seconds:.3g} s, {1e3 * seconds / shots / times[-1]:.2f} of the time to decode")
    lengths = [qptorch.surface_code(5, cycles=cycles, noise=0.004) for cycles in (10, 100)]
    short, long = (
        fitted(circuit, circuit.compile_detector_sampler(seed=1).sample(shots // 5))[1] for circuit in lengths
    )
    print(f"ten times the cycles: {long / short:.3g} times the time")


if __name__ == "__main__":
    cyclopts.run(main)
