"""Smoothing and block sums for images and volumes, in float32 and without the GIL."""

from functools import reduce

import numpy as np

from napari_flowct.compute.jit import kernel, unsigned
from napari_flowct.compute.progress import checkpoint


def blur(image: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian of standard deviation `width` pixels, with the border's values continued.

    This is `scipy.ndimage.gaussian_filter(..., mode="nearest", truncate=3)`, which is not
    vectorized and would take most of the time of a correction.
    """
    reach = int(3 * width + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    taps = (taps / taps.sum()).astype(np.float32)
    result = np.ascontiguousarray(image, np.float32)
    for axis in range(image.ndim - 1):
        checkpoint()
        before = int(np.prod(image.shape[:axis]))
        result = _blur_across(result.reshape(before, image.shape[axis], -1), taps)
    return _blur_along(result.reshape(-1, image.shape[-1]), taps).reshape(image.shape)


@kernel
def _blur_across(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    result = np.zeros_like(values)
    count, n, width = values.shape
    for k in range(count):
        for j in range(n):
            for t in range(len(taps)):
                source, tap = min(max(j + t - len(taps) // 2, 0), n - 1), taps[t]
                for i in range(width):
                    result[k, j, i] += tap * values[k, source, i]
    return result


@kernel
def _blur_along(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    result = np.zeros_like(values)
    n, reach = values.shape[1], len(taps) // 2
    padded = np.empty(n + 2 * reach, np.float32)
    for j in range(len(values)):
        padded[:reach], padded[n + reach :] = values[j, 0], values[j, n - 1]
        for i in range(n):
            padded[unsigned(reach + i)] = values[j, i]
        for t in range(len(taps)):
            tap = taps[t]
            for i in range(n):
                result[j, i] += tap * padded[unsigned(i + t)]
    return result


def block_sums(image: np.ndarray, size: int, *, first_axis: int = 0) -> np.ndarray:
    """Sum over blocks of `size` pixels a side; the last block of an axis may be smaller."""
    for axis in range(first_axis, image.ndim):
        before = (slice(None),) * axis
        total = image[*before, ::size].astype(np.float32)
        for offset in range(1, size):
            part = image[*before, offset::size]
            total[*before, : part.shape[axis]] += part
        image = total
    return image


def gradient(image: np.ndarray) -> list[np.ndarray]:
    """Central differences along each axis; zero along an axis of one pixel."""
    return [
        np.gradient(image, axis=axis) if n > 1 else np.zeros_like(image)
        for axis, n in enumerate(image.shape)
    ]


def squared_slope(image: np.ndarray) -> np.ndarray:
    return reduce(np.add, map(np.square, gradient(image)))
