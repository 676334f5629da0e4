"""The measured views, with all that is needed to reconstruct them."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from napari_flowct.compute.measurement.calibration import bin_pixels
from napari_flowct.compute.measurement.geometry import (
    ConeBeam,
    Geometry,
    ParallelBeam,
    image_pixel_size,
    scan_arc,
    source_distance,
)
from napari_flowct.compute.measurement.noise import noise_growth
from napari_flowct.compute.measurement.scans import (
    checked_angles,
    checked_counts,
    checked_timestamps,
    divide_into_scans,
    view_times,
)
from napari_flowct.compute.measurement.truncation import continued
from napari_flowct.compute.measurement.weights import (
    CountWeights,
    checked_weights,
    indexed,
    loaded_weights,
    mended,
    typical_weight,
)
from napari_flowct.compute.runtime.errors import InputError, require_count
from napari_flowct.compute.runtime.progress import checkpoint, notify
from napari_flowct.compute.runtime.threads import pieces

# Binning reads this many values at a time, so that the unbinned data need not fit in memory.
_READ_VALUES = 2**22
_NOISE_VALUES = 2**16
# More than two scans run side by side only if they hold no more than this many values in all.
_SHARED_VALUES = 2**19


@dataclass(frozen=True, eq=False, repr=False)
class Acquisition:
    """Line integrals in the order taken, and how they divide into scans.

    Parameters
    ----------
    data
        `(view, [row,] column)`: an array, or a lazy one whose slices are lazy too.
    angles
        One angle per view, in radians.
    geometry
        A `ParallelBeam`, `FanBeam` or `ConeBeam`.
    views_per_scan
        One count for all scans, or a count for each. By default a scan is half a turn in parallel
        beam and a full turn otherwise. Views left over after several scans belong to none.
    timestamps
        When each view was taken, in seconds. By default views are evenly spaced.
    weights
        How much each value counts: its inverse variance, up to a common factor. They broadcast to
        the data, and 0 ignores a value. `read` gives them where it has counts, as a lazy array.
    notes
        What a reader took from the file and what it guessed, one sentence each.

    Attributes
    ----------
    scans
        The views of each scan, as slices.
    times
        The time of each view in scans: scan k lasts from k to k + 1, whatever pause follows it.
    """

    data: Any
    angles: np.ndarray
    _: KW_ONLY
    geometry: Geometry = field(default_factory=ParallelBeam)
    views_per_scan: int | Sequence[int] | None = None
    timestamps: np.ndarray | None = None
    weights: Any = None
    notes: tuple[str, ...] = ()
    scans: tuple[slice, ...] = field(init=False)
    times: np.ndarray = field(init=False)
    # Parts keep these of the whole, so that they are weighed alike.
    _typical_weight: float = field(init=False)
    _is_weighed: bool = field(init=False, default=False)

    def __post_init__(self) -> None:
        data = _checked_data(self.data)
        n_views = data.shape[0]
        angles = checked_angles(self.angles, n_views)
        _require_fit(checked_geometry(self.geometry), data.shape[-1])
        timestamps = self.timestamps
        if timestamps is not None:
            timestamps = checked_timestamps(timestamps, n_views)
        counts = _scan_counts(angles, self.geometry, self.views_per_scan)
        weights = checked_weights(self.weights, data)
        _assign(
            self,
            data=data,
            weights=weights,
            _typical_weight=typical_weight(weights, data),
            angles=angles,
            timestamps=timestamps,
            scans=_slices(counts),
            times=view_times(counts, n_views, timestamps),
        )
        if isinstance(weights, np.ndarray):
            for k in (k for k, scan in enumerate(self.scans) if not weights[scan].any()):
                notify(f"All weights of scan {k} are 0, so its images are blank. Leave it out.")

    def __repr__(self) -> str:
        return f"<Acquisition {self.data.shape}, {self.n_scans} scans, {self.geometry}>"

    @property
    def n_scans(self) -> int:
        return len(self.scans)

    @property
    def image_shape(self) -> tuple[int, ...]:
        """`([z,] y, x)` of one reconstruction."""
        return (*self.data.shape[1:], self.data.shape[-1])

    @property
    def image_pixel_size(self) -> float:
        """The side of an image pixel, in the geometry's unit of length."""
        return image_pixel_size(self.geometry)

    @property
    def seconds_per_scan(self) -> float | None:
        """From the start of one scan to the start of the next, where timestamps tell."""
        if self.timestamps is None or self.n_scans < 2:
            return None
        return float(np.median(np.diff([self.timestamps[scan.start] for scan in self.scans])))

    def select(self, *, scans: slice = slice(None), rows: slice = slice(None)) -> "Acquisition":
        """Keep a run of scans and of detector rows. Time starts again at 0; nothing is loaded."""
        kept = self.scans[scans]
        if not kept or scans.step not in (None, 1) or rows.step not in (None, 1):
            raise InputError(f"Select an unbroken run of the {self.n_scans} scans and of the rows.")
        views = slice(kept[0].start, kept[-1].stop)
        key, geometry = [views], self.geometry
        if len(self.data.shape) == 3:
            first, stop, _ = rows.indices(self.data.shape[1])
            if stop <= first:
                raise InputError(f"No row is selected. Choose from the {self.data.shape[1]} rows.")
            key.append(slice(first, stop))
            if isinstance(geometry, ConeBeam):
                geometry = replace(geometry, center_row=center_row(self) - first)
        return _assign(
            _indexed(self, tuple(key)),
            angles=self.angles[views],
            geometry=geometry,
            views_per_scan=tuple(scan.stop - scan.start for scan in kept),
            timestamps=None if self.timestamps is None else self.timestamps[views],
            scans=tuple(slice(s.start - views.start, s.stop - views.start) for s in kept),
            times=self.times[views] - scans.indices(self.n_scans)[0],
        )


def _checked_data(data: Any) -> Any:
    if isinstance(data, np.ndarray) or not hasattr(data, "shape"):
        try:
            data = np.asarray(data).astype(np.float32, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            raise InputError(
                "The data are not real numbers. Give an array, or open a file with read()."
            ) from None
    if len(data.shape) not in (2, 3) or 0 in data.shape:
        raise InputError(
            f"The data have shape {data.shape}. Give (view, column) or (view, row, column)."
        )
    return data


def checked_geometry(geometry: object) -> Geometry:
    if not isinstance(geometry, Geometry):
        raise InputError(
            f"geometry cannot be {geometry!r}. Give a ParallelBeam(), FanBeam() or ConeBeam()."
        )
    return geometry


def _require_fit(geometry: Geometry, n_columns: int) -> None:
    if geometry.center is not None and not -0.5 <= geometry.center <= n_columns - 0.5:
        raise InputError(
            f"The center {geometry.center:g} is off the detector. "
            f"Give the column of the rotation axis, from 0 to {n_columns - 1}."
        )
    if source_distance(geometry) < 0.75 * n_columns:
        raise InputError(
            "The source would pass through the image. "
            "Give source_to_axis and axis_to_detector in the unit of pixel_size."
        )


def _scan_counts(angles: np.ndarray, geometry: Geometry, views_per_scan: Any) -> list[int]:
    if views_per_scan is not None:
        counts = checked_counts(views_per_scan, len(angles))
    elif not (counts := divide_into_scans(angles, scan_arc(geometry)) or []):
        notify(
            f"The angles do not advance in order, so all {len(angles)} views count as one scan. "
            "Set views_per_scan to divide them."
        )
        return [len(angles)]
    # A single view over is the end of the last turn, and counts for each scan leave no surprise.
    if (over := len(angles) - sum(counts)) > 1 and np.ndim(views_per_scan) == 0:
        notify(
            f"The last {over} views are too few for a scan of {counts[-1]} and are not used. "
            "Set views_per_scan to divide the views otherwise."
        )
    return counts


def _assign(acquisition: Acquisition, **fields: Any) -> Acquisition:
    for name, value in fields.items():
        object.__setattr__(acquisition, name, value)
    return acquisition


def _indexed(acquisition: Acquisition, key: Any) -> Acquisition:
    """A copy with part of the data and of their weights. The caller mends the other fields."""
    data, weights = indexed(acquisition.data, acquisition.weights, key)
    return _assign(copy(acquisition), data=data, weights=weights)


def with_data(acquisition: Acquisition, data: np.ndarray) -> Acquisition:
    """A loaded acquisition with other values of the same shape."""
    return _assign(copy(acquisition), data=data)


def weighed(acquisition: Acquisition, fitted: tuple[float, float] | None = None) -> Acquisition:
    """Give line integrals without weights those of counts, if their noise grows as such.

    With what `fit_weights` has `fitted`, no data are read.
    """
    if acquisition.weights is not None or acquisition._is_weighed:
        return acquisition
    rate, typical = fitted or fit_weights(acquisition)
    weights = _as_if_counted(acquisition, rate)
    return _assign(copy(acquisition), weights=weights, _typical_weight=typical, _is_weighed=True)


def fit_weights(acquisition: Acquisition) -> tuple[float, float]:
    """The rate at which the noise grows with the line integrals, and the typical weight then."""
    rate = noise_growth(noise_sample(acquisition)[0]) if acquisition.weights is None else 0.0
    return rate, typical_weight(_as_if_counted(acquisition, rate), acquisition.data)


def _as_if_counted(acquisition: Acquisition, rate: float) -> CountWeights | None:
    return CountWeights(acquisition.data, np.ones((), np.float32), rate) if rate else None


def noise_sample(acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
    """Some rows of the middle scan and their weights, in the order of angle."""
    scan, (_, *rows, n) = acquisition.scans[acquisition.n_scans // 2], acquisition.data.shape
    order = np.argsort(acquisition.angles[scan] % (2 * np.pi), kind="stable")
    some = [slice(None, None, -(-count * len(order) * n // _NOISE_VALUES)) for count in rows]
    part = _indexed(acquisition, (slice(None), *some))
    return load_views(part, scan)[order], load_weights(part, scan)[order]


def with_views(acquisition: Acquisition, kept: np.ndarray) -> Acquisition:
    """The views of a loaded acquisition that a mask keeps, at the times that they had."""
    counts = [int(kept[scan].sum()) for scan in acquisition.scans]
    return _assign(
        _indexed(acquisition, kept),
        angles=acquisition.angles[kept],
        times=acquisition.times[kept],
        timestamps=None,
        views_per_scan=tuple(counts),
        scans=_slices(counts),
    )


def _slices(counts: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(a, b) for a, b in pairwise(np.cumsum([0, *counts]).tolist()))


def is_slice(acquisition: Acquisition) -> bool:
    """Whether this is a stack of one row, whose rays stay level."""
    return acquisition.data.shape[1:-1] == (1,) and abs(center_row(acquisition)) <= 1


def as_slice(acquisition: Acquisition) -> Acquisition:
    """A stack of one row without that axis."""
    return _indexed(acquisition, (slice(None), 0))


def widened(acquisition: Acquisition, margin: int) -> Acquisition:
    """A loaded acquisition with more columns on each side, which have no weight."""
    sides = [(0, 0)] * (acquisition.data.ndim - 1) + [(margin, margin)]
    return _assign(
        copy(acquisition),
        data=continued(acquisition.data, margin),
        weights=np.pad(load_weights(acquisition, slice(None)), sides),
        _typical_weight=1.0,
        geometry=replace(acquisition.geometry, center=center_column(acquisition) + margin),
    )


def center_column(acquisition: Acquisition) -> float:
    center = acquisition.geometry.center
    return (acquisition.data.shape[-1] - 1) / 2 if center is None else center


def center_row(acquisition: Acquisition) -> float:
    row = getattr(acquisition.geometry, "center_row", None)
    if len(acquisition.data.shape) == 2:
        return 0.0
    return (acquisition.data.shape[1] - 1) / 2 if row is None else row


def image_times(acquisition: Acquisition, times: Any = None) -> np.ndarray:
    """The times that a user asked images for; by default the middle of each scan."""
    if times is None:
        return np.arange(acquisition.n_scans) + 0.5
    try:
        chosen = np.array(times, float).ravel()
    except (TypeError, ValueError):
        chosen = np.array([])
    if not (chosen.size and ((chosen >= 0) & (chosen <= acquisition.n_scans)).all()):
        raise InputError(
            f"Images cannot be made at times {times!r}. "
            f"Give times in scans, from 0 to {acquisition.n_scans}."
        )
    return chosen


def middle_scans(count: int) -> slice:
    """The three of `count` scans, or fewer, that stand for all when a sample is enough."""
    first = max(0, count // 2 - 1)
    return slice(first, first + 3)


def scans_at_once(acquisition: Acquisition) -> int:
    """How many scans may be worked on side by side, so that memory does not grow with the cores.

    Further threads help within a scan.
    """
    if not isinstance(acquisition.data, np.ndarray):  # a lazy array may not bear two readers
        return 1
    views = math.prod(acquisition.data.shape) // acquisition.n_scans
    size = max(math.prod(acquisition.image_shape), views)
    return max(_SHARED_VALUES // size, 2)


def views_around(acquisition: Acquisition, time: float) -> slice:
    """One scan's worth of views, as nearly centered on `time` as the acquisition allows."""
    start = min(max(time - 0.5, 0), acquisition.n_scans - 1)
    first, stop = np.searchsorted(acquisition.times, np.array([start, start + 1]) - 1e-9)
    return slice(int(first), int(stop))


def load_views(acquisition: Acquisition, views: slice) -> np.ndarray:
    """Some views as a float32 array, which may share memory with the acquisition.

    Values without weight are replaced by their neighbors', for the methods that weigh all alike.
    """
    values = mended(*indexed(acquisition.data, acquisition.weights, views))
    if not np.isfinite(values).all():
        raise InputError(
            "The data hold values that are not finite. Replace them, or open the file with "
            "read(), which mends them from their neighbors."
        )
    return values


def load_weights(acquisition: Acquisition, views: slice) -> np.ndarray:
    """The weights of some views, scaled so that 1 is typical in the object. Do not write to it."""
    if acquisition.weights is None:
        count = len(acquisition.angles[views])
        return np.broadcast_to(np.float32(1), (count, *acquisition.data.shape[1:]))
    weights = loaded_weights(acquisition.weights[views])
    return weights if acquisition._typical_weight == 1 else weights / acquisition._typical_weight


def binning_within(acquisition: Acquisition, columns: int, pixels: int) -> int:
    """The least binning that leaves images of at most this many columns and pixels."""
    shape, factor = np.array(acquisition.image_shape), 1
    while shape[-1] / factor > columns or np.maximum(shape / factor, 1).prod() > pixels:
        factor += 1
    return factor


def binned(acquisition: Acquisition, factor: int) -> Acquisition:
    """Average square blocks of detector pixels, and load the result.

    Rows and columns that do not fill a block are dropped from the end. A stack of fewer rows than
    `factor` becomes one row.
    """
    require_count("binning", factor)
    n_views, *detector = acquisition.data.shape
    factors = [min(factor, n) for n in detector]

    def averaged(load: Callable[[Acquisition, slice], np.ndarray]) -> np.ndarray:
        if factor == 1:
            return load(acquisition, slice(None))
        values = np.empty((n_views, *np.floor_divide(detector, factors)), np.float32)
        for views in pieces(n_views, _READ_VALUES // int(np.prod(detector))):
            checkpoint()
            values[views] = bin_pixels(load(acquisition, views), factors)
        return values

    weights = None if acquisition.weights is None else averaged(load_weights)
    changes: dict[str, Any] = {
        "center": (center_column(acquisition) + 0.5) / factor - 0.5,
        "pixel_size": acquisition.geometry.pixel_size * factor,
    }
    if isinstance(acquisition.geometry, ConeBeam):
        changes["center_row"] = (center_row(acquisition) + 0.5) / factor - 0.5
    return _assign(
        copy(acquisition),
        data=averaged(load_views),
        weights=weights,
        _typical_weight=1.0,
        geometry=replace(acquisition.geometry, **changes),
    )
