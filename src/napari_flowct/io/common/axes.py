"""Telling which axis of a stored array is which, and putting them in order."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_flowct.compute.measurement.scans import spread
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.lazy import LazyArray, joined, transposed
from napari_flowct.io.common.options import AXES

_SPELLINGS = {
    "scan": r"scans?|channel",
    "view": r"views?|angles?|theta\w*|projections?|rotation_angle",
    "row": r"rows?|vertical|y",
    "column": r"columns?|cols?|horizontal|x",
}
# Rows are taken for columns if their sums are this many times steadier.
_STEADIER = 5


def axes_named(labels: Any) -> tuple[str, ...] | None:
    """Our names for a file's labels, such as "theta:y:x"; None unless all are understood."""
    if isinstance(labels, str):
        labels = re.findall(r"\w+", labels)
    axes = tuple(
        next((axis for axis in AXES if re.fullmatch(_SPELLINGS[axis], str(label).lower())), "")
        for label in (labels if np.ndim(labels) == 1 else ())
    )
    is_complete = "" not in axes and {"view", "column"} <= set(axes)
    return axes if is_complete and len(set(axes)) == len(axes) else None


def checked_axes(given: Any, shape: tuple[int, ...]) -> tuple[str, ...]:
    axes = axes_named(given)
    if axes is None or len(axes) != len(shape):
        raise InputError(
            f"axes cannot be {given!r} for an array of shape {shape}. Name each axis once, in "
            f"order, from: {', '.join(AXES)}. View and column are needed."
        )
    return axes


def guess_axes(
    data: LazyArray, n_angles: int | None, time_axis: int | None, name: str
) -> tuple[str, ...]:
    """The usual order, unless the count of angles or the data show another."""
    shape = data.shape
    scan = None if data.ndim < 4 else time_axis or 0
    free = [k for k in range(data.ndim) if k != scan]
    matches = [k for k in free if shape[k] == n_angles]
    if not matches and data.ndim > 2:
        leading = time_axis or 0
        matches = [k for k in free if k != leading and shape[k] * shape[leading] == n_angles][:1]
        scan = leading if matches else scan
    if len(matches) > 1 and time_axis not in matches:
        usual = AXES if data.ndim == 4 else ("view", "row", "column")[:: 4 - data.ndim]
        raise InputError(
            f"{name} has shape {shape}, and more than one axis fits its {n_angles} angles. "
            f"Say which is which with axes, such as {','.join(usual)}."
        )
    view = time_axis if time_axis in matches else (matches or free)[0]
    if time_axis not in (None, view) and data.ndim == 3:
        scan = time_axis
    rest = iter(("row", "column")[-(data.ndim - 1 - (scan is not None)) :])
    axes = tuple(
        "view" if k == view else "scan" if k == scan else next(rest) for k in range(data.ndim)
    )
    if "row" in axes and _columns_come_first(in_order(data, axes)):
        return tuple({"row": "column", "column": "row"}.get(axis, axis) for axis in axes)
    return axes


def _columns_come_first(data: LazyArray) -> bool:
    """Turning moves matter along a row and keeps its sum, while the sum of a column changes."""
    views = spread(min(len(data), 60), 4)
    sample = np.asarray(data[views], np.float32)
    if min(sample.shape) < 3 or sample.shape[1] < 16 or not np.isfinite(sample).all():
        return False
    sample -= sample.mean(axis=(1, 2), keepdims=True)
    along_rows, along_columns = (sample.mean(axis=axis).std(axis=0).mean() for axis in (2, 1))
    return bool(along_rows > _STEADIER * along_columns + 1e-3 * sample.std())


def in_order(data: LazyArray, axes: Sequence[str]) -> LazyArray:
    """`(view, row, column)`, with scans one after the other and one row where there was none."""
    names = AXES if "scan" in axes else AXES[1:]
    data = transposed(data, [axes.index(name) if name in axes else None for name in names])
    return joined([data[k] for k in range(len(data))]) if "scan" in axes else data
