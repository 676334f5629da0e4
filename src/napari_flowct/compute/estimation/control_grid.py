"""Fitting a smooth vector field to evidence: the spline grid and its linear solver."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from napari_flowct.compute.estimation import solver
from napari_flowct.compute.motion import splines
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.runtime.threads import thread_map

# Stacks of fewer rows than this cannot show motion along the axis.
FEWEST_ROWS = 8

_MOST_TAPS = 8  # of a third derivative
# Relative to the mean data weight. They only settle what no data and no bending decide, such as
# the rotation of a uniform disc.
_SIZE_PENALTY, _SLOPE_PENALTY = 1e-6, 0.03


class ControlGrid:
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
        self._to_modes = tuple(np.ascontiguousarray(modes.T) for modes in self._modes)
        self._mass = self._spectrum(self._bases) * prod(self.counts) / prod(self.cells)
        self._derivatives = {order: _derivatives(self.counts, order) for order in range(4)}
        self._spectra = {
            order: sum(term.repeats * self._spectrum(term.factors) for term in terms)
            for order, terms in self._derivatives.items()
        }

    def flow(self, coefficients: np.ndarray, knots: np.ndarray) -> Flow:
        return Flow(coefficients, knots, shape=self.shape, spacing=self.spacing, origin=self.origin)

    def zeros(self, batch: int) -> np.ndarray:
        return np.zeros((batch, self.ndim, *self.counts), np.float32)

    def at_cells(self, coefficients: np.ndarray) -> np.ndarray:
        return _along_axes(self._bases, coefficients)

    def roughness(self, coefficients: np.ndarray) -> np.ndarray:
        """The summed squares of one field's second derivatives near each coefficient."""
        total = np.zeros(self.counts)
        for repeats, factors, *_ in self._derivatives[2]:
            squares = np.square(_along_axes(factors, coefficients)).sum(axis=0)
            total += repeats * _along_axes(
                [np.abs(f).T / np.abs(f[0]).sum() for f in factors], squares
            )
        return total

    def solve(
        self,
        tensor: np.ndarray,
        rhs: np.ndarray,
        start: np.ndarray,
        length: float,
        *,
        order: int = 2,
        weights: np.ndarray | None = None,
        tolerance: float = 2e-3,
        slack: float = 0.0,
    ) -> np.ndarray:
        """Minimize `u . tensor u - 2 u . rhs` plus the penalty, for each rhs of a batch.

        The penalty is scaled so that, at the mean strength of the evidence, the fit is smooth over
        about `length` pixels. This is conjugate gradients, preconditioned in the bending modes.
        It stops when the residual has fallen by `tolerance`, or less than `slack` is left to gain.
        """
        strength = float(np.trace(tensor, axis1=1, axis2=2).mean()) / self.ndim
        if strength <= 0:
            return np.zeros_like(start)
        unit = np.float32(strength * prod(self.cells) / prod(self.counts))
        system = self._system(tensor / unit, length, order, weights)
        targets = _along_axes([basis.T for basis in self._bases], rhs / unit).astype(float)
        fields = start.astype(float)
        thread_map(
            lambda k: solver.solve(
                system, targets[k].ravel(), fields[k].ravel(), tolerance, slack / float(unit)
            ),
            range(len(fields)),
        )
        return fields.astype(np.float32)

    def _system(
        self, tensor: np.ndarray, length: float, order: int, weights: np.ndarray | None
    ) -> solver.System:
        """The penalty is the summed squares of all derivatives of an order, weighted by place."""
        slope = _SLOPE_PENALTY * min(max(self.spacing / length, 0.15), 1) ** 2
        sizes = {0: _SIZE_PENALTY, 1: slope, order: (length / self.spacing) ** (2 * order)}
        terms = [(k, term) for k in sizes for term in self._derivatives[k]]
        scales = np.zeros((len(terms), *self.counts))
        for scale, (k, term) in zip(scales, terms, strict=True):
            inside = scale[tuple(slice(len(factor)) for factor in term.factors)]
            inside[:] = sizes[k] * term.repeats
            if k == order and weights is not None:
                means = [np.abs(f) / np.abs(f[0]).sum() for f in term.factors]
                inside *= _along_axes(means, weights)
        spectrum = self._mass + sum(size * self._spectra[k] for k, size in sizes.items())
        inverse = np.repeat(1 / spectrum.reshape(-1, 1), self.ndim, axis=1)
        inverse[:, 0] *= not self.in_plane
        return solver.System(
            tuple(self._bases),
            tensor.reshape(self.ndim, self.ndim, -1),
            np.array([term.taps for _, term in terms]),
            np.array([term.offsets for _, term in terms]),
            scales.reshape(len(terms), -1),
            self._to_modes,
            inverse,
        )

    def _spectrum(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """The diagonal of F^T F in the bending modes, for F the Kronecker product of `factors`."""
        lines = [np.square(f @ m).sum(axis=0) for f, m in zip(factors, self._modes, strict=True)]
        return reduce(np.multiply.outer, lines)


class _Derivative(NamedTuple):
    """How often it occurs among those of its order, its matrix per axis, and its flat stencil."""

    repeats: int
    factors: list[np.ndarray]
    taps: np.ndarray
    offsets: np.ndarray


def _derivatives(counts: tuple[int, ...], order: int) -> list[_Derivative]:
    terms = []
    for axes in combinations_with_replacement(range(len(counts)), order):
        orders = [axes.count(axis) for axis in range(len(counts))]
        factors = [np.diff(np.eye(n), k, axis=0) for n, k in zip(counts, orders, strict=True)]
        stencil = reduce(np.multiply.outer, [factor[0] for factor in factors]).ravel()
        used = np.flatnonzero(stencil)
        taps, offsets = np.zeros(_MOST_TAPS), np.zeros(_MOST_TAPS, np.intp)
        taps[: len(used)], offsets[: len(used)] = stencil[used], used
        repeats = factorial(order) // prod(map(factorial, orders))
        terms.append(_Derivative(repeats, factors, taps, offsets))
    return terms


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
