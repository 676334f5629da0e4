"""A term in which each place has its own timing:  v(x, t) = a(x) g(t - τ(x)).

This is a front or a wave. One place sees g only once a scan, but places differ in their delay τ, so
together they show g far more finely. The field a, the shape g and τ are fitted in turns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_flowct.compute.estimation.equations.control_grid import ControlGrid, SmoothFields
from napari_flowct.compute.estimation.equations.structure_tensor import NormalEquations, times
from napari_flowct.compute.estimation.models.field_fit import FieldFit, Term
from napari_flowct.compute.estimation.models.timeline import KNOTS, Timeline
from napari_flowct.compute.motion.splines import basis
from napari_flowct.compute.runtime.progress import checkpoint

_MODES = {2: 8, 3: 5}  # of the delay, along each axis
_FINE = 8  # delays are rounded to this many steps a knot
_LONGEST = 1.5  # a delay, as a multiple of the duration of all scans
_ROUNDS = 5
# Differences from scan to scan underrate a quick change, and so overrate the delays.
_SCALES = (1.0, 0.75, 0.55)
_STIFFNESS = 10.0  # of the delay's bending, over the mean weight of a coefficient
_ROUGHNESSES = np.logspace(-3, 3, 13)  # of the shape's third differences, over its mean weight
_FLATTEST, _EASING_COST = 0.01, 10.0  # of the mean roughness, and in chi-square
_WARINESS = 8.0  # the shape is smoothed as if the noise had this many times its variance


def traveling_term(
    grid: ControlGrid,
    timeline: Timeline,
    equations: NormalEquations,
    variance: float,
    amounts: np.ndarray,
) -> Term | None:
    """Start from another fit's `amounts` of the timeline's basis. None if they are too few."""
    pairs = np.tensordot(timeline.between_middles.astype(np.float32), amounts, 1)
    if len(pairs) < 3:
        return None
    fit = _Fit(grid, timeline, equations, variance)
    guess = fit.first_delay(grid.at_cells(pairs))
    starts = [(field, scale * guess) for field in _first_fields(pairs) for scale in _SCALES]
    field, delay = max(starts, key=lambda start: fit.shape(*start).gain)
    term = Term(np.zeros(0), np.stack([field, 0 * field]), max(grid.shape) / 8)
    for done in range(_ROUNDS):
        checkpoint()
        field = term.fields[0]
        delay = fit.better_delay(field, delay, fit.shape(field, delay).values)
        _, values, errors = fit.shape(field, delay)
        peak = np.abs(values).max() or 1
        profile, doubt = (fit.profile(delay, curve / peak) for curve in (values, errors))
        term = replace(term, profile=profile, doubt=doubt)
        fields = FieldFit(grid, timeline, equations, variance, term)
        if done < _ROUNDS - 2:
            term = fields.attempt(term, "bending", term.length)
        else:
            term = fields.climb(term, "bending")
    return term


def _first_fields(pairs: np.ndarray) -> list[np.ndarray]:
    """A front leaves a mean displacement behind. A wave does not, but has a main direction."""
    vectors = np.moveaxis(pairs, 1, 0).reshape(pairs.shape[1], -1)
    main = np.linalg.eigh(vectors @ vectors.T)[1][:, -1]
    mean = pairs.mean(axis=0)
    size = np.linalg.norm(mean, axis=0)
    return [mean / (size + 0.1 * size.max() + 1e-9), np.multiply.outer(main, np.ones_like(size))]


def _smoothed(matrix: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution and its covariance, with the penalty on third differences of most evidence.

    The penalty then eases where the shape turns, or a front would be blunted and ring far around.
    """
    third, unit = np.diff(np.eye(len(rhs)), 3, axis=0), np.trace(matrix) / len(rhs) + 1e-30
    steadied = matrix + 1e-6 * unit * np.eye(len(rhs))

    def likeliest(weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        systems = steadied + np.multiply.outer(_ROUGHNESSES, unit * third.T * weights @ third)
        solutions = np.linalg.solve(systems, rhs)
        evidence = solutions @ rhs - np.linalg.slogdet(systems)[1]
        evidence += len(third) * np.log(_ROUGHNESSES) + np.log(weights).sum()
        best = np.argmax(evidence)
        return evidence[best], solutions[best], systems[best]

    even = likeliest(np.ones(len(third)))
    turns = ndimage.gaussian_filter1d(np.square(third @ even[1]), KNOTS / 2)
    eased = likeliest(1 / (_FLATTEST + turns / (turns.mean() or 1)))
    _, solution, system = eased if eased[0] > even[0] + _EASING_COST else even
    return solution, np.linalg.inv(system) / _WARINESS


class _Shape(NamedTuple):
    """What a shape gains, and its values and their errors at each fine step of time."""

    gain: float
    values: np.ndarray
    errors: np.ndarray


class _Fit:
    """A delay is given as amounts of a few smooth fields, and a shape as a cubic spline."""

    def __init__(
        self, grid: ControlGrid, timeline: Timeline, equations: NormalEquations, variance: float
    ) -> None:
        self._grid, self._equations, self._variance = grid, equations, _WARINESS * variance
        self._fields: SmoothFields = grid.smoothest(_MODES[grid.ndim])
        self._bending = self._fields.penalty(2)
        self._spread = timeline.with_jumps(timeline.jumping)
        self._observe = timeline.observe @ self._spread
        self._knots = len(timeline.knots)
        self._reach = int(_LONGEST * self._knots)
        length = self._knots + 2 * self._reach
        self._spline = basis(np.arange(_FINE * length) / _FINE + 1, length + 3).toarray()

    def first_delay(self, pairs: np.ndarray) -> np.ndarray:
        """From `(pair, component, *cells)` displacements D, for which ∇D = -dD/dt ∇τ."""
        rates, middles = np.diff(pairs, axis=0), (pairs[1:] + pairs[:-1]) / 2
        strength = ndimage.gaussian_filter(np.trace(self._equations.tensor.sum(axis=0)), 2)
        weights = np.square(rates).sum(axis=(0, 1)) * strength
        matrix, sides = np.zeros_like(self._bending), np.zeros(len(self._bending))
        for axis in np.flatnonzero(np.greater(weights.shape, 1)):
            factors = list(self._fields.on_cells)
            factors[axis] = np.gradient(factors[axis], axis=0)
            slopes = np.gradient(middles, axis=2 + axis)
            matrix += self._fields.products(weights, factors)
            sides -= self._fields.sums((slopes * rates).sum(axis=(0, 1)) * strength, factors)
        delay = self._solved(matrix, sides, 0 * sides)
        delay[0] -= (
            np.average(self._at_cells(delay), weights=weights + 1e-30)
            / self._at_cells(np.eye(len(delay))[0]).mean()
        )
        return delay

    def shape(self, field: np.ndarray, delay: np.ndarray) -> _Shape:
        weights, sides = self._along(field)
        present, bins = np.unique(self._steps(self._at_cells(delay)), return_inverse=True)
        weights, sides = (
            np.stack([np.bincount(bins.ravel(), row.ravel()) for row in v])
            for v in (weights, sides)
        )
        moments, spline = self._times(present), self._spline
        used = np.arange(moments.min() // _FINE, moments.max() // _FINE + 4)
        design = np.tensordot(self._observe, spline[:, used][moments], 1).reshape(-1, len(used))
        matrix, rhs = design.T * weights.ravel() @ design, design.T @ sides.ravel()
        values, covariance = _smoothed(matrix / self._variance, rhs / self._variance)
        held = spline @ np.pad(
            np.eye(len(used)), [(used[0], spline.shape[1] - used[-1] - 1), (0, 0)], "edge"
        )
        errors = np.sqrt(np.abs((held @ covariance * held).sum(axis=1)))
        return _Shape(float(values @ rhs), held @ values, errors)

    def better_delay(self, field: np.ndarray, delay: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """After a Gauss-Newton step."""
        weights, sides = self._along(field)
        moments = self._times(self._steps(self._at_cells(delay)))
        distances = np.tensordot(self._observe, shape[moments], 1)
        slopes = np.tensordot(self._observe, -np.gradient(shape)[moments], 1) * (_FINE * KNOTS)
        matrix = self._fields.products((weights * slopes**2).sum(axis=0))
        rhs = self._fields.sums((slopes * (sides - weights * distances)).sum(axis=0))
        return self._solved(matrix, rhs, delay)

    def profile(self, delay: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """`(basis, *counts)`: the spline coefficients of the shape at each place's own time."""
        moments = np.add.outer(
            np.arange(self._knots) + self._reach, -KNOTS * self._fields.field(delay)
        )
        values = np.interp(_FINE * moments, np.arange(len(shape)), shape)
        coefficients = np.stack([ndimage.spline_filter(v, mode="nearest") for v in values])
        return np.tensordot(self._spread, coefficients, 1).astype(np.float32)

    def _solved(self, matrix: np.ndarray, sides: np.ndarray, delay: np.ndarray) -> np.ndarray:
        unit = np.trace(matrix) / len(matrix) + 1e-30
        penalty = _STIFFNESS * unit * self._bending
        damped = matrix + penalty + 1e-6 * unit * np.eye(len(matrix))
        return delay + np.linalg.solve(damped, sides - penalty @ delay)

    def _along(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The equations for the distance that each cell goes along the field."""
        vectors = self._grid.at_cells(field)
        weights = (times(self._equations.tensor, vectors[None]) * vectors).sum(axis=1)
        return np.maximum(weights, 0), (self._equations.rhs * vectors).sum(axis=1)

    def _at_cells(self, delay: np.ndarray) -> np.ndarray:
        return self._grid.at_cells(self._fields.field(delay))

    def _steps(self, delays: np.ndarray) -> np.ndarray:
        most = _FINE * self._reach
        return np.clip(np.rint(delays * _FINE * KNOTS), -most, most).astype(int)

    def _times(self, steps: np.ndarray) -> np.ndarray:
        """`(knot, ...)`: the fine step of the shape that places with these delays are at."""
        return np.add.outer(_FINE * (np.arange(self._knots) + self._reach), -steps)
