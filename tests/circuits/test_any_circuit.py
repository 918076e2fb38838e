"""Seeded random circuits over Stim's whole gate table. Stim says what each fault flips."""

import numpy as np
import pytest
import stim
from problems import effects_of

from qptorch import FaultModel
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.parsing.layers import with_ticks
from qptorch.circuits.shots.sampling import noisy_circuit

QUBITS = 4
ANNOTATIONS = {
    "DETECTOR",
    "OBSERVABLE_INCLUDE",
    "TICK",
    "QUBIT_COORDS",
    "SHIFT_COORDS",
    "REPEAT",
    "ELSE_CORRELATED_ERROR",
}
GATES = [gate for name, gate in sorted(stim.gate_data().items()) if name not in ANNOTATIONS]
RECORD_SIDES = {"CX": [0], "CY": [0], "CZ": [0, 1], "XCZ": [1], "YCZ": [1]}


def random_line(rng, gate):
    qubits = rng.permutation(QUBITS).tolist()
    inverts = gate.produces_measurements and not gate.name.startswith("HERALDED")
    signs = ["!" * int(rng.integers(2) * (inverts or gate.name.startswith("SPP"))) for _ in qubits]
    targets = [f"{sign}{qubit}" for sign, qubit in zip(signs, qubits, strict=True)][: rng.choice([2, 4])]
    if gate.takes_pauli_targets:
        paulis = [f"{sign}{rng.choice(list('XYZ'))}{qubit}" for sign, qubit in zip(signs, qubits, strict=True)]
        targets = paulis if gate.name == "E" else ["*".join(paulis[:3]), "*".join(paulis[2:])]
    elif gate.name == "MPAD":
        targets = ["0", "1"]
    elif gate.name in RECORD_SIDES and rng.random() < 0.7:
        targets[rng.choice(RECORD_SIDES[gate.name])] = rng.choice(["rec[-1]", "rec[-2]", "sweep[0]"])
    count = gate.num_parens_arguments_range.start or int(gate.produces_measurements)
    arguments = f"({', '.join(['0.004'] * count)})" if count else ""
    return f"{gate.name}{rng.choice(['', '[a # {tag]'])}{arguments} {' '.join(targets)}"


def random_circuit(seed):
    """Each qubit is half of a Bell pair, so that the circuit has many deterministic parities to serve as detectors."""
    rng = np.random.default_rng(seed)
    gates = [GATES[seed % len(GATES)], stim.gate_data(rng.choice(list(RECORD_SIDES))), *rng.choice(GATES, 2)]
    lines = [f"{random_line(rng, gate)}\nTICK" for gate in gates]
    pairs = " ".join(f"{pauli}{qubit}*{pauli}{qubit + QUBITS}" for qubit in range(QUBITS) for pauli in "XZ")
    circuit = stim.Circuit("\n".join([f"MPP {pairs}\nTICK", *lines[:2], "REPEAT 2 {", *lines[2:], "}"]))
    simulator = stim.TableauSimulator(seed=seed)
    simulator.do(circuit)
    for stabilizer in simulator.canonical_stabilizers():
        circuit.append("MPP", stim.target_combined_paulis(stabilizer))
    samples = circuit.without_noise().compile_sampler(seed=seed).sample(200)
    for index, records in enumerate(null_space(samples ^ samples[0])):
        targets = [stim.target_rec(record - len(records)) for record in np.flatnonzero(records)]
        circuit.append(*(("DETECTOR", targets) if index else ("OBSERVABLE_INCLUDE", targets, 0)))
    return circuit


def null_space(bits):
    from ldpc import mod2

    return mod2.nullspace(bits.astype(np.uint8)).toarray()


def test_derived_layers_leave_every_gates_records_and_errors_as_they_were():
    for seed in range(2 * len(GATES)):
        circuit = stim.Circuit(str(random_circuit(seed)).replace("TICK", ""))
        circuit.insert(2, stim.Circuit("E(0.1) X0 X1\nELSE_CORRELATED_ERROR(0.0123456789) Z2\nMPAD(0.1)"))
        layered = with_ticks(circuit)
        ours, theirs = (
            effects_of(x.detector_error_model(approximate_disjoint_errors=True)) for x in (layered, circuit)
        )
        assert layered.num_ticks and ours == pytest.approx(theirs, rel=1e-9), circuit
        assert (layered.reference_sample() == circuit.reference_sample()).all()


@pytest.mark.filterwarnings("ignore:the circuit lacks TICKs")
@pytest.mark.parametrize("first", range(4))
def test_every_gate_gives_stims_fault_model(first):
    for seed in range(first, 3 * len(GATES), 4):
        circuit = random_circuit(seed)
        for source in (circuit.without_noise(), circuit):
            model = FaultModel.from_stim_circuit(source)
            expected = effects_of(noisy_circuit(model, None).detector_error_model(approximate_disjoint_errors=True))
            names = [f"D{i}" for i in range(model.num_detectors)] + ["L0"]
            columns = (np.flatnonzero(column) for column in faults_of(model).effects.toarray().T)
            priors = model.priors(parity=True).tolist()
            ours = {
                frozenset(names[row] for row in rows): p for rows, p in zip(columns, priors, strict=True) if p > 1e-12
            }
            assert ours == pytest.approx({key: p for key, p in expected.items() if p > 1e-12}, rel=2e-2), circuit
