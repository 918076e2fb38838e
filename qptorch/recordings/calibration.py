"""Learns a chip's error model from its detections alone."""

import contextlib
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import stim

from qptorch.base.errors import InputError
from qptorch.base.tensors import as_bits
from qptorch.circuits.error_models import circuit_error_model
from qptorch.circuits.fault_model import FaultModel, faults_of
from qptorch.circuits.noise import noise_levels, with_noise
from qptorch.decoding.decoder import Decoder
from qptorch.physics.kinds import RELAXATION
from qptorch.recordings import correlations
from qptorch.recordings.findings import Finding, Review
from qptorch.recordings.fitting import ExposureFit, Observed, Spreads
from qptorch.recordings.model_text import error_model
from qptorch.recordings.moments import DetectorSets, incidence, odd_counts
from qptorch.recordings.scan import scan_recording
from qptorch.recordings.sites import Sites
from qptorch.recordings.soundness import broken_detectors, require_same_circuit
from qptorch.recordings.spool import Spool
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.sectors import SplitModel

GENERIC_NOISE = 0.002  # SI1000; the fit finds the true level first
LEAST_SHOTS = 16
_BURST_DURATIONS = 3  # that are left out from its onset, so that its tail goes too
_FEW_EVENTS = 25  # of a typical family of mechanisms
_PIECE_BITS = 1 << 24
Progress = Callable[[int, Any], None]


def calibrate(
    circuit: stim.Circuit, detections: Any, *, dem: stim.DetectorErrorModel | None = None
) -> stim.DetectorErrorModel:
    """Fits every mechanism's probability to `detections`, 0 and 1 of shape [shots, detectors], in recorded order.

    An iterator of such arrays is streamed. The fit starts from `dem`, or the circuit's noise, or generic circuit
    noise. It leaves out bursts, and adds correlations that held-out shots confirm. Warnings tell of broken detectors
    and of too few shots.

    >>> import qptorch
    >>> chip = qptorch.surface_code(3, cycles=5, noise=0.01)
    >>> shots = qptorch.sample(chip, shots=4000, seed=1)
    >>> calibrate(chip.without_noise(), shots.detections).num_detectors
    40
    """
    pieces = detections if isinstance(detections, Iterator) else [detections]
    return Calibration(circuit, dem).run(_checked(pieces, circuit.num_detectors)).error_model()


def _checked(pieces: Iterable[Any], detectors: int) -> Iterator[np.ndarray]:
    for piece in pieces:
        yield from (
            part.cpu().numpy() for part in as_bits(piece, detectors, "detections").split(_PIECE_BITS // detectors + 1)
        )


class Calibration:
    """After `run`, `fitted` holds an exposure for each column of `effects`: the start's, and then the added ones."""

    def __init__(self, circuit: stim.Circuit, dem: stim.DetectorErrorModel | None = None) -> None:
        if not isinstance(circuit, stim.Circuit) or not circuit.num_detectors:
            raise InputError("calibration needs a stim.Circuit with detectors")
        self.circuit, self.sites, self.detectors = circuit, Sites(circuit), circuit.num_detectors
        self.origin = "the error model" if dem is not None else "the circuit's noise"
        if dem is None and not (dem := circuit_error_model(circuit)).num_errors:
            self.origin, generic = "generic circuit noise", noise_levels(GENERIC_NOISE, "si1000")
            dem = circuit_error_model(with_noise(circuit.without_noise(), generic))
        self.model = FaultModel.from_stim_circuit(circuit, dem=dem)
        faults = faults_of(self.model)
        self.kept = np.flatnonzero(faults.background)
        self.effects, chances = faults.effects[:, self.kept], faults.background[self.kept]
        if not self.checks.nnz or (chances > 0.5).any():
            raise InputError("the starting model needs errors that flip detectors, each with a probability up to 1/2")
        self.start = self.fitted = -np.log1p(-2 * chances.clip(max=0.49))
        self.sides = np.zeros(self.detectors, int)
        self.sides[SplitModel(TannerGraph(self.checks)).sectors[-1].rows] = 1
        self.findings: list[Finding] = []

    @property
    def checks(self) -> scipy.sparse.csc_array:
        return self.effects[: self.detectors]

    def run(self, pieces: Iterable[np.ndarray], progress: Progress = lambda done, total: None) -> "Calibration":
        with tempfile.TemporaryFile() as file:
            self.spool = spool = Spool(file, self.detectors)
            events = scan_recording(self.sites, spool.recording(pieces), 1.0, progress).events
            for event in events:
                length = event.duration_shots * (_BURST_DURATIONS if event.duration_shots > 1 else 1)
                spool.left_out.append(range(event.onset_shot, min(event.onset_shot + length, spool.shots)))
            self._fit()
        return self

    def _fit(self) -> None:
        if self.spool.shots < LEAST_SHOTS:
            raise InputError(
                f"{self.spool.shots} shots are too few to calibrate; it takes {LEAST_SHOTS}, and thousands to gain"
            )
        sets, pairs = DetectorSets(self.checks), correlations.nearby_pairs(self.sites)
        pairs = pairs[sets.numbers(pairs) < 0]
        everything = np.arange(self.detectors)[:, None]
        counts, shots = self.spool.totals(
            lambda words: np.concatenate([odd_counts(words, x) for x in (everything, pairs)])
        )
        self.shots, self.fired = int(shots.sum()), counts[:, : self.detectors].sum(0)
        self.broken = broken_detectors(self.fired, -np.expm1(-(self.checks @ self.start)) / 2, self.shots)
        *folds, whole = self._observe(sets)
        require_same_circuit(sets, self.start, whole)
        fit = ExposureFit(sets, self.start, correlations.mechanism_families(self.sites, self.checks))
        self.spreads = fit.choose_spreads(*folds)
        found = correlations.unexplained_pairs(self.sites, fit, pairs, counts[:, self.detectors :], folds)
        if len(added := self._add(Review(self.sites, self.checks, self.sides, fit, self._observe).findings(found))):
            sets = DetectorSets(self.checks)
            start = np.append(self.start, added / np.median(fit.exposures / self.start))
            fit, whole = (
                ExposureFit(sets, start, correlations.mechanism_families(self.sites, self.checks)),
                self._observe(sets)[-1],
            )
            fit.fit(whole, Spreads(0, 0))
        for _ in range(2):
            fit.reweigh()
            fit.fit(whole, self.spreads, steps=50)
        self.fitted = fit.exposures
        events = np.bincount(fit.families, self.fitted) * self.shots / 2
        if not self.spreads.shared and np.median(events[fit.families]) < _FEW_EVENTS:
            message = (
                f"{self.shots} shots are too few to tell mechanisms apart, so the fit stays near the starting model"
            )
            warnings.warn(f"{message}, scaled by {np.median(self.fitted / fit.start):.2g}", stacklevel=4)

    def _observe(self, sets: DetectorSets) -> list[Observed]:
        """The training shots, the held-out ones, and both."""
        counts, shots = self.spool.totals(sets.count)
        usable = np.concatenate([~self.broken[own].any(1) for own in sets.by_size])
        parts = *zip(counts, shots, strict=True), (counts.sum(0), shots.sum())
        return [Observed(np.where(usable, sets.cumulants(x, max(n, 1)), np.nan), max(int(n), 1)) for x, n in parts]

    def _add(self, findings: list[Finding]) -> np.ndarray:
        """Adds a column for each member of the families that help, and returns their exposures."""
        self.findings = findings
        added = [(members, each.family.exposure) for each in findings if each.is_added for members in each.family.sets]
        if added:
            self.effects = scipy.sparse.hstack([self.effects, self._columns([members for members, _ in added])], "csc")
        return np.array([exposure for _, exposure in added])

    def _columns(self, sets: list[np.ndarray]) -> scipy.sparse.csc_array:
        """Detections cannot show what observables a new mechanism flips, so it takes its likeliest explanation's."""
        checks, decoder = incidence(sets, self.detectors), Decoder(self.model, "static", threads=1)
        flips = np.zeros((len(sets), self.model.num_observables), np.int8)
        for part in np.array_split(np.arange(len(sets)), len(sets) * self.detectors // _PIECE_BITS + 1):
            with contextlib.suppress(InputError):  # no explanation, and so no observable
                flips[part] = decoder.decode_batch(checks[:, part].T.toarray()).numpy()
        return scipy.sparse.vstack([checks, scipy.sparse.csc_array(flips.T)], "csc")

    def error_model(self) -> stim.DetectorErrorModel:
        ignored = incidence(np.flatnonzero(self.broken)[:, None], self.effects.shape[0])
        effects = scipy.sparse.hstack([self.effects, ignored], "csc")
        chances = np.append(-np.expm1(-self.fitted) / 2, np.full(ignored.shape[1], 0.5))
        return error_model(effects, chances, self.detectors, self.sides, self.circuit.get_detector_coordinates())

    def qubit_ratios(self) -> dict[int, float]:
        """For each qubit: the fitted exposure of the mechanisms that its faults cause, over the starting one."""
        faults = faults_of(self.model)
        if faults.schedule is None or not faults.durations_us:
            return {}
        qubits = faults.schedule.qubits
        reach = (faults.exposure(RELAXATION) + faults.exposure("readout"))[self.kept].tocoo()
        sums = [
            np.bincount(reach.col % len(qubits), reach.data * x[reach.row], len(qubits))
            for x in (self.fitted, self.start)
        ]
        return {qubit: fitted / start for qubit, fitted, start in zip(qubits, *sums, strict=True) if start > 0}
