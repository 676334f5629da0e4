"""Conjugate gradients for a lattice's normal equations, in one kernel so that threads run free.

A field of coefficients is flat, in the order `(component, *counts)`. Matrices that act along each
axis turn the order around, to `(*counts, component)`, and their transposes turn it back.
"""

from typing import NamedTuple

import numpy as np

from napari_flowct.compute.jit import kernel, unsigned

_MOST_STEPS = 60


class System(NamedTuple):
    """The matrix `B^T tensor B + prior`, and the preconditioner `M inverse M^T`."""

    bases: tuple[np.ndarray, ...]  # B along each axis, `(cell, coefficient)` in float32
    tensor: np.ndarray  # `(i, j, cell)`
    prior: tuple[np.ndarray, np.ndarray, np.ndarray]  # in CSR form, the same for each component
    modes: tuple[np.ndarray, ...]  # M^T along each axis
    inverse: np.ndarray  # `(mode, component)`; where it is 0, the start stays as it is


@kernel
def solve(
    system: System, target: np.ndarray, u: np.ndarray, tolerance: float, slack: float
) -> None:
    """Improve `u` until the residual has fallen by `tolerance`, or less than `slack` is to gain."""
    residual = target - _apply(system, u)
    direction = _precondition(system, residual)
    size = np.dot(residual, direction)
    enough = max(tolerance**2 * size, slack)
    for _ in range(_MOST_STEPS):
        if size <= enough:
            break
        product = _apply(system, direction)
        step = size / (np.dot(direction, product) + 1e-300)
        for i in range(len(u)):
            u[i] += step * direction[i]
            residual[i] -= step * product[i]
        preconditioned = _precondition(system, residual)
        size, previous = np.dot(residual, preconditioned), size
        for i in range(len(u)):
            direction[i] = preconditioned[i] + size / previous * direction[i]


@kernel
def _apply(system: System, u: np.ndarray) -> np.ndarray:
    tensor, (values, columns, starts) = system.tensor, system.prior
    ndim, count = len(system.bases), len(starts) - 1
    field = _along_axes(system.bases, u.astype(np.float32))
    pull = np.zeros_like(field)
    for i, j in np.ndindex(ndim, ndim):
        for cell in range(tensor.shape[2]):
            pull[unsigned(cell * ndim + i)] += tensor[i, j, cell] * field[unsigned(cell * ndim + j)]
    result = _back_along_axes(system.bases, pull).astype(np.float64)
    for row in range(count):
        a = b = c = 0.0
        for k in range(starts[row], starts[row + 1]):
            value, column = values[unsigned(k)], columns[unsigned(k)]
            a += value * u[unsigned(column)]
            b += value * u[unsigned(column + count)]
            c += value * u[unsigned(column + 2 * count)] if ndim == 3 else 0.0
        for i in range(ndim):
            result[i * count + row] += (a, b, c)[i]
    return result


@kernel
def _precondition(system: System, residual: np.ndarray) -> np.ndarray:
    spectrum, inverse = _along_axes(system.modes, residual), system.inverse.ravel()
    for i in range(len(spectrum)):
        spectrum[i] *= inverse[i]
    return _back_along_axes(system.modes, spectrum)


@kernel
def _along_axes(matrices: tuple[np.ndarray, ...], values: np.ndarray) -> np.ndarray:
    for matrix in matrices[::-1]:
        values = np.dot(matrix, values.reshape(-1, matrix.shape[1]).T).reshape(-1)
    return values


@kernel
def _back_along_axes(matrices: tuple[np.ndarray, ...], values: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        values = np.dot(values.reshape(matrix.shape[0], -1).T, matrix).reshape(-1)
    return values
