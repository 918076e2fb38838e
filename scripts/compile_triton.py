"""Compiles every Triton kernel ahead of time, with no GPU, and prints its registers and spills as JSON lines."""

import itertools
import json
import re
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any

import triton
from triton.backends.compiler import GPUTarget

from qptorch.solvers.kernels import triton_kernels as kernels
from qptorch.solvers.kernels.triton_bp import LAUNCH

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
TYPES = {
    **dict.fromkeys(["checks", "starts", "variables", "edges"], "*i64"),
    **dict.fromkeys(["fired", "running", "unsatisfied"], "*i8"),
    **dict.fromkeys(["posteriors", "messages", "before", "priors", "summaries"], "*fp32"),
    "shots": "i32",
    "scale": "fp32",
    "largest": "fp32",
}


def variants() -> Iterator[tuple[Any, dict[str, Any]]]:
    for layered, min_sum in itertools.product((False, True), repeat=2):
        yield kernels.update_checks, {"LAYERED": layered, "MIN_SUM": min_sum}
    for layered, summary in itertools.product((False, True), ("last", "mean", "highest")):
        if not layered or summary != "last":
            yield kernels.update_variables, {"LAYERED": layered, "SUMMARY": summary}
    yield kernels.mark_unsatisfied, {}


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
    for (name, target), (kernel, constants) in itertools.product(TARGETS.items(), list(variants())):
        signature = {argument: TYPES.get(argument, "constexpr") for argument in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, {**constants, "BLOCK": LAUNCH["BLOCK"]})
        options = {key: value for key, value in LAUNCH.items() if key != "BLOCK"}
        options["num_warps"] = LAUNCH["BLOCK"] // target.warp_size  # as a launch on that hardware has it
        registers, spills = usage(triton.compile(source, target, options))
        print(
            json.dumps(
                {"target": name, "kernel": kernel.__name__, **constants, "registers": registers, "spills": spills}
            )
        )


if __name__ == "__main__":
    main()
