"""Compiles every Triton kernel ahead of time, with no GPU, and prints its registers and spills as JSON lines.

The kernels are those that a dry run launches. Each goes through Triton's own launch path, with the same arguments.
"""

import itertools
import json
import re
import subprocess
import tempfile
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from qptorch.base.tensors import CPU
from qptorch.base.triton_launch import Call, Launch
from qptorch.sensors.paper import triton_kernels
from qptorch.sensors.paper.selection import outputs_of
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.interface import BpOptions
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


def launches() -> list[Call]:
    """One of each variant: those of the self-checks, which a test shows to be all that decoding uses."""
    calls: dict[tuple, Call] = {}
    with mock.patch.object(Launch, "run", lambda _, x: calls.setdefault((x.kernel, *x.constants.items()), x)):
        bp_kernel(TannerGraph([[1, 1]]), "triton")(torch.ones(1, 1, dtype=torch.bool), torch.ones(1, 2), BpOptions(1))
        outputs_of(triton_kernels, CPU)
    return list(calls.values())


def usage(compiled: Any) -> tuple[int, int]:
    if "amdgcn" in compiled.asm:
        text, registers, spills = compiled.asm["amdgcn"], r"\.vgpr_count:\s+(\d+)", r"\.vgpr_spill_count:\s+(\d+)"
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
        compiled = call.kernel.warmup(*call.arguments, grid=(1, 1), **call.options(TARGETS[name].warp_size))
        figures = dict(zip(("registers", "spills"), usage(compiled), strict=True), shared=compiled.metadata.shared)
        stated = {"threads": call.threads, "stated_registers": call.registers}
        print(json.dumps({"target": name, "kernel": call.kernel.__name__, **call.constants, **stated, **figures}))


if __name__ == "__main__":
    main()
