"""Matter that lies outside the image's circle and still casts a shadow."""

import math

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, center_column
from napari_flowct.compute.measurement.geometry import source_distance
from napari_flowct.compute.measurement.noise import robust_deviation
from napari_flowct.compute.measurement.truncation import FARTHEST, overhang
from napari_flowct.compute.measurement.weights import indexed, mended, sample_keys

_VIEWS = 48  # so many are looked at
_SHADOW = 0.03  # of the densest line integral: fainter values are taken for air, and so is noise
_RARE = 0.03  # a share of the lines that may be chance
_NEAREST = 0.75  # of the source's distance: no matter lies further from the axis


def outside_margin(acquisition: Acquisition) -> int:
    """By how many pixels a side an image must grow to hold all matter that the views show."""
    lines, center = _some_lines(acquisition), center_column(acquisition)
    n = lines.shape[-1]
    noise = robust_deviation(np.diff(lines, 2)) / np.sqrt(6)
    shadow = np.abs(lines) > max(_SHADOW * np.quantile(np.abs(lines), 0.999), 3 * noise)
    seen = shadow.mean(axis=0) > _RARE
    reach = np.abs(np.arange(n) - center)
    for end in 0, -1:
        if seen[end]:
            reach[end] += np.median(overhang(lines[shadow[:, end]])[:, end])
    source = source_distance(acquisition.geometry)
    column = reach[seen].max(initial=0)
    radius = min(column / np.hypot(1, column / source), _NEAREST * source)
    margin = min(radius - n / 2, FARTHEST * n + abs(center - (n - 1) / 2))
    return math.ceil(margin) if margin > 1 else 0


def _some_lines(acquisition: Acquisition) -> np.ndarray:
    """`(line, column)`, from all through the series."""
    data, weights = acquisition.data, acquisition.weights
    views = [mended(*indexed(data, weights, key)) for key in sample_keys(data.shape, _VIEWS)]
    return np.nan_to_num(np.concatenate(views), posinf=0, neginf=0).reshape(-1, data.shape[-1])
