"""qptorch doctor"""

import importlib.metadata
import os
import platform

from qptorch.base.version import VERSION
from qptorch.cli.console import print_table

_PACKAGES = ("torch", "stim", "sinter", "numpy", "scipy", "ldpc", "pymatching", "optuna", "triton", "distributed")


def doctor() -> int:
    """Show versions, devices and kernels, and check the kernels against the torch path."""
    import torch

    from qptorch.base import native
    from qptorch.base.tensors import CPU, checked_threads
    from qptorch.solvers.kernels.selection import describe_backend, kernel_fault, resolve_backend

    rows = [
        ["qptorch", VERSION],
        ["python", platform.python_version()],
        *([name, _version(name)] for name in _PACKAGES),
    ]
    rows.append(["processor", f"{platform.machine()}, {checked_threads(None)} threads"])
    rows.append(["native kernels", ", ".join(native.instruction_sets()) or "not built; install GCC or Clang"])
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    rows.append(["GPUs", ", ".join(map(torch.cuda.get_device_name, gpus)) or "none"])
    rows += [
        [f"kernels on {device}", describe_backend(resolve_backend("auto", device), device)] for device in [CPU, *gpus]
    ]

    checks = [("native", CPU)] * bool(native.kernels()) + [("triton", gpu) for gpu in gpus]
    checks += [("triton", CPU)] * (os.environ.get("TRITON_INTERPRET") == "1")
    faults = {f"{backend} on {device}": kernel_fault(backend, device) for backend, device in checks}
    rows += [[f"self-check of {name}", f"FAILED: {fault}" if fault else "passed"] for name, fault in faults.items()]
    print_table(rows[0], rows[1:])
    return int(any(faults.values()))


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"
