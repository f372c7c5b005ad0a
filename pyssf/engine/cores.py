"""The number of cores that this process can keep busy."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return the least share of cores that the process's control groups allow, or infinity."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    quotas = [math.inf]
    for _, controllers, group in (line.split(":", 2) for line in memberships):
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 2 has one tree, and version 1 a tree for each controller. A container may see
        # only its own group, as the top.
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        path = Path(group.lstrip("/"))
        for tree in {controllers, "cpu"} if controllers else {""}:
            for folder in (root / "sys/fs/cgroup" / tree / up for up in (path, *path.parents)):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    quota, period = " ".join((folder / name).read_text() for name in names).split()
                    quotas.append(int(quota) / int(period) if int(quota) > 0 else math.inf)
    return min(quotas)


def usable_cores() -> int:
    """Count the cores that the process may run on, within a container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, cpu_quota()))
