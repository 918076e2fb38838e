"""A chip's calibrated error model, carried over to a run of any number of cycles.

Cycles are alike if their faults flip the same slots and observables. Each cycle of the new run gets the mean
probabilities of the recorded cycles that are like it.
"""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import stim

from qptorch.base.errors import InputError
from qptorch.circuits.model.faults import Faults
from qptorch.circuits.model.folding import Folded
from qptorch.circuits.parsing.error_models import listed_errors
from qptorch.sensors.learned.layout import slot_names, type_names

Effect = tuple[tuple[tuple[int, int], ...], tuple[int, ...]]  # (slot, cycles after the first) pairs, and observables


class Experiment(NamedTuple):
    error_model: str
    slots: np.ndarray  # of the detectors
    cycles: np.ndarray  # likewise
    signatures: np.ndarray  # int64 [cycles]: equal for cycles that are alike

    @classmethod
    def of(cls, faults: Faults, error_model: stim.DetectorErrorModel) -> Self:
        slots = slot_names(faults)
        return cls(str(error_model), slots, faults.detector_cycles.astype(np.int64), _signatures(faults, slots))


def _signatures(faults: Faults, slots: np.ndarray) -> np.ndarray:
    """From the faults of single qubits, which a model has whatever its noise."""
    own = np.unique(faults.traced.faults[faults.traced.faults >= 0])
    own, observables = np.setdiff1d(own, faults.undetectable), np.arange(faults.num_observables)
    first_cycles, effects = faults.first_cycles[own], faults.effects[:, own]
    names = type_names(effects[: faults.num_detectors], first_cycles, slots, faults.detector_cycles)
    flips = type_names(effects[faults.num_detectors :], 0 * first_cycles, observables + 1, 0 * observables)
    signatures = np.zeros(faults.num_cycles, np.int64)
    np.add.at(signatures, first_cycles, names * (2 * flips + 1))
    np.add.at(signatures, faults.detector_cycles, slots)
    return signatures


def background_for(folded: Folded, experiments: Sequence[Experiment]) -> stim.DetectorErrorModel:
    """It stays as folded as the circuit is."""
    run = Experiment.of(folded.short, stim.DetectorErrorModel())
    for each in experiments:
        repeated = sum(period.spare * period.size.cycles for period in folded.periods)
        if len(each.signatures) == len(run.signatures) + repeated:
            whole = Experiment.of(folded.whole, stim.DetectorErrorModel()) if repeated else run
            if all(map(np.array_equal, each[1:], whole[1:])):
                return stim.DetectorErrorModel(each.error_model)
    notes = [line for line in experiments[0].error_model.splitlines() if line.startswith("shift_detectors[")]
    lines = _lines(folded, run, _by_signature(experiments, folded.short.num_observables))
    return stim.DetectorErrorModel("\n".join([*notes, *lines]))


def _by_signature(experiments: Sequence[Experiment], observables: int) -> dict[int, dict[Effect, list[float]]]:
    """The probabilities of the mechanisms that start in each sort of cycle."""
    found: dict[int, dict] = collections.defaultdict(lambda: collections.defaultdict(list))
    for text, slots, cycles, signatures in experiments:
        effects, probabilities = listed_errors(stim.DetectorErrorModel(text), (len(slots), observables))
        merged: dict[tuple[int, Effect], float] = collections.defaultdict(float)
        for rows, probability in zip(np.split(effects.indices, effects.indptr[1:-1]), probabilities, strict=True):
            detectors, flips = rows[rows < len(slots)], tuple((rows[rows >= len(slots)] - len(slots)).tolist())
            first = int(cycles[detectors].min(initial=len(signatures) - 1))
            cells = tuple(sorted(zip(slots[detectors].tolist(), (cycles[detectors] - first).tolist(), strict=True)))
            merged[first, (cells, flips)] += float(probability) * (1 - 2 * merged[first, (cells, flips)])
        for (first, effect), probability in merged.items():
            found[int(signatures[first])][effect].append(probability)
    return dict(found)


def _lines(folded: Folded, run: Experiment, table: dict[int, dict[Effect, list[float]]]) -> Iterator[str]:
    numbers = {cell: number for number, cell in enumerate(zip(run.slots.tolist(), run.cycles.tolist(), strict=True))}
    starts, shift, closes = {period.start.cycles: period for period in folded.periods}, 0, None
    for cycle, signature in enumerate(run.signatures.tolist()):
        if signature not in table:
            raise InputError(
                f"cycle {cycle} of the circuit is like none that the checkpoint was trained on, in its gates, "
                "detectors or observables; train on this circuit too"
            )
        if period := starts.get(cycle):
            yield f"shift_detectors {period.start.detectors - shift}\nrepeat {period.spare + 1} {{"
            shift, closes = period.start.detectors, period
        for (cells, flips), probabilities in table[signature].items():
            detectors = [numbers.get((slot, cycle + delay), -1) - shift for slot, delay in cells]
            if min(detectors, default=0) >= 0:
                targets = [*(f"D{number}" for number in detectors), *(f"L{number}" for number in flips)]
                yield f"error({np.mean(probabilities):.6g}) {' '.join(targets)}"
        if closes and cycle + 1 == closes.start.cycles + closes.size.cycles:
            yield f"shift_detectors {closes.size.detectors}\n}}"
            shift, closes = shift + closes.size.detectors, None
    yield f"detector D{len(numbers) - 1 - shift}\nlogical_observable L{folded.short.num_observables - 1}"
