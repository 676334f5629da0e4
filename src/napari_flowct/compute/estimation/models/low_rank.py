"""The flow as a sum of a few terms, each a field in space times a profile in time.

Real motion has few terms: a steady, speeding, oscillating or jolting one has one. So every pixel
helps to find the profile, and every scan helps to find the field.

Each field is fitted by `field_fit`, whose gain tells whether a further term is real. A front or a
wave would take many such terms, so the first may have a timing for each place; see `delays`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_flowct.compute.estimation.equations.control_grid import ControlGrid
from napari_flowct.compute.estimation.equations.structure_tensor import (
    BANDS,
    NormalEquations,
    pooled,
    times,
)
from napari_flowct.compute.estimation.models.field_fit import CAUTION, FieldFit, Term
from napari_flowct.compute.estimation.models.timeline import Timeline
from napari_flowct.compute.estimation.models.traveling_wave import traveling_term
from napari_flowct.compute.runtime.threads import thread_map

_MOST_TERMS, _SWEEPS = 8, 2
# A term must lower the chi-square by this, plus this much for each pair of scans.
_LEAST_GAIN, _GAIN_PER_PAIR = 20.0, 4.0
_PATTERN_BONUS = 1.2  # an event must explain this much more than the strongest pattern in time
_PLAIN = 10.0  # times the noise's variance
_WHOLE = 0.1  # pixels: less is no motion of the whole
# Pixels. Aliasing, and what is left of stripes and of the center's error, differ between views from
# opposite sides. A further term that follows them would grow as the images bend to it. The more
# scans it alternates through, the less likely it is real.
_MIRRORED = 0.05, 0.2
_WORSE = 2.0  # a fit that leaves so many times more to explain has run away
_NOISE_BLOCK = 12  # cells: the noise of the equations is not correlated that far


class LowRankFit:
    """Fits terms to equations for whole displacements, from the priors it chose last."""

    def __init__(
        self, grid: ControlGrid, timeline: Timeline, motion: str, smoothness: float | None
    ) -> None:
        self.grid, self.timeline = grid, timeline
        self.motion, self.smoothness = motion, smoothness
        self.terms: list[Term] = []
        #: The equations that were fitted last, less what the terms explain.
        self.rest: NormalEquations
        self._starts = ["affine", "travels"]  # those that are still worth trying
        self.variance = self._scatter = 1.0

    def amounts(self) -> np.ndarray:
        """The coefficients of each basis function in time, `(basis, component, *counts)`."""
        total = self.grid.zeros(self.timeline.size)
        for term in self.terms:
            total += term.amounts()
        return total

    @property
    def freedom(self) -> float:
        return sum(term.freedom for term in self.terms)

    @property
    def is_sudden(self) -> bool:
        """Whether there is a jolt, or the first term covers its distance in half a scan."""
        return bool(len(self.timeline.jolts) or np.abs(self.terms[0].profile).max() > 2)

    def is_affine(self, term: Term) -> bool:
        return term.length > max(self.grid.shape) / 2

    def fields(self, term: Term) -> FieldFit:
        """What the equations that were fitted last, less all terms, say about a term's field."""
        return FieldFit(self.grid, self.timeline, self.rest, self.variance, term)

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
        whole = equations.shifted(current)
        lengths = [term.length for term in self.terms if not term.travels]
        self._extend(whole, [], lengths, tolerance)
        if sum(not self.is_affine(term) for term in self.terms) < 2 or self.smoothness:
            return
        # Such terms may be mixtures of simpler ones, which a fit term by term does not find.
        starts = {"affine": self._affine_terms, "travels": self._traveling_terms}
        for name in tuple(self._starts):
            is_better = self._is_better_from(starts[name](whole), whole, tolerance)
            if not (is_better or tolerance):
                self._starts.remove(name)

    def _affine_terms(self, equations: NormalEquations) -> list[Term]:
        """How the object moves as a whole."""
        fit = LowRankFit(self.grid, self.timeline, self.motion, 2.0 * max(self.grid.shape))
        fit.variance, fit._scatter = self.variance, self._scatter
        fit._extend(equations, [], [], _WHOLE)
        return fit.terms

    def _traveling_terms(self, equations: NormalEquations) -> list[Term]:
        wave = traveling_term(self.grid, self.timeline, equations, self.variance, self.amounts())
        if wave is None or not self._gain(equations, [wave]) > self._gain(
            equations, self.terms[:1]
        ):
            return []
        return [wave]

    def _is_better_from(
        self, first: list[Term], equations: NormalEquations, tolerance: float
    ) -> bool:
        """Fit anew from some `first` terms, and keep that if it gains more."""
        if not first:
            return False
        terms, rest = self.terms, self.rest
        self._extend(equations, first, [], tolerance)
        left, before = (rhs_variance(equations, e.rhs) for e in (self.rest, rest))
        gains_more = self._gain(equations, self.terms) > self._gain(equations, terms)
        if gains_more and left < _WORSE * max(before, self.variance):  # many terms fit noise too
            return True
        self.terms, self.rest = terms, rest
        return False

    def _gain(self, equations: NormalEquations, terms: list[Term]) -> float:
        """The chi-square that terms remove together, less their freedom."""
        moved = sum(map(self._displacements, terms), np.zeros_like(equations.rhs))
        gain = (moved * (2 * equations.rhs - times(equations.tensor, moved))).sum(dtype=float)
        return gain / (2 * self.variance) - CAUTION * sum(term.freedom for term in terms)

    def _extend(
        self, equations: NormalEquations, first: list[Term], lengths: list[float], tolerance: float
    ) -> None:
        """Add to the `first` terms for as long as a further one is real."""
        self.rest, self.terms = equations, []
        for term in first:
            self._add(term)
        pairs = len(self.timeline.boundaries)
        while len(self.terms) < (1 if self.motion == "steady" else min(_MOST_TERMS, pairs + 1)):
            term = self._guess()
            if len(self.terms) < len(lengths):
                term = replace(term, length=lengths[len(self.terms)])
            found = self._searched(
                self._with_profile(self._refitted(term)), tolerance, bool(self.terms)
            )
            if found is None or not self._explains(found):
                break
            self._add(found)
            if len(self.terms) > 1:
                for _ in range(_SWEEPS * len(self.terms)):
                    old = self._take()
                    new = self._refitted(self._with_profile(old))
                    self._add(new if self._explains(new) else old)
        if len(self.terms) < 2:
            return
        # Early terms were fitted while the later ones still disturbed them.
        for index in range(len(self.terms)):
            old = self._take()
            if found := self._searched(self._with_profile(old), tolerance, index > 0):
                self._add(found if self._explains(found) else old)

    def _explains(self, term: Term) -> bool:
        """One band's tensor need not be definite, so a term can gain without end on a bad fit."""
        left = self.rest.shifted(-self._displacements(term))
        before, after = (rhs_variance(self.rest, each.rhs) for each in (self.rest, left))
        return self._gain(self.rest, [term]) > 0 and after < _WORSE * before

    def _add(self, term: Term) -> None:
        self.terms.append(term)
        self.rest = self.rest.shifted(-self._displacements(term))

    def _take(self) -> Term:
        """Remove the oldest term, and leave its part of the equations to be explained again."""
        term = self.terms.pop(0)
        self.rest = self.rest.shifted(self._displacements(term))
        return term

    def _displacements(self, term: Term) -> np.ndarray:
        return term.displacements(self.grid, self.timeline)

    def _events(self) -> np.ndarray:
        """Only the known, unless much is left: some event fits any small error of the views."""
        is_plain = rhs_variance(self.rest, self.rest.rhs) > _PLAIN * self.variance
        return self.timeline.events() if is_plain else self.timeline.known_events

    def _guess(self) -> Term:
        """A term whose profile explains most if each coarse block of cells moves as a whole."""
        timeline, ndim = self.timeline, self.grid.ndim
        profile = timeline.steady
        if self.motion != "steady" and len(timeline.boundaries) > 1:
            size = max(1, max(self.grid.cells) // 8)
            tensor, rhs = (pooled(v, ndim, size) for v in (self.rest.tensor, self.rest.rhs))
            tensor, rhs = tensor.reshape(len(rhs), ndim, ndim, -1), rhs.reshape(len(rhs), ndim, -1)
            strength = np.trace(tensor.sum(axis=0))
            floor = 0.01 * strength.mean() + 1e-30
            by_pair = rhs.reshape(-1, BANDS, *rhs.shape[1:]).sum(axis=1) / np.sqrt(strength + floor)
            pattern = np.linalg.svd(by_pair.reshape(len(by_pair), -1), full_matrices=False)[0][:, 0]
            # In a jolt each pair of scans sees other directions move, so no pattern of pairs fits.
            profiles = np.vstack([timeline.through(pattern, timeline.jumping), self._events()])
            distances = profiles @ timeline.observe.T
            distances /= np.linalg.norm(distances, axis=1, keepdims=True) + 1e-30
            sides = np.einsum("po,oic->pci", distances, rhs)[..., None]
            weights = np.einsum("po,oijc->pcij", distances**2, tensor) + floor / len(rhs) * np.eye(
                ndim
            )
            gains = (sides * np.linalg.solve(weights, sides)).sum(axis=(1, 2, 3))
            gains[0] *= _PATTERN_BONUS
            profile = profiles[np.argmax(gains)]
        return Term(profile, self.grid.zeros(2), self.smoothness or 2 * self.grid.spacing)

    def _with_profile(self, term: Term) -> Term:
        if term.travels:
            return term
        field = self.grid.at_cells(term.fields[0])
        equations, count = self.rest, len(self.rest.rhs)
        weight = (equations.tensor.reshape(count, -1) @ (field[:, None] * field).ravel()).astype(
            float
        )
        rhs = (equations.rhs.reshape(count, -1) @ field.ravel()).astype(float)
        if not (rhs.any() and weight.sum() > 0):
            return term
        others = rhs_variance(equations, equations.shifted(-self._displacements(term)).rhs)
        profile = self.timeline.fit(
            rhs, weight, max(self._scatter, others), self.motion, self._events()
        )
        size = np.abs(self.timeline.observe @ profile).max()
        if not size:
            return term
        return replace(term, profile=profile / size, fields=term.fields * np.float32(size))

    def _mirrored(self, term: Term) -> float:
        """The pixels of a term that may only be a difference between views from opposite sides."""
        if term.travels:
            return 0.0
        distances, sides = self.timeline.observe @ term.profile, self.timeline.mirroring
        share = (distances @ sides) ** 2 / (len(sides) * (distances @ distances) or 1)
        return float(
            share * np.clip(_MIRRORED[0] * (len(self.timeline.boundaries) - 1), *_MIRRORED)
        )

    def _refitted(self, term: Term) -> Term:
        return self.fields(term).attempt(term, term.prior, term.length)

    def _searched(self, term: Term, tolerance: float, minor: bool) -> Term | None:
        """The term with the best prior, or None if it is not real."""
        fit = self.fields(term)
        least = _LEAST_GAIN + _GAIN_PER_PAIR * len(self.timeline.boundaries)
        if minor:
            least += max(tolerance, self._mirrored(term)) ** 2 * fit.per_pixel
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
