"""A recording's detections in a temporary file, so that it can be read several times in little memory."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO

import numpy as np

_PIECE_BITS, _HELD_BITS = 1 << 23, 1 << 26
_FOLD_SHOTS = 4  # neighbours go to the same fold, and the folds take turns, so that both see the same drift


class Spool:
    def __init__(self, file: IO[bytes], detectors: int) -> None:
        self.file, self.detectors, self.shots = file, detectors, 0
        self.left_out: list[range] = []
        self.inverted = np.zeros(detectors, bool)  # these are read with their values turned back

    def recording(self, pieces: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Passes the pieces on, and keeps them."""
        for piece in pieces:
            self.file.write(np.packbits(piece, axis=1, bitorder="little").tobytes())
            self.shots += len(piece)
            yield piece

    def totals(
        self, count: Callable[[np.ndarray], np.ndarray], with_bursts: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each of two folds: the sum of count(words) over its pieces, and its number of shots."""
        record, first, sums, sizes = (self.detectors + 7) // 8, 0, [np.zeros((), int)] * 2, np.zeros(2, int)
        self.file.seek(0)
        while block := self.file.read(record * max(_PIECE_BITS // self.detectors, 2048)):
            packed = np.frombuffer(block, np.uint8).reshape(-1, record) ^ np.packbits(self.inverted, bitorder="little")
            folds = np.arange(first, first + len(packed)) // _FOLD_SHOTS % 2
            for burst in () if with_bursts else self.left_out:
                folds[max(burst.start - first, 0) : max(burst.stop - first, 0)] = -1
            for fold in (0, 1):
                sums[fold] = sums[fold] + count(self._words(own := packed[folds == fold]))
                sizes[fold] += len(own)
            first += len(packed)
        return np.stack(sums), sizes

    def quiet_shots(self, most: int) -> np.ndarray:
        """bool [shots, detectors], as recorded: the first that lie outside the bursts."""
        record = (self.detectors + 7) // 8
        self.file.seek(0)
        block = self.file.read(record * min(most, _HELD_BITS // self.detectors))
        packed = np.frombuffer(block, np.uint8).reshape(-1, record)
        kept = np.ones(len(packed), bool)
        for burst in self.left_out:
            kept[burst.start : burst.stop] = False
        return np.unpackbits(packed[kept], axis=1, count=self.detectors, bitorder="little").view(bool)

    def _words(self, packed: np.ndarray) -> np.ndarray:
        """uint64 [detectors, shots / 64], padded with quiet shots."""
        by_byte = np.pad(packed, ((0, -len(packed) % 64), (0, 0))).T.copy()
        planes = np.stack([np.packbits(by_byte & (1 << bit), axis=1) for bit in range(8)], axis=1)
        return planes.reshape(8 * len(by_byte), planes.shape[2])[: self.detectors].view(np.uint64)
