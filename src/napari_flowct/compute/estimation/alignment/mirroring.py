"""Matching lines of a detector with the mirror images of their opposites."""

from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from napari_flowct.compute.runtime.threads import thread_map

# Below this correlation, opposites do not show the same thing.
_LEAST_MATCH = 0.2
# Sharper lines that keep less than this share of the correlation show mostly noise.
_SHARP_MATCH = 0.7

# Lines `(line, band, column)` and their opposites; NaN where nothing was measured.
Pair = tuple[np.ndarray, np.ndarray]


def mirror_centers(pairs: list[Pair]) -> tuple[np.ndarray, np.ndarray] | None:
    """For each pair the center that mirrors one side onto the other, and how well it does.

    All pairs together pick the peak in blurred lines; then each follows it to sharp ones.
    """
    n_columns = pairs[0][0].shape[-1]
    finest = max(1.0, n_columns / 1000)
    blurs = np.geomspace(max(finest, n_columns / 64), finest, 3)
    scores = _correlations(pairs, blurs[0])
    total = scores.mean(axis=0)
    if total.max() < _LEAST_MATCH:
        return None
    peaks, tops = _peaks(scores, np.full(len(pairs), total.argmax()), max(3.0, n_columns / 10))
    for last, blur in pairwise(blurs):
        scores = _correlations(pairs, blur)
        sharper, sharper_tops = _peaks(scores, peaks, 2 * last)
        if sharper_tops.mean() < _SHARP_MATCH * tops.mean():
            break
        peaks, tops = sharper, sharper_tops
    return peaks / 2, np.maximum(tops, 1e-3) ** 2


def _peaks(scores: np.ndarray, near: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The place, between samples, and the height of each row's top within reach of `near`."""
    places = np.arange(scores.shape[1])
    best = np.where(abs(places - near[:, None]) <= reach, scores, -1).argmax(axis=1)
    around = np.clip(best[:, None] + [-1, 0, 1], 0, places[-1])
    left, top, right = np.take_along_axis(scores, around, axis=1).T
    shift = (right - left) / np.maximum(2 * (2 * top - left - right), 1e-12)
    return best + np.clip(shift, -1, 1), top


def _correlations(pairs: list[Pair], blur: float) -> np.ndarray:
    return np.array(thread_map(lambda pair: _correlation(pair, blur), pairs))


def _correlation(pair: Pair, blur: float) -> np.ndarray:
    """How alike the slopes of lines and of their mirrored opposites are, at twice each center."""
    size = 2 * pair[0].shape[-1] - 1
    padded = fft.next_fast_len(size, real=True)

    def spectra(lines: np.ndarray) -> np.ndarray:
        slopes = ndimage.gaussian_filter1d(
            lines.astype(float), blur, order=1, mode="constant", cval=np.nan, truncate=2.5
        )
        known = np.isfinite(slopes)
        slopes[~known] = 0
        return fft.rfft(np.stack([slopes, slopes**2, known]), padded)

    def convolved(spectrum: np.ndarray) -> np.ndarray:
        return fft.irfft(spectrum.sum(axis=(0, 1)), padded)[:size]

    (a, a2, a_known), (b, b2, b_known) = spectra(pair[0]), spectra(pair[1])
    energy = convolved(a2 * b_known + a_known * b2)
    # The floor keeps a few columns at the edge from matching by chance.
    return -2 * convolved(a * b) / (energy + 0.02 * energy.max() + 1e-300)
