"""Fitting a smooth vector field to evidence: the spline lattice and its linear solver."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np
from scipy import sparse

from napari_flowct.compute.flow import splines
from napari_flowct.compute.flow.evidence import times
from napari_flowct.compute.flow.field import Flow
from napari_flowct.compute.progress import checkpoint

# Stacks of fewer rows than this cannot show motion along the axis.
FEWEST_ROWS = 8

_MOST_STEPS = 60
# Relative to the mean data weight. They only settle what no data and no bending decide, such as
# the rotation of a uniform disc.
_SIZE_PENALTY, _SLOPE_PENALTY = 1e-6, 0.03


class Lattice:
    """Spline coefficients `spacing` pixels apart over an image, and the cells that hold evidence.

    Fields of coefficients are `(batch, component, *counts)`.
    """

    def __init__(self, shape: tuple[int, ...], spacing: float) -> None:
        self.shape, self.spacing, self.ndim = shape, spacing, len(shape)
        self.cell = max(1, round(spacing / 2))
        self.counts = tuple(max(4, int(np.ceil((n - 1) / spacing)) + 3) for n in shape)
        self.origin = tuple(
            (n - 1 - spacing * (count - 1)) / 2 for n, count in zip(shape, self.counts, strict=True)
        )
        self.in_plane = self.ndim == 3 and shape[0] < FEWEST_ROWS
        self._bases, self._modes = [], []
        for n, count, origin in zip(shape, self.counts, self.origin, strict=True):
            starts = np.arange(0, n, self.cell)
            centers = (starts + np.minimum(starts + self.cell, n) - 1) / 2
            self._bases.append(splines.basis((centers - origin) / spacing, count).toarray())
            self._modes.append(_bending_modes(count))
        self.cells = tuple(len(basis) for basis in self._bases)
        self._mass = self._spectrum(self._bases)
        self._derivatives = {order: self._terms(order) for order in (1, 2, 3)}
        self._spectra = {
            order: sum(count * self._spectrum(factors) for count, factors, _ in terms)
            for order, terms in self._derivatives.items()
        }
        self._penalties = {order: self._penalty(order) for order in self._derivatives}

    def flow(self, coefficients: np.ndarray, knots: np.ndarray) -> Flow:
        return Flow(coefficients, knots, shape=self.shape, spacing=self.spacing, origin=self.origin)

    def zeros(self, batch: int) -> np.ndarray:
        return np.zeros((batch, self.ndim, *self.counts), np.float32)

    def at_cells(self, coefficients: np.ndarray) -> np.ndarray:
        return _along_axes(self._bases, coefficients)

    def _penalty(self, order: int, weights: np.ndarray | None = None) -> sparse.csr_array:
        """The matrix of the summed squares of all derivatives of an order, weighted by place."""
        total = 0
        for count, factors, matrix in self._derivatives[order]:
            scale = np.full(matrix.shape[0], float(count))
            if weights is not None:
                scale *= _along_axes(
                    [np.abs(f) / np.abs(f).sum(1)[:, None] for f in factors], weights
                ).ravel()
            total = total + matrix.T @ sparse.diags_array(scale) @ matrix
        return sparse.csr_array(total)

    def roughness(self, coefficients: np.ndarray) -> np.ndarray:
        """The summed squares of one field's second derivatives near each coefficient."""
        total = np.zeros(self.counts)
        for count, factors, _ in self._derivatives[2]:
            squares = np.square(_along_axes(factors, coefficients)).sum(axis=0)
            total += count * _along_axes(
                [np.abs(f).T / np.abs(f[0]).sum() for f in factors], squares
            )
        return total

    def solve(
        self,
        tensor: np.ndarray,
        pull: np.ndarray,
        start: np.ndarray,
        length: float,
        *,
        order: int = 2,
        weights: np.ndarray | None = None,
        tolerance: float = 2e-3,
        slack: float = 0.0,
    ) -> np.ndarray:
        """Minimize `u . tensor u - 2 u . pull` plus the penalty, for each of a batch.

        The penalty is scaled so that, at the mean strength of the evidence, the fit is smooth over
        about `length` pixels. This is conjugate gradients, preconditioned in the bending modes.
        It stops when the residual has fallen by `tolerance`, or less than `slack` is left to gain.
        """
        strength = float(np.trace(tensor, axis1=1, axis2=2).mean()) / self.ndim
        if strength <= 0:
            return np.zeros_like(start)
        density = prod(self.cells) / prod(self.counts)
        tensor, pull = (
            tensor / np.float32(strength * density),
            pull / np.float32(strength * density),
        )
        stiffness = (length / self.spacing) ** (2 * order)
        penalty = self._penalties[order] if weights is None else self._penalty(order, weights)
        slope = _SLOPE_PENALTY * np.clip(self.spacing / length, 0.15, 1) ** 2
        prior = stiffness * penalty + slope * self._penalties[1]
        scale = self._mass / density + stiffness * self._spectra[order] + _SIZE_PENALTY
        inverse = (1 / (scale + slope * self._spectra[1])).astype(np.float32)
        back, to_modes = [b.T for b in self._bases], [m.T for m in self._modes]

        def apply(u: np.ndarray) -> np.ndarray:
            data = _along_axes(back, times(tensor, self.at_cells(u.astype(np.float32))))
            smooth = (prior @ u.reshape(-1, prior.shape[0]).T).T.reshape(u.shape)
            return data + smooth + _SIZE_PENALTY * u

        def precondition(r: np.ndarray) -> np.ndarray:
            if self.in_plane:
                r[:, 0] = 0
            return _along_axes(self._modes, _along_axes(to_modes, r) * inverse)

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return (a * b).sum(axis=tuple(range(1, a.ndim)), keepdims=True)

        u = start.astype(float)
        residual = _along_axes(back, pull) - apply(u)
        direction = precondition(residual)
        size = dot(residual, direction)
        enough = np.maximum(tolerance**2 * size, slack / (strength * density))
        for _ in range(_MOST_STEPS):
            checkpoint()
            if (size <= enough).all():
                break
            product = apply(direction)
            step = size / (dot(direction, product) + 1e-300)
            u += step * direction
            residual -= step * product
            preconditioned = precondition(residual)
            size, previous = dot(residual, preconditioned), size
            direction = preconditioned + size / (previous + 1e-300) * direction
        return u.astype(np.float32)

    def _terms(self, order: int) -> list[tuple[int, list[np.ndarray], sparse.csr_array]]:
        """Each distinct derivative: its multiplicity, its matrix per axis, and its whole matrix."""
        terms = []
        for axes in combinations_with_replacement(range(self.ndim), order):
            orders = [axes.count(axis) for axis in range(self.ndim)]
            factors = [
                np.diff(np.eye(n), k, axis=0) for n, k in zip(self.counts, orders, strict=True)
            ]
            matrix = sparse.csr_array(reduce(sparse.kron, map(sparse.csr_array, factors)))
            terms.append((factorial(order) // prod(map(factorial, orders)), factors, matrix))
        return terms

    def _spectrum(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """The diagonal of F^T F in the bending modes, for F the Kronecker product of `factors`."""
        lines = [np.square(f @ m).sum(axis=0) for f, m in zip(factors, self._modes, strict=True)]
        return reduce(np.multiply.outer, lines)


def _bending_modes(count: int) -> np.ndarray:
    """An orthonormal basis ordered by roughness that starts with the polynomials up to squares."""
    third = np.diff(np.eye(count), 3, axis=0)
    modes = np.linalg.eigh(third.T @ third)[1]
    modes[:, :3] = np.linalg.qr(np.vander(np.linspace(-1, 1, count), 3, increasing=True))[0]
    return modes


def _along_axes(matrices: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Apply one dense matrix to each of the last axes."""
    *leading, last = matrices
    array = (array.reshape(-1, array.shape[-1]) @ last.T).reshape(*array.shape[:-1], -1)
    for axis, matrix in enumerate(leading, array.ndim - len(matrices)):
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        array = (matrix @ array.reshape(*before, array.shape[axis], -1)).reshape(
            *before, -1, *after
        )
    return array
