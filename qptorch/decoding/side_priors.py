"""What a batch's side information makes of the mechanisms' priors, kept for the cycles that are still needed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qptorch.base.errors import InputError
from qptorch.base.tensors import compact_probabilities
from qptorch.circuits.windowing.side_information import SideInformationMap, in_rounds
from qptorch.circuits.windowing.timeline import Shift
from qptorch.circuits.windowing.windows import Window
from qptorch.decoding.rolling import RollingRows
from qptorch.decoding.side_information import SideInformation

_NEARLY_A_COIN = 0.499  # what a coin hides cannot be had back by taking the coin away


def _either(first: Tensor, second: Tensor) -> Tensor:
    """The probability that just one happens. It is exactly 1/2 where the second is, and a negative first undoes one."""
    return torch.addcmul(second, first, torch.rsub(second, 1, alpha=2))


class SidePriors:
    """A prior has three independent parts: the background, what a sensor adds, and what side information adds."""

    def __init__(self, side_map: SideInformationMap, shots: int, oldest_cycle: int) -> None:
        self.side_map, self.timeline = side_map, side_map.timeline
        self._background, self._added = (RollingRows(shots, torch.float32) for _ in range(2))
        self._has_background, self._erased, self._qubits = False, RollingRows(shots), 0  # until one is erased
        self.forget_before(oldest_cycle)

    def take(self, side_info: SideInformation, start: int, end: int) -> None:
        """That of the next cycles, already `loaded`. Of an array for the whole run, it takes their part."""
        if side_info.measurement_errors is not None:
            self._added.between(self._added.first, self.timeline.first_column(end))  # so that it seldom grows again
            self._take_readings(side_info.measurement_errors, start, end)
        if side_info.erased is not None:
            self._take_erasures(side_info.erased, start, end)
        if side_info.error_probabilities is not None:
            self._take_background(self._merged(side_info.error_probabilities, start, end), start)
        if (given := side_info.mechanism_probabilities) is not None:
            mechanisms = np.arange(self.timeline.first_column(start), self.timeline.first_column(end))
            own = _part(given, mechanisms, lambda: self.side_map.whole_background)
            self._take_background(own if end == self.timeline.cycles else own.clone(), start)  # it may be a buffer

    def _take_background(self, priors: Tensor, start: int) -> None:
        self._fill_background(self.timeline.first_column(start))
        self._background.append(priors)
        self._has_background = True

    def forget_before(self, cycle: int) -> None:
        self._oldest = cycle
        self._background.forget_before(column := self.timeline.first_column(cycle))
        self._added.forget_before(column)
        self._erased.forget_before(max(cycle - 1, 0) * self._qubits)

    def applied(
        self, shift: Shift, priors: Tensor, window: Window, shots: slice | Tensor, detections: Tensor | None = None
    ) -> Tensor:
        """[those shots, mechanisms], from a sensor's priors for a window of the template."""
        first, last = window.columns.start + shift.columns, window.columns.stop + shift.columns
        if self._has_background:
            self._fill_background(last)
            usual = priors.new_tensor(self.side_map.background[window.columns])
            own = self._background.between(first, last)[shots]
            sensed = ((priors - usual) / (1 - 2 * usual)).nan_to_num_(0, 0, 0).clamp_(0, 0.5)
            priors = own if len(sensed) == 1 and not sensed.any() else _either(own, sensed)
        if self._added.end > first:
            priors = _either(priors, self._added.between(first, last)[shots]).clamp_(0, 1)
        count = len(self._added.values) if isinstance(shots, slice) else len(shots)
        priors = priors.expand(count, -1)
        if not self._qubits:
            return priors
        sites = ((cycle + shift.cycles) * self._qubits for cycle in (window.site_start, window.end))
        erased = self._erased.between(*sites)[shots].numpy()
        gained = self.side_map.erasures(window).probabilities(
            erased, None if detections is None else detections.numpy()
        )
        places = torch.from_numpy(gained.row), torch.from_numpy(gained.col)
        return priors.index_put(places, _either(priors[places], priors.new_tensor(gained.data)))

    def _fill_background(self, last: int) -> None:
        """Mechanisms of which nothing was said keep the model's."""
        if last > (first := self._background.end):
            usual = self._background.values.new_tensor(self.side_map.whole_background[first:last])
            self._background.between(first, last)[:] = usual

    def _merged(self, probabilities: Any, start: int, end: int) -> Tensor:
        """[shots, the mechanisms of these cycles]. Errors that flip the same are one mechanism."""
        errors, (firsts, unlisted, later) = self.side_map.merging(start, end)
        probabilities = _part(probabilities, errors, lambda: self.side_map.error_probabilities)
        if not len(errors):
            return probabilities.new_zeros(len(probabilities), len(firsts))
        merged = probabilities.index_select(1, torch.from_numpy(firsts)).index_fill_(1, torch.from_numpy(unlisted), 0)
        for items, mechanisms in (map(torch.from_numpy, each) for each in later):
            merged.index_copy_(
                1, mechanisms, _either(merged.index_select(1, mechanisms), probabilities.index_select(1, items))
            )
        return merged

    def _take_readings(self, probabilities: Tensor, start: int, end: int) -> None:
        mechanisms, flips, is_perfect = self.side_map.readings(start, end)
        first = self.timeline.first_record(start)
        probabilities = (
            probabilities[:, first : first + len(flips)] if probabilities.shape[1] > len(flips) else probabilities
        )
        if is_perfect.any() and (doubted := probabilities.any(0).numpy() & is_perfect).any():
            raise InputError(
                f"measurement_errors doubts measurement {first + doubted.argmax()}, which the model holds to be "
                "perfect; give it 0, or a flip probability in the circuit, as in MPP(0.001)"
            )
        own = probabilities.new_tensor(flips.clip(max=_NEARLY_A_COIN))
        changes = (probabilities - own) / (1 - 2 * own)
        for items, chosen in in_rounds(mechanisms):
            added, columns = (
                self._added.between(self._added.first, int(chosen[-1]) + 1),
                torch.from_numpy(chosen - self._added.first),
            )
            change = changes.index_select(1, torch.from_numpy(items))
            added.index_copy_(1, columns, _either(change.float(), added.index_select(1, columns)))

    def _take_erasures(self, erased: np.ndarray, start: int, end: int) -> None:
        erased, qubits = erased[:, start:end] if erased.shape[1] > end - start else erased, self.side_map.qubits
        erased = erased[..., qubits] if erased.shape[2] > len(qubits) else erased
        if not self._qubits:
            self._qubits = len(qubits)
            self._erased.forget_before(max(self._oldest - 1, 0) * len(qubits))
        self._erased.flip(start * len(qubits), torch.from_numpy(erased.copy()).flatten(1))


def _part(given: Any, wanted: np.ndarray, usual: Callable[[], np.ndarray]) -> Tensor:
    """The `wanted` columns, of an array that has those or all. A sparse one's gaps keep the usual value."""
    if not scipy.sparse.issparse(given):
        return given.index_select(1, torch.from_numpy(wanted)) if given.shape[1] > len(wanted) else given
    entries = given.tocoo()
    places, kept = entries.col, np.ones(entries.nnz, bool)
    if entries.shape[1] > len(wanted):
        places = wanted.searchsorted(entries.col)
        kept = np.append(wanted, -1)[places] == entries.col
    both = compact_probabilities(torch.from_numpy(np.append(usual()[wanted], entries.data[kept])))
    probabilities = both[: len(wanted)].repeat(entries.shape[0], 1)
    probabilities[torch.from_numpy(entries.row[kept]), torch.from_numpy(places[kept])] = both[len(wanted) :]
    return probabilities
