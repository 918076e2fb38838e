"""How much memory this process may use. A Slurm job or a container has less than its machine."""

import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_bytes() -> float:
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else float("inf")
    granted = os.environ.get("SLURM_MEM_PER_NODE", "")
    return min([physical, *_group_limits(), *([int(granted) << 20] if granted.isdecimal() and int(granted) else [])])


def _group_limits() -> Iterator[int]:
    """Of its control groups and their parents, in either version."""
    for line in os.fsdecode(_MEMBERSHIPS.read_bytes()).splitlines() if _MEMBERSHIPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        name, group = "memory.limit_in_bytes" if controllers else "memory.max", Path(path.lstrip("/"))
        for file in (_GROUPS / controllers / each / name for each in (group, *group.parents)):
            if os.access(file, os.R_OK) and (text := file.read_text("ascii").strip()).isdecimal():
                yield int(text)
