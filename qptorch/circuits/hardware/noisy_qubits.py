"""A circuit with the noise of the qubits that it runs on."""

import functools
import math
import warnings
from collections.abc import Iterator

import stim

from qptorch.circuits.hardware.error_rates import ErrorRates
from qptorch.circuits.parsing.layers import lacks_ticks, warn_of_derived_layers, with_ticks
from qptorch.circuits.parsing.schedule import GateTimes, after_each_layer
from qptorch.circuits.parsing.steps import Step, flat_steps

# From a gate's average infidelity to its probability of a Pauli error; and that probability at its most random.
_DEPOLARISING = {1: (3 / 2, 3 / 4), 2: (5 / 4, 15 / 16)}
_Rates = dict[tuple[int, ...], float | None]


def layered(circuit: stim.Circuit) -> stim.Circuit:
    """With the TICKs that it lacks."""
    if lacks_ticks(list(_steps(circuit))) and (result := with_ticks(circuit)).num_ticks > circuit.num_ticks:
        warn_of_derived_layers()
        return result
    return circuit


def with_error_rates(
    circuit: stim.Circuit, rates: ErrorRates, times: GateTimes, baseline_t1_us: float | None
) -> stim.Circuit:
    usual_t1_us = baseline_t1_us if rates.falls_back_on_baseline(circuit) else None
    circuit = layered(circuit.without_noise() if rates.circuit_noise == "replace" else circuit)
    steps = list(_steps(circuit))
    places = rates.placed(sorted({qubit for step in steps for qubit in step.qubits}))
    pairs = sorted({pair for step in steps for pair in step.pairs})
    t1_us, t2_us, misreads, one_qubit = (
        rates.for_qubits(name, places.values()) for name in ("t1_us", "t2_us", "readout_error", "one_qubit_error")
    )
    gates: _Rates = {(qubit,): error for qubit, error in zip(places, one_qubit, strict=True)}
    gates |= zip(pairs, rates.for_pairs((places[a], places[b]) for a, b in pairs), strict=True)
    if broken := [group for group, error in gates.items() if error == 1]:
        message = f"{len(broken)} gates have an error of 1, which marks them as broken (the first is on {broken[0]})"
        warnings.warn(f"{message}; they scramble their qubits, unless the layout avoids them", stacklevel=3)
    noisy = _with_gate_errors(circuit, gates, dict(zip(places, misreads, strict=True)))
    decays = [1 / t1 if (t1 := own or usual_t1_us) else 0.0 for own in t1_us]
    if count := sum(bool(t2 and t2 * decay > 2) for decay, t2 in zip(decays, t2_us, strict=True)):
        warnings.warn(f"T2 is over twice T1 on {count} of the qubits, and is cut to that", stacklevel=3)
    losses = [max(1 / (t2 or math.inf), decay / 2) for decay, t2 in zip(decays, t2_us, strict=True)]

    @functools.cache
    def idling(dt_us: float) -> stim.Circuit:
        """Amplitude and phase damping, twirled."""
        channels = stim.Circuit()
        for qubit, decay, loss in zip(places, decays, losses, strict=True):
            if dt_us * loss:
                p_x = -math.expm1(-dt_us * decay) / 4
                channels.append("PAULI_CHANNEL_1", qubit, [p_x, p_x, max(-math.expm1(-dt_us * loss) / 2 - p_x, 0)])
        return channels

    return after_each_layer(noisy, times, idling)[0]


def _steps(circuit: stim.Circuit) -> Iterator[Step]:
    """With a few turns of each loop."""
    for place, item in enumerate(circuit):
        if isinstance(item, stim.CircuitRepeatBlock):
            yield from list(_steps(item.body_copy())) * min(item.repeat_count, 3)
        else:
            yield from flat_steps(circuit[place : place + 1])


def _with_gate_errors(circuit: stim.Circuit, gates: _Rates, misreads: dict[int, float | None]) -> stim.Circuit:
    noisy = stim.Circuit()
    for place, item in enumerate(circuit):
        if isinstance(item, stim.CircuitRepeatBlock):
            noisy += _with_gate_errors(item.body_copy(), gates, misreads) * item.repeat_count
            continue
        (step,) = flat_steps(circuit[place : place + 1])
        if step.gate == "measure":
            for group in item.target_groups():
                chances = step.flip, *(min(misreads[target.value] or 0, 0.5) for target in group)
                joined = stim.target_combined_paulis(group) if item.name == "MPP" else group
                wrong = (1 - math.prod(1 - 2 * chance for chance in chances)) / 2
                noisy.append(stim.CircuitInstruction(item.name, joined, [wrong] * bool(wrong), tag=item.tag))
            continue
        noisy += circuit[place : place + 1]
        if step.gate in ("one_qubit", "two_qubit") and step.pause_ns is None:
            for targets in item.target_groups():
                qubits = tuple(target.qubit_value for target in targets)  # None for a classical bit
                if error := gates.get(qubits):
                    scale, most = _DEPOLARISING[len(qubits)]
                    noisy.append(f"DEPOLARIZE{len(qubits)}", qubits, min(scale * error, most))
    return noisy
