"""Refuses results that cannot fit. The system may grant them and kill the process later."""

import os
from functools import cache
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def capacity() -> float:
    """The bytes of memory that this process can have at most."""
    limits = [float("inf")]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def check_fits(name: str, shape: tuple[int, ...], size: int) -> None:
    """Raise if results of `size` bytes, the largest with this shape, exceed the memory."""
    if size > capacity():
        advice = " To use a complete Q without forming it, call geqrf and then ormqr."
        raise torch.OutOfMemoryError(
            f"{name}: a result of shape {shape} needs {size / 2**30:.1f} GiB, but there are "
            f"{capacity() / 2**30:.1f} GiB of memory.{advice if name in ('qr', 'reflect') else ''}"
        )
