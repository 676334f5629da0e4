"""The moments at which the object jumps in the middle of a scan.

Whatever continuous flow the images follow, their misfit changes little from one view to the next,
except across a jump. So the view is found before anything is known of the jump itself.
"""

import numpy as np
from scipy import ndimage

from napari_flowct.compute.reconstruction.image_step import ImageSolver
from napari_flowct.compute.simd.filters import block_sums

_POOLED = 4  # pixels of the detector along each axis
_STANDS_OUT = 5.0  # times the largest squared change nearby; without a jump it stays below 2.5
# The views on each side that count as nearby. A jump during an exposure also changes the nearest.
_NEARBY = np.abs(np.arange(-6, 7)) > 1


def find_jolts(solver: ImageSolver) -> np.ndarray:
    """The time of the first view after each jump, from the residuals of the last proposal."""
    objective = solver.objective

    def in_scan(k: int) -> np.ndarray:
        data = objective.data[k]
        after = _steps_in(solver.residuals[k] * data.roots)
        return objective.acquisition.times[data.scan.views][after]

    return np.concatenate(objective.map(in_scan))


def _steps_in(residual: np.ndarray) -> np.ndarray:
    """The first view after each step. One bad view is no step, nor is a change of the flux."""
    if len(residual) <= len(_NEARBY):
        return np.zeros(0, int)
    slopes = np.diff(block_sums(residual, _POOLED, first_axis=1)).reshape(len(residual), -1)
    a, b, c = slopes[:-2], slopes[1:-1], slopes[2:]
    medians = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    changes = np.square(np.diff(medians, axis=0)).sum(axis=1)
    nearby = ndimage.maximum_filter(changes, footprint=_NEARBY, mode="constant")
    is_peak = changes > np.maximum(np.append(0, changes[:-1]), np.append(changes[1:], 0))
    return np.flatnonzero(is_peak & (changes > _STANDS_OUT * nearby)) + 2
