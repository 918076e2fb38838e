import itertools
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from problems import ROOT, model_of, random_code, struck

import qptorch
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
def test_every_variant_on_a_ragged_batch(variant):
    matrix, priors, syndromes = random_code(0, 5, 10, shots=131, density=0.3)
    assert_matches_the_others(matrix, syndromes, priors, BpOptions(3, *variant))


@pytest.mark.parametrize("layered", [False, True])
def test_extreme_priors(layered):
    matrix, priors, syndromes = random_code(1, 5, 12, density=0.3)
    priors[:, :4] = torch.tensor([0, 1, 1e-30, 0.9])
    assert_matches_the_others(matrix, syndromes, priors, BpOptions(2, layered, summary="mean"))


@pytest.mark.parametrize(
    ("code", "cycles", "layered"), [("surface3", 2, False), ("surface3", 2, True), ("bb72", 1, True)]
)
def test_both_codes(code, cycles, layered):
    model, field, detections, _ = struck(code, cycles, 5, onset_us=0)
    assert_matches_the_others(model.check_matrix, detections, model.priors(field).float()[None], BpOptions(2, layered))


def test_a_whole_decode_gives_the_same_predictions():
    _, _, detections, _ = struck("surface3", 2, 24, onset_us=0, peak=5e-6)
    ours = qptorch.Decoder(model_of("surface3", 2), "static", backend="triton", device=DEVICE)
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
    assert {row["target"] for row in rows} == {"sm_80", "sm_90", "gfx942"} and len(rows) == 3 * 17
    assert all(row["spills"] == 0 and 0 < row["registers"] <= (64 if "FIRST" not in row else 200) for row in rows)


def test_bp_in_sectors_matches_torch():
    model, field, detections, _ = struck("surface3", 2, 5, onset_us=0)
    split, priors = SplitModel(TannerGraph(model.check_matrix)), model.priors(field).float()[None]
    ours = selection.sector_kernel(split, "triton")(detections.to(DEVICE), priors.to(DEVICE), 2)
    for sector, reference in zip(ours, selection.sector_kernel(split, "torch")(detections, priors, 2), strict=True):
        np.testing.assert_allclose(torch.stack(sector).sigmoid().cpu(), torch.stack(reference).sigmoid(), atol=2e-3)
