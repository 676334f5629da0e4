"""Dividing views into scans."""

import numpy as np


def divide_into_scans(angles: np.ndarray, arc: float) -> list[int]:
    """Count the views of each successive scan of `arc` radians. Leftover views are not counted."""
    if len(angles) < 2:
        return [len(angles)]
    step = np.median(np.abs(np.diff(np.unwrap(angles))))
    index = np.floor((np.arange(len(angles)) + 1e-3) * step / arc).astype(int)
    counts = np.bincount(index).tolist()
    if len(counts) > 1 and counts[-1] < counts[0] - 1:
        counts.pop()
    return counts
