"""Writes a noiseless circuit that measures ZZ of two surface code patches by lattice surgery.

Both patches start in |0>. They idle, merge through a column of data qubits, and idle again, each for `distance` cycles.
Observables 0 and 1 are the patches' logical Z, and observable 2 is the result of the joint measurement.
"""

import math

import cyclopts
import stim

Place = tuple[int, int]
# A fault halfway through a check spreads across its logical operator: X runs along the patches, and Z across them.
_STEPS = {"X": [(1, 1), (1, -1), (-1, 1), (-1, -1)], "Z": [(1, 1), (-1, 1), (1, -1), (-1, -1)]}


def patch(left: int, right: int, height: int) -> dict[Place, tuple[str, list[Place | None]]]:
    """Each ancilla's kind, and the data qubit that it meets in each layer. Ancillas have even coordinates."""
    checks = {}
    for x in range(left, right + 1, 2):
        for y in range(0, height + 1, 2):
            kind = "X" if (x + y) % 4 else "Z"
            if 0 < y < height if kind == "X" else left < x < right:
                around = [(x + dx, y + dy) for dx, dy in _STEPS[kind]]
                checks[x, y] = kind, [(a, b) if left < a < right and 0 < b < height else None for a, b in around]
    return checks


def surgery(distance: int, pitch_mm: float) -> stim.Circuit:
    side, width = 2 * distance, 4 * distance + 2
    apart, merged = patch(0, side, side) | patch(side + 2, width, side), patch(0, width, side)
    bridge = [(side + 1, y) for y in range(1, side, 2)]
    data = [(x, y) for x in range(1, width, 2) for y in range(1, side, 2) if x != side + 1]
    index = {place: qubit for qubit, place in enumerate([*data, *bridge, *merged])}
    circuit, latest = stim.Circuit(), dict[Place, int]()
    for (x, y), qubit in index.items():
        circuit.append(
            "QUBIT_COORDS", qubit, [each * pitch_mm / math.sqrt(2) for each in (x - width / 2, y - distance)]
        )

    def apply(name: str, places: list) -> None:
        circuit.append(name, [index[place] for place in places])
        if name.startswith("M"):
            latest.update(zip(places, range(circuit.num_measurements - len(places), 1 << 60), strict=False))

    def annotate(name: str, records: list[int], *arguments: float) -> None:
        circuit.append(name, [stim.target_rec(each - circuit.num_measurements) for each in records], arguments)

    apply("R", [*data, *merged])
    for cycle, checks in enumerate([apart] * distance + [merged] * distance + [apart] * distance):
        before, of_x = dict(latest), [place for place, (kind, _) in checks.items() if kind == "X"]
        apply("H", of_x)
        for layer in range(4):
            circuit.append("TICK")
            pairs = [(x, met[layer])[:: 1 if kind == "X" else -1] for x, (kind, met) in checks.items() if met[layer]]
            apply("CX", [place for pair in pairs for place in pair])
        circuit.append("TICK")
        apply("H", of_x)
        circuit.append("TICK")
        apply("MR", list(checks))
        if cycle in (distance - 1, 2 * distance - 1):
            apply("RX" if checks is apart else "MX", bridge)
        circuit.append("TICK")
        for place, (kind, _) in checks.items():
            if place in before or (cycle == 0 and kind == "Z"):
                split_off = [x for x in merged[place][1] if x in bridge and cycle == 2 * distance]
                earlier = [before[each] for each in (place, *split_off) if each in before]
                annotate("DETECTOR", [latest[place], *earlier], *place, cycle)
        if cycle == distance:
            annotate("OBSERVABLE_INCLUDE", [latest[place] for place in merged if place not in apart], 2)
    apply("M", data)
    for place, (kind, met) in apart.items():
        if kind == "Z":
            annotate("DETECTOR", [latest[each] for each in (place, *met) if each], *place, 3 * distance)
    for observable, x in enumerate((1, width - 1)):
        annotate("OBSERVABLE_INCLUDE", [latest[x, y] for y in range(1, side, 2)], observable)
    return circuit


def main(*, distance: int = 5, pitch_mm: float = 1.25) -> None:
    print(surgery(distance, pitch_mm))


if __name__ == "__main__":
    cyclopts.run(main)
