"""A scan as its file holds it."""

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_flowct.compute.geometry import Geometry, ParallelBeam


@dataclass(frozen=True, eq=False)
class RawScan:
    """The stored numbers, and whatever the file says about them. None: it does not say.

    Parameters
    ----------
    data
        Any array with `shape`, `dtype` and slicing, in its stored axis order.
    name
        What messages call the scan.
    path
        Where it came from; names of arrays in the options are looked up there.
    axes
        Names from `options.AXES`, one per axis of `data`.
    angles
        In radians: one per view, or per view of one scan.
    flats, darks
        Stacks of images `(image, [row,] column)`.
    flat_positions
        For each flat, the number of views taken before it.
    values
        One of `options.VALUES`.
    notes
        What was read and what was guessed, one sentence each.
    """

    data: Any
    _: KW_ONLY
    name: str = "The array"
    path: Path | None = None
    axes: tuple[str, ...] | None = None
    angles: np.ndarray | None = None
    timestamps: np.ndarray | None = None
    views_per_scan: int | tuple[int, ...] | None = None
    geometry: Geometry = field(default_factory=ParallelBeam)
    flats: Any = None
    darks: Any = None
    flat_positions: np.ndarray | None = None
    values: str | None = None
    notes: tuple[str, ...] = ()
