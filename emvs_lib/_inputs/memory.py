"""Refuse a task that cannot fit in memory, before the system kills the process for it."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check_memory(n_floats: float, task: str, fix: str) -> None:
    """Refuse, before allocating, a task whose float64 arrays exceed the least of the limits."""
    room, limit = min(_rooms())
    if 8 * n_floats > room:
        needed, room = 8 * n_floats / 2**30, max(room, 0) / 2**30
        raise MemoryError(
            f"{task} needs about {needed:,.1f} GiB, but {limit} {room:,.1f} GiB. {fix}"
        )


def _rooms() -> Iterator[tuple[float, str]]:
    """Yield the bytes that each limit allows, with the words that name it."""
    yield psutil.virtual_memory().total, "this machine has"
    used = psutil.Process().memory_info()
    for limit in _container_limits():
        yield limit - used.rss, "the memory limit of this container or job leaves"
    if sys.platform == "linux":  # other systems lack these limits, or do not enforce them
        import resource

        for kind, taken in (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - taken, "the memory limit of this process (ulimit) leaves"


def _container_limits() -> Iterator[int]:
    """Yield the limits of this process's Linux control group, and of every group above it."""
    try:
        memberships = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, name = membership.split(":", 2)
        if not controllers:  # version 2
            root, file = CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            root, file = CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # the group is hidden, or its limit is "max"
                yield int((root / folder / file).read_text())
