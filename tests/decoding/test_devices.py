"""What must hold on a GPU, checked as far as a CPU can."""

import threading

import pytest
import torch
from problems import burst, decoder_of, model_of, needs_native, struck, unfused
from torch.utils._python_dispatch import TorchDispatchMode

from qptorch import Decoder, sample
from qptorch.base import native
from qptorch.base.sparse import SparseOperator
from qptorch.decoding import batching
from qptorch.decoding.presets import PRESETS
from qptorch.solvers import tiered
from qptorch.solvers.cache import CachedSolver
from qptorch.solvers.interface import Hardware
from qptorch.solvers.kernels.cpp_sectors import NativeBatch

SMALL_FIT = {"passes": 2, "steps": 2}


@pytest.fixture
def tensor_path(monkeypatch):
    """A model that runs as it would on a device: no native kernel touches a tensor."""
    monkeypatch.setattr(native, "kernels", lambda: None)
    model = model_of.__wrapped__("surface3", 8)
    field = burst(model, peak=5e-5)
    return model, field, *sample(model, field, shots=3, seed=0)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sparse = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if any(isinstance(x, torch.Tensor) and x.layout != torch.strided for x in args):
            self.sparse.add(name)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", PRESETS)
def test_no_tensor_is_made_on_the_default_device(name, tensor_path):
    model, field, detections, _ = tensor_path
    options = {"threads": 1, "sensor": {**SMALL_FIT, "learn_kappa": True} if name.startswith("em") else None}
    expected = decoder_of(model, name, field, **options).decode_detailed(detections)
    with torch.device("meta"):
        result = decoder_of(model, name, field, **options).decode_detailed(detections)
    assert torch.equal(result.corrections, expected.corrections)


@pytest.mark.parametrize("name", ["ekf", "em-window", "adaptive-stream"])
def test_sparse_operations_exist_on_cuda(name, tensor_path):
    model, _, detections, _ = tensor_path
    decoder = Decoder(model, name, window=4, stride=2, threads=1, sensor=SMALL_FIT if name == "em-window" else None)
    decoder.decode_batch(detections)
    with Operations() as seen:
        decoder.decode_batch(detections)
    # CSR times dense is cuSPARSE's SpMM, the only sparse operation that decoding needs.
    assert seen.sparse == {"mm"}


def test_the_sparse_product_matches_a_dense_one_on_each_device(device):
    matrix, dense = torch.eye(5).roll(1, 0)[:4] * 2, torch.rand(3, 5, 7, dtype=torch.float64, device=device)
    assert torch.allclose(SparseOperator(matrix.numpy())(dense), matrix.to(dense) @ dense)


@needs_native
def test_one_batchs_host_tiers_overlap_the_next_batchs_bp(monkeypatch, device):
    model, _, detections, _ = struck("surface3", 12, 64, peak=5e-5)
    kernel, solve = tiered.sector_kernel, NativeBatch.finish
    first_turn, on_host, overlapped = threading.Lock(), threading.Event(), threading.Event()

    def ordered_bp(*arguments):
        if not first_turn.acquire(blocking=False) and on_host.wait(20):
            overlapped.set()
        return kernel(*arguments)

    def slow_host(*arguments):
        on_host.set()
        assert overlapped.wait(20)
        return solve(*arguments)

    expected = Decoder(model, "static", device=device).decode_batch(detections)
    monkeypatch.setattr(tiered, "sector_kernel", ordered_bp)
    monkeypatch.setattr(NativeBatch, "finish", slow_host)
    assert torch.equal(
        Decoder(model, "static", solver=unfused(), threads=2, device=device).decode_batch(detections), expected
    )
    assert overlapped.is_set()


def _fill_the_device():
    raise torch.OutOfMemoryError


@pytest.mark.parametrize("run_out", [_fill_the_device, lambda: torch.empty(1 << 60, dtype=torch.uint8)])
def test_running_out_of_memory_halves_the_batch(run_out, monkeypatch, device):
    model, _, detections, _ = struck()
    expected, solve, sizes = Decoder(model, device=device).decode_batch(detections), CachedSolver.solve, []

    def cramped(engine, problem, syndromes, *others):
        sizes.append(len(syndromes))
        if len(syndromes) > 12:
            run_out()
        return solve(engine, problem, syndromes, *others)

    monkeypatch.setattr(CachedSolver, "solve", cramped)
    assert torch.equal(Decoder(model, threads=1, device=device).decode_batch(detections), expected)
    assert max(sizes) > 12 >= sizes[-1]


def test_a_wide_sparse_product_is_made_in_parts(monkeypatch):
    monkeypatch.setattr("qptorch.base.sparse._WIDEST_PRODUCT", 4)
    matrix, dense = torch.rand(4, 5, dtype=torch.float64), torch.rand(3, 5, 7, dtype=torch.float64)
    assert torch.allclose(SparseOperator(matrix.numpy())(dense), matrix @ dense)


def test_a_gpus_batch_follows_its_free_memory(monkeypatch):
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda device: 0)
    plans = []
    for free in (1 << 30, 4 << 30):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (free, 80 << 30))
        plans.append(batching.Plan.fit(Hardware("triton", torch.device("cuda"), 8), 1 << 20, 0, 0))
    assert [(plan.batch_shots, plan.workers, plan.kernel_threads) for plan in plans] == [(384, 2, 8), (1632, 2, 8)]
