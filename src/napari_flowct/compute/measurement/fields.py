"""Averaging flats and darks, without the frames and the pixels that went wrong."""

import numpy as np

from napari_flowct.compute.measurement.noise import robust_deviation
from napari_flowct.compute.runtime.lazy import LazyArray, view_pieces

# The brightest of a pixel's flats is left out if it is this many deviations above the others.
_STRAY = 6.0
# A flat is left out if it is this many times brighter or dimmer than the usual one of its group.
_ODD_FLAT = 1.3
# A dark is lit if it is this share of the open beam above the darkest.
_LIT = 0.02


def levels(images: LazyArray) -> np.ndarray:
    """The median of the middle rows of each image."""
    middle = images.shape[1] // 2
    bands = np.asarray(images[:, max(0, middle - 4) : middle + 4], np.float32)
    return np.median(np.nan_to_num(bands, posinf=0, neginf=0), axis=(1, 2))


def usual_flats(brightness: np.ndarray, brightest: float) -> np.ndarray:
    """Which flats of a group had the full beam. `brightest` is the usual level of all groups."""
    lit = brightness[brightness >= brightness.max() / _ODD_FLAT**4]
    usual = np.quantile(lit, 0.5, method="higher") if lit.size else 0
    if usual < _LIT * brightest:
        return np.zeros(len(brightness), bool)
    return (brightness >= usual / _ODD_FLAT) & (brightness <= usual * _ODD_FLAT)


def unlit_darks(brightness: np.ndarray, beam: float) -> np.ndarray:
    """Which darks saw no beam. Frames of zeros beside others were never written."""
    written = (brightness != 0) | (np.count_nonzero(brightness) <= len(brightness) / 2)
    darkest = brightness[written].min()
    return written & (brightness <= darkest + max(_LIT * (beam - darkest), _LIT * abs(darkest)))


def robust_mean(images: LazyArray) -> np.ndarray:
    """The mean of flats or darks, read a few at a time, without a zinger in one of them."""
    count, total, squares, highest = len(images), np.zeros(()), np.zeros(()), np.array(-np.inf)
    for piece in view_pieces(images):
        some = np.asarray(images[piece], float)
        total, squares = total + some.sum(axis=0), squares + np.square(some).sum(axis=0)
        highest = np.maximum(highest, some.max(axis=0))
    if count == 1:
        return total.astype(np.float32)
    with np.errstate(invalid="ignore"):
        others = (total - highest) / (count - 1)
        variance = np.maximum((squares - highest**2) / (count - 1) - others**2, 0)
        excess = np.nan_to_num(highest - others)
        usual = np.median(excess) + (count == 2) * robust_deviation(excess)
        is_stray = excess > _STRAY * np.maximum(np.sqrt(variance), usual)
    return np.where(is_stray, others, total / count).astype(np.float32)
