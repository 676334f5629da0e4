"""Cubic B-splines on a regular grid: evaluated along axes, or at points that they carry along."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from napari_flowct.compute.jit import inline, kernel, unsigned


def basis(positions: np.ndarray, count: int) -> sparse.csr_array:
    """The `(position, coefficient)` matrix that evaluates a spline of `count` coefficients.

    Positions are in units of the coefficient index. The spline is constant beyond 1 and count - 2.
    """
    clipped = np.clip(positions, 1, count - 2)
    cell = np.minimum(clipped.astype(int), count - 3)
    weights = np.stack(_weights.py_func(clipped - cell), axis=1).astype(np.float32)
    columns = cell[:, None] + np.arange(-1, 3)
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


def along_axes(matrices: Sequence[sparse.csr_array], array: np.ndarray) -> np.ndarray:
    """Apply one sparse matrix to each of the last axes of an array."""
    for axis, matrix in reversed(list(enumerate(matrices, array.ndim - len(matrices)))):
        moved = np.moveaxis(array, axis, 0)
        product = matrix @ moved.reshape(len(moved), -1)
        array = np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)
    return np.ascontiguousarray(array)


@inline
def _weights(t: float) -> tuple[float, float, float, float]:
    s = 1 - t
    first, last = s * s * s / 6, t * t * t / 6
    return first, 2 / 3 - t * t + 3 * last, 2 / 3 - s * s + 3 * first, last


@inline
def _locate(position: float, count: int) -> tuple[int, tuple[float, float, float, float]]:
    clipped = min(max(position, 1.0), count - 2.0)
    cell = min(int(clipped), count - 3)
    return cell - 1, _weights(clipped - cell)


@inline
def _value(field: np.ndarray, z: float, y: float, x: float) -> tuple[float, float, float]:
    flat = field.shape[0] == 1
    k, along_z = (0, (1.0, 0.0, 0.0, 0.0)) if flat else _locate(z, field.shape[0])
    j, along_y = _locate(y, field.shape[1])
    i, along_x = _locate(x, field.shape[2])
    dz = dy = dx = 0.0
    for a in range(1 if flat else 4):
        for b in range(4):
            for c in range(4):
                weight = along_z[a] * along_y[b] * along_x[c]
                at = unsigned(k + a), unsigned(j + b), unsigned(i + c)
                dz += weight * field[at[0], at[1], at[2], 0]
                dy += weight * field[at[0], at[1], at[2], 1]
                dx += weight * field[at[0], at[1], at[2], 2]
    return dz, dy, dx


@kernel
def advect(field: np.ndarray, points: np.ndarray, steps: int) -> None:
    """Carry points along `field` for one unit of time, by Ralston's third-order Runge-Kutta.

    `field` is `(z, y, x, 3)`, with one z in 2D, and `points` is `(point, 3)`.
    """
    h = 1 / steps
    for _ in range(steps):
        for p in points:
            z, y, x = p[0], p[1], p[2]
            a = _value(field, z, y, x)
            b = _value(field, z + h / 2 * a[0], y + h / 2 * a[1], x + h / 2 * a[2])
            c = _value(field, z + 0.75 * h * b[0], y + 0.75 * h * b[1], x + 0.75 * h * b[2])
            for axis in range(3):
                p[axis] += h * (2 * a[axis] + 3 * b[axis] + 4 * c[axis]) / 9
