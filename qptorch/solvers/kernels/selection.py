"""The one place where kernels are chosen."""

import os
from types import ModuleType
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from qptorch.base import native
from qptorch.base.caching import once_for_all_threads
from qptorch.base.errors import InputError, choose, self_check
from qptorch.base.tensors import CPU, one_torch_thread
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.cpp import NativeKernels
from qptorch.solvers.kernels.cpp_sectors import NativeTiers
from qptorch.solvers.kernels.factored import TorchSectorBp
from qptorch.solvers.kernels.interface import BpKernel, BpOptions, SectorKernel
from qptorch.solvers.kernels.portable import TorchBp
from qptorch.solvers.sectors import SplitModel

Backend = Literal["auto", "native", "triton", "torch"]


def resolve_backend(backend: str, device: torch.device) -> str:
    backend = choose("backend", backend, get_args(Backend))
    if backend == "auto":
        backend = "triton" if device != CPU else "native" if native.kernels() else "torch"
    if backend == "native" and (device != CPU or not native.kernels()):
        raise InputError("the native backend needs the cpu device and the compiled kernels; see `qptorch doctor`")
    if backend == "triton" and device == CPU and os.environ.get("TRITON_INTERPRET") != "1":
        raise InputError("the triton backend needs a GPU; use device 'cuda', or another backend")
    return "torch" if backend != "torch" and kernel_fault(backend, device) else backend


def describe_backend(backend: str, device: torch.device) -> str:
    osd = "ldpc" if native_osd_module(backend, device) is None else f"native {native.instruction_set()}"
    return f"{osd} BP and OSD" if backend == "native" else f"{backend} BP, {osd} OSD"


def bp_kernel(graph: TannerGraph, backend: str, threads: int = 1) -> BpKernel:
    if backend == "native" and (module := native.kernels()):
        return NativeKernels(graph, module, threads)
    if backend == "triton" and graph.edges:
        from qptorch.solvers.kernels.triton_bp import TritonBp  # an optional extra

        return TritonBp(graph)
    return TorchBp(graph)


def sector_kernel(model: SplitModel, backend: str, threads: int = 1) -> SectorKernel:
    if backend == "native" and (module := native.kernels()):
        return NativeTiers(model, module, threads)
    if backend == "triton" and model.graph.edges:
        from qptorch.solvers.kernels.triton_bp import TritonSectorBp  # an optional extra

        return TritonSectorBp(model)
    return TorchSectorBp(model)


def native_osd_module(backend: str, device: torch.device) -> ModuleType | None:
    """`torch` on the CPU is the portable path throughout. A GPU keeps the fast OSD, whatever runs its BP."""
    return None if backend == "torch" and device == CPU else native.kernels()


def parities(graph: TannerGraph, bits: Tensor) -> Tensor:
    """bool [shots, checks] for bool [shots, variables]."""
    if bits.device == CPU and (module := native.kernels()):
        return NativeKernels(graph, module).parities(bits)
    return (graph.operator(bits.T.float()) % 2 == 1).T


@once_for_all_threads
def kernel_fault(backend: str, device: torch.device) -> str | None:
    """Runs a backend beside torch on a small problem, once for each device. Returns what went wrong, if anything."""
    with one_torch_thread():
        return self_check(f"{backend} kernels", device, lambda: _compare_with_torch(backend, device))


def _compare_with_torch(backend: str, device: torch.device) -> None:
    rng = np.random.default_rng(0)
    graph = TannerGraph(rng.random((70, 90)) < np.geomspace(0.01, 0.15, 70)[:, None])  # two tiles, of uneven checks
    priors = torch.from_numpy(rng.uniform(0.01, 0.3, (2, graph.variables))).float().to(device)
    syndromes = torch.from_numpy(rng.random((2, graph.checks)) < 0.2).to(device)
    for options in (BpOptions(2), BpOptions(1, False, 0.7, "highest"), BpOptions(1, True, 0.0, "mean")):
        ours, reference = (bp_kernel(graph, name)(syndromes, priors, options) for name in (backend, "torch"))
        close = torch.allclose(ours.llrs.sigmoid(), reference.llrs.sigmoid(), atol=1e-3)
        if not (close and torch.equal(ours.converged, reference.converged)):
            raise ArithmeticError(f"results differ from torch's for {options}")
    small, inputs = SplitModel(TannerGraph(graph.matrix[-2:])), (syndromes[:, :2], priors, 2)
    fast, plain = (sector_kernel(small, name)(*inputs)[0] for name in (backend, "torch"))
    if not torch.allclose(fast.llrs.sigmoid(), plain.llrs.sigmoid(), atol=1e-2):
        raise ArithmeticError("results differ from torch's for BP in sectors")
