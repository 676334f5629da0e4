"""Threads for kernels that release the GIL.

Numba's own thread pool may abort when two computations enter it at once, so no kernel is
`parallel=True`: work is cut into pieces and mapped here. No result depends on who does a piece.
"""

import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

from threadpoolctl import threadpool_limits

from napari_flowct.compute.runtime.arguments import (
    Within,
    checked,
)
from napari_flowct.compute.runtime.errors import Cancelled, InputError
from napari_flowct.compute.runtime.progress import checkpoint, report

T = TypeVar("T")
U = TypeVar("U")

_PIECES_PER_THREAD = 4  # a thread that starts late or runs slowly leaves its share to others
_SHORTEST = 4  # the longest piece over the shortest that is still worth handing over
_BLOCK_VALUES = 2**18

_chosen: int | None = None
_crews: dict[int, "tuple[threading.Lock, dict[int, _Crew]]"] = {}
_batches: ContextVar[tuple["_Batch", ...]] = ContextVar("batches", default=())
_blas_lock = threading.Lock()
_quiet_runs = 0
_restore_blas: Callable[[], None]


@checked
def set_threads(count: Annotated[int | None, Within(1, 4096)]) -> None:
    """Set how many threads computations use. None means `FLOWCT_THREADS`, or else every core."""
    global _chosen
    _chosen = count


def thread_count() -> int:
    if _chosen:
        return _chosen
    if text := os.environ.get("FLOWCT_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise InputError("bad-thread-count", text=text)
        return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(eq=False)
class _Batch:
    """The jobs of one call, and the batches of the calls that it was made from."""

    job: Callable[[int], None]
    count: int
    most: int
    outer: tuple["_Batch", ...]
    context: Context = field(default_factory=copy_context)
    taken: int = 0
    running: int = 0
    failed: bool = False
    errors: list[BaseException] = field(default_factory=list)

    @property
    def has_more(self) -> bool:
        return self.taken < self.count and not self.failed

    def do(self, index: int) -> None:
        _batches.set((*self.outer, self))
        try:
            self.job(index)
        except BaseException as error:
            self.errors.append(error)
            self.failed = True


class _Crew:
    """The threads that help callers.

    A caller does the jobs of its own batch, and then helps with the calls made inside the jobs that
    are still running. So no core idles while the last of a few long jobs finishes.
    """

    def __init__(self, count: int) -> None:
        self.count, self.idle = count, 0
        self._changed = threading.Condition()
        self._open: list[_Batch] = []
        for rank in range(1, count):
            threading.Thread(None, self._serve, "flowct", (None, rank), daemon=True).start()

    def run(self, batch: _Batch) -> None:
        with self._changed:
            self._open.append(batch)
            self._changed.notify_all()
        try:
            self._serve(batch, 0)
            if batch.errors:
                raise batch.errors[0]
        except BaseException:
            batch.failed = True
            raise
        finally:
            batch.errors.clear()  # their tracebacks lead back to the batch, and hold its arrays
            with self._changed:
                self._open.remove(batch)

    def _serve(self, own: _Batch | None, rank: int) -> None:
        while self._do_one(own, rank):
            pass

    def _do_one(self, own: _Batch | None, rank: int) -> bool:
        """Wait for a job and do it. False once the `own` batch is done."""
        with self._changed:
            while not (batch := self._next(own, rank)):
                if own and not own.has_more and not own.running:
                    return False
                self.idle += 1
                try:
                    self._changed.wait()
                finally:
                    self.idle -= 1
            index, batch.taken, batch.running = batch.taken, batch.taken + 1, batch.running + 1
        try:
            batch.context.copy().run(batch.do, index)
        finally:
            with self._changed:
                batch.running -= 1
                if not batch.running or batch.most < self.count:
                    self._changed.notify_all()
        return True

    def _next(self, own: _Batch | None, rank: int) -> _Batch | None:
        """The jobs of an outermost call that is limited to a few threads go to the lowest ranks.

        They are the largest, and the allocator keeps for each thread the most that it has used.
        """
        for batch in self._open:
            mine = own is None or own is batch or own in batch.outer
            allowed = batch.running < batch.most and (batch.outer or rank < batch.most)
            if mine and allowed and batch.has_more:
                return batch
        return None


def _crew() -> _Crew:
    # A forked process inherits the crews and the state of the lock, but no threads.
    count, (lock, crews) = thread_count(), _crews.setdefault(os.getpid(), (threading.Lock(), {}))
    with lock:
        if count not in crews:
            crews[count] = _Crew(count)
        return crews[count]


def _go_on() -> None:
    """Stop if the user cancels, or if a job beside the one that this call is part of has failed."""
    if any(batch.failed for batch in _batches.get()):
        raise Cancelled
    checkpoint()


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
    results: list[Any] = [None] * len(items)
    caller = threading.get_ident()

    def do(index: int) -> None:
        if stage and threading.get_ident() == caller:  # a single reporter never goes back
            report(stage, index / len(items))
        _go_on()
        results[index] = job(items[index])

    crew = _crew()
    if min(crew.count, len(items), most or len(items)) <= 1:
        for index in range(len(items)):
            do(index)
    else:
        crew.run(_Batch(do, len(items), most or crew.count, _batches.get()))
    return results


def both(first: Callable[[], T], second: Callable[[], U]) -> tuple[T, U]:
    """The answers of two jobs, which run side by side if a thread is free."""
    if free_threads() == 1:
        return first(), second()
    one, other = thread_map(operator.call, (first, second))
    return one, other


def spread(job: Callable[[slice], object], length: int, longest: int) -> None:
    """Do a job for slices of `range(length)` that hold at most `longest` items, on the threads.

    The cuts depend on the cores that are free, so they must not change the result.
    """
    free = free_threads()
    if free == 1 and length <= longest:
        _go_on()
        job(slice(0, length))
        return
    size = length if free == 1 else -(-length // (_PIECES_PER_THREAD * free))
    count = -(-length // max(1, min(max(size, longest // _SHORTEST), longest)))
    if count > free:  # or some threads would idle during the last pieces
        count += -count % free
    thread_map(job, pieces(length, -(-length // max(1, count))))


def by_blocks(job: Callable[[slice], T], array: Any) -> list[T]:
    """Do a job for slices of an array's first axis, which keeps temporary arrays small too.

    The cuts depend on the shape alone, so the answers may be summed.
    """
    return thread_map(job, pieces(len(array), _BLOCK_VALUES * len(array) // max(1, array.size)))


def free_threads() -> int:
    """How many threads would start on jobs now, counting this one."""
    return 1 + _crew().idle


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
