"""Keeping rings out of the flow. They stand still, and would pull it toward zero.

Reading spares stripes that may be a wire or a tube, and all if the user says so.
The flow has no use for either.
"""

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, with_data
from napari_flowct.compute.measurement.stripes import standing_peaks
from napari_flowct.compute.runtime.threads import thread_map

_SAMPLE, _FEWEST_VIEWS = 2**17, 32  # values and views from which each half finds the stripes
_AGREEMENT = 0.5


def without_rings(acquisition: Acquisition) -> Acquisition:
    """Take out stripes, if views from two quarter turns show the same ones. Data must be loaded."""
    data = acquisition.data
    first = np.sin(2 * acquisition.angles) >= 0
    halves = [np.flatnonzero(first), np.flatnonzero(~first)]
    if min(map(len, halves)) < _FEWEST_VIEWS / 2:
        return acquisition
    count = max(_FEWEST_VIEWS, _SAMPLE // data[0].size)
    rng = np.random.default_rng(0)
    a, b = thread_map(standing_peaks, [data[rng.permutation(half)[:count]] for half in halves])
    if 2 * np.vdot(a, b) <= _AGREEMENT * (np.vdot(a, a) + np.vdot(b, b)):
        return acquisition
    return with_data(acquisition, data - (a + b) / 2)
