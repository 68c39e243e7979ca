"""The limits that a container or a batch job puts on this process, through its control groups."""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_limits() -> list[int]:
    """Return the limits on this process's memory, in bytes."""
    return [size for (size,) in _limits("memory", ["memory.limit_in_bytes"], ["memory.max"])]


@functools.cache
def core_limits() -> tuple[int, ...]:
    """Return the quotas of CPU time, each rounded up to whole cores."""
    quotas = _limits("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"])
    return tuple(math.ceil(quota / period) for quota, period in quotas)


def _limits(controller: str, version_1: list[str], version_2: list[str]) -> Iterator[list[int]]:
    """Yield the numbers in these files, for each group that sets a limit and not "max" or -1."""
    for folder, unified in _groups(controller):
        with contextlib.suppress(OSError, ValueError):
            texts = [(folder / name).read_text() for name in (version_2 if unified else version_1)]
            if min(numbers := list(map(int, " ".join(texts).split()))) > 0:
                yield numbers


def _groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """Yield the folders of this process's groups and their ancestors, and whether each is v2."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):  # Slurm limits the job, not the task
            if not controllers:
                yield _CGROUPS / folder, True
            elif controller in controllers.split(","):
                # A shared mount, such as "cpu,cpuacct", need not have a link for each name.
                for mount in {controller, controllers}:
                    yield _CGROUPS / mount / folder, False
