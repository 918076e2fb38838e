"""Learns a chip's error model from its detections alone."""

import contextlib
import itertools
import math
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import stim

from qptorch.base.errors import InputError
from qptorch.base.tensors import as_bits
from qptorch.circuits.model.fault_model import FaultModel, faults_of
from qptorch.circuits.parsing.error_models import circuit_error_model, gauges, listed_errors
from qptorch.circuits.parsing.layers import warn_of_derived_layers
from qptorch.circuits.parsing.leak_notes import Leaks, with_leaks
from qptorch.circuits.parsing.records import RecordConverter, has_width_of_records
from qptorch.decoding.decoder import Decoder
from qptorch.physics.kinds import RELAXATION
from qptorch.recordings import correlations
from qptorch.recordings.findings import Finding, Review
from qptorch.recordings.fitting import ExposureFit, Observed, Spreads
from qptorch.recordings.generic import generic_models
from qptorch.recordings.heralds import heralded_mechanisms
from qptorch.recordings.leak_learning import MOST_SHOTS, learn_leaks, may_learn_leaks
from qptorch.recordings.model_text import error_model
from qptorch.recordings.moments import DetectorSets, incidence, odd_counts
from qptorch.recordings.parities import fixed_parities
from qptorch.recordings.postselection import postselected_detectors
from qptorch.recordings.scan import scan_recording
from qptorch.recordings.sites import Sites
from qptorch.recordings.soundness import (
    broken_detectors,
    inverted_detectors,
    listed,
    require_same_circuit,
    silent_detectors,
    stuck_detectors,
)
from qptorch.recordings.spool import Spool
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.sectors import SplitModel

LEAST_SHOTS = 16
_BURST_DURATIONS = 3  # that are left out from its onset, so that its tail goes too
_FEW_EVENTS = 25  # of a typical family of mechanisms
_PIECE_BITS = 1 << 24
_RIVAL_SIGMAS = 4.0
Progress = Callable[[int, Any], None]


def calibrate(
    circuit: stim.Circuit,
    detections: Any,
    *,
    dem: stim.DetectorErrorModel | None = None,
    records: bool = False,
    sweep_bits: Any = None,
) -> stim.DetectorErrorModel:
    """Fits every mechanism's probability to `detections`, 0 and 1 of shape [shots, detectors], in recorded order.

    An iterator of such arrays is streamed. The fit starts from `dem`, or the circuit's noise, or generic circuit noise.
    It leaves out bursts, and adds correlations and leakage that held-out shots confirm. Warnings tell of broken,
    inverted, gauge or postselected detectors, of heralds and of too few shots. With `records`, the arrays are raw
    measurements, and `sweep_bits` may come in the same pieces.

    >>> import qptorch
    >>> chip = qptorch.surface_code(3, cycles=5, noise=0.01)
    >>> shots = qptorch.sample(chip, shots=4000, seed=1)
    >>> calibrate(chip.without_noise(), shots.detections).num_detectors
    40
    """
    pieces = detections if isinstance(detections, Iterator) else [detections]
    calibration = Calibration(circuit, dem)
    if records:
        sweeps = sweep_bits if isinstance(sweep_bits, Iterator) else [sweep_bits]
        pairs = ((piece, None) for piece in pieces) if sweep_bits is None else _in_step(pieces, sweeps)
        converter = RecordConverter(circuit)
        pieces = (converter.from_arrays(piece, sweep, False)[0].dense() for piece, sweep in pairs)
    elif sweep_bits is not None:
        raise InputError("sweep_bits go with raw records; give records=True")
    return calibration.run(_checked(pieces, circuit)).error_model()


def _in_step(records: Iterable[Any], sweeps: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    for pair in itertools.zip_longest(records, sweeps):
        if pair[0] is None or pair[1] is None:
            raise InputError("the records and sweep_bits must come in as many pieces")
        yield pair


def _checked(pieces: Iterable[Any], circuit: stim.Circuit) -> Iterator[np.ndarray]:
    detectors = circuit.num_detectors
    for piece in pieces:
        if np.ndim(piece) == 2 and has_width_of_records(circuit, np.shape(piece)[1]):
            raise InputError("the detections look like measurement records; give records=True")
        yield from (
            part.cpu().numpy() for part in as_bits(piece, detectors, "detections").split(_PIECE_BITS // detectors + 1)
        )


def _has_noise(dem: stim.DetectorErrorModel, gauges: scipy.sparse.csc_array) -> bool:
    return dem.num_errors > gauges.shape[1]


class Calibration:
    """After `run`, `fitted` holds an exposure for each column of `effects`: the start's, and then the added ones."""

    def __init__(self, circuit: stim.Circuit, dem: stim.DetectorErrorModel | None = None) -> None:
        if not isinstance(circuit, stim.Circuit) or not circuit.num_detectors:
            raise InputError("calibration needs a stim.Circuit with detectors")
        self.sites, self.detectors = Sites(circuit), circuit.num_detectors
        self.circuit = circuit = self.sites.schedule.circuit
        if self.sites.schedule.has_derived_layers:
            warn_of_derived_layers()
        self._gauges = gauges(circuit)
        self._is_random = self._gauges[: self.detectors].sum(1) > 0
        if self._is_random.any():
            message = "are random even without noise, so they are taken for gauge detectors, and left out of the fit"
            warnings.warn(f"{listed(np.flatnonzero(self._is_random))} {message}", stacklevel=3)
        self.postselected = np.zeros(self.detectors, bool)
        self.origin = "the error model" if dem is not None else "the circuit's noise"
        self._rival: stim.DetectorErrorModel | None = None  # a start with more noise, which the shots must call for
        self._is_generic = dem is None and not _has_noise(dem := circuit_error_model(circuit), self._gauges)
        if self._is_generic:
            self.origin, (dem, *others) = "generic circuit noise", generic_models(circuit)
            self._rival = next(iter(others), None)
        self._start_from(FaultModel.from_stim_circuit(circuit, dem=dem))

    def _start_from(self, model: FaultModel) -> None:
        self.model, faults = model, faults_of(model)
        checks, probabilities = faults.effects[: self.detectors].astype(bool), faults.background
        is_seen = np.diff(checks.indptr) > 0  # generic noise that is not would be made up
        is_gauge = (probabilities == 0.5) & is_seen & ~(~self._is_random @ checks)
        is_used = (probabilities > 0) & (is_seen | (not self._is_generic)) & ~is_gauge
        is_unseen = (self.postselected @ checks) & (probabilities <= 0.5)
        self.kept, self._unseen = np.flatnonzero(is_used & ~is_unseen), np.flatnonzero(is_used & is_unseen)
        self.effects, probabilities = faults.effects[:, self.kept], probabilities[self.kept]
        if not self.checks.nnz:
            raise InputError(
                "the starting model needs errors that flip detectors" + ", and no silent one" * len(self._unseen[:1])
            )
        self._likely = np.flatnonzero(probabilities > 0.5)  # their absence is what is fitted
        self.start = self.fitted = -np.log1p(-2 * np.minimum(probabilities, 1 - probabilities).clip(1e-12, 0.49))
        self.sides = np.zeros(self.detectors, int)
        self.sides[
            SplitModel(TannerGraph(faults.effects[: self.detectors, np.flatnonzero(is_used)])).sectors[-1].rows
        ] = 1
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
            self._explain_the_rest()
            places = self.circuit.get_detector_coordinates()
            self._fitted_model = error_model(*self._written(), self.detectors, self.sides, places)
            self.leaks = self._learnt_leaks()
        return self

    def _fit(self) -> None:
        if self.spool.shots < LEAST_SHOTS:
            raise InputError(
                f"{self.spool.shots} shots are too few to calibrate; it takes {LEAST_SHOTS}, and thousands to gain"
            )
        self._check_detectors()
        sets, folds, whole, fit = self._first_fit()
        if self._rival and self._calls_for(self._rival, fit, whole):
            self._start_from(FaultModel.from_stim_circuit(self.circuit, dem=self._rival))
            sets, folds, whole, fit = self._first_fit()
        pairs = correlations.nearby_pairs(self.sites)
        pairs = pairs[sets.numbers(pairs) < 0]
        counts = self.spool.totals(lambda words: odd_counts(words, pairs))[0]
        found = correlations.unexplained_pairs(self.sites, fit, pairs, counts, folds)
        if len(added := self._add(Review(self.sites, self.checks, self.sides, fit, self._observe).findings(found))):
            sets = DetectorSets(self.checks)
            start = np.append(self.start, added / np.median(fit.exposures / self.start))
            fit, whole = self._new_fit(sets, start), self._observe(sets)[-1]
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

    def _check_detectors(self) -> None:
        expected, self.spool.inverted = (
            np.where(self._is_random, 0.5, -np.expm1(-(self.checks @ self.start)) / 2),
            self.checks[:, self._likely].sum(1) % 2 == 1,
        )
        counts, shots = self.spool.totals(lambda words: odd_counts(words, np.arange(self.detectors)[:, None]))
        self.shots, fired = int(shots.sum()), counts.sum(0)
        self.inverted = inverted_detectors(fired, expected, self.shots)
        self.spool.inverted ^= self.inverted
        self.fired = np.where(self.inverted, self.shots - fired, fired)
        silent, stuck = (test(self.fired, expected, self.shots) for test in (silent_detectors, stuck_detectors))
        self._is_left_out = silent | stuck | self._is_random
        if silent.any():
            fit = self._new_fit(sets := DetectorSets(self.checks), self.start)
            self.postselected = postselected_detectors(silent, self.checks, fit, sets, self._observe(sets)[-1])
            self._start_from(self.model)
        self.broken = broken_detectors(silent & ~self.postselected, stuck)
        self.heralds = np.flatnonzero((expected == 0) & (self.fired > 0) & ~self.broken)
        if len(self.heralds):
            message = "fired, which no error of the starting model can cause, so they are taken for heralds"
            warnings.warn(f"{listed(self.heralds)} {message}", stacklevel=5)

    def _new_fit(self, sets: DetectorSets, start: np.ndarray) -> ExposureFit:
        return ExposureFit(sets, start, correlations.mechanism_families(self.sites, self.checks))

    def _first_fit(self) -> tuple[DetectorSets, list[Observed], Observed, ExposureFit]:
        if len(heralds := self.heralds[self.checks.sum(1)[self.heralds] == 0]):
            columns, exposures = heralded_mechanisms(
                self.effects, self.sites.detector_cycles, heralds, lambda sets: self._observe(sets)[-1]
            )
            # The fit begins by scaling the whole start to the chip, and these are right as they are.
            known = np.setdiff1d(np.flatnonzero(~self._is_random), heralds)
            left = -np.log1p(-2 * (self.fired / self.shots).clip(max=0.49)) - columns[: self.detectors] @ exposures
            scale = np.clip(left[known].sum() / (self.checks @ self.start).sum(), 0.01, None)
            self.effects, self.start = (
                scipy.sparse.hstack([self.effects, columns], "csc"),
                np.append(self.start, exposures / scale),
            )
        *folds, whole = self._observe(sets := DetectorSets(self.checks))
        require_same_circuit(sets, self.start, whole)
        fit = self._new_fit(sets, self.start)
        self.spreads = fit.choose_spreads(*folds)
        return sets, folds, whole, fit

    def _calls_for(self, rival: stim.DetectorErrorModel, fit: ExposureFit, whole: Observed) -> bool:
        """Whether the detectors that only its errors can fire alone do so more often than the fit has it."""
        checks = listed_errors(rival, (self.detectors, self.model.num_observables))[0][: self.detectors]
        theirs, ours = (each[:, np.diff(each.indptr) == 1].indices for each in (checks, self.checks))
        numbers = fit.sets.numbers(np.setdiff1d(theirs, ours)[:, None])
        weights, excess = (each[numbers[numbers >= 0]] for each in (fit.weights(whole), fit.residuals(whole)))
        return bool(weights @ excess > _RIVAL_SIGMAS * math.sqrt(weights.sum()))

    def _explain_the_rest(self) -> None:
        """A shot may break a parity that every mechanism keeps. Decoders would refuse it."""
        parities = fixed_parities(self._written()[0][: self.detectors])
        if not parities:
            return
        counts = self.spool.totals(
            lambda words: np.concatenate([odd_counts(words, x[None]) for x in parities.values()]), True
        )[0].sum(0)
        if len(detectors := np.array(list(parities))[counts > 0]):
            warnings.warn(
                f"some shots fit no error of the model, so {listed(detectors)} may now fire alone", stacklevel=4
            )
            self.effects = scipy.sparse.hstack(
                [self.effects, incidence(detectors[:, None], self.effects.shape[0])], "csc"
            )
            self.fitted = np.append(self.fitted, -np.log1p(-2 * (counts[counts > 0] / self.spool.shots).clip(max=0.49)))

    def _observe(self, sets: DetectorSets) -> list[Observed]:
        """The training shots, the held-out ones, and both."""
        counts, shots = self.spool.totals(sets.count)
        usable = np.concatenate([~self._is_left_out[own].any(1) for own in sets.by_size])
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

    def _written(self) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        """The mechanisms; those that postselection hid, scaled as the rest were; a coin for each gauge and each broken
        detector; and a certain flip for each inverted one.
        """
        odd, probabilities = np.flatnonzero(self.broken | self.inverted), -np.expm1(-self.fitted) / 2
        probabilities[self._likely] = 1 - probabilities[self._likely]
        faults, scale = faults_of(self.model), np.median(self.fitted[: len(self.kept)] / self.start[: len(self.kept)])
        parts = [
            (self.effects, probabilities),
            (faults.effects[:, self._unseen], (1 - (1 - 2 * faults.background[self._unseen]) ** scale) / 2),
            (self._gauges, np.full(self._gauges.shape[1], 0.5)),
            (incidence(odd[:, None], self.effects.shape[0]), np.where(self.broken[odd], 0.5, 1)),
        ]
        return scipy.sparse.hstack([x for x, _ in parts], "csc"), np.concatenate([x for _, x in parts])

    def _learnt_leaks(self) -> Leaks | None:
        if not (faults_of(self.model).can_be_struck and may_learn_leaks(self.model, self.shots)):
            return None
        fitted = FaultModel.from_stim_circuit(self.circuit, dem=self._fitted_model)
        return learn_leaks(fitted, self.spool.quiet_shots(MOST_SHOTS))

    @property
    def qubits(self) -> list[int]:
        return faults_of(self.model).timed_schedule().qubits

    def error_model(self) -> stim.DetectorErrorModel:
        return with_leaks(self._fitted_model, self.qubits, self.leaks) if self.leaks else self._fitted_model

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
