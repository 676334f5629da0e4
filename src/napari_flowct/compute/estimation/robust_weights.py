"""Telling motion from change: a cell counts less where no local shift explains its difference."""

import numpy as np
from scipy import ndimage

from napari_flowct.compute.simd.filters import convolved, gaussian
from napari_flowct.compute.simd.jit import float32, inline, kernel

_UNEXPLAINED = 3.0  # a cell counts half when its unexplained difference is this many times typical
_NONLINEAR = 0.5  # plus this share of the explained one: a large shift leaves a part in proportion
_TYPICAL = 0.3  # the quantile, among cells with edges
_NEGLIGIBLE = 0.02  # pixels: without noise, a difference like that of this shift is let pass
_CHANCE = 1.3  # times the noise: up to here, an unexplained difference is chance


def robust_weights(sums: np.ndarray, ndim: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """A weight for each cell, and how many times the noise its unexplained difference is.

    `sums` is `(i, j, *cells)`: the products of the slopes, the difference and, if there is one,
    the noise with each other. One shift must explain the cells within `width`.
    """
    cells = sums.shape[2:]
    volumes = sums.reshape(*sums.shape[:2], -1, *cells[-2:])
    weight, excess = _judged(volumes, ndim, float(width))
    return ndimage.minimum_filter(weight.reshape(cells), 3), excess.reshape(cells)


@kernel
def _judged(sums: np.ndarray, ndim: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    count, size = len(sums), sums[0, 0].size
    local, taps = np.empty((count, count, size), np.float32), gaussian(width, int(2 * width + 0.5))
    for i in range(count):
        for j in range(i, count):
            smooth = convolved(sums[i, j], taps).reshape(-1)
            for cell in range(size):
                local[i, j, cell] = smooth[cell]
    strength, whole, mean = np.zeros(size, np.float32), local[ndim, ndim].copy(), 0.0
    for i, cell in np.ndindex(ndim, size):
        strength[cell] += local[i, i, cell]
        mean += local[i, i, cell] / size
    weight, excess = np.ones(size, np.float32), np.ones(size, np.float32)
    if not mean:
        return weight, excess
    _eliminate(local, ndim, strength, mean)
    unexplained = local[ndim, ndim]
    typical = _quantile(unexplained, strength, _TYPICAL)
    taps = gaussian(2 * width, int(8 * width + 0.5))
    noise = convolved(local[-1, -1].reshape(sums.shape[2:]), taps).reshape(-1)
    for cell in range(size):
        limit = _UNEXPLAINED * (typical + _NEGLIGIBLE**2 * (strength[cell] + mean))
        limit += _NONLINEAR * max(whole[cell] - unexplained[cell], 0)
        weight[cell] = 1 / (1 + (unexplained[cell] / limit) ** 4)
        excess[cell] = np.sqrt(max(unexplained[cell] / (_CHANCE * (noise[cell] + 1e-6 * limit)), 1))
    return weight, excess


@inline
def _eliminate(local: np.ndarray, ndim: int, strength: np.ndarray, mean: float) -> None:
    """Gaussian elimination of the slopes, which leaves the unexplained parts on the diagonal."""
    count, _, size = local.shape
    for k in range(ndim):
        for i in range(k + 1, count):
            for j in range(i, count):
                target, left, right, own = local[i, j], local[k, i], local[k, j], local[k, k]
                for cell in range(size):
                    pivot = own[cell] + 0.02 * strength[cell] + 1e-4 * mean
                    target[cell] -= left[cell] * right[cell] / pivot
    for i in range(ndim, count):
        for cell in range(size):
            local[i, i, cell] = max(local[i, i, cell], 0)


@inline
def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The value below which a share of the roots of `weights` lies, by bisecting its logarithm."""
    high, total = 0.0, 0.0
    for k in range(len(values)):
        high, total = max(high, values[k]), total + np.sqrt(weights[k])
    low = 1e-20 * high
    for _ in range(20):
        middle, below = float32(np.sqrt(low * high)), float32(0)
        for k in range(len(values)):
            below += np.sqrt(weights[k]) * float32(values[k] <= middle)
        low, high = (middle, high) if below < share * total else (low, middle)
    return high
