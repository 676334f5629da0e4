"""Fitting the field of one term of a flow, whose profile in time is known.

The field is also fitted to a draw of pure noise. What the fit gains on the data, less what it gains
on noise, is Stein's estimate of its true gain. That chooses how smooth the field is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_flowct.compute.estimation.equations.control_grid import ControlGrid, Penalty
from napari_flowct.compute.estimation.equations.structure_tensor import NormalEquations, times
from napari_flowct.compute.estimation.models.timeline import Timeline

# Stein's factor is 2. More leans toward smooth fields, which is right for the directions that the
# data hardly see, such as along an edge.
CAUTION = 3.0
_LENGTH_STEP = {"bending": 1.5, "sharp": 1.5, "smooth": 1.3, "incompressible": 1.3}
_SHORTEST = 2.3  # pixels: a rougher field would reshape edges instead of moving them
_DAMPING = 3.0  # times a tensor's most negative eigenvalue; at 1 it would only become singular


@dataclass(frozen=True)
class Term:
    """A profile, its `fields` for the data and for noise, and the prior that they were fitted with.

    The profile is `(basis,)`, or `(basis, *counts)` where each place has its own timing.

    "bending" penalizes second derivatives, "smooth" third ones, and "sharp" second ones but less
    where the field is already rough, which spares narrow shear zones. "incompressible" is "smooth"
    with a still smoother divergence. `gain` is in chi-square, and so is `stiffness` times the
    penalty of the displacements. `freedom` is what the fit gains on noise: its degrees of freedom.
    """

    profile: np.ndarray
    fields: np.ndarray
    length: float
    prior: str = "bending"
    gain: float = 0.0
    stiffness: float = 0.0
    weights: np.ndarray | float = 1.0
    freedom: float = 0.0
    doubt: np.ndarray | float = 0.0  # the standard error of a profile that travels

    @property
    def order(self) -> int:
        return 3 if self.prior in ("smooth", "incompressible") else 2

    @property
    def travels(self) -> bool:
        return self.profile.ndim > 1

    def amounts(self) -> np.ndarray:
        """`(basis, component, *counts)`."""
        if self.travels:
            return self.profile[:, None] * self.fields[0]
        return np.multiply.outer(self.profile.astype(np.float32), self.fields[0])

    def distances(self, grid: ControlGrid, timeline: Timeline) -> np.ndarray:
        """How far the profile goes in each observation; if it travels, at each cell."""
        distances = np.tensordot(timeline.observe, self.profile, 1).astype(np.float32)
        return grid.at_cells(distances) if self.travels else distances

    def displacements(self, grid: ControlGrid, timeline: Timeline) -> np.ndarray:
        """`(observation, component, *cells)`."""
        distances, field = self.distances(grid, timeline), grid.at_cells(self.fields[0])
        return distances[:, None] * field if self.travels else np.multiply.outer(distances, field)


def report_of(terms: Sequence[Term]) -> dict[str, Any]:
    return {
        "modes": len(terms),
        "smoothness": [term.length for term in terms],
        "priors": [term.prior for term in terms],
        "travels": any(term.travels for term in terms),
    }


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
        distances = term.distances(grid, timeline)
        by_pair = distances.reshape(len(timeline.precision), -1)
        weights = (timeline.precision @ by_pair).reshape(distances.shape)
        weights = np.where(weights * distances > 0, weights, 0).astype(np.float32)

        def summed(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
            if term.travels:
                return np.einsum("o...,o...->...", factors, values)
            return np.tensordot(factors, values, 1)

        self.tensor = summed(weights * distances, equations.tensor)[None]
        self.sides = np.stack([summed(weights, side) for side in (equations.rhs, equations.noise)])
        # In a jolt or a front a cell rests on few bands, whose tensor need not be definite. There
        # the field is held where it is (Levenberg, 1944), or roughness would gain without end.
        damping = _DAMPING * _negative_part(self.tensor[0])
        self.tensor += np.multiply.outer(np.eye(grid.ndim, dtype=np.float32), damping)
        self.sides += damping * grid.at_cells(term.fields)
        #: The chi-square of a displacement that is wrong by one pixel everywhere.
        self.per_pixel = float(np.trace(self.tensor[0]).sum(dtype=float)) / grid.ndim / variance
        squares = (
            np.square(np.tensordot(timeline.between_middles, term.profile, 1)).sum(axis=0).mean()
        )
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
        freedom = (of_noise * self.sides[1]).sum(dtype=float) / self.variance
        gain = gain / self.variance - CAUTION * freedom
        stiffness = self._stiffness * (length / self.grid.spacing) ** (2 * term.order)
        return replace(term, fields=fields, gain=gain, stiffness=stiffness, freedom=freedom)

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


def _negative_part(tensor: np.ndarray) -> np.ndarray:
    """How far the least eigenvalue of each cell's `(i, j, *cells)` tensor lies below 0.

    Few cells need it worked out: all are definite whose pivots in an elimination are positive.
    """
    left, is_doubtful = tensor, np.zeros(tensor.shape[2:], bool)
    while len(left):
        is_doubtful |= left[0, 0] <= 0
        left = left[1:, 1:] - left[1:, :1] * (left[:1, 1:] / np.where(is_doubtful, 1, left[0, 0]))
    lowest = np.zeros(is_doubtful.shape, np.float32)
    lowest[is_doubtful] = np.linalg.eigvalsh(np.moveaxis(tensor[:, :, is_doubtful], 2, 0))[:, 0]
    return np.maximum(-lowest, 0)
