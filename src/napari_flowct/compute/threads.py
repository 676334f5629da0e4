"""Threads for kernels that release the GIL.

Numba's own thread pool may abort when two computations enter it at once, so no kernel is
`parallel=True`: work is cut into pieces and mapped here. No result depends on who does a piece.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import lru_cache
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from napari_flowct.compute.errors import InputError, require_count
from napari_flowct.compute.progress import checkpoint, report

T = TypeVar("T")

_PIECES_PER_THREAD = (
    4  # so that a thread that starts late or runs slowly leaves its share to others
)
_NESTING = 4  # calls within calls

_chosen: int | None = None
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


class _Crew:
    """The threads of a process, and a count of the cores that none of them is using.

    A thread that waits for its helpers lends its core out meanwhile. So the calls inside the last
    job of a batch get help from the threads that ran out of jobs.
    """

    def __init__(self, count: int) -> None:
        self.spare, self._lock = count - 1, threading.Lock()
        # Threads start only when needed. Those that wait for helpers of their own use no core.
        self.pool = ThreadPoolExecutor(_NESTING * count, "flowct")

    def claim(self) -> bool:
        with self._lock:
            free = self.spare > 0
            self.spare -= free
        return free

    def lend(self, cores: int) -> None:
        with self._lock:
            self.spare += cores


@lru_cache(maxsize=1)
def _crew(count: int, process: int) -> _Crew:
    # A forked process inherits the pool but not its threads, hence the process id in the key.
    return _Crew(count)


class _Batch(Generic[T]):
    """The jobs of one call. Whoever takes one also calls for help with the rest."""

    def __init__(self, job: Callable[[Any], T], items: list[Any], most: int) -> None:
        self.results: list[Any] = [None] * len(items)
        self._job, self._items, self._most = job, items, most
        self._crew, self._changed = _crew(thread_count(), os.getpid()), threading.Condition()
        self._taken = self._helpers = 0
        self._waiting = False
        self._calls: list[Future[None]] = []
        self._errors: list[BaseException] = []

    def run(self, stage: str | None) -> None:
        self._work(stage)
        with self._changed:
            unstarted = sum(call.cancel() for call in self._calls)
            self._helpers -= unstarted
            self._waiting = bool(self._helpers)
            self._crew.lend(unstarted + self._waiting)
            self._changed.wait_for(lambda: not self._helpers)
        if self._errors:
            raise self._errors.pop(0)

    def _work(self, stage: str | None) -> None:
        try:
            while (index := self._take()) is not None:
                if stage:
                    report(stage, index / len(self._items))
                checkpoint()
                self.results[index] = self._job(self._items[index])
        except BaseException as error:
            self._errors.append(error)

    def _take(self) -> int | None:
        with self._changed:
            index, self._taken = self._taken, self._taken + 1
            if self._errors or index >= len(self._items):
                return None
            wanted = min(self._most - 1, len(self._items) - self._taken)
            while self._helpers < wanted and self._crew.claim():
                self._helpers += 1
                self._calls.append(self._crew.pool.submit(copy_context().run, self._help))
            return index

    def _help(self) -> None:
        self._work(None)
        with self._changed:
            self._helpers -= 1
            # The last helper hands its core to a caller that waits.
            self._crew.lend(bool(self._helpers) or not self._waiting)
            self._changed.notify()


def thread_map(
    job: Callable[[Any], T],
    items: Iterable[Any],
    *,
    stage: str | None = None,
    most: int | None = None,
) -> list[T]:
    """`[job(item) for item in items]` on the threads, with a chance to cancel before each item.

    No more than `most` jobs run at once. Progress is reported if a `stage` is named.
    """
    items = list(items)
    batch = _Batch(job, items, most or len(items))
    batch.run(stage)
    return batch.results


def spread(job: Callable[[slice], object], length: int, longest: int) -> None:
    """Do a job for slices of `range(length)` that hold at most `longest` items, on the threads.

    The cuts depend on the cores that are free, so they must not change the result.
    """
    free = free_threads()
    if free == 1 and length <= longest:
        checkpoint()
        job(slice(0, length))
        return
    size = length if free == 1 else -(-length // (_PIECES_PER_THREAD * free))
    thread_map(job, pieces(length, min(size, longest)))


def free_threads() -> int:
    """How many threads would start on jobs now, counting this one."""
    return 1 + max(0, _crew(thread_count(), os.getpid()).spare)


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
