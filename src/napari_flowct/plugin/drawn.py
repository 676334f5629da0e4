"""What the user has drawn in Labels and Points layers, as arguments for the stages."""

from typing import Any

import numpy as np

from napari_flowct.compute.measurement.acquisition import Acquisition
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.io.results.result import Result
from napari_flowct.plugin.layers import slider_times
from napari_flowct.plugin.record import FromLayer


def static_mask(painted: FromLayer, acquisition: Acquisition, rows: slice | None) -> FromLayer:
    """Where a Labels layer is painted at any time."""
    mask, form = np.asarray(painted.value) != 0, "({} != 0)"
    if mask.ndim == len(acquisition.image_shape) + 1:
        mask, form = mask.any(axis=0), f"{form}.any(axis=0)"
    if mask.shape != acquisition.image_shape:
        raise InputError(
            f"The static mask {painted.layer.name!r} has shape {mask.shape}, and the images have "
            f"{acquisition.image_shape}. Reconstruct, then paint on a new mask."
        )
    if rows:
        mask, form = mask[rows], f"{form}[{rows.start}:{rows.stop}]"
    return FromLayer(painted.layer, mask, form)


def body_labels(
    painted: FromLayer, acquisition: Acquisition, scans: int | None, rows: slice | None
) -> FromLayer:
    """A Labels layer for the first `scans` and some rows, as in a preview."""
    labels, form = painted.value, "{}"
    if np.ndim(labels) == len(acquisition.image_shape):
        labels, form = labels[None], "{}[None]"
    if scans:
        labels, form = labels[:scans], f"{form}[:{scans}]"
    if rows:
        labels, form = labels[:, rows], f"{form}[:, {rows.start}:{rows.stop}]"
    return FromLayer(painted.layer, labels, form)


def track_seeds(points: np.ndarray, result: Result) -> list[dict[str, Any]]:
    """Group points in world coordinates by the image that they were placed on, and give pixels."""
    ndim = len(result.flow.shape) if result.flow else 0
    if not len(points) or points.shape[1] < ndim:
        raise InputError("There are no points on the images to track. Place some, or choose none.")
    when = points[:, -ndim - 1] if points.shape[1] > ndim else np.zeros(len(points))
    images = abs(when[:, None] - slider_times(result)).argmin(axis=1)
    pixels = (points[:, -ndim:] / result.pixel_size).round(2)
    return [
        {"points": pixels[images == image].tolist(), "since": float(result.times[image])}
        for image in np.unique(images)
    ]
