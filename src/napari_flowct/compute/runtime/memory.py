"""Keeping within memory: refusing early what cannot fit."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import psutil

from napari_flowct.compute.runtime.errors import InputError

T = TypeVar("T")

#: By default so much of the free memory is used. The rest is left to other programs.
FREE_SHARE = 0.6
# Less than this is never worth asking the system about.
_SMALL_BYTES = 2**27
_room: ContextVar[float | None] = ContextVar("room", default=None)


def free_memory() -> int:
    """The bytes that this process may still take: of the machine's, and under `ulimit`."""
    free = [psutil.virtual_memory().available]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        taken = process.memory_info()
        for kind, used in (psutil.RLIMIT_AS, taken.vms), (psutil.RLIMIT_DATA, taken.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(max(0, limit - used))
    return min(free)


def job_room() -> float:
    """The bytes for work whose size only the data tell: a job's budget, or a share of the free."""
    return _room.get() or FREE_SHARE * free_memory()


def within(room: float, job: Callable[[], T]) -> T:
    """Do a job with this `job_room`."""
    token = _room.set(room)
    try:
        return job()
    finally:
        _room.reset(token)


def require_memory(needed: int, what: str = "This") -> None:
    """Refuse to take more bytes than are free, rather than have the system end the process."""
    if needed > _SMALL_BYTES and needed > (free := free_memory()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is "
            "free. Read fewer scans or rows, or with binning, or stream the data from HDF5, Zarr, "
            "TIFF or NPY with `flowct run`."
        )
