"""From what a detector counts to line integrals. Arrays here are `(view, row, column)`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from napari_flowct.compute.runtime.lazy import Box
from napari_flowct.compute.runtime.threads import by_blocks

# A pixel is dead if its gain is below this share of its neighbors'.
_DEAD_GAIN = 0.1
# A pixel is hot if it is this much brighter than both the open beam and its neighbors.
_HOT_TRANSMISSION = 2.0
# The outer columns that are looked at for air, as a share of all.
_EDGE = 0.02
# Levels that differ by less than this share of the object's contrast are the same.
_LEVEL = 0.03
# Without other evidence, fractions below this are not counts.
_FEWEST_COUNTS = 200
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
    darks, dark_positions
        Like the gains and their positions.
    doses
        For each view, its exposure over that of the gains.
    marker
        From this value up, a stored number says that its pixel measures nothing.
    faulty
        The pixels `(row, column)` that are not trusted in any view.
    """

    gains: np.ndarray | None = None
    positions: np.ndarray | None = None
    darks: np.ndarray | None = None
    dark_positions: np.ndarray | None = None
    doses: np.ndarray | None = None
    marker: float = np.inf
    faulty: np.ndarray | None = None

    def cropped(self, box: Box) -> "Calibration":
        """For a block of the stored values, before faulty pixels are known."""

        def cut(images: np.ndarray | None) -> np.ndarray | None:
            if images is None or images.shape[1:] == (1, 1):
                return images
            return np.ascontiguousarray(images[:, box[1], box[2]])

        def moved(positions: np.ndarray | None) -> np.ndarray | None:
            return None if positions is None else positions - box[0].start

        return Calibration(
            cut(self.gains),
            moved(self.positions),
            cut(self.darks),
            moved(self.dark_positions),
            None if self.doses is None else self.doses[box[0]],
            self.marker,
        )


def gains_of(flats: np.ndarray, darks: np.ndarray) -> np.ndarray:
    """Flats less the darks, with NaN where a pixel does not respond."""
    gains = np.nan_to_num(flats - darks, posinf=0, neginf=0)
    around = ndimage.median_filter(gains, (1, 1, 5), mode="mirror")
    return np.where(gains > _DEAD_GAIN * np.maximum(around, 0), gains, np.nan).astype(np.float32)


def corrected(
    stored: np.ndarray, calibration: Calibration, views: np.ndarray, rows: Any
) -> np.ndarray:
    """The given views and rows of a scan less the dark and over the gain, where these are known."""
    with np.errstate(all="ignore"):
        values = stored.astype(np.float32)
        if calibration.marker < np.inf:
            values[values >= calibration.marker] = np.nan
        if calibration.darks is not None:
            values -= interpolated(calibration.darks, calibration.dark_positions, views + 0.5, rows)
        if calibration.gains is not None:
            values /= interpolated(calibration.gains, calibration.positions, views + 0.5, rows)
        if calibration.doses is not None:
            values /= calibration.doses[views, None, None]
    return values


def line_integrals(
    stored: np.ndarray, calibration: Calibration, views: np.ndarray, rows: slice
) -> np.ndarray:
    """Calibrate the given views and rows of a scan. Bad pixels come out as NaN."""
    values = corrected(stored, calibration, views, rows)
    if calibration.gains is not None:
        with np.errstate(all="ignore"):
            _mark_hot(values)
            np.negative(np.log(values, out=values), out=values)
    values[np.isinf(values)] = np.nan
    if calibration.faulty is not None:
        values[:, calibration.faulty[rows]] = np.nan
    return values


def interpolated(
    images: np.ndarray, positions: np.ndarray | None, wanted: np.ndarray, rows: Any = slice(None)
) -> np.ndarray:
    """Some rows of images that were taken at `positions`, as they were at the wanted ones."""
    images = images if images.shape[1] == 1 else images[:, rows]
    if positions is None or len(images) == 1:
        return images
    place = np.interp(wanted, positions, np.arange(len(images)))
    before = np.minimum(place.astype(int), len(images) - 2)
    share = (place - before).astype(np.float32)[:, None, None]
    return images[before] * (1 - share) + images[before + 1] * share


def _mark_hot(transmission: np.ndarray) -> None:
    view, row, column = np.nonzero(transmission > _HOT_TRANSMISSION)
    last = transmission.shape[2] - 1
    left = transmission[view, row, np.minimum(abs(column - 1), last)]
    right = transmission[view, row, abs(last - abs(last - column - 1))]
    hot = transmission[view, row, column] > _HOT_TRANSMISSION * np.fmax(left, right)
    transmission[view[hot], row[hot], column[hot]] = np.nan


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
    axes = tuple(range(2, blocks.ndim, 2))
    return np.concatenate(by_blocks(lambda views: blocks[views].mean(axis=axes), blocks))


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


def is_darker_in_air(sample: np.ndarray) -> bool:
    """Whether the edges of the views are lower than the rest, as those of line integrals are."""
    profile = sample.mean(axis=(0, 1))
    return all(profile[edge].mean() < profile.mean() for edge in _edges(len(profile)))


def air_level(transmission: np.ndarray) -> float | None:
    """The transmission beside the object, where both edges of all views agree on it."""
    sides = np.stack(
        [np.median(transmission[..., edge], axis=(1, 2)) for edge in _edges(transmission.shape[2])]
    )
    level = float(np.median(sides))
    is_air = len(air_columns(transmission)) == sum(map(len, _edges(transmission.shape[2])))
    return level if is_air and np.median(abs(sides - level)) < _LEVEL / 2 * level else None
