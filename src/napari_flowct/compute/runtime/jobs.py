"""Work in jobs that may run elsewhere.

A job takes no arguments, reads its own data and returns its answer. It writes nothing, so it may be
run again.
"""

import ctypes
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

from napari_flowct.compute.runtime.progress import each, part
from napari_flowct.compute.runtime.threads import thread_map

T = TypeVar("T")

_BRIEF = 0.1  # seconds: such a job has used little memory, which the next one needs again

#: Like `run_here`.
RunJobs: TypeAlias = Callable[
    [str, Sequence[Any], Callable[[Any], Callable[[], Any]], Callable[[Any, Any], None]], None
]


def run_here(
    stage: str,
    items: Sequence[T],
    job_for: Callable[[T], Callable[[], Any]],
    keep: Callable[[T, Any], None],
) -> None:
    """Run the job of each item, and hand its answer to `keep`.

    One job at a time keeps to the memory budget. Its kernels use all the threads.
    """

    def run(item: T) -> None:
        began = time.perf_counter()
        keep(item, job_for(item)())
        if time.perf_counter() - began > _BRIEF:
            _release_memory()

    each(stage, run, items)


def run_together(
    stage: str,
    items: Sequence[T],
    job_for: Callable[[T], Callable[[], Any]],
    keep: Callable[[T, Any], None],
    most: int,
) -> None:
    """As `run_here`, for jobs that are too small to share their kernels: the `most` run at once."""
    with part(stage, 0, 0):
        answers = thread_map(lambda item: job_for(item)(), items, most=most)
    for item, answer in zip(items, answers, strict=True):
        keep(item, answer)


def answer_of(run: RunJobs, stage: str, job: Callable[[], T]) -> T:
    answers: list[T] = []
    run(stage, [job], lambda job: job, lambda _, answer: answers.append(answer))
    return answers[0]


def _release_memory() -> None:
    """glibc keeps what a job freed, in pieces that the next job often cannot use."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
