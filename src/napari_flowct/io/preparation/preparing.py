"""From a raw scan and the user's options to an acquisition."""

import math
from dataclasses import asdict, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_flowct.compute.estimation.center import find_center
from napari_flowct.compute.measurement.acquisition import Acquisition, altered, center_column
from napari_flowct.compute.measurement.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from napari_flowct.compute.measurement.scans import HOW_TO_GIVE_ANGLES, full_turns
from napari_flowct.compute.measurement.weights import indexed
from napari_flowct.compute.reconstruction.outside import offset_width
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.lazy import LazyArray, lazy, squeezed
from napari_flowct.compute.runtime.progress import notify, watch
from napari_flowct.io.common import lists, units
from napari_flowct.io.common.axes import checked_axes, guess_axes, in_order
from napari_flowct.io.common.limits import require_size
from napari_flowct.io.common.options import BEAMS, ReadOptions
from napari_flowct.io.common.raw import RawScan, noting
from napari_flowct.io.opening import array_named
from napari_flowct.io.preparation.calibrating import calibrated
from napari_flowct.io.preparation.treating import cleaned, corrected

# Two views are clearly more alike than two others if they differ this many times less.
_CLEARLY = 3
_LENGTHS = {"pixel_size", "source_to_axis", "axis_to_detector"}


def prepare(raw: RawScan, options: ReadOptions) -> Acquisition:
    """Turn a raw scan into line integrals with angles and a geometry.

    The result's `notes` say what was read and what was guessed; doubtful guesses are notices too.
    """
    notes: list[str] = []
    notices: list[str] = []
    with noting(notices):
        acquisition = _prepare(raw, options, notes)
    said = [*raw.notes, *notes, *acquisition.notes, *notices]
    return altered(acquisition, notes=tuple(dict.fromkeys(said)))


def _prepare(raw: RawScan, options: ReadOptions, notes: list[str]) -> Acquisition:
    acquisition, surround, turns = _cut(raw, options, notes)
    searches = acquisition.geometry.center is None and not raw.is_prepared
    acquisition = _centered(acquisition) if searches else acquisition
    if turns and (width := offset_width(acquisition)):
        with watch(on_notice=lambda _: None):  # they have been given
            acquisition, surround, _ = _cut(replace(raw, views_per_scan=turns), options, [])
            acquisition = _centered(acquisition) if searches else acquisition
        notes.append(
            "The object reaches past the edge that is near the axis, so a scan is a full turn. "
            f"An image_width of {width * options.binning} shows the whole field."
        )
    found = acquisition.data
    acquisition = cleaned(acquisition, raw, options, surround)
    if searches:
        with watch(on_notice=lambda _: None):
            acquisition = acquisition if acquisition.data is found else _centered(acquisition)
        first = options.kept("columns", surround.shape[2]).start
        in_file = first + (center_column(acquisition) + 0.5) * options.binning - 0.5
        notes.append(f"No center is given, so it is taken to be column {in_file:.2f}.")
    given = [name for name in ("center", "tilt") if getattr(options, name) is not None]
    guessed = {"center", "tilt"} - {*given, *raw.given} | ({"center"} if searches else set())
    return corrected(altered(acquisition, _guessed=tuple(sorted(guessed))), options)


def _centered(acquisition: Acquisition) -> Acquisition:
    geometry = replace(acquisition.geometry, center=find_center(acquisition))
    return altered(acquisition, geometry=geometry)


def _cut(
    raw: RawScan, options: ReadOptions, notes: list[str]
) -> tuple[Acquisition, LazyArray, tuple[int, ...] | None]:
    """The part that is kept, its views uncropped, and its full turns if scans may be such."""
    listed = _listed_angles(raw, options)
    if raw.angles is not None and listed is not raw.angles:
        notes.append("The scan's own angles are replaced by those given.")
    stored, axes = _stored(raw, options, listed, notes)
    n_views, n_rows, n_columns = (_length(stored, axes, axis) for axis in ("view", "row", "column"))
    require_size(raw.name, n_views * _length(stored, axes, "scan"), n_rows, n_columns)
    data = in_order(stored, axes)
    per_scan = options.views_per_scan
    if per_scan is None:
        per_scan = n_views if n_views < len(data) else raw.views_per_scan
    geometry = _geometry(raw, options)
    whole = Acquisition(
        data,
        _all_angles(listed, data, per_scan, raw, options, notes),
        geometry=geometry,
        views_per_scan=per_scan,
        timestamps=_timestamps(raw, options),
    )
    scans = whole.scans[options.kept("scans", whole.n_scans)]
    views = slice(scans[0].start, len(data) if options.scans is None else scans[-1].stop)
    rows, columns = options.kept("rows", n_rows), options.kept("columns", n_columns)
    geometry = _cropped(geometry, n_rows, rows, columns, options.binning)
    width = options.image_width or raw.image_width
    values, weights, surround = calibrated(raw, options, data, axes, (views, rows, columns), notes)
    if "row" not in axes:
        values, weights = indexed(values, weights, (slice(None), 0))
    acquisition = Acquisition(
        values,
        whole.angles[views],
        weights=weights,
        geometry=geometry,
        views_per_scan=tuple(scan.stop - scan.start for scan in scans),
        timestamps=None if whole.timestamps is None else whole.timestamps[views],
        shifts=None if raw.shifts is None else raw.shifts[views] / options.binning,
        image_width=width and width // options.binning,
    )
    is_open = per_scan is None and isinstance(geometry, ParallelBeam)
    return acquisition, surround, full_turns(whole.angles) if is_open else None


def _length(stored: LazyArray, axes: tuple[str, ...], axis: str) -> int:
    return stored.shape[axes.index(axis)] if axis in axes else 1


def _stored(
    raw: RawScan, options: ReadOptions, listed: Any, notes: list[str]
) -> tuple[LazyArray, tuple[str, ...]]:
    """The stored array, and the name of each of its axes."""
    data = lazy(raw.data)
    if data.dtype.kind not in "iuf" or not data.size:
        raise InputError(f"{raw.name} holds no real numbers. Choose another file or dataset.")
    if options.axes is not None:
        return data, checked_axes(options.axes, data.shape)
    n_angles = None if listed is None else np.size(listed)
    if raw.axes is not None:
        n_views = _length(data, raw.axes, "view")
        if n_angles and n_angles in data.shape and n_views % n_angles and n_angles % n_views:
            raise InputError(
                f"There are {n_angles} angles for {n_views} views. {raw.name} has shape "
                f"{data.shape}, taken to be {','.join(raw.axes)}. Set axes, or give other angles."
            )
        return data, raw.axes
    if data.ndim > 3:
        data = squeezed(data)
    if not 2 <= data.ndim <= 4:
        raise InputError(
            f"{raw.name} has shape {raw.data.shape}. A scan has views and columns, and may have "
            "scans and rows. Choose another file or dataset, or save one channel alone."
        )
    require_size(raw.name, max(data.shape), 1, sorted(data.shape)[-2])
    axes = guess_axes(data, n_angles, raw.time_axis, raw.name)
    guess = f"The axes of shape {data.shape} are taken to be {','.join(axes)}."
    if "row" in axes and axes[-3:] != ("view", "row", "column"):
        notify(f"{guess} If that is wrong, as when the first counts scans, set axes.")
    else:
        notes.append(guess)
    return data, axes


def _listed_angles(raw: RawScan, options: ReadOptions) -> Any:
    given = options.angles
    if not isinstance(given, str | PathLike):
        return raw.angles if given is None and options.step_degrees is None else given
    if stored := array_named(given, raw.path):
        return units.angles(np.asarray(stored.data), stored.unit, Path(given).name).radians
    return lists.read_angles(Path(given).expanduser()).radians


def _timestamps(raw: RawScan, options: ReadOptions) -> Any:
    given = options.timestamps
    if not isinstance(given, str | PathLike):
        return raw.timestamps if given is None else given
    if stored := array_named(given, raw.path):
        return units.seconds(np.asarray(stored.data), stored.unit)
    return lists.read_times(Path(given).expanduser())


def _all_angles(
    listed: Any,
    data: LazyArray,
    per_scan: Any,
    raw: RawScan,
    options: ReadOptions,
    notes: list[str],
) -> Any:
    """An angle for each view, where the angles at hand may be those of one scan."""
    if options.step_degrees:
        steps = options.step_degrees * np.arange(len(data))
        listed = np.deg2rad((options.start_degrees or 0) + steps)
        if options.views_per_scan is not None or per_scan is None:
            return _unless_restarted(listed, data, round(180 / abs(options.step_degrees)))
        one_scan = listed[: np.ravel(per_scan)[0]]
    elif listed is None:
        raise InputError(f"{raw.name} has no angles. {HOW_TO_GIVE_ANGLES}")
    else:
        one_scan = np.ravel(listed)
    n = len(one_scan)
    if not (np.all(np.equal(per_scan, n)) and 2 < n < len(data) and len(data) % n == 0):
        if listed is raw.angles and n != len(data):
            raise InputError(
                f"{raw.name} comes with {n} angles for {len(data)} views. {HOW_TO_GIVE_ANGLES}"
            )
        return listed
    # The second scan begins like the first if the stage went back; if it turned on, it begins
    # where the first ends, and if it turned around, it retraces the first.
    scans, inside = np.arange(len(data) // n)[:, None], n // 4
    half_turns = round((np.unwrap(one_scan)[-1] - one_scan[0]) / np.pi)
    if _distance(data, n + inside, n - 1 - inside) < _distance(data, n + inside, inside) / _CLEARLY:
        notify("The views show a stage that turns back and forth. If not, give all angles.")
        return np.where(scans % 2, one_scan[::-1], one_scan).ravel()
    if half_turns % 2 and _distance(data, n, n - 1) < _distance(data, n, 0):
        notes.append("The views show a stage that turns on from scan to scan.")
        return (one_scan + scans * half_turns * np.pi).ravel()
    notes.append("Every scan is taken to have the angles of the first.")
    return np.tile(one_scan, len(scans))


def _unless_restarted(angles: np.ndarray, data: LazyArray, half_turn: int) -> np.ndarray:
    """Angles that keep rising, unless the views clearly start again after every half turn."""
    for n in half_turn, half_turn + 1:
        if 2 < n < len(data) and len(data) % n == 0:
            neighbors = max(_distance(data, n - 2, n - 1), _distance(data, n, 0))
            if _distance(data, n, n - 1) > _CLEARLY * neighbors:
                notify(f"The views start again after every {n}. If not, give all angles.")
                return np.tile(angles[:n], len(data) // n)
    return angles


def _distance(data: LazyArray, view: int, other: int) -> float:
    first, second = np.asarray(data[[view, other]], np.float32)
    return float(np.nan_to_num(np.abs(first - second), posinf=0).mean())


def _geometry(raw: RawScan, options: ReadOptions) -> Geometry:
    """The file's geometry, with each field that the user gave in its place."""
    given = {
        field.name: value
        for field in fields(ConeBeam)
        if (value := getattr(options, field.name)) is not None
    }
    kind = type(raw.geometry) if options.beam is None else BEAMS[options.beam]
    names = {field.name for field in fields(kind)}
    if unused := sorted(set(given) - names):
        raise InputError(
            f"{unused[0]} does not apply to a {kind.__name__}. Set beam, or leave it out."
        )
    stored = {name: value for name, value in asdict(raw.geometry).items() if name in names}
    known = stored | given
    if raw.geometry.unit and options.unit not in (None, raw.geometry.unit):
        for name in (_LENGTHS & set(stored)) - set(given):
            known[name] *= units.length_ratio(raw.geometry.unit, known["unit"])
    if issubclass(kind, FanBeam) and not {"source_to_axis", "axis_to_detector"} <= set(known):
        raise InputError(
            f"A {options.beam} beam needs source_to_axis and axis_to_detector. "
            "Give both, in the unit of pixel_size."
        )
    return kind(**known)


def _cropped(
    geometry: Geometry, n_rows: int, rows: slice, columns: slice, binning: int
) -> Geometry:
    """The same geometry, told in the pixels that are kept."""
    if binning > (columns.stop - columns.start) / 2:
        raise InputError(f"Fewer than 2 columns are left at a binning of {binning}. Keep more.")
    changes: dict[str, Any] = {"pixel_size": geometry.pixel_size * binning}
    if geometry.center is not None:
        if not columns.start - 0.5 <= geometry.center <= columns.stop - 0.5:
            raise InputError(
                f"Columns {columns.start} to {columns.stop} leave out the rotation axis at "
                f"{geometry.center:g}. Keep columns on both sides of it."
            )
        # The center holds in the middle row, and the crop has another.
        lower = 0 if isinstance(geometry, ConeBeam) else (rows.start + rows.stop - n_rows) / 2
        center = geometry.center + lower * math.tan(geometry.tilt)
        changes["center"] = _binned(center - columns.start, binning)
    if isinstance(geometry, ConeBeam) and (rows != slice(0, n_rows) or binning > 1):
        level = (n_rows - 1) / 2 if geometry.center_row is None else geometry.center_row
        changes["center_row"] = _binned(level - rows.start, binning)
    return replace(geometry, **changes)


def _binned(position: float, binning: int) -> float:
    return (position - (binning - 1) / 2) / binning
