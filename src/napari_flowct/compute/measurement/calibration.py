"""From what a detector counts to line integrals. Arrays here are `(view, row, column)`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

# A pixel is dead if its gain is below this share of its neighbors'.
_DEAD_GAIN = 0.1
# A pixel is hot if it is this much brighter than both the open beam and its neighbors.
_HOT_TRANSMISSION = 2.0
# A pixel that fails in this share of the views, unlike its neighbors, is wrong in the rest too.
_FAULTY_SHARE = 0.05
# The outer columns that are looked at for air, as a share of all.
_EDGE = 0.02
# Levels that differ by less than this share of the object's contrast are the same.
_LEVEL = 0.03
# Without other evidence, fractions below this are not counts.
_FEWEST_COUNTS = 200
# So many adjacent columns can be faulty together; a wider shadow may be the object's.
_FAULTY_RUN = 6
# The brightest of a pixel's flats is left out if it is this many deviations above the others.
_STRAY = 6.0
# How many views or rows away a wholly bad line looks for good ones.
MENDING_REACH = 4


@dataclass(frozen=True, eq=False)
class Calibration:
    """What turns stored values into line integrals. The default leaves them as they are.

    Parameters
    ----------
    gains
        Flats less the dark, in the order taken; None if the logarithm is taken already.
    positions
        For each gain, the number of views taken before it.
    dark
        Broadcasts to `(row, column)`.
    faulty
        The pixels `(row, column)` that are not trusted in any view.
    """

    gains: np.ndarray | None = None
    positions: np.ndarray | None = None
    dark: np.ndarray | None = None
    faulty: np.ndarray | None = None


def gains_of(flats: np.ndarray, dark: np.ndarray) -> np.ndarray:
    """Flats less the dark, with NaN where a pixel does not respond."""
    gains = np.nan_to_num(flats - dark, posinf=0, neginf=0)
    around = ndimage.median_filter(gains, (1, 1, 5), mode="mirror")
    return np.where(gains > _DEAD_GAIN * np.maximum(around, 0), gains, np.nan).astype(np.float32)


def line_integrals(
    stored: np.ndarray, calibration: Calibration, views: np.ndarray, rows: slice
) -> np.ndarray:
    """Calibrate the given views and rows of a scan. Bad pixels come out as NaN."""
    with np.errstate(all="ignore"):
        values = stored.astype(np.float32)
        if calibration.dark is not None:
            values -= _rows_of(calibration.dark, rows)
        if calibration.gains is not None:
            values /= _gains_at(calibration, views, rows)
            _mark_hot(values)
            np.negative(np.log(values, out=values), out=values)
    values[np.isinf(values)] = np.nan
    if calibration.faulty is not None:
        values[:, calibration.faulty[rows]] = np.nan
    return values


def _rows_of(images: np.ndarray, rows: slice) -> np.ndarray:
    return images if images.shape[-2] == 1 else images[..., rows, :]


def _gains_at(calibration: Calibration, views: np.ndarray, rows: slice) -> np.ndarray:
    assert calibration.gains is not None
    gains = _rows_of(calibration.gains, rows)
    if calibration.positions is None or len(gains) == 1:
        return gains
    place = np.interp(views + 0.5, calibration.positions, np.arange(len(gains)))
    before = np.minimum(place.astype(int), len(gains) - 2)
    share = (place - before).astype(np.float32)[:, None, None]
    return gains[before] * (1 - share) + gains[before + 1] * share


def _mark_hot(transmission: np.ndarray) -> None:
    view, row, column = np.nonzero(transmission > _HOT_TRANSMISSION)
    last = transmission.shape[2] - 1
    left = transmission[view, row, np.minimum(abs(column - 1), last)]
    right = transmission[view, row, abs(last - abs(last - column - 1))]
    hot = transmission[view, row, column] > _HOT_TRANSMISSION * np.fmax(left, right)
    transmission[view[hot], row[hot], column[hot]] = np.nan


def faulty_pixels(failures: np.ndarray, is_constant: np.ndarray) -> np.ndarray:
    """The short runs of pixels that often fail, or are stuck at one value, from shares of views."""
    around = ndimage.median_filter(failures, (1, 2 * _FAULTY_RUN + 1), mode="mirror")
    faulty = (failures > _FAULTY_SHARE) & (around < failures / 10)
    # Air without noise is constant too, and reaches the edge.
    padded = np.pad(is_constant, [(0, 0), (_FAULTY_RUN, _FAULTY_RUN)], constant_values=True)
    wide = ndimage.binary_opening(padded, np.ones((1, _FAULTY_RUN + 1)))
    return faulty | (is_constant & ~wide[:, _FAULTY_RUN:-_FAULTY_RUN])


def robust_mean(images: Iterable[np.ndarray]) -> np.ndarray:
    """The mean of flats or darks, which come a few at a time, without a zinger in one of them."""
    count, total, squares, highest = 0, np.zeros(()), np.zeros(()), np.array(-np.inf)
    for some in images:
        count, total = count + len(some), total + some.sum(axis=0, dtype=float)
        squares = squares + np.square(some, dtype=float).sum(axis=0)
        highest = np.maximum(highest, some.max(axis=0))
    if count < 3:
        return np.asarray(total / count, np.float32)
    with np.errstate(invalid="ignore"):
        others = (total - highest) / (count - 1)
        variance = np.maximum((squares - highest**2) / (count - 1) - others**2, 0)
        usual = np.median(np.nan_to_num(highest - others))
        is_stray = highest - others > _STRAY * np.maximum(np.sqrt(variance), usual)
    return np.where(is_stray, others, total / count).astype(np.float32)


def mend_pixels(values: np.ndarray) -> np.ndarray:
    """Replace NaN, in place, by a straight line between the good pixels to its left and right."""
    columns = np.arange(values.shape[2])
    bad = np.isnan(values)
    for view, row in np.argwhere(bad.any(axis=2) & ~bad.all(axis=2)):
        line, gaps = values[view, row], bad[view, row]
        line[gaps] = np.interp(columns[gaps], columns[~gaps], line[~gaps])
    return values


def mend_lines(values: np.ndarray) -> np.ndarray:
    """Replace lines that are all NaN by the nearest good rows or views; failing that, by air."""
    bad = np.isnan(values[..., 0])
    for view, row in np.argwhere(bad):
        values[view, row] = 0
        for d in range(1, MENDING_REACH + 1):
            near = [
                values[v, r]
                for v, r in [(view, row - d), (view, row + d), (view - d, row), (view + d, row)]
                if 0 <= v < bad.shape[0] and 0 <= r < bad.shape[1] and not bad[v, r]
            ]
            if near:
                values[view, row] = np.mean(near, axis=0)
                break
    return values


def bin_pixels(values: np.ndarray, block: Sequence[int]) -> np.ndarray:
    """Average blocks of `([rows,] columns)` in each view. What does not fill a block is dropped."""
    if max(block) == 1:
        return values
    counts = [(n // side, side) for n, side in zip(values.shape[1:], block, strict=True)]
    whole = values[:, *(slice(n * side) for n, side in counts)]
    blocks = whole.reshape(-1, *(k for pair in counts for k in pair))
    return blocks.mean(axis=tuple(range(2, blocks.ndim, 2)))


def _edges(n_columns: int) -> tuple[np.ndarray, np.ndarray]:
    left = np.arange(min(n_columns, max(2, round(_EDGE * n_columns))))
    return left, n_columns - 1 - left


def air_columns(brightness: np.ndarray) -> np.ndarray:
    """The outer columns that see only air in a sample of views; none if the object is too wide.

    Air is brighter than the rest and level, where the flank of a wide object slopes.
    """
    profile = brightness.mean(axis=(0, 1))
    contrast, air = np.ptp(profile), [np.array([], int)]
    for edge, inward in zip(_edges(len(profile)), (1, -1), strict=True):
        inner = np.clip(edge + inward * len(edge), 0, len(profile) - 1)
        level = profile[edge].mean()
        is_level = abs(level - profile[inner].mean()) <= _LEVEL * contrast
        if is_level and level >= np.quantile(profile, 0.98) - 3 * _LEVEL * contrast:
            air.append(edge)
    return np.concatenate(air)


def open_beam(counts: np.ndarray) -> float:
    """The counts without an object: those of the air beside it, or else the brightest."""
    air = air_columns(counts)
    return float(np.median(counts[..., air]) if air.size else np.quantile(counts, 0.99))


def guess_values(sample: np.ndarray) -> tuple[str, bool]:
    """Tell counts, transmission and line integrals apart at any scale, and say if that is sure.

    An object is thinnest at the edges of the detector, so these are the brightest part of counts
    and the lowest of line integrals.
    """
    profile = sample.mean(axis=(0, 1))
    low, high = sorted(profile[edge].mean() for edge in _edges(len(profile)))
    is_integer = bool((sample == np.round(sample)).all())
    edges_are_bright, edges_are_dim = low > profile.mean(), high < profile.mean()
    if low <= _LEVEL * np.abs(profile).max():
        return "line-integrals", edges_are_dim and not is_integer
    if (low + high) / 2 < profile.mean() and not is_integer:
        return "line-integrals", edges_are_dim and air_columns(-sample).size > 0
    level = open_beam(sample)
    has_air = air_columns(sample).size > 0
    if not (has_air or is_integer) and 1.5 < level < _FEWEST_COUNTS:
        return "line-integrals", False  # the inside of a wide object, which may have any profile
    is_transmission = level < 1.1 and (level > 0.9 or not has_air)
    return "transmission" if is_transmission else "counts", edges_are_bright and has_air
