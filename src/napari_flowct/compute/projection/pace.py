"""How fast this computer projects.

That is about half of a run, and the other kernels are of its kind. A plain loop of arithmetic
would tell the clock rate, and miss how much more a newer processor does in a cycle.
"""

import time
from functools import cache

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.projection.rays import Rays
from napari_flowct.compute.runtime.threads import thread_count, thread_map

_SIDE, _VIEWS, _PASSES, _TRIES = 192, 96, 12, 11


def pace() -> float:
    """The pixels times views that all threads project in a nanosecond. It is measured once."""
    return _pace_of(thread_count())


@cache
def _pace_of(threads: int) -> float:
    blank = Acquisition(np.zeros((_VIEWS, _SIDE)), np.linspace(0, np.pi, _VIEWS, endpoint=False))
    rays = Rays(blank, None, 0.5, slice(0, _VIEWS))
    images = [np.ones((_SIDE, _SIDE), np.float32)] * (_PASSES * threads)

    def nanoseconds() -> int:
        start = time.perf_counter_ns()
        thread_map(rays.project, images)
        return time.perf_counter_ns() - start

    typical = float(np.median([nanoseconds() for _ in range(_TRIES)]))
    return len(images) * _SIDE**2 * _VIEWS / typical
