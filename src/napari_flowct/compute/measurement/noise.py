"""The noise in measured views."""

import math

import numpy as np

_SAMPLE = 2**19
_MEDIAN_OF_NORMAL = 0.6745  # the median of |x| for a standard normal x


def noise_level(views: np.ndarray) -> float:
    """Estimate the standard deviation of white noise in `(view, [row,] column)` line integrals.

    High differences along the detector cancel smooth signal, and along the views also the edges
    that stay put. The lowest answer is taken. The median ignores the remaining edges, but detail
    as fine as a pixel that changes from view to view counts as noise.
    """
    if views.ndim == 3:
        views = views[:, :: max(1, views.size // _SAMPLE)]
    estimates = []
    for along_views, along_columns in (0, 4), (2, 2), (4, 4):
        rough = np.diff(np.diff(views, along_views, axis=0), along_columns, axis=-1)
        rough = rough[rough != 0]  # exact zeros are air without noise, or padding
        gain = math.comb(2 * along_views, along_views) * math.comb(2 * along_columns, along_columns)
        if rough.size:
            estimates.append(robust_deviation(rough) / math.sqrt(gain))
    return float(min(estimates, default=0.0))


def robust_deviation(values: np.ndarray) -> float:
    """The standard deviation of zero-mean normal values, unmoved by outliers among them."""
    return float(np.median(np.abs(values))) / _MEDIAN_OF_NORMAL if values.size else 0.0
