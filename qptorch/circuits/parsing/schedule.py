"""When and where things happen in a circuit: its layers, its cycles and its qubits' positions."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np
import stim
from pydantic import NonNegativeFloat

from qptorch.base import limits
from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError
from qptorch.base.settings import Settings
from qptorch.circuits.codes.memory import require_pitch
from qptorch.circuits.parsing.cycles import detector_records, record_cycles, shortest_shared_round
from qptorch.circuits.parsing.layers import lacks_ticks, with_ticks
from qptorch.circuits.parsing.loading import require_decodable_size
from qptorch.circuits.parsing.steps import Step, flat_steps

Positions = Mapping[int, Sequence[float]]


class GateTimes(Settings):
    one_qubit_ns: NonNegativeFloat = 25.0
    two_qubit_ns: NonNegativeFloat = 34.0
    measure_ns: NonNegativeFloat = 735.0
    reset_ns: NonNegativeFloat = 735.0
    pause_ns: NonNegativeFloat = 0.0  # of a layer without a gate

    usual_ranges: ClassVar = dict.fromkeys(["one_qubit_ns", "two_qubit_ns", "measure_ns", "reset_ns"], (2, 1e6))

    def extended(self, layer_ns: float | None, step: Step) -> float | None:
        """A layer's length with one more step. It is None until the layer has a gate, or is told its length."""
        own = getattr(self, f"{step.gate}_ns") if step.gate and step.pause_ns is None else step.pause_ns
        return layer_ns if own is None else max(own, layer_ns or 0.0)

    def in_us(self, layer_ns: float | None) -> float:
        return (self.pause_ns if layer_ns is None else layer_ns) / 1000


class Schedule:
    """A TICK ends a layer, which lasts as long as its slowest gate. `circuit` has the TICKs that the given one lacks.

    `like` is the schedule of the same circuit with fewer repeats, whose idea of a round is kept.
    """

    def __init__(
        self,
        circuit: stim.Circuit,
        times: GateTimes,
        positions: Positions | None = None,
        pitch_mm: float = 1.0,
        like: "Schedule | None" = None,
    ) -> None:
        require_decodable_size(circuit)
        self.steps, self.times, self.has_derived_layers = flat_steps(circuit), times, False
        reads = list(detector_records(self.steps))
        if lacks_ticks(self.steps) and (layered := with_ticks(circuit)).num_ticks > circuit.num_ticks:
            circuit, self.steps, self.has_derived_layers = layered, flat_steps(layered), True
        self.circuit = circuit
        distinct = {id(step): step for step in self.steps}.values()
        self.qubits = sorted(frozenset().union(*(step.qubits for step in distinct)))
        locations = len(self.qubits) * circuit.num_ticks
        limits.require_within("qubits x layers", locations, limits.FAULT_LOCATIONS, "use fewer cycles")

        self.layer_us, first_records, self.has_pauses = _layers(self.steps, times)
        self.durations_us: list[float] = np.unique(self.layer_us[self.layer_us > 0]).tolist()
        self.shortest_round: int = like.shortest_round if like else shortest_shared_round(self.steps)
        self.record_cycles = record_cycles(self.steps, self.shortest_round)
        self.cycles = int(self.record_cycles.max(initial=0)) + 1
        # A layer works towards the next measurement, so it belongs to that measurement's cycle.
        self.layer_cycles = np.append(self.record_cycles, self.cycles - 1)[first_records]
        self.cycle_us = np.bincount(self.layer_cycles, self.layer_us, self.cycles)
        self.t_us = np.cumsum(self.cycle_us) - self.cycle_us
        newest = np.array([count + max(lookbacks) if lookbacks else -1 for count, lookbacks in reads], int)
        self.detector_cycles = np.append(self.record_cycles, 0)[newest]

        places = circuit.get_final_qubit_coordinates() if positions is None else positions
        self.unplaced = [qubit for qubit in self.qubits if not len(places.get(qubit, ()))]
        self._xy_mm = np.array([[*places.get(qubit, ()), 0, 0][:2] for qubit in self.qubits], float).reshape(-1, 2)
        self._xy_mm *= require_pitch(pitch_mm)
        if not np.isfinite(self._xy_mm).all():
            raise InputError("a qubit's position is not a finite number")

    @property
    def shares_ancillas(self) -> bool:
        return self.shortest_round > 0

    @property
    def xy_mm(self) -> np.ndarray:
        if self.unplaced:
            raise InputError(
                f"sensing needs qubit positions, and {len(self.unplaced)} of {len(self.qubits)} qubits have none "
                f"(qubit {self.unplaced[0]} is the first); add QUBIT_COORDS, give --positions, or use `static`"
            )
        return self._xy_mm

    @cached_property
    def record_flips(self) -> np.ndarray:
        return np.array([step.flip for step in self.steps for _ in step.measured], float)

    def gate_pairs(self) -> np.ndarray:
        """int [pairs, 3]: a layer, and the places in `qubits` of two qubits that meet in it, in both orders."""
        layers = np.cumsum([step.name == "TICK" for step in self.steps])
        timed = zip(layers.tolist(), self.steps, strict=True)
        rows = [(layer, *pair) for layer, step in timed if layer < len(self.layer_us) for pair in step.pairs]
        pairs = np.array(rows, int).reshape(-1, 3)
        pairs[:, 1:] = np.searchsorted(self.qubits, pairs[:, 1:])
        return np.concatenate([pairs, pairs[:, [0, 2, 1]]])


def _layers(steps: list[Step], times: GateTimes) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each layer's duration, the number of measurements before it, and whether any has no length of its own."""
    lengths, first_records, layer_ns, records = [], [0], None, 0
    for step in steps:
        records += len(step.measured)
        if step.gate or step.pause_ns is not None:
            layer_ns = times.extended(layer_ns, step)
        if step.name == "TICK":
            lengths.append(layer_ns)
            first_records.append(records)
            layer_ns = None
    return np.array(list(map(times.in_us, lengths)), float), np.array(first_records[:-1], int), None in lengths


def after_each_layer(
    circuit: stim.Circuit, times: GateTimes, added: Callable[[float], stim.Circuit], layer_ns: float | None = None
) -> tuple[stim.Circuit, float | None]:
    """With `added(duration in us)` before each TICK, and still folded. Also the length so far of its last layer."""
    result = stim.Circuit()
    for place, item in enumerate(circuit):
        if isinstance(item, stim.CircuitRepeatBlock):
            # Only the first repeat can begin with a layer of another length.
            for repeats in filter(None, (1, item.repeat_count - 1)):
                body, layer_ns = after_each_layer(item.body_copy(), times, added, layer_ns)
                result += body * repeats
            continue
        layer_ns = times.extended(layer_ns, flat_steps(circuit[place : place + 1])[0])
        if item.name == "TICK":
            result += added(times.in_us(layer_ns))
            layer_ns = None
        result += circuit[place : place + 1]
    return result, layer_ns
