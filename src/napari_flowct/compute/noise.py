"""The noise in measured views."""

import numpy as np

_SAMPLE = 2**19
_MEDIAN_OF_NORMAL = 0.6745  # the median of |x| for a standard normal x


def noise_level(views: np.ndarray) -> float:
    """Estimate the standard deviation of white noise in `(view, [row,] column)` line integrals.

    High differences along the detector cancel smooth signal, and along the views also the edges
    that stay put. The lower of the two answers is taken. The median ignores the remaining edges.
    """
    if views.ndim == 3:
        views = views[:, :: max(1, views.size // _SAMPLE)]
    estimates = []
    for along_views, along_columns in (0, 4), (2, 2):
        rough = np.diff(np.diff(views, along_views, axis=0), along_columns, axis=-1)
        rough = rough[rough != 0]  # exact zeros are air without noise, or padding
        gain = np.sqrt(70 if along_views == 0 else 36)  # the sum of the squared binomials
        if rough.size:
            estimates.append(robust_deviation(rough) / gain)
    return float(min(estimates, default=0.0))


def robust_deviation(values: np.ndarray) -> float:
    """The standard deviation of zero-mean normal values, unmoved by outliers among them."""
    return float(np.median(np.abs(values))) / _MEDIAN_OF_NORMAL if values.size else 0.0
