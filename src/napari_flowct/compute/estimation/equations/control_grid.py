"""Fitting a smooth vector field to normal equations: the control grid and its linear solver."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from napari_flowct.compute.estimation.equations import conjugate_gradients as solver
from napari_flowct.compute.motion import splines
from napari_flowct.compute.motion.field import Flow
from napari_flowct.compute.motion.splines import along_axes
from napari_flowct.compute.runtime.threads import thread_map

# Stacks of fewer rows than this cannot show motion along the axis.
FEWEST_ROWS = 8

_DIVERGENCE_LENGTH = 3.0  # times that of the field itself
# Relative to the mean data weight. They only settle what no data and no bending decide, such as
# the rotation of a uniform disc.
_SIZE_PENALTY, _SLOPE_PENALTY = 1e-6, 0.03


class Penalty(NamedTuple):
    """The summed squares of a field's derivatives of an `order`, with `weights` by place.

    It is scaled so that, at the mean strength of the data, a fit is smooth over about `length`
    pixels. Most matter hardly changes its volume, and if `incompressible` the divergence is held
    smooth over several times that length.
    """

    length: float
    order: int = 2
    weights: np.ndarray | float = 1.0
    incompressible: bool = False


class SmoothFields(NamedTuple):
    """A small basis of scalar fields: along each axis, its `coefficients` and values `on_cells`."""

    coefficients: list[np.ndarray]
    on_cells: list[np.ndarray]
    derivatives: dict[int, list[tuple[int, list[np.ndarray]]]]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(modes.shape[1] for modes in self.on_cells)

    def field(self, amounts: np.ndarray) -> np.ndarray:
        """The coefficients of a sum of the basis."""
        return along_axes(self.coefficients, amounts.reshape(self.shape))

    def sums(self, values: np.ndarray, factors: list[np.ndarray] | None = None) -> np.ndarray:
        """For each of the basis, the sum over the cells of its product with `values`."""
        return along_axes([modes.T for modes in factors or self.on_cells], values).ravel()

    def products(self, weights: np.ndarray, factors: list[np.ndarray] | None = None) -> np.ndarray:
        """For each pair of the basis, the weighted sum over the cells of their product."""
        sums = along_axes([_pairs(modes).T for modes in factors or self.on_cells], weights)
        ndim, size = len(self.shape), prod(self.shape)
        order = [*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)]
        return sums.reshape(np.repeat(self.shape, 2)).transpose(order).reshape(size, size)

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """At each cell, for amounts of this covariance."""
        ndim = len(self.shape)
        paired = covariance.reshape(2 * self.shape).transpose(
            np.arange(2 * ndim).reshape(2, -1).T.ravel()
        )
        return along_axes(list(map(_pairs, self.on_cells)), paired.reshape(np.square(self.shape)))

    def penalty(self, order: int) -> np.ndarray:
        """The matrix of the summed squares of the derivatives of an order."""
        total = np.zeros((prod(self.shape),) * 2)
        for repeats, factors in self.derivatives[order]:
            slopes = (f @ modes for f, modes in zip(factors, self.coefficients, strict=True))
            total += repeats * reduce(np.kron, [s.T @ s for s in slopes])
        return total


def _pairs(modes: np.ndarray) -> np.ndarray:
    return (modes[:, :, None] * modes[:, None]).reshape(len(modes), -1)


class ControlGrid:
    """Spline coefficients `spacing` pixels apart over an image, and the cells of the equations.

    Fields of coefficients are `(batch, component, *counts)`.
    """

    def __init__(self, shape: tuple[int, ...], spacing: float, cell: int | None = None) -> None:
        self.shape, self.spacing, self.ndim = shape, spacing, len(shape)
        self.cell = cell or max(1, round(spacing / 2))
        self.counts = tuple(max(4, int(np.ceil((n - 1) / spacing)) + 3) for n in shape)
        self.origin = tuple(
            (n - 1 - spacing * (count - 1)) / 2 for n, count in zip(shape, self.counts, strict=True)
        )
        self.in_plane = self.ndim == 3 and shape[0] < FEWEST_ROWS
        #: Along each axis, the pixel positions of the middles of the cells.
        self.centers: list[np.ndarray] = []
        self._bases, self._modes = [], []
        for n, count, origin in zip(shape, self.counts, self.origin, strict=True):
            starts = np.arange(0, n, self.cell)
            centers = (starts + np.minimum(starts + self.cell, n) - 1) / 2
            self.centers.append(centers)
            self._bases.append(splines.basis((centers - origin) / spacing, count).toarray())
            self._modes.append(_bending_modes(count))
        self.cells = tuple(len(basis) for basis in self._bases)
        self._to_modes = tuple(np.ascontiguousarray(modes.T) for modes in self._modes)
        self._mass = self._spectrum(self._bases) * prod(self.counts) / prod(self.cells)
        self._derivatives = {order: _derivatives(self.counts, order) for order in range(4)}
        self._spectra = {
            order: sum(repeats * self._spectrum(factors) for repeats, factors in terms)
            for order, terms in self._derivatives.items()
        }

    def flow(self, coefficients: np.ndarray, knots: np.ndarray) -> Flow:
        return Flow(coefficients, knots, shape=self.shape, spacing=self.spacing, origin=self.origin)

    def points(self) -> np.ndarray:
        """`(component, *counts)`: the pixel positions of the coefficients."""
        axes = [
            o + self.spacing * np.arange(n) for o, n in zip(self.origin, self.counts, strict=True)
        ]
        return np.stack(np.meshgrid(*axes, indexing="ij"))

    def zeros(self, batch: int) -> np.ndarray:
        return np.zeros((batch, self.ndim, *self.counts), np.float32)

    def at_cells(self, coefficients: np.ndarray) -> np.ndarray:
        return along_axes(self._bases, coefficients)

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """From values on the cells, those of the nearest cell to each coefficient."""
        lines = (
            o + self.spacing * np.arange(n) for o, n in zip(self.origin, self.counts, strict=True)
        )
        nearest = [
            np.abs(line[:, None] - centers).argmin(axis=1)
            for line, centers in zip(lines, self.centers, strict=True)
        ]
        return values[(..., *np.ix_(*nearest))]

    def spectra(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """For each bending mode: its mean square on the cells, and its penalty of an order."""
        return self._mass, np.asarray(self._spectra[order])

    def smoothest(self, count: int) -> "SmoothFields":
        """The products of the first `count` bending modes along each axis."""
        modes = [m[:, :count] for m in self._modes]
        on_cells = [basis @ m for basis, m in zip(self._bases, modes, strict=True)]
        return SmoothFields(modes, on_cells, self._derivatives)

    def roughness(self, coefficients: np.ndarray, order: int) -> np.ndarray:
        """The summed squares of one field's derivatives of an order near each coefficient."""
        total = np.zeros(self.counts)
        for repeats, factors in self._derivatives[order]:
            squares = np.square(along_axes(factors, coefficients)).sum(axis=0)
            total += repeats * along_axes(
                [np.abs(f).T / np.abs(f[0]).sum() for f in factors], squares
            )
        return total

    def solve(
        self,
        tensor: np.ndarray,
        rhs: np.ndarray,
        start: np.ndarray,
        penalty: Penalty,
        *,
        tolerance: float = 2e-3,
        slack: float = 0.0,
    ) -> np.ndarray:
        """Minimize `u . tensor u - 2 u . rhs` plus the penalty, for each rhs of a batch.

        This is conjugate gradients, preconditioned in the bending modes.
        It stops when the residual has fallen by `tolerance`, or less than `slack` is left to gain.
        """
        strength = float(np.trace(tensor, axis1=1, axis2=2).mean()) / self.ndim
        if strength <= 0:
            return np.zeros_like(start)
        unit = np.float32(strength * prod(self.cells) / prod(self.counts))
        system = self._system(tensor / unit, penalty)
        targets = along_axes([basis.T for basis in self._bases], rhs / unit).astype(float)
        fields = start.astype(float)
        thread_map(
            lambda k: solver.solve(
                system, targets[k].ravel(), fields[k].ravel(), tolerance, slack / float(unit)
            ),
            range(len(fields)),
        )
        return fields.astype(np.float32)

    def _system(self, tensor: np.ndarray, penalty: Penalty) -> solver.System:
        length, order = penalty.length / self.spacing, penalty.order
        slope = _SLOPE_PENALTY * min(max(1 / length, 0.15), 1) ** 2
        sizes = {0: _SIZE_PENALTY, 1: slope, order: length ** (2 * order)}
        stencils, scales = [], []
        for k, size in sizes.items():
            for repeats, factors in self._derivatives[k]:
                scale = np.full([len(factor) for factor in factors], size * repeats)
                if k == order and isinstance(penalty.weights, np.ndarray):
                    means = [np.abs(f) / np.abs(f[0]).sum() for f in factors]
                    scale *= along_axes(means, penalty.weights)
                stencil = reduce(np.multiply.outer, [factor[0] for factor in factors])
                stencils += [
                    np.multiply.outer(component, stencil) for component in np.eye(self.ndim)
                ]
                scales += [scale] * self.ndim
        spectrum = self._mass + sum(size * self._spectra[k] for k, size in sizes.items())
        inverse = np.repeat(spectrum.reshape(-1, 1), self.ndim, axis=1)
        if penalty.incompressible:
            size = (_DIVERGENCE_LENGTH * length) ** 4
            for along in range(self.ndim):
                parts = [
                    [_divergence_factor(n, a == c, a == along) for a, n in enumerate(self.counts)]
                    for c in range(self.ndim)
                ]
                stencils.append(
                    np.array([reduce(np.multiply.outer, [f[0] for f in part]) for part in parts])
                )
                scales.append(np.full([len(factor) for factor in parts[0]], size))
                inverse += size * np.stack([self._spectrum(part).ravel() for part in parts], axis=1)
        inverse = 1 / inverse
        inverse[:, 0] *= not self.in_plane
        used = [np.flatnonzero(stencil) for stencil in stencils]
        offsets = np.zeros((len(used), max(map(len, used))), np.intp)
        taps, weights = np.zeros(offsets.shape), np.zeros((len(used), *self.counts))
        for k, (at, stencil, scale) in enumerate(zip(used, stencils, scales, strict=True)):
            offsets[k, : len(at)], taps[k, : len(at)] = at, stencil.flat[at]
            weights[k][tuple(map(slice, scale.shape))] = scale
        tensor = tensor.reshape(self.ndim, self.ndim, -1)
        return solver.System(
            tuple(self._bases),
            tensor,
            taps,
            offsets,
            weights.reshape(len(used), -1),
            self._to_modes,
            inverse.ravel(),
        )

    def _spectrum(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """The diagonal of F^T F in the bending modes, for F the Kronecker product of `factors`."""
        lines = [np.square(f @ m).sum(axis=0) for f, m in zip(factors, self._modes, strict=True)]
        return reduce(np.multiply.outer, lines)


def _derivatives(counts: tuple[int, ...], order: int) -> list[tuple[int, list[np.ndarray]]]:
    """For each derivative of an order, how often it occurs, and its matrix along each axis."""
    terms = []
    for axes in combinations_with_replacement(range(len(counts)), order):
        orders = [axes.count(axis) for axis in range(len(counts))]
        factors = [np.diff(np.eye(n), k, axis=0) for n, k in zip(counts, orders, strict=True)]
        terms.append((factorial(order) // prod(map(factorial, orders)), factors))
    return terms


def _divergence_factor(count: int, own_axis: bool, sloped: bool) -> np.ndarray:
    """Along one axis, the matrix that gives a component's share of the divergence, or its slope."""
    rows = np.eye(count)
    between = np.diff(rows, axis=0) if own_axis else (rows[1:] + rows[:-1]) / 2
    return np.diff(between, int(sloped), axis=0)


def _bending_modes(count: int) -> np.ndarray:
    """An orthonormal basis ordered by roughness that starts with the polynomials up to squares."""
    third = np.diff(np.eye(count), 3, axis=0)
    modes = np.linalg.eigh(third.T @ third)[1]
    modes[:, :3] = np.linalg.qr(np.vander(np.linspace(-1, 1, count), 3, increasing=True))[0]
    return modes
