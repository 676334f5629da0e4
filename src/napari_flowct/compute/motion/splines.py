"""Cubic B-splines on a regular grid: evaluated along axes, or at a tile of points."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from napari_flowct.compute.simd.jit import inline
from napari_flowct.compute.simd.patches import weighed
from napari_flowct.compute.simd.tiles import RUN, SIZE, Tile, add_sums, full, load
from napari_flowct.compute.simd.vectors import highest, lowest, store


def basis(positions: np.ndarray, count: int) -> sparse.csr_array:
    """The `(position, coefficient)` matrix that evaluates a spline of `count` coefficients.

    Positions are in units of the coefficient index. The spline is constant beyond 1 and count - 2.
    """
    clipped = np.clip(positions, 1, count - 2)
    cell = np.minimum(clipped.astype(int), count - 3)
    columns = cell[:, None] + np.arange(-1, 3)
    far, near = (np.maximum(reach - np.abs(clipped[:, None] - columns), 0) for reach in (2, 1))
    weights = ((far**3 - 4 * near**3) / 6).astype(np.float32)
    starts = np.arange(len(cell) + 1) * 4
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(cell), count))


def linear_basis(positions: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that interpolates `count` samples linearly, and holds the end values beyond."""
    clipped = np.clip(positions, 0, count - 1)
    cell = clipped.astype(int)
    weights = np.stack([1 - (clipped - cell), clipped - cell], axis=1).astype(np.float32)
    columns = np.stack([cell, np.minimum(cell + 1, count - 1)], axis=1)
    starts = np.arange(len(cell) + 1) * 2
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(cell), count))


def along_axes(matrices: Sequence[np.ndarray | sparse.csr_array], array: np.ndarray) -> np.ndarray:
    """Apply one matrix to each of the last axes of an array."""
    for axis, matrix in reversed(list(enumerate(matrices, array.ndim - len(matrices)))):
        before, count, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
        if sparse.issparse(matrix):
            product = matrix @ np.moveaxis(array, axis, 0).reshape(count, -1)
            array = np.moveaxis(product.reshape(-1, *before, *after), 0, axis)
        elif after:
            array = (matrix @ array.reshape(*before, count, -1)).reshape(*before, -1, *after)
        else:
            array = (array.reshape(-1, count) @ matrix.T).reshape(*before, -1)
    return np.ascontiguousarray(array)


@inline
def _weight(offset: Tile) -> Tile:
    far, near = max(2 - abs(offset), 0), max(1 - abs(offset), 0)
    return far * far * far * (1 / 6) - near * near * near * (2 / 3)


@inline
def _run(x: Tile) -> tuple[Tile, ...]:
    """The weights of `RUN` coefficients, with x counted from the first."""
    near = _weight(x), _weight(x - 1), _weight(x - 2), _weight(x - 3)
    return (*near, _weight(x - 4), _weight(x - 5), _weight(x - 6), _weight(x - 7))


@inline
def _reach(position: Tile, count: int) -> tuple[int, int]:
    """The first and the end of the coefficients that count at any of the positions."""
    return max(int(lowest(position)) - 1, 0), min(int(highest(position)) + 3, count)


@inline
def values_at(
    coefficients: np.ndarray,
    shape: tuple[int, int, int, int],
    points: tuple[Tile, Tile, Tile],
    spare: np.ndarray,
) -> tuple[Tile, Tile, Tile]:
    """Up to three splines at points that lie close together, weighing all coefficients near any.

    The flat `coefficients` are of `shape` `(spline, z, y, x)`, with one z in 2D, and are followed
    by `RUN` finite values. Points are as for `basis`. `spare` has room for a tile for each y.
    """
    count, nz, ny, nx = shape
    z = min(max(points[0], 1), nz - 2)
    y, x = min(max(points[1], 1), ny - 2), min(max(points[2], 1), nx - 2)
    (k0, k1), (j0, j1), (i0, i1) = _reach(z, nz) if nz > 1 else (0, 1), _reach(y, ny), _reach(x, nx)
    for j in range(j0, j1):
        store(spare, SIZE * j, _weight(y - j))
    a, b, c, size = full(0), full(0), full(0), nz * ny * nx
    for i in range(i0, i1, RUN):
        along_x = _run(x - i)
        for k in range(k0, k1):
            along_z = _weight(z - k) if nz > 1 else full(1)
            for j in range(j0, j1):
                share, at = along_z * load(spare, SIZE * j), (k * ny + j) * nx + i
                a += share * weighed(coefficients, at, along_x)
                if count > 1:
                    b += share * weighed(coefficients, at + size, along_x)
                if count > 2:
                    c += share * weighed(coefficients, at + 2 * size, along_x)
    return a, b, c


@inline
def add_at(
    coefficients: np.ndarray, points: tuple[Tile, Tile, Tile], values: Tile, spare: np.ndarray
) -> None:
    """The transpose of `values_at` for one `(z, y, x)` spline, at points that lie within it."""
    (nz, ny, nx), (z, y, x) = coefficients.shape, points
    (k0, k1), (j0, j1), (i0, i1) = _reach(z, nz) if nz > 1 else (0, 1), _reach(y, ny), _reach(x, nx)
    for j in range(j0, j1):
        store(spare, SIZE * j, _weight(y - j) * values)
    for i in range(i0, i1, RUN):
        along_x = _run(x - i)
        for k in range(k0, k1):
            along_z = _weight(z - k) if nz > 1 else full(1)
            for j in range(j0, j1):
                share = along_z * load(spare, SIZE * j)
                add_sums(coefficients, (k * ny + j) * nx + i, along_x, share)
