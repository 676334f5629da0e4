"""Threads for kernels that release the GIL.

Numba's own thread pool may abort when two computations enter it at once, so no kernel is
`parallel=True`: work is cut into pieces that do not depend on the thread count and mapped here.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from napari_flowct.compute.errors import InputError, require_count
from napari_flowct.compute.progress import checkpoint, report

T = TypeVar("T")

_PIECES_PER_THREAD = (
    4  # so that a thread that starts late or runs slowly leaves its share to others
)

_chosen: int | None = None
_local = threading.local()
_blas_lock = threading.Lock()
_quiet_runs = 0
_restore_blas: Callable[[], None]


def set_threads(count: int | None) -> None:
    """Set how many threads computations use. None means `FLOWCT_THREADS`, or else every core."""
    global _chosen
    require_count("The thread count", count)
    _chosen = count


def thread_count() -> int:
    if _chosen:
        return _chosen
    if text := os.environ.get("FLOWCT_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"FLOWCT_THREADS is {text!r}. Set it to 1 or more, or unset it.")
        return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@lru_cache(maxsize=1)
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    # A forked process inherits the pool but not its threads, hence the process id in the key.
    return ThreadPoolExecutor(count, "flowct", lambda: setattr(_local, "pooled", True))


def thread_map(
    job: Callable[[Any], T],
    items: Iterable[Any],
    *,
    stage: str | None = None,
    threads: int | None = None,
) -> list[T]:
    """`[job(item) for item in items]` on the threads, with a chance to cancel before each item.

    A call from inside a job runs in that job's thread, unless the jobs were kept to one `threads`.
    Progress is reported if a `stage` is named.
    """
    items = list(items)
    count = min(thread_count(), len(items), threads or len(items))
    results: list[Any] = [None] * len(items)
    queue = iter(enumerate(items))
    failed: list[bool] = []
    caller = threading.get_ident()

    def work() -> None:
        try:
            for index, item in queue:
                if failed:
                    return
                if stage and threading.get_ident() == caller:  # one reporter never goes back
                    report(stage, index / len(items))
                checkpoint()
                results[index] = job(item)
        except BaseException:
            failed.append(True)
            raise

    if count <= 1 or getattr(_local, "pooled", False):
        work()
        return results
    # The caller works too: waking a thread takes longer than many a job.
    pool = _pool(thread_count() - 1, os.getpid())
    futures = [pool.submit(copy_context().run, work) for _ in range(count - 1)]
    _local.pooled = True
    try:
        work()
    finally:
        _local.pooled = False
        futures = [future for future in futures if not future.cancel()]
        wait(futures)
    for future in futures:
        future.result()
    return results


def spread(job: Callable[[slice], T], length: int, most: int) -> list[T]:
    """`thread_map` over slices of `range(length)`, of at most `most` items each.

    The cuts depend on the threads that are free, so they must not change the result.
    """
    free = 1 if getattr(_local, "pooled", False) else thread_count()
    size = length if free == 1 else -(-length // (_PIECES_PER_THREAD * free))
    return thread_map(job, pieces(length, min(size, most)))


@contextmanager
def quiet_blas() -> Iterator[None]:
    """Keep BLAS to one thread. Its own would spin on small products and take our threads' cores."""
    global _quiet_runs, _restore_blas
    with _blas_lock:
        if not _quiet_runs:
            _restore_blas = threadpool_limits(1, "blas").restore_original_limits
        _quiet_runs += 1
    try:
        yield
    finally:
        with _blas_lock:
            _quiet_runs -= 1
            if not _quiet_runs:
                _restore_blas()


def pieces(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into near-equal slices of at most `size`."""
    count = max(1, -(-length // max(1, size)))
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]
