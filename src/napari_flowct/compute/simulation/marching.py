"""Summing an object along bent rays, sample by sample."""

import numpy as np

from napari_flowct.compute.simd.jit import inline, kernel


@inline
def _in_plane(volume: np.ndarray, k: int, y: float, x: float) -> float:
    down, right = y - np.floor(y), x - np.floor(x)
    plane, j, i, one = np.uintp(k), np.uintp(int(y)), np.uintp(int(x)), np.uintp(1)
    near = volume[plane, j, i] + right * (volume[plane, j, i + one] - volume[plane, j, i])
    j += one
    far = volume[plane, j, i] + right * (volume[plane, j, i + one] - volume[plane, j, i])
    return near + down * (far - near)


@inline
def _sample(volume: np.ndarray, z: float, y: float, x: float) -> float:
    """Interpolate linearly; nothing lies outside. An image is a volume of one plane."""
    planes, height, width = volume.shape
    if 0 <= y < height - 1 and 0 <= x < width - 1:
        if planes == 1:
            return _in_plane(volume, 0, y, x)
        if 0 <= z < planes - 1:
            upper = _in_plane(volume, int(z), y, x)
            return upper + (z - np.floor(z)) * (_in_plane(volume, int(z) + 1, y, x) - upper)
    return np.float32(0)  # type: ignore[return-value]


@inline
def _between(sheet: np.ndarray, ends: np.ndarray, down: np.float32) -> None:
    for j in range(len(sheet)):
        for k in range(sheet.shape[1]):
            sheet[j, k] = ends[0, j, k] + down * (ends[-1, j, k] - ends[0, j, k])


@kernel
def march(
    volume: np.ndarray, lattice: np.ndarray, fine: int, samples: int, data: np.ndarray
) -> None:
    """Add to `data[view, row, column]` the samples along `fine` rays per pixel and axis.

    The rays run through `lattice[component, view, top or bottom, across, along]`, which holds
    indices of `volume`, with `samples` samples in each of its cells. Neighboring rays take
    theirs at alternate depths.
    """
    ndim, cells = len(lattice), lattice.shape[-1] - 1
    row_rays = fine if ndim == 3 else 1
    n_rows, n_columns = data.shape[1] * row_rays, data.shape[2] * fine
    ray = np.zeros((3, cells + 1), np.float32)
    sheet = np.empty((ndim, cells + 1, cells + 1), np.float32)
    share = np.float32(1 / samples)
    for view in range(len(data)):
        for row in range(n_rows):
            for axis in range(ndim):
                _between(sheet[axis], lattice[axis, view], np.float32((row + 0.5) / n_rows))
            for column in range(n_columns):
                position = (column + 0.5) / n_columns * cells
                left, right = int(position), np.float32(position % 1)
                for axis in range(ndim):
                    for k in range(cells + 1):
                        start = sheet[axis, left, k]
                        ray[3 - ndim + axis, k] = start + right * (sheet[axis, left + 1, k] - start)
                total, stagger = 0.0, np.float32(((row + column) % fine + 0.5) / fine)
                for k in range(cells):
                    z, y, x = ray[0, k], ray[1, k], ray[2, k]
                    dz, dy, dx = ray[0, k + 1] - z, ray[1, k + 1] - y, ray[2, k + 1] - x
                    for sample in range(samples):
                        along = (np.float32(sample) + stagger) * share
                        total += _sample(volume, z + along * dz, y + along * dy, x + along * dx)
                data[view, row // row_rays, column // fine] += total
