"""Conjugate gradients for a grid's normal equations, in one kernel so that threads run free.

A field of coefficients is flat, in the order `(component, *counts)`. Matrices that act along each
axis turn the order around, to `(*counts, component)`, and their transposes turn it back.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_flowct.compute.simd.jit import float32, inline, kernel, nested, unsigned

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
    inverse: np.ndarray  # flat `(mode, component)`; where it is 0, the start stays as it is


def solve(
    system: System, target: np.ndarray, u: np.ndarray, tolerance: float, slack: float
) -> None:
    """Improve `u` until the residual has fallen by `tolerance`, or less than `slack` is to gain."""
    largest = len(system.bases) * math.prod(max(basis.shape) for basis in system.bases)
    spares = np.empty((2, largest), np.float32), np.empty((2, len(u)))
    _solve(system, target.copy(), u, tolerance, slack, np.zeros((2, len(u))), *spares)


@kernel
def _solve(
    system: System,
    residual: np.ndarray,
    u: np.ndarray,
    tolerance: float,
    slack: float,
    vectors: np.ndarray,
    singles: np.ndarray,
    doubles: np.ndarray,
) -> None:
    """The first turn only takes the start's product from the target, to leave the residual.

    So each part is called once, and nothing is allocated, which halves the time to compile.
    """
    direction, product, size, enough = vectors[0], vectors[1], 0.0, 0.0
    for turn in range(_MOST_STEPS + 1):
        _apply(system, direction if turn else u, product, singles, doubles[0])
        step = size / (_dot(direction, product) + 1e-300) if turn else 1.0
        _add(u, step, direction, len(u))
        _add(residual, -step, product, len(u))
        _precondition(system, residual, product, doubles)
        size, previous = _dot(residual, product), size
        enough = enough if turn else max(tolerance * tolerance * size, slack)
        if size <= enough:
            break
        kept = size / previous if turn else 0.0
        for i in range(len(u)):
            direction[i] = product[i] + kept * direction[i]


@inline
def _apply(
    system: System, u: np.ndarray, result: np.ndarray, spare: np.ndarray, difference: np.ndarray
) -> None:
    tensor, ndim = system.tensor, len(system.bases)
    _copy(spare[0], u, len(u))
    side = _kronecker_product(system.bases, spare, 0, len(u))
    field, pull = spare[side], spare[1 - side]
    for cell in range(tensor.shape[2]):
        for i in range(ndim):
            total = float32(0)
            for j in range(ndim):
                total += tensor[i, j, cell] * field[unsigned(cell * ndim + j)]
            pull[unsigned(cell * ndim + i)] = total
    side = _transposed_product(system.bases, spare, 1 - side, ndim * tensor.shape[2])
    _copy(result, spare[side], len(u))
    count = system.weights.shape[1]
    for term in range(len(system.taps)):
        taps, offsets, weights = system.taps[term], system.offsets[term], system.weights[term]
        n = count
        for offset in offsets:
            n = min(n, count - offset % count)
        for i in range(n):
            difference[i] = 0
        for k in range(len(taps)):
            _add(difference, taps[k], u[offsets[k] :], n)
        for i in range(n):
            difference[i] *= weights[i]
        for k in range(len(taps)):
            _add(result[offsets[k] :], taps[k], difference, n)


@inline
def _precondition(
    system: System, residual: np.ndarray, result: np.ndarray, spare: np.ndarray
) -> None:
    _copy(spare[0], residual, len(residual))
    side = _kronecker_product(system.modes, spare, 0, len(residual))
    for i in range(len(residual)):
        spare[side, i] *= system.inverse[i]
    _copy(result, spare[_transposed_product(system.modes, spare, side, len(result))], len(result))


@inline
def _add(target: np.ndarray, factor: float, values: np.ndarray, n: int) -> None:
    for i in range(n if factor else 0):
        target[i] += factor * values[i]


@inline
def _copy(target: np.ndarray, values: np.ndarray, n: int) -> None:
    for i in range(n):
        target[i] = values[i]


@inline
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@nested
def _kronecker_product(
    matrices: tuple[np.ndarray, ...], pair: np.ndarray, side: int, n: int
) -> int:
    """Of the first n values on one side of a pair. The answer is the side that holds the result."""
    for k in range(len(matrices)):
        matrix = matrices[len(matrices) - 1 - k]
        (new, old), others = matrix.shape, n // matrix.shape[1]
        given, side, n = pair[side, :n].reshape((others, old)), 1 - side, new * others
        np.dot(matrix, given.T, pair[side, :n].reshape((new, others)))
    return side


@nested
def _transposed_product(
    matrices: tuple[np.ndarray, ...], pair: np.ndarray, side: int, n: int
) -> int:
    for matrix in matrices:
        (old, new), others = matrix.shape, n // matrix.shape[0]
        given, side, n = pair[side, :n].reshape((old, others)), 1 - side, new * others
        np.dot(given.T, matrix, pair[side, :n].reshape((others, new)))
    return side
