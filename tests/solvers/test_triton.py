import contextlib
import itertools
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
import triton
from mock_device import mock_device
from problems import ROOT, decoder_of, model_of, random_code, struck

import qptorch
from qptorch.base.tensors import CPU
from qptorch.base.triton_launch import Launch
from qptorch.bench.device_work import counting
from qptorch.decoding.presets import READY_PRESETS
from qptorch.sensors.paper import torch_kernels, triton_kernels
from qptorch.sensors.paper.selection import outputs_of, paper_kernel_fault
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels import selection
from qptorch.solvers.kernels.interface import BpOptions
from qptorch.solvers.sectors import SplitModel

pytestmark = pytest.mark.triton
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def assert_matches_the_others(matrix, syndromes, priors, options):
    graph = TannerGraph(matrix)
    ours = selection.bp_kernel(graph, "triton")(syndromes.to(DEVICE), priors.to(DEVICE), options)
    assert ours.llrs.isfinite().all()
    for name in ("torch", "native"):
        reference = selection.bp_kernel(graph, name)(syndromes, priors, options)
        assert torch.equal(ours.converged.cpu(), reference.converged)
        np.testing.assert_allclose(ours.llrs.sigmoid().cpu(), reference.llrs.sigmoid(), atol=2e-3)


@pytest.mark.parametrize(
    "variant", list(itertools.product([False, True], [0.0, 0.7], ["last", "mean", "highest"])), ids=str
)
def test_every_kind_of_bp(variant):
    matrix, priors, syndromes = random_code(0, 5, 10, shots=2, density=0.3)
    assert_matches_the_others(matrix, syndromes, priors, BpOptions(3, *variant))


@pytest.mark.parametrize("layered", [False, True])
def test_extreme_priors(layered):
    matrix, priors, syndromes = random_code(1, 5, 12, shots=3, density=0.3)
    priors[:, :4] = torch.tensor([0, 1, 1e-30, 0.9])
    assert_matches_the_others(matrix, syndromes, priors, BpOptions(2, layered, summary="mean"))


@pytest.mark.parametrize(
    ("code", "cycles", "layered"), [("surface3", 2, False), ("surface3", 2, True), ("bb72", 1, False)]
)
def test_both_codes(code, cycles, layered):
    model, field, detections, _ = struck(code, cycles, 2, onset_us=0)
    assert_matches_the_others(model.check_matrix, detections, model.priors(field).float()[None], BpOptions(2, layered))


def test_a_whole_decode_gives_the_same_predictions():
    _, _, detections, _ = struck("surface3", 2, 3, onset_us=0, peak=3e-5)
    ours = qptorch.Decoder(model_of("surface3", 2), "static", backend="triton", device=DEVICE)
    assert detections.any(1).all()
    assert ours.backend.startswith("triton")
    assert torch.equal(ours.decode_batch(detections), qptorch.Decoder(ours.model, "static").decode_batch(detections))


@pytest.mark.parametrize("fault", ["wrong", "uncompilable"])
def test_a_failed_self_check_warns_and_falls_back(monkeypatch, fault):
    def broken(self, syndromes, priors, options):
        if fault == "uncompilable":
            raise RuntimeError("no compiler")
        return selection.TorchBp(self.graph)(syndromes, priors / 2, options)

    monkeypatch.setattr("qptorch.solvers.kernels.triton_bp.TritonBp.__call__", broken)
    monkeypatch.setattr(selection, "kernel_fault", selection.kernel_fault.__wrapped__)
    with pytest.warns(UserWarning, match="failed their check"):
        assert selection.resolve_backend("triton", torch.device(DEVICE)) == "torch"


def test_every_kernel_compiles_for_three_targets_without_spills():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    output = subprocess.check_output([sys.executable, ROOT / "scripts/compile_triton.py"], env=environment)
    rows = [json.loads(line) for line in output.splitlines()]
    assert {row["target"] for row in rows} == {"sm_80", "sm_90", "gfx942"} and len(rows) == 3 * 11
    assert all(row["spills"] <= 32 and 0 < row["registers"] <= 216 for row in rows)
    if tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 9):  # whose code the model of throughput describes
        assert not any(row["spills"] for row in rows)
        assert all(row["registers"] <= row["stated_registers"] for row in rows if row["target"].startswith("sm"))


def test_the_self_checks_pass_and_run_every_variant_that_decoding_does(monkeypatch):
    def variants(run):
        seen = set()
        monkeypatch.setattr(Launch, "listeners", [lambda call: seen.add((call.kernel, *call.constants.items()))])
        run()
        return seen

    def check():
        assert selection.kernel_fault.__wrapped__("triton", torch.device(DEVICE)) is None
        assert paper_kernel_fault.__wrapped__(torch.device(DEVICE)) is None

    def decode():
        model, field, detections, _ = struck("surface3", 24, 4, peak=3e-5)
        with contextlib.nullcontext() if torch.cuda.is_available() else mock_device():
            for name in READY_PRESETS:
                sensor = {"passes": 1, "steps": 1, "kappa": 5} if name.startswith("em") else None
                decoder_of(model, name, field, device="cuda", sensor=sensor).decode_batch(detections)

    assert variants(check) == variants(decode)


def test_the_papers_kernels_match_autograd_and_the_plain_filter_over_several_tiles():
    ours, reference = outputs_of(triton_kernels, torch.device(DEVICE), 37, 2), outputs_of(torch_kernels, CPU, 37, 2)
    torch.testing.assert_close(ours, reference, rtol=2e-3, atol=1e-4, check_device=False)


@pytest.mark.skipif(DEVICE == "cuda", reason="it watches the interpreter")
@pytest.mark.parametrize("layered", [False, True])
def test_bp_states_the_bytes_that_it_loads_and_stores(layered, monkeypatch):
    moved, builder = [], triton.runtime.interpreter.InterpreterBuilder

    def counted(original, place_of_mask):
        def call(self, pointers, *others):
            size = max(pointers.get_element_ty().primitive_bitwidth // 8, 1)
            moved.append(size * others[place_of_mask].data.sum())
            return original(self, pointers, *others)

        return call

    monkeypatch.setattr(builder, "create_masked_load", counted(builder.create_masked_load, 0))
    monkeypatch.setattr(builder, "create_masked_store", counted(builder.create_masked_store, 1))
    model, _, detections, _ = struck("surface3", 16, 1, onset_us=0, peak=1e-4)
    with counting() as work:
        bp = selection.bp_kernel(TannerGraph(model.check_matrix), "triton")
        assert not bp(detections, model.priors().float()[None], BpOptions(2, layered)).converged.any()
    assert work.cost.cache_bytes == pytest.approx(sum(moved), rel=0.15)


def test_bp_in_sectors_matches_torch():
    model, field, detections, _ = struck("surface3", 2, 2, onset_us=0)
    split, priors = SplitModel(TannerGraph(model.check_matrix)), model.priors(field).float()[None]
    ours = selection.sector_kernel(split, "triton")(detections.to(DEVICE), priors.to(DEVICE), 2)
    for sector, reference in zip(ours, selection.sector_kernel(split, "torch")(detections, priors, 2), strict=True):
        np.testing.assert_allclose(torch.stack(sector).sigmoid().cpu(), torch.stack(reference).sigmoid(), atol=2e-3)
