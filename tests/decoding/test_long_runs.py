import functools
import gc
import subprocess
import sys
import warnings

import numpy as np
import pymatching
import pytest
import stim
import torch
from problems import burst, failures, needs_native, noisy_circuit, parity, unfused

import qptorch
from qptorch import Decoder, FaultModel, InputError
from qptorch.base import limits
from qptorch.circuits.model.fault_model import folded_of
from qptorch.decoding.result import tensors_of
from qptorch.solvers.kernels.cpp_sectors import NativeBatch


@functools.cache
def long_run(cycles=400, shots=6):
    circuit = qptorch.surface_code(3, cycles=cycles, noise=0.001)
    folded, unrolled = (FaultModel.from_stim_circuit(each) for each in (circuit, circuit.flattened()))
    field = burst(unrolled, peak=4e-5, onset_us=unrolled.t_us[cycles // 2])
    return folded, unrolled, qptorch.sample(unrolled, field, shots=shots, seed=3).detections


@pytest.mark.parametrize(
    "options",
    [
        {"decoder": "static", "window": 12, "stride": 7},
        {"decoder": "adaptive-stream"},
        {"decoder": "adaptive", "window": 60},
        {"decoder": "ekf", "window": 9, "stride": 5},
    ],
    ids=lambda options: options["decoder"],
)
def test_a_long_folded_run_with_a_burst_in_the_middle_is_decoded_as_the_unfolded_one(options):
    folded, unrolled, detections = long_run()
    ours, theirs = (Decoder(model, **options).decode_detailed(detections) for model in (folded, unrolled))
    assert "whole" not in vars(folded_of(folded))
    for (name, own), (_, other) in zip(tensors_of(ours), tensors_of(theirs), strict=True):
        assert torch.allclose(own.float(), other.float(), rtol=1e-3, atol=0), name
    assert torch.equal(parity(unrolled.check_matrix, ours.corrections), detections)
    assert ours.density is None or ours.density[:, 200:230].max() > 10 * ours.density[:, :150].median()


@needs_native
@pytest.mark.parametrize("name", ["static", "adaptive-stream"])
def test_quiet_windows_in_the_kernels_give_what_the_loop_in_python_gives(name):
    folded, _, detections = long_run()
    fast, plain = (Decoder(folded, name, window=14, stride=5, solver=solver) for solver in (None, unfused()))
    for ours, theirs in zip(*(tensors_of(each.decode_detailed(detections)) for each in (fast, plain)), strict=True):
        assert torch.equal(ours[1], theirs[1]), ours[0]


def test_a_stream_takes_any_number_of_cycles_and_keeps_only_its_window_and_history():
    folded, _, detections = long_run()
    decoder, rng = Decoder(folded, "adaptive-stream"), np.random.default_rng(0)
    whole, stream = decoder.decode_detailed(detections), decoder.stream(len(detections))
    corrections, density = torch.zeros_like(whole.corrections), torch.zeros_like(whole.density)
    with pytest.raises(InputError, match=r"whole cycles, such as \[shots, 4\] for 1 or \[shots, 12\] for 2"):
        stream.push(detections[:, :9])
    while not stream.finished:
        update = stream.push(detections[:, stream.detectors_of_next(int(rng.integers(1, 70)))])
        for commit in update.commits:
            corrections[commit.shots, commit.mechanisms] = commit.corrections
            density[commit.shots, commit.cycles] = commit.density
        assert stream._loop._residual.values.shape[1] + stream._loop._history.values.shape[1] < 8 * 80
    assert torch.equal(corrections, whole.corrections) and torch.equal(density, whole.density)
    assert torch.equal(update.predictions, whole.predictions)


def test_detectors_that_are_not_in_order_of_time_are_folded_and_decoded():
    body = "error(0.02) D0 D2\nerror(0.02) D0 L0\nerror(0.03) D0 D3\nerror(0.02) D1 D3\nerror(0.02) D1"
    loop = f"repeat 90 {{\n{body}\ndetector(0, 1) D0\ndetector(1, 0) D1\nshift_detectors(0, 1) 2\n}}"
    dem = stim.DetectorErrorModel(f"{loop}\ndetector(0, 1) D0\ndetector(1, 0) D1")
    detections = dem.compile_sampler(seed=1).sample(20, bit_packed=True)[0]
    folded, unrolled = (Decoder(each, window=9) for each in (dem, dem.flattened()))
    assert folded_of(folded.model).periods and not folded._pipeline.timeline.windows.is_in_order
    assert torch.equal(*(each.decode_batch(detections, bit_packed_shots=True) for each in (folded, unrolled)))


@needs_native
def test_a_run_that_is_too_long_for_one_window_gets_windows_and_keeps_its_accuracy(monkeypatch):
    circuit = noisy_circuit(distance=5, rounds=900, p=0.002)
    shots = circuit.compile_detector_sampler(seed=1).sample(150, separate_observables=True)
    whole = Decoder(circuit, "static").decode_batch(shots[0])
    monkeypatch.setattr(limits, "WINDOW_DETECTORS", 5000)
    for source in (circuit, circuit.detector_error_model()):
        with pytest.warns(UserWarning, match="too many for one window, so they are decoded in windows of 19"):
            decoder = Decoder(source, "static")
        assert (decoder.decode_batch(shots[0]) != whole).sum() <= 3 < whole.sum()
    with pytest.raises(InputError, match="detectors in a window"):
        Decoder(circuit, "static", window="all")


def test_decode_reads_a_run_that_could_never_be_unrolled(tmp_path):
    circuit = noisy_circuit("repetition_code:memory", distance=9, rounds=300_000, p=0.002)
    circuit.to_file(tmp_path / "run.stim")
    circuit.compile_detector_sampler(seed=1).sample_write(
        3, filepath=tmp_path / "in.b8", format="b8", obs_out_filepath=tmp_path / "obs.01"
    )
    command = "-m qptorch decode --circuit run.stim --decoder static --in in.b8 --out out.01"
    done = subprocess.run([sys.executable, *command.split()], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert circuit.num_detectors > limits.DETECTORS and "too many for one window" in done.stderr
    assert (tmp_path / "out.01").read_text() == (tmp_path / "obs.01").read_text()


def test_a_detector_that_outlasts_the_window_is_named():
    circuit = noisy_circuit("repetition_code:memory", rounds=40) + stim.Circuit("DETECTOR(0, 0) rec[-1]")
    with pytest.warns(UserWarning, match="detector D82 spans 40 cycles, which is more than the window of 20"):
        Decoder(circuit, "static", window=20)
    with warnings.catch_warnings(action="error"):
        Decoder(circuit, "static", window=40), Decoder(noisy_circuit(rounds=40), "uniform")


@needs_native
def test_each_place_in_doubt_of_a_long_run_is_decided():
    """With 1,200 rounds a shot has several, and a decoder that looked at one alone would do no better than matching."""
    circuit = noisy_circuit(distance=5, rounds=1200, p=0.0017)
    detections, observables = circuit.compile_detector_sampler(seed=2).sample(500, separate_observables=True)
    decoder = Decoder(circuit.detector_error_model())
    result = decoder.decode_detailed(detections[:24])
    assert torch.equal(parity(decoder.model.check_matrix, result.corrections), torch.from_numpy(detections[:24]))
    assert torch.equal(result.predictions, decoder.decode_batch(detections[:24]))
    peer = pymatching.Matching.from_stim_circuit(circuit)
    assert failures(decoder, detections, observables) < 0.65 * (peer.decode_batch(detections) != observables).sum()


@needs_native
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_working_memory_goes_back_when_the_decoder_is_dropped():
    def resident_mb():
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) / 256

    circuit = noisy_circuit(distance=7, rounds=600, p=0.006)
    model, detections = FaultModel.from_stim_circuit(circuit), circuit.compile_detector_sampler(seed=1).sample(1)
    _ = model.priors(parity=True), Decoder(noisy_circuit(), "static"), gc.collect()
    del _
    before, decoder = resident_mb(), Decoder(model, "static")
    decoder.decode_batch(detections)
    working = resident_mb() - before
    del decoder
    assert working > 40 and resident_mb() - before < 0.4 * working


@needs_native
def test_a_crowded_window_goes_on_to_bp_however_wide_its_gap():
    """Later windows inherit its correction. The doubt is so small that no gap falls below it."""
    model = FaultModel.from_stim_circuit(noisy_circuit(distance=9, rounds=12, p=0.0001))
    bulk = model.check_matrix.to_dense()[:, 900:2500].T
    pairs = bulk[bulk.sum(1) == 2][::7]
    detections = torch.stack([pairs[:2].sum(0), pairs.sum(0)]) % 2
    seen, finish = [], NativeBatch.finish
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NativeBatch, "finish", lambda *given: seen.append(len(given[1][0])) or finish(*given))
        decoder = Decoder(model, "static", window=8, stride=4, solver=unfused(doubt=1e-3))
        decoder.decode_batch(detections)
    assert seen == [1]
