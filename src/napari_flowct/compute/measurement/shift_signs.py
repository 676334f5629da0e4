"""Whether the shifts that a file states are in its views, and with which sign."""

import numpy as np
from scipy import ndimage

from napari_flowct.compute.runtime.lazy import LazyArray

_TRIPLES, _ROWS = 8, 256
_VISIBLE = 0.5  # pixels by which a view must stick out from its neighbors
_BETTER = 1.5


def shift_signs(data: LazyArray, shifts: np.ndarray) -> np.ndarray:
    """For rows and for columns 1, -1, or 0 if the views are in place already.

    A view that is put right lies between its neighbors. Shifts that change slowly do not show in
    this way, and keep their sign.
    """
    signs = np.ones(2)
    first = max(0, (data.shape[1] - _ROWS) // 2)
    for axis in 0, 1:
        bends = np.abs(np.diff(shifts[:, axis], 2))
        starts = np.argsort(-bends, kind="stable")[:_TRIPLES]
        starts = starts[bends[starts] > 2 * _VISIBLE]
        margin = int(np.ptp(shifts[:, axis])) + 2
        length = min(data.shape[1], _ROWS) if axis == 0 else data.shape[2]
        if not starts.size or length < 2 * margin + 8:
            continue
        misses = dict.fromkeys((1, -1, 0), 0.0)
        for start in starts.tolist():
            views = np.asarray(data[start : start + 3, first : first + _ROWS])
            lines = ndimage.gaussian_filter1d(views.mean(axis=2 - axis), 1.5, order=1)
            offsets = shifts[start : start + 3, axis] - shifts[start + 1, axis]
            for sign in misses:
                back = [ndimage.shift(a, -sign * d) for a, d in zip(lines, offsets, strict=True)]
                misses[sign] += np.square(np.diff(back, 2, axis=0)[0, margin:-margin]).sum()
        best = min(misses, key=misses.__getitem__)
        if misses[1] > _BETTER * misses[best]:
            signs[axis] = best
    return signs
