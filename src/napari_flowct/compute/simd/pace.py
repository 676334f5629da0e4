"""How fast this computer is at the kernels' kind of arithmetic."""

import time
from functools import cache

import numpy as np

from napari_flowct.compute.runtime.threads import thread_count, thread_map
from napari_flowct.compute.simd.jit import kernel
from napari_flowct.compute.simd.lanes import LANES, full_lanes, load_lanes, positive
from napari_flowct.compute.simd.vectors import store

_VALUES, _ROUNDS, _TRIES = 4096, 8000, 5


def pace() -> float:
    """The triangles that all threads together weigh in a nanosecond. It is measured once."""
    return _pace_of(thread_count())


@cache
def _pace_of(threads: int) -> float:
    arrays = [np.ones(_VALUES, np.float32) for _ in range(2 * threads)]

    def nanoseconds() -> int:
        start = time.perf_counter_ns()
        thread_map(lambda values: _weigh(values, _ROUNDS), arrays)
        return time.perf_counter_ns() - start

    return (
        len(arrays) * _VALUES * _ROUNDS / float(np.median([nanoseconds() for _ in range(_TRIES)]))
    )


@kernel
def _weigh(values: np.ndarray, rounds: int) -> None:
    for _ in range(rounds):
        for at in range(0, len(values), LANES):
            u = load_lanes(values, at)
            store(values, at, u + u * positive(full_lanes(0.5) - abs(u - 2)))
