"""Refusing a job that cannot fit, before it is started."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory() -> int:
    """Bytes of memory in the machine, or in the container if that has fewer."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    total = total_memory()
    if n_bytes > total:
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory and this machine has {total / 1e9:,.1f} GB; {remedy}"
        )
