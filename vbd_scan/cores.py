"""How many cores this process may use."""

import math
import os
from contextlib import suppress
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    """Those that it may run on, or fewer under a container's limit on processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min([cores or 1, *_quotas(root)]))


def _quotas(root: Path) -> list[int]:
    """The limits, in cores, of this process's control group and of those above it."""
    groups, quotas = {Path()}, []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    for group in groups:
        for files in (
            [group / "cpu.max"],
            ["cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")],  # version 1
        ):
            with suppress(OSError, ValueError):  # no such file, or "max"
                text = " ".join((root / "sys/fs/cgroup" / file).read_text() for file in files)
                quota, period = map(int, text.split())
                if min(quota, period) > 0:
                    quotas.append(math.ceil(quota / period))
    return quotas
