"""Small matrices, one for each cell: `(i, j, cell)` in float32.

NumPy's linear algebra would call LAPACK once a cell, and threads would queue for its locks.
"""

import numpy as np

from napari_flowct.compute.simd.jit import inline, kernel

_SWEEPS = 4  # of Jacobi's method: enough for a 3 by 3 matrix in float32


@kernel
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`a @ b` in each cell."""
    result = np.zeros((a.shape[0], b.shape[1], a.shape[2]), np.float32)
    for i, j, k in np.ndindex(a.shape[0], b.shape[1], a.shape[1]):
        target, left, right = result[i, j], a[i, k], b[k, j]
        for cell in range(len(target)):
            target[cell] += left[cell] * right[cell]
    return result


@kernel
def roots(matrices: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The square roots of symmetric matrices, and their inverses.

    Eigenvalues are first raised to `floor` times the largest.
    """
    n = len(matrices)
    root, inverse = np.zeros(matrices.shape, np.float32), np.zeros(matrices.shape, np.float32)
    values, vectors = np.empty((n, n)), np.empty((n, n))
    for cell in range(matrices.shape[2]):
        for i, j in np.ndindex(n, n):
            values[i, j], vectors[i, j] = matrices[i, j, cell], i == j
        _diagonalize(values, vectors)
        largest = 0.0
        for k in range(n):
            largest = max(largest, values[k, k])
        for k in range(n):
            size = np.sqrt(max(values[k, k], floor * largest + 1e-12))
            for i, j in np.ndindex(n, n):
                root[i, j, cell] += vectors[i, k] * vectors[j, k] * size
                inverse[i, j, cell] += vectors[i, k] * vectors[j, k] / size
    return root, inverse


@inline
def _diagonalize(a: np.ndarray, vectors: np.ndarray) -> None:
    """Jacobi's method: rotate `a` until it is diagonal, and the columns of `vectors` with it."""
    n = len(a)
    for turn in range(1 if n == 2 else 3 * _SWEEPS):
        p, q = turn % n, (turn + 1) % n
        gap, twice = a[q, q] - a[p, p], 2 * a[p, q]
        tan = twice / np.copysign(abs(gap) + np.sqrt(gap * gap + twice * twice) + 1e-150, gap)
        cos = 1 / np.sqrt(1 + tan * tan)
        sin = tan * cos
        for k in range(n):
            a[k, p], a[k, q] = _turned(a[k, p], a[k, q], cos, sin)
            vectors[k, p], vectors[k, q] = _turned(vectors[k, p], vectors[k, q], cos, sin)
        for k in range(n):
            a[p, k], a[q, k] = _turned(a[p, k], a[q, k], cos, sin)


@inline
def _turned(x: float, y: float, cos: float, sin: float) -> tuple[float, float]:
    return cos * x - sin * y, sin * x + cos * y
