"""Conjugate gradients for a grid's normal equations, in one kernel so that threads run free.

A field of coefficients is flat, in the order `(component, *counts)`. Matrices that act along each
axis turn the order around, to `(*counts, component)`, and their transposes turn it back.
"""

from typing import NamedTuple

import numpy as np

from napari_flowct.compute.simd.jit import float32, inline, kernel, unsigned

_MOST_STEPS = 60


class System(NamedTuple):
    """The matrix `B^T tensor B + sum(D^T weights D)`, and the preconditioner `M inverse M^T`.

    Each D is a difference: `(D u)[i] = sum(taps[k] * u[i + offsets[k]])`, for i in one component.
    """

    bases: tuple[np.ndarray, ...]  # B along each axis, `(cell, coefficient)` in float32
    tensor: np.ndarray  # `(i, j, cell)`
    taps: np.ndarray  # `(difference, k)`; those of 0 are left out
    offsets: np.ndarray
    weights: np.ndarray  # `(difference, coefficient)`; 0 where it would reach past the grid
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
    tensor, ndim = system.tensor, len(system.bases)
    field = _kronecker_product(system.bases, u.astype(np.float32))
    pull = np.empty_like(field)
    for cell in range(tensor.shape[2]):
        for i in range(ndim):
            total = float32(0)
            for j in range(ndim):
                total += tensor[i, j, cell] * field[unsigned(cell * ndim + j)]
            pull[unsigned(cell * ndim + i)] = total
    result = _transposed_product(system.bases, pull).astype(np.float64)
    count = system.weights.shape[1]
    difference = np.empty(count)
    for term in range(len(system.taps)):
        taps, offsets = system.taps[term], system.offsets[term]
        weights, n = system.weights[term], count - (offsets % count).max()
        difference[:] = 0
        for k in range(len(taps)):
            _add(difference, taps[k], u[offsets[k] :], n)
        for i in range(n):
            difference[i] *= weights[i]
        for k in range(len(taps)):
            _add(result[offsets[k] :], taps[k], difference, n)
    return result


@inline
def _add(target: np.ndarray, factor: float, values: np.ndarray, n: int) -> None:
    for i in range(n if factor else 0):
        target[i] += factor * values[i]


@kernel
def _precondition(system: System, residual: np.ndarray) -> np.ndarray:
    spectrum, inverse = _kronecker_product(system.modes, residual), system.inverse.ravel()
    for i in range(len(spectrum)):
        spectrum[i] *= inverse[i]
    return _transposed_product(system.modes, spectrum)


@kernel
def _kronecker_product(matrices: tuple[np.ndarray, ...], values: np.ndarray) -> np.ndarray:
    for matrix in matrices[::-1]:
        values = np.dot(matrix, values.reshape(-1, matrix.shape[1]).T).reshape(-1)
    return values


@kernel
def _transposed_product(matrices: tuple[np.ndarray, ...], values: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        values = np.dot(values.reshape(matrix.shape[0], -1).T, matrix).reshape(-1)
    return values
