"""The cores and memory that the processes of a job have."""

from __future__ import annotations

import math
import os
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from mpilr.parallel.comm import Comm

GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Node:
    """What this job has of one machine."""

    name: str
    ranks: int
    cores: int
    bytes_per_rank: float
    bytes_alone: float  # for its first process, while the others hold next to nothing


def nodes(comm: Comm) -> list[Node]:
    """The machines of the job, the root's first. Collective."""
    found: dict[str, list[tuple[set[int], float, float]]] = {}
    mine = (_cores(), shared_memory_left(), address_space_left())
    for name, resources in comm.allgather((socket.gethostname(), mine)):
        found.setdefault(name, []).append(resources)
    return [
        Node(
            name,
            len(ranks),
            len(set().union(*(cores for cores, _, _ in ranks))),
            min(min(shared / len(ranks), private) for _, shared, private in ranks),
            min(ranks[0][1:]),
        )
        for name, ranks in found.items()
    ]


@dataclass(frozen=True)
class FreeMemory:
    """In bytes: for `each` process on the `tightest` machine, and for the root `alone`."""

    each: float = math.inf
    alone: float = math.inf
    tightest: str = ""


def free_memory(comm: Comm) -> FreeMemory:
    """Collective."""
    machines = nodes(comm)
    tightest = min(machines, key=lambda node: node.bytes_per_rank)
    return FreeMemory(tightest.bytes_per_rank, machines[0].bytes_alone, tightest.name)


def memory_left() -> float:
    """Bytes that this process could still allocate, were it alone."""
    return min(shared_memory_left(), address_space_left())


def shared_memory_left() -> float:
    """Bytes free on this machine, and in each control group that the job is in."""
    left = [float(psutil.virtual_memory().available)]
    with suppress(OSError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers == "" or "memory" in controllers.split(","):
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        folder = GROUPS / controllers / level.relative_to("/")
                        left.append(_left_in_group(folder, is_version_1=bool(controllers)))
    return min(left)


def _left_in_group(folder: Path, is_version_1: bool) -> float:
    """The limit less what is in use. Cached files do not count, since they give way."""
    names = ("limit_in_bytes", "usage_in_bytes") if is_version_1 else ("max", "current")
    left = float((folder / f"memory.{names[0]}").read_text())
    with suppress(OSError):
        left -= float((folder / f"memory.{names[1]}").read_text())
        counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        prefix = "total_" if is_version_1 else ""
        left += sum(float(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return max(left, 0.0)


def address_space_left() -> float:
    """Bytes that `ulimit -v` and `ulimit -d` leave to this process."""
    try:
        import resource
    except ImportError:  # Windows has no such limits.
        return math.inf
    used = psutil.Process().memory_info()
    left = [math.inf]
    for kind, held in (
        (resource.RLIMIT_AS, used.vms),
        (resource.RLIMIT_DATA, getattr(used, "data", 0)),
    ):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            left.append(max(0.0, limit - held))
    return min(left)


def readable_size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} EB"


def _cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))
