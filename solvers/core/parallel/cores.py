"""How many cores this process may use."""

import functools
import math
import os
from contextlib import suppress
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    """Those that it may run on, or fewer if a container's CPU quota pays for fewer."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, cpu_quota(CGROUPS, MEMBERSHIP)))


@functools.cache
def cpu_quota(root: Path, membership: Path) -> float:
    """The least quota, in cores, of this process's control groups and of those above them."""
    groups = [Path()]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups += [own, *own.parents]
    quotas = [math.inf]
    for group in set(groups):
        first_version = [
            root / "cpu" / group / f"cpu.cfs_{part}_us" for part in ("quota", "period")
        ]
        for files in ([root / group / "cpu.max"], first_version):
            with suppress(OSError, ValueError):  # no quota is "max", or -1
                time, period = map(int, " ".join(file.read_text() for file in files).split())
                quotas += [time / period] if time > 0 else []
    return min(quotas)
