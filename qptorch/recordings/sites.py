"""Where each detector sits, and the regions of the chip in which a scan looks for bursts."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial
import stim

from qptorch.base.errors import InputError
from qptorch.circuits.parsing.owners import detector_owners
from qptorch.circuits.parsing.schedule import GateTimes, Positions, Schedule
from qptorch.physics.diffusion import qubit_spacing_mm

_RADII = (1.1, 2.1, 4.2)  # in spacings between sites
_SMALLEST_REGION = 3  # one or two noisy sites are a leaked or drifting qubit, and not a burst


class Sites:
    """A site is a measured qubit, or a check where several share one. A detector belongs to the site, among those
    that it reads, that is read most.
    """

    def __init__(self, circuit: stim.Circuit, positions: Positions | None = None) -> None:
        if not circuit.num_detectors:
            raise InputError("the circuit has no detectors, so there is nothing to scan")
        self.schedule = schedule = Schedule(circuit, GateTimes(), positions)
        owners = detector_owners(schedule)
        numbers = {owner: number for number, owner in enumerate(dict.fromkeys(owners))}
        self.of_detector, self.count = np.array([numbers[owner] for owner in owners]), len(numbers)
        self.cycles, self.detector_cycles = schedule.cycles, schedule.detector_cycles
        cells = self.detector_cycles * self.count + self.of_detector, np.arange(len(owners))
        shape = self.cycles * self.count, len(owners)
        self.cells = scipy.sparse.csr_array((np.ones(len(owners), np.float32), cells), shape)

        places = circuit.get_final_qubit_coordinates() if positions is None else positions
        known = [_place(owner, places) for owner in numbers]
        self.xy = np.array(known) if None not in known else _from_detectors(circuit, self.of_detector)
        self.regions = _regions(self.xy, self.count)  # float32 [sites, regions]


def _place(owner: Any, places: Positions) -> tuple[float, float] | None:
    qubits = [qubit for qubit, _ in owner[1:]] if isinstance(owner, tuple) else [owner]
    if not qubits or not all(len(places.get(qubit, ())) for qubit in qubits):
        return None
    x, y = np.mean([[*places[qubit], 0][:2] for qubit in qubits], axis=0)
    return x, y


def _from_detectors(circuit: stim.Circuit, of_detector: np.ndarray) -> np.ndarray | None:
    """The first two detector coordinates that stay the same at every site. Time is the one that does not."""
    listed = list(circuit.get_detector_coordinates().values())
    width = min(map(len, listed))
    coordinates = np.array([each[:width] for each in listed]).reshape(len(listed), width)
    by_site = coordinates[np.unique(of_detector, return_index=True)[1]]
    steady = (by_site[of_detector] == coordinates).mean(0) > 0.8
    return by_site[:, steady][:, :2] if steady.sum() >= 2 else None


def _regions(xy: np.ndarray | None, count: int) -> np.ndarray:
    regions = [np.ones(count, bool)]
    if xy is not None:
        distances = scipy.spatial.distance_matrix(xy, xy) / qubit_spacing_mm(xy)
        for radius in _RADII:
            free = np.ones(count, bool)
            for site in range(count):
                if free[site] and (distances[site] <= radius).sum() >= _SMALLEST_REGION:
                    regions.append(distances[site] <= radius)
                    free &= distances[site] > radius * 0.6
    return np.unique(regions, axis=0).T.astype(np.float32)
