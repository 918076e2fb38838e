"""Compiles every Triton kernel ahead of time, with no GPU, and prints its registers and spills as JSON lines.

The kernels are those that a dry run launches. Each goes through Triton's own launch path, with the same arguments.
"""

import itertools
import json
import re
import subprocess
import tempfile
from typing import Any, NamedTuple, get_args
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import qptorch
from qptorch.base.triton_launch import Call, Launch, launch_options
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import BpOptions, Summary
from qptorch.solvers.kernels.selection import bp_kernel

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


class Driver(NamedTuple):
    """All that Triton asks of a GPU before it loads a kernel."""

    name: str

    def get_current_device(self) -> str:
        return self.name

    def get_current_stream(self, device: str) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return TARGETS[self.name]


@torch.no_grad()
def launches() -> list[Call]:
    """One of each variant."""
    calls: dict[tuple, Call] = {}
    model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=2))
    detections = qptorch.sample(model, shots=3, seed=0).detections
    with mock.patch.object(Launch, "run", lambda _, x, grid: calls.setdefault((x.kernel, *x.constants.items()), x)):
        for variant in itertools.product((False, True), (0.0, 0.7), get_args(Summary)):
            bp_kernel(TannerGraph(model.check_matrix), "triton")(
                detections, model.priors()[None], BpOptions(1, *variant)
            )
    return list(calls.values())


def usage(compiled: Any) -> tuple[int, int]:
    if "amdgcn" in compiled.asm:
        text, registers, spills = compiled.asm["amdgcn"], r"\.vgpr_count:\s+(\d+)", r"_spill_count:\s+(\d+)"
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(compiled.asm["cubin"])
            file.flush()
            text = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        registers, spills = r"REG:(\d+)", r"(?:STACK|LOCAL):(\d+)"
    return int(re.findall(registers, text)[0]), max(map(int, re.findall(spills, text)))


def main() -> None:
    for name, call in itertools.product(TARGETS, launches()):
        triton.runtime.driver.set_active(Driver(name))
        options = launch_options(TARGETS[name].warp_size)
        compiled = call.kernel.warmup(*call.arguments, grid=(1, 1), **call.constants, **options)
        figures = dict(zip(("registers", "spills"), usage(compiled), strict=True), shared=compiled.metadata.shared)
        print(json.dumps({"target": name, "kernel": call.kernel.__name__, **call.constants, **figures}))


if __name__ == "__main__":
    main()
