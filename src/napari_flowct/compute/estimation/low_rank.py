"""The flow as a sum of a few terms, each a field in space times a profile in time.

Real motion has few terms: a steady, speeding, oscillating or jolting one has one. So every pixel
helps to find the profile, and every scan helps to find the field.

Each field is also fitted to a draw of pure noise. What the fit gains on the data, less what it
gains on noise, is Stein's estimate of its true gain. That chooses how smooth a field is, and
whether a further term is real.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from napari_flowct.compute.estimation.control_grid import ControlGrid, Penalty
from napari_flowct.compute.estimation.structure_tensor import BANDS, NormalEquations, pooled, times
from napari_flowct.compute.estimation.timeline import Timeline
from napari_flowct.compute.runtime.threads import thread_map

_MOST_TERMS, _SWEEPS = 8, 2
# Stein's factor is 2. More leans toward smooth fields, which is right for the directions that the
# data hardly see, such as along an edge.
_CAUTION = 3.0
_LENGTH_STEP = {"bending": 1.5, "sharp": 1.5, "smooth": 1.3, "incompressible": 1.3}
_SHORTEST = 2.3  # pixels: a rougher field would reshape edges instead of moving them
# A term must lower the chi-square by this, plus this much for each pair of scans.
_LEAST_GAIN, _GAIN_PER_PAIR = 20.0, 4.0
_NOISE_BLOCK = 12  # cells: the noise of the equations is not correlated that far


@dataclass(frozen=True)
class Term:
    """A profile, its `fields` for the data and for noise, and the prior that they were fitted with.

    "bending" penalizes second derivatives, "smooth" third ones, and "sharp" second ones but less
    where the field is already rough, which spares narrow shear zones. "incompressible" is "smooth"
    with a still smoother divergence. `gain` is in chi-square, and so is `stiffness` times the
    penalty of the displacements.
    """

    profile: np.ndarray
    fields: np.ndarray
    length: float
    prior: str = "bending"
    gain: float = 0.0
    stiffness: float = 0.0
    weights: np.ndarray | float = 1.0

    @property
    def order(self) -> int:
        return 3 if self.prior in ("smooth", "incompressible") else 2


class FieldFit:
    """The equations summed over time for one profile."""

    def __init__(
        self,
        grid: ControlGrid,
        timeline: Timeline,
        equations: NormalEquations,
        variance: float,
        term: Term,
    ) -> None:
        self.grid, self.variance = grid, variance
        distances = timeline.observe @ term.profile
        weights = (timeline.precision @ distances.reshape(-1, BANDS)).ravel()
        weights = np.where(weights * distances > 0, weights, 0).astype(np.float32)
        self.tensor = np.tensordot(weights * distances.astype(np.float32), equations.tensor, 1)[
            None
        ]
        self.sides = np.stack(
            [np.tensordot(weights, p, 1) for p in (equations.rhs, equations.noise)]
        )
        #: The chi-square of a displacement that is wrong by one pixel everywhere.
        self.per_pixel = float(np.trace(self.tensor[0]).sum(dtype=float)) / grid.ndim / variance
        squares = np.square(timeline.between_middles @ term.profile).sum()
        self._stiffness = self.per_pixel / math.prod(grid.counts) / (squares or 1)

    def attempt(self, start: Term, prior: str, length: float) -> Term:
        term = replace(start, prior=prior, length=length, weights=1.0)
        if prior == "sharp":
            rough = ndimage.gaussian_filter(self.grid.roughness(start.fields[0], 2), 0.7)
            term = replace(term, weights=1 / np.sqrt(0.02 + rough / (rough.mean() or 1)))
        fields = self.grid.solve(
            self.tensor,
            self.sides,
            start.fields,
            Penalty(length, term.order, term.weights, prior == "incompressible"),
            slack=0.02 * self.variance,
        )
        fitted, of_noise = self.grid.at_cells(fields)
        gain = (fitted * (2 * self.sides[0] - times(self.tensor, fitted[None]))).sum(dtype=float)
        gain -= _CAUTION * (of_noise * self.sides[1]).sum(dtype=float)
        stiffness = self._stiffness * (length / self.grid.spacing) ** (2 * term.order)
        return replace(term, fields=fields, gain=gain / self.variance, stiffness=stiffness)

    def climb(self, start: Term, prior: str, stride: int = 1) -> Term:
        """The best length for a prior, searched outward from that of `start`."""
        best = first = self.attempt(start, prior, start.length)
        step = _LENGTH_STEP[prior] ** stride
        shortest = max(_SHORTEST, self.grid.spacing / 3)
        for factor in step, 1 / step:
            while shortest <= best.length * factor <= 2 * max(self.grid.shape):
                trial = self.attempt(best, prior, best.length * factor)
                if trial.gain <= best.gain + 0.5:
                    break
                best = trial
            if best is not first:
                break
        return best

    def stiffest(self, best: Term, tolerance: float) -> Term:
        """The stiffest field that explains the data to within `tolerance` pixels of the best."""
        term, floor = best, best.gain - tolerance**2 * self.per_pixel
        while term.length < 2 * max(self.grid.shape):
            trial = self.attempt(term, term.prior, term.length * _LENGTH_STEP[term.prior])
            if trial.gain < floor:
                break
            term = trial
        return term


class LowRankFit:
    """Fits terms to equations for whole displacements, from the priors it chose last."""

    def __init__(
        self, grid: ControlGrid, timeline: Timeline, motion: str, smoothness: float | None
    ) -> None:
        self.grid, self.timeline = grid, timeline
        self.motion, self.smoothness = motion, smoothness
        self.terms: list[Term] = []
        self.variance = self._scatter = 1.0

    def amounts(self) -> np.ndarray:
        """The coefficients of each basis function in time, `(basis, component, *counts)`."""
        total = self.grid.zeros(self.timeline.size)
        for term in self.terms:
            total += np.multiply.outer(term.profile.astype(np.float32), term.fields[0])
        return total

    def is_affine(self, term: Term) -> bool:
        return term.length > max(self.grid.shape) / 2

    def report(self) -> dict[str, Any]:
        return {
            "modes": len(self.terms),
            "smoothness": [term.length for term in self.terms],
            "priors": [term.prior for term in self.terms],
        }

    def errors(self) -> np.ndarray:
        """A draw of the error of the displacements in each cell, in pixels."""
        squares = [np.square(self.grid.at_cells(m.fields[1])).sum(axis=0) for m in self.terms]
        return np.sqrt(sum(squares, np.zeros(self.grid.cells)))

    def fit(self, equations: NormalEquations, current: np.ndarray, tolerance: float) -> None:
        """Fit anew, leaving out all that matters less than `tolerance` pixels.

        Equations are gathered around the last flow, and repeat it wherever the data say nothing. A
        tolerance in the first rounds drops such baggage; what is real comes back in the next.
        """
        self.variance = rhs_variance(equations, equations.noise)
        # The linear model errs in proportion to the step, and profiles must not follow that.
        self._scatter = max(self.variance, rhs_variance(equations, equations.rhs))
        self._rest = equations.shifted(current)
        lengths, self.terms = [term.length for term in self.terms], []
        pairs = len(self.timeline.boundaries)
        while len(self.terms) < (1 if self.motion == "steady" else min(_MOST_TERMS, pairs + 1)):
            term = self._guess()
            if len(self.terms) < len(lengths):
                term = replace(term, length=lengths[len(self.terms)])
            found = self._searched(
                self._with_profile(self._refitted(term)), tolerance, bool(self.terms)
            )
            if found is None:
                break
            self._add(found)
            if len(self.terms) > 1:
                for _ in range(_SWEEPS * len(self.terms)):
                    self._add(self._refitted(self._with_profile(self._take())))
        if len(self.terms) < 2:
            return
        # Early terms were fitted while the later ones still disturbed them.
        for index in range(len(self.terms)):
            if found := self._searched(self._with_profile(self._take()), tolerance, index > 0):
                self._add(found)

    def _add(self, term: Term) -> None:
        self.terms.append(term)
        self._rest = self._rest.shifted(-self._displacements(term))

    def _take(self) -> Term:
        """Remove the oldest term, and leave its part of the equations to be explained again."""
        term = self.terms.pop(0)
        self._rest = self._rest.shifted(self._displacements(term))
        return term

    def _displacements(self, term: Term) -> np.ndarray:
        distances = (self.timeline.observe @ term.profile).astype(np.float32)
        return np.multiply.outer(distances, self.grid.at_cells(term.fields[0]))

    def _guess(self) -> Term:
        """A term whose profile is the strongest pattern in time among coarse blocks of cells."""
        equations, ndim, pairs = self._rest, self.grid.ndim, len(self.timeline.boundaries)
        pattern = np.ones(pairs)
        if self.motion != "steady":
            size = max(1, max(self.grid.cells) // 8)
            strength = pooled(np.trace(equations.tensor.sum(axis=0)), ndim, size)
            by_pair = equations.rhs.reshape(pairs, BANDS, *equations.rhs.shape[1:]).sum(axis=1)
            scaled = pooled(by_pair, ndim, size) / np.sqrt(
                strength + 0.01 * strength.mean() + 1e-30
            )
            pattern = np.linalg.svd(scaled.reshape(pairs, -1), full_matrices=False)[0][:, 0]
        profile = self.timeline.through(pattern, self.timeline.jumping)
        return Term(profile, self.grid.zeros(2), self.smoothness or 2 * self.grid.spacing)

    def _with_profile(self, term: Term) -> Term:
        field = self.grid.at_cells(term.fields[0])
        equations, count = self._rest, len(self._rest.rhs)
        weight = (equations.tensor.reshape(count, -1) @ (field[:, None] * field).ravel()).astype(
            float
        )
        rhs = (equations.rhs.reshape(count, -1) @ field.ravel()).astype(float)
        if not (rhs.any() and weight.sum() > 0):
            return term
        others = rhs_variance(equations, equations.shifted(-self._displacements(term)).rhs)
        profile = self.timeline.fit(rhs, weight, max(self._scatter, others), self.motion)
        size = np.abs(self.timeline.observe @ profile).max()
        if not size:
            return term
        return replace(term, profile=profile / size, fields=term.fields * np.float32(size))

    def _refitted(self, term: Term) -> Term:
        fit = FieldFit(self.grid, self.timeline, self._rest, self.variance, term)
        return fit.attempt(term, term.prior, term.length)

    def _searched(self, term: Term, tolerance: float, minor: bool) -> Term | None:
        """The term with the best prior, or None if it is not real."""
        fit = FieldFit(self.grid, self.timeline, self._rest, self.variance, term)
        least = _LEAST_GAIN + _GAIN_PER_PAIR * len(self.timeline.boundaries)
        if minor:
            least += tolerance**2 * fit.per_pixel
        if self.smoothness:
            best = fit.attempt(term, "bending", self.smoothness)
            return best if best.gain > least else None
        best = fit.climb(term, "bending", 2 if minor else 1)
        if best.gain < least:
            return None
        if tolerance:
            return fit.stiffest(best, tolerance)
        *smooths, sharp = thread_map(
            partial(fit.climb, best), ["incompressible", "smooth", "sharp"]
        )
        smooth = max(smooths, key=lambda term: term.gain)
        # An affine field is worth keeping, and a sharp one has more freedom than noise shows.
        if smooth.gain > best.gain + self.is_affine(best) * _LEAST_GAIN / 2:
            best = smooth
        return sharp if sharp.gain > best.gain + _LEAST_GAIN else best


def rhs_variance(equations: NormalEquations, rhs: np.ndarray) -> float:
    """The variance of a right-hand side, per scan and per unit of tensor."""
    sides = pooled(rhs, rhs.shape[1], _NOISE_BLOCK)
    strength = np.trace(equations.tensor, axis1=1, axis2=2).sum(dtype=float)
    return float(np.square(sides, dtype=float).sum() / (2 * strength + 1e-300)) + 1e-30
