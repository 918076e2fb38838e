"""qptorch doctor"""

import importlib.metadata
import json
import os
import platform
import shutil
import sysconfig
from pathlib import Path

from qptorch.base.version import VERSION
from qptorch.cli.console import print_table, progress_bar
from qptorch.cli.flags import Threads, warn_unused
from qptorch.files.atomic import atomic_output, check_paths
from qptorch.files.versions import FORMAT_VERSIONS

_PACKAGES = ("torch", "stim", "sinter", "numpy", "scipy", "ldpc", "pymatching", "optuna", "triton", "distributed")
_FEW_THREADS, _SHOTS_FOR_FEW_THREADS, _SHOTS_ON_A_CPU = 8, 1024, 128


def doctor(*, device: str | None = None, full: bool = False, out: Path | None = None, threads: Threads = None) -> int:
    """Show versions, devices and kernels, and check the kernels against the torch path.

    Args:
        device: The one to check: cpu, cuda or cuda:N. By default all, or with --full a GPU if there is one.
        full: Compare every decoder with the CPU, train, sweep and tune, and time them. It takes under eight minutes.
        out: The report of --full, as JSON; qptorch-doctor.json by default.
    """
    import torch

    from qptorch.base import native
    from qptorch.base.tensors import CPU, checked_device, checked_threads
    from qptorch.sensors.paper.selection import paper_kernel_fault
    from qptorch.solvers.kernels.selection import describe_backend, kernel_fault, resolve_backend

    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    devices = [CPU, *gpus] if device is None else [checked_device(device)]
    rows = [["qptorch", VERSION], ["python", platform.python_version()], *([x, _version(x)] for x in _PACKAGES)]
    rows.append(["processor", f"{platform.machine()}, {checked_threads(None)} threads"])
    rows.append(["native kernels", ", ".join(native.instruction_sets()) or "not built; install GCC or Clang"])
    rows.append(["GPUs", ", ".join(map(torch.cuda.get_device_name, gpus)) or "none"])
    rows += [["what Triton builds with", missing_for_triton() or "found"]] * bool(gpus)
    if full:
        print_table(rows[0], rows[1:])
        chosen = device or ("cuda" if gpus else "cpu")
        return _check_fully(dict(rows), chosen, checked_threads(threads), out or Path("qptorch-doctor.json"))

    warn_unused("without --full", out=out, threads=threads)
    rows += [[f"kernels on {each}", describe_backend(resolve_backend("auto", each), each)] for each in devices]
    faults = {"native on cpu": kernel_fault("native", CPU)} if native.kernels() else {}
    for each in devices:
        if each != CPU or os.environ.get("TRITON_INTERPRET") == "1":
            faults[f"triton on {each}"] = kernel_fault("triton", each) or paper_kernel_fault(each)
    rows += [[f"self-check of {name}", f"FAILED: {fault}" if fault else "passed"] for name, fault in faults.items()]
    print_table(rows[0], rows[1:])
    return int(any(faults.values()))


def missing_for_triton() -> str:
    """It compiles a small C module at its first launch, on the machine that has the GPU."""
    if not any(map(shutil.which, filter(None, [os.environ.get("CC"), "gcc", "clang"]))):
        return "no C compiler; load GCC or Clang, or name one in CC"
    if not Path(sysconfig.get_paths()["include"], "Python.h").exists():
        return "no Python.h; install this Python's development files"
    return ""


def _check_fully(machine: dict[str, str], device: str, threads: int, out: Path) -> int:
    from qptorch.bench.device_checks import Setup
    from qptorch.bench.full_check import all_checks, run_checks

    check_paths({}, {"--out": out})
    setup, checks, results = Setup(device, threads), all_checks(), {}
    if device.lower() == "cpu" or threads < _FEW_THREADS:
        setup = setup._replace(shots=_SHOTS_ON_A_CPU if device.lower() == "cpu" else _SHOTS_FOR_FEW_THREADS)
    report = {"format_version": FORMAT_VERSIONS["report"], "machine": machine, "setup": setup._asdict()}
    with progress_bar("checks done", len(checks)) as progress:
        for name, figures in run_checks(setup, checks):
            results[name] = figures
            with atomic_output(out) as file:  # each time, as a job may be killed
                file.write(json.dumps(report | {"checks": results}, indent=2).encode() + b"\n")
            progress(len(results), len(checks))
    keys = "seconds", "differing", "ms_per_shot", "model_ms_per_shot"
    rows = [[name, "FAILED" if "fault" in x else "passed", *map(x.get, keys)] for name, x in results.items()]
    print()
    print_table(["check", "result", "seconds", "shots unlike the CPU's", "ms a shot", "the model's"], rows)
    faults = {name: figures["fault"] for name, figures in results.items() if "fault" in figures}
    print(*(f"{name}: {fault}" for name, fault in faults.items()), f"wrote {out}", sep="\n")
    return int(bool(faults))


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
