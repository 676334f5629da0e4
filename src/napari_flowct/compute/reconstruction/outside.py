"""Matter that lies outside the image's circle and still casts a shadow."""

import math

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition, center_column
from napari_flowct.compute.measurement.geometry import source_distance
from napari_flowct.compute.measurement.loading import unchecked_views
from napari_flowct.compute.measurement.noise import robust_deviation
from napari_flowct.compute.measurement.truncation import FARTHEST, overhang
from napari_flowct.compute.measurement.weights import sample_keys

_VIEWS = 48  # so many are looked at
_SHADOW = 0.03  # of the densest line integral: fainter values are taken for air, and so is noise
_RARE = 0.03  # a share of the lines that may be chance
# Times the distance from the axis to the near edge: that to the far edge, and the object's radius.
_OFFSET, _PAST = 1.5, 1.15
_NEAREST = 0.75  # of the source's distance: no matter lies further from the axis


def outside_margin(acquisition: Acquisition) -> int:
    """By how many pixels a side an image must grow to hold all matter that the views show."""
    n, center = acquisition.data.shape[-1], center_column(acquisition)
    column = _shadowed(acquisition).max(initial=0)
    source = source_distance(acquisition.geometry)
    radius = min(column / np.hypot(1, column / source), _NEAREST * source)
    farthest = (0.5 + FARTHEST) * n + abs(center - (n - 1) / 2)
    margin = min(radius, farthest) - acquisition.image_shape[-1] / 2
    return math.ceil(margin) if margin > 1 else 0


def offset_width(acquisition: Acquisition) -> int | None:
    """The width of the whole field, if the axis is so far to one side that it takes a full turn.

    The object then reaches past the near edge, and a half turn sees only a part of it.
    """
    center = center_column(acquisition)
    near, far = sorted((center + 0.5, acquisition.data.shape[-1] - 0.5 - center))
    if far < _OFFSET * near or _shadowed(acquisition).max(initial=0) < _PAST * near:
        return None
    return math.ceil(2 * far)


def _shadowed(acquisition: Acquisition) -> np.ndarray:
    """How far from the axis the columns are that show matter, and at an edge how far that goes."""
    lines = _some_lines(acquisition)
    noise = robust_deviation(np.diff(lines, 2)) / np.sqrt(6)
    shadow = np.abs(lines) > max(_SHADOW * np.quantile(np.abs(lines), 0.999), 3 * noise)
    seen = shadow.mean(axis=0) > _RARE
    reach = np.abs(np.arange(lines.shape[-1]) - center_column(acquisition))
    for end in 0, -1:
        if seen[end]:
            reach[end] += np.median(overhang(lines[shadow[:, end]])[:, end])
    return reach[seen]


def _some_lines(acquisition: Acquisition) -> np.ndarray:
    """`(line, column)`, from all through the series."""
    data = acquisition.data
    views = [unchecked_views(acquisition, key) for key in sample_keys(data.shape, _VIEWS)]
    return np.nan_to_num(np.concatenate(views), posinf=0, neginf=0).reshape(-1, data.shape[-1])
