"""Flats, darks and the logarithm, applied to views as they are read."""

from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from napari_flowct.compute.measurement.calibration import (
    MENDING_REACH,
    Calibration,
    bin_pixels,
    faulty_pixels,
    gains_of,
    guess_values,
    line_integrals,
    mend_lines,
    mend_pixels,
    open_beam,
    robust_mean,
)
from napari_flowct.compute.measurement.scans import spread
from napari_flowct.compute.measurement.weights import CountWeights
from napari_flowct.compute.runtime.errors import InputError
from napari_flowct.compute.runtime.lazy import PIECE_VALUES, Box, LazyArray, from_fetch, lazy
from napari_flowct.compute.runtime.memory import require_memory
from napari_flowct.compute.runtime.progress import each, notify
from napari_flowct.compute.runtime.threads import pieces
from napari_flowct.io.common.axes import in_order
from napari_flowct.io.common.options import ReadOptions
from napari_flowct.io.common.raw import RawScan
from napari_flowct.io.opening import images_at

# Scans of up to this many values, after crop and binning, are loaded; larger ones stay on disk.
LOADED_VALUES = 2**24
# The views and rows that guesses are made from.
_SAMPLE_VIEWS, _SAMPLE_ROWS = 16, 64


def calibrated(
    raw: RawScan,
    options: ReadOptions,
    data: LazyArray,
    axes: tuple[str, ...],
    crop: Box,
    notes: list[str],
) -> tuple[np.ndarray | LazyArray, Any, LazyArray]:
    """The line integrals `(view, row, column)` of the cropped and binned data, and their weights.

    Third come the same views without crop and binning, which may show air where these do not.
    """
    calibration = _calibration(raw, options, data, axes, notes)
    surround = from_fetch(partial(_fetch, data, calibration, (1, 1)), data.shape, np.float32)[
        crop[0]
    ]
    calibration = _cropped(calibration, crop)
    data = data[crop]
    calibration = replace(calibration, faulty=_faulty(data, calibration, raw.name))
    block = min(options.binning, data.shape[1]), options.binning
    shape = len(data), data.shape[1] // block[0], data.shape[2] // block[1]
    values = _unless_large(
        from_fetch(partial(_fetch, data, calibration, block), shape, np.float32), data, raw
    )
    if raw.weights is not None:
        given = in_order(lazy(raw.weights), axes)[crop]
        weights = from_fetch(partial(_binned, given, block), shape, np.float32)
        return values, _unless_large(weights, data, raw), surround
    if calibration.gains is None:
        return values, None, surround
    beam = np.broadcast_to(calibration.gains.mean(axis=0), (1, *data.shape[1:]))
    beam = np.nan_to_num(beam / np.nanmedian(beam))  # a pixel that is dead tells nothing
    if calibration.faulty is not None:
        beam[:, calibration.faulty] = 0
    return values, CountWeights(values, bin_pixels(beam, block)), surround


def _unless_large(values: LazyArray, data: LazyArray, raw: RawScan) -> np.ndarray | LazyArray:
    """Load what is made from the stored `data`, if it is small or they are in memory anyway."""
    if values.size > LOADED_VALUES and type(raw.data) is not np.ndarray:
        return values
    require_memory(values.nbytes, raw.name)
    loaded = np.empty(values.shape, np.float32)

    def load(views: slice) -> None:
        loaded[views] = values[views]

    each("Reading", load, _pieces(data))
    return loaded


def _binned(values: LazyArray, block: tuple[int, int], box: Box) -> np.ndarray:
    rows = slice(box[1].start * block[0], box[1].stop * block[0])
    return bin_pixels(np.asarray(values[box[0], rows], np.float32), block)[..., box[2]]


def _pieces(data: LazyArray) -> list[slice]:
    return pieces(len(data), PIECE_VALUES // data[0].size)


def _fetch(
    data: LazyArray, calibration: Calibration, block: tuple[int, int], box: Box
) -> np.ndarray:
    """A block of the result. Whole lines are read, so that it is the same however it is cut."""
    rows = slice(box[1].start * block[0], box[1].stop * block[0])
    parts = []
    for piece in _pieces(data[box[0], rows]):
        views = slice(box[0].start + piece.start, box[0].start + piece.stop)
        values = mend_pixels(_line_integrals(data, calibration, views, rows))
        if np.isnan(values[..., 0]).any():
            wider = [
                slice(max(0, s.start - MENDING_REACH), s.stop + MENDING_REACH)
                for s in (views, rows)
            ]
            around = mend_pixels(_line_integrals(data, calibration, *wider))
            around = mend_lines(around)
            values = around[views.start - wider[0].start :, rows.start - wider[1].start :][
                : values.shape[0], : values.shape[1]
            ]
        parts.append(bin_pixels(values, block)[..., box[2]])
    return np.concatenate(parts)


def _line_integrals(
    data: LazyArray, calibration: Calibration, views: Any, rows: slice = slice(None)
) -> np.ndarray:
    stored = np.asarray(data[views, rows])
    return line_integrals(stored, calibration, np.arange(len(data))[views], rows)


def _calibration(
    raw: RawScan, options: ReadOptions, data: LazyArray, axes: tuple[str, ...], notes: list[str]
) -> Calibration:
    kind = options.values
    if options.flat is not None or options.dark is not None:
        if kind not in (None, "counts"):
            raise InputError(f"A flat or dark applies to counts, not to {kind}. Leave one out.")
        kind = "counts"
    kind = kind or raw.values
    images = partial(_images, raw=raw, axes=axes, shape=data.shape[1:])
    # Flats of ones are a placeholder, which simulators write beside values of any kind.
    if not (kind or raw.flats is None or (np.asarray(images(raw.flats, "flat")[0]) == 1).all()):
        kind = "counts"
    dark, positions = np.zeros((1, 1), np.float32), None
    if kind is None:
        kind, is_sure = guess_values(_sample(data, dark, raw.name))
        guess = f"The values are taken to be {kind}, from the data."
        if is_sure:
            notes.append(guess)
        else:
            notify(f"{guess} That is not certain; if the object comes out dark, set values.")
    if kind == "line-integrals":
        return Calibration()
    if kind == "transmission":
        return Calibration(np.ones((1, 1, 1), np.float32))
    if (darks := raw.darks if options.dark is None else options.dark) is not None:
        groups = darks if isinstance(darks, tuple) else (darks,)
        dark = np.mean(np.broadcast_arrays(*(_mean(images(g, "dark")) for g in groups)), axis=0)
    if options.flat is None and raw.flats is None:
        level = open_beam(_sample(data, dark, raw.name))
        notify(
            f"{raw.name} has no flat, so the open beam is estimated at {level:.6g} counts from the "
            "brightest part of the views. Give a flat for true gray values and fewer rings."
        )
        return Calibration(np.full((1, 1, 1), level, np.float32), dark=dark)
    if isinstance(options.flat, tuple):
        stacks = [images(flat, "flat") for flat in options.flat]
        positions = np.linspace(0, len(data), len(stacks))
    elif options.flat is None and raw.flat_positions is not None:
        stack, positions = images(raw.flats, "flat"), np.unique(raw.flat_positions)
        stacks = [stack[np.flatnonzero(raw.flat_positions == at)] for at in positions]
    else:
        stacks = [images(raw.flats if options.flat is None else options.flat, "flat")]
    notes.append(
        f"Counts are corrected with {sum(map(len, stacks))} flat(s)"
        + (f", interpolated between {len(stacks)} times," if len(stacks) > 1 else "")
        + (" and no dark." if darks is None else " and the dark.")
    )
    require_memory(12 * len(stacks) * data[0].size, f"{len(stacks)} flats")
    flats = np.stack(np.broadcast_arrays(*map(_mean, stacks)))
    return Calibration(gains_of(flats, dark), positions, dark)


def _sample(data: LazyArray, dark: np.ndarray, name: str) -> np.ndarray:
    """A few views and rows less the dark, with what is not finite mended."""
    rows = spread(data.shape[1], _SAMPLE_ROWS)
    sample = np.asarray(data[spread(len(data), _SAMPLE_VIEWS), rows], np.float32)
    sample -= np.broadcast_to(dark, data.shape[1:])[rows]
    sample[np.isinf(sample)] = np.nan
    if not np.nan_to_num(sample).any():
        raise InputError(f"The views of {name} are blank. Choose another file or dataset.")
    return mend_lines(mend_pixels(sample))


def _images(
    given: Any, what: str, *, raw: RawScan, axes: tuple[str, ...], shape: tuple[int, ...]
) -> LazyArray:
    """Flats or darks as `(image, row, column)`. They are stored like views or as pictures."""
    if isinstance(given, str | PathLike):
        given = images_at(given, raw.path)
    images = lazy(given if hasattr(given, "shape") else np.asarray(given))
    if images.dtype.kind in "iuf" and images.size == 1:
        return lazy(np.asarray(images).reshape(1, 1, 1))
    like_views = [axis for axis in axes if axis != "scan"]
    one = [axis for axis in like_views if axis != "view"]
    for order in one, like_views, ["view", *one], ["row", "column"], ["view", "row", "column"]:
        if len(order) == images.ndim and images.dtype.kind in "iuf":
            stack = in_order(images, order)
            if stack.shape[1:] == shape and len(stack):
                return stack
    raise InputError(
        f"The {what} has shape {images.shape}, and a view of {raw.name} has {shape[0]} rows of "
        f"{shape[1]} columns. Give a {what} of the whole detector, before crop and binning."
    )


def _mean(images: LazyArray) -> np.ndarray:
    return robust_mean(np.asarray(images[piece]) for piece in _pieces(images))


def _cropped(calibration: Calibration, crop: Box) -> Calibration:
    def cut(images: np.ndarray | None) -> np.ndarray | None:
        if images is None or images.shape[-2:] == (1, 1):
            return images
        return images[..., crop[1], crop[2]].copy()

    positions = calibration.positions
    return replace(
        calibration,
        gains=cut(calibration.gains),
        dark=cut(calibration.dark),
        positions=None if positions is None else positions - crop[0].start,
    )


def _faulty(data: LazyArray, calibration: Calibration, name: str) -> np.ndarray | None:
    """Count the bad pixels, in a sample of views if the scan is large, and find the faulty ones."""
    views = spread(len(data), max(_SAMPLE_VIEWS, min(len(data), LOADED_VALUES // data[0].size)))
    first = np.asarray(data[0])
    failures, is_constant = np.zeros(first.shape, np.float32), np.ones(first.shape, bool)

    def look(piece: slice) -> None:
        stored = np.asarray(data[views[piece]])
        values = line_integrals(stored, calibration, views[piece], slice(None))
        failures[...] += np.isnan(values).sum(axis=0)
        is_constant[...] &= (stored == first).all(axis=0)

    each("Looking for bad pixels", look, _pieces(data[views]))
    shares = failures / len(views)
    are_counts = calibration.gains is not None
    faulty = faulty_pixels(shares, is_constant & are_counts)
    causes = "dead, hot or no brighter than the dark" if are_counts else "not finite"
    if shares.mean() > 0.5:
        raise InputError(
            f"{shares.mean():.0%} of the pixels of {name} are {causes}. Check flat and dark, keep "
            "only the rows and columns in the beam, or set values if these are not counts."
        )
    if bad := int(failures.sum(dtype=float)):
        count = (
            f"{bad:,}" if len(views) == len(data) else f"About {bad * len(data) // len(views):,}"
        )
        notify(
            f"{count} pixels of {name} ({100 * shares.mean():.2g}%) are {causes}, "
            "and are mended from their neighbors."
        )
    if more := int((faulty & (shares < 1)).sum()):
        notify(f"{more} detector pixel(s) of {name} are stuck or erratic, and mended in all views.")
    return faulty if more else None
